"""The gamma distribution, by Marsaglia and Tsang (2000), and those that are made from it."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import digamma

from jaxsample.core.arguments import as_real
from jaxsample.core.floats import limits
from jaxsample.random.frame import METHODS, batch_shape, check_option, first_accepted, variates
from jaxsample.trials.bits import Stream
from jaxsample.trials.transforms import exponential_of, log, log1p_after, normal_of, rsqrt


def gamma(
    key: Array,
    a: Any,
    shape: Any = None,
    dtype: Any = None,
    *,
    method: Any = None,
    out_sharding: Any = None,
) -> Array:
    """Density x**(a - 1) exp(-x) / Gamma(a). For a small `a` it underflows; `loggamma` does not.

    >>> print(f"{js.random.gamma(jax.random.key(0), 3.0, (100_000,)).mean():.1f}")
    3.0
    """
    check_option("method", method, METHODS)
    return variates(gamma_of, key, shape, dtype, out_sharding, loops=True, a=a)


def loggamma(
    key: Array,
    a: Any,
    shape: Any = None,
    dtype: Any = None,
    *,
    method: Any = None,
    out_sharding: Any = None,
) -> Array:
    """The logarithm of a gamma variate."""
    check_option("method", method, METHODS)
    return variates(log_gamma_of, key, shape, dtype, out_sharding, loops=True, a=a)


def chisquare(
    key: Array,
    df: Any,
    shape: Any = None,
    dtype: Any = None,
    *,
    method: Any = None,
    out_sharding: Any = None,
) -> Array:
    """Chi-squared with `df` degrees of freedom."""
    check_option("method", method, METHODS)
    return variates(_chisquare, key, shape, dtype, out_sharding, loops=True, df=df)


def beta(
    key: Array,
    a: Any,
    b: Any,
    shape: Any = None,
    dtype: Any = None,
    *,
    method: Any = None,
    out_sharding: Any = None,
) -> Array:
    """Density x**(a - 1) (1 - x)**(b - 1) / B(a, b)."""
    check_option("method", method, METHODS)
    return variates(_beta, key, shape, dtype, out_sharding, loops=True, a=a, b=b)


def t(
    key: Array, df: Any, shape: Any = None, dtype: Any = None, *, out_sharding: Any = None
) -> Array:
    """Student's t with `df` degrees of freedom."""
    return variates(_t, key, shape, dtype, out_sharding, loops=True, df=df)


def f(
    key: Array,
    dfnum: Any,
    dfden: Any,
    shape: Any = None,
    dtype: Any = None,
    *,
    out_sharding: Any = None,
) -> Array:
    """Fisher's F: the ratio of two chi-squared variates, each over its degrees of freedom.

    >>> print(f"{js.random.f(jax.random.key(0), 3, 12, (100_000,)).mean():.1f}")
    1.2
    """
    return variates(_f, key, shape, dtype, out_sharding, loops=True, dfnum=dfnum, dfden=dfden)


def dirichlet(
    key: Array, alpha: Any, shape: Any = None, dtype: Any = None, *, out_sharding: Any = None
) -> Array:
    """Dirichlet, with the concentrations along the last axis of `alpha`."""
    alpha = as_real(alpha, "alpha")
    if not alpha.ndim:
        raise ValueError("alpha must have at least one axis")
    shape = batch_shape(shape, alpha.shape[:-1]) + alpha.shape[-1:]
    return variates(_dirichlet, key, shape, dtype, out_sharding, joint=True, alpha=alpha)


def gamma_of(stream: Stream, shape: Any, _: Any, a: Array) -> Array:
    """Gamma variates from an open stream."""
    body, log_boost = _parts(stream, shape, a)
    return body * jnp.exp(log_boost)


def log_gamma_of(stream: Stream, shape: Any, _: Any, a: Array) -> Array:
    """Their logarithms, which do not underflow."""
    body, log_boost = _parts(stream, shape, a)
    return log(body) + log_boost


def _chisquare(stream: Stream, shape: Any, dtype: Any, df: Array) -> Array:
    return 2 * gamma_of(stream, shape, dtype, df / 2)


