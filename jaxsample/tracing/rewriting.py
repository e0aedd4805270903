"""What is changed in a user's jaxpr before it is compiled. None of it changes a value."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal, Var

from jaxsample.core.floats import is_float
from jaxsample.tracing.library import body_of, library_name

_FAST_POWERS = (-1, 0.5, 2, 3)  # which XLA computes with no call of `pow`, if it can see them


def lifted(jaxpr: Any) -> tuple[Any, list[np.ndarray]]:
    """The jaxpr with its float literals as leading inputs, and their values.

    Two functions that differ only in their numbers then share compiled code. A repeated operation
    reuses its inputs, so that `(x - 1) * (x - 1)` is still seen to be a square.
    """
    variables: list[Any] = []
    numbers: list[np.ndarray] = []
    origin: dict[Any, Any] = {}  # for each result, the first that was computed in the same way
    earlier: dict[Any, Any] = {}
    equations: list[Any] = []

    def lift(atom: Any) -> Any:
        variables.append(Var(atom.aval))
        numbers.append(np.array(atom.val, atom.aval.dtype))
        return variables[-1]

    def identify(atom: Any) -> Any:
        if isinstance(atom, Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return origin.get(atom, atom)

    for eqn in jaxpr.eqns:
        key, places = (eqn.primitive, *map(identify, eqn.invars)), _liftable(eqn)
        if key not in earlier:
            earlier[key] = len(equations), {i: lift(eqn.invars[i]) for i in places}
        first, inputs = earlier[key]
        origin.update((v, (first, i)) for i, v in enumerate(eqn.outvars))
        if inputs:
            eqn = eqn.replace(invars=[inputs.get(i, atom) for i, atom in enumerate(eqn.invars)])
        equations.append(eqn)
    return with_inputs(jaxpr, variables).replace(eqns=equations), numbers


def with_inputs(jaxpr: Any, more: Sequence[Any] = ()) -> Any:
    """The jaxpr with its constants, and then `more`, as leading inputs. It holds on to no value."""
    inputs = [*jaxpr.constvars, *more, *jaxpr.invars]
    unnamed = jaxpr.debug_info.with_unknown_names()
    return jaxpr.replace(constvars=[], invars=inputs, debug_info=unnamed)


def _liftable(eqn: Any) -> list[int]:
    return [
        i
        for i, atom in enumerate(eqn.invars)
        if _is_number(atom)
        and not (eqn.primitive.name == "pow" and i == 1 and float(atom.val) in _FAST_POWERS)
    ]


def _is_number(atom: Any) -> bool:
    scalar = not getattr(atom.aval, "shape", True) and is_float(atom.aval)
    return scalar and isinstance(atom, Literal) and abs(float(atom.val)) < np.inf


def guarded(jaxpr: Any) -> Any:
    """The jaxpr, made safe to keep, to batch and to compile, in its branches and loops too.

    Its NumPy constants are copied. A callback that does not say how to batch runs point by point.
    And each extreme literal goes behind a barrier: XLA may rewrite `(x / 1e-20) ** 2` as
    `x * x * 1e40`, which in float32 is `0 * inf`.
    """
    if type(jaxpr) is tuple and jaxpr and all(hasattr(item, "eqns") for item in jaxpr):
        return tuple(map(guarded, jaxpr))
    if not hasattr(jaxpr, "eqns"):
        return jaxpr
    inner = getattr(jaxpr, "jaxpr", jaxpr)
    rewritten = inner.replace(eqns=[new for eqn in inner.eqns for new in _guarded_equation(eqn)])
    if inner is jaxpr and not getattr(jaxpr, "consts", None):
        return rewritten
    consts = [np.array(x) if isinstance(x, np.ndarray) else x for x in jaxpr.consts]
    return jaxpr.replace(jaxpr=rewritten, consts=consts)


def _guarded_equation(eqn: Any) -> list[Any]:
    barriers = []

    def behind_barrier(atom: Any) -> Any:
        (barrier,) = jax.make_jaxpr(lambda x: lax.optimization_barrier(x))(atom.aval).eqns
        barriers.append(barrier.replace(invars=[atom]))
        return barrier.outvars[0]

    inputs = [behind_barrier(atom) if _is_extreme(atom) else atom for atom in eqn.invars]
    params, body = eqn.params, body_of(eqn)
    if body is None or not library_name(body):  # JAX's own functions are known to be sound
        params = {name: guarded(value) for name, value in params.items()}
    if eqn.primitive.name == "pure_callback" and params["vmap_method"] is None:
        params["vmap_method"] = "sequential"
    return [*barriers, eqn.replace(invars=inputs, params=params)]


def hidden(x: Any) -> Any:
    """A scalar behind a barrier, since under an outer `jit` it may be a constant too."""
    return lax.optimization_barrier(x) if is_float(x) and not x.shape else x


def _is_extreme(atom: Any) -> bool:
    if not _is_number(atom):
        return False
    size, safe = abs(float(atom.val)), float(jnp.finfo(atom.aval.dtype).max) ** 0.25
    return bool(0 < size < 1 / safe or safe < size)
