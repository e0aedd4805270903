"""The algorithm of Metropolis et al. (1953) and Hastings (1970).

Propose y from q(. | x), and move there with probability f(y) q(x | y) / (f(x) q(y | x)), or 1 if
that is more. The draws are correlated, and follow f once the chain has forgotten its start.
"""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsample.chains.running import ChainInfo, length_of, run_chains
from jaxsample.chains.starting import Start, as_floats, settled
from jaxsample.core.arguments import contains, domain_for
from jaxsample.core.maps import is_simplex
from jaxsample.core.record import size_of
from jaxsample.core.simplexes import Simplexes
from jaxsample.moves import adaptation
from jaxsample.moves.driver import Kernel, State, Tally, accept_or_stay
from jaxsample.moves.walk import Walk, WalkKernel
from jaxsample.tracing.staging import LogDensity, Staged, stage, stage_scalar
from jaxsample.trials.bits import Stream
from jaxsample.trials.proposal import draw_at, log_prob_of, stream_spec


def metropolis(
    key: Array,
    logdensity: LogDensity,
    init: Any,
    num_draws: int,
    *,
    num_chains: int | None = None,
    num_warmup: int | None = None,
    thin: int = 1,
    scale: Any = None,
    proposal: Any = None,
    domain: Any = None,
    progress: bool = False,
    throw: bool = True,
) -> tuple[Any, ChainInfo]:
    """Run Metropolis-Hastings chains. Their draws are not exact: check them with `js.summary`.

    By default the proposal is a Gaussian walk whose scale and covariance are learnt in warm-up,
    from all the chains, and then frozen. A proposal whose log-density is NaN is rejected and
    counted. A target that is seen to be improper sets `info.improper`, and an eager call warns.

    Args:
        key: A JAX key.
        logdensity: One point in, its unnormalised log-density out. A point is any pytree.
        init: A position for every chain; a distribution from which each draws its own, within the
            support; or `info.state` of an earlier run.
        num_draws: How many each chain keeps.
        num_chains: If given, the draws have axes (chain, draw, ...), and not (draw, ...). The
            state of several chains gives it by itself.
        num_warmup: Steps before the first that is kept. By default 1,000, or for a walk that
            adapts, a number that grows with the dimension.
        thin: Steps for each draw that is kept.
        scale: Fixes the walk's standard deviation: a number, or one for each coordinate.
        proposal: In place of the walk, `proposal(x)` is the distribution of the next point; or
            `info.proposal` of an earlier run.
        domain: `(lower, upper)`; proposals outside it are rejected. For a dict, these may be given
            by name, as `js.gibbs` has them; a "simplex" is walked in its log-ratios.
        progress: Whether to show a bar, through a host callback. It needs tqdm.
        throw: Whether a failure raises, where it can. Otherwise the draws are NaN.

    Returns:
        The draws, and a `ChainInfo`.

    Raises:
        SamplingError: `NAN_DENSITY`, `NO_MASS` or `UNBOUNDED_RATIO` for a start whose log-density
            is NaN, `-inf` or `inf`; `BAD_PARAMETER`.

    >>> logdensity = lambda x: -jnp.sum((x - jnp.array([1.0, 50.0])) ** 2) / 2
    >>> draws, info = js.metropolis(jax.random.key(0), logdensity, [0, 0], 5000, num_chains=4)
    >>> print(draws.shape, draws.mean((0, 1)).round())
    (4, 5000, 2) [ 1. 50.]
    """
    position = init.position if isinstance(init, State) else init
    simplexes = Simplexes.of(domain, position)
    if simplexes.names and not isinstance(proposal, Walk | None):
        raise ValueError("your own proposal keeps to a simplex itself, so leave that out of domain")
    position, domain = simplexes.freed(position), simplexes.domain(domain)
    freed = init._replace(position=position) if isinstance(init, State) else position
    start = Start.of(freed, num_chains)
    target = simplexes.logdensity(logdensity)
    kernel, point = metropolis_kernel(target, start.point, scale, proposal, domain)
    adapts = scale is None and proposal is None
    if adapts and num_warmup is None:
        num_warmup = adaptation.default_warmup(size_of(point))
    length = length_of(num_draws, num_warmup, thin, progress)
    warm_up = adaptation.warm_up if adapts and length.skip else None
    start = start.as_type(point)
    draws, info = run_chains("js.metropolis", key, kernel, start, length, throw, warm_up)
    last = info.state._replace(position=simplexes.placed(info.state.position))
    return simplexes.placed(draws), info.replace(state=last)


