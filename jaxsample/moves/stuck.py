"""Look for signs that chains have stopped, or are held back by an overflow."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample.core.floats import is_float

FEWEST_STEPS = 100  # a healthy chain can stand still for a few dozen
_LOOKS = 8  # draws that are compared; so many agree by chance only if the floats are too coarse


def late_draws(draws: Any) -> Any:
    """A few draws of each chain, spread over its second half."""

    def some(x: Array) -> Array:
        count = x.shape[1]
        return x[:, np.linspace((count - 1) // 2, count - 1, _LOOKS).astype(int)]

    return jax.tree.map(some, draws)


def stands_still(late: Array) -> Array:
    """Whether some entry of some chain kept one value. An integer may rightly do so."""
    return jnp.any(jnp.all(late == late[:, :1], axis=1)) & is_float(late)


def overflows_nearby(score: Callable[[Any], Array], late: Any) -> Array:
    """Whether the log-density is `inf` at a point as far from one draw as another draw is."""

    def reflected(x: Array) -> Array:
        first = x[0]
        if not is_float(x):
            return jnp.tile(first, (3,) + (1,) * (first.ndim - 1))
        return jnp.concatenate([2 * first - jnp.roll(first, lag, 0) for lag in (1, 2, 3)])

    values = jax.vmap(score)(jax.tree.map(reflected, late))
    return jnp.any(values == jnp.inf)
