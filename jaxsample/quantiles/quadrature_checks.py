"""Whether a table's quadrature sees all of a derivative.

A step, or a weak pole, can be so narrow that its mass is right while the spike in its derivative
falls between the nodes. It shows in the slope along x, whose integral over a cell is known: the
change from end to end. What the nodes miss of that, times the speed at which the feature moves with
the parameters, is what they miss of the gradient.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample.analysis.rounding import rounding_error
from jaxsample.concave.tangents import with_slope
from jaxsample.core.floats import limits, step
from jaxsample.interval.evaluate import enclose, operations_with_no_rule
from jaxsample.quantiles.table import Quantiles
from jaxsample.tracing.staging import Staged, spec, stage

TOLERATED = 3e-3
"""The most of a typical derivative that may be missed. A kink, as in |x - m|, misses less."""

_TYPICAL_POINTS = 32
_POLE_REACH = 256  # floats


def misses_part_of_score(table: Quantiles, logdensity: Staged, moving: tuple[bool, ...]) -> Array:
    """For the derivative of a law."""

    def density(x: Array) -> Array:
        return jnp.exp(logdensity(x) - table.log_normalizer)

    def missed(x: Array, weights: Array, mass: Array) -> tuple[Array, Array]:
        slopes = jax.vmap(lambda x: slope_of(logdensity, x))(x)
        ends = jax.vmap(density)(x[-2:])
        noise = 4 * jnp.max(ends) * (rounding_error(logdensity, x[0]) + limits().eps)
        error = jnp.abs(mass * jnp.sum(weights * slopes[:-2]) - (ends[1] - ends[0])) - noise
        return error, _steepest(logdensity, x, slopes)

    return _misses(table, logdensity, moving, missed, panels=1)


def misses_part_of_mean(
    table: Quantiles, fn: Staged, moving: tuple[bool, ...], panels: int
) -> Array:
    """For the mean of the derivative of a scalar `fn`."""

    def missed(x: Array, weights: Array, mass: Array) -> tuple[Array, Array]:
        slopes, ends = jax.vmap(lambda x: slope_of(fn, x))(x), jax.vmap(fn)(x[-2:])
        # The nodes are spaced by mass, so here they are weighted by the gaps between them.
        order = jnp.concatenate([x[-2:-1], x[:-2], x[-1:]])
        integral = jnp.trapezoid(jnp.concatenate([slopes[-2:-1], slopes[:-2], slopes[-1:]]), order)
        noise = 4 * (rounding_error(fn, x[0]) + limits().eps * jnp.max(jnp.abs(ends)))
        error = (jnp.abs(integral - (ends[1] - ends[0])) - noise) * mass / (x[-1] - x[-2])
        return error, _steepest(fn, x, slopes)

    return _misses(table, fn, moving, missed, panels)


def _misses(
    table: Quantiles, fn: Staged, moving: tuple[bool, ...], missed: Any, panels: int
) -> Array:
    derivative = _in_some_direction(fn, moving, table)
    bounded = not operations_with_no_rule(derivative)

    def one(cell: tuple[Array, Array]) -> tuple[Array, Array]:
        x, mass = cell
        error, steepest = missed(x, weights, mass)
        seen = jax.vmap(derivative)(x)
        spread = jnp.nanmax(seen) - jnp.nanmin(seen)
        if bounded:  # the spike may lie between two floats
            reach = enclose(derivative, x[-2], x[-1]).value
            spread = jnp.fmax(
                spread, jnp.where(reach.hi - reach.lo < jnp.inf, reach.hi - reach.lo, 0)
            )
        lost = jnp.where((mass > 0) & (error > 0) & (spread > 0), error * (spread / steepest), 0)
        return lost, mass * jnp.sum(weights * jnp.abs(seen[:-2]))

    # A cell reaches to the start of the next, so that nothing falls between the two.
    nodes, weights = table.nodes(panels)
    after = step(table.upper, 1)
    upper = jnp.where(jnp.roll(table.lower, -1) == after, after, table.upper)
    mass = jnp.where((table.power > 0) | _beside_a_pole(table), 0, table.mass)
    errors, sizes = fn.map((jnp.column_stack([nodes, table.lower, upper]), mass), one)
    return jnp.nansum(errors) > TOLERATED * jnp.maximum(jnp.nansum(sizes), 1)


def _beside_a_pole(table: Quantiles) -> Array:
    """Cells whose few floats cannot follow a slope. Whether their pole moves is judged apart."""
    cells, is_pole = table.poles()
    poles = table.lower[cells][None]
    reach = step(poles, -_POLE_REACH), step(poles, _POLE_REACH)
    return jnp.any(
        is_pole[None] & (reach[0] <= table.lower[:, None]) & (table.upper[:, None] <= reach[1]), 1
    )


def slope_of(fn: Staged, x: Array) -> Array:
    """The derivative along x."""
    return with_slope(fn, x, "custom_vjp_call" not in fn.program.uses)[1]


def _steepest(fn: Staged, x: Array, slopes: Array) -> Array:
    """How much the slope varies in a cell, with the chord counted as one."""
    chord = (fn(x[-1]) - fn(x[-2])) / (x[-1] - x[-2])
    slopes = jnp.append(slopes, chord)
    return jnp.nanmax(slopes) - jnp.nanmin(slopes)


def _in_some_direction(fn: Staged, moving: tuple[bool, ...], table: Quantiles) -> Staged:
    """The derivative of `fn` as its arrays all move, each entry so that its own is about 1."""
    arrays = {i: a for i, a in enumerate(fn.arrays) if moving[i]}
    x = table.icdf((jnp.arange(_TYPICAL_POINTS, dtype=table.mass.dtype) + 0.5) / _TYPICAL_POINTS)
    forward = "custom_vjp_call" not in fn.program.uses and "while" in fn.program.uses
    differentiate = jax.jacfwd if forward else jax.grad
    slopes = jax.vmap(differentiate(lambda a, x: fn.with_arrays(a)(x)), (None, 0))(arrays, x)
    rng = np.random.default_rng(0)

    def direction(slopes: Array) -> Array:
        typical = jnp.nanmedian(jnp.abs(slopes), 0) + jnp.nanquantile(jnp.abs(slopes), 0.9, 0)
        weight = rng.choice([-1, 1], typical.shape) * rng.uniform(0.7, 1, typical.shape)
        weight = (weight / np.sqrt(typical.size)).astype(typical.dtype)
        return weight / jnp.where(typical > limits().eps ** 2, typical, 1)

    return stage(_derivative, (fn, jax.tree.map(direction, slopes)), spec())


def _derivative(subject: tuple[Staged, dict[int, Array]], x: Array) -> Array:
    fn, direction = subject
    arrays = {i: fn.arrays[i] for i in direction}

    def at(changed: dict[int, Array]) -> Array:
        return fn.with_arrays(changed)(x)

    if "custom_vjp_call" not in fn.program.uses:
        return jax.jvp(at, (arrays,), (direction,))[1]
    slopes = jax.grad(at)(arrays)
    return jnp.asarray(sum(jnp.sum(slopes[i] * direction[i]).astype(x.dtype) for i in direction))
