"""Tell a value that the floats lost from one that the user meant.

`-inf` from `where` is the end of the support, but `-inf` from an overflow may hide mass. NaN from
`log(-1)` is a mistake, but NaN from `inf - inf` far out in a tail is not.
"""

import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample.analysis.rounding import graph_of
from jaxsample.core.floats import is_float, step
from jaxsample.core.record import is_concrete
from jaxsample.core.status import Failure, Status
from jaxsample.tracing.compiled import compiled
from jaxsample.tracing.graph import Graph, Node, flatten
from jaxsample.tracing.staging import Staged

_SCALING = {"mul", "div", "exp", "exp2", "square", "integer_pow", "pow", "reduce_prod", "erfc"}
_SCALING |= {"logistic", "gamma", "erfcx", "cumprod", "ldexp"}
_GROWING = _SCALING | {"add", "sub", "reduce_sum", "dot_general", "expm1", "sinh", "cosh", "lgamma"}
_INDETERMINATE = {"add", "sub", "mul", "div", "reduce_sum", "reduce_prod", "dot_general", "sin"}
_INDETERMINATE |= {"cos", "tan", "logaddexp", "", "scan", "while"}  # logsumexp has no name
_INFINITE = Status.NOT_INTEGRABLE, Status.UNBOUNDED_RATIO, Status.NOT_LOG_CONCAVE
_LOGARITHMS = {"log", "log1p", "xlogy", "xlog1py"}
_SMALLEST, _LARGEST = 1e-30, 1e18  # beyond these, it is the point that is at the floats' limit


class Overflows(NamedTuple):
    """Counts of what happened in one evaluation."""

    lost: Array  # results that overflowed or underflowed
    indeterminate: Array  # NaNs from inf - inf, 0 * inf, 0 / 0 or inf / inf
    logged: Array  # logarithms of infinity, whose true values may well be small


def count_overflows(fn: Staged, x: Array) -> Overflows:
    """What evaluating `fn(x)` runs into."""
    try:
        return _count(graph_of(fn), [*fn.arrays, *jax.tree.leaves(x)])[1]
    except Exception:  # the steps cannot be followed, so none is known to have overflowed
        return Overflows(*[jnp.int32(0)] * 3)


@compiled
def blame_overflow(fn: Staged, failure: Failure) -> Failure:
    """`PRECISION_LOSS` in place of a pole or infinite mass that is only `log` of an overflow."""
    x = failure.point
    nearby = jax.vmap(lambda x: count_overflows(fn, x))(jnp.stack([x, step(x, 4), step(x, -4)]))
    overflowed = jnp.any((nearby.lost > 0) & (nearby.logged > 0))
    ordinary = jnp.all((jnp.abs(x) < _LARGEST) & (jnp.abs(x) > _SMALLEST))
    blamed = jnp.isin(failure.status, jnp.array(_INFINITE, int)) & overflowed & ordinary
    return failure._replace(status=jnp.where(blamed, int(Status.PRECISION_LOSS), failure.status))


def may_be_overflow(status: Any) -> Any:
    """Whether `blame_overflow` could change a status. A known one is read on the host."""
    status = np.asarray(status) if is_concrete(status) else status
    return functools.reduce(operator.or_, (status == int(code) for code in _INFINITE))


def _count(graph: Graph, args: Sequence[Any]) -> tuple[list[Any], Overflows]:
    counts = [Overflows(*[jnp.int32(0)] * 3)]

    def watch(node: Node, *inputs: Any) -> Any:
        if node.name == "cond":
            moving = [value.moving for value in node.inputs[1:]]
            branches = [flatten(branch, moving) for branch in node.params["branches"]]
            out, inner = lax.switch(
                inputs[0], [functools.partial(_count, b) for b in branches], inputs[1:]
            )
            counts.append(inner)
            return out
        out = node.apply(*inputs)
        for y in out if isinstance(out, list) else [out]:
            if is_float(y):
                counts.append(_events(node.name, [jnp.asarray(v) for v in inputs], y))
        return out

    out = graph.run(args, watch)
    return out, jax.tree.map(lambda *each: sum(each), *counts)


def _events(name: str, inputs: list[Array], y: Array) -> Overflows:
    def count(event: Array, test: Any) -> Any:
        for v in inputs:
            event &= test(v) if v.shape == y.shape else jnp.all(test(v))
        return jnp.sum(event, dtype=jnp.int32)

    lost = indeterminate = logged = jnp.int32(0)
    if name in _GROWING:
        at_limit = jnp.isinf(y) | (y == 0) if name in _SCALING else jnp.isinf(y)
        lost = count(at_limit, lambda v: jnp.isfinite(v) & (v != 0))
    if name in _INDETERMINATE:
        indeterminate = count(jnp.isnan(y), lambda v: v == v)
    if name in _LOGARITHMS:
        logged = jnp.sum(y == jnp.inf, dtype=jnp.int32)
    return Overflows(lost, indeterminate, logged)
