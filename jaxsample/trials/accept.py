"""Turn a stream of accepted and rejected trials into exactly `n` draws.

One draw takes one trial a round. Many draws take a block of trials a round and pack the accepted
ones into the output, so memory is the output and a block, whatever the acceptance.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample.core.arguments import MAX_COUNT
from jaxsample.core.floats import real
from jaxsample.core.progress import Meter
from jaxsample.core.record import size_of
from jaxsample.core.status import Failure, Status, first_failure, missing, only_if
from jaxsample.tracing.compiled import compiled, in_place
from jaxsample.tracing.staging import spec_of
from jaxsample.trials.loops import iterate
from jaxsample.trials.packing import Packed, pack
from jaxsample.trials.retry import choose, retry
from jaxsample.xla.blocks import BLOCK, with_threads
from jaxsample.xla.reductions import max_and_count, rank_key, take

DEFAULT_MAX_TRIALS = 2**22
"""At an acceptance of 1e-5, a draw outlasts this with probability 6e-19."""

_FEWEST_TRIALS = 32  # in a block: fewer take no less time
_NUMBERS_IN_CACHE = 2**20
_WAITING = -1  # as a status it saves an array in a loop's state, which every round copies

Pick = Callable[[Any], Any]


class Trial(NamedTuple):
    """One proposal, or a block of them.

    Attributes:
        point: What was proposed.
        accept: Whether it is a draw.
        suspicion: Positive or NaN if it may show a failure. Only a block's worst is judged.
        judge: The status that one proposal shows, given a function that picks it from a block.
        refined: What an adaptive sampler has learnt from it.
        draws: What a block gives for its accepted trials, if not their own points.
    """

    point: Any
    accept: Array
    suspicion: Array
    judge: Callable[[Pick], Array]
    refined: Any = None
    draws: Any = None


Propose = Callable[[Array, Any], Trial]
"""`propose(round, learnt)`, where `learnt` is what the round before gave as `refined`."""


class Source(Protocol):
    """A pytree whose method `at` is a `Propose`."""

    def at(self, round_: Array, learnt: Any, /) -> Trial: ...


class Accepted(NamedTuple):
    """The draws, or a status and the proposal that showed it."""

    draws: Any
    trials: Any  # each draw's waiting time, if those were kept
    status: Array
    point: Any
    rounds: Array
    proposals: Array  # trials that were accepted or lie before the last draw; a float
    learnt: Any = None  # what the last block gave as `refined`


def accept_one(
    propose: Propose,
    like: Any,
    max_trials: int,
    *,
    shrink: tuple[int, ...] = (),
    learnt: Any = None,
) -> tuple[Accepted, Any]:
    """The first accepted trial, and what was learnt. `like` has the shape of a point."""

    def step(last: _Attempt) -> _Attempt:
        trial = propose(last.trials, last.learnt)
        status = first_failure(trial.judge(lambda x: x), (~trial.accept, _WAITING))
        return _Attempt(trial.point, status.astype(jnp.int32), last.trials + 1, trial.refined)

    def pending(last: _Attempt) -> Array:
        return (last.status == _WAITING) & (last.trials < max_trials)

    start = _Attempt(missing(like), jnp.int32(_WAITING), jnp.int32(0), learnt)
    point, status, trials, learnt = retry(pending, step, start, shrink=shrink)
    seen = only_if(status > 0, point)
    status = first_failure((status == _WAITING, Status.OUT_OF_TRIALS), status.astype(int))
    return Accepted(point, trials, status, seen, trials, trials.astype(real())), learnt


def as_one_row(out: Accepted) -> Accepted:
    """One draw, as the first of many."""
    return out._replace(draws=jax.tree.map(lambda x: x[None], out.draws), trials=out.trials[None])


class _Attempt(NamedTuple):
    point: Any
    status: Array
    trials: Array
    learnt: Any


def block_size(count: int, point: Any = ()) -> int:
    """Trials a round for `count` draws. It is a power of 2, so that few sizes are compiled."""
    most = max(_NUMBERS_IN_CACHE // max(size_of(point), 1), 1)
    wanted = 1 << (max(count, _FEWEST_TRIALS) - 1).bit_length()
    return min(wanted, BLOCK, 1 << most.bit_length() - 1)


def accept_many(
    source: Source, like: Any, size: int, max_trials: int, *, block: int, learnt: Any = None
) -> Accepted:
    """The first `size` accepted trials of a source of blocks. The arrays are at least a block long.

    It is made of compiled parts, so an eager call may make it.
    """
    leaves, structure = jax.tree.flatten(like)
    output, tally = _empty(like=(tuple(leaves), structure), size=size, block=block)
    data = source, Goal.of(size, max_trials)
    end = iterate(
        _pack_a_block, data, _Packing(output, tally, learnt), Meter("draws", "draw", size)
    )
    tally = end.tally
    return Accepted(*end.output, *tally.failure, tally.rounds, tally.proposals, end.learnt)


class Goal(NamedTuple):
    """How many draws are wanted, and the budget of each."""

    size: Any
    max_trials: Any

    @staticmethod
    def of(size: int, max_trials: int) -> "Goal":
        # A wait is checked only at a block's end, and must not overflow before that.
        return Goal(np.int32(size), np.int32(min(max_trials, MAX_COUNT - BLOCK)))


class Ledger(NamedTuple):
    """How far the blocks have got."""

    failure: Failure
    rounds: Array
    made: Array  # draws
    proposals: Array
    waited: Array  # trials since the last draw
    pending: Array

    @staticmethod
    def start(like: Any, size: Any, status: Any = 0) -> "Ledger":
        """Nothing is pending if `status` is already a failure."""
        failure, zero = Failure(jnp.asarray(status, int), missing(like)), jnp.int32(0)
        pending = (failure.status == 0) & (size > 0)
        return Ledger(failure, jnp.uint32(0), zero, jnp.zeros((), real()), zero, pending)

    def after_block(self, found: Failure, longest_wait: Array, goal: Goal) -> "Ledger":
        """With a block's verdict, once its counts are entered."""
        short = self.made < goal.size
        late = (longest_wait > goal.max_trials) | ((self.waited >= goal.max_trials) & short)
        status = first_failure(found.status, (late, Status.OUT_OF_TRIALS))
        failure = Failure(status, choose(found.status != 0, found.point, self.failure.point))
        return self._replace(failure=failure, rounds=self.rounds + 1, pending=short & (status == 0))


