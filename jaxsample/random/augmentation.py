"""The Pólya-Gamma law (Polson, Scott and Windle 2013), which makes logistic likelihoods normal.

4 PG(b, c) is a sum of jumps. With g**2 = (c**2 + pi**2) / 4, those of size x come at the rate

    b (2 pi x**3)**(-1/2) exp(-g**2 x / 2) (1 + x h(x)),
    1 + x h(x) = exp(pi**2 x / 8) * the sum over all integers n of (-1)**n exp(-2 n**2 / x).

The term 1 adds up to an inverse Gaussian variate. The term x h(x) gives finitely many jumps, and h
lies between 0 and H = 1.58. So they are a Poisson number, of mean H b / g, of candidates
(normal / g)**2, each kept with probability h(x) / H. That is exact for every real b.

For a large b, nearly all of h is peeled off first: L(x), a sum of terms w (6 x)**j exp(-6 x) / j!.
Each term gives a Poisson number of gamma jumps, all of one scale, so their sum is one gamma
variate. What is left, h - L, lies between 0 and 0.00023 exp(1.1 x), and needs thousands of times
fewer candidates.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample.core.arguments import as_real
from jaxsample.core.floats import limits
from jaxsample.core.record import is_concrete
from jaxsample.core.status import only_if
from jaxsample.random.counts import poisson_of
from jaxsample.random.elementary import inverse_gaussian_of
from jaxsample.random.frame import for_each, variates, where_needed
from jaxsample.random.gammas import gamma_of
from jaxsample.tracing.compiled import without_gradient
from jaxsample.trials.bits import Stream
from jaxsample.trials.retry import retry
from jaxsample.trials.transforms import log, normal_of, polynomial

EXCESS_BOUND = 1.58  # the greatest h is 1.5781
# L's weights, by power. A linear programme chose them, for the least bound on what is left.
_PEELED = {0: 1.233476, 1: 1.361326, 2: 1.518368, 3: 1.449175, 4: 3.009982, 6: 0.62412, 7: 4.737394}
_PEELED |= {11: 5.139206, 12: 1.25111, 16: 0.638107, 17: 6.735854, 24: 3.084149, 25: 5.805674}
_PEELED |= {35: 3.26884, 36: 7.706159}
_DECAY, _GONE_BY = 6, 20  # of L's terms; and the x from which they add up to less than 1e-17
LEFT_BOUND, LEFT_GROWTH = 2.3e-4, 1.1
_PEEL_FROM = 32  # candidates, on average: they cost about as much as peeling does
MOST_CANDIDATES = 1024  # on average; beyond it, three cumulants fix the CDF to about 1e-9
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

    It is exact up to b = 2,200,000 sqrt(c**2 + 1), whole or not. Beyond that it is the shifted
    gamma with the same mean, variance and skewness, whose CDF is within 1e-9 of the true one. There
    is no gradient.

    >>> print(f"{js.random.polya_gamma(jax.random.key(0), 1, 0, (100_000,)).mean():.2f}")
    0.25
    """

    b, c = as_real(b, "b"), as_real(c, "c")
    # What only a large b needs is not compiled for one that is known to be small.
    small = is_concrete(b) and np.all(np.asarray(b) < _PEEL_FROM * math.pi / 2 / EXCESS_BOUND)
    body = _for_small_b if small else _for_any_b

    def draw(key: Array, b: Array, c: Array) -> Array:
        return variates(body, key, shape, dtype, out_sharding, loops=True, b=b, c=c)

    return without_gradient("polya_gamma", _REMEDY, draw, key, b, c)


