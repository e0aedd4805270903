"""Propose a block of points in a box, one coordinate after another, and weigh them."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsample.core.floats import real
from jaxsample.envelope.shells.radial import product
from jaxsample.exact.boxes.intervals import is_thin
from jaxsample.exact.boxes.ordering import Box
from jaxsample.exact.boxes.tilting import Tangents
from jaxsample.tracing.staging import spec
from jaxsample.trials.accept import block_size
from jaxsample.trials.bits import Stream
from jaxsample.xla.blocks import put_rows, rows
from jaxsample.xla.fusion import unfused
from jaxsample.xla.reductions import take

_PANEL = 16  # coordinates, whose means get the share of all earlier panels by one matrix product
_LARGEST_BLOCK = 2**12  # points; a panel of them stays in cache

Words = Callable[[Array], tuple[Array, Array]]
"""For a coordinate's index, two words for each point."""


class Proposed(NamedTuple):
    """A column for each point."""

    columns: Array  # as a `Placement` reads them
    normals: Array
    log_weight: Array  # less the bound


def points_at_once(count: int, size: int) -> int:
    """The block for `count` points of `size` coordinates: a power of 2."""
    return min(block_size(count, spec((size,))), _LARGEST_BLOCK)


def propose(box: Box, tangents: Tangents, words: Words, spare: Stream, count: int) -> Proposed:
    """`count` points. Coordinates that cannot be inverted from `words` draw on `spare`."""
    size = len(box.lower)
    panels = -(-size // _PANEL)
    height = -(-size // panels)
    coupling = jnp.pad(box.coupling, (0, panels * height - size))
    nothing = jnp.zeros((height, count), real())

    def panel(index: Array, done: Proposed) -> Proposed:
        first = index * height
        own = rows(coupling, first, height)
        earlier = product(own, done.normals) if panels > 1 else nothing
        within = lax.dynamic_slice_in_dim(own, first, height, axis=1)

        def coordinate(row: Array, now: Proposed) -> Proposed:
            k = first + row
            side, tangent = take(box, k), tangents.of_coordinate(k)
            shift = take(earlier, row) + product(take(within, row), now.normals) + tangent.tilt
            # A look-up in the kernel of the normal's quantile would keep it from vectorising.
            interval, random = unfused(side.interval, shift), unfused(words, k)
            drawn = interval.draw(random, spare.key(k))
            gap = drawn.log_mass - tangent.log_mass - tangent.slope * (shift - tangent.shift)
            position = jnp.where(is_thin(side.width), drawn.offset, shift + drawn.value)
            return _with_rows(now, row, position[None], (tangent.tilt + drawn.value)[None], gap)

        start = Proposed(nothing, nothing, nothing[0])
        new = lax.fori_loop(jnp.int32(0), jnp.minimum(height, size - first), coordinate, start)
        return _with_rows(done, first, *new)

    empty = jnp.zeros((panels * height, count), real())
    return lax.fori_loop(jnp.int32(0), jnp.int32(panels), panel, Proposed(empty, empty, empty[0]))


def _with_rows(old: Proposed, at: Array, columns: Array, normals: Array, gap: Array) -> Proposed:
    return Proposed(
        put_rows(old.columns, at, columns), put_rows(old.normals, at, normals), old.log_weight + gap
    )
