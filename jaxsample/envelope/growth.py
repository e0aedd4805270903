"""How much more a log-ratio rises beyond its best point, where the floats cannot follow it.

It is unbounded if it gains as much in each of two equal steps, on a logarithmic scale, towards the
best point: from inside a tail, or from either side of a pole.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample.core.arguments import Domain
from jaxsample.core.floats import FAR_OUT, NEAR_ZERO, step

TOLERANCE = 0.004
"""How far above the supremum a bound may be, by default: it costs 0.4% more trials."""

# Three rows of points along an axis: multiples of the best point, and floats to each side of it.
_MULTIPLES = (1, 1 / 4, 1 / 16, 2, 4)
_FLOATS_AWAY = (16, 256, 4096, 0, 0)
_LEAST_GAIN = 0.005  # in a step; less is taken for a limit being approached
_STEADY = 0.7  # a step that gains this share of the one before it is not levelling off


def points_around(x: Array) -> Array:
    """For each axis, three rows of points, flat. The first is `x` itself."""

    def along(axis: int) -> Array:
        here = x.ravel()[axis]
        gap = jnp.where(jnp.abs(here) < NEAR_ZERO, here, step(here, 1) - here)
        away = gap * np.array(_FLOATS_AWAY, x.dtype)
        moved = jnp.concatenate([here * np.array(_MULTIPLES, x.dtype), here + away, here - away])
        on_axis = (np.arange(x.size) == axis).reshape(1, *x.shape)
        return jnp.where(on_axis, moved.reshape(-1, *[1] * x.ndim), x[None])

    return jnp.concatenate([along(axis) for axis in range(x.size)])


def remaining_rise(x: Array, log_ratios: Array, errors: Array, domain: Domain) -> Array:
    """From the log-ratios and their errors at `points_around(x)`, and at any points after those."""
    points = points_around(x).reshape(-1, x.size)
    lower, upper = (end.reshape(1, -1) for end in domain)
    inside = jnp.all((lower < points) & (points < upper), 1) | jnp.any(jnp.isinf(points), 1)
    values = jnp.where(inside, log_ratios[: len(points)], jnp.nan).reshape(x.size, 3, -1)
    errors = errors[: len(points)].reshape(values.shape)
    ends = jnp.where(x.ravel() > 0, upper[0], lower[0])
    return sum(map(_rise_along_axis, x.ravel(), ends, values, errors), jnp.zeros((), x.dtype))


def _rise_along_axis(here: Array, end: Array, values: Array, errors: Array) -> Array:
    last, before = values[:, 0] - values[:, 1], values[:, 1] - values[:, 2]
    steady = (last > _LEAST_GAIN + 2 * errors[:, 0]) & (last > _STEADY * before)
    pole = jnp.any(steady[1:] & (before[1:] < 2 * last[1:]))

    # A tail is open if nothing further out is surely lower; an overflow proves nothing.
    further = values[0, 3:] + 4 * errors[0, 3:]
    not_lower = (further >= values[0, 0]) | (~jnp.isfinite(further) & (jnp.abs(here) > FAR_OUT))
    tail = jnp.isinf(end) & (
        ((jnp.abs(here) > NEAR_ZERO) & jnp.all(not_lower)) | (errors[0, 0] > 1)
    )
    in_tail = jnp.where(tail & (last[0] > 0), last[0], 0)

    # An open end, where the supremum may be a limit, is one float further on: allow for two.
    per_float = last[1:] / (_FLOATS_AWAY[1] - _FLOATS_AWAY[0])
    at_end = 2 * jnp.max(per_float, where=jnp.isfinite(per_float), initial=0)
    bounded = jnp.minimum(jnp.maximum(in_tail, at_end), TOLERANCE)
    return jnp.where(pole | (tail & steady[0]), jnp.inf, bounded)
