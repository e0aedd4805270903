"""The Metropolised independence sampler (Liu 1996).

Proposals do not depend on the state, so a block of them is drawn and weighed at once, and a step
only compares two numbers. It needs no bound, but it mixes well only if there is one.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsample.chains.running import ChainInfo, length_of, run_chains
from jaxsample.chains.starting import Start
from jaxsample.core.arguments import Domain, contains
from jaxsample.core.floats import is_float
from jaxsample.core.record import in_shape
from jaxsample.moves.driver import Kernel, State, Tally, accept_or_stay
from jaxsample.moves.improper import fails_to_fall
from jaxsample.tracing.staging import LogDensity, Staged
from jaxsample.trials.bits import Stream
from jaxsample.trials.proposal import ProposalLike, point_of, stage_sampler
from jaxsample.trials.ratio import Ratio


def independence(
    key: Array,
    logdensity: LogDensity,
    proposal: ProposalLike,
    num_draws: int,
    *,
    init: Any = None,
    num_chains: int | None = None,
    num_warmup: int | None = None,
    thin: int = 1,
    domain: Domain | None = None,
    progress: bool = False,
    throw: bool = True,
) -> tuple[Any, ChainInfo]:
    """Run chains that propose from one fixed distribution, whose tails should be the heavier.

    If c is the best bound on target / proposal, both normalised, the variance of a chain's mean is
    at most (2c - 1) times that of as many independent draws, whether or not c is known.

    The arguments, results and failures are those of `js.metropolis`. By default each chain starts
    from a draw of `proposal`.

    >>> draws, info = js.independence(
    ...     jax.random.key(0), lambda x: -x**2 / 2, js.dist.Cauchy(0, 1), 100_000)
    >>> print(f"{draws.std():.1f} {info.acceptance_rate:.1f}")
    1.0 0.7
    """
    kernel = independence_kernel(logdensity, proposal, domain)
    start = Start.of(proposal if init is None else init, num_chains)
    start = start.as_type(same_shape(start.point, point_of(proposal)))
    length = length_of(num_draws, num_warmup, thin, progress)
    return run_chains("js.independence", key, kernel, start, length, throw)


def same_shape(start: Any, point: Any) -> Any:
    """`point`, which a start must be shaped as."""
    if jax.tree.map(lambda x: x.shape, start) != jax.tree.map(lambda x: x.shape, point):
        raise ValueError(f"init is shaped as {start}, but proposal draws {point}")
    return point


def independence_kernel(logdensity: LogDensity, proposal: Any, domain: Any) -> Kernel:
    """The kernel for a user's arguments."""
    ratio = Ratio.of(logdensity, proposal, domain)
    return _Independence(ratio.target, ratio, stage_sampler(proposal, ()))


class _Independence(Kernel):
    ratio: Ratio
    sampler: Staged

    def score(self, position: Any) -> Array:
        return self.ratio.log(position)

    def log_target(self, position: Any) -> Array:
        return jnp.where(contains(self.ratio.domain, position), self.target(position), -jnp.inf)

    def noise(self, stream: Stream, shape: tuple[int, ...], like: Any) -> Any:
        def propose(stream: Stream) -> State:
            x = self.sampler(stream, jnp.uint32(0))
            return State(x, self.score(x))

        new = self.ratio.map(Stream(*stream.words(1, (math.prod(shape),))), propose)
        return in_shape(new, shape), stream.log_uniform(0, shape)

    def move(self, state: State, noise: Any) -> tuple[State, Tally]:
        return accept_or_stay(state, *noise)

    def improper(self, position: Any) -> Array:
        if not all(map(is_float, jax.tree.leaves(position))):
            return super().improper(position)

        def in_a_tail(x: Any) -> Array:
            # A proposal's log_prob may be a constant outside its support too.
            fall = self.ratio.proposal(position) - self.ratio.proposal(x)
            return (fall > 0) & (fall < jnp.inf)

        return fails_to_fall(self.log_target, position, in_a_tail)
