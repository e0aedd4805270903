"""Recognise a call of one of JAX's own functions, which is best bounded whole.

A call's name only says what to try: `grad`, `vmap` and wrappers all keep it. A call is taken for a
function if its body is shown to be that function's, as JAX traces it here and now.
"""

import functools
import itertools
import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jax.scipy import special

from jaxsample.core.floats import is_float
from jaxsample.tracing.structure import structure_of, text_of

ENTRYWISE: dict[str, Callable[..., Any]] = {
    "logaddexp": jnp.logaddexp,
    "signbit": jnp.signbit,
    "ldexp": jnp.ldexp,
    **{
        name: getattr(special, name)
        for name in ("xlogy", "xlog1py", "betaln", "gamma", "erfcx", "ndtr", "ndtri", "log_ndtr")
    },
}
"""Functions whose insides branch or read bits, and so would give loose bounds or false jumps."""

_ALIASES = {"gamma_real": "gamma"}
_CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2", "checkpoint"}

Axes = tuple[int | None, ...]
"""For each axis of an input, the axis of a result along which it runs; `None` if it is one long."""


class Known(NamedTuple):
    """What a call is. With `axes`, it is `ENTRYWISE[name]` of its inputs laid along them."""

    name: str
    axes: tuple[Axes, ...] | None = None


_known: "weakref.WeakKeyDictionary[Any, Known | None]" = weakref.WeakKeyDictionary()


def body_of(eqn: Any) -> Any:
    """The jaxpr that an equation calls, or `None` if it is not a plain call."""
    if eqn.primitive.name not in _CALLS:
        return None
    return eqn.params.get("jaxpr", eqn.params.get("call_jaxpr"))


def library_name(body: Any) -> str:
    """The name of the function of JAX's own that a jaxpr comes from, transformed or not."""
    source = getattr(body, "jaxpr", body).debug_info.func_src_info or ""
    name, _, place = source.partition(" at ")
    return name.strip("_") if "/jax/_src/" in place.replace("\\", "/") else ""


def is_logsumexp(eqn: Any) -> bool:
    """Whether an equation is JAX's `logsumexp`, or its gradient: smooth, though it branches."""
    return library_name(body_of(eqn)) == "logsumexp_impl"


def primitive_name(eqn: Any) -> str:
    """A high-level primitive, as `searchsorted` is in JAX 0.12, goes by the name of its class."""
    if eqn.primitive.name == "call_hi_primitive":
        for kind in map(type, eqn.params.values()):
            if kind.__module__.startswith("jax."):
                return kind.__name__.lower()
    return eqn.primitive.name


def recognise(body: Any) -> Known | None:
    """The function that a jaxpr is proved to compute, if it is one that has a rule."""
    name = library_name(body)
    name = _ALIASES.get(name, name)
    if name not in ENTRYWISE and name not in _LOOK_UPS:
        return None
    if body not in _known:
        try:
            with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
                _known[body] = (_as_entrywise if name in ENTRYWISE else _as_look_up)(name, body)
        except (_NotEntrywise, TypeError, ValueError):  # the function does not take such inputs
            _known[body] = None
    return _known[body]


def _inputs(body: Any) -> list[jax.ShapeDtypeStruct]:
    avals = [v.aval for v in getattr(body, "jaxpr", body).invars]
    return [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in avals]


def _as_look_up(name: str, body: Any) -> Known | None:
    inputs = _inputs(body)
    for form in _LOOK_UPS[name](*inputs):
        calls = map(body_of, jax.make_jaxpr(form)(*inputs).eqns)
        if any(c is not None and structure_of(c) == structure_of(body) for c in calls):
            return Known(name)
    return None


def _forms_of_interp(x: Any, knots: Any, heights: Any, *ends: Any) -> Iterator[Any]:
    """A broken line through one fixed table, at any array of points, with no period."""
    plain = all(a.dtype == x.dtype for a in (knots, heights)) and is_float(x)
    if not plain or knots.ndim != 1 or heights.ndim != 1 or any(end.ndim for end in ends):
        return
    for sides in itertools.product((None, "extrapolate", "given"), repeat=2):
        if sides.count("given") == len(ends):

            def line(x: Any, knots: Any, heights: Any, *ends: Any, sides: Any = sides) -> Any:
                given = iter(ends)
                return jnp.interp(
                    x, knots, heights, *(next(given) if s == "given" else s for s in sides)
                )

            yield from _over_points(line, x.ndim, (0, None, None, *[None] * len(ends)))


def _forms_of_searchsorted(table: Any, x: Any) -> Iterator[Any]:
    methods = "scan", "compare_all", "scan_unrolled", "sort"
    for method, side in itertools.product(methods, ("left", "right")):
        if table.ndim == 1:
            search = functools.partial(jnp.searchsorted, side=side, method=method)
            yield from _over_points(search, x.ndim, (None, 0))


