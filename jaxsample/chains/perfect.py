"""Chains that need no burn-in, because each starts from one exact draw."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsample.chains.independence import independence_kernel
from jaxsample.chains.running import ChainInfo, length_of, refusing, run_compiled, warn_if_astray
from jaxsample.chains.starting import Start
from jaxsample.core.arguments import Domain, as_count, as_key, contains
from jaxsample.core.record import size_of
from jaxsample.core.status import Failure, Status, raise_if_failed
from jaxsample.exact.rejection import RejectionInfo, rejection
from jaxsample.moves import adaptation
from jaxsample.moves.driver import Kernel, Length, State
from jaxsample.moves.walk import Walk, WalkKernel
from jaxsample.tracing.compiled import compiled, stopped
from jaxsample.tracing.staging import LogDensity, stage
from jaxsample.trials.accept import DEFAULT_MAX_TRIALS
from jaxsample.trials.bits import Stream
from jaxsample.trials.proposal import ProposalLike, is_discrete, point_of
from jaxsample.trials.ratio import Ratio

_PILOTS = 4


class PerfectInfo(ChainInfo):
    """What `perfect_metropolis` did: a `ChainInfo`, with more.

    Attributes:
        start: The `RejectionInfo` of the exact starts; those of the pilot chains come last.
    """

    start: RejectionInfo

    def _explain(self, status: Status) -> str:
        return self.start._explain(status) if self.start.status else super()._explain(status)


def perfect_metropolis(
    key: Array,
    logdensity: LogDensity,
    proposal: ProposalLike,
    num_draws: int,
    *,
    log_bound: Any = None,
    num_chains: int | None = None,
    scale: Any = None,
    thin: int = 1,
    domain: Domain | None = None,
    max_trials: int = DEFAULT_MAX_TRIALS,
    progress: bool = False,
    throw: bool = True,
) -> tuple[Any, PerfectInfo]:
    """Run Metropolis chains from exact starts, so that every draw has the target's law.

    The draws are still correlated. Each start is drawn by `js.rejection`, and since one is enough,
    the bound may be very loose. Unless `scale` is given, the walk is tuned on separate pilot
    chains: tuning on the chains themselves would spoil their law. Discrete points take
    steps of the independence sampler. The chains keep to the proposal's support, as the starts do.

    The arguments and failures are those of `js.rejection` and `js.metropolis`.

    >>> draws, _ = js.perfect_metropolis(
    ...     jax.random.key(0), lambda x: -x**2 / 2, js.dist.Cauchy(0, 1), 1, log_bound=5,
    ...     num_chains=10_000)
    >>> print(f"{draws[:, 0].std():.1f}")
    1.0
    """
    point, length = point_of(proposal), length_of(num_draws, 0, thin, progress)
    chains = None if num_chains is None else as_count(num_chains, "num_chains", 1)
    kernel: Kernel
    if not is_discrete(proposal):
        kernel = WalkKernel(
            stage(_covered, Ratio.of(logdensity, proposal, domain), point), Walk.of(scale, point)
        )
    else:
        kernel = independence_kernel(logdensity, proposal, domain)
    pilots = _PILOTS if scale is None and isinstance(kernel, WalkKernel) else 0
    first, second = _two_keys(as_key(key))
    starts, found = rejection(
        first,
        logdensity,
        proposal,
        (chains or 1) + pilots,
        log_bound=log_bound,
        domain=domain,
        max_trials=max_trials,
        throw=throw,
    )
    run = functools.partial(_run, length=length, chains=chains, pilots=pilots)
    draws, info = refusing("js.perfect_metropolis", run, second, kernel, starts, stopped(found))
    raise_if_failed(info, throw)
    warn_if_astray(kernel, draws, info, length)
    return draws, info


def _covered(ratio: Ratio, x: Any) -> Array:
    covered = contains(ratio.domain, x) & (ratio.proposal(x) > -jnp.inf)
    return jnp.where(covered, ratio.target(x), -jnp.inf)


@compiled
def _two_keys(key: Array) -> tuple[Array, Array]:
    return Stream.of(key).fork(0).key(), Stream.of(key).fork(1).key()


@compiled
def _run(
    key: Array,
    kernel: Any,
    starts: Any,
    found: RejectionInfo,
    *,
    length: Length,
    chains: Any,
    pilots: int,
) -> tuple[Any, PerfectInfo]:
    if pilots:
        x = jax.tree.map(lambda a: a[-pilots:], starts)
        steps = Length(adaptation.default_warmup(size_of(x) // pilots), 0, 1, length.progress)
        states, go = State(x, jax.vmap(kernel.score)(x)), (found.status == 0)
        kernel, _ = adaptation.warm_up(kernel, states, Stream.of(key).fork(3), steps, go)
    start = Start.of(State(jax.tree.map(lambda a: a[:chains] if chains else a[0], starts)), chains)
    draws, info = run_compiled(key, kernel, start, length=length, warm_up=None)
    status, point = Failure.of(found).or_else(info.status, info.point)
    return draws, PerfectInfo(**vars(info.replace(status=status, point=point)), start=found)
