"""The textbook constructions (Devroye 1986), written to be read. `js.random` is faster.

Those that invert or transform return an array. Those that reject return `(draws, info)`, as
`js.rejection` does. A parameter may be traced, and one that is out of range gives NaN or a status.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import xlog1py, xlogy
from jax.tree_util import Partial

from jaxsample import random
from jaxsample.core.arguments import Shape, as_count, as_key, as_real, as_scalar, as_shape
from jaxsample.core.status import only_if
from jaxsample.dist import Cauchy, Exponential, Laplace, Uniform
from jaxsample.exact.regions import uniform_on
from jaxsample.exact.rejection import rejection
from jaxsample.tracing.compiled import compiled
from jaxsample.trials.proposal import Proposal
from jaxsample.trials.retry import retry

__all__ = [
    "beta_from_gammas",
    "beta_from_power",
    "beta_from_uniform",
    "box_muller",
    "cauchy",
    "cauchy_by_complement",
    "cauchy_from_half_disc",
    "exponential",
    "gamma_below_one",
    "gamma_from_exponential",
    "gamma_from_sum",
    "geometric",
    "has_full_period",
    "lcg",
    "multivariate_normal",
    "normal_from_cauchy",
    "normal_from_laplace",
    "poisson",
]


def lcg(seed: Any, n: int, *, a: int = 1103515245, c: int = 12345, m: int = 2**32) -> Array:
    """The `n` states after `seed` of x -> (a x + c) mod m. For study: its numbers are poor.

    k steps are again of this form, so the states double in number at each jump ahead. They are
    exact for any `m` up to 2**32, or up to 2**64 under x64.

    >>> js.classic.lcg(1, 3).tolist()
    [1103527590, 2524885223, 662824084]
    """
    word = np.uint32 if m <= 2**32 else np.uint64
    if not 1 < m <= 2 ** jnp.iinfo(jax.dtypes.canonicalize_dtype(word)).bits:
        raise ValueError(f"m must be from 2 to 2**32, or to 2**64 under x64; got {m}")
    seed = (
        word(int(seed) % m)
        if isinstance(seed, int | np.integer)
        else jnp.asarray(seed).astype(word)
    )
    return _lcg(seed, n=as_count(n, "n"), a=int(a) % m, c=int(c) % m, m=int(m))


@compiled
def _lcg(seed: Array, *, n: int, a: int, c: int, m: int) -> Array:
    word, bits = seed.dtype.type, 8 * seed.dtype.itemsize

    def plus(x: Array, y: Any) -> Array:  # with no overflow
        room = np.array(m - 1, word) - y
        return jnp.where(x > room, x - room - 1, x + y)

    def jump(x: Array, a: int, c: int) -> Array:
        factor, shift = jnp.asarray(np.array(a, word)), np.array(c, word)
        if m & (m - 1) == 0:
            return (factor * x + shift) & np.array(m - 1, word)

        def double_and_add(i: Array, total: Array) -> Array:
            return plus(plus(total, total), x * (factor >> (bits - 1 - i).astype(word) & 1))

        return plus(lax.fori_loop(0, bits, double_and_add, jnp.zeros_like(x)), shift)

    states = jump((seed if m == 2**bits else seed % np.array(m, word))[None], a, c)
    while states.size < n:
        states = jnp.concatenate([states, jump(states[: n - states.size], a, c)])
        a, c = a * a % m, (a * c + c) % m
    return states[:n]


def has_full_period(a: int = 1103515245, c: int = 12345, m: int = 2**32) -> bool:
    """Whether `lcg` visits all `m` states, by the theorem of Hull and Dobell (1962)."""
    every_prime_divides = pow(a - 1, m.bit_length(), m) == 0
    return math.gcd(c, m) == 1 and every_prime_divides and (m % 4 != 0 or (a - 1) % 4 == 0)


def exponential(key: Array, rate: Any = 1.0, shape: Shape = ()) -> Array:
    """By inversion: -log(U) / rate."""
    rate = as_scalar(rate, "rate")
    return only_if(rate > 0, -jnp.log(random.uniform(key, shape)) / rate)


def cauchy(key: Array, shape: Shape = ()) -> Array:
    """By inversion: tan(pi (U - 1/2))."""
    return jnp.tan(jnp.pi * (random.uniform(key, shape) - 0.5) * (1 - 1e-7))


def geometric(key: Array, p: Any, shape: Shape = ()) -> Array:
    """By inversion: the trials up to the first success are 1 + floor(log U / log(1 - p))."""
    p = as_scalar(p, "p")
    failures = jnp.floor(jnp.log(random.uniform(key, shape)) / jnp.log1p(-p))
    return only_if((p > 0) & (p <= 1), (1 + failures).astype(int))


def box_muller(key: Array, shape: Shape = ()) -> Array:
    """Standard normals: the coordinates of a point with a Rayleigh radius and a uniform angle."""
    size = math.prod(as_shape(shape))
    u, v = random.uniform(key, (2, -(-size // 2)))
    radius, angle = jnp.sqrt(-2 * jnp.log(u)), 2 * jnp.pi * v
    pairs = jnp.stack([radius * jnp.cos(angle), radius * jnp.sin(angle)], -1)
    return pairs.ravel()[:size].reshape(as_shape(shape))


def multivariate_normal(key: Array, mean: Any, cov: Any, shape: Shape = ()) -> Array:
    """mean + L z, where cov = L L' and z is standard normal."""
    mean, factor = as_real(mean, "mean"), jnp.linalg.cholesky(as_real(cov, "cov"))
    z = box_muller(key, as_shape(shape) + mean.shape)
    return jnp.broadcast_to(mean, z.shape) + jnp.matmul(z, factor.T, precision="highest")


