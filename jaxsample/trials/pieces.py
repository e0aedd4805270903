"""The piecewise table that every envelope becomes, and the draws from it.

Each piece has a hat above the density, and a squeeze below it that is a fixed fraction of the hat.
Many draws are first filled in from the squeeze, with no evaluation of the density. The few trials
that fall in the band between squeeze and hat are then placed among them at geometric gaps, and a
rejected one takes no place. That is the law of plain rejection from the hat, however coarse it is.
"""

import functools
import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsample.analysis.rounding import rounding_error, tolerance, value_and_error
from jaxsample.core.floats import limits, step
from jaxsample.core.record import Record
from jaxsample.core.status import Failure, Status, first_failure, missing, worst
from jaxsample.tracing.staging import Staged, spec
from jaxsample.trials.accept import (
    DEFAULT_MAX_TRIALS,
    Accepted,
    Pick,
    Trial,
    accept_many,
    accept_one,
    block_size,
)
from jaxsample.trials.bits import Stream, to_uniform
from jaxsample.trials.transforms import log1p
from jaxsample.trials.weights import Alias, Cumulative
from jaxsample.xla.fusion import apart
from jaxsample.xla.reductions import take

BULK = 512
"""From this many draws, filling from the squeeze repays its table."""

# A band at least this wide keeps the gaps within int32, and keeps the density being checked.
_NARROWEST_BAND = 2.0**-12


class Pieces(Record):
    """Intervals or boxes, each with a hat that is constant or exponential.

    Attributes:
        lower: The least float of each piece.
        upper: The greatest.
        log_hat: The hat at its highest in the piece.
        log_squeeze: The squeeze at that same point.
        log_mass: The hat's integral.
        slope: The slope of the log-hat, or `None` if every hat is constant.
    """

    lower: Array
    upper: Array
    log_hat: Array
    log_squeeze: Array
    log_mass: Array
    slope: Array | None = None

    def at(self, index: Any) -> "Pieces":
        return take(self, index)

    def peak(self) -> Array:
        """Where the hat is highest."""
        if self.slope is None:
            return self.lower
        return jnp.where(self.slope > 0, self.upper, self.lower)

    def log_hat_at(self, x: Array) -> Array:
        return self.log_hat if self.slope is None else self.log_hat + self.slope * (x - self.peak())

    def locate(self, u: Array) -> Array:
        """In each piece, the point with a share `u` of the hat's mass further from the peak."""
        origin, scale, curve = self._inverse()
        if self.slope is None:
            x = origin + (scale * (1 - u) - curve)
        else:  # the second form keeps a small `u` apart from 0, and so reaches far into a tail
            rest = jnp.exp(-decay(self.slope, self.upper - self.lower)[0])
            depth = jnp.where(rest > 0.5, jnp.log1p((1 - u) * curve), jnp.log(u + (1 - u) * rest))
            x = origin + scale * depth
        return jnp.clip(x, self.lower, self.upper)

    def scatter(self, index: Array, u: Array) -> Array:
        """Uniforms `u` as points of the pieces `index`, in few look-ups; not for steep hats."""
        origin, scale, curve = take(apart(Pieces._inverse, self), index)
        return origin + (scale * u - curve if self.slope is None else scale * log1p(u * curve))

    def _inverse(self) -> tuple[Array, Array, Array]:
        """Coefficients of the hat's quantile function, which stays inside a constant piece."""
        if self.slope is not None:
            fall, length = decay(self.slope, self.upper - self.lower)
            return self.peak(), jnp.where(self.slope > 0, length, -length), jnp.expm1(-fall)
        # Each float stands for the reals that round to it, so the end ones get a whole share.
        # Measuring from the end nearer zero keeps the rounding of the sum within the far end's.
        flip = jnp.abs(self.lower) > jnp.abs(self.upper)
        near, far = jnp.where(flip, self.upper, self.lower), jnp.where(flip, self.lower, self.upper)
        outward = jnp.where(flip, -1, 1).astype(int)
        before, after = (near - step(near, -outward)) / 2, (step(far, outward) - far) / 2
        shrunk = 1 - 4 * limits().eps
        length = (far - near + before + jnp.where(jnp.isinf(after), 0, after)) * shrunk
        return near, length, before * shrunk

    def squeeze_share(self) -> Array:
        """squeeze / hat in each piece."""
        return jnp.where(self.log_squeeze > -jnp.inf, jnp.exp(self.log_squeeze - self.log_hat), 0)

    def masses(self) -> Array:
        """The hats' integrals, relative to the largest."""
        return jnp.exp(self.log_mass - jnp.max(self.log_mass))

    def efficiency(self) -> Array:
        """The squeeze's mass over the hat's: a lower bound on the acceptance rate."""
        masses = self.masses()
        return jnp.sum(masses * self.squeeze_share()) / jnp.sum(masses)


