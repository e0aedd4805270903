"""What the variates share: `jax.random`'s rules for shapes and dtypes, and rejection by element."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample.core.arguments import as_key, as_real, as_shape, at_least, is_open
from jaxsample.core.floats import real
from jaxsample.random.wholes import Whole
from jaxsample.tracing.compiled import compiled
from jaxsample.trials.bits import Stream
from jaxsample.trials.retry import in_any_lane, rarely, retry
from jaxsample.xla.blocks import BLOCK, evened, in_blocks, map_in_blocks, rows
from jaxsample.xla.fusion import unfused
from jaxsample.xla.meshes import on_whole_lanes, split_like

METHODS, MODES = ("exact", "approximate"), ("low", "high", "highest")
NO_SLOPE = "A count moves in steps: use the score function of its probability."
_ROUNDS = 200  # every method here accepts more than half of its trials

_KINDS_OF_DTYPE: dict[str, Any] = {"floats": jnp.floating, "ints": jnp.integer, "bools": jnp.bool}
_KINDS: dict[type, tuple[type, list[str]]] = {  # the default dtype, and those allowed
    float: (float, ["floats"]),
    int: (int, ["ints"]),
    bool: (bool, ["bools"]),
    Whole: (float, ["floats", "ints"]),
}


def variates(
    body: Callable[..., Array],
    key: Any,
    shape: Any,
    dtype: Any,
    out_sharding: Any,
    /,
    kind: type = float,
    joint: bool = False,
    loops: bool = False,
    **parameters: Any,
) -> Array:
    """`body(stream, shape, dtype, *parameters)`, with the parameters broadcast to `shape`.

    The entries are drawn independently, unless those along the last axis are `joint`. A body that
    `loops` makes several passes, so it runs a block at a time, with its scratch arrays in cache.
    """
    dtype = as_dtype(dtype, kind)
    values = [x if isinstance(x, Whole) else as_real(x, name) for name, x in parameters.items()]
    shape = batch_shape(shape, *(value.shape for value in values))
    # A count depends on all the digits of its parameters, however narrow its own type.
    work = working(dtype) if kind is float else real()
    layout = {"shape": shape, "joint": joint, "loops": loops}
    x = _run(as_key(key), values, body=body, dtype=dtype, work=work, **layout)
    for value in jax.tree.leaves(values):
        x = split_like(x, value) if out_sharding is None and value.shape == shape else x
    return placed(x, out_sharding)


@compiled
def _run(
    key: Array, values: Any, *, body: Any, dtype: Any, work: Any, shape: Any, joint: Any, loops: Any
) -> Array:
    values = jax.tree.map(
        lambda x: jnp.broadcast_to(x, shape if x.ndim else ()).astype(work), values
    )
    stream, size = stream_for(key, shape), math.prod(shape)
    long, uneven = loops and at_least(size, BLOCK + 1), len(shape) == 1 and size != evened(size)
    if joint or not (long or uneven):
        return body(stream, shape, dtype, *values).astype(dtype)

    def block(start: Array, count: int) -> Array:
        own = jax.tree.map(lambda x: rows(x.ravel(), start, count) if x.ndim else x, values)
        x = body(stream.fork(start), (count,), dtype, *own).astype(dtype)
        # Fused into the update of the output, the body's last pass would run on one thread.
        return unfused(lambda x: x, x)

    return in_blocks(block, size, BLOCK if loops else size).reshape(shape)


def stream_for(key: Array, shape: tuple[int, ...]) -> Stream:
    """The key's stream, in the form that is the faster for draws of this shape."""
    # Under `vmap` a short last axis would keep the generator from vectorising.
    size, last = math.prod(shape), (1, *shape)[-1]
    short = not is_open(size) and (1 < size < 256 or 1 < last < 32)
    return Stream.of(key).stored() if short else Stream.of(key)


def complement(p: Any) -> Any:
    """1 - p. On the host it is taken before rounding, so that 1 - 1e-9 differs from 1."""
    rounded = as_real(p, "p")
    return 1 - rounded if isinstance(rounded, jax.Array) else as_real(1 - np.asarray(p, float), "p")


def check_option(name: str, value: Any, options: tuple[str, ...]) -> None:
    """An option that changes nothing here is still refused where `jax.random` would refuse it."""
    if value is not None and value not in options:
        raise ValueError(f"{name} must be one of {', '.join(options)}; got {value!r}")


