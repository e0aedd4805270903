"""Have JAX 0.10 compile a loop over small arrays into one CPU kernel, as later versions do unasked.

Otherwise each of the loop's kernels is dispatched alone, which takes several times as long as its
work. XLA compiles a call whole if the call has an attribute that asks for it, but fails if it then
meets anything that needs the runtime: a scatter, a sort, a library's reduction or a collective. So
the attribute goes only on loops that are seen to hold nothing but plain operations on small arrays.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.extend.core as jex
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxsample.core.arguments import at_least, is_open
from jaxsample.xla.fusion import loop_on_cpu

State = TypeVar("State")

_TOO_LARGE = 2048  # entries; from twice as many, XLA hands a reduction to a library
_NESTING = {"jit", "cond", "while", "scan", "custom_jvp_call", "custom_vmap_call"}
_INDEXING = {"dynamic_slice", "dynamic_update_slice", "gather"}  # the array indexed may be large
_PLAIN = {
    *("abs", "add", "add_any", "div", "integer_pow", "mul", "neg", "pow", "rem", "square", "sub"),
    *("exp", "exp2", "expm1", "log", "log1p", "logistic", "rsqrt", "sqrt", "cos", "sin", "tanh"),
    *("digamma", "erf", "erf_inv", "erfc", "lgamma", "ceil", "floor", "round", "sign"),
    *("eq", "ge", "gt", "is_finite", "le", "lt", "ne", "clamp", "max", "min", "select_n"),
    *("and", "not", "or", "xor", "shift_left", "shift_right_arithmetic", "shift_right_logical"),
    *("reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_sum", "argmax", "argmin"),
    *("broadcast_in_dim", "concatenate", "iota", "pad", "reshape", "rev", "slice", "split"),
    *("squeeze", "stack", "transpose", "unstack", "bitcast_convert_type", "convert_element_type"),
    *("copy", "optimization_barrier", "platform_index", "stop_gradient"),
}


def small_loop(steps: Array, body: Callable[[Array, State], State], state: State) -> State:
    """`lax.fori_loop(0, steps, body, state)`."""

    def loop(steps: Array, state: State) -> State:
        return lax.fori_loop(steps.dtype.type(0), steps, body, state)

    if not _needs_asking():
        return loop(steps, state)
    traced, like = jax.make_jaxpr(loop, return_shape=True)(steps, state)
    jaxpr, changing = traced.jaxpr, jax.tree.leaves((steps, state))

    def run(fixed: list[Any], changing: list[Any]) -> list[Any]:
        return jax.core.eval_jaxpr(jaxpr, fixed, *changing)

    def as_one_kernel(fixed: list[Any], changing: list[Any]) -> list[Any]:
        # XLA aborts on an argument that the call does not use, so those that are read come back.
        out, _ = jax.jit(lambda *args: (run(*args), args[0]))(fixed, changing)
        return set_xla_metadata(out, xla_cpu_small_call="true", inlineable="false")

    if _is_plain(jaxpr):
        out = loop_on_cpu(as_one_kernel, run, list(traced.consts), changing)
    else:
        out = run(list(traced.consts), changing)
    return jax.tree.unflatten(jax.tree.structure(like), out)


def _needs_asking() -> bool:
    """With several devices, XLA may put collectives in the loop that no jaxpr shows."""
    return jax.__version_info__ < (0, 11) and jax.device_count() == 1


def _is_plain(jaxpr: Any) -> bool:
    return all(map(_is_plain_operation, jaxpr.eqns)) and all(map(_is_plain, jex.subjaxprs(jaxpr)))


def _is_plain_operation(eqn: Any) -> bool:
    name, avals = eqn.primitive.name, [v.aval for v in (*eqn.invars, *eqn.outvars)]
    sizes = [math.prod(getattr(aval, "shape", ())) for aval in avals]
    if any(map(is_open, sizes)):
        return False
    if name in _NESTING:
        return True
    if name in _INDEXING:
        sizes = sizes[1:-1] if name == "dynamic_update_slice" else sizes[1:]
    elif name == "dot_general":
        if min(aval.ndim for aval in avals[:2]) > 1:  # a product of matrices may go to a library
            return False
    elif name not in _PLAIN:
        return False
    return not any(at_least(size, _TOO_LARGE) for size in sizes)
