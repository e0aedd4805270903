"""The range of floats on which a density can be evaluated with no overflow."""

import math

import jax.numpy as jnp
from jax import Array

from jaxsample.analysis.probing import Probe
from jaxsample.core.arguments import Domain
from jaxsample.core.floats import FAR_OUT, limits, step
from jaxsample.core.status import Failure, Status, first_failure, worst
from jaxsample.envelope.frontier import Frontier, follow
from jaxsample.tracing.compiled import bookkeeping
from jaxsample.tracing.staging import Staged

_FEWEST_PROBES = 128  # 32 on the way to each end: in float32, one in every factor of 300
_POLE_FLOATS = 64  # a pole may be infinite on so many floats
_NOTICEABLE = 1000  # times the mass on one float at the peak, which is about 1e-4 of the whole


def kept_range(logdensity: Staged, domain: Domain, probes: int) -> Frontier:
    """The search whose `ends_of` are the domain's floats, less the overflow at their ends."""
    start = _to_the_ends(domain, probes=max(probes, _FEWEST_PROBES))
    return follow(logdensity, _has_no_overflow, start)


@bookkeeping
def ends_of(kept: Frontier) -> tuple[Array, Array]:
    """The lower ends and the upper ends of two intervals: the negative floats and the positive."""
    return kept.found[:2], kept.found[2:]


@bookkeeping
def _to_the_ends(domain: Domain, *, probes: int) -> Frontier:
    first, last = step(domain[0], 1), step(domain[1], -1)
    lower = jnp.stack([first, jnp.maximum(first, limits().tiny)])
    upper = jnp.stack([jnp.minimum(last, -limits().tiny), last])
    inner, outer = jnp.concatenate([upper, lower]), jnp.concatenate([lower, upper])
    return Frontier.between(inner, outer, jnp.tile(lower <= upper, 2), probes)


def _has_no_overflow(seen: Probe) -> Array:
    return (seen.value != jnp.inf) & ~(jnp.isnan(seen.value) & (seen.overflows.indeterminate > 0))


def overflow_in_mass(
    kept: Frontier, values: Array, domain: Domain, log_float_mass: Array
) -> Failure:
    """Fail if the range ends short of the domain, at an ordinary float where there is mass.

    `values` are the log-density at `kept.found`.
    """
    x = kept.found
    beyond = step(x, jnp.array([-1, -1, 1, 1], int) * _POLE_FLOATS)
    short = (domain[0] < beyond) & (beyond < domain[1]) & (domain[0] < x) & (x < domain[1])
    ordinary = (jnp.abs(x) < FAR_OUT) & (jnp.abs(x) > 1 / FAR_OUT)
    heavy = log_mass_nearby(values, jnp.abs(x)) > log_float_mass + math.log(_NOTICEABLE)
    return worst(first_failure((short & ordinary & heavy, Status.PRECISION_LOSS)), x)


def log_mass_nearby(value: Array, distance: Array) -> Array:
    """A guess at the mass just past a point: its density times a tenth of its distance."""
    return value + jnp.log(distance / 10)


def beyond_range(lower: Array, upper: Array, values: Array, most: Array) -> tuple[Array, Array]:
    """Whether a cell is so far out that a NaN in it is an overflow; and whether to drop it.

    `kept_range` alone is not enough: `a * x - exp(x)` is NaN in one kernel and `-inf` in another,
    as the multiplication is fused or not. `edges.py` checks that what is dropped has no mass.
    """
    if lower.ndim:
        return jnp.bool(False), jnp.bool(False)
    sizes = jnp.abs(lower), jnp.abs(upper)
    near, far = jnp.minimum(*sizes), jnp.maximum(*sizes)
    unknown = jnp.all(jnp.isnan(values)) | (~(most < jnp.inf) & ~jnp.any(values > -jnp.inf))
    return near > FAR_OUT, (near > FAR_OUT) & (far / 2 < near) & unknown
