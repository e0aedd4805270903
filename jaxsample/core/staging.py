"""A user's function, traced once and held as a pytree: a jaxpr, and the arrays that it reads.

With its arrays in the open, a function can pass through `jit` without a new compilation, be
gathered lane by lane, be differentiated with respect to what it closes over, and be evaluated on
intervals.
"""

import dataclasses
import functools
import math
import threading
import types
from collections import OrderedDict
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample.core import shards
from jaxsample.core.arguments import as_arrays
from jaxsample.core.blocks import map_in_blocks
from jaxsample.core.floats import real
from jaxsample.core.folding import hidden, unfolded
from jaxsample.core.identity import Same, is_data, surroundings
from jaxsample.core.record import Record, is_concrete, static

LogDensity = Callable[[Any], Any]

_WORKSPACE = 2**21  # numbers in one intermediate array, when a function runs on many points
_CACHE_SIZE = 256


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """A jaxpr that takes the arrays and then the arguments. Equal only to itself."""

    jaxpr: Any
    arguments: Any  # the shapes of what it takes, after the arrays
    result: Any  # the shapes of what it returns
    width: int  # the size of its largest intermediate array
    uses: frozenset[str]  # the names of its primitives


class Staged(Record):
    """A function of fixed shapes."""

    arrays: list[Any]
    program: Program = static()

    def __call__(self, *args: Any) -> Any:
        out = jex.jaxpr_as_fun(self.program.jaxpr)(*self.arrays, *jax.tree.leaves(args))
        # A constant result comes back as a Python number.
        out = [jnp.asarray(x) if isinstance(x, int | float | np.ndarray) else x for x in out]
        return jax.tree.unflatten(jax.tree.structure(self.program.result), out)

    def map(self, points: Any, fn: Callable[[Any], Any] | None = None) -> Any:
        """`vmap` of this function, or of `fn` that calls it, in batches that bound the memory."""
        return map_in_blocks(fn or self, points, max(_WORKSPACE // self.program.width, 1))

    def with_arrays(self, changed: dict[int, Array]) -> "Staged":
        """The same function, with some of its arrays replaced."""
        return self.replace(arrays=[changed.get(i, x) for i, x in enumerate(self.arrays)])

    def __repr__(self) -> str:
        return f"<function of {len(self.arrays)} arrays>"


def spec(shape: tuple[int, ...] = (), dtype: Any = None) -> jax.ShapeDtypeStruct:
    """The shape of an argument; a scalar of the default float, unless told otherwise."""
    return _spec(tuple(shape), real() if dtype is None else dtype, False)


@functools.lru_cache(1024)  # making one is a good part of the cost of an eager call
def _spec(shape: tuple[int, ...], dtype: Any, weak: bool) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, dtype, weak_type=weak)


def spec_of(tree: Any, drop: int = 0) -> Any:
    """The shapes of a pytree of arrays, less `drop` leading axes."""
    return jax.tree.map(lambda x: spec(x.shape[drop:], x.dtype), tree)


_cache: OrderedDict[Any, tuple[list[Same], list[Any], Program]] = OrderedDict()
_lock = threading.RLock()


def stage(call: Callable[..., Any], subject: Any, *specs: Any, options: Any = ()) -> Staged:
    """Trace `call(subject, *args, *options)` for arguments like `specs`, or reuse an earlier trace.

    `subject` is the user's function or object, and `call` a module-level function that says what
    to do with it. The arrays in a pytree `subject` are data: new ones need no new trace.
    """
    leaves, tree = jax.tree.flatten(_open_method(subject))
    data = [jnp.asarray(leaf) for leaf in leaves if is_data(leaf)]
    rest = [None if is_data(leaf) else leaf for leaf in leaves]
    data_specs = [_weak_spec(x) for x in data]
    spec_leaves, spec_tree = jax.tree.flatten(specs)
    context = real(), _matmul_precision(), jax.sharding.get_abstract_mesh()
    shapes = [(x.shape, x.dtype, x.weak_type) for x in data_specs + spec_leaves]
    key = (call, options, context, tree, spec_tree, *map(Same, rest), *shapes)

    def state() -> list[Same]:
        callables = [x.func for x in _partials(subject)] + rest
        return [Same(part) for leaf in callables for part in surroundings(leaf)]

    def run(data: list[Any], *args: Any) -> Any:
        values = iter(data)
        rebuilt = jax.tree.unflatten(
            tree, [next(values) if leaf is None else leaf for leaf in rest]
        )
        return call(rebuilt, *args, *options)

    entry = _recall(key)
    if entry is None or entry[0] != state():
        closed_over, program = _trace(run, data_specs, specs)
        entry = state(), closed_over, program
        if is_concrete([closed_over, [same.value for same in entry[0] if is_data(same.value)]]):
            _remember(key, entry)
    return Staged(entry[1] + data, entry[2])


def _recall(key: Any) -> Any:
    with _lock:
        try:
            if entry := _cache.get(key):
                _cache.move_to_end(key)
        except ValueError:  # another library keeps arrays in its pytree's structure
            _cache.clear()
            return None
    return entry


def _remember(key: Any, entry: Any) -> None:
    with _lock:
        _recall(key)
        _cache[key] = entry
        if len(_cache) > _CACHE_SIZE:
            _cache.popitem(last=False)


def _trace(run: Callable[..., Any], data_specs: list[Any], specs: Any) -> tuple[list[Any], Program]:
    # By default a TPU multiplies matrices to 8 bits and a GPU to 11, and bounds assume them all.
    with jax.default_matmul_precision(_matmul_precision()):
        traced, result = jax.make_jaxpr(run, return_shape=True)(data_specs, *specs)
    closed_over = list(traced.consts)

    def opened(consts: list[Any], data: list[Any], args: list[Any]) -> Any:
        consts = [shards.retag(x, like) for x, like in zip(consts, closed_over, strict=True)]
        out = jax.core.eval_jaxpr(unfolded(traced.jaxpr), hidden(consts), *hidden(data), *args)
        return shards.forget(out)

    const_specs = [_weak_spec(jax.typeof(x)) for x in closed_over]
    jaxpr = jax.make_jaxpr(opened)(const_specs, data_specs, jax.tree.leaves(specs))
    with jax.ensure_compile_time_eval():
        arrays = [x if isinstance(x, jax.Array) else jnp.array(x) for x in closed_over]
    equations = list(_equations(jaxpr.jaxpr))
    width = max([1] + [math.prod(v.aval.shape) for eqn in equations for v in eqn.outvars])
    uses = frozenset(eqn.primitive.name for eqn in equations)
    return arrays, Program(jaxpr, specs, spec_of(result), width, uses)


def _matmul_precision() -> Any:
    return jax.default_matmul_precision.value or "highest"


def _weak_spec(x: Any) -> jax.ShapeDtypeStruct:
    return _spec(x.shape, x.dtype, x.weak_type)


def _equations(jaxpr: Any) -> Iterator[Any]:
    yield from jaxpr.eqns
    for inner in jex.subjaxprs(jaxpr):
        yield from _equations(inner)


class _Method(Record):
    owner: Any
    function: Any

    def __call__(self, *args: Any) -> Any:
        return self.function(self.owner, *args)


def _open_method(subject: Any) -> Any:
    """A bound method is a new object at each look-up; its owner and its function are not."""
    if isinstance(subject, types.MethodType):
        return _Method(subject.__self__, subject.__func__)
    return subject


def _partials(subject: Any) -> list[Any]:
    return [subject] if isinstance(subject, jax.tree_util.Partial) else []


def stage_function(fn: Any, *specs: Any, name: str) -> Staged:
    """Stage a function that returns an array, or a pytree of arrays."""
    if not callable(fn):
        raise TypeError(f"{name} must be a function; got {fn!r}")
    return stage(_call_for_arrays, fn, *specs, options=(name,))


def stage_scalar(fn: Any, point: Any, name: str = "logdensity") -> Staged:
    """Stage a function from one point to one float."""
    if not callable(fn):
        raise TypeError(f"{name} must be a function of one point; got {fn!r}")
    return stage(_call_for_scalar, fn, point, options=(name,))


def _call_for_arrays(fn: Any, *args: Any) -> Any:
    return as_arrays(traceably(fn, *args[:-1], name=args[-1]), f"the result of {args[-1]}")


def _call_for_scalar(fn: Any, x: Any, name: str) -> Array:
    return one_float(traceably(fn, x, name=name), name)


def traceably(fn: Any, *args: Any, name: str) -> Any:
    """`fn(*args)`, with a plain message if JAX cannot trace it."""
    try:
        return fn(*args)
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise TypeError(
            f"{name} must be traceable by JAX: use jax.numpy and jax.scipy in place of math, NumPy "
            "and SciPy, and jnp.where in place of `if`, `and` and `or`"
        ) from error


def one_float(value: Any, name: str) -> Array:
    """What a user's function returned, as a scalar of the default float."""
    if value is None or isinstance(value, tuple | dict | str):
        raise TypeError(f"{name} must return one number, not {type(value).__name__}")
    value = jnp.asarray(value)
    if value.size != 1:
        raise ValueError(f"{name} must return a scalar for one point, not shape {value.shape}")
    if jnp.issubdtype(value.dtype, jnp.complexfloating):
        raise TypeError(f"{name} must return a real number, not {value.dtype}")
    return lax.convert_element_type(value.reshape(()), real())
