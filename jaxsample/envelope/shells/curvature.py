"""From bounds on each term of a regression to a bound on each shell. The manual has the proof.

Within a shell's radius, a term less its line lies under a parabola. The parabolas add up to a
quadratic form, whose least eigenvalue says how far the log-density must fall in every direction.

Throughout, s is how far a predictor moves, as a share of the most that it can within the shell.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample.analysis.regression import Regression
from jaxsample.core.floats import limits, real
from jaxsample.envelope.shells.centring import Frame, Rows, gradient
from jaxsample.envelope.shells.radial import NEAR_SHELLS, RADII, Profile, product
from jaxsample.envelope.shells.remainders import NODES, Remainders
from jaxsample.tracing.compiled import compiled
from jaxsample.trials.retry import choose
from jaxsample.xla.blocks import rows as rows_from

_SHORT = 1 - 2.0**-12  # a parabola is made shallower by more than its rounding
_AMPLE = 1e3  # a term need fall by no more than so many times what it must outweigh
_ENOUGH_FALL = 100.0
_ROUNDINGS = 4  # for each dimension, in units of eps, of an eigenvalue
_MOST_FOR_QUARTICS = 32  # dimensions; their cost grows as the fourth power
_ROWS_AT_ONCE = 4096

# A table, since XLA would fold the powers of two vast numbers before it took their ratio.
_SQUARES = np.minimum(NODES[None] / np.maximum(NODES[:, None], NODES[1]), 2) ** 2

# For the cells up to each node: the widest, in s; and the most by which a chord passes s**4.
_WIDEST = np.append(0, np.maximum.accumulate(np.diff(NODES)) / NODES[1:])
_CHORD_OF_QUARTIC = np.where(_WIDEST < 0.2, 1.05, 2.0)


@compiled
def profiles(
    model: Regression, frame: Frame, slopes: Array, found: Remainders, unevenness: Array
) -> tuple[Profile, Profile]:
    """Bounds on the log-density less its value at the centre, and on minus that.

    With a finite `unevenness`, each parabola may have a quartic part, which suits heavy tails.
    """
    rows, count = Rows.of(model, frame), len(RADII)
    rise = jnp.sqrt(jnp.sum(gradient(model, frame, rows, slopes) ** 2)) * RADII.astype(real())
    last = np.searchsorted(NODES, RADII).astype(np.int32)

    # One loop serves both bounds, so that it is compiled once.
    table = jnp.concatenate([found.above, found.below[: last[NEAR_SHELLS - 1] + 1]])
    shells = np.concatenate([np.arange(count), np.arange(NEAR_SHELLS)])
    starts = np.where(np.arange(len(shells)) < count, 0, len(NODES)).astype(np.int32)

    def one(shell: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        start, last, rise = shell
        return _shell(rows, _Within(table, start, last), rise, unevenness)

    level, fall = lax.map(one, (starts, last[shells], rise[shells]))
    far = 0, count - NEAR_SHELLS
    floor = Profile(
        jnp.pad(level[count:], far, constant_values=jnp.inf), rise, jnp.pad(fall[count:], far)
    )
    return Profile(level[:count], rise, fall[:count]), floor


class _Within(NamedTuple):
    """The remainders' bounds out to a shell's radius: rows `start` to `start + last` of a table."""

    table: Array
    start: Array
    last: Array

    @property
    def squares(self) -> Array:
        """s**2 at each node."""
        return jnp.asarray(_SQUARES, real())[self.last]

    def at(self, node: Array) -> Array:
        return rows_from(self.table, self.start + node, 1)[0]

    def first_beyond(self, square: Array | float) -> Array:
        return jnp.minimum(jnp.sum(self.squares < square, dtype=jnp.int32), self.last)

    def highest(self, first: Array, of: Callable[[Array], Array], last: Array) -> Array:
        nothing = jnp.full_like(self.table[0], -jnp.inf)
        return lax.fori_loop(first, last + 1, lambda j, most: jnp.maximum(most, of(j)), nothing)


def _shell(rows: Rows, within: _Within, rise: Array, unevenness: Array) -> tuple[Array, Array]:
    """The sum of the slacks, and the least that the drops come to in any direction."""
    count, size = rows.direction.shape
    worst = jnp.minimum(1 / size + unevenness * size / count, 1)  # s**2, in the worst direction
    quartic = jnp.where(worst < 1, _quartic(within, worst), 0)
    slacks, drops = _parabolas(within, quartic, worst, size)
    level = jnp.sum(slacks)

    # A lesser drop is valid too, and keeps one steep term from drowning the rest in its rounding.
    quartic *= jnp.asarray(_CHORD_OF_QUARTIC, real())[within.last]
    drops = (
        jnp.minimum(drops, _AMPLE * (level + rise + quartic + _ENOUGH_FALL)) - 2 * quartic / size
    )
    scale = jnp.max(jnp.abs(drops)) + limits().tiny
    values = jnp.linalg.eigvalsh(rows.gram(drops / scale))
    fall = scale * (values[0] - _ROUNDINGS * size * limits().eps * jnp.max(jnp.abs(values)))
    fall -= jnp.where(quartic > 0, quartic * (unevenness - count / size**2), 0)
    known = jnp.isfinite(level + fall)
    return jnp.where(known, level, jnp.inf), jnp.where(known, fall, 0)


def _parabolas(within: _Within, quartic: Array, worst: Array, size: int) -> tuple[Array, Array]:
    """For each remainder, such that it is under slack - drop s**2 + quartic s**4.

    A slack counts in full, but a drop only for the one part in `size` that lies along its row. Two
    drops are tried: the most that needs no slack past that part, and the most from the very top.
    """
    squares, last = within.squares, within.last
    fourths = jnp.where(RADII[0] > NODES, 0, squares**2)  # the first cells are too wide for chords

    def at(j: Array) -> Array:
        return within.at(j) - quartic * fourths[j]

    def with_slack(drop: Array) -> tuple[Array, Array]:
        drop = jnp.minimum(_SHORT * drop, limits().max / 2**20)
        at_nodes = within.highest(0 * last, lambda j: at(j) + drop * squares[j], last)
        widest = jnp.asarray(_WIDEST, real())[last]  # a parabola that opens upwards sags in a cell
        return at_nodes + jnp.maximum(-drop, 0) * widest**2 / 4, drop

    def most_drop(top: Array | int, first: Array) -> Array:
        return -within.highest(first, lambda j: (at(j) - top) / squares[j], last)

    typical = within.first_beyond(1 / size)
    first = with_slack(most_drop(0, typical))
    second = with_slack(
        most_drop(within.highest(0 * last, at, typical), within.first_beyond(worst))
    )
    return choose(second[0] - second[1] / size < first[0] - first[1] / size, second, first)


def _quartic(within: _Within, worst: Array) -> Array:
    """That of the curve through the mean remainder's top that touches it where s**2 is `worst`."""
    node, squares = within.first_beyond(worst), within.squares
    top = within.highest(0 * node, within.at, node)
    before, here = (jnp.mean(top - within.at(j)) for j in (node - 2, node))
    slope = (here - before) / (squares[node] - squares[node - 2])
    return jnp.nan_to_num(jnp.maximum(here / squares[node] - slope, 0) / squares[node], posinf=0)


@compiled
def unevenness(model: Regression, frame: Frame) -> Array:
    """A bound, over all directions, on the sum over the rows of (s**2 - 1 / size)**2.

    If it is small, no direction moves a few predictors far and leaves the rest where they are.
    """
    directions = Rows.of(model, frame).direction
    count, size = directions.shape
    if size > _MOST_FOR_QUARTICS:
        return jnp.asarray(jnp.inf, real())
    i, j = np.triu_indices(size)
    scale, mean = np.where(i == j, 1, math.sqrt(2)).astype(real()), ((i == j) / size).astype(real())
    block = min(count, _ROWS_AT_ONCE)

    def add(k: Array, gram: Array) -> Array:
        start = jnp.minimum(k * block, count - block)
        some, new = rows_from(directions, start, block), start + jnp.arange(block) >= k * block
        features = jnp.where(new[:, None], some[:, i] * some[:, j] * scale[None] - mean[None], 0)
        return gram + product(features.T, features)

    gram = lax.fori_loop(0, -(-count // block), add, jnp.zeros((len(i), len(i)), real()))
    return jnp.linalg.eigvalsh(gram)[-1] * (1 + _ROUNDINGS * len(i) * limits().eps)
