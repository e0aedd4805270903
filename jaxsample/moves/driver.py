"""The one loop under every chain.

It runs over blocks of steps. A block's noise is drawn at once, for all the chains, which leaves
the step itself little to do; and only the draws that are kept are stored.
"""

import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxsample.core.floats import real
from jaxsample.core.record import Record, size_of
from jaxsample.core.status import missing
from jaxsample.moves.progress import show_progress
from jaxsample.moves.stuck import stands_still
from jaxsample.tracing.staging import Staged, spec_of
from jaxsample.trials.bits import Stream
from jaxsample.trials.retry import choose, in_any_lane
from jaxsample.xla.blocks import BLOCK
from jaxsample.xla.small_loops import small_loop


class State(NamedTuple):
    """Where a chain is. As `init` with `num_chains`, it holds a start for each chain."""

    position: Any
    logdensity: Any = None


class Tally(NamedTuple):
    """What a step did, as floats that are summed over steps; and any failure."""

    accepted: Any
    num_nan: Array
    status: Array | None = None


class Kernel(Record):
    """A way to step. Inside the loop a state's `logdensity` caches `score(position)`."""

    target: Staged

    def score(self, position: Any) -> Array:
        return self.target(position)

    def for_a_loop(self) -> Self:
        """With any work done that every step would repeat."""
        return self

    def log_target(self, position: Any) -> Array:
        """The log-density, which is `-inf` outside the domain."""
        return self.score(position)

    def noise(self, stream: Stream, shape: tuple[int, ...], like: Any) -> Any:
        """All that `shape` steps need and that does not depend on the state."""
        raise NotImplementedError

    def move(self, state: Any, noise: Any) -> tuple[Any, Tally]:
        """One step of one chain."""
        raise NotImplementedError

    def no_tally(self) -> Tally:
        """The tally of no steps."""
        return Tally(jnp.zeros((), real()), jnp.zeros((), real()))

    def status(self) -> Array:
        """Whether its parameters are usable."""
        return jnp.zeros((), int)

    def improper(self, position: Any) -> Array:
        """Whether the target is seen to have infinite mass, where the kernel can go."""
        return jnp.bool(False)

    def last_status(self, position: Any) -> Array:
        """Any failure that shows where a chain has ended."""
        return jnp.zeros((), int)

    def labels(self) -> tuple[tuple[Any, str], ...]:
        """For a kernel that has sites, the name of each one's update."""
        return ()

    def stuck(self, late: Any) -> Any:
        """For each part of a position that should move, whether some chain's did not."""
        return jax.tree.map(stands_still, late)

    def rounded(self, draws: Any) -> Array:
        """Whether many draws rounded onto an end of their domain, which biases the rest."""
        return jnp.bool(False)

    def block(self, chains: int, like: Any) -> int:
        """The most steps in a block."""
        return max(BLOCK // max(chains * (size_of(like) + 1), 1), 1)

    def review(self, states: Any, done: Array) -> tuple[Self, Any]:
        """Adapt to all the chains, after a block."""
        return self, states


def accept_or_stay(
    state: State, new: State, log_u: Array, log_hastings: Any = 0
) -> tuple[State, Tally]:
    """The rule of Metropolis and Hastings. A NaN is rejected and counted; so is a pole."""
    broken = ~(new.logdensity < jnp.inf) | jnp.isnan(log_hastings)
    accept = (log_u < new.logdensity - state.logdensity + log_hastings) & ~broken
    return choose(accept, new, state), Tally(accept.astype(real()), broken.astype(real()))


class Length(NamedTuple):
    """How long a run is."""

    skip: int
    draws: int
    thin: int = 1
    progress: str = ""  # the label of a bar, if one is wanted


class Run(NamedTuple):
    kernel: Any
    states: Any
    draws: Any  # with axes (chain, draw, ...)
    tally: Tally  # of each chain, over the steps after `skip`


def drive(kernel: Kernel, states: Any, stream: Stream, length: Length, go: Array) -> Run:
    """Step chains whose states lie along the first axis. Nothing is done unless `go`."""
    chains, like = len(states.logdensity), spec_of(states.position, drop=1)
    total = length.skip + length.draws * length.thin
    block = min(kernel.block(chains, like), max(total // 32, 16))
    nothing = jax.tree.map(lambda x: jnp.broadcast_to(x, chains), kernel.no_tally())
    # The counts share one array: on CPU a step of more than eight kernels takes twice as long.
    zeros, unravel = ravel_pytree(nothing[:2])

    def advance(kernel: Kernel, noise: Any, start: Array, i: Array, carry: Any) -> Any:
        states, draws, counts, status = carry
        now = jax.tree.map(
            lambda x: lax.dynamic_index_in_dim(x, i, 0, False, allow_negative_indices=False), noise
        )
        states, did = _each(kernel.move, states, now)
        kept = start + i - length.skip
        if length.draws:  # a slot is written at every step, and the last write stays
            slot = lax.div(kept, jnp.int32(length.thin))
            write = functools.partial(
                lax.dynamic_update_index_in_dim, index=slot, axis=1, allow_negative_indices=False
            )
            draws = jax.tree.map(write, draws, states.position)
        counts += jnp.where(kept >= 0 if length.skip else True, ravel_pytree(did[:2])[0], 0)
        return states, draws, counts, jax.tree.map(jnp.maximum, status, did.status)

    def one_block(i: Array, carry: Any) -> Any:
        kernel, states, draws, counts, dropped, status = carry
        start = jnp.int32(i) * block
        noise = kernel.noise(stream.fork(start), (block, chains), like)
        fine = go if status is None else go & ~jnp.any(status)
        # Were its length to differ by lane, the loop would copy all the draws at every step.
        steps = jnp.where(in_any_lane(fine), jnp.minimum(block, total - start), 0)
        step = functools.partial(advance, kernel, noise, start)
        states, draws, more, status = small_loop(steps, step, (states, draws, zeros, status))
        if length.progress:
            show_progress(length.progress, start + block, total)
        # A float32 sum stalls at 2**24, so what it drops is carried on (Kahan 1965).
        more += dropped
        added = counts + more
        return *kernel.review(states, start + steps), draws, added, more - (added - counts), status

    first = kernel, states, missing(like, (chains, length.draws)), zeros, zeros, nothing.status
    kernel, states, draws, counts, _, status = lax.fori_loop(
        0, -(-total // block), one_block, first
    )
    accepted, num_nan = unravel(counts)
    return Run(kernel, states, draws, Tally(accepted, num_nan, status))


def _each(move: Any, states: Any, noise: Any) -> Any:
    """`vmap`; but one chain goes without, which spares its loops and branches their masks."""
    if len(states.logdensity) > 1:
        return jax.vmap(move)(states, noise)
    return jax.tree.map(lambda x: x[None], move(*jax.tree.map(lambda x: x[0], (states, noise))))
