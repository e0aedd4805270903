"""The cases in which an implicit gradient would be silently wrong, and so is refused."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample.analysis.rounding import rounding_error
from jaxsample.core.arguments import Domain
from jaxsample.core.floats import NEAR_ZERO, adjacent, halfway, limits, step
from jaxsample.core.status import first_failure
from jaxsample.envelope.geometry import few_floats
from jaxsample.interval.evaluate import enclose, operations_with_no_rule
from jaxsample.interval.jumps import may_move_a_jump
from jaxsample.quantiles.quadrature_checks import (
    TOLERATED,
    misses_part_of_mean,
    misses_part_of_score,
    slope_of,
)
from jaxsample.quantiles.table import PANELS, Quantiles
from jaxsample.tracing.compiled import compiled
from jaxsample.tracing.staging import Staged, spec, stage

_LEAST_JUMP = 1e-6  # in the log-density: less is where two formulas for one function meet
_LEAST_SWEPT = 1e-12  # the mass that a jump sweeps as it moves its own distance from the middle
_POLE_HEIGHT = 40.0  # a normalised log-density above this is a pole's
_SOME_MASS = 1e-6  # on each side of a valley, for it to be one
_SPARSE = 1e-3  # a valley has less than this of the density that a tail would have there
_NARROWEST_GAP = 1e-9  # of the quartiles' distance: cells around 0 are dropped for having no mass
_NEAR_POLE = 64  # floats, or times the distance from 0, at which the score is looked at again
_POLE_GROWTH = 8  # a score that shrinks more than this on the way there goes as 1 / distance

_FAILED, _VALLEY, _JUMP, _POLE, _SHARP, _STEP_IN_FN = range(1, 7)
OBSTACLES = {
    _VALLEY: "the density has a gap or an empty valley, and the gradient of a draw misses the mass "
    "that crosses it. Differentiate js.dist.from_logdensity(...).expect(fn), or use a score "
    "function.",
    _JUMP: "the density has a jump that moves with the parameters, and its gradient would miss the "
    "mass that the jump sweeps over. If it is an end of the support, declare it with domain=.",
    _POLE: "the density has a pole that moves with the parameters, so its gradient cannot be "
    "computed. Draw with the pole held fixed, and shift or scale the draws afterwards.",
    _SHARP: "the density has a step or a cusp that moves with the parameters, and is too sharp for "
    "its gradient to be computed. Draw with it held fixed, and shift or scale the draws "
    "afterwards; or make it gentler.",
    _STEP_IN_FN: "fn has a jump or a sharp step that moves with the parameters, and the gradient "
    "of its mean would miss the mass that it sweeps over. For a probability, differentiate cdf.",
}


@compiled
def obstacle_in_density(
    table: Quantiles,
    logdensity: Staged,
    domain: Domain,
    *,
    moving: tuple[bool, ...],
    ends: tuple[bool, ...],
    draws: bool,
) -> Array:
    """0, or why there is no gradient with respect to the `moving` arrays and `ends`."""
    jump: Any = may_move_a_jump(logdensity, moving)
    if jump and not operations_with_no_rule(logdensity):
        first, middle, third = _quartiles(table)

        def matters(x: Array, values: Array) -> Array:
            reach = jnp.maximum(jnp.abs(x - middle), third - first)
            swept = jnp.ptp(jnp.exp(values - table.log_normalizer)) * reach
            # The support may start at 0 with a pole, but a jump there has not moved.
            pole = jnp.max(values) - table.log_normalizer > _POLE_HEIGHT
            return (swept > _LEAST_SWEPT) & (jnp.ptp(values) > _LEAST_JUMP) & ~pole

        jump = _has_jump(table, logdensity, domain, matters)
    sharp = (
        any(moving) and not table.on_integers and misses_part_of_score(table, logdensity, moving)
    )
    return first_failure(
        (table.status != 0, _FAILED),
        (draws and _has_valley(table), _VALLEY),
        (any(moving) and _pole_moves(table, logdensity, moving), _POLE),
        (any(ends) and _end_is_a_pole(table, logdensity, domain, ends), _POLE),
        (jump, _JUMP),
        (sharp, _SHARP),
    )


@compiled
def obstacle_in_mean(
    table: Quantiles, fn: Staged, domain: Domain, *, moving: tuple[bool, ...]
) -> Array:
    """0, or why the mean of `fn` has no gradient with respect to its `moving` arrays."""
    fn = stage(_as_one_number, fn, spec())
    moving = (False,) * (len(fn.arrays) - len(moving)) + moving
    jump: Any = may_move_a_jump(fn, moving)
    if jump and not operations_with_no_rule(fn):
        jump = _has_jump(table, fn, domain, lambda *_: jnp.bool(True))
    return first_failure((jump | misses_part_of_mean(table, fn, moving, PANELS), _STEP_IN_FN))


def _as_one_number(fn: Staged, x: Array) -> Array:
    """The results, summed with weights that are unlikely to let two jumps cancel."""
    flat = jnp.concatenate([y.astype(x.dtype).ravel() for y in jax.tree.leaves(fn(x))])
    return jnp.sum(flat * np.random.default_rng(0).uniform(0.5, 1, flat.size).astype(x.dtype))


def _quartiles(table: Quantiles) -> Array:
    return table.icdf(jnp.array([0.25, 0.5, 0.75], table.mass.dtype))


def _has_valley(table: Quantiles) -> Array:
    """In a tail, density times distance from the middle is near the mass beyond; here, far less."""
    first, middle, third = _quartiles(table)
    beyond = jnp.minimum(table.below[:-1], table.above)
    reach = jnp.maximum(jnp.abs(table.lower - middle), third - first)
    sparse = (beyond > _SOME_MASS) & (table.mass * reach < _SPARSE * beyond * table.width)
    ends, starts = table.upper[:-1], table.lower[1:]
    gap = ~jax.vmap(few_floats)(ends, starts) & (starts - ends > _NARROWEST_GAP * (third - first))
    inner = jnp.minimum(table.below[1:-1], table.above[:-1]) > _SOME_MASS
    return jnp.any(sparse) | jnp.any(gap & inner)


def _has_jump(
    table: Quantiles, fn: Staged, domain: Domain, matters: Callable[[Array, Array], Array]
) -> Array:
    """Follow any undecided branch in each cell down to two floats, and compare them."""

    def undecided(a: Array, b: Array) -> Array:
        return enclose(fn, a, b).full_slope().may_be_nan()

    def jump(cell: tuple[Array, Array]) -> Array:
        a = jnp.maximum(step(cell[0], -1), step(domain[0], 1))
        b = jnp.minimum(cell[1], step(domain[1], -1))

        def halve(_: Any, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = halfway(*ends)
            left, done = undecided(ends[0], middle), adjacent(*ends)
            return jnp.where(done | left, ends[0], middle), jnp.where(done | ~left, ends[1], middle)

        a, b = lax.fori_loop(0, limits().bits, halve, (a, b))
        values = jax.vmap(fn)(jnp.stack([a, b]))
        slope = jnp.nan_to_num(
            jnp.max(jnp.abs(jax.vmap(lambda x: slope_of(fn, x))(jnp.stack([a, b])))), posinf=0
        )
        beyond_rounding = jnp.ptp(values) > 8 * (
            rounding_error(fn, a) + slope * (b - a) + limits().tiny
        )
        return undecided(a, b) & beyond_rounding & matters(a, values)

    # A cell reaches to the start of the next, since those between, as around 0, were dropped.
    following = jnp.append(table.lower[1:], jnp.inf)
    reach = jnp.maximum(step(table.upper, 1), jnp.where(following < jnp.inf, following, -jnp.inf))
    return jnp.any((table.mass > 0) & fn.map((table.lower, reach), jump))


def _end_is_a_pole(
    table: Quantiles, logdensity: Staged, domain: Domain, ends: tuple[bool, ...]
) -> Array:
    """Whether the density still changes between a moving end and the cells, as x**0.01 does."""
    last = jnp.max(jnp.where(table.mass > 0, table.upper, -jnp.inf))
    points = jnp.array([[step(domain[0], 1), step(domain[1], -1)], [table.lower[0], last]])
    at_end, at_cell = jnp.exp(jax.vmap(jax.vmap(logdensity))(points) - table.log_normalizer)
    first, _, third = _quartiles(table)
    changes = jnp.abs(at_end - at_cell) * (third - first) > TOLERATED
    return jnp.any(changes & jnp.isfinite(jnp.stack(domain)) & np.array(ends))


def _pole_moves(table: Quantiles, logdensity: Staged, moving: tuple[bool, ...]) -> Array:
    """Beside a fixed pole the score grows as a logarithm; beside a moving one, as 1 / distance."""
    atoms, is_pole = table.poles()

    def size(x: Array) -> Array:
        arrays = {i: a for i, a in enumerate(logdensity.arrays) if moving[i]}
        slopes = jax.grad(lambda arrays: logdensity.with_arrays(arrays)(x))(arrays)
        return jnp.asarray(sum(jnp.sum(jnp.abs(g)).astype(x.dtype) for g in slopes.values()))

    x = table.lower[atoms]
    sizes = jax.vmap(size)(
        jnp.concatenate([x, step(x, _NEAR_POLE), step(x, -_NEAR_POLE), _NEAR_POLE * x])
    ).reshape(4, -1)
    further = jnp.where(jnp.abs(x) < NEAR_ZERO, sizes[3], jnp.fmax(sizes[1], sizes[2]))
    return jnp.any(is_pole & ~(sizes[0] <= _POLE_GROWTH * further + 1))
