"""Tangents to a log-density, and the test of concavity that any two of them allow."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsample.analysis.rounding import rounding_error, tolerance
from jaxsample.core.arguments import Domain
from jaxsample.core.floats import limits, step
from jaxsample.tracing.compiled import compiled
from jaxsample.tracing.staging import Staged

_SLOPE_ROUNDING = 2.0**-12  # relative; a slope's own error is not followed through the jaxpr


class Tangent(NamedTuple):
    """The log-density and its slope at `x`."""

    x: Array
    value: Array
    slope: Array

    def at(self, x: Array) -> Array:
        return self.value + self.slope * (x - self.x)


class Evaluated(NamedTuple):
    """Tangents, and the rounding errors of their values."""

    tangent: Tangent
    error: Array


@compiled
def evaluate(logdensity: Staged, x: Array) -> Evaluated:
    """At a point, or at a vector of them. It is all of a hull that is compiled for each density."""

    def one(x: Array) -> Evaluated:
        return Evaluated(tangent(logdensity, x), rounding_error(logdensity, x))

    return logdensity.map(x, one) if x.ndim else one(x)


def tangent(logdensity: Staged, x: Array) -> Tangent:
    """At one point. A finite value with no usable slope becomes NaN."""
    value, slope = with_slope(logdensity, x, "custom_vjp_call" not in logdensity.program.uses)
    return Tangent(x, jnp.where(jnp.isfinite(value) & ~jnp.isfinite(slope), jnp.nan, value), slope)


def with_slope(fn: Any, x: Array, forward: bool = True) -> tuple[Any, Any]:
    """Value and derivative. Forward mode takes no NaN from the unused branch of a `where`."""
    return jax.jvp(fn, (x,), (jnp.ones_like(x),)) if forward else jax.value_and_grad(fn)(x)


def negligible_drop() -> float:
    """A concave log-density that has fallen this far has less mass beyond than any float holds."""
    return -math.log(limits().tiny)


def contradicts(p: Tangent, q: Tangent, error: Array) -> Array:
    """Whether either finite point lies above the other's tangent, beyond rounding."""

    def above(a: Tangent, b: Tangent) -> Array:
        noise = error + limits().eps * (jnp.abs(a.value) + jnp.abs(b.value))
        rise = a.slope * (b.x - a.x)
        return b.value - (a.value + rise) > tolerance(noise) + jnp.abs(rise) * _SLOPE_ROUNDING

    return jnp.isfinite(p.value) & jnp.isfinite(q.value) & (above(p, q) | above(q, p))


def walls(domain: Domain) -> Domain:
    """The first and last floats of a domain, or its infinite ends."""
    lower, upper = domain
    return (
        jnp.where(jnp.isinf(lower), lower, step(lower, 1)),
        jnp.where(jnp.isinf(upper), upper, step(upper, -1)),
    )
