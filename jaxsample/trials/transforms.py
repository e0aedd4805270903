"""Short polynomials and transforms of random words, accurate at both ends and quick to fuse."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import special

from jaxsample.core.floats import limits
from jaxsample.trials.bits import Stream, to_uniform
from jaxsample.xla.meshes import with_whole_lanes

# Least-squares fits of the normal's quantile over 2 p - 1, at Chebyshev's points; each within 1e-7.
_CENTRAL_UP_TO = 6.25
_CENTRAL = [2.33862087, 0.339634736, -8.53377067e-3, -1.04720563e-3, 2.64824424e-4, -1.97496028e-5]
_CENTRAL += [-2.15566702e-6, 6.17010397e-7, -1.22664109e-8, -7.1989204e-9]
_TAIL = [1.35756867, -0.280276192, 0.113814197, 0.79698731, -0.726477076, 9.04000545, 41.622346]
_TAIL += [24.3431177, -621.619294, -1114.86639]


def polynomial(coefficients: Sequence[Any], x: Array) -> Any:
    """By Horner's rule; the constant term comes first."""
    return functools.reduce(lambda total, c: total * x + c, coefficients[::-1])


def sin_pi(x: Array) -> Array:
    """sin(pi x) for |x| <= 1/2. On CPU `jnp.sin` does not vectorise."""
    terms = range(7 if limits(x).bits == 32 else 12)
    series = [(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in terms]
    return x * polynomial(series, x * x)


def atan(x: Array) -> Array:
    """The arctangent. On CPU `jnp.arctan` does not vectorise."""
    size, eighth = jnp.abs(x), math.tan(math.pi / 8)
    # Turning back by 45 or 90 degrees leaves an angle within pi / 8, where the series is short.
    low, high = size < eighth, size > 1 / eighth
    rest = jnp.where(low, size, jnp.where(high, -1, size - 1))
    rest /= jnp.where(low, 1, jnp.where(high, size, size + 1))
    series = [(-1) ** k / (2 * k + 1) for k in range(9 if limits(x).bits == 32 else 20)]
    turn = jnp.where(low, 0, jnp.where(high, math.pi / 2, math.pi / 4)).astype(x.dtype)
    return jnp.copysign(turn + rest * polynomial(series, rest * rest), x)


def rsqrt(x: Array) -> Array:
    """1 / sqrt(x). On CPU in float64, `lax.rsqrt` keeps a long kernel from vectorising."""
    return jnp.sqrt(1 / x)


def log(x: Array) -> Array:
    """`jnp.log`, which on CPU in float64 calls the C library, and keeps its kernel scalar."""
    return _log64(x) if x.dtype == np.float64 else jnp.log(x)


@jax.custom_jvp
@jax.jit
def _log64(x: Array) -> Array:
    return lax.platform_dependent(x, cpu=_log_by_series, default=jnp.log)


_log64.defjvps(lambda tangent, _, x: tangent / x)


def _log_by_series(x: Array) -> Array:
    """log(2**e m) = e log 2 + 2 atanh((m - 1) / (m + 1)), with m within sqrt(2) of 1."""
    info, bits = limits(x), lax.bitcast_convert_type(x, np.int64)
    exponent = (bits - np.float64(math.sqrt(0.5)).view(np.int64)) >> info.nmant
    m = lax.bitcast_convert_type(bits - (exponent << info.nmant), np.float64)
    s = (m - 1) / (m + 1)
    y = s * polynomial([2 / (2 * k + 1) for k in range(10)], s * s)
    y += exponent.astype(np.int32).astype(x.dtype) * math.log(2)  # only int32 converts in vectors
    y = jnp.where(x < info.tiny, -jnp.inf, jnp.where(x < jnp.inf, y, x))
    return jnp.where(x < 0, jnp.nan, y)


def log1p_after(y: Array, terms: int) -> Array:
    """log(1 + y), less the first `terms` of its series, with no cancellation."""
    series = [(-1) ** (k + 1) / k for k in range(1, terms + 7)]
    near = y ** (terms + 1) * polynomial(series[terms:], y)
    far = log(1 + y) - y * polynomial(series[:terms], y)
    return jnp.where(jnp.abs(y) < float(limits(y).eps) ** (1 / 7), near, far)


def log1p(y: Array, one_plus_y: Array | None = None) -> Array:
    """log(1 + y), in about half the time of XLA's. Give `one_plus_y` if it is known better."""
    near = y * polynomial([(-1) ** k / (k + 1) for k in range(7)], y)
    far = log(1 + y if one_plus_y is None else one_plus_y)
    return jnp.where(jnp.abs(y) < float(limits(y).eps) ** (1 / 7), near, far)


def normal_quantile(p: Array) -> Array:
    """`ndtri` of a positive `p` under 1. In float32 it is one short polynomial."""
    if limits(p).bits != 32:
        return with_whole_lanes(special.ndtri)(p)  # in JAX 0.10 it fails on sharded lanes
    w = -jnp.log(4 * p * (1 - p))
    central, inverse = w < _CENTRAL_UP_TO, rsqrt(w)
    terms = [jnp.where(central, a, b) for a, b in np.array([_CENTRAL, _TAIL], p.dtype).T]
    ratio = polynomial(terms, jnp.where(central, w - _CENTRAL_UP_TO / 2, inverse - 0.25))
    return (2 * p - 1) * ratio * jnp.where(central, 1, w * inverse)


def side_and_tail(high: Array, low: Array, dtype: Any) -> tuple[Array, Array]:
    """A uniform as a sign and its distance from the nearer end, so that both tails reach 2**-64."""
    side = jnp.where(low & 1 == 0, 1, -1).astype(dtype)
    return side, to_uniform(high, low >> 1 << 1, dtype=dtype) / 2


def side_tail_and_uniform(stream: Stream, round_: Any, dtype: Any) -> tuple[Array, Array, Array]:
    """`side_and_tail` for a proposal and a uniform for its test; in float32, a word for each."""
    first, second = stream.words(2 * round_)
    if dtype == np.float32:
        side = jnp.where(second & 1 == 0, 1, -1).astype(dtype)
        return side, to_uniform(first, dtype=dtype) / 2, to_uniform(second | 1, dtype=dtype)
    return *side_and_tail(first, second, dtype), stream.uniform(2 * round_ + 1, (), dtype)


def exponential_of(high: Array, low: Array, dtype: Any) -> Array:
    side, tail = side_and_tail(high, low, dtype)
    return -log1p(jnp.where(side > 0, -1, -tail), jnp.where(side > 0, tail, 1 - tail))


def normal_of(stream: Stream, round_: Any, shape: tuple[int, ...], dtype: Any) -> Array:
    """By Box and Muller (1958), with enough bits in the radius to pass 7.5 standard deviations."""
    radius, angle = stream.uniforms(round_, shape, dtype)
    return jnp.sqrt(-2 * log(radius)) * sin_pi(angle - 0.5)
