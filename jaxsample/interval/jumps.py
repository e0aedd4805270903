"""Whether a function may have a jump whose place depends on its parameters."""

from collections.abc import Sequence
from typing import Any

from jaxsample.core.floats import is_float
from jaxsample.tracing.graph import Graph, Node, Unreadable, Value, flatten
from jaxsample.tracing.library import is_logsumexp
from jaxsample.tracing.staging import Staged

_STEPS = {"floor", "ceil", "round", "sign", "rem", "atan2", "reduce_precision"}
_OPAQUE = {"scan", "while", "pure_callback", "io_callback", "ffi_call"}


def may_move_a_jump(fn: Staged, moving: Sequence[bool]) -> bool:
    """Whether a comparison or a rounding depends on both the point and a `moving` array."""
    count = len(fn.program.jaxpr.jaxpr.invars)
    arrays = [{"array"} if m else set() for m in moving]
    try:
        return _meet(_graph(fn.program.jaxpr, count), arrays + [{"point"}] * (count - len(arrays)))
    except Unreadable:
        return any(moving)


def _graph(jaxpr: Any, count: int) -> Graph:
    return flatten(jaxpr, [True] * count, is_logsumexp)


def _meet(graph: Graph, sources: list[set[str]]) -> bool:
    reaches: dict[Value, set[str]] = dict(zip(graph.inputs, sources, strict=True))
    for node in graph.needed():
        inputs = [reaches.get(value, set()) for value in node.inputs]
        together = set().union(*inputs)
        reaches.update(dict.fromkeys(node.outputs, together))
        if len(together) < 2:
            continue
        if node.name == "cond":
            if any(_meet(_graph(b, len(inputs) - 1), inputs[1:]) for b in node.params["branches"]):
                return True
        elif node.name in _STEPS | _OPAQUE or _decides(node, inputs):
            return True
    return False


def _decides(node: Node, inputs: list[set[str]]) -> bool:
    """Whether floats that carry both dependences become booleans or integers."""
    floats = set().union(*(s for s, v in zip(inputs, node.inputs, strict=True) if is_float(v.aval)))
    return len(floats) == 2 and not is_float(node.outputs[0].aval)
