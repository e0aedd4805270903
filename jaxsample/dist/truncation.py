"""Truncate any one-dimensional distribution."""

import enum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample.core.arguments import Domain, as_domain
from jaxsample.core.integers import integer_ends, is_integer
from jaxsample.dist.cdf import Inverted, truncated_by_cdf
from jaxsample.dist.discrete import Weighted
from jaxsample.dist.lattice import Lattice, from_logpmf
from jaxsample.dist.mixtures import Mixture
from jaxsample.dist.numeric import from_logdensity
from jaxsample.dist.transformation import Transformed
from jaxsample.trials.proposal import is_discrete, log_prob_of, point_of


def truncate(dist: Any, lower: Any = -np.inf, upper: Any = np.inf, *, throw: bool = True) -> Any:
    """`dist`, given that it lies between `lower` and `upper`.

    It works from `dist.log_prob`, not from a difference of CDFs, so it is right however far out the
    interval lies. The result is that of `from_logdensity`, gradients included; or, for a
    distribution on the integers, that of `from_logpmf`, with the ends included. A law with
    other atoms, such as a spike and a slab, is cut through its CDF and gives that of `from_cdf`.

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
    kind, domain = _kind_of(dist), (lower, upper)
    ends = as_domain(domain, scalar=True, closed=kind is not _Kind.DENSITY)
    if isinstance(dist, Weighted):
        return dist._truncated(domain, throw)
    if kind is _Kind.OTHER_ATOMS:
        return truncated_by_cdf(dist, domain, throw)
    log_prob, support = jax.tree_util.Partial(_log_prob, dist), getattr(dist, "support", None)
    if isinstance(dist, Lattice):
        return from_logpmf(log_prob, domain=_within(integer_ends(domain), dist.ends), throw=throw)
    if kind is _Kind.INTEGERS:
        return from_logpmf(log_prob, domain=domain, throw=throw)
    ends = _within(ends, support) if isinstance(support, tuple) else ends
    return from_logdensity(log_prob, domain=ends, throw=throw)


class _Kind(enum.Enum):
    DENSITY = enum.auto()
    INTEGERS = enum.auto()
    OTHER_ATOMS = enum.auto()


def _kind_of(dist: Any) -> _Kind:
    if is_integer(point_of(dist)):
        return _Kind.INTEGERS
    if isinstance(dist, Mixture):
        kinds = set(map(_kind_of, dist.components))
        return kinds.pop() if len(kinds) == 1 else _Kind.OTHER_ATOMS
    if isinstance(dist, Transformed):
        return _Kind.DENSITY if _kind_of(dist.base) is _Kind.DENSITY else _Kind.OTHER_ATOMS
    if isinstance(dist, Weighted | Inverted):
        return _Kind.OTHER_ATOMS
    return _Kind.INTEGERS if is_discrete(dist) else _Kind.DENSITY


def _within(ends: Domain, support: Domain) -> Domain:
    """An interval that misses the support is kept as it is, to be reported as having no mass."""
    lower, upper = jnp.maximum(ends[0], support[0]), jnp.minimum(ends[1], support[1])
    return jnp.where(lower >= upper, ends[0], lower), jnp.where(lower >= upper, ends[1], upper)


def _log_prob(dist: Any, x: Array) -> Array:
    return log_prob_of(dist, x)
