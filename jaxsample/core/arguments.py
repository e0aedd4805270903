"""Checks of the arguments that samplers share. They run while tracing, and name the argument."""

import math
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample.core.floats import is_float, real
from jaxsample.core.integers import integer_ends, require_in_range, whole
from jaxsample.core.record import is_concrete

Shape = int | tuple[int, ...]
Domain = tuple[Any, Any]

WHOLE_LINE: Domain = (-np.inf, np.inf)
MAX_COUNT = 2**31 - 1

_LARGE_LOG = 128  # from here, rounding to float32 moves a weight by 1e-5 of itself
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
    if jax.debug_key_reuse.value:  # reading a key's words does not count as using it, but this does
        key = jax.random.wrap_key_data(_words_once(key), impl=jax.random.key_impl(key))
    return key


def _words_once(key: Array) -> Array:
    words = jax.random.key_data(key)
    jax.random.split(key)
    return words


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


def as_shape(shape: Any, *, may_be_open: bool = False) -> tuple[int, ...]:
    """A tuple of sizes, from one size or a sequence of them."""
    several = isinstance(shape, tuple | list) or getattr(shape, "ndim", 0) == 1
    sizes = tuple(
        n if is_open(n) else as_count(n, "shape") for n in (shape if several else [shape])
    )
    if is_open(math.prod(sizes)) and not may_be_open:
        raise TypeError(f"shape {sizes} is symbolic: use jax.vmap over that many keys")
    if at_least(math.prod(sizes), 2**30 + 1):
        raise ValueError(f"shape {sizes} is more than 2**30 draws; make them in several calls")
    return sizes


def is_open(size: Any) -> bool:
    """Whether a size is symbolic, as `jax.export` may leave it."""
    return jax.export.is_symbolic_dim(size)


def at_least(size: Any, least: Any) -> bool:
    """Whether a size is known, and reaches `least`."""
    return not is_open(size) and not is_open(least) and size >= least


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


def as_log_weights(value: Any, name: str, axis: int | None = None) -> Any:
    """`as_real`, for logarithms whose differences, along any `axis`, are all that matters."""
    rounded = as_real(value, name)
    if isinstance(rounded, jax.Array) or not rounded.size or not rounded.ndim:
        return rounded
    exact = np.asarray(value, np.float64)
    top = np.max(exact, axis, keepdims=True)
    return as_real(exact - np.where(np.isfinite(top) & (abs(top) > _LARGE_LOG), top, 0), name)


def is_list_of_numbers(node: Any) -> bool:
    """Whether a node of a pytree stands for one array."""
    return isinstance(node, list | range) and all(
        is_list_of_numbers(x) or isinstance(x, int | float) or getattr(x, "shape", None) == ()
        for x in node
    )


def as_arrays(tree: Any, name: str) -> Any:
    """A pytree of JAX arrays. A list of numbers, nested or not, is one array."""

    try:
        leaves, structure = jax.tree.flatten(tree, is_list_of_numbers)
        if not leaves:
            raise TypeError
        return jax.tree.unflatten(
            structure, [jnp.asarray(require_in_range(x, name)) for x in leaves]
        )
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


def all_integers(tree: Any) -> bool:
    """Whether every leaf is of an integer type. `None`, as for a missing end, is not."""
    leaves = jax.tree.leaves(tree, is_leaf=lambda x: x is None)
    return all(x is not None and jnp.issubdtype(jnp.result_type(x), jnp.integer) for x in leaves)


def domain_for(point: Any, domain: Any) -> Domain | None:
    """An optional domain, whose ends must be scalars or be shaped as each array of `point`."""
    if domain is None:
        return None
    exact = all(x.dtype == whole() for x in jax.tree.leaves(point))
    lower, upper = as_domain(domain, closed=exact)
    if any(lower.shape not in ((), x.shape) for x in jax.tree.leaves(point)):
        raise ValueError(f"the ends of domain have shape {lower.shape}, but a point is {point}")
    return integer_ends(domain) if exact else (lower, upper)


def contains(domain: Domain | None, x: Any, *, closed: bool = False) -> Array:
    """Whether `x` is in the domain, whose ends are open for floats unless `closed`."""
    outside = jnp.bool(False)
    if domain is not None:
        for leaf in jax.tree.leaves(x):
            beyond = jnp.less_equal if is_float(leaf) and not closed else jnp.less
            value = leaf.astype(domain[0].dtype)
            outside |= jnp.any(beyond(value, domain[0]) | beyond(domain[1], value))
    return ~outside
