"""Turn a stream of accepted and rejected trials into exactly `n` draws.

One draw takes one trial a round. Many draws take a block of trials a round and pack the accepted
ones into the output, so memory is the output and a block, whatever the acceptance.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsample.core.floats import real
from jaxsample.core.record import Record
from jaxsample.core.reductions import (
    MAX_BLOCK,
    max_and_count,
    positions,
    rank_key,
    running_sum,
    take,
)
from jaxsample.core.retry import choose, retry
from jaxsample.core.status import Status, first_failure, missing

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


Propose = Callable[[Any, Array], Trial]
"""`propose(data, round)`, which closes over no array."""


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
    width = sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(point))
    return min(max(count, 32), MAX_BLOCK, max(2**20 // max(width, 1), 1))


def accept_one(
    propose: Propose,
    data: Any,
    like: Any,
    max_trials: int,
    shrink: tuple[int, ...] = (16, 256),
    adaptive: Any = None,
) -> tuple[Accepted, Any]:
    """The first accepted trial. `like` has the shape of a point.

    With `adaptive`, `propose` is given `(data, adaptive)` and returns the next as `refined`; the
    last is returned beside the draw.
    """
    waiting = -1  # a status of its own saves an array in the state, which every round copies

    def step(data: Any, state: Any) -> Any:
        trial = propose(data if adaptive is None else (data, state[3]), state[2])
        status = first_failure(trial.judge(lambda x: x), (~trial.accept, waiting))
        return trial.point, status.astype(jnp.int32), state[2] + 1, trial.refined

    start = (missing(like), jnp.int32(waiting), jnp.int32(0), adaptive)
    point, status, trials, refined = retry(
        lambda s: (s[1] == waiting) & (s[2] < max_trials), step, data, start, shrink=shrink
    )
    seen = choose(status > 0, point, missing(like))
    status = first_failure((status == waiting, Status.OUT_OF_TRIALS), status.astype(int))
    out = Accepted(point, trials, status, seen, trials, jnp.int32(1), trials.astype(real()))
    return out, refined


def accept_many(
    propose: Propose,
    data: Any,
    draws: Any,
    size: int,
    max_trials: int,
    *,
    status: Any = 0,
    adaptive: Any = None,
    timed: bool = True,
) -> Accepted:
    """Write accepted trials over `draws`, in order, until `size` places are done.

    If waiting times are kept, `draws` must be at least a block long; if not, the trials must
    `skip`. Nothing is tried if `status` is already a failure. `adaptive` is as for `accept_one`.
    """
    like = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), draws)

    def step(data: Any, state: tuple[Accepted, Array, Any]) -> tuple[Accepted, Array, Any]:
        out, waited, learnt = state
        trial = propose(data if adaptive is None else (data, learnt), out.rounds)
        worst, accepted = max_and_count(rank_key(trial.suspicion), trial.accept)

        def pick(block: Any) -> Any:
            return jax.tree.map(lambda x: take(x, worst % MAX_BLOCK), block)

        if timed:
            out, waited, longest = _pack(out, trial, accepted, waited, size)
        else:
            before, out = out.count, _overwrite(out, trial, size)
            made = (out.count - before).astype(jnp.uint32)
            waited = jnp.where(made > 0, 0, waited + trial.accept.size)
            longest = jnp.where(out.count < size, trial.accept.size // (made + 1), 0)
        failure = trial.judge(pick)
        late = (longest > max_trials) | ((waited >= max_trials) & (out.count < size))
        return (
            out.replace(
                status=first_failure(failure, (late, Status.OUT_OF_TRIALS)),
                point=choose(failure != 0, pick(trial.point), out.point),
                rounds=out.rounds + 1,
            ),
            waited,
            trial.refined,
        )

    trials = jnp.zeros(len(jax.tree.leaves(draws)[0]), jnp.int32) if timed else None
    status, zero = jnp.asarray(status, int), jnp.uint32(0)
    out = Accepted(draws, trials, status, missing(like), zero, jnp.int32(0), jnp.zeros((), real()))
    if size:
        out = retry(
            lambda s: (s[0].count < size) & (s[0].status == 0), step, data, (out, zero, adaptive)
        )[0]
    draws, trials = jax.tree.map(lambda x: x[:size], (out.draws, out.trials))
    return out.replace(draws=draws, trials=trials)


def _pack(
    out: Accepted, trial: Trial, accepted: Array, waited: Array, size: int
) -> tuple[Accepted, Array, Array]:
    """Append a block's draws. Also returns the trials since the last, and the longest wait."""
    block = trial.accept.size
    index = positions(trial.accept, block)
    used = jnp.minimum(accepted, size - out.count)
    # The window is moved back at the output's end, where it keeps the draws that it then covers.
    start = jnp.minimum(out.count, len(out.trials) - block)
    rank = lax.iota(jnp.int32, block) - (out.count - start)
    source = take(index, rank)
    waits = source - jnp.where(rank > 0, take(index, rank - 1), -1 - waited.astype(jnp.int32))
    new = (rank >= 0) & (rank < used)

    def write(whole: Array, values: Array) -> Array:
        old = lax.dynamic_slice_in_dim(whole, start, block, allow_negative_indices=False)
        values = lax.select(lax.broadcast_in_dim(new, old.shape, (0,)), values, old)
        # Fused into the update, the read of the old values would copy the whole output.
        values = lax.optimization_barrier(values)
        return lax.dynamic_update_slice_in_dim(
            whole, values, start, 0, allow_negative_indices=False
        )

    longest, used = max_and_count(jnp.where(new, jnp.where(waits > 0, waits, 2**31 - 1), 0), new)
    spent = jnp.where(used > 0, take(index, used - 1) + 1, 0).astype(jnp.uint32)
    given = trial.point if trial.draws is None else trial.draws
    out = out.replace(
        draws=jax.tree.map(lambda whole, x: write(whole, take(x, source)), out.draws, given),
        trials=write(out.trials, waits),
        count=out.count + used,
        proposals=out.rounds.astype(real()) * block + spent.astype(real()),
    )
    return out, jnp.where(used > 0, 0, waited) + block - spent, longest.astype(jnp.uint32)


def _overwrite(out: Accepted, trial: Trial, size: int) -> Accepted:
    """Scatter a block's draws among those that are already there."""
    assert trial.skip is not None
    reached = out.count + running_sum(trial.skip + trial.accept.astype(jnp.int32))
    place = jnp.where(trial.accept, reached - 1, size)
    count, rejected = max_and_count(jnp.minimum(reached, size), ~trial.accept & (reached < size))
    return out.replace(
        draws=jax.tree.map(lambda y, x: y.at[place].set(x, mode="drop"), out.draws, trial.point),
        count=count,
        proposals=out.proposals + (count - out.count + rejected).astype(real()),
    )
