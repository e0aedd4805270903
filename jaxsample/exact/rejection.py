"""Rejection sampling (von Neumann 1951).

Draw x from the proposal g, and keep it with probability f(x) / (c g(x)). The draws follow f
exactly whenever c bounds f / g, and neither density needs its normaliser.
"""

import dataclasses
import functools
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxsample.analysis.rounding import TOO_NOISY
from jaxsample.core.arguments import Domain, Shape, as_count, as_key, as_shape
from jaxsample.core.progress import showing_progress
from jaxsample.core.record import Record, in_shape, static
from jaxsample.core.status import (
    Failure,
    Report,
    Status,
    first_failure,
    only_if,
    raise_if_failed,
)
from jaxsample.envelope.bound import (
    Bound,
    explain_unbounded,
    given_or_found,
    point_of_failure,
    status_of,
)
from jaxsample.tracing.compiled import compiled, driven, set_up, without_gradient
from jaxsample.tracing.staging import LogDensity, Staged
from jaxsample.trials.accept import (
    DEFAULT_MAX_TRIALS,
    Accepted,
    Pick,
    Trial,
    accept_many,
    accept_one,
    as_one_row,
    block_size,
)
from jaxsample.trials.bits import Stream
from jaxsample.trials.proposal import ProposalLike, stage_sampler
from jaxsample.trials.ratio import Ratio
from jaxsample.xla.fusion import unfused


def rejection(
    key: Array,
    logdensity: LogDensity,
    proposal: ProposalLike,
    shape: Shape = (),
    *,
    log_bound: Any = None,
    domain: Domain | None = None,
    max_trials: int = DEFAULT_MAX_TRIALS,
    progress: bool = False,
    throw: bool = True,
) -> tuple[Any, "RejectionInfo"]:
    """Draw exactly from `logdensity`, by rejection from `proposal`.

    The draws are exact if `logdensity(x) - proposal.log_prob(x) <= log_bound` everywhere. Every
    proposal is checked against the bound, but one that fails only where no proposal lands goes
    unseen.

    Args:
        key: A JAX key.
        logdensity: One point in, its unnormalised log-density out. A point is any pytree.
        proposal: Has `sample(key, shape)` and `log_prob(x)`, which may be unnormalised.
        shape: The shape of the batch of draws.
        log_bound: The logarithm of the bound. By default `js.find_bound` finds one.
        domain: `(lower, upper)`; proposals outside it are rejected. Integers may be its ends.
        max_trials: The budget of each draw. The default lets an acceptance of 1e-5 through.
        progress: Whether an eager call shows a bar. It needs tqdm.
        throw: Whether a failure raises, where it can. Otherwise the draws are NaN.

    Returns:
        The draws, and a `RejectionInfo`.

    Raises:
        SamplingError: `BOUND_VIOLATED`, `NAN_DENSITY`, `OUT_OF_TRIALS`, `PRECISION_LOSS`,
            `BAD_PARAMETER`, and those of `js.find_bound`.

    >>> laplace = js.Proposal(jax.random.laplace, lambda x: -jnp.abs(x))
    >>> draws, info = js.rejection(
    ...     jax.random.key(0), lambda x: -x**2 / 2, laplace, 100_000, log_bound=0.5)
    >>> print(f"{draws.std():.1f} {info.acceptance_rate:.2f}")
    1.0 0.76
    """
    shape, max_trials = as_shape(shape), as_count(max_trials, "max_trials", 1)
    run = functools.partial(_reject, shape=shape, max_trials=max_trials)
    remedy = "In one dimension js.sample and js.ars have one; otherwise use a score function."
    with showing_progress(progress):
        trials = Trials.of(logdensity, proposal, shape, log_bound, domain, throw)
        draws, info = without_gradient("js.rejection", remedy, run, as_key(key), trials)
    raise_if_failed(info, throw)
    return draws, info


