"""The cases in which an implicit gradient would be silently wrong, and so is refused."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsample.core.arguments import Domain
from jaxsample.core.compiled import compiled
from jaxsample.core.floats import adjacent, halfway, limits, step
from jaxsample.core.rounding import rounding_error
from jaxsample.core.staging import Staged
from jaxsample.core.status import first_failure
from jaxsample.envelope.cells import few_floats
from jaxsample.envelope.quantiles import Quantiles
from jaxsample.interval.evaluate import enclose, operations_with_no_rule
from jaxsample.interval.jumps import may_move_a_jump

_FAILED, _VALLEY, _JUMP, _POLE = 1, 2, 3, 4
HAZARDS = {
    _VALLEY: "the density has a gap or an empty valley, and the gradient of a draw misses the mass "
    "that crosses it. Differentiate js.dist.from_logdensity(...).expect(fn), or use a score "
    "function.",
    _JUMP: "the density has a jump that moves with the parameters, and its gradient would miss the "
    "mass that the jump sweeps over. If it is an end of the support, declare it with domain=.",
    _POLE: "the density has a pole that moves with the parameters, so its gradient cannot be "
    "computed. Draw with the pole held fixed, and shift or scale the draws afterwards.",
}


@compiled
def hazard(
    table: Quantiles, logdensity: Staged, domain: Domain, *, moving: tuple[bool, ...], draws: bool
) -> Array:
    """0, or why there is no gradient with respect to the `moving` arrays."""
    jump: Any = may_move_a_jump(logdensity, moving)
    if jump and not operations_with_no_rule(logdensity):
        jump = _has_jump(table, logdensity, domain)
    return first_failure(
        (table.status != 0, _FAILED),
        (draws and _has_valley(table), _VALLEY),
        (any(moving) and _pole_moves(table, logdensity, moving), _POLE),
        (jump, _JUMP),
    )


def _quartiles(table: Quantiles) -> Array:
    return table.icdf(jnp.array([0.25, 0.5, 0.75], table.mass.dtype))


def _has_valley(table: Quantiles) -> Array:
    """In a tail, density times distance from the middle is near the mass beyond; here, far less."""
    first, middle, third = _quartiles(table)
    beyond = jnp.minimum(table.below[:-1], table.above)
    reach = jnp.maximum(jnp.abs(table.lower - middle), third - first)
    sparse = (beyond > 1e-6) & (table.mass * reach < 1e-3 * beyond * table.width)
    ends, starts = table.upper[:-1], table.lower[1:]
    gap = ~jax.vmap(few_floats)(ends, starts) & (starts - ends > 1e-9 * (third - first))
    inner = jnp.minimum(table.below[1:-1], table.above[:-1]) > 1e-6
    return jnp.any(sparse) | jnp.any(gap & inner)


def _has_jump(table: Quantiles, logdensity: Staged, domain: Domain) -> Array:
    """Follow any undecided branch in each cell down to two floats, and compare them."""
    first, _, third = _quartiles(table)

    def undecided(a: Array, b: Array) -> Array:
        return enclose(logdensity, a, b).full_slope().may_be_nan()

    def jump(cell: tuple[Array, Array]) -> Array:
        a = jnp.maximum(step(cell[0], -1), step(domain[0], 1))
        b = jnp.minimum(step(cell[1], 1), step(domain[1], -1))

        def halve(_: Any, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = halfway(*ends)
            left, done = undecided(ends[0], middle), adjacent(*ends)
            return jnp.where(done | left, ends[0], middle), jnp.where(done | ~left, ends[1], middle)

        a, b = lax.fori_loop(0, limits().bits, halve, (a, b))
        values = jax.vmap(logdensity)(jnp.stack([a, b]))
        size = jnp.ptp(jnp.exp(values - table.log_normalizer)) * (third - first)
        beyond_rounding = jnp.ptp(values) > 1e-4 + 8 * rounding_error(logdensity, a)
        # The support may start at 0 with a pole, but a jump there has not moved.
        pole = jnp.max(values) - table.log_normalizer > 40
        return undecided(a, b) & beyond_rounding & (size > 1e-4) & ~pole

    return jnp.any((table.mass > 0) & logdensity.map((table.lower, table.upper), jump))


def _pole_moves(table: Quantiles, logdensity: Staged, moving: tuple[bool, ...]) -> Array:
    """Beside a fixed pole the score grows as a logarithm; beside a moving one, as 1 / distance."""
    _, atoms = lax.top_k(jnp.where((table.power > 0) & (table.power < 0.98), table.mass, -1), 4)
    is_pole = (table.power[atoms] > 0) & (table.power[atoms] < 0.98) & (table.mass[atoms] > 0)

    def size(x: Array) -> Array:
        arrays = {i: a for i, a in enumerate(logdensity.arrays) if moving[i]}
        slopes = jax.grad(lambda arrays: logdensity.with_arrays(arrays)(x))(arrays)
        return jnp.asarray(sum(jnp.sum(jnp.abs(g)).astype(x.dtype) for g in slopes.values()))

    x = table.lower[atoms]
    sizes = jax.vmap(size)(jnp.concatenate([x, step(x, 64), step(x, -64), 64 * x])).reshape(4, -1)
    further = jnp.where(jnp.abs(x) < 1e-12, sizes[3], jnp.fmax(sizes[1], sizes[2]))
    return jnp.any(is_pole & ~(sizes[0] <= 8 * further + 1))
