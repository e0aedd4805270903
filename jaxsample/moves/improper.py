"""Look for signs that a chain's target has infinite mass."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxsample.core.floats import limits

_HEADROOM = 2**16  # below the largest float, so that a sum of a few terms does not overflow


def _far() -> float:
    return float(limits().max) / _HEADROOM


def has_run_away(logdensity: Array) -> Array:
    """Whether some chain has climbed until its log-density is about to overflow."""
    return jnp.any(logdensity > _far())


def fails_to_fall(
    target: Callable[[Any], Array], position: Any, reaches: Callable[[Any], Any] = lambda _: True
) -> Array:
    """Whether the mass in each order of magnitude keeps up, out towards the largest floats.

    It looks along the position, and both ways along its largest coordinate; but only where
    `reaches` holds half way, at a point that can still be squared.
    """
    x, unravel = ravel_pytree(position)
    size, far = jnp.maximum(jnp.abs(x), limits().tiny), _far()
    largest = jnp.arange(x.size) == jnp.argmax(size)

    def look(distance: Any) -> Array:
        ray = jnp.where(largest, jnp.copysign(distance, x), x / jnp.max(size) * distance)
        return jnp.stack([ray, jnp.where(largest, distance, x), jnp.where(largest, -distance, x)])

    half_way = look(math.sqrt(far))
    values = jax.vmap(lambda x: target(unravel(x)))(jnp.vstack([look(far), half_way, x]))
    (out, between), here = jnp.split(values[:-1], 2), values[-1]
    gain = jnp.maximum(math.log(far) - jnp.log(jnp.maximum(jnp.max(size), 1)), 0)
    level = jnp.isfinite(out) & (out + gain >= here - 1)
    rising = (out == jnp.inf) & jnp.isfinite(between) & (between > here)
    return jnp.any((level | rising) & jax.vmap(lambda x: reaches(unravel(x)))(half_way))
