"""Exact draws under shells: a radius from their table, and a direction at random."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample.analysis.rounding import tolerance
from jaxsample.core.floats import real
from jaxsample.core.maps import onto
from jaxsample.core.record import Record, is_concrete, static
from jaxsample.core.status import Status, first_failure
from jaxsample.envelope.edges import NEGLIGIBLE
from jaxsample.envelope.shells.radial import (
    NEAR_SHELLS,
    PARTS,
    PIECES,
    Shells,
    log_jacobian,
    normals,
    unit,
)
from jaxsample.envelope.shells.searched import repaired
from jaxsample.envelope.target import Target
from jaxsample.tracing.compiled import compiled
from jaxsample.tracing.staging import Staged, spec
from jaxsample.trials.accept import Accepted, Pick, Trial, accept_many, block_size
from jaxsample.trials.bits import Stream, to_uniform
from jaxsample.trials.loops import iterate
from jaxsample.trials.retry import choose
from jaxsample.trials.weights import Cumulative
from jaxsample.xla.blocks import rows
from jaxsample.xla.reductions import positions, take

_LARGEST_BLOCK = 2**13  # trials; the last block's surplus is wasted
_NUMBERS_AT_ONCE = 2**19  # in the density's widest array, so that it stays in cache
_MOST_REPAIRS = 12


class Drawn(NamedTuple):
    """Flat draws, and the shells that they were in the end drawn under."""

    out: Accepted
    shells: Shells
    done: Array  # repairs
    pending: Array


def draw(
    key: Array, target: Target, shells: Shells, size: int, max_trials: int, *, searched: bool
) -> Drawn:
    """It is made of compiled parts. A violation of searched shells starts the draws again."""
    job = _Job(key, target, size, max_trials, searched)
    if not searched:
        return Drawn(job.run(shells, np.int32(0)), shells, np.int32(0), np.False_)  # type: ignore[arg-type]
    return iterate(_attempt, job, _nothing_yet(job, shells))


class _Seen(NamedTuple):
    evaluations: Array
    excess: Array  # the most by which the last block passed the hat
    piece: Array  # and where


class _Job(Record):
    key: Array
    target: Target
    size: int = static()
    max_trials: int = static()
    searched: bool = static()

    def run(self, shells: Shells, attempt: Array) -> Accepted:
        point = spec((self.target.size,))
        block = min(block_size(self.size, point), _LARGEST_BLOCK)
        stream, table, outermost, nothing = _tables(self.key, shells, attempt)
        trials = _Trials(stream, self.target, shells, table, outermost, block, self.searched)
        return accept_many(trials, point, self.size, self.max_trials, block=block, learnt=nothing)


@compiled
def _tables(key: Array, shells: Shells, attempt: Array) -> tuple[Stream, Cumulative, Array, _Seen]:
    masses = jnp.nan_to_num(shells.pieces.masses()).reshape(-1, PIECES)
    outermost = lax.cumsum(masses, 1, reverse=True) < NEGLIGIBLE * jnp.sum(masses)
    outermost |= np.arange(PIECES)[None] >= PARTS * NEAR_SHELLS
    nothing = _Seen(jnp.zeros((), real()), jnp.zeros((), real()), jnp.int32(0))
    return Stream.of(key).fork(attempt), Cumulative.of(masses.ravel()), outermost.ravel(), nothing


class _Trials(Record):
    stream: Stream
    target: Target
    shells: Shells
    table: Cumulative
    outermost: Array  # the pieces so far out that a NaN in them is taken for an overflow
    block: int = static()
    searched: bool = static()

    def at(self, round_: Array, seen: _Seen) -> Trial:
        """Propose, compare with the squeeze and then with the density, and accept."""
        shells, size = self.shells, self.target.size
        high, low = self.stream.stored().words(round_, (3, self.block))
        index, (where, height) = self.table.index(high[0], low[0]), to_uniform(high[1:], low[1:])
        piece, mode = shells.pieces.at(index), (index // PIECES).astype(int)
        log_radius = piece.locate(where)
        z = jnp.exp(log_radius)[None] * unit(
            normals(self.stream.fork(0), round_, (size, self.block))
        )
        y = shells.modes.points(mode, z)
        log_hat = piece.log_hat_at(log_radius)
        log_hat -= log_jacobian(log_radius, take(shells.modes.log_volume, mode), size)

        x, log_slopes = onto(shells.ends, y) if self.searched else (y, 0 * y[:, :1])
        counts = self.target.within(x, 0 * height) == 0
        counts &= shells.modes.nearest(y) == mode if self.searched else True
        log_share = piece.log_squeeze - piece.log_hat
        in_band = counts & ~(height < jnp.exp(log_share)) & (shells.status == 0)
        values = _where_needed(self.target.fn, x, in_band)
        excess = (values - shells.log_height) + jnp.sum(log_slopes, 1) - log_hat
        tested = in_band & ~(jnp.isnan(excess) & take(self.outermost, index))
        excess = jnp.where(tested, excess, -jnp.inf)
        outside = jnp.where(tested & (excess < log_share), log_share - excess, excess)

        def judge(pick: Pick) -> Array:
            return first_failure(
                shells.status,
                (jnp.isnan(pick(outside)), Status.NAN_DENSITY),
                (pick(outside) > tolerance(shells.rounding / 4), Status.BOUND_VIOLATED),
            )

        evaluations = seen.evaluations + jnp.sum(in_band, dtype=real())
        if self.searched:
            seen = _Seen(evaluations, jnp.max(excess), index[jnp.argmax(excess)])
        accept = jnp.where(in_band, height < jnp.exp(excess), counts)
        return Trial(x, accept, outside, judge, refined=seen._replace(evaluations=evaluations))


def _where_needed(fn: Staged, x: Array, needed: Array) -> Array:
    """`fn` at the rows that need it, which are gathered and taken a few at a time."""
    most = max(_NUMBERS_AT_ONCE // fn.program.width, 8)
    count, index = min(1 << most.bit_length() - 1, len(x)), positions(needed, len(x))

    def some(i: Array, values: Array) -> Array:
        own = rows(index, i * count, count)
        return values.at[own].set(fn.map(take(x, own)), mode="drop")

    chunks = -(-jnp.sum(needed, dtype=jnp.int32) // count)
    return lax.fori_loop(jnp.int32(0), chunks, some, jnp.zeros(len(x), real()))


def _nothing_yet(job: _Job, shells: Shells) -> Drawn:
    """A loop that is traced needs draws to start from. They are stand-ins, and cost nothing."""
    first, pending = np.int32(0), _always(shells.status)
    like = None if is_concrete(pending) else jax.eval_shape(_Job.run, job, shells, first)
    return Drawn(jax.tree.map(jnp.zeros_like, like), shells, first, pending)  # type: ignore[arg-type]


@compiled
def _always(_: Array) -> Array:
    return jnp.bool(True)


def _attempt(job: _Job, last: Drawn) -> Drawn:
    out = job.run(last.shells, last.done)
    return Drawn(out, *_after(out.status, out.learnt, last.shells, last.done))


@compiled
def _after(status: Array, seen: _Seen, shells: Shells, done: Array) -> tuple[Shells, Array, Array]:
    again = (
        (status == int(Status.BOUND_VIOLATED)) & (seen.excess < jnp.inf) & (done < _MOST_REPAIRS)
    )
    mended = repaired(shells, seen.piece, jnp.where(again, seen.excess, 0))
    return choose(again, mended, shells), done + 1, again
