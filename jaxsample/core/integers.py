"""Integers that keep their last digit, which a float32 does not past 2**24."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample.core.floats import real


def whole() -> np.dtype:
    """JAX's default integer: int32, or int64 under x64."""
    return jax.dtypes.canonicalize_dtype(np.int64)


def is_integer(x: Any) -> bool:
    """Whether an array, or a shape with a dtype, is of integers."""
    return bool(jnp.issubdtype(x.dtype, jnp.integer))


def floor_of(value: Any) -> Any:
    """The greatest integer not above `value`, or the nearer end of the integers' range."""
    return _rounded(value, "floor")


def ceil_of(value: Any) -> Any:
    """The least integer not below `value`, or the nearer end of the integers' range."""
    return _rounded(value, "ceil")


def integer_ends(domain: Any) -> tuple[Any, Any]:
    """The least and the greatest integer of a user's domain, whose ends are included."""
    lower, upper = (None, None) if domain is None else domain
    return ceil_of(-np.inf if lower is None else lower), floor_of(
        np.inf if upper is None else upper
    )


def _rounded(value: Any, direction: str) -> Any:
    on_device = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value))
    xp: Any = jnp if on_device else np
    x, span = xp.asarray(value), np.iinfo(whole())
    if is_integer(x):
        own = np.iinfo(x.dtype)
        return xp.clip(x, max(span.min, own.min), min(span.max, own.max)).astype(whole())
    x = getattr(xp, direction)(x.astype(real() if on_device else np.float64))
    inside = xp.where(xp.abs(x) < -float(span.min), x, 0).astype(whole())
    least, most = np.array([span.min, span.max], whole())
    return xp.where(x >= -float(span.min), most, xp.where(x <= float(span.min), least, inside))


def from_nearest_zero(x: Array) -> tuple[Array, Array]:
    """Some numbers as an origin and float offsets from it. Only integers need an origin."""
    if not is_integer(x) or not x.size:
        return jnp.zeros((), real()), x.astype(real())
    origin = jnp.clip(0, jnp.min(x), jnp.max(x))
    return origin.astype(real()), (x - origin).astype(real())


def require_in_range(leaf: Any, name: str) -> Any:
    """`leaf`, unless it holds host integers that JAX would wrap round."""
    if isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "iu" and leaf.size:
        span = np.iinfo(jax.dtypes.canonicalize_dtype(leaf.dtype))
        if leaf.min() < span.min or leaf.max() > span.max:
            raise OverflowError(
                f"{name} holds integers beyond {span.dtype}. Subtract an offset from them, or use "
                "jax.config.update('jax_enable_x64', True)."
            )
    return leaf