class Trials(Record):
    """Proposals under a bound, each with its uniform: one a round, or a block of them."""

    ratio: Ratio
    sampler: Staged
    bound: Bound
    block: tuple[int, ...] = static()
    streams: Any = None  # once it has a key: of the points, and of the uniforms

    def at(self, round_: Array, _: None = None) -> Trial:
        """Propose, compare and accept. The `suspicion` is the log-ratio less the bound."""
        # Left to fuse, the generator would run again for each use of the points.
        x = unfused(Staged.__call__, self.sampler, self.streams[0], round_.astype(jnp.uint32))
        log_ratio = self.ratio.map(x, self.ratio.log) if self.block else self.ratio.log(x)
        excess = log_ratio - self.bound.log_bound
        accept = self.uniform(round_) < jnp.exp(
            excess
        )  # in float64 on CPU, `log` would not vectorise

        def judge(pick: Pick) -> Array:
            seen = self.ratio.judge(pick(x), pick(excess))
            return first_failure(status_of(self.bound, self.ratio), seen)

        return Trial(x, accept, excess, judge)

    def uniform(self, round_: Array) -> Array:
        return self.streams[1].uniform(round_, self.block)

    def first_accepted(self, max_trials: int) -> Accepted:
        return accept_one(self.at, self.ratio.point, max_trials, shrink=(16, 256))[0]

    def with_key(self, key: Array) -> "Trials":
        return self.replace(streams=_two_streams(key))

    @staticmethod
    def of(
        logdensity: LogDensity, proposal: Any, shape: Any, log_bound: Any, domain: Any, throw: bool
    ) -> "Trials":
        """Check and stage a user's arguments."""
        ratio = Ratio.of(logdensity, proposal, domain)
        bound = given_or_found(log_bound, ratio, proposal, throw)
        block = (block_size(math.prod(shape), ratio.point),) if shape else ()
        return Trials(ratio, stage_sampler(proposal, block), bound, block)


@driven
def _reject(
    key: Array, trials: Trials, *, shape: tuple[int, ...], max_trials: int
) -> tuple[Any, "RejectionInfo"]:
    if not shape:
        return _reject_one(key, trials, max_trials=max_trials)
    size, (block,) = math.prod(shape), trials.block
    out = accept_many(trials.with_key(key), trials.ratio.point, size, max_trials, block=block)
    return conclude(out, trials, shape=shape)


@compiled
def _reject_one(key: Array, trials: Trials, *, max_trials: int) -> tuple[Any, "RejectionInfo"]:
    out = trials.with_key(key).first_accepted(max_trials)
    return conclude(as_one_row(out), trials, shape=())


@set_up
def _two_streams(key: Array) -> tuple[Stream, Stream]:
    return Stream.of(key).fork(0), Stream.of(key)


@set_up
def conclude(
    out: Accepted, trials: Trials, *, shape: tuple[int, ...]
) -> tuple[Any, "RejectionInfo"]:
    """The first draws, in their shape, and the report."""
    size, ratio, bound = math.prod(shape), trials.ratio, trials.bound
    failure = Failure(out.status, point_of_failure(bound, out.point))
    if size:
        first = jax.tree.map(lambda x: x[0], out.draws)
        failure = failure.or_if(ratio.error(first) > TOO_NOISY, Status.PRECISION_LOSS, first)
    (status, point), rate = failure, size / out.proposals
    draws, waits = in_shape(jax.tree.map(lambda x: x[:size], (out.draws, out.trials)), shape)
    return only_if(status == 0, draws), RejectionInfo(
        trials=waits,
        acceptance_rate=only_if(status == 0, rate),
        log_bound=bound.log_bound,
        certified=bound.certified,
        log_normalizer=only_if(status == 0, bound.log_bound + jnp.log(rate)),
        log_ratio=only_if(status != 0, ratio.log(point)),
        status=status,
        point=point,
    )


class RejectionInfo(Report):
    """What `rejection` did.

    Attributes:
        trials: Each draw's waiting time, geometric with mean c Zq / Zp.
        acceptance_rate: Draws over trials.
        log_bound: The log c that was used.
        certified: Whether that bound was found and proved. False for one that was given.
        log_normalizer: An estimate of log Zp / Zq, from the acceptance.
        log_ratio: After a failure, `logdensity - proposal.log_prob` at `point`.
    """

    trials: Array
    acceptance_rate: Array
    log_bound: Array
    certified: Array
    log_normalizer: Array
    log_ratio: Array = dataclasses.field(repr=False)

    _messages: ClassVar = {Status.BAD_PARAMETER: "log_bound is not finite, or domain is empty."}

    def _explain(self, status: Status) -> str:
        if status == Status.UNBOUNDED_RATIO:
            return explain_unbounded(self.point, self._where(), self.log_ratio)
        if status != Status.BOUND_VIOLATED:
            return super()._explain(status)
        if (log_ratio := float(self.log_ratio)) == math.inf:
            return (
                f"target / proposal is infinite at x = {self._where()}: the log-density overflows "
                "or has a pole there, or the proposal has no mass. Cut it off with domain=."
            )
        return (
            f"at x = {self._where()} the log-ratio of target to proposal is {log_ratio:.7g} (a "
            f"ratio of {float(jnp.exp(log_ratio)):.5g}), above log_bound = "
            f"{float(self.log_bound):.7g}. Raise log_bound, which is a logarithm, or leave "
            "it out to have one found."
        )
