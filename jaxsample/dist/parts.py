"""Evaluate a distribution of any library as a part of another, also outside its support."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample.core.arguments import Shape, as_key, as_real, as_shape
from jaxsample.core.bits import Stream
from jaxsample.core.compiled import compiled, refusing_gradient, stopped
from jaxsample.core.floats import limits, real, within_floats
from jaxsample.core.foreign import support_of
from jaxsample.core.proposal import is_discrete, log_prob_of, point_of, stage_sampler
from jaxsample.core.record import Record, static
from jaxsample.core.staging import Staged, spec, spec_of, stage, stage_function
from jaxsample.core.status import Report, only_if
from jaxsample.dist.base import Family
from jaxsample.dist.bisection import quantile_of
from jaxsample.dist.discrete import Weighted, from_weights


def log_prob_anywhere(dist: Any, x: Array) -> Array:
    value = log_prob_of(dist, x)
    # Other libraries may give NaN outside the support. A bad parameter of ours stays NaN.
    return value if isinstance(dist, Record) else jnp.where(jnp.isnan(value) & jnp.all(x == x), -jnp.inf, value)


def cdf_anywhere(dist: Any, x: Array) -> Array:
    if isinstance(dist, Record):
        return dist.cdf(x)  # type: ignore[attr-defined]
    value = dist.cdf(jnp.clip(x, *support_of(dist)))
    return jnp.where(jnp.isnan(value) & (x == x), (x > 0).astype(value.dtype), value)


def at_points(fn: Callable[[Array], Array], x: Array, rank: int) -> Array:
    """`fn` of one point with `rank` axes, at each point of `x`."""
    for _ in range(x.ndim - rank):
        fn = jax.vmap(fn)
    return fn(x)


