"""Single steps, in the `init` and `step` shape of BlackJAX, for use inside a larger model.

A step trusts no cached log-density, so the density may change between steps: make the kernel anew
with the new one, and pass it the old state.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxsample.chains.gibbs import gibbs_kernel
from jaxsample.chains.independence import independence_kernel, same_shape
from jaxsample.chains.metropolis import metropolis_kernel
from jaxsample.chains.running import ChainReport, refusing, status_of_start
from jaxsample.chains.starting import cast
from jaxsample.core.arguments import as_arrays, as_key
from jaxsample.core.status import first_failure, only_if, raise_if_failed
from jaxsample.moves.driver import Kernel, State
from jaxsample.tracing.compiled import compiled
from jaxsample.tracing.staging import LogDensity, spec_of
from jaxsample.trials.bits import Stream
from jaxsample.trials.proposal import ProposalLike, point_of

__all__ = ["Algorithm", "State", "StepInfo", "gibbs", "independence", "metropolis"]


class StepInfo(ChainReport):
    """What one step did.

    Attributes:
        acceptance_rate: 1 if it moved and 0 if not; for `gibbs`, the share by site.
        num_nan: How many proposals were rejected for a NaN log-density.
    """

    acceptance_rate: Any
    num_nan: Array

    @property
    def is_accepted(self) -> Any:
        """Whether it moved."""
        return jax.tree.map(lambda rate: rate > 0, self.acceptance_rate)


class Algorithm(NamedTuple):
    """`init(position) -> state`, and `step(key, state) -> (state, info)`."""

    init: Callable[..., State]
    step: Callable[[Array, State], tuple[State, StepInfo]]


def metropolis(
    logdensity: LogDensity,
    scale: Any = None,
    *,
    proposal: Any = None,
    domain: Any = None,
    throw: bool = True,
) -> Algorithm:
    """Steps of `js.metropolis`. Nothing adapts: the default scale suits a standard normal.

    >>> kernel = js.kernels.metropolis(lambda x: -x**2 / 2, scale=1.0)
    >>> state, info = kernel.step(jax.random.key(0), kernel.init(0.0))
    >>> print(state.logdensity == -state.position**2 / 2)
    True
    """
    return _algorithm(
        lambda _, point: metropolis_kernel(logdensity, point, scale, proposal, domain), throw
    )


def independence(
    logdensity: LogDensity, proposal: ProposalLike, *, domain: Any = None, throw: bool = True
) -> Algorithm:
    """Steps of `js.independence`."""

    def make(_: Any, point: Any) -> tuple[Kernel, Any]:
        kernel = independence_kernel(logdensity, proposal, domain)
        return kernel, same_shape(point, point_of(proposal))

    return _algorithm(make, throw)


def gibbs(
    logdensity: LogDensity,
    *,
    domains: Any = None,
    updates: Any = None,
    independent: Any = (),
    throw: bool = True,
) -> Algorithm:
    """Sweeps of `js.gibbs`."""
    return _algorithm(
        lambda x, point: gibbs_kernel(logdensity, x, point, domains, updates, independent), throw
    )


def _algorithm(make: Callable[[Any, Any], tuple[Kernel, Any]], throw: bool) -> Algorithm:
    def prepare(position: Any) -> tuple[Kernel, Any]:
        arrays = as_arrays(position, "position")
        kernel, point = make(position, spec_of(arrays))
        return kernel, cast(arrays, point)

    def init(position: Any, rng_key: Any = None) -> State:
        kernel, position = prepare(position)
        return State(position, kernel.target(position))

    def step(key: Array, state: State) -> tuple[State, StepInfo]:
        state, info = refusing("A kernel's step", _step, as_key(key), *prepare(state.position))
        raise_if_failed(info, throw)
        return state, info

    return Algorithm(init, step)


@compiled
def _step(key: Array, kernel: Kernel, position: Any) -> tuple[State, StepInfo]:
    noise = kernel.noise(Stream.of(key), (), spec_of(position))
    moved, tally = kernel.move(State(position, kernel.score(position)), noise)
    # The density may have changed under the chain, so only where it ends must be in the support.
    status = first_failure(kernel.status(), status_of_start(kernel.score(moved.position)))
    status = status if tally.status is None else first_failure(tally.status, status)
    state = State(moved.position, kernel.target(moved.position))
    info = StepInfo(
        tally.accepted, tally.num_nan, status=status, point=only_if(status != 0, position)
    )
    return only_if(status == 0, state), info
