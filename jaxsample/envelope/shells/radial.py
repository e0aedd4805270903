"""A radial hat: its shells, its table of radii, and its modes.

About a mode, a point is `centre + factor @ z`, and its radius is the length of `z`. Shell k reaches
from `RADII[k - 1]` to `RADII[k]`, and there a quadratic in the radius bounds the log-density.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample.concave.hull import under
from jaxsample.concave.tangents import Tangent
from jaxsample.core.arguments import Domain
from jaxsample.core.floats import real
from jaxsample.core.status import Report
from jaxsample.trials.bits import Stream
from jaxsample.trials.pieces import Pieces
from jaxsample.trials.transforms import normal_of
from jaxsample.xla.fusion import unfused

# Shells are thin where the mass is, and where heavy-tailed terms only just outweigh their slack.
# The last radius can still be squared.
_OCTAVES = [np.arange(-8, 16) / 4, np.arange(24, 60) / 6, np.arange(40, 80) / 4, np.arange(20, 48)]
RADII = 2.0 ** np.concatenate(_OCTAVES)
NEAR_SHELLS = 25  # those out to a radius of 16, which hold the mass of up to a hundred dimensions
PARTS = 4  # of a shell, in the table of radii: each then wastes about 1% of its hat
PIECES = PARTS * len(RADII)

TAIL_DEGREES = 10  # of the Student's t that stands for a mode; its moments bear heavy tails
_EMPTY_CORE = 80.0  # the table starts where the ball within has e**-80 of the first shell's volume
_WIDEST_SAG = math.sqrt(2)  # of a part, in log-radius: its sag is then the whole of its fall
_FLOOR = -1e4  # a hat is not let fall below this, so that its slopes stay finite


class Modes(NamedTuple):
    """Frames about some modes, of which the first `count` are in use."""

    centre: Array
    factor: Array
    inverse: Array  # of the factor
    log_volume: Array  # its determinant
    count: Array  # type: ignore[assignment]

    def points(self, mode: Array, z: Array) -> Array:
        """Rows of points, from columns of `z` in the frames that `mode` names."""

        def in_frame(i: Array, points: Array) -> Array:
            new = self.centre[i][:, None] + product(self.factor[i], z)
            return jnp.where(mode[None] == i, new, points)

        return lax.fori_loop(0, self.count, in_frame, z).T

    def nearest(self, points: Array) -> Array:
        """For each row, the mode whose hat serves it: that under which it is likeliest."""

        def compare(i: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
            z = product(self.inverse[i], points.T - self.centre[i][:, None])
            score = log_student(jnp.sum(z**2, 0), len(z)) - self.log_volume[i]
            return jnp.where(score > best[1], i, best[0]), jnp.fmax(score, best[1])

        first = jnp.zeros(len(points), self.count.dtype), jnp.full(len(points), -jnp.inf, real())
        return lax.fori_loop(0, jnp.where(self.count > 1, self.count, 0), compare, first)[0]


class Shells(Report):
    """A radial hat about each mode, which covers the density where that mode is the nearest.

    Attributes:
        modes: Their frames.
        pieces: For each mode in turn, the hat and squeeze as densities of the log-radius.
        ends: Those of the map from the modes' space to the points; infinite for no map.
        log_height: What the log-density is measured from.
        rounding: How far rounding may move the log-density. The hat allows for it.
        log_acceptance: An estimate, by importance sampling.
    """

    modes: Modes
    pieces: Pieces
    ends: Domain
    log_height: Array
    rounding: Array
    log_acceptance: Array

    @property
    def log_mass(self) -> Array:
        """The hat's integral."""
        return self.log_height + self.pieces.log_total()


class Profile(NamedTuple):
    """For each shell, level + rise s - fall s**2, where s is the radius over the shell's own.

    No rise is negative.
    """

    level: Array
    rise: Array
    fall: Array

    def at_parts(self) -> tuple[Array, Array]:
        """At the ends of each shell's parts; and how far it may be above a part's chord."""
        s = np.exp(_log_radii() - np.log(RADII)[:, None]).astype(real())
        level, rise, fall = (x[:, None] for x in self)
        widths = np.minimum(np.diff(_log_radii()), _WIDEST_SAG).astype(real())
        bend = 4 * jnp.maximum(fall, 0) * s[:, 1:] ** 2  # a rise is convex in the log-radius
        return level + rise * s - fall * s**2, bend * widths**2 / 8

    def highest(self) -> Array:
        """In each shell."""
        values, sag = self.at_parts()
        return jnp.max(jnp.maximum(values[:, 1:], values[:, :-1]) + sag, 1)


def _log_radii() -> np.ndarray:
    """The ends of the parts of each shell. The first shell's parts start almost at the centre."""
    outer = np.log(RADII)
    ends = np.linspace(np.concatenate([[0], outer[:-1]]), outer, PARTS + 1, axis=1)
    ends[0] = outer[0] - _EMPTY_CORE / 2 * np.linspace(1, 0, PARTS + 1) ** 4
    return ends


def as_pieces(hat: Profile, floor: Profile | None, log_volume: Array, size: int) -> Pieces:
    """The table of one mode. `hat` bounds the log-density, and `floor` bounds minus that."""
    ends: Any = _log_radii().astype(real())
    lower, upper = ends[:, :-1].ravel(), ends[:, 1:].ravel()
    values, sag = hat.at_parts()
    inner, outer = (jnp.maximum(v + sag, _FLOOR).ravel() for v in (values[:, :-1], values[:, 1:]))
    start = inner + log_jacobian(lower, log_volume, size)
    pieces = under(Tangent(lower, start, size + (outer - inner) / (upper - lower)), lower, upper)
    if floor is None:
        return pieces
    depths, sag = floor.at_parts()
    gap = jnp.maximum(inner + (depths[:, :-1] + sag).ravel(), outer + (depths[:, 1:] + sag).ravel())
    return pieces.replace(log_squeeze=pieces.log_hat - jnp.where(gap >= 0, gap, jnp.inf))


def log_jacobian(log_radius: Any, log_volume: Array, size: int) -> Array:
    """Of a point, by its direction and its log-radius."""
    log_sphere = math.log(2) + size / 2 * math.log(math.pi) - math.lgamma(size / 2)
    return size * log_radius + (log_volume + log_sphere)


def log_student(squared_radius: Array, size: int) -> Array:
    """The normalised density that stands for a mode, in its own frame."""
    power = (TAIL_DEGREES + size) / 2
    log_norm = math.lgamma(power) - math.lgamma(TAIL_DEGREES / 2)
    log_norm -= size / 2 * math.log(TAIL_DEGREES * math.pi)
    return log_norm - power * jnp.log1p(squared_radius / TAIL_DEGREES)


def share_of_last_shell(pieces: Pieces) -> Array:
    """If it is not negligible, the hat does not fall off."""
    return pieces.share(jnp.arange(len(pieces.lower)) % PIECES >= PIECES - PARTS)


def normals(stream: Stream, round_: Any, shape: tuple[int, ...]) -> Array:
    flat = unfused(lambda s, i: normal_of(s, i, (math.prod(shape),), real()), stream, round_)
    return flat.reshape(shape)


def unit(columns: Array, axis: int = 0) -> Array:
    return columns * lax.rsqrt(jnp.sum(columns**2, axis, keepdims=True))


def product(a: Array, b: Array) -> Array:
    """A TPU would round a plain one to 8 bits, and a GPU to 11."""
    return jnp.matmul(a, b, precision="highest")
