"""Turn a stream of accepted and rejected trials into exactly `n` draws.

One draw takes one trial a round. Many draws take a block of trials a round and pack the accepted
ones into the output, so memory is the output and a block, whatever the acceptance.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsample.core.arguments import MAX_COUNT
from jaxsample.core.floats import real
from jaxsample.core.record import Record, size_of
from jaxsample.core.status import Status, first_failure, missing, only_if
from jaxsample.tracing.staging import spec_of
from jaxsample.trials.packing import Packed, pack
from jaxsample.trials.retry import choose, retry
from jaxsample.xla.blocks import BLOCK, evened
from jaxsample.xla.reductions import (
    max_and_count,
    rank_key,
    running_sum,
    take,
)

DEFAULT_MAX_TRIALS = 2**22
"""At an acceptance of 1e-5, a draw outlasts this with probability 6e-19."""

Pick = Callable[[Any], Any]


class Trial(NamedTuple):
    """One proposal, or a block of them.

    Attributes:
        point: What was proposed.
        accept: Whether it is a draw.
        suspicion: Positive or NaN if it may show a failure. Only a block's worst is judged.
        judge: The status that one proposal shows, given a function that picks it from a block.
        skip: How many places of a prefilled output to leave as they are, before this trial.
        refined: What an adaptive sampler has learnt from it.
        draws: What a block gives for its accepted trials, if not their own points.
    """

    point: Any
    accept: Array
    suspicion: Array
    judge: Callable[[Pick], Array]
    skip: Array | None = None
    refined: Any = None
    draws: Any = None


Propose = Callable[[Array, Any], Trial]
"""`propose(round, learnt)`, where `learnt` is what the round before gave as `refined`."""


class Accepted(Record):
    """The draws so far, or a status and the proposal that showed it."""

    draws: Any
    trials: Any  # each draw's waiting time
    status: Array
    point: Any
    rounds: Array
    count: Array  # draws made
    proposals: Array  # trials that were accepted or lie before the last draw; a float


def block_size(count: int, point: Any = ()) -> int:
    """Trials a round for `count` draws: enough to hide the loop, few enough to stay in cache."""
    return evened(min(max(count, 32), BLOCK, max(2**20 // max(size_of(point), 1), 1)))


def accept_one(
    propose: Propose,
    like: Any,
    max_trials: int,
    *,
    shrink: tuple[int, ...] = (),
    learnt: Any = None,
) -> tuple[Accepted, Any]:
    """The first accepted trial, and what was learnt. `like` has the shape of a point."""
    waiting = -1  # a status of its own saves an array in the state, which every round copies

    def step(state: Any) -> Any:
        _, _, round_, learnt = state
        trial = propose(round_, learnt)
        status = first_failure(trial.judge(lambda x: x), (~trial.accept, waiting))
        return trial.point, status.astype(jnp.int32), round_ + 1, trial.refined

    start = (missing(like), jnp.int32(waiting), jnp.int32(0), learnt)
    point, status, trials, learnt = retry(
        lambda s: (s[1] == waiting) & (s[2] < max_trials), step, start, shrink=shrink
    )
    seen = only_if(status > 0, point)
    status = first_failure((status == waiting, Status.OUT_OF_TRIALS), status.astype(int))
    return Accepted(
        point, trials, status, seen, trials, jnp.int32(1), trials.astype(real())
    ), learnt


def accept_many(
    propose: Propose,
    draws: Any,
    size: int,
    max_trials: int,
    *,
    status: Any = 0,
    learnt: Any = None,
    timed: bool = True,
) -> Accepted:
    """Write accepted trials over `draws`, in order, until `size` places are done.

    If waiting times are kept, `draws` must be at least a block long; if not, the trials must
    `skip`. Nothing is tried if `status` is already a failure.
    """
    max_trials = min(max_trials, MAX_COUNT - BLOCK)  # a wait is checked only at a block's end

    def pending(state: tuple[Accepted, Array, Any]) -> Array:
        return (state[0].count < size) & (state[0].status == 0)

    def step(state: tuple[Accepted, Array, Any]) -> tuple[Accepted, Array, Any]:
        out, waited, learnt = state
        trial = propose(out.rounds, learnt)
        worst, accepted = max_and_count(rank_key(trial.suspicion), trial.accept)

        def pick(block: Any) -> Any:
            return take(block, worst % BLOCK)

        if timed:
            out, waited, longest = _append(out, trial, accepted, waited, size)
        else:
            out, waited, longest = _overwrite(out, trial, waited, size)
        failure = trial.judge(pick)
        late = (longest > max_trials) | ((waited >= max_trials) & (out.count < size))
        out = out.replace(
            status=first_failure(failure, (late, Status.OUT_OF_TRIALS)),
            point=choose(failure != 0, pick(trial.point), out.point),
            rounds=out.rounds + 1,
        )
        return out, waited, trial.refined

    trials = jnp.zeros(len(jax.tree.leaves(draws)[0]), jnp.int32) if timed else None
    status, nowhere, zero = jnp.asarray(status, int), missing(spec_of(draws, drop=1)), jnp.int32(0)
    out = Accepted(draws, trials, status, nowhere, jnp.uint32(0), zero, jnp.zeros((), real()))
    if size:
        out = retry(pending, step, (out, zero, learnt))[0]
    draws, trials = jax.tree.map(lambda x: x[:size], (out.draws, out.trials))
    return out.replace(draws=draws, trials=trials)


def _append(
    out: Accepted, trial: Trial, accepted: Array, waited: Array, size: int
) -> tuple[Accepted, Array, Array]:
    """Append a block's draws. Also returns the trials since the last, and the longest wait."""
    given = trial.point if trial.draws is None else trial.draws
    packed = Packed(out.draws, out.trials, out.count, waited)
    packed, spent, longest = pack(packed, given, trial.accept, accepted, size)
    proposals = out.rounds.astype(real()) * trial.accept.size + spent.astype(real())
    out = out.replace(
        draws=packed.draws, trials=packed.waits, count=packed.made, proposals=proposals
    )
    return out, packed.waited, longest


def _overwrite(
    out: Accepted, trial: Trial, waited: Array, size: int
) -> tuple[Accepted, Array, Array]:
    """Scatter a block's draws among those that are there. The mean wait stands for the longest."""
    assert trial.skip is not None
    reached = out.count + running_sum(trial.skip + trial.accept.astype(jnp.int32))
    place = jnp.where(trial.accept, reached - 1, size)
    count, rejected = max_and_count(jnp.minimum(reached, size), ~trial.accept & (reached < size))
    made, block = count - out.count, trial.accept.size
    out = out.replace(
        draws=jax.tree.map(lambda y, x: y.at[place].set(x, mode="drop"), out.draws, trial.point),
        count=count,
        proposals=out.proposals + (made + rejected).astype(real()),
    )
    mean_wait = jnp.where(count < size, block // (made + 1), 0)
    return out, jnp.where(made > 0, 0, waited + block), mean_wait
