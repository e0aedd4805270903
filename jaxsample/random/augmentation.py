"""The Pólya-Gamma law (Polson, Scott and Windle 2013), which makes logistic likelihoods normal.

4 PG(b, c) is a sum of jumps. With g**2 = (c**2 + pi**2) / 4, those of size x come at the rate

    b (2 pi x**3)**(-1/2) exp(-g**2 x / 2) (1 + x h(x)),
    1 + x h(x) = exp(pi**2 x / 8) * the sum over all integers n of (-1)**n exp(-2 n**2 / x).

The term 1 adds up to an inverse Gaussian variate. The term x h(x) gives finitely many jumps, and h
lies between 0 and H = 1.58. So they are a Poisson number, of mean H b / g, of candidates
(normal / g)**2, each kept with probability h(x) / H. That is exact for every real b.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsample.core.arguments import as_real
from jaxsample.core.status import only_if
from jaxsample.random.elementary import inverse_gaussian_of
from jaxsample.random.frame import for_each, variates, where_needed
from jaxsample.random.gammas import gamma_of
from jaxsample.tracing.compiled import without_gradient
from jaxsample.trials.bits import Stream
from jaxsample.trials.retry import retry
from jaxsample.trials.transforms import log, normal_of, polynomial

EXCESS_BOUND = 1.58  # the greatest h is 1.5781
MOST_CANDIDATES = 1024  # on average; beyond it, three cumulants fix the CDF to about 1e-6
_BUDGET = 2 * MOST_CANDIDATES  # 32 standard deviations more
_FLAT_BELOW = 1e-20  # h has reached its limit at 0, and its formula would be 0 / 0
_SERIES_BELOW = 0.25  # the closed forms of the cumulants cancel for a smaller c / 2
_NORMAL_FROM = 1e30  # a gamma of this shape has no spread that a float can hold
_TANH_OVER_Z = [1, -1 / 3, 2 / 15, -17 / 315, 62 / 2835, -1382 / 155925, 21844 / 6081075]
_TANH_OVER_Z += [-929569 / 638512875, 6404582 / 10854718875]
_REMEDY = "A Gibbs sweep needs none; the mean is b tanh(c / 2) / (2 c)."


def polya_gamma(
    key: Array, b: Any, c: Any, shape: Any = None, dtype: Any = None, *, out_sharding: Any = None
) -> Array:
    """PG(b, c), for any real `b` >= 0 and `c`. Its mean is b tanh(c / 2) / (2 c).

    It is exact, in a time that grows with `b`, up to b = 324 sqrt(c**2 + pi**2), which is at least
    1,018. Beyond that it is the shifted gamma with the same mean, variance and skewness, whose CDF
    is within 4e-6 of the true one. There is no gradient.

    >>> print(f"{js.random.polya_gamma(jax.random.key(0), 1, 0, (100_000,)).mean():.2f}")
    0.25
    """

    def draw(key: Array, b: Array, c: Array) -> Array:
        return variates(_polya_gamma, key, shape, dtype, out_sharding, loops=True, b=b, c=c)

    return without_gradient("polya_gamma", _REMEDY, draw, key, as_real(b, "b"), as_real(c, "c"))


def _polya_gamma(stream: Stream, shape: Any, _: Any, b: Array, c: Array) -> Array:
    valid, z = (b >= 0) & (b < jnp.inf) & jnp.isfinite(c), jnp.abs(c) / 2
    g = jnp.hypot(z, math.pi / 2)
    candidates = jnp.where(valid, EXCESS_BOUND * (b / g), 0)
    many = candidates > MOST_CANDIDATES
    x = b / g * inverse_gaussian_of(stream, shape, jnp.where(b > 0, 1 / (b * g), 0))
    x += for_each(_sum_of_jumps, stream.fork(1), shape, jnp.where(many, 0, candidates), 1 / g)
    x = where_needed(many, lambda: _shifted_gamma(stream.fork(2), shape, b, z), x)
    return only_if(valid, x / 4)


def _sum_of_jumps(stream: Stream, candidates: Array, scale: Array) -> Array:
    """The candidates are the arrivals of a Poisson process, in a time of length `candidates`."""

    def add_one(state: Any) -> Any:
        total, time_left, round_ = state
        wait, u = stream.uniforms(round_, (), scale.dtype)
        x = (scale * normal_of(stream, round_ + 1, (), scale.dtype)) ** 2
        kept = jnp.where(u * EXCESS_BOUND < excess_rate(x), x, 0)
        return total + kept, time_left + log(wait), round_ + 2

    def pending(state: Any) -> Array:
        return (state[1] > 0) & (state[2] < 2 * _BUDGET)

    time_left = candidates + log(stream.uniform(0, (), scale.dtype))
    start = jnp.zeros_like(time_left), time_left, jnp.int32(1)
    return retry(pending, add_one, start, shrink=(8,))[0]


def excess_rate(x: Array) -> Array:
    """h(x), from whichever of the two series of Jacobi's theta function is the shorter."""
    x = jnp.maximum(x, _FLAT_BELOW)
    small = x < 2 / math.pi  # on either side, what is left out is under 1e-16
    q = jnp.exp(jnp.where(small, -2 / x, -(math.pi**2) * x))
    dip = 2 * (q - q**4 + q**9)
    from_zero = jnp.expm1(math.pi**2 / 8 * x) * (1 - dip) - dip
    from_infinity = jnp.sqrt(2 * math.pi * x) * (1 + q + q**3) - 1
    return jnp.where(small, from_zero, from_infinity) / x


def _shifted_gamma(stream: Stream, shape: Any, b: Array, z: Array) -> Array:
    mean, gamma_mean, gamma_shape = matching_gamma(z)
    a = jnp.minimum(b * gamma_shape, _NORMAL_FROM)
    return b * (mean + gamma_mean * (gamma_of(stream, shape, z.dtype, a) / a - 1))


def matching_gamma(z: Array) -> tuple[Array, Array, Array]:
    """For 4 PG(1, 2 z): its mean, and the mean and shape of a gamma with its next two cumulants."""
    # Each cumulant is minus the derivative of the last in z**2 / 2, and the first is tanh(z) / z.
    series = [_TANH_OVER_Z]
    for _ in range(2):
        series.append([-2 * k * term for k, term in enumerate(series[-1])][1:])
    tanh = lax.tanh(z)
    dip = z * (2 * jnp.exp(-z) / (1 + jnp.exp(-2 * z))) ** 2  # z sech(z)**2
    closed = tanh, tanh - dip, 3 * (tanh - dip) - 2 * z * dip * tanh  # times z, z**3 and z**5
    near = z < _SERIES_BELOW
    first, second, third = (
        jnp.where(near, polynomial(terms, z * z), form)
        for terms, form in zip(series, closed, strict=True)
    )
    unit = jnp.where(near, 1, z)
    return first / unit, 2 * second**2 / third / unit, 4 * second**3 / third**2 * unit
