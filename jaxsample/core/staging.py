"""A user's function, traced once and held as a pytree: a jaxpr, and the arrays that it reads.

With its arrays in the open, a function can pass through `jit` without a new compilation, be
gathered lane by lane, be differentiated with respect to what it closes over, and be evaluated on
intervals.
"""

import dataclasses
import math
import threading
import types
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample.core import shards
from jaxsample.core.arguments import as_arrays
from jaxsample.core.floats import real
from jaxsample.core.folding import evaluate_unfolded, hidden
from jaxsample.core.identity import Same, is_data, surroundings
from jaxsample.core.record import Record, is_concrete, static

LogDensity = Callable[[Any], Any]

_WORKSPACE = 2**21  # numbers in one intermediate array, when a function runs on many points
_CACHE_SIZE = 256


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """A jaxpr that takes the arrays and then the arguments. Equal only to itself."""

    jaxpr: Any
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
        fn = self if fn is None else fn
        size = jax.tree.leaves(points)[0].shape[0]
        batches = -(-size // max(_WORKSPACE // self.program.width, 1))
        if batches <= 1:
            return jax.vmap(fn)(points)
        # Padding, where `lax.map` would compile a second copy for the remainder.
        index = jnp.minimum(jnp.arange(batches * -(-size // batches)), size - 1)
        out = lax.map(jax.vmap(fn), jax.tree.map(lambda x: x[index.reshape(batches, -1)], points))
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:size], out)

    def __repr__(self) -> str:
        return f"<function of {len(self.arrays)} arrays>"


def spec(shape: tuple[int, ...] = (), dtype: Any = None) -> jax.ShapeDtypeStruct:
    """The shape of an argument; a scalar of the default float, unless told otherwise."""
    return jax.ShapeDtypeStruct(shape, real() if dtype is None else dtype)


def spec_of(tree: Any, drop: int = 0) -> Any:
    """The shapes of a pytree of arrays, less `drop` leading axes."""
    return jax.tree.map(lambda x: spec(x.shape[drop:], x.dtype), tree)


_cache: dict[Any, tuple[list[Same], list[Any], Program]] = {}
_lock = threading.Lock()


def stage(call: Callable[..., Any], subject: Any, *specs: Any, options: Any = ()) -> Staged:
    """Trace `call(subject, *args, *options)` for arguments like `specs`, or reuse an earlier trace.

    `subject` is the user's function or object, and `call` a module-level function that says what
    to do with it. The arrays in a pytree `subject` are data: new ones need no new trace.
    """
    leaves, tree = jax.tree.flatten(_open_method(subject))
    data = [jnp.asarray(leaf) for leaf in leaves if is_data(leaf)]
    rest = [None if is_data(leaf) else leaf for leaf in leaves]
    data_specs = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in data]
    spec_leaves, spec_tree = jax.tree.flatten(specs)
    context = real(), jax.sharding.get_abstract_mesh()
    key = (call, options, context, tree, spec_tree, *map(Same, rest), *data_specs, *spec_leaves)

    def state() -> list[Same]:
        callables = [x.func for x in _partials(subject)] + rest
        return [Same(part) for leaf in callables for part in surroundings(leaf)]

    def run(data: list[Any], *args: Any) -> Any:
        values = iter(data)
        rebuilt = jax.tree.unflatten(
            tree, [next(values) if leaf is None else leaf for leaf in rest]
        )
        return call(rebuilt, *args, *options)

    with _lock:
        entry = _lookup(key)
    if entry is None or entry[0] != state():
        closed_over, program = _trace(run, data_specs, specs)
        entry = state(), closed_over, program
    if is_concrete([entry[1], [same.value for same in entry[0] if is_data(same.value)]]):
        with _lock:
            _lookup(key)
            _cache[key] = entry
            if len(_cache) > _CACHE_SIZE:
                del _cache[next(iter(_cache))]
    return Staged(entry[1] + data, entry[2])


def _lookup(key: Any) -> Any:
    try:
        return _cache.pop(key, None)
    except ValueError:  # another library keeps arrays in its pytree's structure
        _cache.clear()
        return None


def _trace(run: Callable[..., Any], data_specs: list[Any], specs: Any) -> tuple[list[Any], Program]:
    traced, result = jax.make_jaxpr(run, return_shape=True)(data_specs, *specs)
    closed_over = list(traced.consts)

    def opened(consts: list[Any], *args: Any) -> Any:
        consts = [shards.retag(x, like) for x, like in zip(consts, closed_over, strict=True)]
        return shards.forget(
            evaluate_unfolded(
                traced.jaxpr,
                hidden(consts),
                *hidden(list(args[: len(data_specs)])),
                *args[len(data_specs) :],
            )
        )

    const_specs = [
        jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type)
        for t in map(jax.typeof, closed_over)
    ]
    jaxpr = jax.make_jaxpr(opened)(const_specs, *jax.tree.leaves((data_specs, specs)))
    with jax.ensure_compile_time_eval():
        arrays = [x if isinstance(x, jax.Array) else jnp.array(x) for x in closed_over]
    equations = list(_equations(jaxpr.jaxpr))
    width = max([1] + [math.prod(v.aval.shape) for eqn in equations for v in eqn.outvars])
    uses = frozenset(eqn.primitive.name for eqn in equations)
    return arrays, Program(jaxpr, spec_of(result), width, uses)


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
    return as_arrays(_traced(fn, *args), f"the result of {args[-1]}")


def _call_for_scalar(fn: Any, x: Any, name: str) -> Array:
    return one_float(_traced(fn, x, name), name)


def _traced(fn: Any, *args_and_name: Any) -> Any:
    *args, name = args_and_name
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
