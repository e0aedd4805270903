"""A multi-start gradient search for the highest ratio of target to proposal. It proves nothing."""

from typing import Any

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
_CLIMBERS = 32
_STEPS = 400


def climb(ratio: Ratio, sampler: Staged) -> tuple[Any, Array, Array]:
    """The best point found from the proposal's own draws, its log-ratio, and a status."""
    points = sampler(Stream(jnp.uint32(0), jnp.uint32(0)), jnp.uint32(0))
    values = ratio.map(points, ratio.log)
    leaves, tree = jax.tree.flatten(points)
    spreads = [jnp.median(jnp.abs(x - x[::-1]), axis=0) if is_float(x) else None for x in leaves]

    def moved(start: list[Array], offsets: list[Array]) -> Any:
        """Offsets are in units of the proposal's spread. Integers stay as they were drawn."""
        parts = zip(start, offsets, spreads, strict=True)
        return jax.tree.unflatten(
            tree, [x if s is None else x + s * z.astype(x.dtype) for x, z, s in parts]
        )

    def ascend(start: list[Array]) -> tuple[Any, Array, Array]:
        def height(offsets: list[Array]) -> Array:
            return ratio.log(moved(start, offsets))

        def advance(_: Any, state: Any) -> Any:
            offsets, value, strides = state
            # Each coordinate has its own stride, which grows while its slope keeps its sign.
            signs = jax.tree.map(lambda g: jnp.sign(jnp.nan_to_num(g)), _slope(height, offsets))
            strides = jax.tree.map(
                lambda s, g: jnp.where(s * g < 0, -s / 2, s * 1.3), strides, signs
            )
            trial = jax.tree.map(jnp.add, offsets, strides)
            new = height(trial)
            back = offsets, value, jax.tree.map(lambda s: s / 3, strides)
            return choose((new >= value) & (new < jnp.inf), (trial, new, strides), back)

        offsets = [jnp.zeros(x.shape, values.dtype) for x in start]
        state = offsets, height(offsets), [z + 0.1 for z in offsets]
        offsets, value, _ = lax.fori_loop(0, _STEPS, advance, state)
        distance = jnp.max(jnp.abs(ravel_pytree(offsets)[0]))
        return moved(start, offsets), value, distance

    _, chosen = lax.top_k(jnp.where(jnp.isnan(values), jnp.inf, values), _CLIMBERS)
    ends, heights, distances = ratio.map([leaf[chosen] for leaf in leaves], ascend)
    best = jnp.argmax(heights)
    argmax, height = jax.tree.map(lambda a: a[best], (ends, heights))
    gain = height - values[chosen[0]]
    at_rim = jnp.any(jnp.array([jnp.any(jnp.abs(x) < 1e-20) for x in jax.tree.leaves(argmax)]))
    ran_away = (gain > 5) & ((distances[best] > 1e4) | at_rim)
    status = first_failure(
        (jnp.isnan(height), Status.NAN_DENSITY),
        (height == -jnp.inf, Status.NO_MASS),
        ((height == jnp.inf) | ran_away, Status.UNBOUNDED_RATIO),
    )
    return argmax, height, status


def _slope(height: Any, offsets: list[Array]) -> list[Array]:
    """The gradient; by differences where the function has none, such as one that calls the host."""
    try:
        return jax.grad(height)(offsets)
    except (NotImplementedError, ValueError):
        flat, unravel = ravel_pytree(offsets)
        nudges = 1e-3 * jnp.eye(flat.size, dtype=flat.dtype)
        return unravel(
            lax.map(lambda d: height(unravel(flat + d)) - height(unravel(flat - d)), nudges)
        )