def gamma_from_sum(key: Array, k: int, shape: Shape = ()) -> Array:
    """Gamma with a whole shape `k`, as the sum of `k` exponentials."""
    return jnp.sum(exponential(key, 1, (as_count(k, "k", 1), *as_shape(shape))), axis=0)


def beta_from_gammas(key: Array, a: Any, b: Any, shape: Shape = ()) -> Array:
    """X / (X + Y), for gammas of shapes `a` and `b`; in logarithms, since both may underflow."""
    first, second = jax.random.split(as_key(key))
    return jax.nn.sigmoid(random.loggamma(first, a, shape) - random.loggamma(second, b, shape))


def poisson(key: Array, rate: Any, shape: Shape = ()) -> Array:
    """How many uniforms can be multiplied before the product is below exp(-rate); up to 10,000."""
    return _poisson(as_key(key), as_scalar(rate, "rate"), shape=as_shape(shape))


@compiled
def _poisson(key: Array, rate: Array, *, shape: tuple[int, ...]) -> Array:
    def multiply(state: Any) -> Any:
        rounds, count, log_room = state
        log_room += jnp.log(random.uniform(jax.random.fold_in(key, rounds), shape))
        return rounds + 1, count + (log_room > 0).astype(int), log_room

    valid = (rate >= 0) & (rate <= 10_000)
    start = jnp.int32(0), jnp.zeros(shape, int), jnp.full(shape, jnp.where(valid, rate, 0))
    _, count, _ = retry(lambda s: jnp.any(s[2] > 0) & (s[0] < 20_000), multiply, start)
    return only_if(valid, count)


def _normal(x: Array) -> Array:
    return -(x**2) / 2 - math.log(2 * math.pi) / 2


def normal_from_laplace(key: Array, shape: Shape = ()) -> tuple[Array, Any]:
    """By rejection, with c = sqrt(2 e / pi)."""
    return rejection(key, _normal, Laplace(), shape, log_bound=math.log(2 * math.e / math.pi) / 2)


def normal_from_cauchy(key: Array, shape: Shape = ()) -> tuple[Array, Any]:
    """By rejection, with c = sqrt(2 pi / e)."""
    return rejection(key, _normal, Cauchy(), shape, log_bound=math.log(2 * math.pi / math.e) / 2)


