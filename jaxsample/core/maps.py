"""Maps from the whole line onto an interval, and from the whole space onto a simplex."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxsample.core.arguments import Domain

SIMPLEX = "simplex"
"""As a site's domain: its entries are positive, and sum to 1 along the last axis."""

OFF_THE_SIMPLEX = 1e-4
"""How far from 1 such a sum may be: well above its rounding, and well below a mistake."""


def is_simplex(domain: object) -> bool:
    return isinstance(domain, str) and domain == SIMPLEX


def onto(ends: Domain, y: Array) -> tuple[Array, Array]:
    """Each entry as a point between `ends`, and the logarithm of the map's slope there.

    With one finite end it is an exponential away from that end; with two, a logistic between them.
    """
    lower, upper = (jnp.broadcast_to(end, y.shape) for end in ends)
    below, above, width = jnp.isfinite(lower), jnp.isfinite(upper), upper - lower
    grown = jnp.exp(jnp.where(below & above, -jnp.abs(y), y))
    near = width * grown / (1 + grown)  # measured from the nearer end, to keep its digits
    between = jnp.where(y < 0, lower + near, upper - near)
    beyond = jnp.where(below, lower + grown, upper - grown)
    log_logistic = jnp.log(width / (1 + grown) ** 2) - jnp.abs(y)
    x = jnp.where(below & above, between, jnp.where(below | above, beyond, y))
    return x, jnp.where(below & above, log_logistic, jnp.where(below | above, y, 0))


def from_domain(ends: Domain, x: Array) -> Array:
    """The inverse of `onto`. An entry on an end, or past it, goes to 0."""
    lower, upper = (jnp.broadcast_to(end, x.shape) for end in ends)
    below, above = jnp.isfinite(lower), jnp.isfinite(upper)
    from_lower, from_upper = jnp.where(below, x - lower, 1), jnp.where(above, upper - x, 1)
    y = jnp.where(below | above, jnp.log(jnp.where(below, from_lower / from_upper, from_upper)), x)
    return jnp.where(jnp.isfinite(y), y, 0)


def onto_simplex(y: Array) -> tuple[Array, Array]:
    """From log-ratios to the last entry; and the logarithm of the Jacobian, for all the rows."""
    logs = jax.nn.log_softmax(jnp.concatenate([y, jnp.zeros((*y.shape[:-1], 1), y.dtype)], -1))
    return jnp.exp(logs), jnp.sum(logs)


def from_simplex(x: Array) -> Array:
    return jnp.log(x[..., :-1] / x[..., -1:])
