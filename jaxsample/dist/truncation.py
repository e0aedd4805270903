"""Truncate any one-dimensional distribution."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample.core.arguments import as_domain
from jaxsample.core.proposal import is_discrete, log_prob_of, point_of
from jaxsample.dist.discrete import from_logpmf
from jaxsample.dist.numeric import from_logdensity


def truncate(dist: Any, lower: Any = -np.inf, upper: Any = np.inf, *, throw: bool = True) -> Any:
    """`dist`, given that it lies between `lower` and `upper`.

    It works from `dist.log_prob`, not from a difference of CDFs, so it is right however far out the
    interval lies. The result is that of `from_logdensity`, gradients included; or, for a
    distribution on the integers, that of `from_logpmf`, with the ends included.

    Args:
        dist: A distribution of one scalar: ours, NumPyro's, distrax's or TFP's.
        lower: The lower end; `None` for no limit.
        upper: The upper end.
        throw: Whether a failure raises, where it can.

    >>> tail = js.dist.truncate(js.dist.Normal(0, 1), 100, jnp.inf)
    >>> print(f"{tail.mean():.3f}")
    100.010
    """
    point = point_of(dist)
    if getattr(point, "shape", None) != ():
        raise ValueError(f"dist must be of one scalar, not of {point}; use jax.vmap for a batch")
    whole = is_discrete(dist)
    native = getattr(dist, "_truncated", None)
    lower, upper = as_domain((lower, upper), scalar=True, closed=whole or native is not None)
    if native:
        return native(jnp.asarray(lower), jnp.asarray(upper), throw)
    if isinstance(support := getattr(dist, "support", None), tuple):
        within = jnp.maximum(lower, support[0]), jnp.minimum(upper, support[1])
        # An interval that misses the support is kept as it is, to be reported as having no mass.
        misses = within[0] >= within[1]
        lower, upper = jnp.where(misses, lower, within[0]), jnp.where(misses, upper, within[1])
    make: Any = from_logpmf if whole else from_logdensity
    return make(jax.tree_util.Partial(_log_prob, dist), domain=(lower, upper), throw=throw)


def _log_prob(dist: Any, x: Array) -> Array:
    return log_prob_of(dist, x)
