"""Reductions in forms that XLA compiles to few, fast kernels.

On CPU each kernel takes about 20 ms to compile. A plain reduction becomes a tree of three or four
and `cumsum` about ten, while a reduction of several arrays at once stays one.
"""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample.core.arguments import at_least
from jaxsample.core.floats import ordinal
from jaxsample.xla.fusion import loop_on_cpu

T = TypeVar("T")

_LONG, _SPARSE = 2**14, 12  # a mask of so many entries, of which at most one in so many is wanted


def max_and_count(values: Array, mask: Array) -> tuple[Array, Array]:
    """The largest of some non-negative `int32`, and the number of true entries of `mask`."""
    return lax.reduce(
        (values, mask.astype(jnp.int32)),
        (jnp.int32(0), jnp.int32(0)),
        lambda a, b: (lax.max(a[0], b[0]), lax.add(a[1], b[1])),
        (0,),
    )


def rank_key(score: Array) -> Array:
    """An `int32` that sorts as the score does, to 1%, with NaN highest; `% BLOCK` is its index.

    Its maximum is an `argmax` that vectorises. Scores below zero count as zero.
    """
    size = jnp.where(score < 0, 0, score).astype(jnp.float32)
    return (lax.bitcast_convert_type(size, jnp.int32) & 0x7FFF0000) | lax.iota(jnp.int32, size.size)


def count_up(mask: Array) -> Array:
    """`cumsum` of a boolean vector: packs it into words, so that the sum is 32 times shorter."""
    words = _as_words(mask)
    counts, place = lax.population_count(words), lax.iota(jnp.uint32, 32)[None]
    within = lax.population_count(words[:, None] << (31 - place))
    return ((running_sum(counts) - counts)[:, None] + within).astype(jnp.int32).ravel()[: len(mask)]


def _as_words(mask: Array) -> Array:
    rows = jnp.pad(mask, (0, -len(mask) % 32)).reshape(-1, 32)
    place = lax.broadcasted_iota(jnp.uint32, rows.shape, 1)
    return jnp.sum(rows.astype(jnp.uint32) << place, axis=1, dtype=jnp.uint32)


def running_sum(values: Array) -> Array:
    """`cumsum` of integers along the first axis. On CPU a plain loop is the faster of the two."""

    def loop(values: Array) -> Array:
        start = 0 * values[:1].sum(0, values.dtype)  # JAX cannot batch a constant over shards
        return lax.scan(lambda total, x: (total + x,) * 2, start, values, unroll=2)[1]

    return lax.platform_dependent(values, cpu=loop, default=lax.cumsum)


def next_true(mask: Array) -> Array:
    """For each entry, the index of the first true one after it, or else `len(mask)`."""
    index = jnp.where(mask, lax.iota(jnp.int32, len(mask)), len(mask))

    def loop(index: Array) -> Array:
        none = jnp.full_like(index[0], len(mask))
        return lax.scan(lambda least, i: (lax.min(least, i), least), none, index, reverse=True)[1]

    def at_once(index: Array) -> Array:
        return jnp.pad(lax.cummin(index, reverse=True)[1:], (0, 1), constant_values=len(mask))

    return lax.platform_dependent(index, cpu=loop, default=at_once)


def positions(mask: Array, count: int) -> Array:
    """The indices of the first `count` true entries; spare places hold `len(mask)`."""
    size = mask.shape[0]
    if at_least(size, _LONG) and at_least(size, _SPARSE * count):
        return _few_positions(mask, count)
    # The rest are written to one extra place: dropping them would be a branch, often mispredicted.
    place = jnp.where(mask, jnp.minimum(count_up(mask) - 1, count), count)
    spare = jnp.full(count + 1, size, jnp.int32)
    found = spare.at[place].set(lax.iota(jnp.int32, size), mode="drop", wrap_negative_indices=False)
    return found[:count]


def _few_positions(mask: Array, count: int) -> Array:
    """Each place finds its word of the mask, and then its bit of that word by halving."""
    words, place = _as_words(mask), lax.iota(jnp.int32, count)
    ends = running_sum(lax.population_count(words).astype(jnp.int32))
    index = at_most_each(ends, count)
    word, later = take(words, index), (take(ends, index) - place).astype(jnp.uint32)
    bit = jnp.zeros_like(word)
    for step in (16, 8, 4, 2, 1):
        bit += jnp.where(lax.population_count(word >> bit + step) >= later, np.uint32(step), 0)
    return jnp.where(index < words.size, 32 * index + bit.astype(jnp.int32), len(mask))


def at_most_each(values: Array, count: int) -> Array:
    """For each of `range(count)`, how many of some non-negative `int32` are no greater."""
    tally = jnp.zeros(count, jnp.int32).at[values].add(1, mode="drop", wrap_negative_indices=False)
    return running_sum(tally)


def ascending(values: Array, live: Array, tied: int = 0) -> Array:
    """The order of the live floats, then the rest. Only the first `tied` may equal another."""
    index = jnp.arange(values.size)
    keys = jnp.where(live, ordinal(values), jnp.iinfo(index.dtype).max - index)

    def ranks(keys: Array) -> Array:
        # On CPU, sorting integers alone and searching them takes a quarter of `argsort`'s time.
        return jnp.searchsorted(lax.sort(keys, is_stable=False), keys).astype(int)

    rank = loop_on_cpu(ranks, ranks, keys)  # it gathers sharded lanes, which JAX 0.10 cannot search
    rank += jnp.sum((keys[:tied, None] == keys[None]) & (index[:tied, None] < index[None]), 0)
    return jnp.zeros_like(index).at[rank].set(index)


def take(table: T, index: Any) -> T:
    """`x[index]` for each array of `table`, with an index out of range moved to the nearer end."""
    return jax.tree.map(lambda x: x.at[index].get(mode="clip", wrap_negative_indices=False), table)
