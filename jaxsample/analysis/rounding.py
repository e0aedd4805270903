"""How much of a log-density's value is rounding error.

`999999 log x - x` and a normalised gamma density of the same shape are both noise in float32,
though one is 1e7 and the other -8. A running error analysis (Wilkinson 1963) tells: each operation
adds half a unit in the last place, and passes on its inputs' errors times its derivatives.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsample.core.floats import is_float, limits
from jaxsample.tracing.graph import Graph, Node, carry_of, flatten
from jaxsample.tracing.library import is_logsumexp
from jaxsample.tracing.staging import Program, Staged

TOO_NOISY = 0.25
"""A log-density whose error may pass this, where the mass is, is `PRECISION_LOSS`."""

_EXACT = {
    *("neg", "abs", "max", "min", "sign", "floor", "ceil", "round", "clamp", "select_n"),
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "slice", "dynamic_slice"),
    *("gather", "concatenate", "stack", "unstack", "split", "pad", "reduce_max", "reduce_min"),
    "sort",
}
_IN_A_WHILE_LOOP = 64  # roundings, as a random walk of some thousand operations gives
_LEAST = {"log": 0, "log1p": -1, "sqrt": 0}


class _Rounded(NamedTuple):
    value: Array
    error: Array | None


def tolerance(error: Any) -> Array:
    """How far a computed log-density may contradict a bound before that is a failure.

    The floor covers constants that were rounded before they reached us, such as a bound typed to
    six decimals. It distorts no probability by more than that fraction of itself.
    """
    return 4 * error + (1e-4 if limits().bits == 32 else 1e-6)


def graph_of(fn: Staged) -> Graph:
    """The operations of a staged function, with its arguments moving and its arrays fixed."""
    return _graph(fn.program, len(fn.arrays))


@functools.lru_cache(256)
def _graph(program: Program, fixed: int) -> Graph:
    count = len(program.jaxpr.jaxpr.invars)
    return flatten(program.jaxpr, [i >= fixed for i in range(count)], is_logsumexp)


def rounding_error(fn: Staged, x: Any) -> Array:
    """An estimate, on the high side, of the absolute error of `fn(x)`; 0 if that is not finite."""
    return value_and_error(fn, x)[1]


def value_and_error(fn: Staged, x: Any) -> tuple[Array, Array]:
    """`fn(x)`, but with no NaN from a root or a logarithm of a zero that was rounded below zero.

    `log1p(sin(x))` has such a NaN where a vectorised sine passes -1.
    """
    points = [_Rounded(leaf, None) for leaf in jax.tree.leaves(x)]
    try:
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            (out,) = graph_of(fn).run([*fn.arrays, *points], _propagate)
    except Exception:  # the steps cannot be followed, so only the last one's rounding is known
        out = _Rounded(fn(x), jnp.abs(fn(x)) * limits().eps)
    value, error = out if isinstance(out, _Rounded) else (jnp.asarray(out), None)
    if error is None:
        return value, jnp.zeros((), fn.program.result.dtype)
    return value, jnp.where(jnp.isfinite(value) & (error < jnp.inf), error, 0)


def _propagate(node: Node, *inputs: Any) -> Any:
    values = [x.value if isinstance(x, _Rounded) else x for x in inputs]
    if node.name == "cond":
        branches = [functools.partial(_branch, b, inputs[1:]) for b in node.params["branches"]]
        return lax.switch(values[0], branches)
    if node.name == "scan":
        return _scan(node, values)
    if node.name in _LEAST and inputs[0].error is not None:
        least = _LEAST[node.name]
        rounded_below = (values[0] < least) & (least - values[0] <= 4 * inputs[0].error)
        values[0] = jnp.where(rounded_below, least, values[0])
    out = node.apply(*values)
    if isinstance(out, list):
        return [_Rounded(y, _own_error(node, y)) for y in out]
    error = _own_error(node, out)
    if not is_float(out):
        return _Rounded(out, None)
    for i, x in enumerate(inputs):
        if isinstance(x, _Rounded) and x.error is not None and is_float(x.error):
            passed = _passed_on(node, values, i, x.error)
            error = passed if error is None else error if passed is None else error + passed
    return _Rounded(out, error)


def _branch(jaxpr: Any, inputs: Any) -> list[Any]:
    graph = flatten(jaxpr, [isinstance(x, _Rounded) for x in inputs], is_logsumexp)
    outs = [y if isinstance(y, _Rounded) else (y, None) for y in graph.run(inputs, _propagate)]
    return [_Rounded(y, jnp.zeros_like(y) if error is None else error) for y, error in outs]


def _scan(node: Node, values: list[Any]) -> list[_Rounded]:
    """The steps' own errors add up as a random walk. What one passes on is not followed."""
    carry, length = carry_of(node), node.params["length"]
    count = carry.stop - carry.start

    def step(state: tuple[list[Array], list[Array]], items: list[Array]) -> Any:
        inputs = [_Rounded(x, None) for x in (*values[: carry.start], *state[0], *items)]
        outs = _branch(node.params["jaxpr"], inputs)
        squares = [
            s + y.error**2 if is_float(s) else s for s, y in zip(state[1], outs, strict=False)
        ]
        return ([y.value for y in outs[:count]], squares), outs[count:]

    start = [jnp.asarray(x) for x in values[carry]]
    state = start, list(map(jnp.zeros_like, start))
    (last, squares), stacked = lax.scan(
        step, state, values[carry.stop :], length, node.params["reverse"]
    )
    errors = (jnp.sqrt(s) if is_float(s) else None for s in squares)
    return [*map(_Rounded, last, errors), *stacked]


def _own_error(node: Node, y: Array) -> Array | None:
    if node.name in _EXACT or not is_float(y):
        return None
    roundings = _IN_A_WHILE_LOOP if node.name == "while" else 1
    return jnp.abs(y) * (roundings * float(limits(y).eps) / 2)


def _passed_on(node: Node, values: list[Any], i: int, error: Array) -> Array | None:
    if node.name in ("add", "sub", "neg"):
        return jnp.broadcast_to(error, node.outputs[0].aval.shape)
    if node.name == "dot_general":
        values = [jnp.abs(v) for v in values]
    partial = functools.partial(_apply_at, node, values, i)
    try:
        passed = jnp.abs(jax.jvp(partial, (values[i],), (error.astype(values[i].dtype),))[1])
    except (NotImplementedError, TypeError, ValueError):  # an operation with no derivative
        return None
    # An infinite error belongs to an infinite value, which `exp` or `logaddexp` makes harmless.
    return jnp.where(passed < jnp.inf, passed, 0)


def _apply_at(node: Node, values: list[Any], i: int, x: Array) -> Any:
    return node.apply(*values[:i], x, *values[i + 1 :])
