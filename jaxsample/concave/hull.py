"""The envelope of a concave log-density: tangents above it, chords below (Gilks and Wild 1992)."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample.analysis.rounding import rounding_error
from jaxsample.concave.tangents import (
    Seed,
    Tangent,
    contradicts,
    negligible_drop,
    tangent,
)
from jaxsample.core.floats import limits
from jaxsample.core.status import Failure, Report, Status, first_failure, worst
from jaxsample.tracing.staging import Staged
from jaxsample.trials.pieces import Pieces, decay
from jaxsample.trials.retry import choose
from jaxsample.xla.reductions import running_sum, take

REFINEMENTS = 3
_STEEPEST = 10.0  # a piece that falls further gets no squeeze, so that draws reach its far end


class Hull(Report):
    """Tangents to a log-density, in order, and the interval that holds its mass.

    Attributes:
        tangents: Their points `x`, `value` and `slope`.
        lower: The least point with any mass.
        upper: The greatest.
        domain: The domain that it was built on.
    """

    tangents: Tangent = dataclasses.field(repr=False)
    lower: Array
    upper: Array
    domain: Any = dataclasses.field(default=None, repr=False)

    @staticmethod
    def of(seed: Seed, failure: Failure) -> "Hull":
        tangents = jax.tree.map(lambda *parts: jnp.stack(parts), seed.left, seed.top, seed.right)
        return Hull(tangents, seed.lower, seed.upper, status=failure.status, point=failure.point)

    @property
    def size(self) -> int:
        """The number of tangents."""
        return self.tangents.x.shape[-1]

    @property
    def efficiency(self) -> Array:
        """The squeeze's mass over the hat's: a lower bound on the acceptance rate."""
        return self.pieces.efficiency()

    @property
    def pieces(self) -> Pieces:
        """One piece for each tangent, between its crossings with its neighbours."""
        left, right = neighbours(self.tangents)
        cross = crossing(left, right)
        ends = jnp.concatenate([self.lower[None], cross, self.upper[None]])
        pieces = under(self.tangents, ends[:-1], ends[1:])
        # The chord is furthest below both tangents where they cross.
        along = jnp.where(right.x > left.x, (cross - left.x) / (right.x - left.x), 0)
        chord = left.value + along * (right.value - left.value)
        gap = jnp.maximum(jnp.maximum(left.at(cross), right.at(cross)) - chord, 0)
        gap = jnp.pad(gap, 1, constant_values=jnp.inf)
        gentle = decay(self.tangents.slope, ends[1:] - ends[:-1])[0] < _STEEPEST
        log_squeeze = pieces.log_hat - jnp.maximum(gap[:-1], gap[1:])
        return pieces.replace(log_squeeze=jnp.where(gentle, log_squeeze, -jnp.inf))

    def _shown(self) -> dict[str, str]:
        return super()._shown() | {"size": str(self.size)}


def neighbours(points: Tangent) -> tuple[Tangent, Tangent]:
    """All but the last, and all but the first."""
    return Tangent(*(a[:-1] for a in points)), Tangent(*(a[1:] for a in points))


def crossing(left: Tangent, right: Tangent) -> Array:
    """Where two tangents meet. Each is a hat by itself, so rounding here costs no exactness."""
    span = right.x - left.x
    offset = (right.at(left.x) - left.value) / (left.slope - right.slope)
    return jnp.clip(left.x + jnp.where(left.slope > right.slope, offset, span / 2), left.x, right.x)


def under(line: Tangent, lower: Array, upper: Array) -> Pieces:
    """The piece under a tangent, with no squeeze."""
    lower, upper = jnp.maximum(lower, -limits().max), jnp.minimum(upper, limits().max)
    fall, length = decay(line.slope, upper - lower)
    log_hat = line.at(jnp.where(line.slope > 0, upper, lower))
    log_mass = log_hat + jnp.log(-jnp.expm1(-fall) * length)
    return Pieces(lower, upper, log_hat, jnp.full_like(log_hat, -jnp.inf), log_mass, line.slope)


def refine(logdensity: Staged, hull: Hull, size: int) -> Hull:
    """A hull of `size` tangents, placed where trials would be rejected."""
    spread = np.arange(size) * hull.size // size
    start = hull.replace(tangents=jax.tree.map(lambda a: a[spread], hull.tangents))
    ends = hull.tangents.x[0], hull.tangents.x[-1]

    def once(_: Any, hull: Hull) -> Hull:
        # The first and last tangents must still slope inwards.
        x, index = _placed(hull.pieces, size), jnp.arange(size)
        x = jnp.where(index == 0, jnp.minimum(x, ends[0]), x)
        x = jnp.where(index == size - 1, jnp.maximum(x, ends[1]), x)
        return choose(hull.status == 0, _through(logdensity, hull, x), hull)

    return lax.fori_loop(0, REFINEMENTS, once, start)


def _placed(pieces: Pieces, size: int) -> Array:
    """Sorted points. A band's area goes as its width cubed, so they follow its cube root."""
    score = jnp.cbrt(pieces.masses() * jnp.maximum(1 - pieces.squeeze_share(), 1e-4))
    reached = running_sum(score)
    target = (jnp.arange(size, dtype=score.dtype) + 0.5) * (reached[-1] / size)
    cell = jnp.searchsorted(reached, target, method="compare_all")
    to_come = jnp.clip((take(reached, cell) - target) / take(score, cell), 1e-3, 1 - 1e-3)
    piece = take(pieces, cell)
    assert piece.slope is not None
    # The cube root of an exponential hat is the same hat with a third of the slope.
    flatter = piece.replace(slope=piece.slope / 3)
    return lax.sort(flatter.locate(jnp.where(piece.slope > 0, 1 - to_come, to_come)))


def _through(logdensity: Staged, hull: Hull, x: Array) -> Hull:
    """The hull with tangents at `x`. Points beyond the mass become its walls."""
    new, error = logdensity.map(
        x, lambda x: (tangent(logdensity, x), rounding_error(logdensity, x))
    )
    index = jnp.arange(x.size)
    live = new.value > jnp.max(hull.tangents.value) - negligible_drop()
    first, last = jnp.argmax(live), x.size - 1 - jnp.argmax(live[::-1])
    inner = (first <= index) & (index <= last)
    before = take(new, index - 1)
    convex = contradicts(before, new, error + take(error, index - 1))
    status = first_failure(
        (jnp.isnan(new.value), Status.NAN_DENSITY),
        (convex | (inner & ~live) | (new.value == jnp.inf), Status.NOT_LOG_CONCAVE),
    )
    status, point = worst(status, x)
    return Hull(
        take(new, jnp.clip(index, first, last)),
        jnp.where(first > 0, take(x, first - 1), hull.lower),
        jnp.where(last < x.size - 1, take(x, last + 1), hull.upper),
        status=status,
        point=point,
    )
