"""The size of a cell, and where to cut it. A cell is the set of floats from `lower` to `upper`."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsample.core.floats import from_ordinal, limits, ordinal, step

_FEW_FLOATS = 64  # a pole, or a 0 / 0, can spoil so many by rounding
_NEAR_DENORMAL, _MAGNIFIED = 2.0**-40, 2.0**60  # gaps between such floats would flush to zero
_FAR_END = 16  # an end so many times further out than the other is approached by squaring


def log_volume(lower: Array, upper: Array) -> Array:
    """The log-measure of the reals that round into one cell."""
    small = jnp.maximum(jnp.abs(lower), jnp.abs(upper)) < _NEAR_DENORMAL
    scale = jnp.where(small, _MAGNIFIED, 0.25).astype(lower.dtype)
    a, b = lower * scale, upper * scale
    width = (b - a) + ((a - step(a, -1)) + (step(b, 1) - b)) / 2
    plain = ~small & (width < limits().max / 8)
    return jnp.sum(
        jnp.log(jnp.where(plain, 4 * width, width)) - jnp.where(plain, 0, jnp.log(scale))
    )


def few_floats(lower: Array, upper: Array) -> Array:
    """Whether one cell is only a few floats across along some axis."""
    return jnp.any(ordinal(upper) - _FEW_FLOATS <= ordinal(lower))


def can_split(lower: Array, upper: Array) -> Array:
    """For each of a vector of cells, whether it holds more than one point."""
    return jnp.any((lower < upper).reshape(len(lower), -1), axis=1)


def even_part(lower: Array, upper: Array, part: Array, parts: Any) -> tuple[Array, Array]:
    """One of the `parts` of an interval within one sign, which have as many floats in each.

    If there are fewer floats than parts, the later parts are empty: `lower > upper`.
    """
    first, last = ordinal(lower), ordinal(upper)
    part, parts = (jnp.asarray(n, first.dtype) for n in (part, parts))
    each = jnp.maximum(lax.div(last - first + 1, parts), 1)
    start = first + part * each
    end = jnp.where(part == parts - 1, last, jnp.minimum(start + each - 1, last))
    empty = (first > last) | (start > last)
    return jnp.where(empty, jnp.inf, from_ordinal(start)), jnp.where(empty, 0, from_ordinal(end))


def best_axis(lower: Array, upper: Array, steepness: Array, breadth: Array) -> Array:
    """The axis of one cell along which the function changes most, or else the broadest."""
    known = jnp.all(jnp.isfinite(steepness)) & jnp.any((steepness > 0) & (lower < upper))
    return jnp.argmax(jnp.where(lower < upper, jnp.where(known, steepness, breadth), -1).ravel())


def unbounded_cut(lower: Array, upper: Array, steepness: Array) -> tuple[Array, Array]:
    """Where to cut a box that may be vast, and along which axis: in half, or else further out."""
    axis = best_axis(lower, upper, steepness, jnp.arcsinh(upper) - jnp.arcsinh(lower))
    a, b = lower[axis], upper[axis]
    near, far = jnp.minimum(jnp.abs(a), jnp.abs(b)), jnp.maximum(jnp.abs(a), jnp.abs(b))
    outward = jnp.minimum(jnp.maximum(4, near**2), jnp.sqrt(jnp.maximum(near, 1)) * jnp.sqrt(far))
    cut = jnp.where((a < -1) & (b > 1), 0, jnp.where(b >= far, outward, -outward))
    lopsided = far > _FAR_END * jnp.where(a * b < 0, 1, jnp.maximum(near, 1))
    return jnp.where(lopsided, cut, a / 2 + b / 2), axis
