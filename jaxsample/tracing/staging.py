"""A user's function, traced and held as a pytree: a jaxpr, and the arrays that it reads.

Every call traces the function again, so the result follows whatever it reads now. Its numbers and
arrays become data, and traces of equal structure share one `Program`, and so their compiled code.
With its arrays in the open, a function can also be gathered lane by lane, be differentiated with
respect to what it closes over, and be evaluated on intervals.
"""

import copy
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

from jaxsample.core.arguments import as_arrays
from jaxsample.core.floats import real
from jaxsample.core.record import Record, static
from jaxsample.tracing import shards
from jaxsample.tracing.rewriting import guarded, hidden, lifted
from jaxsample.tracing.structure import Structure, structure_of
from jaxsample.xla.blocks import map_in_blocks
from jaxsample.xla.meshes import gathered, split_like

LogDensity = Callable[[Any], Any]

_WORKSPACE = 2**21  # numbers in one intermediate array, when a function runs on many points
_CONVOLVED_LANES = 32  # on CPU, float64 lanes with a kernel each cost the square of their count
_CACHE_SIZE = 256
_SYMBOLIC_SIZE = 1024  # stands for the length of an axis that `jax.export` leaves open
_CALLBACKS = frozenset({"pure_callback", "io_callback", "ffi_call"})
_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """A jaxpr that takes the arrays and then the arguments. Equal only to itself."""

    jaxpr: Any
    arguments: Any  # the shapes of what it takes, after the arrays
    result: Any  # the shapes of what it returns
    width: int  # the size of its largest intermediate array
    work: int  # the numbers that one evaluation computes
    uses: frozenset[str]  # the names of its primitives
    labels: frozenset[str]
    digest: bytes  # of its structure
    literals: range  # the arrays that are numbers written in the function

    @property
    def calls_host(self) -> bool:
        """Whether it runs code that the jaxpr does not show."""
        return bool(self.uses & _CALLBACKS)

    @property
    def label(self) -> str:
        """Names it in the jaxpr of a function whose derivative depends on it."""
        return self.digest.hex() + (str(id(self)) if self.calls_host else "")


class Staged(Record):
    """A function of fixed shapes."""

    arrays: list[Any]
    program: Program = static()
    recipe: Any = static(default=None)  # how to stage it again, after a pickle

    def __call__(self, *args: Any) -> Any:
        out = jex.jaxpr_as_fun(self.program.jaxpr)(*self.arrays, *jax.tree.leaves(args))
        # A constant result comes back as a Python number.
        out = [jnp.asarray(x) if isinstance(x, int | float | np.ndarray) else x for x in out]
        return jax.tree.unflatten(jax.tree.structure(self.program.result), out)

    @property
    def work(self) -> int:
        """The numbers that one evaluation computes."""
        return self.program.work

    def map(self, points: Any, fn: Callable[[Any], Any] | None = None) -> Any:
        """`vmap` of this function, or of `fn` that calls it, in batches that bound the memory."""
        lanes = max(_WORKSPACE // self.program.width, 1)
        if "conv_general_dilated" in self.program.uses and real() == np.float64:
            lanes = min(lanes, _CONVOLVED_LANES)
        return map_in_blocks(fn or self, points, lanes)

    def with_arrays(self, changed: dict[int, Array]) -> "Staged":
        """The same function, with some of its arrays replaced."""
        return self.replace(arrays=[changed.get(i, x) for i, x in enumerate(self.arrays)])

    def __repr__(self) -> str:
        return f"<function of {len(self.arrays)} arrays>"

    def __deepcopy__(self, memo: dict[int, Any]) -> "Staged":
        return self.replace(arrays=copy.deepcopy(self.arrays, memo))

    def __reduce__(self) -> Any:
        if self.recipe is None:
            raise TypeError(
                "cannot pickle a function that closed over traced values: pass them in a "
                "jax.tree_util.Partial, or build the distribution outside jit"
            )
        return self.recipe.reduce(self)


def spec(shape: tuple[int, ...] = (), dtype: Any = None) -> jax.ShapeDtypeStruct:
    """The shape of an argument; a scalar of the default float, unless told otherwise."""
    return _spec(tuple(shape), real() if dtype is None else dtype, False)


@functools.lru_cache(1024)  # making one is a good part of the cost of an eager call
def _spec(shape: tuple[int, ...], dtype: Any, weak: bool) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, dtype, weak_type=weak)


def spec_of(tree: Any, drop: int = 0) -> Any:
    """The shapes of a pytree of arrays, less `drop` leading axes."""
    return jax.tree.map(lambda x: spec(x.shape[drop:], x.dtype), tree)


def stage(call: Callable[..., Any], subject: Any, *specs: Any, options: Any = ()) -> Staged:
    """Trace `call(subject, *args, *options)` for arguments like `specs`.

    `subject` is the user's function or object, and `call` says what to do with it.
    """
    traced, result, data = _trace(lambda fn, *args: call(fn, *args, *options), subject, specs)
    jaxpr, numbers = lifted(traced.jaxpr)
    structure = structure_of(jaxpr, consts=False)
    literals = range(len(traced.consts), len(traced.consts) + len(numbers))
    arrays = gathered([x if isinstance(x, Array) else _copy(x) for x in (*traced.consts, *data)])
    arrays[literals.start : literals.start] = numbers

    def build() -> Program:
        return _program(jaxpr, specs, result, structure, literals)

    if not structure.cacheable:
        return Staged(arrays, build())
    context = real(), jax.sharding.get_abstract_mesh()
    return Staged(
        arrays, _shared((structure, jax.tree.structure((specs, result)), literals, context), build)
    )