def _over_points(fn: Any, rank: int, in_axes: tuple[Any, ...]) -> Iterator[Any]:
    """`fn`, and `fn` under a `vmap` over each further leading axis of its points."""
    for _ in range(rank + 1):
        yield fn
        fn = jax.vmap(fn, in_axes)


_LOOK_UPS: dict[str, Callable[..., Iterator[Any]]] = {
    "interp": _forms_of_interp,
    "searchsorted": _forms_of_searchsorted,
}


class _NotEntrywise(Exception):
    pass


class _Entry(NamedTuple):
    """Each entry of an array: a formula of one entry of each input, and which entries those are."""

    formula: int
    axes: dict[int, Axes]


def _as_entrywise(name: str, body: Any) -> Known | None:
    """With its broadcasts and transposes left out, the body must be the function of scalars."""
    inputs, formulas = _inputs(body), {}  # type: ignore[var-annotated]

    def result(jaxpr: Any, shapes: list[Any]) -> _Entry:
        entries = [
            _Entry(-1 - i, {i: tuple(None if n == 1 else axis for axis, n in enumerate(shape))})
            for i, shape in enumerate(shapes)
        ]
        (entry,) = _follow(jaxpr, entries, formulas)
        return entry

    scalars = [jax.ShapeDtypeStruct((), x.dtype) for x in inputs]
    expected = result(jax.make_jaxpr(ENTRYWISE[name])(*scalars), [()] * len(inputs))
    found = result(body, [x.shape for x in inputs])
    if found.formula != expected.formula or len(found.axes) != len(inputs):
        return None
    return Known(name, tuple(found.axes[i] for i in range(len(inputs))))


def _follow(jaxpr: Any, inputs: list[_Entry], formulas: dict[Any, int]) -> list[_Entry]:
    def numbered(*formula: Any) -> int:
        return formulas.setdefault(formula, len(formulas))

    def constant(value: Any, aval: Any) -> _Entry:
        if aval.shape:
            raise _NotEntrywise
        return _Entry(numbered(aval.dtype, np.asarray(value, aval.dtype).tobytes()), {})

    def read(atom: Any) -> _Entry:
        return constant(atom.val, atom.aval) if isinstance(atom, Literal) else known[atom]

    consts = [constant(c, jax.typeof(c)) for c in getattr(jaxpr, "consts", ())]
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], consts + inputs, strict=True))
    for eqn in jaxpr.eqns:
        entries = list(map(read, eqn.invars))
        if (inner := body_of(eqn)) is not None:
            outputs = _follow(inner, entries, formulas)
        elif (moves := _axes_moved(eqn)) is not None:
            moved = {
                i: tuple(a if a is None else moves[a] for a in axes)
                for i, axes in entries[0].axes.items()
            }
            outputs = [_Entry(entries[0].formula, moved)]
        elif not _keeps_shape(eqn):
            raise _NotEntrywise
        else:
            # An operation on scalars has no axis as a parameter, so nor has one that equals it.
            params = {k: v for k, v in eqn.params.items() if k not in ("weak_type", "sharding")}
            formula = eqn.primitive, text_of(params), *(entry.formula for entry in entries)
            outputs = [
                _Entry(numbered(*formula, i), _joined(entries)) for i in range(len(eqn.outvars))
            ]
        known.update(zip(eqn.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))


def _keeps_shape(eqn: Any) -> bool:
    shape = jnp.broadcast_shapes(*(v.aval.shape for v in eqn.invars))
    return all(v.aval.shape == shape for v in eqn.outvars)


def _axes_moved(eqn: Any) -> dict[int, int] | None:
    """For an operation that only copies entries, where each axis longer than one goes."""
    name = eqn.primitive.name
    if name == "broadcast_in_dim":
        return dict(enumerate(eqn.params["broadcast_dimensions"]))
    if name == "transpose":
        return {old: new for new, old in enumerate(eqn.params["permutation"])}
    if name not in ("reshape", "squeeze", "convert_element_type", "pvary", "reshard"):
        return None
    old, new = eqn.invars[0].aval, eqn.outvars[0].aval
    before, after = ({i: n for i, n in enumerate(a.shape) if n != 1} for a in (old, new))
    transposes = name == "reshape" and eqn.params["dimensions"] is not None
    if transposes or old.dtype != new.dtype or list(before.values()) != list(after.values()):
        return None
    return dict(zip(before, after, strict=True))


def _joined(entries: list[_Entry]) -> dict[int, Axes]:
    joined: dict[int, Axes] = {}
    for entry in entries:
        for i, axes in entry.axes.items():
            if joined.setdefault(i, axes) != axes:
                raise _NotEntrywise
    return joined
