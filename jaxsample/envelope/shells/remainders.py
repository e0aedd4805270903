"""Bound each term of a regression, less a line, on the whole line by interval arithmetic."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample.analysis.regression import Regression
from jaxsample.core.floats import limits, real
from jaxsample.envelope.shells.centring import Frame, Rows
from jaxsample.envelope.shells.radial import NEAR_SHELLS, RADII
from jaxsample.interval.arithmetic import Interval
from jaxsample.interval.evaluate import enclose_along
from jaxsample.tracing.compiled import compiled

# A remainder is bounded at these distances, in units of its predictor's reach: the radii, the
# points halfway between the near ones, and a few within the first.
_HALFWAY = np.sqrt(RADII[1:] * RADII[:-1])[: NEAR_SHELLS - 1]
NODES = np.unique(np.concatenate([np.linspace(0, RADII[0], 5), RADII, _HALFWAY]))

_ABOVE_ITS_LINE = 0.01  # of the line's own rise: a term that passes it by more is not concave


class Remainders(NamedTuple):
    """Bounds on each term less its line, on both sides at once; they are linear between nodes."""

    above: Array  # a row for each node
    below: Array  # the same, of minus the remainder


@compiled
def remainders(model: Regression, frame: Frame, slopes: Array) -> Remainders:
    """It is the only part of the hat that evaluates the terms on intervals."""
    rows, sides = Rows.of(model, frame), jnp.array([[-1], [1]], real())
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
    _, bounds = lax.scan(cell, start, jnp.asarray(np.append(NODES[1:], NODES[-1]), real()))
    return Remainders(bounds[:, 0], bounds[:, 1])


class _Node(NamedTuple):
    x: Array  # on each side
    y: Array
    bounds: Array  # above and below, from the cell that ends here


def _over_cell(
    first: Array, last: Array, value: Interval, slope: Interval, width: Array, lines: list[Array]
) -> list[Array]:
    """The ends of a segment above a remainder: the term's raised chord, or a line from its top.

    That line falls at the term's gentlest slope, or is level. It suits a term that falls from its
    maximum, and an exponential on a wide cell, whose chord would be raised far above its top.
    """
    rise = last - first
    steeper, gentler = (
        jnp.maximum(slope.hi * width - rise, 0),
        jnp.maximum(rise - slope.lo * width, 0),
    )
    bulge = jnp.where(steeper * gentler == 0, 0, 1 / (1 / steeper + 1 / gentler))

    def less_line(tops: tuple[Array, Array]) -> Array:
        top, line = jnp.stack(tops), jnp.stack(lines)
        bound = top - line + limits().eps * (jnp.abs(top) + jnp.abs(line)) / 2
        return jnp.where(jnp.isnan(bound), jnp.inf, bound)

    chord = less_line((first + bulge, last + bulge))
    least_fall = jnp.where(jnp.isfinite(first), jnp.fmax(-slope.hi * width, 0), 0)
    inner, outer = (jnp.maximum(value.hi - fall, -limits().max / 4) for fall in (0, least_fall))
    from_top = less_line((inner, outer))
    by_chord = jnp.maximum(*chord) < jnp.maximum(*less_line((inner, inner)))
    return [jnp.maximum(*ends) for ends in jnp.where(by_chord[None], chord, from_top)]


@compiled
def flattened_slopes(frame: Frame, model: Regression, tangent: Remainders, shares: Array) -> Array:
    """Lines for a far shell, where a heavy-tailed term is better bounded by its maximum.

    `shares` are of their slopes that are kept: by the terms that are not concave, and by the rest.
    """
    rise = NODES.astype(real())[:, None] * jnp.abs(frame.slopes * Rows.of(model, frame).reach)[None]
    concave = jnp.all(tangent.above < _ABOVE_ITS_LINE * (1 + rise), 0)
    return frame.slopes * jnp.where(concave, shares[1], shares[0])