def _beta(a: Array, b: Array, x: Array) -> Array:
    return xlogy(a - 1, x) + xlog1py(b - 1, -x)


def beta_from_uniform(key: Array, a: Any, b: Any, shape: Shape = ()) -> tuple[Array, Any]:
    """For a, b >= 1: by rejection under the density's value at its mode."""
    a, b = as_scalar(a, "a"), as_scalar(b, "b")
    log_bound = _beta(a, b, (a - 1) / jnp.maximum(a + b - 2, 1e-30))
    return rejection(
        key,
        Partial(_beta, a, b),
        Uniform(),
        shape,
        log_bound=only_if((a >= 1) & (b >= 1), log_bound),
    )


def _power(a: Array, key: Array, shape: Shape) -> Array:
    """Density a x**(a - 1) on (0, 1). What would underflow is kept, on the least float."""
    return jnp.maximum(random.uniform(key, shape) ** (1 / a), jnp.finfo(a.dtype).tiny)


def beta_from_power(key: Array, a: Any, b: Any, shape: Shape = ()) -> tuple[Array, Any]:
    """For a > 0 and b >= 1: by rejection from the density a x**(a - 1), with M = 1 / a."""
    a, b = as_scalar(a, "a"), as_scalar(b, "b")
    proposal = Proposal(Partial(_power, a), Partial(_log_power, a))
    return rejection(
        key, Partial(_beta, a, b), proposal, shape, log_bound=only_if(b >= 1, -jnp.log(a))
    )


def _log_power(a: Array, x: Array) -> Array:
    return jnp.log(a) + xlogy(a - 1, x)


def _gamma(a: Array, x: Array) -> Array:
    return xlogy(a - 1, x) - x


def gamma_from_exponential(key: Array, a: Any, shape: Shape = ()) -> tuple[Array, Any]:
    """For a >= 1: by rejection from the exponential of the same mean, which is the best."""
    a = as_scalar(a, "a")
    log_bound = only_if(a >= 1, a * jnp.log(a) + 1 - a)
    return rejection(key, Partial(_gamma, a), Exponential(1 / a), shape, log_bound=log_bound)


def gamma_below_one(key: Array, a: Any, shape: Shape = ()) -> tuple[Array, Any]:
    """For 0 < a <= 1: by rejection under x**(a - 1) up to 1, and exp(-x) beyond."""
    a = as_scalar(a, "a")
    hat = Proposal(Partial(_power_or_tail, a), Partial(_log_hat, a))
    return rejection(
        key,
        Partial(_gamma, a),
        hat,
        shape,
        log_bound=only_if((a > 0) & (a <= 1), jnp.zeros_like(a)),
    )


def _power_or_tail(a: Array, key: Array, shape: Shape) -> Array:
    which, near, far = jax.random.split(key, 3)
    is_near = random.uniform(which, shape) < math.e / (math.e + a)
    return jnp.where(is_near, _power(a, near, shape), 1 + exponential(far, 1, shape))


def _log_hat(a: Array, x: Array) -> Array:
    return jnp.where(x <= 1, xlogy(a - 1, x), -x)


def cauchy_from_half_disc(key: Array, shape: Shape = ()) -> tuple[Array, Any]:
    """The ratio of the coordinates of a uniform point in the half disc."""
    points, info = uniform_on(key, _in_disc, shape, domain=([-1, 0], [1, 1]))
    return points[..., 0] / points[..., 1], info


def _in_disc(point: Array) -> Array:
    return jnp.sum(point**2) < 1


def cauchy_by_complement(key: Array, shape: Shape = ()) -> Array:
    """Acceptance-complement for 2 / (pi (1 + x**2)) on [-1, 1], then 1 / x half the time."""
    first, second, height, coin = random.uniform(key, (4, *as_shape(shape)))
    x = 2 * first - 1
    f1 = 2 / (jnp.pi * (1 + x**2)) - (2 / jnp.pi - 1 / 2)
    x = jnp.where(height / 2 < f1, x, 2 * second - 1)
    return jnp.where((coin < 0.5) & (x != 0), 1 / x, x)
