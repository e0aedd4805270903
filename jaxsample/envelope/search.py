"""A multi-start gradient search for the highest ratio of target to proposal. It proves nothing."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxsample.core.floats import is_float
from jaxsample.core.status import Status, first_failure
from jaxsample.tracing.staging import Staged
from jaxsample.trials.bits import Stream
from jaxsample.trials.ratio import Ratio
from jaxsample.trials.retry import choose

STARTS = 4096
_CLIMBERS = 32  # the highest of the starts
_STEPS = 400  # enough to grow a stride by 1e20, and to shrink it again
_FIRST_STRIDE = 0.1  # in units of the proposal's spread, as every offset is
_LONGER, _AFTER_A_TURN, _AFTER_A_FALL = 1.3, 1 / 2, 1 / 3  # factors of a stride
_NUDGE = 1e-3  # of a central difference
# A climber has run away if it gained this much, and ended so far out or so near a pole at zero.
_RUNAWAY_GAIN, _RUNAWAY_DISTANCE, _AT_ZERO = 5.0, 1e4, 1e-20

Offsets = list[Array]


def climb(ratio: Ratio, sampler: Staged) -> tuple[Any, Array, Array]:
    """The best point found from the proposal's own draws, its log-ratio, and a status."""
    points = sampler(Stream(jnp.uint32(0), jnp.uint32(0)), jnp.uint32(0))
    values = ratio.map(points, ratio.log)
    leaves, tree = jax.tree.flatten(points)
    spreads = [jnp.median(jnp.abs(x - x[::-1]), axis=0) if is_float(x) else None for x in leaves]

    def moved(start: list[Array], offsets: Offsets) -> Any:
        """Integers stay as they were drawn."""
        parts = zip(start, offsets, spreads, strict=True)
        return jax.tree.unflatten(
            tree, [x if s is None else x + s * z.astype(x.dtype) for x, z, s in parts]
        )

    def from_start(start: list[Array]) -> tuple[Any, Array, Array]:
        zeros = [jnp.zeros(x.shape, values.dtype) for x in start]
        end = _ascend(lambda offsets: ratio.log(moved(start, offsets)), zeros)
        distance = jnp.max(jnp.abs(ravel_pytree(end.offsets)[0]))
        return moved(start, end.offsets), end.height, distance

    _, chosen = lax.top_k(jnp.where(jnp.isnan(values), jnp.inf, values), _CLIMBERS)
    ends = ratio.map([leaf[chosen] for leaf in leaves], from_start)
    argmax, height, distance = jax.tree.map(lambda a: a[jnp.argmax(ends[1])], ends)
    at_zero = jnp.any(jnp.array([jnp.any(jnp.abs(x) < _AT_ZERO) for x in jax.tree.leaves(argmax)]))
    gained = height - values[chosen[0]] > _RUNAWAY_GAIN
    ran_away = gained & ((distance > _RUNAWAY_DISTANCE) | at_zero)
    status = first_failure(
        (jnp.isnan(height), Status.NAN_DENSITY),
        (height == -jnp.inf, Status.NO_MASS),
        ((height == jnp.inf) | ran_away, Status.UNBOUNDED_RATIO),
    )
    return argmax, height, status


class _Climber(NamedTuple):
    offsets: Offsets
    height: Array
    strides: Offsets


def _ascend(height: Callable[[Offsets], Array], start: Offsets) -> _Climber:
    """As in Rprop, each coordinate's stride grows while its slope keeps its sign."""

    def next_stride(stride: Array, slope: Array) -> Array:
        turned = stride * jnp.sign(jnp.nan_to_num(slope)) < 0
        return stride * jnp.where(turned, -_AFTER_A_TURN, _LONGER)

    def advance(_: Any, now: _Climber) -> _Climber:
        strides = jax.tree.map(next_stride, now.strides, _slope(height, now.offsets))
        trial = jax.tree.map(jnp.add, now.offsets, strides)
        onward = _Climber(trial, height(trial), strides)
        back = now._replace(strides=[stride * _AFTER_A_FALL for stride in strides])
        return choose((onward.height >= now.height) & (onward.height < jnp.inf), onward, back)

    first = _Climber(start, height(start), [z + _FIRST_STRIDE for z in start])
    return lax.fori_loop(0, _STEPS, advance, first)


def _slope(height: Callable[[Offsets], Array], offsets: Offsets) -> Offsets:
    """The gradient; by differences where the function has none, such as one that calls the host."""
    try:
        return jax.grad(height)(offsets)
    except (NotImplementedError, ValueError):
        flat, unravel = ravel_pytree(offsets)
        nudges = _NUDGE * jnp.eye(flat.size, dtype=flat.dtype)
        return unravel(
            lax.map(lambda d: height(unravel(flat + d)) - height(unravel(flat - d)), nudges)
        )