def _beta(stream: Stream, shape: Any, _: Any, a: Array, b: Array) -> Array:
    (x, log_x), (y, log_y) = _parts(stream.fork(1), shape, a), _parts(stream.fork(2), shape, b)
    top = lax.stop_gradient(jnp.maximum(log_x, log_y))
    x, y = x * jnp.exp(log_x - top), y * jnp.exp(log_y - top)
    return x / (x + y)


def _t(stream: Stream, shape: Any, _: Any, df: Array) -> Array:
    body, log_boost = _parts(stream.fork(1), shape, df / 2)
    return normal_of(stream, 0, shape, df.dtype) * jnp.sqrt(df / 2 / body) * jnp.exp(-log_boost / 2)


def _f(stream: Stream, shape: Any, _: Any, dfnum: Array, dfden: Array) -> Array:
    x, log_x = _parts(stream.fork(1), shape, dfnum / 2)
    y, log_y = _parts(stream.fork(2), shape, dfden / 2)
    return (x / dfnum) * (dfden / y) * jnp.exp(log_x - log_y)


def _dirichlet(stream: Stream, shape: Any, _: Any, alpha: Array) -> Array:
    body, log_boost = _parts(stream, shape, alpha)
    x = body * jnp.exp(log_boost - lax.stop_gradient(jnp.max(log_boost, -1, keepdims=True)))
    return x / jnp.sum(x, -1, keepdims=True)


def _parts(stream: Stream, shape: tuple[int, ...], a: Array) -> tuple[Array, Array]:
    """A gamma variate as `body * exp(log_boost)`, which neither underflows nor loses digits."""
    fixed, valid = jnp.abs(lax.stop_gradient(a)), (a >= 0) & (a < jnp.inf)
    # Gamma(a) is Gamma(a + 1) times u**(1 / a).
    d = jnp.where(valid, jnp.where(fixed < 1, fixed + 2 / 3, fixed - 1 / 3), 1)
    body = jnp.where(valid, first_accepted(_trial, stream, shape, d, tries=1), jnp.nan)
    # Fused with float64 arithmetic, the generator would fill only half of each vector.
    words = (stream.stored() if limits(a).bits == 64 else stream).words(0, shape)
    log_boost = jnp.where(a < 1, -exponential_of(*words, a.dtype) / fixed, 0)
    return body, _moving_with(a, body, log_boost)


def _trial(stream: Stream, round_: Any, d: Array) -> Array:
    y = normal_of(stream, 2 * round_ + 1, (), d.dtype) * rsqrt(9 * d)
    u = stream.uniform(2 * round_ + 2, (), d.dtype)
    # The usual x**2 / 2 + d (1 - v + log v), with the terms that cancel taken out.
    return jnp.where(u < jnp.exp(3 * d * log1p_after(y, 3)), d * (1 + y) ** 3, jnp.nan)


@jax.custom_jvp
def _moving_with(a: Array, body: Array, log_boost: Array) -> Array:
    """`log_boost`, with the whole implicit derivative of the variate's logarithm."""
    return log_boost


@_moving_with.defjvp
def _moving_with_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    a, body, log_boost = primals
    log_x = jnp.log(body) + _moving_with(*primals)
    a, tiny = jnp.broadcast_to(a, log_x.shape), log_x < jnp.log(limits(a).eps)
    # JAX's series stops short for a large shape, where Temme's expansion takes over.
    large = a > (300 if limits(a).bits == 32 else 30_000)
    x = jnp.where(tiny | large, 1, body * jnp.exp(log_boost))
    slope = lax.random_gamma_grad(jnp.where(tiny | large, 1, a), x) / x
    y = jnp.where(large, body / a - 1, 0)
    ratio = jnp.where(y == 0, 1, jnp.log1p(y) / jnp.where(y == 0, 1, y))
    slope = jnp.where(large, (ratio + (1 - y) / (6 * a)) / a, slope)
    slope = jnp.where(tiny, (digamma(a + 1) - log_x) / a, slope)
    return _moving_with(*primals), jnp.where(a == 0, 0, slope) * tangents[0]
