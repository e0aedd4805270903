"""Tune a random walk in warm-up (Haario, Saksman and Tamminen 2001; Andrieu and Thoms 2008).

First each coordinate moves alone and finds its own scale, however far that is from 1. Then all move
together, while the chains learn one covariance between them. It is learnt in the coordinates in
which the estimate so far is the identity, so float32 copes with any scale and correlation.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsample.core.floats import real
from jaxsample.core.record import size_of, static
from jaxsample.moves.driver import Kernel, Length, State, Tally, accept_or_stay, drive
from jaxsample.moves.walk import Walk, WalkKernel, best_scale, normals, shifted
from jaxsample.tracing.staging import spec_of
from jaxsample.trials.bits import Stream
from jaxsample.trials.retry import choose

_DENSE_UP_TO = 200  # coordinates; beyond, only the diagonal is learnt
_ALONE_RATE = 0.3  # far below the 1/2 of a slope, so that a chain on one speeds up


def default_warmup(size: int) -> int:
    """A walk needs about `size` steps for an independent draw, and a covariance `size` of those."""
    return min(2000 + 300 * size + 40 * size**2, 100_000)


def warm_up(kernel: WalkKernel, states: State, stream: Stream, length: Length, go: Array) -> Any:
    """The tuned kernel, and the states after `length.skip` steps."""
    chains, size = len(states.logdensity), size_of(spec_of(states.position, drop=1))
    block, zeros = max(size, 4), jnp.zeros((chains, size), real())
    sweeps = min(length.skip * 3 // 10 // block, 300 * size // block)
    alone = sweeps * block if sweeps * block >= 10 * size else 0
    walk = Walk(jnp.eye(size, dtype=real()) if size <= _DENSE_UP_TO else jnp.ones(size, real()))
    learners = _Learner(
        *states,
        zeros + jnp.log(best_scale(1 if alone else size)),
        zeros,
        jnp.zeros(chains, int),
        states.logdensity,
    )
    length = Length(length.skip, 0, 1, length.progress and "warm-up")
    tuned, learners, _, _ = drive(
        _Adapting(kernel.target, walk, alone, length.skip), learners, stream, length, go
    )
    walk = Walk(tuned.walk.factor * jnp.exp(jnp.mean(learners.log_scales)))
    return kernel.replace(walk=walk), State(learners.position, learners.logdensity)


class _Learner(NamedTuple):
    position: Any
    logdensity: Array
    log_scales: Array
    offset: Array  # from the chain's running mean, in the walk's own coordinates
    steps: Array
    level: Array  # the running mean of the log-density


class _Adapting(Kernel):
    walk: Walk
    alone: int = static()  # steps in which one coordinate moves
    total: int = static()

    def block(self, chains: int, like: Any) -> int:
        return min(max(size_of(like), 4), _DENSE_UP_TO)

    def noise(self, stream: Stream, shape: tuple[int, ...], like: Any) -> Any:
        return normals(stream, (*shape, size_of(like))), stream.log_uniform(0, shape)

    def move(self, state: _Learner, noise: Any) -> tuple[_Learner, Tally]:
        (z, log_u), size, time = noise, len(state.offset), state.steps.astype(real())
        together = state.steps >= self.alone
        moving = (together | (jnp.arange(size) == state.steps % size)).astype(real())
        z = z * moving * jnp.exp(state.log_scales)
        new = shifted(state.position, self.walk.steps(z))
        after, tally = accept_or_stay(State(*state[:2]), State(new, self.target(new)), log_u)

        # Robbins-Monro steps towards the best acceptance, bold at first.
        early = jnp.clip(3 * (1 - time / max(self.alone, 1)), 0.15, 1.5)
        first, patience = (0.7, 1) if self.alone else (1, 30)
        late = first * (1 + jnp.abs(time - self.alone) / patience) ** -0.6
        error = tally.accepted - jnp.where(together, 0.234 + 0.2 / size, _ALONE_RATE)
        gain = moving * jnp.where(together, late, early)
        log_scales = jnp.minimum(state.log_scales + gain * error, 80)
        offset = state.offset + jnp.where(together & (tally.accepted > 0), z, 0)
        return _Learner(*after, log_scales, offset, state.steps + 1, state.level), tally

    def review(self, states: _Learner, done: Array) -> tuple["_Adapting", _Learner]:
        chains, size = states.offset.shape
        block = self.block(chains, states.offset[0])
        # Early draws fade as the cube of their age, and the start counts as a few for each entry.
        prior = 12 * (size**2 if self.walk.factor.ndim == 2 else size) / chains + 12 * block
        gain = 3 * block / (prior + (done - self.alone).astype(real()))
        gain = jnp.where((done > self.alone) & (done <= self.total * 9 // 10), gain, 0)
        # The factor takes over the scale, so an estimate that is far too wide is soon outweighed.
        excess = jnp.where(gain > 0, jnp.mean(states.log_scales) - jnp.log(best_scale(size)), 0)
        offset = states.offset * jnp.exp(-excess)
        # A chain still on its way in would swamp the estimate, so only its latest moves count.
        climbing = states.logdensity - states.level > size**0.5 + 3
        offset /= jnp.maximum(jnp.linalg.norm(offset, axis=1, keepdims=True) / (size**0.5 + 4), 1)
        factor, offset = _learnt(self.walk.factor * jnp.exp(excess), offset, gain)
        offset = jnp.where(climbing[:, None], 0.5 * offset, offset)
        level = states.level + jnp.where(gain > 0, 0.05, 1) * (states.logdensity - states.level)
        moved = states._replace(offset=offset, log_scales=states.log_scales - excess, level=level)
        learnt = self.replace(walk=Walk(factor)), moved

        # A coordinate that is accepted so seldom steps about four of its standard deviations.
        deviations = jnp.exp(jnp.mean(states.log_scales, 0)) / 4
        spread = self.walk.factor * jnp.broadcast_to(deviations, factor.shape)
        log_scales = jnp.full_like(states.log_scales, jnp.log(best_scale(size)))
        joined = self.replace(walk=Walk(spread)), states._replace(log_scales=log_scales)
        return choose((done - block < self.alone) & (done >= self.alone), joined, learnt)


def _learnt(factor: Array, offsets: Array, gain: Array) -> tuple[Array, Array]:
    """The factor after a step towards the offsets' covariance, and the offsets in its terms."""
    if factor.ndim == 1:
        change = jnp.sqrt(1 - gain + gain * jnp.mean(offsets**2, 0))
        return factor * change, (1 - gain) * offsets / change[None]
    seen = jnp.matmul(offsets.T, offsets, precision="highest") / len(offsets)
    change = jnp.linalg.cholesky(
        (1 - gain) * jnp.eye(len(factor), dtype=factor.dtype) + gain * seen
    )
    moved = jax.scipy.linalg.solve_triangular(change, (1 - gain) * offsets.T, lower=True).T
    return choose(
        jnp.all(jnp.isfinite(change)),
        (jnp.matmul(factor, change, precision="highest"), moved),
        (factor, 0 * offsets),
    )
