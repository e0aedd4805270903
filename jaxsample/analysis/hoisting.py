"""Take out of a function what depends on its data alone, such as the log-factorials of counts.

XLA does not move such work out of a loop on CPU, and one call of `lgamma` in a loop's body keeps it
from becoming one kernel.
"""

import dataclasses
import functools
from typing import Any

import jax

from jaxsample.analysis.rearranging import ONE_ARRAY
from jaxsample.analysis.terms import has_own_derivative
from jaxsample.tracing.graph import Graph, Node, Value, flatten
from jaxsample.tracing.staging import Program, Staged

_COPIES = {*ONE_ARRAY, "iota", "convert_element_type", "optimization_barrier"}
_CHEAP = {*_COPIES, "neg", "add", "sub", "mul", "div"}  # these stay, so that `1 - p` is still read


def hoisted(fn: Staged) -> Staged:
    """The same function, with that work done and its results among the arrays."""
    before, program = _split(fn.program)
    results = before.run([*fn.arrays, *[None] * (len(before.inputs) - len(fn.arrays))], Node.apply)
    return Staged([*fn.arrays, *results], program)


def hoisted_shapes(fn: Staged) -> Staged:
    """The same with shapes for arrays, which costs no work."""
    return jax.eval_shape(hoisted, fn)


@functools.lru_cache(256)
def _split(program: Program) -> tuple[Graph, Program]:
    count, moving = len(program.jaxpr.in_avals), len(jax.tree.leaves(program.arguments))
    graph = flatten(program.jaxpr, [False] * (count - moving) + [True] * moving, has_own_derivative)
    values = _worth_keeping(graph)
    after = graph.between(values, graph.outputs)

    def rest(arrays: list[Any], results: list[Any], point: list[Any]) -> list[Any]:
        return after.run([*arrays, *point, *results], Node.apply)

    likes = graph.inputs[:-moving], values, graph.inputs[-moving:]
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        jaxpr = jax.make_jaxpr(rest)(*([value.aval for value in like] for like in likes))
    return graph.between([], values), dataclasses.replace(program, jaxpr=jaxpr)


def _worth_keeping(graph: Graph) -> list[Value]:
    """Fixed values with some costly operation behind them; but not their mere copies."""
    costly: set[Value] = set()
    for node in graph.needed():
        if not node.outputs[0].moving and (node.name not in _CHEAP or costly & set(node.inputs)):
            costly.update(node.outputs)
    kept, wanted = [], set(graph.outputs)
    for node in reversed(graph.needed()):
        if node.outputs[0] in costly and node.name not in _COPIES and wanted & set(node.outputs):
            kept += node.outputs
        elif wanted & set(node.outputs):
            wanted.update(node.inputs)
    return kept
