"""Exact draws under a table of pieces.

Many draws are first filled in from the squeeze, with no evaluation of the density. The few trials
that fall in the band between squeeze and hat are then placed among them at geometric gaps, and a
rejected one takes no place. That is the law of plain rejection from the hat, however coarse it is.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample.analysis.rounding import tolerance, value_and_error
from jaxsample.core.floats import limits, real
from jaxsample.core.progress import Meter
from jaxsample.core.record import Record, static
from jaxsample.core.status import Failure, Status, first_failure, missing, worst
from jaxsample.tracing.compiled import compiled, in_place, set_up, set_up_if_cheap
from jaxsample.tracing.staging import Staged, spec
from jaxsample.trials.accept import (
    Accepted,
    Block,
    Goal,
    Ledger,
    Pick,
    Trial,
    accept_one,
    as_one_row,
    block_size,
)
from jaxsample.trials.bits import Stream, to_uniform
from jaxsample.trials.loops import iterate
from jaxsample.trials.pieces import Pieces
from jaxsample.trials.weights import Alias, Cumulative
from jaxsample.xla.blocks import put_rows
from jaxsample.xla.fusion import unfused
from jaxsample.xla.reductions import max_and_count, running_sum, take

BULK = 512
"""From this many draws, filling from the squeeze repays its table."""

_NARROWEST_BAND = 2.0**-12  # keeps the gaps within int32, and keeps the density being checked
_LIGHTEST_IN_SQUEEZE = 2.0**-16  # one word cannot choose a lighter piece rightly; the band has two
_LONGEST_FILL = 2**24  # draws in one part: a tenth of a second, after which Ctrl-C is heard
# In one dimension about one trial in 250 is in the band. Few sizes of block mean few compilations.
# A million draws may take two blocks, which must stay under one evaluation for a hundred draws.
_BAND_BLOCKS = ((2**12, 32), (2**17, 512), (2**19, 2048), (2**23, 4864), (math.inf, 2**16))
_PILOT = 2048  # trials
_BAND_OF_A_BOX = 8  # about one trial in so many


def draw(
    key: Array,
    logdensity: Staged,
    pieces: Pieces,
    shape: tuple[int, ...],
    status: Array,
    contradiction: Status,
    max_trials: int,
) -> Accepted:
    """Exact draws, flat. It is made of compiled parts, so an eager call may make it.

    A value outside the hat or the squeeze is reported as `contradiction`. Nothing is drawn if
    `status` is already a failure.
    """
    size, density = math.prod(shape), _Density(logdensity, contradiction)
    if not shape:
        return _draw_one(key, density, pieces, status, max_trials=max_trials)
    goal, block = Goal.of(size, max_trials), trials_in_a_round(shape, pieces)
    band, squeeze, tally = _tables(key, pieces, status, goal, bulk=size >= BULK)
    draws = _filled(band.stream, pieces, squeeze, size)
    data = band.replace(block=(block,)), density, goal
    end = iterate(_place_a_block, data, _Placing(draws, tally), Meter("draws", "draw", size))
    return Accepted(end.draws, None, *end.tally.failure, end.tally.rounds, end.tally.proposals)


def trials_in_a_round(shape: tuple[int, ...], pieces: Pieces) -> int:
    """How often each round of `draw` evaluates the density."""
    size, point = math.prod(shape), spec(pieces.lower.shape[1:])
    if size < BULK:
        return block_size(size, point) if shape else 1
    if point.shape:
        return block_size(size // _BAND_OF_A_BOX, point)
    return next(block for most, block in _BAND_BLOCKS if size <= most)


@compiled
def log_acceptance(logdensity: Staged, pieces: Pieces) -> Array:
    """An estimate, from one block of trials."""
    band = _Band.whole(Stream(jnp.uint32(0), jnp.uint32(0)), pieces).replace(block=(_PILOT,))
    trials = band.proposals(jnp.uint32(0))
    excess = jnp.nan_to_num(logdensity.map(trials.x) - trials.log_hat, nan=-jnp.inf)
    return jax.nn.logsumexp(excess, b=1 / _PILOT)


def recognise(points: Array, values: Array, now: Array, error: Array) -> Failure:
    """Fail unless the density still has the values that an envelope was built on."""
    moved = ~(jnp.abs(now - values) <= tolerance(error + limits().eps * jnp.abs(values)))
    return worst(first_failure((moved, Status.BOUND_VIOLATED)), points)


class _Proposals(NamedTuple):
    x: Array
    height: Array  # uniform in the band, as a share of the hat
    log_hat: Array
    log_squeeze_share: Array
    gap: Array  # how many draws from the squeeze come before it


class _Band(Record):
    """The part of each piece that is not filled from the squeeze."""

    stream: Stream
    pieces: Pieces
    floor: Array  # the share of each piece's hat that lies below the band
    log_in_squeeze: Array | None  # the log-probability that a trial is below it, if any can be
    table: Alias | Cumulative
    block: tuple[int, ...] = static(default=())

    @staticmethod
    def whole(stream: Stream, pieces: Pieces) -> "_Band":
        masses = pieces.masses()
        return _Band(stream, pieces, jnp.zeros_like(masses), None, Cumulative.of(masses))

    def proposals(self, round_: Array) -> _Proposals:
        # A row of words for each use: the piece, the height, the gap and each coordinate.
        event = self.pieces.lower.shape[1:]
        high, low = self.stream.stored().words(round_ + 1, (3 + math.prod(event), *self.block))
        u = to_uniform(high, low)
        rest = to_uniform(low[0]) if isinstance(self.table, Alias) else low[0]
        piece, floor = take((self.pieces, self.floor), self.table.index(high[0], rest))
        x = piece.locate(u[3:].T.reshape(self.block + event))
        gap = 0 * u[2] if self.log_in_squeeze is None else jnp.log(u[2]) / self.log_in_squeeze
        height, log_share = floor + (1 - floor) * u[1], piece.log_squeeze - piece.log_hat
        return _Proposals(x, height, piece.log_hat_at(x), log_share, gap)


class _Density(Record):
    """The density, and what it means if it is found outside its envelope."""

    fn: Staged
    contradiction: Status = static()

    @property
    def work(self) -> int:
        return self.fn.work

    def test(self, trials: _Proposals) -> Trial:
        excess = (
            self.fn.map(trials.x) if trials.height.ndim else self.fn(trials.x)
        ) - trials.log_hat
        shortfall = trials.log_squeeze_share - excess
        outside = jnp.where(shortfall > 0, shortfall, excess)

        def judge(pick: Pick) -> Array:
            value, error = value_and_error(self.fn, pick(trials.x))
            beyond = pick(outside) > tolerance(error)
            return first_failure(
                (jnp.isnan(value), Status.NAN_DENSITY), (beyond, self.contradiction)
            )

        return Trial(trials.x, trials.height < jnp.exp(excess), outside, judge)


@compiled
def _draw_one(
    key: Array, density: _Density, pieces: Pieces, status: Array, *, max_trials: int
) -> Accepted:
    band = _Band.whole(Stream.of(key), pieces)

    def propose(round_: Array, _: None) -> Trial:
        trial = density.test(band.proposals(round_))
        return trial._replace(judge=lambda pick: first_failure(status, trial.judge(pick)))

    return as_one_row(accept_one(propose, spec(pieces.lower.shape[1:]), max_trials)[0])


@set_up
def _tables(
    key: Array, pieces: Pieces, status: Array, goal: Goal, *, bulk: bool
) -> tuple[_Band, Alias | None, Ledger]:
    """The band, a table of the squeeze if that is worth having, and the tally of no trials."""
    stream, tally = Stream.of(key), Ledger.start(spec(pieces.lower.shape[1:]), goal.size, status)
    if not bulk:
        return _Band.whole(stream, pieces), None, tally
    masses = pieces.masses()
    floor = jnp.minimum(pieces.squeeze_share(), 1 - _NARROWEST_BAND)
    floor = jnp.where(masses > _LIGHTEST_IN_SQUEEZE, floor, 0)
    in_band = masses * (1 - floor)
    log_in_squeeze = jnp.log1p(-jnp.minimum(jnp.sum(in_band) / jnp.sum(masses), 1))
    both = lax.map(Alias.of, jnp.stack([masses * floor, in_band]))  # in a loop, they compile once
    return _Band(stream, pieces, floor, log_in_squeeze, take(both, 1)), take(both, 0), tally


class _Filling(NamedTuple):
    draws: Array
    done: Array
    pending: Array


def _filled(stream: Stream, pieces: Pieces, squeeze: Alias | None, size: int) -> Array:
    if squeeze is None or size <= _LONGEST_FILL:
        return _fill(stream, pieces, squeeze, size=size)
    start = _Filling(_fill(stream, pieces, None, size=size), np.int32(0), np.True_)  # type: ignore[arg-type]
    return iterate(_fill_more, (stream, pieces, squeeze), start, Meter("fill", "draw", size)).draws


def _fill_more(data: Any, state: _Filling) -> _Filling:
    return _fill_from(state.draws, state.done, *data)


@in_place
def _fill_from(draws: Array, done: Array, stream: Stream, pieces: Pieces, table: Alias) -> _Filling:
    start = jnp.minimum(done, len(draws) - _LONGEST_FILL)  # the last part is moved back to fit
    more = _fill(stream.fork(start + 1), pieces, table, size=_LONGEST_FILL)
    done = start + _LONGEST_FILL
    return _Filling(put_rows(draws, start, more), done, done < len(draws))


@compiled
def _fill(stream: Stream, pieces: Pieces, squeeze: Alias | None, *, size: int) -> Array:
    if squeeze is None:
        return missing(spec(pieces.lower.shape[1:]), (size,))
    return stream.fill(functools.partial(_from_squeeze, pieces, squeeze), (size,))


def _from_squeeze(pieces: Pieces, table: Alias, stream: Stream, size: int) -> Array:
    event = pieces.lower.shape[1:]
    first, second = stream.words(0, (size,))
    # One word resolves the masses as finely as a float32 knows them.
    if not event and limits().bits == 32:
        return pieces.scatter(table.index_of_word(first), to_uniform(second))
    u = to_uniform(*stream.fork(0).stored().words(0, (size, *event)))
    return pieces.scatter(unfused(Alias.index, table, first, to_uniform(second)), u)


class _Placing(NamedTuple):
    draws: Array
    tally: Ledger

    @property
    def pending(self) -> Array:
        return self.tally.pending

    @property
    def done(self) -> Array:
        return self.tally.made


def _place_a_block(data: tuple[_Band, _Density, Goal], state: _Placing) -> _Placing:
    band, density, goal = data
    trials = _propose(band, state.tally.rounds)
    places, tally = _places(_test(density, trials), trials.gap, state.tally, goal)
    return _Placing(_write(state.draws, places, trials.x), tally)


@set_up
def _propose(band: _Band, round_: Array) -> _Proposals:
    return band.proposals(round_)


@set_up_if_cheap
def _test(density: _Density, trials: _Proposals) -> Block:
    return Block.of(density.test(trials))._replace(draws=None)


@set_up
def _places(block: Block, gaps: Array, tally: Ledger, goal: Goal) -> tuple[Array, Ledger]:
    """Where each accepted trial goes among the draws. The mean wait stands for the longest."""
    size, length = goal.size, block.accept.size
    gaps = jnp.minimum(gaps, size.astype(real())).astype(jnp.int32)
    reached = tally.made + running_sum(gaps + block.accept.astype(jnp.int32))
    count, rejected = max_and_count(jnp.minimum(reached, size), ~block.accept & (reached < size))
    made = count - tally.made
    tally = tally._replace(
        made=count,
        proposals=tally.proposals + (made + rejected).astype(real()),
        waited=jnp.where(made > 0, 0, tally.waited + length),
    )
    mean_wait = jnp.where(count < size, length // (made + 1), 0)
    places = jnp.where(block.accept, reached - 1, size)
    return places, tally.after_block(block.failure, mean_wait, goal)


@in_place
def _write(draws: Array, places: Array, x: Array) -> Array:
    return draws.at[places].set(x, mode="drop")
