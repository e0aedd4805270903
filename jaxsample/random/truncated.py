"""The truncated normal: by inversion where that is accurate, and by rejection where it is not.

Far in a tail, or on a narrow interval, the density is an exponential times a factor close to 1.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import special

from jaxsample.core.floats import limits
from jaxsample.random.frame import check_option, first_accepted, variates
from jaxsample.trials.bits import Stream
from jaxsample.trials.retry import in_any_lane
from jaxsample.trials.transforms import normal_quantile, side_and_tail

_FAR = 5.0


def truncated_normal(
    key: Array,
    lower: Any,
    upper: Any,
    shape: Any = None,
    dtype: Any = None,
    *,
    mode: Any = None,
    out_sharding: Any = None,
) -> Array:
    """The standard normal, given that it lies between `lower` and `upper`, however far out.

    >>> print(f"{js.random.truncated_normal(jax.random.key(0), 8, 9, (100_000,)).mean():.2f}")
    8.12
    """
    check_option("mode", mode, ("low", "high"))
    return variates(_truncated, key, shape, dtype, out_sharding, lower=lower, upper=upper)


def _truncated(stream: Stream, shape: Any, dtype: Any, lower: Array, upper: Array) -> Array:
    valid = lower < upper
    side = jnp.where(-lower > upper, -1, 1).astype(lower.dtype)  # so that b >= |a|
    a = jnp.where(valid, jnp.where(side > 0, lower, -upper), 0)
    b = jnp.where(valid, jnp.where(side > 0, upper, -lower), 1)
    ends = lax.stop_gradient((a, b))
    x = lax.cond(
        in_any_lane(jnp.any(_needs_rejection(*ends))),
        lambda x: first_accepted(_trial, stream.fork(0), shape, *ends, x, tries=1),
        lambda x: x,
        _inverted(stream, shape, *ends),
    ).astype(dtype)
    first, last = (end.astype(dtype) for end in ends)
    x = jnp.clip(x, jnp.nextafter(first, last), jnp.nextafter(last, first)).astype(a.dtype)
    return jnp.where(valid, side * _moving_with(a, b, x), jnp.nan)


def _is_narrow(a: Array, b: Array) -> Array:
    return b - a < float(limits(a).eps) ** 0.2


def _needs_rejection(a: Array, b: Array) -> Array:
    return (a > _FAR) | _is_narrow(a, b)


def _inverted(stream: Stream, shape: tuple[int, ...], a: Array, b: Array) -> Array:
    side, tail = side_and_tail(*stream.words(0, shape), a.dtype)
    return quantile(a, b, side > 0, tail)[0]


def quantile(a: Array, b: Array, from_b: Array, tail: Array) -> tuple[Array, Array]:
    """The point with a share `tail` of the mass between it and an end; and that mass, for b >= |a|.

    Each half of the draws is measured from its own end, so that both tails keep their digits.
    """
    past_a, mass, past_b = masses(a, b)
    p = jnp.where(from_b, past_b + tail * mass, past_a + jnp.where(a < 0, tail, -tail) * mass)
    z = normal_quantile(p)
    return jnp.where((a < 0) & ~from_b, z, -z), mass


def masses(a: Array, b: Array) -> tuple[Array, Array, Array]:
    """The normal's mass beyond `a`, on the side away from 0; between the two; and beyond `b`."""
    past_a, past_b = (special.erfc(abs(end) / math.sqrt(2)) / 2 for end in (a, b))
    return past_a, jnp.where(a < 0, 1 - past_a, past_a) - past_b, past_b


def _trial(stream: Stream, round_: Any, a: Array, b: Array, inverted: Array) -> Array:
    v, u = stream.uniforms(round_, (), a.dtype)
    fall = a * (b - a)
    level = jnp.abs(fall) < limits(a).eps
    depth = jnp.where(
        fall < 1, jnp.log1p((1 - v) * jnp.expm1(-fall)), jnp.log(v + (1 - v) * jnp.exp(-fall))
    )
    offset = jnp.where(level, v * (b - a), -depth / a)
    rejected = jnp.where(u < jnp.exp(-(offset**2) / 2), a + offset, jnp.nan)
    return jnp.where(_needs_rejection(a, b), rejected, inverted)


@jax.custom_jvp
def _moving_with(a: Array, b: Array, x: Array) -> Array:
    """`x`, which keeps its quantile as the ends move."""
    return x


@_moving_with.defjvp
def _moving_with_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    x = _moving_with(*primals)
    # An infinite end moves nothing, and neither does a stand-in far enough out.
    a = jnp.maximum(primals[0], -40)
    b = jnp.minimum(primals[1], jnp.maximum(a, 0) + 40)
    narrow, anchor = _is_narrow(a, b), jnp.maximum(a, 0)

    def density(p: Array, at: Array) -> Array:
        return jnp.exp(-(p - at) * (p + at) / 2)

    def mass(p: Array, q: Array) -> Array:
        """From `p` to `q`, in units of the density at `anchor`."""
        flip = -p > q
        p, q = jnp.where(flip, -q, p), jnp.where(flip, -p, q)

        def past(z: Array) -> Array:
            tail = (
                math.sqrt(math.pi / 2)
                * special.erfcx(jnp.abs(z) / math.sqrt(2))
                * density(z, anchor)
            )
            return jnp.where(z < 0, math.sqrt(2 * math.pi) - tail, tail)

        simpson = density(p, anchor) + 4 * density(p / 2 + q / 2, anchor) + density(q, anchor)
        return jnp.where(
            narrow & (anchor * (b - a) < 0.1), (q - p) * simpson / 6, past(p) - past(q)
        )

    by_a, by_b = density(a, x) * mass(x, b), density(b, x) * mass(a, x)
    return x, (by_a / mass(a, b)) * tangents[0] + (by_b / mass(a, b)) * tangents[1]
