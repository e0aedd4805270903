"""Variates that are a short formula of an exponential, a normal or a uniform."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import erfcx

from jaxsample.core.arguments import as_real, as_shape
from jaxsample.core.status import only_if
from jaxsample.random.direct import normal
from jaxsample.random.frame import (
    MODES,
    as_dtype,
    batch_shape,
    check_option,
    placed,
    variates,
    working,
)
from jaxsample.trials.bits import Stream
from jaxsample.trials.transforms import exponential_of, log, normal_of, side_and_tail

_ONE = np.float32(1)


def gumbel(
    key: Array, shape: Any = (), dtype: Any = None, mode: Any = None, *, out_sharding: Any = None
) -> Array:
    """Density exp(-x - exp(-x)).

    >>> print(f"{js.random.gumbel(jax.random.key(0), (100_000,)).mean():.1f}")
    0.6
    """
    check_option("mode", mode, MODES)
    return variates(_gumbel, key, shape, dtype, out_sharding)


def _gumbel(stream: Stream, shape: Any, dtype: Any) -> Array:
    return -log(exponential_of(*stream.words(0, shape), working(dtype)))


def pareto(
    key: Array, b: Any, shape: Any = None, dtype: Any = None, *, out_sharding: Any = None
) -> Array:
    """Density b / x**(b + 1) for x >= 1.

    >>> print(f"{js.random.pareto(jax.random.key(0), 6, (100_000,)).mean():.1f}")
    1.2
    """
    return variates(_pareto, key, shape, dtype, out_sharding, b=b)


def _pareto(stream: Stream, shape: Any, _: Any, b: Array) -> Array:
    return only_if(b > 0, jnp.exp(exponential_of(*stream.words(0, shape), b.dtype) / b))


def rayleigh(
    key: Array, scale: Any, shape: Any = None, dtype: Any = None, *, out_sharding: Any = None
) -> Array:
    """`scale` times a variate of density x exp(-x**2 / 2).

    >>> print(f"{js.random.rayleigh(jax.random.key(0), 2, (100_000,)).mean():.1f}")
    2.5
    """
    return variates(_rayleigh, key, shape, dtype, out_sharding, scale=scale)


def _rayleigh(stream: Stream, shape: Any, _: Any, scale: Array) -> Array:
    wait = exponential_of(*stream.words(0, shape), scale.dtype)
    return only_if(scale >= 0, scale * jnp.sqrt(2 * wait))


def weibull_min(
    key: Array, scale: Any, concentration: Any, shape: Any = (), dtype: Any = None
) -> Array:
    """`scale` times a variate that passes x with probability exp(-x**concentration).

    `shape` and the parameters broadcast against each other, and every entry is its own draw.

    >>> print(f"{js.random.weibull_min(jax.random.key(0), 1, 2, (100_000,)).mean():.1f}")
    0.9
    """
    dtype = _widened(dtype, scale, concentration)
    scale, power = as_real(scale, "scale"), as_real(concentration, "concentration")
    shape = batch_shape(None, as_shape(shape, may_be_open=True), scale.shape, power.shape)
    return variates(_weibull, key, shape, dtype, None, scale=scale, concentration=power)


def _widened(dtype: Any, *parameters: Any) -> np.dtype:
    """Two samplers of `jax.random` return a parameter's type where that is wider than `dtype`."""
    with jax.numpy_dtype_promotion("standard"):
        return jnp.result_type(as_dtype(dtype), *(x for x in parameters if hasattr(x, "dtype")))


def _weibull(stream: Stream, shape: Any, dtype: Any, scale: Array, power: Array) -> Array:
    x = scale * jnp.exp(-_gumbel(stream, shape, dtype) / power)
    return only_if((scale >= 0) & (power > 0), x)


def lognormal(
    key: Array, sigma: Any = _ONE, shape: Any = None, dtype: Any = None, *, out_sharding: Any = None
) -> Array:
    """exp(sigma z), for a standard normal z, which is complex if `dtype` is.

    >>> print(f"{js.random.lognormal(jax.random.key(0), 0.6, (100_000,)).mean():.1f}")
    1.2
    """
    if dtype is not None and jnp.issubdtype(dtype, jnp.complexfloating):
        z = normal(key, batch_shape(shape, jnp.asarray(sigma).shape), dtype)
        return placed(
            jnp.exp(z * jnp.broadcast_to(jnp.asarray(sigma, z.dtype), z.shape)), out_sharding
        )
    return variates(_lognormal, key, shape, dtype, out_sharding, sigma=sigma)


def _lognormal(stream: Stream, shape: Any, _: Any, sigma: Array) -> Array:
    return jnp.exp(sigma * normal_of(stream, 0, shape, sigma.dtype))


