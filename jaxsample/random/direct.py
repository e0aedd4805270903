"""Variates that are a formula of uniforms."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsample.core.arguments import as_key, as_real
from jaxsample.random.frame import (
    MODES,
    as_dtype,
    batch_shape,
    check_option,
    placed,
    variates,
    working,
)
from jaxsample.tracing.compiled import compiled
from jaxsample.trials.bits import Stream
from jaxsample.trials.transforms import exponential_of, log, normal_of, side_and_tail, sin_pi


def uniform(
    key: Array,
    shape: Any = (),
    dtype: Any = None,
    minval: Any = 0.0,
    maxval: Any = 1.0,
    *,
    out_sharding: Any = None,
) -> Array:
    """Uniform on [minval, maxval). On the unit interval it is never 0 or 1."""
    return variates(_uniform, key, shape, dtype, out_sharding, minval=minval, maxval=maxval)


def _uniform(stream: Stream, shape: Any, dtype: Any, low: Array, high: Array) -> Array:
    u = jnp.maximum(stream.uniform(0, shape, low.dtype), float(jnp.finfo(dtype).tiny))
    half = u * (high / 2 - low / 2)  # the whole width may overflow
    x = jnp.where((low <= high) & jnp.isfinite(half), low + half + half, jnp.nan).astype(dtype)
    first, end = (lax.stop_gradient(a).astype(dtype) for a in (low, high))
    last = jnp.maximum(jnp.nextafter(end, first), first)
    return jnp.where(x > last, x - lax.stop_gradient(x) + last, x)


def normal(
    key: Array, shape: Any = (), dtype: Any = None, *, mode: Any = None, out_sharding: Any = None
) -> Array:
    """Density exp(-x**2 / 2) / sqrt(2 pi), or the standard complex normal for a complex `dtype`.

    >>> print(f"{js.random.normal(jax.random.key(0), (100_000,)).std():.1f}")
    1.0
    """
    check_option("mode", mode, MODES)
    if dtype is not None and jnp.issubdtype(dtype, jnp.complexfloating):
        parts = normal(key, (2, *batch_shape(shape)), jnp.finfo(dtype).dtype) / math.sqrt(2)
        return placed(lax.complex(parts[0], parts[1]), out_sharding)
    return variates(_normal, key, shape, dtype, out_sharding)


def _normal(stream: Stream, shape: Any, dtype: Any) -> Array:
    return normal_of(stream, 0, shape, working(dtype))


def exponential(
    key: Array, shape: Any = (), dtype: Any = None, *, out_sharding: Any = None
) -> Array:
    """Density exp(-x) for x > 0."""
    return variates(_exponential, key, shape, dtype, out_sharding)


def _exponential(stream: Stream, shape: Any, dtype: Any) -> Array:
    return exponential_of(*stream.words(0, shape), working(dtype))


def cauchy(key: Array, shape: Any = (), dtype: Any = None, *, out_sharding: Any = None) -> Array:
    """Density 1 / (pi (1 + x**2))."""
    return variates(_cauchy, key, shape, dtype, out_sharding)


def _cauchy(stream: Stream, shape: Any, dtype: Any) -> Array:
    side, tail = side_and_tail(*stream.words(0, shape), working(dtype))
    return side * sin_pi(0.5 - tail) / sin_pi(tail)


def laplace(key: Array, shape: Any = (), dtype: Any = None, *, out_sharding: Any = None) -> Array:
    """Density exp(-|x|) / 2."""
    return variates(_laplace, key, shape, dtype, out_sharding)


def _laplace(stream: Stream, shape: Any, dtype: Any) -> Array:
    side, tail = side_and_tail(*stream.words(0, shape), working(dtype))
    return side * log(2 * tail)


def logistic(key: Array, shape: Any = (), dtype: Any = None, *, out_sharding: Any = None) -> Array:
    """Density exp(-x) / (1 + exp(-x))**2."""
    return variates(_logistic, key, shape, dtype, out_sharding)


def _logistic(stream: Stream, shape: Any, dtype: Any) -> Array:
    side, tail = side_and_tail(*stream.words(0, shape), working(dtype))
    return side * log(tail / (1 - tail))


def stable(
    key: Array,
    alpha: Any,
    beta: Any,
    shape: Any = None,
    dtype: Any = None,
    *,
    out_sharding: Any = None,
) -> Array:
    """The stable law with index 0 < `alpha` <= 2 and skewness -1 <= `beta` <= 1.

    It is in the parameterisation S1, the default of `scipy.stats.levy_stable`, and drawn by the
    method of Chambers, Mallows and Stuck (1976).
    """
    return variates(_stable, key, shape, dtype, out_sharding, alpha=alpha, beta=beta)


def _stable(stream: Stream, shape: Any, dtype: Any, alpha: Array, beta: Array) -> Array:
    valid = (alpha > 0) & (alpha <= 2) & (jnp.abs(beta) <= 1)
    # The angle is measured from the nearer end, where the usual form divides two rounding errors.
    side, tail = side_and_tail(*stream.words(0, shape), alpha.dtype)
    beta, angle, cosine = side * beta, math.pi * tail, sin_pi(tail)
    log_wait = log(exponential_of(*stream.words(1, shape), alpha.dtype))

    lever = math.pi / 2 * (1 + beta) - beta * angle
    log_term = log_wait + log(math.pi / 2 * cosine / lever)
    at_one = (lever * sin_pi(0.5 - tail) / cosine - beta * log_term) * (2 / math.pi)

    a = jnp.where(alpha == 1, 0.5, alpha)
    tangent = sin_pi(jnp.minimum(a, 2 - a) / 2) / sin_pi(jnp.abs(1 - a) / 2)
    rise, run = tangent * (1 + beta), 1 - beta * tangent**2

    def sine(offset: Array) -> Array:
        """sin(atan2(rise, run) + offset), by the formula for a sum."""
        return (rise * jnp.cos(offset) + run * jnp.sin(offset)) / jnp.hypot(rise, run)

    log_size = jnp.log1p((beta * tangent) ** 2) / 2 - log(cosine)
    log_size += (1 - a) * (log(jnp.abs(sine(jnp.abs(1 - a) * angle))) - log_wait)
    elsewhere = sine(jnp.sign(a - 1) * a * angle)
    elsewhere = jnp.sign(elsewhere) * jnp.exp(log(jnp.abs(elsewhere)) + log_size / a)
    return jnp.where(valid, side * jnp.where(alpha == 1, at_one, elsewhere), jnp.nan)


def multivariate_normal(
    key: Array,
    mean: Any,
    cov: Any,
    shape: Any = None,
    dtype: Any = None,
    method: str = "cholesky",
    *,
    out_sharding: Any = None,
) -> Array:
    """Normal with this mean and covariance. `method` "svd" or "eigh" takes a singular `cov`."""
    if method not in ("cholesky", "svd", "eigh"):
        raise ValueError(f"method must be 'cholesky', 'svd' or 'eigh'; got {method!r}")
    if dtype is None and jnp.issubdtype(getattr(mean, "dtype", int), jnp.floating):
        dtype = jnp.promote_types(mean.dtype, getattr(cov, "dtype", mean.dtype))
    mean, cov = as_real(mean, "mean"), as_real(cov, "cov")
    if not mean.ndim or cov.shape[-2:] != 2 * mean.shape[-1:]:
        raise ValueError(f"mean and cov must end in (n,) and (n, n); got {mean.shape}, {cov.shape}")
    shape = batch_shape(shape, mean.shape[:-1], cov.shape[:-2]) + mean.shape[-1:]
    x = _correlated(as_key(key), mean, cov, shape=shape, dtype=as_dtype(dtype), method=method)
    return placed(x, out_sharding)


@compiled
def _correlated(
    key: Array, mean: Array, cov: Array, *, shape: Any, dtype: Any, method: str
) -> Array:
    mean, cov = mean.astype(working(dtype)), cov.astype(working(dtype))
    with jax.numpy_rank_promotion("allow"):
        if method == "cholesky":
            factor = jnp.linalg.cholesky(cov)
        else:
            variances, axes = jnp.linalg.eigh(cov)
            rounding = 8 * shape[-1] * float(jnp.finfo(cov.dtype).eps) * variances[..., -1:]
            variances = jnp.where(variances >= -rounding, jnp.maximum(variances, 0), jnp.nan)
            factor = axes * jnp.sqrt(variances)[..., None, :]
        z = normal_of(Stream.of(key), 0, shape, mean.dtype)
        return (mean + jnp.einsum("...ij,...j->...i", factor, z, precision="highest")).astype(dtype)
