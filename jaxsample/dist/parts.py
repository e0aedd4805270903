"""Evaluate a distribution of any library as a part of another, also outside its support."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsample.core.record import Record
from jaxsample.trials.foreign import support_of
from jaxsample.trials.proposal import log_prob_of


def log_prob_anywhere(dist: Any, x: Array) -> Array:
    value = log_prob_of(dist, x)
    if isinstance(dist, Record):  # a bad parameter of ours stays NaN
        return value
    return jnp.where(jnp.isnan(value) & jnp.all(x == x), -jnp.inf, value)


def cdf_anywhere(dist: Any, x: Array) -> Array:
    if isinstance(dist, Record):
        return dist.cdf(x)  # type: ignore[attr-defined]
    lower, upper = support_of(dist)
    value = jnp.where(x < lower, 0, dist.cdf(jnp.clip(x, lower, upper)))
    return jnp.where(jnp.isnan(value) & (x == x), (x > 0).astype(value.dtype), value)


def at_points(fn: Callable[[Array], Array], x: Array, rank: int) -> Array:
    """`fn` of one point with `rank` axes, at each point of `x`."""
    for _ in range(x.ndim - rank):
        fn = jax.vmap(fn)
    return fn(x)
