"""A jaxpr as one flat list of operations, for the interpreters that walk it."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

SMOOTH = frozenset({"logaddexp", "log_ndtr", "xlogy", "xlog1py"})
"""JAX's own elementwise functions that branch inside, and are best kept whole."""

_CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2", "checkpoint"}
_IDENTITIES = {"stop_gradient", "copy", "copy_p", "pvary", "retag", "name"}
_BARRIER = "optimization_barrier"  # kept around a constant, which it hides from the compiler


@dataclasses.dataclass(eq=False)
class Value:
    """An input, a constant, or a result of `source`. It is `moving` if it depends on the point."""

    aval: Any
    moving: bool = False
    source: "Node | None" = None
    constant: Any = None


@dataclasses.dataclass(eq=False)
class Node:
    """One operation: a primitive, or a function of JAX's own that was kept whole."""

    name: str
    inputs: list[Value]
    outputs: list[Value]
    params: dict[str, Any]
    primitive: Any = None

    def apply(self, *args: Any) -> Any:
        """Run it on arrays: one result, or a list of them."""
        out = self.primitive.bind(*args, **self.primitive.get_bind_params(self.params))
        return out[0] if self.primitive.multiple_results and len(out) == 1 else out


@dataclasses.dataclass
class Graph:
    """Nodes in the order of evaluation."""

    inputs: list[Value]
    nodes: list[Node]
    outputs: list[Value]

    def run(self, args: Sequence[Any], rule: Callable[..., Any]) -> list[Any]:
        """Evaluate, calling `rule(node, *inputs)` for each node that has a moving input."""
        known = dict(zip(self.inputs, args, strict=True))

        def read(value: Value) -> Any:
            return known.get(value, value.constant)

        for node in self.needed():
            inputs = [read(value) for value in node.inputs]
            out = rule(node, *inputs) if node.outputs[0].moving else node.apply(*inputs)
            known.update(zip(node.outputs, out if isinstance(out, list) else [out], strict=True))
        return [read(value) for value in self.outputs]

    def needed(self) -> list[Node]:
        """The nodes that the outputs depend on."""
        wanted, nodes = set(self.outputs), []
        for node in reversed(self.nodes):
            if wanted.intersection(node.outputs):
                wanted.update(node.inputs)
                nodes.append(node)
        return nodes[::-1]


def flatten(
    jaxpr: Any, moving: Sequence[bool], keep: Callable[[str, Node], bool] = lambda *_: False
) -> Graph:
    """Inline the calls in a closed jaxpr and merge repeated operations.

    A call to one of JAX's own functions stays whole, under its name, if `keep(name, node)`.
    """
    nodes: list[Node] = []
    seen: dict[Any, Any] = {}

    def constant(value: Any, aval: Any) -> Value:
        if aval.shape:
            return Value(aval, constant=value)
        key = np.asarray(value).tobytes(), aval.dtype
        return seen.setdefault(key, Value(aval, constant=np.asarray(value, aval.dtype)))

    def inline(jaxpr: Any, args: list[Value]) -> list[Value]:
        consts = [constant(c, jax.typeof(c)) for c in getattr(jaxpr, "consts", ())]
        jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
        names = dict(zip([*jaxpr.constvars, *jaxpr.invars], consts + args, strict=True))

        def read(atom: Any) -> Value:
            return constant(atom.val, atom.aval) if isinstance(atom, Literal) else names[atom]

        for eqn in jaxpr.eqns:
            outputs = add(eqn, [read(atom) for atom in eqn.invars])
            names.update(zip(eqn.outvars, outputs, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def add(eqn: Any, inputs: list[Value]) -> list[Value]:
        node = Node(eqn.primitive.name, inputs, [], eqn.params, eqn.primitive)
        if node.name in _IDENTITIES or (node.name == _BARRIER and any(v.moving for v in inputs)):
            return inputs
        if node.name == "convert_element_type" and inputs[0].aval.dtype == eqn.params["new_dtype"]:
            return inputs
        if (body := body_of(eqn)) is not None:
            node.name = library_name(body)
            if not keep(node.name, node):
                return inline(body, inputs)
        key = (node.name, *inputs, *((k, _hashable(v)) for k, v in eqn.params.items()))
        if key not in seen:
            moves = any(value.moving for value in inputs)
            node.outputs = seen[key] = [Value(v.aval, moves, node) for v in eqn.outvars]
            nodes.append(node)
        return seen[key]

    inputs = [Value(v.aval, m) for v, m in zip(jaxpr.jaxpr.invars, moving, strict=True)]
    return Graph(inputs, nodes, inline(jaxpr, inputs))


def body_of(eqn: Any) -> Any:
    """The jaxpr that an equation calls, or `None` if it is not a plain call."""
    if eqn.primitive.name not in _CALLS:
        return None
    return eqn.params.get("jaxpr", eqn.params.get("call_jaxpr"))


def library_name(body: Any) -> str:
    """The name of a function defined in JAX itself; a user's namesake may do something else."""
    source = getattr(body, "jaxpr", body).debug_info.func_src_info or ""
    name, _, place = source.partition(" at ")
    return name.strip("_") if "/jax/_src/" in place.replace("\\", "/") else ""


def _hashable(value: Any) -> Any:
    try:
        hash(value)
    except TypeError:
        return id(value)
    return value