def decay(slope: Array, width: Array) -> tuple[Array, Array]:
    """How far a line falls over `width`, and the distance in which it falls by 1.

    A level line is given a fall too slight to matter, so that it needs no formula of its own.
    """
    fall, least = jnp.abs(slope) * width, limits().eps
    return jnp.maximum(fall, least), jnp.where(fall > least, 1 / jnp.abs(slope), width / least)


def draw(
    stream: Stream,
    logdensity: Staged,
    pieces: Pieces,
    shape: tuple[int, ...],
    status: Array,
    contradiction: Status,
    max_trials: int = DEFAULT_MAX_TRIALS,
) -> tuple[Accepted, Array]:
    """Exact draws, flat, and the number of evaluations of the density that they took.

    A value outside the hat or the squeeze is reported as `contradiction`. Nothing is drawn if
    `status` is already a failure.
    """
    size, event = math.prod(shape), pieces.lower.shape[1:]
    bulk = size >= BULK
    in_band = size // (8 if event else 512) if bulk else size
    block = (block_size(in_band, spec(event)),) if shape else ()
    masses = pieces.masses()
    share = jnp.minimum(pieces.squeeze_share(), 1 - _NARROWEST_BAND) if bulk else 0 * masses
    # A piece too light for one word to choose it rightly is left to the band, which takes two.
    share = jnp.where(masses > 2.0**-16, share, 0)
    band = masses * (1 - share)
    log_in_squeeze = jnp.log1p(-jnp.minimum(jnp.sum(band) / jnp.sum(masses), 1))

    table: Alias | Cumulative
    if bulk:  # built in one loop, the two tables compile once
        both = lax.map(Alias.of, jnp.stack([masses * share, band]))
        squeeze, table = take(both, 0), take(both, 1)
    else:
        table = Cumulative.of(band)

    def propose(round_: Array, _: None) -> Trial:
        # A row of words for each use: the piece, the height, the gap and each coordinate.
        high, low = stream.stored().words(round_ + 1, (3 + math.prod(event), *block))
        u = to_uniform(high, low)
        index = table.index(high[0], to_uniform(low[0]) if bulk else low[0])
        piece, floor = take((pieces, share), index)
        x = piece.locate(u[3:].T.reshape(block + event))
        log_density = logdensity.map(x) if block else logdensity(x)
        excess = log_density - piece.log_hat_at(x)
        accept = floor + (1 - floor) * u[1] < jnp.exp(excess)
        shortfall = piece.log_squeeze - piece.log_hat - excess
        outside = jnp.where(shortfall > 0, shortfall, excess)

        def judge(pick: Pick) -> Array:
            value, error = value_and_error(logdensity, pick(x))
            nan, beyond = jnp.isnan(value), pick(outside) > tolerance(error)
            return first_failure(status, (nan, Status.NAN_DENSITY), (beyond, contradiction))

        skip = jnp.minimum(jnp.log(u[2]) / log_in_squeeze, size).astype(jnp.int32) if bulk else None
        return Trial(x, accept, outside, judge, skip)

    if not shape:
        out, _ = accept_one(propose, spec(event), max_trials)
    elif bulk:
        filled = stream.fill(functools.partial(_from_squeeze, pieces, squeeze), (size,))
        out = accept_many(propose, filled, size, max_trials, status=status, timed=False)
    else:
        empty = missing(spec(event), (max(size, *block),))
        out = accept_many(propose, empty, size, max_trials, status=status)
    out = out.replace(status=first_failure(status, out.status))
    return out, out.rounds.astype(masses.dtype) * math.prod(block)


def recognise(logdensity: Staged, points: Array, values: Array) -> Failure:
    """Fail unless the density still has the values that an envelope was built on."""
    now, error = logdensity.map(points, lambda x: (logdensity(x), rounding_error(logdensity, x)))
    moved = ~(jnp.abs(now - values) <= tolerance(error + limits().eps * jnp.abs(values)))
    return worst(first_failure((moved, Status.BOUND_VIOLATED)), points)


def _from_squeeze(pieces: Pieces, table: Alias, stream: Stream, size: int) -> Array:
    event = pieces.lower.shape[1:]
    first, second = stream.words(0, (size,))
    rest: Any
    if event or limits().bits == 64:
        rest, u = to_uniform(second), to_uniform(*stream.fork(0).stored().words(0, (size, *event)))
    else:  # one word resolves the pieces' masses as finely as float32 knows them
        rest, u = 0.5, to_uniform(second)
    return pieces.scatter(apart(Alias.index, table, first, rest), u)