def as_dtype(dtype: Any, kind: type = float) -> np.dtype:
    """`dtype`, which must be of this kind. A `Whole` is a float unless an integer is asked for."""
    default, allowed = _KINDS[kind]
    dtype = jax.dtypes.canonicalize_dtype(default if dtype is None else dtype)
    if not any(jnp.issubdtype(dtype, _KINDS_OF_DTYPE[name]) for name in allowed):
        raise ValueError(f"dtype must be of {' or '.join(allowed)}; got {dtype}")
    return dtype


def working(dtype: Any) -> np.dtype:
    """The float in which to compute a result of `dtype`."""
    return np.dtype(np.float64 if dtype.itemsize == 8 else np.float32)


def batch_shape(shape: Any, *shapes: tuple[int, ...]) -> tuple[int, ...]:
    """`shape`, which the parameters' shapes must broadcast to; by default, theirs."""
    wanted = () if shape is None else as_shape(shape, may_be_open=True)
    if not any(map(len, shapes)):
        return wanted
    try:
        joint = jnp.broadcast_shapes(wanted, *shapes)
    except ValueError:
        joint = None
    if joint is None or (shape is not None and joint != wanted):
        raise ValueError(f"parameters of shapes {shapes} do not broadcast to shape {shape}")
    return joint


def placed(x: Array, out_sharding: Any) -> Array:
    return x if out_sharding is None else jax.sharding.reshard(x, out_sharding)


def first_accepted(
    trial: Callable[..., Array],
    stream: Stream,
    shape: tuple[int, ...],
    *values: Any,
    tries: int,
    share: int = 32,
) -> Array:
    """For each element, the first `trial(stream, round, *values)` that is not NaN.

    The first `tries` run on the whole array, in one fused pass. Only the stragglers loop, about
    one element in `share`.
    """

    def one(stream: Stream, *values: Any) -> Array:
        def step(state: Any) -> Any:
            return trial(stream, state[1], *values), state[1] + 1

        def go_on(x: Array) -> Array:
            start = x, jnp.int32(tries)
            return retry(lambda s: jnp.isnan(s[0]) & (s[1] < _ROUNDS), step, start)[0]

        tried = [trial(stream.stored(), round_, *values) for round_ in range(tries)]
        x = functools.reduce(lambda x, y: jnp.where(jnp.isnan(x), y, x), tried)
        return rarely(jnp.isnan(x), go_on, x, share=share)

    return for_each(one, stream, shape, *values)


def for_each(
    draw: Callable[..., Array], stream: Stream, shape: tuple[int, ...], *values: Any
) -> Array:
    """The scalar `draw(stream, *values)` for each element, with a stream of its own."""
    return _elementwise(draw)(stream.each(shape) if shape else stream, *values)


def where_needed(needed: Array, draw: Callable[[], Array], otherwise: Array) -> Array:
    """`where(needed, draw(), otherwise)`, with no call of `draw` if no element needs it."""
    return jax.lax.cond(
        in_any_lane(jnp.any(needed)), lambda x: jnp.where(needed, draw(), x), lambda x: x, otherwise
    )


def _elementwise(fn: Callable[..., Array]) -> Callable[..., Array]:
    """`fn` of scalars on arrays of one shape. Nested `vmap`s become one flat batch of lanes."""

    @jax.custom_batching.custom_vmap
    def mapped(*args: Any) -> Array:
        leaves, tree = jax.tree.flatten(args)
        shape = max((x.shape for x in leaves), key=len)
        if not shape:
            return fn(*args)

        def one(own: dict[int, Array]) -> Array:
            return fn(*jax.tree.unflatten(tree, [own.get(i, x) for i, x in enumerate(leaves)]))

        flat = {i: x.ravel() for i, x in enumerate(leaves) if x.ndim}
        return map_in_blocks(one, flat).reshape(shape)

    @mapped.def_vmap
    @on_whole_lanes
    def batched(size: int, is_batched: Any, *args: Any) -> tuple[Array, bool]:
        pairs = zip(jax.tree.leaves(args), jax.tree.leaves(is_batched), strict=True)
        shape = (size, *max((x.shape[lanes:] for x, lanes in pairs), key=len))

        def spread(x: Array, lanes: bool) -> Array:
            axes = range(x.ndim) if lanes else range(1, x.ndim + 1)
            return jax.lax.broadcast_in_dim(x, shape, tuple(axes)) if x.ndim else x

        return _elementwise(fn)(*jax.tree.map(spread, args, tuple(is_batched))), True

    return mapped
