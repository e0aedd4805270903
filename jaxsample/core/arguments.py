"""Checks of the arguments that samplers share. They run while tracing, and name the argument."""

import math
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample.core.floats import is_float, real
from jaxsample.core.record import is_concrete

Shape = int | tuple[int, ...]
Domain = tuple[Any, Any]

WHOLE_LINE: Domain = (-np.inf, np.inf)
MAX_COUNT = 2**31 - 1

_LEGACY = {1: "philox2x32", 2: "threefry2x32", 4: "rbg"}


def as_key(key: Any) -> Array:
    """One typed key, from a typed or a legacy one."""
    dtype = getattr(key, "dtype", None)
    if dtype is None or not jnp.issubdtype(dtype, jax.dtypes.prng_key):
        if dtype != np.uint32 or np.ndim(key) == 0:
            raise TypeError(f"key must be a JAX key, such as jax.random.key(0); got {key!r}")
        # Only its words are read, so their number is all that need match.
        key = jax.random.wrap_key_data(jnp.asarray(key), impl=_LEGACY.get(key.shape[-1]))
    if key.shape:
        raise ValueError(f"key must be one key, not an array {key.shape} of them; use jax.vmap")
    return key


def as_count(value: Any, name: str, least: int = 0, most: int = MAX_COUNT) -> int:
    """A Python int that can size an array. A whole float such as `1e6` will do."""
    try:
        whole = isinstance(value, float) and value.is_integer()
        count = int(value) if whole else operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer known while tracing; got {value!r}") from None
    if not least <= count <= most:
        raise ValueError(f"{name} must be between {least} and {most}; got {count}")
    return count


def as_shape(shape: Any) -> tuple[int, ...]:
    """A tuple of sizes, from one size or a sequence of them."""
    several = isinstance(shape, tuple | list) or getattr(shape, "ndim", 0) == 1
    sizes = tuple(as_count(size, "shape") for size in (shape if several else (shape,)))
    if math.prod(sizes) > 2**30:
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


def as_arrays(tree: Any, name: str) -> Any:
    """A pytree of JAX arrays. A list of numbers, nested or not, is one array."""

    def is_list_of_numbers(node: Any) -> bool:
        return isinstance(node, list | range) and all(
            is_list_of_numbers(x) or isinstance(x, int | float) or getattr(x, "shape", None) == ()
            for x in node
        )

    try:
        leaves, structure = jax.tree.flatten(tree, is_list_of_numbers)
        if not leaves:
            raise TypeError
        return jax.tree.unflatten(structure, [jnp.asarray(leaf) for leaf in leaves])
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be an array or a pytree of arrays; got {tree!r}") from None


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
    if is_concrete((lower, upper)) and not ordered(np.asarray(lower), np.asarray(upper)).all():
        raise ValueError(f"domain must have lower < upper in {real()}; got ({lower}, {upper})")
    return lower, upper


def domain_for(point: Any, domain: Any) -> Domain | None:
    """An optional domain, whose ends must be scalars or be shaped as each array of `point`."""
    if domain is None:
        return None
    lower, upper = as_domain(domain)
    if any(lower.shape not in ((), x.shape) for x in jax.tree.leaves(point)):
        raise ValueError(f"the ends of domain have shape {lower.shape}, but a point is {point}")
    return lower, upper


def contains(domain: Domain | None, x: Any, *, closed: bool = False) -> Array:
    """Whether `x` is in the domain, whose ends are open for floats unless `closed`."""
    outside = jnp.bool(False)
    if domain is not None:
        for leaf in jax.tree.leaves(x):
            beyond = jnp.less_equal if is_float(leaf) and not closed else jnp.less
            value = leaf.astype(real())
            outside |= jnp.any(beyond(value, domain[0]) | beyond(domain[1], value))
    return ~outside