def metropolis_kernel(
    logdensity: LogDensity, point: Any, scale: Any, proposal: Any, domain: Any
) -> tuple[Kernel, Any]:
    """The kernel for a user's arguments, and the shape of its positions."""
    if scale is not None and proposal is not None:
        raise ValueError("give scale or proposal, not both")
    if proposal is None or isinstance(proposal, Walk):
        point, walk = as_floats(point), proposal or Walk.of(scale, point)
        if len(walk.factor) != size_of(point) or not size_of(point):
            raise ValueError(
                f"init has {size_of(point)} numbers; the walk is for {len(walk.factor) or 'some'}"
            )
        return WalkKernel(restricted(logdensity, point, domain), walk), point
    if not callable(proposal) or hasattr(proposal, "sample"):
        raise TypeError(
            "proposal must be a function from a point to the distribution of the next; for one "
            "fixed distribution use js.independence"
        )
    point = settled(
        "proposal", lambda p: stage(_next, proposal, p, stream_spec()).program.result, point
    )
    staged = (
        stage(_next, proposal, point, stream_spec()),
        stage(_log_hastings, proposal, point, point),
    )
    return _Hastings(restricted(logdensity, point, domain), *staged), point


def restricted(logdensity: LogDensity, point: Any, domain: Any) -> Staged:
    """The staged log-density, with `-inf` outside the domain."""
    target = stage_scalar(logdensity, point)
    if domain is None:
        return target
    if not isinstance(domain, Mapping):
        return stage(_within, (target, domain_for(point, domain)), point)
    if not isinstance(point, dict) or set(domain) - set(point):
        raise ValueError(f"domain names {list(domain)}, so a point must be a dict with those keys")
    if any(map(is_simplex, domain.values())):
        raise ValueError("of the chains, only js.metropolis and js.gibbs take a simplex")
    return stage(_within, (target, {k: domain_for(point[k], d) for k, d in domain.items()}), point)


def _within(subject: tuple[Staged, Any], x: Any) -> Array:
    target, domain = subject
    parts = [(d, x[k]) for k, d in domain.items()] if isinstance(domain, dict) else [(domain, x)]
    inside = jnp.all(jnp.array([contains(*part) for part in parts], bool))
    return jnp.where(inside, target(x), -jnp.inf)


def _next(proposal: Any, x: Any, stream: Stream) -> Any:
    return draw_at(proposal(x), stream, jnp.uint32(0), ())


def _log_hastings(proposal: Any, x: Any, y: Any) -> Array:
    return log_prob_of(proposal(y), x) - log_prob_of(proposal(x), y)


class _Hastings(Kernel):
    propose: Staged
    log_hastings: Staged

    def noise(self, stream: Stream, shape: tuple[int, ...], like: Any) -> Any:
        return Stream(*stream.words(1, shape)), stream.log_uniform(0, shape)

    def move(self, state: State, noise: Any) -> tuple[State, Tally]:
        y = self.propose(state.position, noise[0])
        new = State(y, self.target(y))
        # Outside the support the way back may have no law at all.
        back = jnp.where(new.logdensity == -jnp.inf, 0, self.log_hastings(state.position, y))
        return accept_or_stay(state, new, noise[1], back)
