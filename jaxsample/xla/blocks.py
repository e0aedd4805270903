"""Do a long job a block at a time, so that its scratch memory is small, reused and in cache."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsample.core.arguments import MAX_COUNT, at_least, is_open

BLOCK = 2**16

# On CPU a long kernel is shared among threads, and if it does not divide evenly it is not
# vectorised: 1,000,001 draws would take seven times as long as 1,000,000.
_EVEN, _SHARED_FROM = 8, 4096


def evened(count: int) -> int:
    """`count`, rounded up to a length at which a kernel is fast."""
    return count + -count % _EVEN if at_least(count, _SHARED_FROM) else count


def in_blocks(make: Callable[[Any, int], Any], size: int, most: int = BLOCK) -> Any:
    """`size` rows, where `make(start, count)` gives those from `start`, about `most` at a time."""
    if is_open(size) or (size <= most and size == evened(size)):
        return make(0, size)
    if size > MAX_COUNT:
        raise ValueError(f"{size} rows are more than an int32 can index; use several calls")
    blocks = max(-(-size // most), 2)
    count = evened(-(-size // blocks))
    block = jax.jit(lambda start: make(start, count))

    def write(i: Array, out: Any) -> Any:
        start = jnp.minimum(with_threads(i) * count, size - count)  # the last is moved back to fit
        return jax.tree.map(lambda whole, x: put_rows(whole, start, x), out, block(start))

    like = block.eval_shape(jnp.int32(0))
    out = jax.tree.map(lambda x: jnp.zeros((size, *x.shape[1:]), x.dtype), like)
    steps = jnp.arange(blocks, dtype=jnp.int32)
    return lax.scan(lambda out, i: (write(i, out), None), out, steps)[0]


def with_threads(index: Array) -> Array:
    """`index`, by way of a sort, which keeps the kernels of the loop around it apart.

    On CPU, JAX 0.12 compiles a loop with no sort or custom call into one kernel, which runs on
    one thread.
    """
    return lax.platform_dependent(
        index, cpu=lambda i: lax.sort(jnp.stack([i, i + 1]))[0], default=lambda i: i
    )


def map_in_blocks(fn: Callable[[Any], Any], points: Any, most: int = BLOCK) -> Any:
    """`vmap(fn)(points)`, on about `most` points at a time."""

    def make(start: Any, count: int) -> Any:
        return jax.vmap(fn)(jax.tree.map(lambda x: rows(x, start, count), points))

    return in_blocks(make, jax.tree.leaves(points)[0].shape[0], most)


def rows(whole: Array, start: Any, count: int) -> Array:
    """`whole[start : start + count]`, moved back if it would pass the end."""
    if count == whole.shape[0]:
        return whole
    return lax.dynamic_slice_in_dim(whole, start, count, allow_negative_indices=False)


def put_rows(whole: Array, start: Any, values: Array) -> Array:
    """`whole`, with `values` in place of the rows from `start`."""
    return lax.dynamic_update_slice_in_dim(whole, values, start, 0, allow_negative_indices=False)