def _copy(x: Any) -> Any:
    """A NumPy array can change in place. Under a mesh its copy stays on the host, unplaced."""
    if not jax.sharding.get_abstract_mesh().empty:
        return np.array(x, jnp.result_type(x))
    with jax.ensure_compile_time_eval():
        return jnp.array(x)


def _is_exact_array(leaf: Any) -> bool:
    """Whether it is an array that JAX holds with no loss."""
    return isinstance(leaf, Array) or (
        isinstance(leaf, np.ndarray | np.generic)
        and leaf.dtype.kind in "biufc"
        and jax.dtypes.canonicalize_dtype(leaf.dtype) == leaf.dtype
    )


def _is_numeric(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, Array | float)


def _trace(call: Callable[..., Any], subject: Any, specs: Any) -> tuple[Any, Any, list[Any]]:
    """The jaxpr, the shapes of its result, and the leaves of `subject` that it takes as inputs.

    Floats and float64 arrays are left as they are, so that the function does its own arithmetic on
    them as it does when called. If it needs them all traced, or none, it gets that instead.
    """
    leaves, tree = jax.tree.flatten(_open_method(subject))
    choices = (
        tuple(i for i, leaf in enumerate(leaves) if is_input(leaf))
        for is_input in (_is_exact_array, _is_numeric, lambda _: False)
    )
    errors = []
    for inputs in dict.fromkeys(choices):

        def run(data: list[Any], *args: Any, inputs: Any = inputs) -> Any:
            given = dict(zip(inputs, data, strict=True))
            rebuilt = jax.tree.unflatten(
                tree, [given.get(i, leaf) for i, leaf in enumerate(leaves)]
            )
            return call(rebuilt if inputs else subject, *args)

        data = [leaves[i] for i in inputs]
        try:
            # A TPU would multiply matrices to 8 bits and a GPU to 11; bounds assume them all.
            with jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"):
                return *jax.make_jaxpr(run, return_shape=True)(data, *specs), data
        except Exception as error:
            errors.append(error)
    raise errors[0]


def _open_method(subject: Any) -> Any:
    """A bound method, as a pytree whose leaves are those of its owner."""
    if isinstance(subject, types.MethodType):
        return jax.tree_util.Partial(subject.__func__, subject.__self__)
    return subject


_programs: OrderedDict[Any, Program] = OrderedDict()
_lock = threading.RLock()


def _shared(key: Any, build: Callable[[], Program]) -> Program:
    """The program that was last built for `key`, or else a new one."""
    with _lock:
        try:
            program = _programs.pop(key, None) or build()
            _programs[key] = program
        except ValueError:  # another library keeps arrays in its pytree's structure
            return build()
        if len(_programs) > _CACHE_SIZE:
            _programs.popitem(last=False)
    return program


def _program(jaxpr: Any, specs: Any, result: Any, structure: Structure, literals: range) -> Program:
    avals = [variable.aval for variable in jaxpr.invars]
    count = len(avals) - len(jax.tree.leaves(specs))

    def opened(*inputs: Any) -> Any:
        arrays = [
            hidden(split_like(shards.retag(x, aval), aval))
            for x, aval in zip(inputs[:count], avals, strict=False)
        ]
        out = jax.core.eval_jaxpr(guarded(jaxpr), [], *arrays, *inputs[count:])
        return shards.forget(gathered(out))

    closed = jax.make_jaxpr(opened)(*(_spec(a.shape, a.dtype, a.weak_type) for a in avals))
    equations = list(_equations(closed.jaxpr))
    width = max([1] + [_size(v.aval) for eqn in equations for v in eqn.outvars])
    uses = frozenset(eqn.primitive.name for eqn in equations)
    labels = frozenset(eqn.params["text"] for eqn in equations if eqn.primitive.name == "label")
    sizes = width, max(_work(closed.jaxpr), 1)
    return Program(closed, specs, spec_of(result), *sizes, uses, labels, structure.digest, literals)


def _work(jaxpr: Any) -> int:
    def of(eqn: Any) -> int:
        inner = sum(map(_work, jex.jaxprs_in_params(eqn.params)))
        length = eqn.params["length"] if eqn.primitive.name == "scan" else 1
        length = _SYMBOLIC_SIZE if jax.export.is_symbolic_dim(length) else length
        return inner * length or sum(_size(v.aval) for v in eqn.outvars)

    return sum(map(of, jaxpr.eqns))


def _size(aval: Any) -> int:
    sizes = getattr(aval, "shape", ())
    return math.prod(_SYMBOLIC_SIZE if jax.export.is_symbolic_dim(n) else n for n in sizes)


def _equations(jaxpr: Any) -> Iterator[Any]:
    yield from jaxpr.eqns
    for inner in jex.subjaxprs(jaxpr):
        yield from _equations(inner)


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
    except _UNTRACEABLE as error:
        raise TypeError(
            f"{name} must be traceable by JAX: use jax.numpy and jax.scipy in place of math, NumPy "
            "and SciPy, and jnp.where in place of `if`, `and` and `or`. Or wrap a NumPy or SciPy "
            "log-density in js.from_numpy, to have it called on the host."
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