def _polya_gamma(stream: Stream, shape: Any, _: Any, b: Array, c: Array, *, peels: bool) -> Array:
    valid, z = (b >= 0) & (b < jnp.inf) & jnp.isfinite(c), jnp.abs(c) / 2
    g = jnp.hypot(z, math.pi / 2)
    candidates = jnp.where(valid, EXCESS_BOUND * (b / g), 0)
    many = candidates > _PEEL_FROM
    body = b / g * inverse_gaussian_of(stream, shape, jnp.where(b > 0, 1 / (b * g), 0))
    jumps = functools.partial(_sum_of_jumps, lambda x: excess_rate(x) / EXCESS_BOUND)
    x = body + for_each(jumps, stream.fork(1), shape, jnp.where(many, 0, candidates), 1 / g)
    if peels:
        large = jnp.where(many, b, 0), jnp.where(many, z, 0)
        x = where_needed(many, lambda: _by_peeling(stream.fork(2), shape, body, *large), x)
    return only_if(valid, x / 4)


_for_small_b, _for_any_b = (functools.partial(_polya_gamma, peels=x) for x in (False, True))


def _by_peeling(stream: Stream, shape: Any, body: Array, b: Array, z: Array) -> Array:
    """4 PG(b, 2 z), given its inverse Gaussian `body`; or past the budget, the shifted gamma."""
    scale = 1 / jnp.hypot(z, math.sqrt(math.pi**2 / 4 - 2 * LEFT_GROWTH))
    candidates = LEFT_BOUND * b * scale
    exact = candidates <= MOST_CANDIDATES
    jumps = functools.partial(_sum_of_jumps, lambda x: rate_left(x) / LEFT_BOUND)
    left = for_each(jumps, stream.fork(0), shape, jnp.where(exact, candidates, 0), scale)

    unit = 1 / jnp.hypot(z, math.sqrt(math.pi**2 / 4 + 2 * _DECAY))
    peeled_shape = _shape_of_peeled(stream.fork(1), shape, jnp.where(exact, b, 0), unit)
    mean, gamma_mean, gamma_shape = matching_gamma(z)
    a = jnp.where(exact, peeled_shape, jnp.minimum(b * gamma_shape, _NORMAL_FROM))
    gamma = jnp.where(a > 0, gamma_of(stream.fork(2), shape, z.dtype, a), 0)
    shifted = b * (mean + gamma_mean * (gamma / a - 1))
    return jnp.where(exact, body + 2 * gamma * unit * unit + left, shifted)


def _shape_of_peeled(stream: Stream, shape: Any, b: Array, unit: Array) -> Array:
    """The jumps of power j are gamma variates of shape j + 1/2 and scale 2 `unit`**2."""
    powers = np.array(list(_PEELED), b.dtype)
    weights = [w * math.comb(2 * j, j) / 4**j for j, w in _PEELED.items()]
    log_ratio = log(2 * _DECAY * unit * unit + limits(b).tiny)

    def shape_from(term: Any) -> Array:
        index, power, weight = term
        mean = b * unit * weight * jnp.exp(power * log_ratio)
        return (power + 0.5) * poisson_of(stream.fork(index), shape, b.dtype, mean)

    terms = np.arange(len(powers), dtype=np.int32), powers, np.array(weights, b.dtype)
    return lax.map(shape_from, terms).sum(0)


def _sum_of_jumps(
    chance: Callable[[Array], Array], stream: Stream, candidates: Array, scale: Array
) -> Array:
    """The candidates are the arrivals of a Poisson process, in a time of length `candidates`."""

    def add_one(state: Any) -> Any:
        total, time_left, round_ = state
        wait, u = stream.uniforms(round_, (), scale.dtype)
        x = (scale * normal_of(stream, round_ + 1, (), scale.dtype)) ** 2
        return total + jnp.where(u < chance(x), x, 0), time_left + log(wait), round_ + 2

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


def rate_left(x: Array) -> Array:
    """(h(x) - L(x)) exp(-1.1 x)."""
    series = [_PEELED.get(j, 0) * _DECAY**j / math.factorial(j) for j in range(max(_PEELED) + 1)]
    peeled = polynomial(series, jnp.minimum(x, _GONE_BY)) * jnp.exp(-_DECAY * x)
    return (excess_rate(x) - peeled) * jnp.exp(-LEFT_GROWTH * x)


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