class Block(NamedTuple):
    """A block of trials, once it is judged."""

    draws: Any
    accept: Array
    accepted: Array  # how many
    failure: Failure
    refined: Any

    @staticmethod
    def of(trial: Trial) -> "Block":
        worst, accepted = max_and_count(rank_key(trial.suspicion), trial.accept)
        pick = functools.partial(take, index=worst % BLOCK)
        draws = trial.point if trial.draws is None else trial.draws
        failure = Failure(trial.judge(pick), pick(trial.point))
        return Block(draws, trial.accept, accepted, failure, trial.refined)


class _Packing(NamedTuple):
    output: tuple[Any, Array]  # the draws, and their waiting times
    tally: Ledger
    learnt: Any

    @property
    def pending(self) -> Array:
        return self.tally.pending

    @property
    def done(self) -> Array:
        return self.tally.made


def _pack_a_block(data: tuple[Source, Goal], state: _Packing) -> _Packing:
    source, goal = data
    block = _next_block(source, state.tally.rounds, state.learnt)
    return _Packing(*_append(state.output, state.tally, block, goal), block.refined)


@compiled
def _empty(*, like: Any, size: int, block: int) -> tuple[tuple[Any, Array], Ledger]:
    point, room = like[1].unflatten(like[0]), max(size, block)
    return (missing(point, (room,)), jnp.zeros(room, jnp.int32)), Ledger.start(spec_of(point), size)


@compiled
def _next_block(source: Source, round_: Array, learnt: Any) -> Block:
    return Block.of(source.at(with_threads(round_), learnt))


@in_place
def _append(
    output: tuple[Any, Array], tally: Ledger, block: Block, goal: Goal
) -> tuple[tuple[Any, Array], Ledger]:
    before = Packed(*output, tally.made, tally.waited)
    after, spent, longest = pack(before, block.draws, block.accept, block.accepted, goal.size)
    proposals = tally.rounds.astype(real()) * block.accept.size + spent.astype(real())
    tally = tally._replace(made=after.made, proposals=proposals, waited=after.waited)
    return (after.draws, after.waits), tally.after_block(block.failure, longest, goal)
