"""Certified shells for a regression. `docs/posteriors.md` has the proof.

Each term, less a line, is bounded on the whole line by interval arithmetic. Within a radius, that
remainder lies under a parabola. The parabolas add up to a quadratic form, whose least eigenvalue
says how fast the log-density must fall in every direction.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample.analysis.regression import Regression
from jaxsample.core.floats import limits, real
from jaxsample.envelope.shells.centring import Frame, Rows, gradient
from jaxsample.envelope.shells.radial import NEAR_SHELLS, RADII, Profile
from jaxsample.interval.arithmetic import Interval
from jaxsample.interval.evaluate import enclose_along
from jaxsample.tracing.compiled import compiled

# A remainder is bounded at these distances, in units of its predictor's reach: the radii, the
# points halfway between them out to 4,096, and a few within the first.
_HALFWAY = np.sqrt(RADII[1:] * RADII[:-1])[RADII[1:] <= 4096]
NODES = np.unique(np.concatenate([np.linspace(0, RADII[0], 5), RADII, _HALFWAY]))

_ABOVE_ITS_LINE = 0.01  # of the line's own rise: a term that passes it by more is not concave
_SHORT = 1 - 2.0**-12  # a parabola is made shallower by more than its rounding
_AMPLE = 1e3  # a term need fall by no more than so many times what it must outweigh
_ENOUGH_FALL = 100.0
_ROUNDINGS = 4  # for each dimension, in units of eps, of an eigenvalue


class Remainders(NamedTuple):
    """Bounds on each term less its line, on both sides at once; they are linear between nodes."""

    above: Array  # a row for each node
    below: Array  # the same, of minus the remainder


@compiled
def remainders(model: Regression, frame: Frame, slopes: Array) -> Remainders:
    """It is the only part of the hat that evaluates the terms on intervals."""
    rows, sides = Rows.of(model, frame), np.array([[-1], [1]], real())
    here = model.terms(rows.value)[None]

    def along_one_side(lower: Array, upper: Array, side: Array) -> tuple[Interval, Interval]:
        jet = enclose_along(model.terms, lower, upper, jnp.broadcast_to(side, lower.shape))
        return jet.value, jet.full_slope()

    def cell(inner: _Node, distance: Array) -> tuple[_Node, Array]:
        x = rows.value[None] + sides * distance * rows.reach[None]
        y, width = jax.vmap(model.terms)(x), jnp.abs(x - inner.x)
        value, slope = jax.vmap(along_one_side)(
            jnp.minimum(inner.x, x), jnp.maximum(inner.x, x), sides
        )
        lines = [here + slopes[None] * (end - rows.value[None]) for end in (inner.x, x)]
        above = _over_cell(inner.y, y, value, slope, width, lines)
        below = _over_cell(-inner.y, -y, -value, -slope, width, [-line for line in lines])
        at_inner, at_outer = map(jnp.stack, zip(above, below, strict=True))
        return _Node(x, y, at_outer), jnp.maximum(inner.bounds, at_inner)

    centre = jnp.broadcast_to(rows.value, (2, len(slopes)))
    start = _Node(centre, jnp.broadcast_to(here, centre.shape), jnp.zeros_like(centre))
    _, bounds = lax.scan(cell, start, np.append(NODES[1:], NODES[-1]).astype(real()))
    return Remainders(bounds[:, 0], bounds[:, 1])


class _Node(NamedTuple):
    x: Array  # on each side
    y: Array
    bounds: Array  # above and below, from the cell that ends here


def _over_cell(
    first: Array, last: Array, value: Interval, slope: Interval, width: Array, lines: list[Array]
) -> list[Array]:
    """The ends of a segment above a remainder: the term's raised chord, or else its level top."""
    rise = last - first
    steeper, gentler = (
        jnp.maximum(slope.hi * width - rise, 0),
        jnp.maximum(rise - slope.lo * width, 0),
    )
    bulge = jnp.where(steeper * gentler == 0, 0, 1 / (1 / steeper + 1 / gentler))
    by_chord = jnp.isfinite(rise + bulge) & ~(value.hi < first / 2 + last / 2 + bulge)

    def end(y: Array, line: Array) -> Array:
        top = jnp.where(by_chord, y + bulge, jnp.maximum(value.hi, -limits().max / 4))
        bound = top - line + limits().eps * (jnp.abs(top) + jnp.abs(line)) / 2
        return jnp.max(jnp.where(jnp.isnan(bound), jnp.inf, bound), 0)

    return [end(first, lines[0]), end(last, lines[1])]


@compiled
def flattened_slopes(frame: Frame, model: Regression, tangent: Remainders, share: Array) -> Array:
    """Lines for a far shell. A term that is not concave is better bounded by its maximum there."""
    rise = NODES.astype(real())[:, None] * jnp.abs(frame.slopes * Rows.of(model, frame).reach)[None]
    concave = jnp.all(tangent.above < _ABOVE_ITS_LINE * (1 + rise), 0)
    return frame.slopes * jnp.where(concave, 1, share)


@compiled
def profiles(
    model: Regression, frame: Frame, slopes: Array, found: Remainders
) -> tuple[Profile, Profile]:
    """Bounds on the log-density less its value at the centre, and on minus that."""
    rows, radii = Rows.of(model, frame), RADII.astype(real())
    rise = jnp.sqrt(jnp.sum(gradient(model, frame, rows, slopes) ** 2)) * radii

    def bounded(bounds: Array, shells: int) -> Profile:
        level, fall = lax.map(lambda k: _shell(rows, bounds, *k), (radii[:shells], rise[:shells]))
        unknown = jnp.full(len(radii) - shells, jnp.inf, real())
        return Profile(jnp.concatenate([level, unknown]), rise, jnp.pad(fall, (0, len(unknown))))

    near = RADII[NEAR_SHELLS - 1] >= NODES
    return bounded(found.above, len(radii)), bounded(found.below[: near.sum()], NEAR_SHELLS)


def _shell(rows: Rows, bounds: Array, radius: Array, rise: Array) -> tuple[Array, Array]:
    """With each remainder under slack - drop s**2, the sum of the slacks and the least fall."""
    size = rows.direction.shape[1]
    nodes = NODES[: len(bounds)].astype(real()) / radius

    # A slack counts in full, but a drop only for the one part in `size` that lies along its row.
    # So the drop is chosen to need no slack beyond where those two costs are equal.
    outer = (nodes <= 1) & (nodes >= 1 / math.sqrt(size))
    drops = _SHORT * jnp.min(jnp.where(outer[:, None], -bounds / nodes[:, None] ** 2, jnp.inf), 0)
    drops = jnp.minimum(drops, limits().max / 2**20)
    slacks = jnp.where(nodes[:, None] <= 1, bounds + drops[None] * nodes[:, None] ** 2, 0)
    widest = jnp.max(jnp.where(nodes[1:] <= 1, jnp.diff(nodes), 0))
    level = jnp.sum(jnp.max(slacks, 0) + jnp.maximum(-drops, 0) * widest**2 / 4)

    # A lesser drop is valid too, and keeps one steep term from drowning the rest in its rounding.
    drops = jnp.minimum(drops, _AMPLE * (level + rise + _ENOUGH_FALL))
    scale = jnp.max(jnp.abs(drops)) + limits().tiny
    values = jnp.linalg.eigvalsh(rows.gram(drops / scale))
    fall = scale * (values[0] - _ROUNDINGS * size * limits().eps * jnp.max(jnp.abs(values)))
    known = jnp.isfinite(level + fall)
    return jnp.where(known, level, jnp.inf), jnp.where(known, fall, 0)
