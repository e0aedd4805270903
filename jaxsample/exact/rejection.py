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
from jaxsample.core.record import Record, static
from jaxsample.core.status import (
    Failure,
    Report,
    Status,
    first_failure,
    missing,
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
from jaxsample.tracing.compiled import compiled, without_gradient
from jaxsample.tracing.staging import LogDensity, Staged
from jaxsample.trials.accept import (
    DEFAULT_MAX_TRIALS,
    Accepted,
    Pick,
    Trial,
    accept_many,
    accept_one,
    block_size,
)
from jaxsample.trials.bits import Stream
from jaxsample.trials.proposal import ProposalLike, stage_sampler
from jaxsample.trials.ratio import Ratio
from jaxsample.xla.fusion import apart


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


def rejection(
    key: Array,
    logdensity: LogDensity,
    proposal: ProposalLike,
    shape: Shape = (),
    *,
    log_bound: Any = None,
    domain: Domain | None = None,
    max_trials: int = DEFAULT_MAX_TRIALS,
    throw: bool = True,
) -> tuple[Any, RejectionInfo]:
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
    shape = as_shape(shape)
    trials = Trials.of(as_key(key), logdensity, proposal, shape, log_bound, domain, throw)
    run = functools.partial(_reject, shape=shape, max_trials=as_count(max_trials, "max_trials", 1))
    remedy = "In one dimension js.sample and js.ars have one; otherwise use a score function."
    draws, info = without_gradient("js.rejection", remedy, run, trials)
    raise_if_failed(info, throw)
    return draws, info


@compiled
def _reject(
    trials: "Trials", *, shape: tuple[int, ...], max_trials: int
) -> tuple[Any, RejectionInfo]:
    size, trials = math.prod(shape), trials.opened()
    if shape:
        out = accept_many(trials.at, trials.room_for(size), size, max_trials)
    else:
        out = trials.first_accepted(max_trials)
    return trials.conclude(out, shape)


class Trials(Record):
    """Proposals under a bound, each with its uniform: one a round, or a block of them."""

    source: Any  # a key; once opened, the streams of points and of coins
    ratio: Ratio
    sampler: Staged
    bound: Bound
    block: tuple[int, ...] = static()

    @staticmethod
    def of(
        key: Array,
        logdensity: LogDensity,
        proposal: Any,
        shape: Any,
        log_bound: Any,
        domain: Any,
        throw: bool,
    ) -> "Trials":
        """Check and stage a user's arguments."""
        ratio = Ratio.of(logdensity, proposal, domain)
        bound = given_or_found(log_bound, ratio, proposal, throw)
        block = (block_size(math.prod(shape), ratio.point),) if shape else ()
        return Trials(key, ratio, stage_sampler(proposal, block), bound, block)

    def opened(self) -> "Trials":
        stream = Stream.of(self.source)
        return self.replace(source=(stream.fork(0), stream))

    def room_for(self, size: int) -> Any:
        return missing(self.ratio.point, (max(size, *self.block),))

    def first_accepted(self, max_trials: int) -> Accepted:
        return accept_one(self.at, self.ratio.point, max_trials, shrink=(16, 256))[0]

    def uniform(self, round_: Array) -> Array:
        return self.source[1].uniform(round_, self.block)

    def at(self, round_: Array, _: None = None) -> Trial:
        """A round. Its `suspicion` is the log-ratio less the bound."""
        # Left to fuse, the generator would run again for each use of the points.
        x = apart(Staged.__call__, self.sampler, self.source[0], round_.astype(jnp.uint32))
        ratio = self.ratio
        excess = (ratio.map(x, ratio.log) if self.block else ratio.log(x)) - self.bound.log_bound

        def judge(pick: Pick) -> Array:
            return first_failure(status_of(self.bound, ratio), ratio.judge(pick(x), pick(excess)))

        # In float64 on CPU `exp` vectorises, and `log` does not.
        return Trial(x, self.uniform(round_) < jnp.exp(excess), excess, judge)

    def conclude(self, out: Accepted, shape: tuple[int, ...]) -> tuple[Any, RejectionInfo]:
        """The draws in their shape, and the report."""
        size, log_bound = math.prod(shape), self.bound.log_bound
        failure = Failure(out.status, point_of_failure(self.bound, out.point))
        if size:
            first = jax.tree.map(lambda x: x[0], out.draws) if shape else out.draws
            noisy = self.ratio.error(first) > TOO_NOISY
            failure = failure.or_if(noisy, Status.PRECISION_LOSS, first)
        status, point = failure
        draws = jax.tree.map(
            lambda x, one: x.reshape(shape + one.shape), out.draws, self.ratio.point
        )
        rate = size / out.proposals
        return only_if(status == 0, draws), RejectionInfo(
            trials=out.trials.reshape(shape),
            acceptance_rate=only_if(status == 0, rate),
            log_bound=log_bound,
            certified=self.bound.certified,
            log_normalizer=only_if(status == 0, log_bound + jnp.log(rate)),
            log_ratio=only_if(status != 0, self.ratio.log(point)),
            status=status,
            point=point,
        )
