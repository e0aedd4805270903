"""Truncate any one-dimensional distribution."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample.core.arguments import Domain, as_domain
from jaxsample.core.integers import integer_ends
from jaxsample.dist.lattice import Lattice, from_logpmf
from jaxsample.dist.numeric import from_logdensity
from jaxsample.trials.proposal import is_discrete, log_prob_of, point_of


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
    whole, native, domain = is_discrete(dist), getattr(dist, "_truncated", None), (lower, upper)
    ends = as_domain(domain, scalar=True, closed=whole or native is not None)
    if native:
        return native(domain, throw)
    log_prob, support = jax.tree_util.Partial(_log_prob, dist), getattr(dist, "support", None)
    if isinstance(dist, Lattice):
        return from_logpmf(log_prob, domain=_within(integer_ends(domain), dist.ends), throw=throw)
    if whole:
        return from_logpmf(log_prob, domain=domain, throw=throw)
    ends = _within(ends, support) if isinstance(support, tuple) else ends
    return from_logdensity(log_prob, domain=ends, throw=throw)


def _within(ends: Domain, support: Domain) -> Domain:
    """An interval that misses the support is kept as it is, to be reported as having no mass."""
    lower, upper = jnp.maximum(ends[0], support[0]), jnp.minimum(ends[1], support[1])
    return jnp.where(lower >= upper, ends[0], lower), jnp.where(lower >= upper, ends[1], upper)


def _log_prob(dist: Any, x: Array) -> Array:
    return log_prob_of(dist, x)
