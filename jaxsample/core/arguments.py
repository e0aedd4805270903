"""Checks of the arguments that samplers share. They run while tracing, and name the argument."""

import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample.core.floats import real
from jaxsample.core.record import is_concrete

Shape = int | tuple[int, ...]
Domain = tuple[Any, Any]

WHOLE_LINE: Domain = (-np.inf, np.inf)
MAX_COUNT = 2**31 - 1


def as_key(key: Any) -> Array:
    """One typed key, from a typed or a legacy one."""
    dtype = getattr(key, "dtype", None)
    if dtype is None or not jnp.issubdtype(dtype, jax.dtypes.prng_key):
        if dtype != np.uint32 or np.ndim(key) == 0:
            raise TypeError(f"key must be a JAX key, such as jax.random.key(0); got {key!r}")
        key = jax.random.wrap_key_data(jnp.asarray(key))
    if key.shape:
        raise ValueError(f"key must be one key, not an array {key.shape} of them; use jax.vmap")
    return key


def as_count(value: Any, name: str, least: int = 0) -> int:
    """A Python int that can size an array. A whole float such as `1e6` will do."""
    try:
        whole = isinstance(value, float) and value.is_integer()
        count = int(value) if whole else operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer known while tracing; got {value!r}") from None
    if not least <= count <= MAX_COUNT:
        raise ValueError(f"{name} must be between {least} and {MAX_COUNT}; got {count}")
    return count


def as_shape(shape: Any) -> tuple[int, ...]:
    """A tuple of sizes, from one size or a sequence of them."""
    several = isinstance(shape, tuple | list) or getattr(shape, "ndim", 0) == 1
    sizes = tuple(as_count(size, "shape") for size in (shape if several else (shape,)))
    if np.prod(sizes, dtype=float) > 2**30:
        raise ValueError(f"shape {sizes} is more than 2**30 draws; make them in several calls")
    return sizes


def as_real(value: Any, name: str) -> Any:
    """An array of the default float. A host value stays on the host, so checks can read it."""
    try:
        leaves = jax.tree.leaves(value)
        on_device = any(isinstance(leaf, jax.Array) for leaf in leaves)
        if not leaves and value is None:
            raise TypeError
        with np.errstate(over="ignore"):
            return jnp.asarray(value, real()) if on_device else np.asarray(value, real())
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number or an array of numbers; got {value!r}") from None


def as_scalar(value: Any, name: str) -> Any:
    """`as_real`, for one number."""
    array = as_real(value, name)
    if array.size != 1:
        raise ValueError(f"{name} must be a scalar, not of shape {array.shape}; use jax.vmap")
    return array.reshape(())


def as_domain(domain: Any, *, scalar: bool = False, closed: bool = False) -> Domain:
    """`(lower, upper)` as floats of one shape. `None` is the whole line, or an infinite end."""
    try:
        lower, upper = WHOLE_LINE if domain is None else domain
    except (TypeError, ValueError):
        raise TypeError(f"domain must be a pair (lower, upper); got {domain!r}") from None
    convert = as_scalar if scalar else as_real
    lower = convert(-np.inf if lower is None else lower, "each end of domain")
    upper = convert(np.inf if upper is None else upper, "each end of domain")
    if lower.shape != upper.shape:
        if lower.ndim and upper.ndim:
            raise ValueError(f"the ends of domain differ in shape: {lower.shape}, {upper.shape}")
        shape = lower.shape or upper.shape
        lower, upper = (
            (jnp if isinstance(end, jax.Array) else np).broadcast_to(end, shape)
            for end in (lower, upper)
        )
    ordered = np.less_equal if closed else np.less
    if is_concrete((lower, upper)) and not np.all(ordered(np.asarray(lower), np.asarray(upper))):
        raise ValueError(f"domain must have lower < upper in {real()}; got ({lower}, {upper})")
    return lower, upper
