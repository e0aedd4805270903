"""The floats as an ordered set.

Halving an interval in the order of the floats, rather than in value, finds any float in at most
32 (or 64) steps, so no search needs to know a scale, and infinite ends are no special case.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

FAR_OUT = 1e9
"""Beyond this, or within its reciprocal, a fourth power overflows or underflows in float32."""

NEAR_ZERO = 1e-12
"""A pole or an edge that the floats put nearer to 0 than this is taken to be at 0."""


def real() -> np.dtype:
    """JAX's default float: float32, or float64 under x64."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def is_float(x: Any) -> bool:
    """Whether an array, or a shape with a dtype, is of real floats."""
    return bool(jnp.issubdtype(x.dtype, jnp.floating))


def limits(x: Any = None) -> Any:
    """`finfo` of `x`, or of the default float."""
    return jnp.finfo(real() if x is None else x.dtype)


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """With no check for NaN or infinity: a healthy `info` holds both, for what did not happen."""
    with jax.debug_nans(False), jax.debug_infs(False):
        yield


def within_floats(ends: Any) -> tuple[Array, Array]:
    """A pair of ends, with the largest floats in place of infinities."""
    lower, upper = (jnp.clip(end, -limits().max, limits().max) for end in ends)
    return lower, upper


def ordinal(x: Array) -> Array:
    """The signed rank of `x` among the floats, denormals left out: 0 for 0, 1 for the next."""
    info = limits(x)
    bits = lax.bitcast_convert_type(x, jnp.dtype(f"int{info.bits}"))
    rank = jnp.maximum((bits & (2 ** (info.bits - 1) - 1)) - (2**info.nmant - 1), 0)
    return jnp.where(bits < 0, -rank, rank)


def from_ordinal(rank: Array) -> Array:
    """The inverse of `ordinal`."""
    info = jnp.finfo(f"float{8 * rank.dtype.itemsize}")
    bits = jnp.where(rank == 0, 0, jnp.abs(rank) + (2**info.nmant - 1))
    size = lax.bitcast_convert_type(bits, info.dtype)
    return jnp.where(rank < 0, -size, size)


def step(x: Array, count: Any) -> Array:
    """The float `count` places above `x`."""
    return from_ordinal(ordinal(x) + count)


def halfway(a: Array, b: Array) -> Array:
    """The float with as many floats between it and `a` as between it and `b`, rounded down."""
    i, j = ordinal(a), ordinal(b)
    return from_ordinal((i & j) + ((i ^ j) >> 1))


def adjacent(a: Array, b: Array) -> Array:
    """Whether no float lies strictly between `a` and `b`."""
    middle = halfway(a, b)
    return (middle == a) | (middle == b)


def log_count(a: Array, b: Array) -> Array:
    """About the logarithm of the number of floats from `a` up to `b`."""
    return jnp.log1p((ordinal(b) // 2 - ordinal(a) // 2).astype(a.dtype))


def log_distance(a: Array, b: Array) -> Array:
    """log |b - a|, also where the difference would be flushed to zero or would overflow."""
    small = jnp.maximum(jnp.abs(a), jnp.abs(b)) < 1
    scale = jnp.where(small, 2.0**64, 0.5).astype(a.dtype)
    size = jnp.abs(b * scale - a * scale)
    # Only the rare distances that need the scale pay for it with a rounded constant.
    plain = (size > 1e-10) & (size < limits(a).max / 4)
    shift = jnp.where(small, 64 * np.log(2).item(), -np.log(2).item()).astype(a.dtype)
    return jnp.log(jnp.where(plain, size / scale, size)) - jnp.where(plain, 0, shift)


def spread_over(lower: Array, upper: Array, index: Array) -> Array:
    """Points that fill an interval, in turn at the scale of 1 and evenly among the floats."""
    # The golden-ratio sequence, started off-centre: a kink is most often at a round number.
    golden = jnp.uint32(0x9E3779B9)
    u = (((index // 2).astype(jnp.uint32) * golden + golden).astype(lower.dtype) + 0.5) * 2.0**-32
    odds, wide = u / (1 - u), limits().max
    near = jnp.where(
        lower > -wide,
        jnp.where(upper < wide, lower * (1 - u) + upper * u, lower + odds),
        jnp.where(upper < wide, upper - odds, (odds - 1 / odds) / 2),
    )
    first, last = ordinal(lower), ordinal(upper)
    rank = first.astype(lower.dtype) * (1 - u) + last.astype(lower.dtype) * u
    return jnp.where(index % 2 == 0, near, from_ordinal(rank.astype(first.dtype)))
