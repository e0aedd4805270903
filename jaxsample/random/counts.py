"""Variates on the integers."""

import itertools
import math
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample.core.arguments import as_key, as_log_weights, as_real, at_least, is_open
from jaxsample.core.floats import limits
from jaxsample.core.status import only_if
from jaxsample.random.frame import (
    METHODS,
    MODES,
    batch_shape,
    check_option,
    first_accepted,
    placed,
    variates,
)
from jaxsample.tracing.compiled import compiled, stopped
from jaxsample.trials.bits import Stream, to_uniform
from jaxsample.trials.transforms import exponential_of, log1p_after, polynomial
from jaxsample.trials.weights import Alias, relative_weights
from jaxsample.xla.fusion import unfused

_SMALL_RATE, _MOST = 10, 46  # at that rate, a larger count has probability 3e-17
_TABLE_FROM = 64  # draws of one set of logits


def poisson(
    key: Array,
    lam: Any,
    shape: Any = None,
    dtype: Any = None,
    *,
    method: Any = None,
    out_sharding: Any = None,
) -> Array:
    """Poisson with rate `lam`: by inversion below 10, and by Hörmann's (1993) PTRS from there.

    >>> print(f"{(js.random.poisson(jax.random.key(0), 1e8, (100_000,)) - 10**8).var() / 1e8:.1f}")
    1.0
    """
    check_option("method", method, METHODS)
    return variates(_poisson, key, shape, dtype, out_sharding, int, lam=lam)


def _poisson(stream: Stream, shape: Any, dtype: Any, rate: Array) -> Array:
    rate = lax.stop_gradient(rate)
    valid, small = (rate >= 0) & (rate < jnp.inf), rate < _SMALL_RATE
    # A large count is kept as its distance from the rate, since a float could not hold the sum.
    offset = first_accepted(_trial, stream, shape, jnp.where(valid & ~small, rate, 0), tries=2)
    offset = jnp.where(small, _inverted(stream.uniform(0, shape, rate.dtype), rate), offset)
    return only_if(valid, _saturating(jnp.where(small, 0, jnp.floor(rate)), offset, dtype))


def _inverted(u: Array, rate: Array) -> Array:
    """Summed from the far tail inwards, so that a rare count has its right probability."""
    steps = (rate * (1 / k) for k in range(1, _MOST + 1))
    masses = list(itertools.accumulate(steps, operator.mul, initial=jnp.exp(-rate)))
    return sum(((u < tail).astype(u.dtype) for tail in itertools.accumulate(masses[:0:-1])), 0 * u)


def _trial(stream: Stream, round_: Any, rate: Array) -> Array:
    v, u = stream.uniforms(round_ + 1, (), rate.dtype)
    edge, b = jnp.minimum(u, 1 - u), 0.931 + 2.53 * jnp.sqrt(rate)
    a, whole = 0.02483 * b - 0.059, jnp.floor(rate)
    offset = jnp.floor((2 * a / edge + b) * (u - 0.5) + (rate - whole) + 0.43)
    k, excess = whole + offset, (offset - (rate - whole)) / rate
    # Loader's (2000) form of the log-probability, which has no large terms to cancel.
    deviance = rate * ((1 + excess) * log1p_after(excess, 1) + excess**2)
    mass = jnp.exp(-jnp.where(k > 0, deviance + _stirling_error(k), rate))
    mass *= jnp.where(k > 0, lax.rsqrt(2 * math.pi * k), 1)
    accept = (k >= 0) & (v * (1.1239 + 1.1328 / (b - 3.4)) < mass * (a / edge**2 + b))
    return jnp.where(accept | (rate == 0), jnp.where(rate == 0, 0, offset), jnp.nan)


def _stirling_error(k: Array) -> Array:
    error = polynomial([1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188], 1 / k**2) / k
    for n in range(1, 3 if limits(k).bits == 32 else 14):
        exact = math.lgamma(n + 1) - n * math.log(n) + n - math.log(2 * math.pi * n) / 2
        error = jnp.where(k == n, exact, error)
    return error


