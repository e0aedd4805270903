"""A distribution from its CDF, by the generalised inverse inf{x : F(x) >= u}."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxsample.core.arguments import WHOLE_LINE, Domain, Shape, as_domain, as_real
from jaxsample.core.floats import halfway, limits, step
from jaxsample.core.status import Report, Status, first_failure, only_if, raise_if_failed
from jaxsample.dist.bisection import at_each, invert
from jaxsample.random import uniform
from jaxsample.tracing.compiled import compiled, stopped, without_gradient
from jaxsample.tracing.recipe import storable
from jaxsample.tracing.staging import Staged, spec, stage_scalar

_FEWEST_ROUNDINGS = 1000  # between two values of a CDF, for their difference to be a probability
_SLACK = 1e-4  # by which a CDF may fall, or miss 0 or 1, through its own rounding


def from_cdf(
    cdf: Callable[[Array], Any], *, domain: Domain = WHOLE_LINE, throw: bool = True
) -> "Inverted":
    """The distribution with this CDF, which may have jumps and flat stretches.

    Each quantile is found by bisection in the order of the floats: 32 evaluations of `cdf`, or 64
    in float64, whatever the scale.

    Args:
        cdf: A scalar in, P(X <= x) out. It must never fall, and must reach 0 and 1.
        domain: `(lower, upper)`, ends included, so that an atom may sit on one.
        throw: Whether a failure raises, where it can.

    Raises:
        SamplingError: `BAD_PARAMETER` if `cdf` is seen not to be one; `NAN_DENSITY`.

    >>> censored = js.dist.from_cdf(lambda x: jnp.where(x < 2, x / 4, 1), domain=(0, 2))
    >>> print(censored.icdf(jnp.array([0.25, 0.75])))
    [1. 2.]
    """
    staged, domain = storable(stage_scalar, cdf, spec(), "cdf"), as_domain(domain, scalar=True)
    dist = Inverted(staged, domain, status=_examine(*stopped((staged, domain))))
    raise_if_failed(dist, throw)
    return dist


class Inverted(Report):
    """What `from_cdf` returns."""

    function: Staged = dataclasses.field(repr=False)
    support: Domain

    _messages: ClassVar = {
        Status.BAD_PARAMETER: "cdf must rise from 0 to 1 over the domain, and never fall.",
        Status.NAN_DENSITY: "cdf is NaN where there is mass. Declare the support with domain=.",
    }

    def sample(self, key: Array, shape: Shape = ()) -> Array:
        """Draws."""
        return self.icdf(uniform(key, shape))

    def icdf(self, u: Any) -> Array:
        """The least float whose CDF reaches `u`."""
        remedy = "js.dist.from_logdensity has one."
        x = without_gradient(
            "from_cdf", remedy, invert, self.function, self.support, as_real(u, "u")
        )
        return only_if(self.status == 0, x)

    def cdf(self, x: Any) -> Array:
        """P(X <= x), elementwise."""
        return _cdf(self.function, self.support, as_real(x, "x"))

    def log_prob(self, x: Any) -> Array:
        """The logarithm of the CDF's slope: the density of the part that has no atoms."""
        x = jnp.asarray(as_real(x, "x"))
        return jnp.log(jax.jvp(self.cdf, (x,), (jnp.ones_like(x),))[1])


def truncated_by_cdf(dist: Any, domain: Domain, throw: bool) -> Inverted:
    """Any distribution with a CDF, given that it lies in a closed interval. Atoms are kept."""
    lower, upper = map(jnp.asarray, as_domain(domain, scalar=True, closed=True))
    one_float = stopped(jnp.where(jnp.isinf(lower), 0, lower - step(stopped(lower), -1)))
    start = jnp.where(jnp.isinf(lower), 0, dist.cdf(lower - one_float))
    mass = dist.cdf(upper) - start
    cdf = jax.tree_util.Partial(_rescaled, dist, start, mass)
    law = from_cdf(cdf, domain=(lower, upper), throw=False)
    coarse = stopped(mass < _FEWEST_ROUNDINGS * limits().eps * start)
    earlier = getattr(dist, "status", jnp.zeros((), int))
    law = law.replace(status=first_failure(earlier, (coarse, Status.PRECISION_LOSS), law.status))
    raise_if_failed(law, throw)
    return law


def _rescaled(dist: Any, start: Array, mass: Array, x: Array) -> Array:
    return (dist.cdf(x) - start) / mass


@compiled
def _cdf(function: Staged, domain: Domain, x: Array) -> Array:
    below, above = (x < domain[0]) | (x == -jnp.inf), x >= domain[1]
    inside = at_each(function, jnp.where(below | above, halfway(*stopped(domain)), x))
    return jnp.where(below, 0, jnp.where(above, 1, inside))


@compiled
def _examine(function: Staged, domain: Domain) -> Array:
    u = jnp.linspace(_SLACK, 1 - _SLACK, 129, dtype=limits().dtype)
    x = invert(function, domain, u)
    points = jnp.concatenate([jnp.stack([x[:-1], x[:-1] / 2 + x[1:] / 2], 1).ravel(), x[-1:]])
    values = at_each(function, jnp.append(points, jnp.minimum(domain[1], limits().max)))
    wrong = (
        jnp.any(values[1:] < values[:-1] - _SLACK)
        | jnp.any(values > 1 + _SLACK)
        | (values[-2] < u[-1])
    )
    wrong |= (x[0] <= -limits().max) | ~(domain[0] < domain[1])
    return first_failure(
        (jnp.any(jnp.isnan(values[:-1])), Status.NAN_DENSITY), (wrong, Status.BAD_PARAMETER)
    )
