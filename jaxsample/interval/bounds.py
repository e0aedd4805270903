"""Bounds on a function over a cell: the plain enclosure, cut down by the mean-value form.

The plain enclosure is loose by the cell's width where the point appears more than once, as in a
likelihood. The value at a centre, plus the gradient's bounds times the distance from it, is loose
only by the width squared. Baumann's (1988) centres make it exact wherever the function is monotone.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsample.core.floats import FAR_OUT, limits
from jaxsample.interval.jet import Jet

_GRACE = 0.02  # a contradiction up to this, in the logarithm, may be a special function's own error
_ROUNDINGS = 16  # in units of eps, for the few operations of a mean-value form


class Bounds(NamedTuple):
    """Bounds, never NaN, and two evaluated points: where the top and the bottom may be."""

    lo: Array
    hi: Array
    points: Array
    values: Array
    errors: Array
    steepness: Array  # the most that the function can change along each axis
    refuted: Array  # the highest value or bound that a true value contradicts; `-inf` if none does


def centres(jet: Jet, lower: Array, upper: Array) -> Array:
    """The two points of a cell from which the slope's bounds give the least top and bottom."""
    least, most = jet.full_slope().lo, jet.full_slope().hi
    turns = (least < 0) & (most > 0) & jnp.isfinite(most - least)
    along = jnp.where(turns, most / (most - least), jnp.where(most <= 0, 0, 1))
    along, lower, upper = jnp.stack([along, 1 - along]), lower[None], upper[None]
    return jnp.clip(lower * (1 - along) + upper * along, lower, upper)


def tighten(
    jet: Jet, lower: Array, upper: Array, points: Array, values: Array, errors: Array
) -> Bounds:
    """From `jet`, which encloses the function on the cell, and its own values at the `centres`.

    Those values, give or take their rounding `errors`, also check the enclosure.
    """
    slope, lower, upper = jet.full_slope(), lower[None], upper[None]
    least, most = slope.lo, slope.hi

    def change(rate: Array, distance: Array) -> Array:
        return jnp.where(distance == 0, 0, rate * distance)

    (to_top, to_bottom), (from_top, from_bottom) = upper - points, lower - points
    rise = jnp.sum(jnp.maximum(change(most, to_top), change(least, from_top)))
    fall = jnp.sum(jnp.minimum(change(least, to_bottom), change(most, from_bottom)))
    eps = limits().eps
    centred_hi = values[0] + rise * (1 + _ROUNDINGS * eps) + 2 * errors[0]
    centred_lo = values[1] + fall * (1 + _ROUNDINGS * eps) - 2 * errors[1]

    def padded(bound: Array, outward: int) -> Array:
        bound = bound * (1 + 2 * eps * outward * jnp.sign(bound))
        return jnp.where(jnp.isnan(bound), outward * jnp.inf, bound)

    # A NaN slope in any direction, or a value that is not finite, leaves the plain bounds alone.
    smooth = jnp.all(jnp.isfinite(values)) & ~jnp.any(slope.may_be_nan())
    hi, lo = padded(jet.value.hi, 1), padded(jet.value.lo, -1)
    hi = jnp.where(smooth & (centred_hi < hi), centred_hi, hi)
    lo = jnp.where(smooth & (centred_lo > lo), centred_lo, lo)
    refuted = _refuted(lo, hi, values, points, errors)
    # One float is its own bound. And a slope that underflowed must not hide a value that was seen.
    single = jnp.all(lower == upper)
    hi = jnp.fmax(jnp.where(single, -jnp.inf, hi), jnp.fmax(values[0], values[1]))
    lo = jnp.minimum(jnp.where(single, jnp.inf, lo), jnp.min(values))
    steepness = jnp.maximum(-least, most) * (upper - lower)[0]
    return Bounds(
        jnp.where(jnp.isnan(lo), -jnp.inf, lo), hi, points, values, errors, steepness, refuted
    )


def _refuted(lo: Array, hi: Array, values: Array, points: Array, errors: Array) -> Array:
    sizes = jnp.abs(points)  # far out, overflow makes two kernels disagree
    ordinary = jnp.all((sizes < FAR_OUT) & (sizes > 1 / FAR_OUT)) & jnp.all(jnp.isfinite(values))
    slack = _GRACE + _ROUNDINGS * (jnp.max(errors) + limits().eps * jnp.abs(values))
    wrong = ordinary & ((values > hi + slack) | (values < lo - slack))
    return jnp.max(jnp.where(wrong, jnp.maximum(values, lo), -jnp.inf))
