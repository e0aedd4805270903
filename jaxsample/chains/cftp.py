"""Coupling from the past for the independence sampler (Corcoran and Tweedie 2002).

A step (x', u) with u <= w(x') / c moves every possible chain to x', where w = target / proposal and
c bounds it. Going back in time to the last such step, and then forward on the same random numbers,
gives the state at time 0 of a chain that has run for ever.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsample.core.arguments import Domain, Shape, as_count, as_key, as_shape
from jaxsample.core.floats import real
from jaxsample.core.record import Record
from jaxsample.core.status import Status, missing, raise_if_failed
from jaxsample.exact.rejection import RejectionInfo, Trials, conclude
from jaxsample.tracing.compiled import compiled, driven, without_gradient
from jaxsample.tracing.staging import LogDensity
from jaxsample.trials.accept import DEFAULT_MAX_TRIALS, Accepted, Trial, accept_many, as_one_row
from jaxsample.trials.proposal import ProposalLike
from jaxsample.trials.retry import choose, retry
from jaxsample.xla.reductions import take

BIASED = (
    " Draws that finish in time differ in law from those that do not, so neither drop the failed "
    "ones nor retry with a new key: keep the key, and raise the budget."
)


class CftpInfo(RejectionInfo):
    """What `cftp` did: a `RejectionInfo`, whose trials are the steps back in time."""

    @property
    def coalescence_time(self) -> Array:
        """For each draw, how far back the chains coalesced: geometric, and counted from 1."""
        return self.trials

    def _explain(self, status: Status) -> str:
        return super()._explain(status) + (BIASED if status == Status.OUT_OF_TRIALS else "")


def cftp(
    key: Array,
    logdensity: LogDensity,
    proposal: ProposalLike,
    shape: Shape = (),
    *,
    log_bound: Any = None,
    domain: Domain | None = None,
    max_trials: int = DEFAULT_MAX_TRIALS,
    throw: bool = True,
) -> tuple[Any, CftpInfo]:
    """Draw exactly and independently, by coupling from the past. Any valid bound works.

    The arguments and failures are those of `js.rejection`. But here a draw depends on the time that
    it took, so one that runs out of trials fails the whole call. Dropping the failed lanes of a
    `vmap`, or trying again with a new key, is biased: keep the key and raise `max_trials`.

    >>> draws, info = js.cftp(
    ...     jax.random.key(0), lambda x: -x**2 / 2, js.dist.Laplace(0, 1), 100_000, log_bound=1.2)
    >>> print(f"{draws.std():.1f} {info.coalescence_time.mean():.1f}")
    1.0 1.3
    """
    shape = as_shape(shape)
    trials = Trials.of(logdensity, proposal, shape, log_bound, domain, throw)
    run = functools.partial(_cftp, shape=shape, max_trials=as_count(max_trials, "max_trials", 1))
    draws, info = without_gradient(
        "js.cftp", "In one dimension js.sample has one.", run, as_key(key), trials
    )
    raise_if_failed(info, throw)
    return draws, info


@driven
def _cftp(
    key: Array, trials: Trials, *, shape: tuple[int, ...], max_trials: int
) -> tuple[Any, CftpInfo]:
    steps = trials.with_key(key)
    if shape:
        size, start = math.prod(shape) + 1, _before_any_step(steps)
        run = accept_many(
            _LongRun(steps), steps.ratio.point, size, max_trials, block=steps.block[0], learnt=start
        )
        out = _without_first(run)
    else:
        out = _back_and_forth(steps, max_trials=max_trials)
    draws, info = conclude(out, trials, shape=shape)
    return draws, CftpInfo(**vars(info))


class _Chain(NamedTuple):
    point: Any
    log_ratio: Array  # less the bound


@compiled
def _back_and_forth(steps: Trials, *, max_trials: int) -> Accepted:
    """Round r is the step at time -r. It is made again from the key, so nothing is stored."""

    def forward(state: tuple[_Chain, Array]) -> tuple[_Chain, Array]:
        chain, round_ = state[0], state[1] - 1
        new = steps.at(round_)
        moves = new.accept | (steps.uniform(round_) < jnp.exp(new.suspicion - chain.log_ratio))
        return choose(moves, _Chain(new.point, new.suspicion), chain), round_

    out = steps.first_accepted(max_trials)
    start = _Chain(out.draws, jnp.zeros((), real())), jnp.where(out.status == 0, out.trials, 0)
    chain, _ = retry(lambda state: state[1] > 0, forward, start, shrink=(16,))
    return as_one_row(out._replace(draws=chain.point))


class _LongRun(Record):
    """In one long run, the state just before each coalescence but the first is such a draw."""

    steps: Trials

    def at(self, round_: Array, chain: _Chain) -> Trial:
        new = self.steps.at(round_)

        def one(state: tuple[Array, Array, Array], step: tuple[Array, Array]) -> Any:
            (index, log_ratio, time), (proposed, threshold) = state, step
            after = choose(log_ratio < threshold, (time, proposed), (index, log_ratio))
            return (*after, time + 1), index

        # A chain moves if its own log-ratio is below the threshold, as every chain's is above 0.
        log_u = jnp.log(self.steps.uniform(round_))
        thresholds = jnp.where(new.accept, jnp.inf, new.suspicion - log_u)
        start = jnp.int32(-1), chain.log_ratio, jnp.int32(0)
        (last, log_ratio, _), before = lax.scan(one, start, (new.suspicion, thresholds))

        def point(index: Array) -> Any:
            return choose(index < 0, chain.point, take(new.point, index))

        return new._replace(draws=jax.vmap(point)(before), refined=_Chain(point(last), log_ratio))


@compiled
def _before_any_step(steps: Trials) -> _Chain:
    return _Chain(missing(steps.ratio.point), jnp.zeros((), real()))


@compiled
def _without_first(out: Accepted) -> Accepted:
    draws, waits = jax.tree.map(lambda a: a[1:], (out.draws, out.trials))
    return out._replace(
        draws=draws, trials=waits, proposals=out.proposals - out.trials[0].astype(real())
    )
