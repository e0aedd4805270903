"""Recognise `log(sum(exp(a - m))) + m`, which JAX and its users write out in full.

Taken step by step, the shift `m` moves with the point and is counted twice, so the bounds are
useless on a wide cell. The whole does not depend on `m` at all.
"""

import math

from jaxsample.tracing.graph import Graph, Node, Value

_RESHAPES = {"broadcast_in_dim", "reshape", "squeeze"}


def fuse_logsumexp(graph: Graph) -> Graph:
    """Replace the last addition of each such pattern with one node."""
    return Graph(graph.inputs, [_fused(node) or node for node in graph.nodes], graph.outputs)


def _fused(node: Node) -> Node | None:
    if node.name != "add" or not node.outputs[0].moving:
        return None
    for logged, shift in (node.inputs, node.inputs[::-1]):
        log = _made_by(_unshaped(logged), "log")
        if log is None:
            continue
        signed = _made_by(_unshaped(log.inputs[0]), "abs")
        total = _made_by(_unshaped((signed or log).inputs[0]), "reduce_sum")
        if total is None or _size(total.outputs[0]) != _size(node.outputs[0]):
            continue
        for term, *weights in _factorings(total.inputs[0]):
            exp = _made_by(term, "exp")
            sub = exp and _made_by(exp.inputs[0], "sub")
            if sub and _is_shift(sub, shift, total):
                params = {"axes": total.params["axes"], "signed": signed is not None}
                return Node("logsumexp", [sub.inputs[0], *weights], node.outputs, params)
    return None


def _is_shift(sub: Node, shift: Value, total: Node) -> bool:
    """Whether `sub` takes off what `shift` puts back: one number for each sum."""
    terms, taken = sub.inputs
    axes, shape = total.params["axes"], total.inputs[0].aval.shape
    per_sum = tuple(1 if axis in axes else size for axis, size in enumerate(shape))
    same = _unshaped(taken) is _unshaped(shift) and terms.aval.shape == shape
    return same and (_size(_unshaped(taken)) == 1 or taken.aval.shape == per_sum)


def _factorings(value: Value) -> list[list[Value]]:
    product = _made_by(value, "mul")
    return [product.inputs, product.inputs[::-1]] if product else [[value]]


def _made_by(value: Value, name: str) -> Node | None:
    return value.source if value.source and value.source.name == name else None


def _size(value: Value) -> int:
    return math.prod(value.aval.shape)


def _unshaped(value: Value) -> Value:
    while value.source and value.source.name in _RESHAPES:
        inner = value.source.inputs[0]
        if _size(inner) not in (1, _size(value)):
            break
        value = inner
    return value
