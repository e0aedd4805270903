"""The envelope of a concave log-density: tangents above it, chords below (Gilks and Wild 1992)."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsample.concave.seed import Seed
from jaxsample.concave.tangents import Tangent
from jaxsample.core.floats import limits
from jaxsample.core.status import Failure, Report
from jaxsample.trials.pieces import Pieces, decay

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
        tangents = jax.tree.map(lambda *parts: jnp.stack(parts), *seed.tangents)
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
