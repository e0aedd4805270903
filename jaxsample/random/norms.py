"""Variates whose density depends on a p-norm (Barthe, Guédon, Mendelson and Naor 2005)."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsample.core.arguments import as_count, as_real
from jaxsample.random.frame import batch_shape, variates
from jaxsample.random.gammas import log_gamma_of
from jaxsample.trials.bits import Stream
from jaxsample.trials.transforms import exponential_of, log, side_and_tail


def generalized_normal(
    key: Array, p: Any, shape: Any = (), dtype: Any = None, *, out_sharding: Any = None
) -> Array:
    """Density in proportion to exp(-|x|**p).

    >>> print(f"{js.random.generalized_normal(jax.random.key(0), 2, (100_000,)).var():.1f}")
    0.5
    """
    return variates(_generalized_normal, key, shape, dtype, out_sharding, loops=True, p=p)


def ball(
    key: Array, d: int, p: Any = 2, shape: Any = (), dtype: Any = None, *, out_sharding: Any = None
) -> Array:
    """Uniform on the unit ball of the `p`-norm in `d` dimensions, which are the last axis.

    >>> x = js.random.ball(jax.random.key(0), 3, shape=(100_000,))
    >>> print(f"{(x**2).sum(-1).mean():.1f}")
    0.6
    """
    p = as_real(p, "p")
    shape = (*batch_shape(shape, p.shape), as_count(d, "d"))
    return variates(
        _ball, key, shape, dtype, out_sharding, joint=True, p=p[..., None] if p.ndim else p
    )


def _generalized_normal(stream: Stream, shape: Any, _: Any, p: Array) -> Array:
    sign, log_power = _sign_and_log_power(stream, shape, p)
    return sign * jnp.exp(log_power / p)


def _ball(stream: Stream, shape: Any, _: Any, p: Array) -> Array:
    sign, log_power = _sign_and_log_power(stream, shape, p)
    slack = exponential_of(*stream.words(1, (*shape[:-1], 1)), p.dtype)
    total = jnp.sum(jnp.exp(log_power), -1, keepdims=True) + slack
    return sign * jnp.exp((log_power - log(total)) / p)


def _sign_and_log_power(stream: Stream, shape: Any, p: Array) -> tuple[Array, Array]:
    """The sign of x, and log |x|**p. The power itself would underflow for a large `p`."""
    sign, _ = side_and_tail(*stream.words(0, shape), p.dtype)
    return sign, log_gamma_of(stream.fork(1), shape, p.dtype, 1 / p)
