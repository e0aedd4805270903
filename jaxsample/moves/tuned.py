"""What a sweep's walks share. They have a fixed cost, are tuned in warm-up, and are then frozen.

A walk is in free coordinates: the logarithm or the logit of a bounded site.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxsample.core.floats import limits, real
from jaxsample.moves.updates import Site

FIRST_STEP = 0.5
_HOLLOW, BEST_RATE = 0.7, 0.28  # the least step, as a share of a typical one; and its best rate
LONGEST_STEP = 1e15  # keeps a step finite on a target with no bounds
_FAR_IN_LOGS = 80.0  # near the end of float32, where a proper density must be falling
_LEVEL = 1e-3  # a smaller fall, between there and half as far, is rounding
_NEGLIGIBLE = 30.0  # a tail this far below the chain's own log-density is never reached


def hollowed(z: Array) -> Array:
    """Normals, pushed out from 0 along the last axis. A short step is a wasted one, and leaving
    those out gives half as many effective draws again (Yang and Rodriguez 2013)."""
    length = jnp.sqrt(jnp.mean(z**2, -1, keepdims=True))
    return z * (1 - _HOLLOW + _HOLLOW / jnp.maximum(length, limits().eps))


def surplus(log_ratio: Array) -> Array:
    """Of the chance of acceptance, over the best rate."""
    return jnp.nan_to_num(jnp.exp(jnp.minimum(log_ratio, 0))) - BEST_RATE


def is_mapped(site: Site, y: Array) -> Array:
    """Whether each free coordinate is a logarithm or a logit."""
    ends = jnp.isfinite(site.domain[0]) | jnp.isfinite(site.domain[1])
    return jnp.ones(y.shape, bool) if site.simplex else jnp.broadcast_to(ends, y.shape)


def keeps_its_mass(at: Callable[[Array], Array], here: Array, mapped: Array) -> Array:
    """Whether some entry has as much mass in each order of magnitude, out to the floats' end."""
    logs = jnp.array([-1, -0.5, 0.5, 1], real()).reshape(-1, *[1] * here.ndim)
    distance = jnp.abs(logs) * jnp.log(limits().max) / 2
    y = jnp.where(mapped[None], logs * _FAR_IN_LOGS, jnp.sign(logs) * jnp.exp(distance))
    values = jax.vmap(at)(jnp.concatenate([y, here[None]]))
    far = values[:-1] + jnp.where(mapped[None], 0, distance)
    outer, inner = far[::3], far[1:3]
    return jnp.any(
        (outer > inner - _LEVEL) & (outer > values[-1:] - _NEGLIGIBLE) & (outer < jnp.inf)
    )
