"""Where chains start, and the shapes and dtypes of their positions."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample.core.arguments import as_arrays, as_count
from jaxsample.core.record import Record, static
from jaxsample.core.status import missing
from jaxsample.moves.driver import Kernel, State
from jaxsample.tracing.staging import Staged, spec, spec_of
from jaxsample.trials.bits import Stream
from jaxsample.trials.proposal import point_of, stage_sampler
from jaxsample.trials.retry import choose, retry

_START_TRIALS = 2**16


class Start(Record):
    """Where the chains start: a position for each, or a sampler of one."""

    source: Any
    like: Any = static()  # the leaves' shapes, and their structure
    chains: int | None = static()
    shared: bool = static(default=False)

    @staticmethod
    def of(init: Any, num_chains: Any) -> "Start":
        """Check a user's arguments. The state of several chains says how many they are."""
        if num_chains is None and isinstance(init, State) and np.ndim(init.logdensity):
            num_chains = len(init.logdensity)
        chains = None if num_chains is None else as_count(num_chains, "num_chains", 1)
        if callable(getattr(init, "sample", None)):
            return Start(stage_sampler(init, ()), None, chains).as_type(point_of(init))
        each = isinstance(init, State) and chains is not None
        position = as_arrays(init.position if isinstance(init, State) else init, "init")
        if each and any(x.shape[:1] != (chains,) for x in jax.tree.leaves(position)):
            raise ValueError(f"init is a state, so its first axis must be num_chains = {chains}")
        return Start(position, None, chains, not each).as_type(spec_of(position, drop=each))

    @property
    def point(self) -> Any:
        """The shape of one position."""
        return self.like[1].unflatten(self.like[0])

    def as_type(self, point: Any) -> "Start":
        """With the dtypes of `point`."""
        leaves, structure = jax.tree.flatten(spec_of(point))
        return self.replace(like=(tuple(leaves), structure))

    def positions(self, stream: Stream, kernel: Kernel) -> Any:
        """Along a first axis. A drawn start is drawn again until it is in the support."""
        count = self.chains or 1
        if not isinstance(self.source, Staged):
            spread = functools.partial(jax.lax.broadcast, sizes=(count,) if self.shared else ())
            return cast(jax.tree.map(spread, self.source), self.point)

        streams = jax.vmap(stream.fork)(jnp.arange(count))

        def one(stream: Stream, x: Any, found: Array, round_: Array) -> tuple[Any, Array]:
            new = cast(self.source(stream, round_), self.point)
            return choose(found, x, new), found | jnp.isfinite(kernel.score(new))

        def again(state: Any) -> Any:
            return *jax.vmap(one, (0, 0, 0, None))(streams, *state), state[2] + 1

        def pending(state: Any) -> Array:
            # Until some chain has found the support, they all share one budget.
            budget = jnp.where(jnp.any(state[1]), _START_TRIALS, -(-_START_TRIALS // count))
            return ~jnp.all(state[1]) & (state[2] < budget.astype(jnp.uint32))

        start = missing(self.point, (count,)), jnp.zeros(count, bool), jnp.uint32(0)
        return retry(pending, again, start)[0]


def cast(values: Any, like: Any) -> Any:
    return jax.tree.map(lambda x, one: jnp.asarray(x).astype(one.dtype), values, like)


def as_floats(point: Any) -> Any:
    return jax.tree.map(lambda x: spec(x.shape), point)


def settled(name: str, step: Callable[[Any], Any], point: Any) -> Any:
    """The shape of a point that `step` keeps: a start of 0 is a float if its successor is."""
    for _ in range(3):
        after = step(point)
        if jax.tree.map(lambda x: x.shape, after) != jax.tree.map(lambda x: x.shape, point):
            break
        if after == point:
            return point
        point = after
    raise ValueError(f"{name} must give a point shaped as {point}, not {after}")
