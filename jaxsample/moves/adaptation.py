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
_ALONE_STEP = 4.0  # standard deviations: the step of a coordinate that is accepted so seldom
_ALONE_SHARE = 0.3  # of the warm-up, at most
_FEWEST_TURNS, _MOST_TURNS = 10, 300  # for each coordinate alone; with fewer it learns nothing
_LEARNING_SHARE = 0.9  # of the warm-up; the rest only tunes the scale to the final covariance
_LEAST_GAIN, _MOST_GAIN = 0.15, 1.5  # alone: bold enough to cross 1e30 in those turns
_DECAY = 0.6  # of the gain together; Robbins and Monro need a power between 1/2 and 1
_LARGEST_LOG_SCALE = 80.0  # keeps a step finite in float32 on a target with no bounds
_PRIOR_DRAWS = 12  # what the first covariance counts for, for each of its entries
_FADING = 3  # early draws fade as this power of their age
_LEVEL_GAIN = 0.05  # the running mean of the log-density remembers about 20 blocks
_STILL_CLIMBING, _OUTLIER = 3.0, 4.0  # standard deviations beyond what the dimension explains


def default_warmup(size: int) -> int:
    """A walk needs about `size` steps for an independent draw, and a covariance `size` of those."""
    return min(2000 + 300 * size + 40 * size**2, 100_000)


def warm_up(kernel: WalkKernel, states: State, stream: Stream, length: Length, go: Array) -> Any:
    """The tuned kernel, and the states after `length.skip` steps."""
    chains, size = len(states.logdensity), size_of(spec_of(states.position, drop=1))
    block, zeros = max(size, 4), jnp.zeros((chains, size), real())
    steps = min(int(length.skip * _ALONE_SHARE), _MOST_TURNS * size) // block * block
    alone = steps if steps >= _FEWEST_TURNS * size else 0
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
        after, tally = accept_or_stay(
            State(state.position, state.logdensity), State(new, self.target(new)), log_u
        )

        error = tally.accepted - jnp.where(together, _best_rate(size), _ALONE_RATE)
        gain = moving * jnp.where(together, self._gain_together(time), self._gain_alone(time))
        log_scales = jnp.minimum(state.log_scales + gain * error, _LARGEST_LOG_SCALE)
        offset = state.offset + jnp.where(together & (tally.accepted > 0), z, 0)
        return _Learner(*after, log_scales, offset, state.steps + 1, state.level), tally

    def _gain_alone(self, time: Array) -> Array:
        return jnp.clip(2 * _MOST_GAIN * (1 - time / max(self.alone, 1)), _LEAST_GAIN, _MOST_GAIN)

    def _gain_together(self, time: Array) -> Array:
        """It stays high for longer if no coordinate has yet found its own scale."""
        first, patience = (0.7, 1) if self.alone else (1, 30)
        return first * (1 + jnp.abs(time - self.alone) / patience) ** -_DECAY

    def review(self, states: _Learner, done: Array) -> tuple["_Adapting", _Learner]:
        block = self.block(len(states.offset), states.offset[0])
        joining = (done - block < self.alone) & (done >= self.alone)
        return choose(joining, self._joined(states), self._with_covariance(states, done, block))

    def _joined(self, states: _Learner) -> tuple["_Adapting", _Learner]:
        """The coordinates' own scales become the first covariance."""
        deviations = jnp.exp(jnp.mean(states.log_scales, 0)) / _ALONE_STEP
        factor = self.walk.factor * jnp.broadcast_to(deviations, self.walk.factor.shape)
        log_scales = jnp.full_like(states.log_scales, jnp.log(best_scale(len(deviations))))
        return self.replace(walk=Walk(factor)), states._replace(log_scales=log_scales)

    def _with_covariance(
        self, states: _Learner, done: Array, block: int
    ) -> tuple["_Adapting", _Learner]:
        """A step of the covariance towards that of the chains' offsets."""
        chains, size = states.offset.shape
        prior = _PRIOR_DRAWS * (self.walk.factor.size / chains + block)
        learning = (done > self.alone) & (done <= int(self.total * _LEARNING_SHARE))
        gain = jnp.where(
            learning, _FADING * block / (prior + (done - self.alone).astype(real())), 0
        )

        # The factor takes over the scale, so an estimate that is far too wide is soon outweighed.
        excess = jnp.where(learning, jnp.mean(states.log_scales) - jnp.log(best_scale(size)), 0)
        offset = _no_longer_than(states.offset * jnp.exp(-excess), size**0.5 + _OUTLIER)
        factor, offset = _learnt(self.walk.factor * jnp.exp(excess), offset, gain)

        # A chain still on its way in would swamp the estimate, so only its latest moves count.
        rise = states.logdensity - states.level
        offset = jnp.where(rise[:, None] > size**0.5 + _STILL_CLIMBING, offset / 2, offset)
        level = states.level + jnp.where(learning, _LEVEL_GAIN, 1) * rise
        moved = states._replace(offset=offset, log_scales=states.log_scales - excess, level=level)
        return self.replace(walk=Walk(factor)), moved


def _best_rate(size: int) -> float:
    """Of acceptance: 0.44 in one dimension, and 0.234 in many (Gelman et al. 1996)."""
    return 0.234 + 0.2 / size


def _no_longer_than(rows: Array, length: float) -> Array:
    return rows / jnp.maximum(jnp.linalg.norm(rows, axis=1, keepdims=True) / length, 1)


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