def _saturating(first: Array, second: Array, dtype: Any) -> Array:
    """The sum of two whole floats, or the largest integer if it is beyond that."""
    most, wide = jnp.iinfo(dtype).max, jnp.result_type(int)
    total = (first.astype(wide) + second.astype(wide)).astype(dtype)
    return jnp.where(
        first + second < float(min(most, jnp.iinfo(wide).max)), total, np.array(most, dtype)
    )


def geometric(
    key: Array, p: Any, shape: Any = None, dtype: Any = None, *, out_sharding: Any = None
) -> Array:
    """The number of trials up to and including the first success, or the largest integer."""
    return variates(_geometric, key, shape, dtype, out_sharding, int, p=p)


def _geometric(stream: Stream, shape: Any, dtype: Any, p: Array) -> Array:
    rate = -jnp.log1p(-lax.stop_gradient(p))
    u, v = stream.uniforms(0, shape, p.dtype)
    # A float cannot hold a long wait, so its quotient and remainder, which are independent, are
    # drawn apart.
    unit = jnp.where(rate < 2.0**-13, 4096, 1).astype(p.dtype)
    quotient = jnp.floor(-jnp.log(u) / (rate * unit))
    remainder = jnp.minimum(jnp.floor(-jnp.log1p(v * jnp.expm1(-rate * unit)) / rate), unit - 1)
    return only_if((p > 0) & (p <= 1), _saturating(quotient * unit, remainder + 1, dtype))


def categorical(
    key: Array,
    logits: Any,
    axis: int = -1,
    shape: Any = None,
    replace: bool = True,
    mode: Any = None,
    *,
    out_sharding: Any = None,
) -> Array:
    """Indices along `axis`, with probabilities `softmax(logits)`.

    Many draws of one set of logits come from an alias table, in constant time each.
    """
    check_option("mode", mode, MODES)
    rounded, axis = as_real(logits, "logits"), operator.index(axis)
    if not -rounded.ndim <= axis < rounded.ndim or rounded.shape[axis] == 0:
        raise ValueError(f"logits of shape {rounded.shape} have no categories along axis {axis}")
    logits, axis = as_log_weights(logits, "logits", axis), axis % rounded.ndim
    batch = logits.shape[:axis] + logits.shape[axis + 1 :]
    shape = batch_shape(shape, batch)
    if not replace and math.prod(shape[: len(shape) - len(batch)]) > logits.shape[axis]:
        raise ValueError(f"shape {shape} asks for more draws than there are categories")
    draws = _categorical(as_key(key), stopped(logits), axis=axis, shape=shape, replace=replace)
    return placed(draws, out_sharding)


@compiled
def _categorical(key: Array, logits: Array, *, axis: int, shape: Any, replace: bool) -> Array:
    stream, logits = Stream.of(key), jnp.moveaxis(logits, axis, -1)
    size, lead = logits.shape[-1], len(shape) - logits.ndim + 1
    rows = jnp.broadcast_to(logits, (*shape[lead:], size)).reshape(-1, size)
    count = math.prod(shape[:lead])
    weights, status = jax.vmap(lambda row: relative_weights(row, True))(rows)
    if replace and at_least(count, _TABLE_FROM) and not is_open(size):
        first, second = stream.stored().words(0, (count, rows.shape[0]))
        pick = jax.vmap(lambda w, *bits: Alias.of(w).index(*bits), (0, 1, 1), 1)
        index = pick(weights, first, to_uniform(second))
    elif replace:  # a race of exponential clocks, each running at its weight
        bits = stream.stored().words(0, (count, *rows.shape))
        index = jnp.argmax(
            unfused(
                lambda w, bits: w[None] / exponential_of(bits[0], bits[1], w.dtype), weights, bits
            ),
            -1,
        )
    else:
        index = first_to_ring(stream, rows, count).T
    return only_if(status[None] == 0, index.astype(int)).reshape(shape)


def first_to_ring(stream: Stream, log_weights: Array, count: int) -> Array:
    """Draws without replacement along the last axis; missing once the weights are used up."""
    clocks = exponential_of(*stream.words(0, log_weights.shape), log_weights.dtype)
    scores = log_weights - jnp.max(log_weights, -1, keepdims=True) - jnp.log(clocks)
    scores, index = lax.top_k(scores, count)
    return only_if(scores > -jnp.inf, index.astype(int))
