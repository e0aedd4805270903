"""Choices among finitely many things."""

import math
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample.core.arguments import (
    as_count,
    as_key,
    as_log_weights,
    as_real,
    as_shape,
    at_least,
    is_open,
)
from jaxsample.core.integers import require_in_range
from jaxsample.core.status import only_if
from jaxsample.random.frame import MODES, NO_SLOPE, batch_shape, check_option, placed, variates
from jaxsample.tracing.compiled import compiled, refusing_gradient, stopped
from jaxsample.trials.bits import Stream, to_uniform
from jaxsample.trials.selection import largest
from jaxsample.trials.transforms import exponential_of, log
from jaxsample.trials.weights import Alias, Cumulative, relative_weights
from jaxsample.xla.blocks import BLOCK
from jaxsample.xla.fusion import unfused

_TABLE_FROM = 64  # draws of one set of logits
_DRAWS_PER_SLOT = 2  # from so many draws for each weight, an alias table repays its cost


def bernoulli(
    key: Array, p: Any = 0.5, shape: Any = None, mode: str = "low", *, out_sharding: Any = None
) -> Array:
    """True with probability `p`, which may be as small as 1e-18. A NaN gives False.

    >>> print(f"{js.random.bernoulli(jax.random.key(0), 0.3, (100_000,)).mean():.1f}")
    0.3
    """
    check_option("mode", mode, ("low", "high"))
    return variates(_bernoulli, key, shape, None, out_sharding, bool, p=p)


def _bernoulli(stream: Stream, shape: Any, _: Any, p: Array) -> Array:
    return stream.uniform(0, shape, p.dtype) < p


def choice(
    key: Array,
    a: Any,
    shape: Any = (),
    replace: bool = True,
    p: Any = None,
    axis: int = 0,
    mode: Any = None,
) -> Array:
    """Entries of `a` along `axis`, or of `range(a)`, with probabilities in proportion to `p`.

    A weight of zero is never drawn. Without replacement the draws are in the order drawn, and
    those for which no weight is left are missing: NaN, or an integer type's minimum.

    >>> print(js.random.choice(jax.random.key(0), [10, 20, 30], 2, False, p=[0, 1e-20, 1]))
    [30 20]
    """
    check_option("mode", mode, MODES)
    shape, items = as_shape(shape, may_be_open=True), _as_items(a)
    if p is None or math.prod(shape) == 0:
        return jax.random.choice(key, a if items is None else items, shape, replace, None, axis)
    if items is not None and not -items.ndim <= axis < items.ndim:
        raise ValueError(f"a of shape {items.shape} has no axis {axis}")
    size = as_count(a, "a") if items is None else items.shape[axis]
    weights = _as_weights(p)
    if size == 0 or weights.shape != (size,):
        raise ValueError(f"a has {size} entries, and p of shape {weights.shape} must weigh each")
    if not replace and at_least(math.prod(shape), size + 1):
        raise ValueError(f"shape {shape} asks for more draws than the {size} entries of a")
    draws = _choice(as_key(key), items, stopped(weights), shape=shape, replace=replace, axis=axis)
    is_inexact = jnp.issubdtype(draws.dtype, jnp.inexact)
    return refusing_gradient("choice", NO_SLOPE, draws, weights) if is_inexact else draws


def _as_items(a: Any) -> Array | None:
    """The array to choose from; None if `a` is only its length."""
    has_items = isinstance(a, list | tuple) or np.ndim(a)
    return jnp.asarray(require_in_range(a, "a")) if has_items else None


def _as_weights(p: Any) -> Any:
    """Weights on the host are scaled before rounding, so that tiny ones keep their ratios."""
    rounded = as_real(p, "p")
    if isinstance(rounded, jax.Array):
        return rounded
    exact = np.asarray(p, np.float64)
    top = exact.max(initial=0)
    return as_real(exact / top, "p") if 0 < top < np.inf else rounded


@compiled
def _choice(
    key: Array, items: Array | None, p: Array, *, shape: Any, replace: bool, axis: int
) -> Array:
    stream, count = Stream.of(key), math.prod(shape)
    weights, status = relative_weights(p, False)
    if not replace:
        index = first_to_ring(stream, log(weights), count)
    elif at_least(count, max(_DRAWS_PER_SLOT * p.size, _TABLE_FROM)):
        table = Alias.of(weights)
        index = stream.fill(lambda s, n: _from_alias(table, *s.words(0, (n,))), (count,))
    else:
        sums = Cumulative.of(weights, 1 if is_open(count) else count)
        index = stream.fill(lambda s, n: sums.index(*s.words(0, (n,))), (count,), BLOCK)
    index = only_if(status == 0, index.astype(int)).reshape(shape)
    if items is None:
        return index
    axis %= items.ndim
    found = jnp.expand_dims(index >= 0, (*range(axis), *range(axis + 1 - items.ndim, 0)))
    return only_if(found, jnp.take(items, index, axis, mode="clip"))


def _from_alias(table: Alias, first: Array, second: Array) -> Array:
    return table.index(first, to_uniform(second))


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
        pick = jax.vmap(lambda w, *bits: _from_alias(Alias.of(w), *bits), (0, 1, 1), 1)
        index = pick(weights, first, second)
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
    scores = log_weights - jnp.max(log_weights, -1, keepdims=True) - log(clocks)
    scores, index = largest(scores, count)
    return only_if(scores > -jnp.inf, index.astype(int))
