"""The generalised inverse inf{x : F(x) >= u}, by bisection in the order of the floats."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsample.core.arguments import Domain, as_real
from jaxsample.core.floats import halfway, limits, step, within_floats
from jaxsample.core.status import only_if
from jaxsample.tracing.compiled import canonical, compiled, jvp_of_moving, stopped
from jaxsample.tracing.staging import Staged, spec, stage


def at_each(function: Staged, x: Array) -> Array:
    """A function of one scalar, or of arrays like `x`, at each element."""
    if function.program.result.shape == x.shape:
        return function(x)
    return function.map(x.ravel()).reshape(x.shape)


@compiled
def invert(cdf: Staged, domain: Domain, u: Array) -> Array:
    """The least float whose CDF reaches `u`."""
    lower, upper = within_floats(domain)

    def halve(_: Any, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = halfway(*ends)
        value = at_each(cdf, middle)
        # A NaN is taken for overflow far out: the CDF is 1 to the right and 0 to the left.
        reached = jnp.where(jnp.isnan(value), middle > 0, value >= jnp.maximum(u, limits().tiny))
        reached &= middle > ends[0]
        return jnp.where(reached, ends[0], middle), jnp.where(reached, middle, ends[1])

    start = jnp.full_like(u, step(lower, -1)), jnp.full_like(u, upper)
    return only_if((u >= 0) & (u <= 1), lax.fori_loop(0, limits().bits + 1, halve, start)[1])


def quantile_of(dist: Any, u: Array) -> Array:
    """The differentiable inverse of `dist.cdf`, for `u` with the shape of the result."""
    functions = (stage(_method, dist, spec(u.shape), options=(m,)) for m in ("cdf", "log_prob"))
    support = tuple(jnp.asarray(as_real(end, "support")) for end in dist.support)
    return _solve(*canonical((*functions, stopped(support), u)))


def _method(dist: Any, x: Array, name: str) -> Array:
    return getattr(dist, name)(x)


@jax.custom_jvp
def _solve(cdf: Staged, log_prob: Staged, support: Domain, u: Array) -> Array:
    return invert(cdf, support, u)


def _solve_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    x = _solve(*primals)
    shortfall = jvp_of_moving(lambda cdf, _, __, u: u - cdf(x), primals, tangents)
    return x, shortfall * jnp.exp(-primals[1](x))


_solve.defjvp(_solve_jvp, symbolic_zeros=True)
