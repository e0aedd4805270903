"""Evaluate a density at some points, with all that is known of how the floats treated it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsample.analysis.overflow import Overflows, count_overflows
from jaxsample.analysis.rounding import value_and_error
from jaxsample.tracing.compiled import set_up_if_cheap
from jaxsample.tracing.staging import Staged


class Probe(NamedTuple):
    """A log-density's values, their rounding errors, and what overflowed on the way to them."""

    value: Array
    error: Array
    overflows: Overflows


@set_up_if_cheap
def probe(fn: Staged, points: Array) -> Probe:
    """At each of a vector of points. Callers keep to one length, so that it compiles once."""

    def one(x: Array) -> Probe:
        followed, error = value_and_error(fn, x)
        own = followed if fn.program.calls_host else fn(x)
        return Probe(jnp.where(jnp.isnan(own), followed, own), error, count_overflows(fn, x))

    return fn.map(points, one)


def padded(points: Array, count: int) -> Array:
    """`points`, with the first repeated at their end to make up `count`."""
    spare = jnp.broadcast_to(points[:1], (count - len(points), *points.shape[1:]))
    return jnp.concatenate([points, spare])
