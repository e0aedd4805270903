"""Append the accepted points of a block to the draws so far, each with its waiting time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsample.xla.blocks import put_rows, rows
from jaxsample.xla.reductions import max_and_count, positions, take


class Packed(NamedTuple):
    """The output, which is at least a block long."""

    draws: Any
    waits: Array
    made: Array  # draws so far
    waited: Array  # trials since the last


def pack(
    out: Packed, points: Any, accept: Array, accepted: Array, size: Array
) -> tuple[Packed, Array, Array]:
    """Stop at `size` draws. Also returns the trials used if that ends it, and the longest wait."""
    block = accept.size
    index = positions(accept, block)
    # The window is moved back at the output's end, where it keeps the draws that it then covers.
    start = jnp.minimum(out.made, len(out.waits) - block)
    rank = lax.iota(jnp.int32, block) - (out.made - start)
    source, new = take(index, rank), (rank >= 0) & (rank < jnp.minimum(accepted, size - out.made))
    waits = source - jnp.where(rank > 0, take(index, rank - 1), -1 - out.waited)

    def write(whole: Array, values: Array) -> Array:
        old = rows(whole, start, block)
        values = lax.select(lax.broadcast_in_dim(new, old.shape, (0,)), values, old)
        # Fused into the update, the read of the old values would copy the whole output.
        return put_rows(whole, start, lax.optimization_barrier(values))

    longest, used = max_and_count(jnp.where(new, waits, 0), new)
    spent = jnp.where(used > 0, take(index, used - 1) + 1, 0)
    draws, waits = jax.tree.map(write, (out.draws, out.waits), (take(points, source), waits))
    waited = jnp.where(used > 0, 0, out.waited) + block - spent
    return Packed(draws, waits, out.made + used, waited), spent, longest