def triangular(
    key: Array,
    left: Any,
    mode: Any,
    right: Any,
    shape: Any = None,
    dtype: Any = None,
    *,
    out_sharding: Any = None,
) -> Array:
    """A density that rises in a line from `left` to `mode`, and falls in a line to `right`.

    >>> print(f"{js.random.triangular(jax.random.key(0), 0, 1, 5, (100_000,)).mean():.1f}")
    2.0
    """
    return variates(_triangular, key, shape, dtype, out_sharding, left=left, mode=mode, right=right)


def _triangular(
    stream: Stream, shape: Any, _: Any, left: Array, mode: Array, right: Array
) -> Array:
    side, tail = side_and_tail(*stream.words(0, shape), left.dtype)
    below, above = jnp.where(side < 0, tail, 1 - tail), jnp.where(side < 0, 1 - tail, tail)
    rising = below * (right - mode) < above * (mode - left)
    area = jnp.where(rising, below * (mode - left), above * (right - mode))
    depth = jnp.sqrt(area) * jnp.sqrt(right - left)
    valid = (left <= mode) & (mode <= right) & (right - left < jnp.inf)
    return only_if(valid, jnp.where(rising, left + depth, right - depth))


def maxwell(key: Array, shape: Any = (), dtype: Any = None, *, out_sharding: Any = None) -> Array:
    """The length of a standard normal vector in three dimensions.

    >>> print(f"{js.random.maxwell(jax.random.key(0), (100_000,)).mean():.1f}")
    1.6
    """
    return variates(_maxwell, key, shape, dtype, out_sharding)


def _maxwell(stream: Stream, shape: Any, dtype: Any) -> Array:
    wait = exponential_of(*stream.words(0, shape), working(dtype))
    return jnp.sqrt(2 * wait + normal_of(stream, 1, shape, wait.dtype) ** 2)


def double_sided_maxwell(
    key: Array, loc: Any, scale: Any, shape: Any = (), dtype: Any = None
) -> Array:
    """`loc`, plus `scale` times a Maxwell variate with a random sign.

    As in `jax.random`, the parameters' shape follows `shape`, and stands in for an empty one.

    >>> js.random.double_sided_maxwell(jax.random.key(0), [0, 1], 1, (5,)).shape
    (5, 2)
    """
    dtype = _widened(dtype, loc, scale)
    loc, scale = as_real(loc, "loc"), as_real(scale, "scale")
    own = batch_shape(None, loc.shape, scale.shape)
    shape = (as_shape(shape, may_be_open=True) or own) + own
    return variates(_double_sided_maxwell, key, shape, dtype, None, loc=loc, scale=scale)


def _double_sided_maxwell(
    stream: Stream, shape: Any, dtype: Any, loc: Array, scale: Array
) -> Array:
    # The length is even in its normal coordinate, whose sign is therefore free to use.
    sign = normal_of(stream, 1, shape, loc.dtype)
    return loc + scale * jnp.copysign(_maxwell(stream, shape, dtype), sign)


def wald(
    key: Array, mean: Any, shape: Any = None, dtype: Any = None, *, out_sharding: Any = None
) -> Array:
    """The inverse Gaussian law with this `mean` and a shape parameter of 1.

    >>> print(f"{js.random.wald(jax.random.key(0), 0.5, (100_000,)).mean():.1f}")
    0.5
    """
    return variates(_wald, key, shape, dtype, out_sharding, mean=mean)


def _wald(stream: Stream, shape: Any, _: Any, mean: Array) -> Array:
    fixed = lax.stop_gradient(mean)
    x = fixed * inverse_gaussian_of(stream, shape, fixed)
    return only_if((mean > 0) & (mean < jnp.inf), _moving_with(mean, x))


def inverse_gaussian_of(stream: Stream, shape: tuple[int, ...], variance: Array) -> Array:
    """With mean 1, by Michael, Schucany and Haas (1976), from the root that does not cancel."""
    y = normal_of(stream, 0, shape, variance.dtype) ** 2 * variance / 2
    root = 1 + y + jnp.sqrt(y) * jnp.sqrt(y + 2)
    return jnp.where(stream.uniform(1, shape, y.dtype) * (1 + root) < 1, root, 1 / root)


@jax.custom_jvp
def _moving_with(mean: Array, x: Array) -> Array:
    """`x`, which keeps its quantile. The formula's own slope misses the choice between roots."""
    return x


@_moving_with.defjvp
def _moving_with_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    mean, x = primals[0], _moving_with(*primals)
    mills_ratio = math.sqrt(math.pi / 2) * erfcx((x / mean + 1) * lax.rsqrt(2 * x))
    return x, 2 * (x / mean) ** 2 * lax.rsqrt(x) * mills_ratio * tangents[0]
