"""A jaxpr as one flat list of operations, for the interpreters that walk it."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import Literal

from jaxsample.tracing.library import ENTRYWISE, Axes, body_of, primitive_name, recognise
from jaxsample.tracing.shards import unsharded

_IDENTITIES = {"stop_gradient", "copy", "copy_p", "pvary", "retag", "name", "label"}
_IDENTITIES |= {"reshard", "sharding_constraint", "device_put", "checkpointname"}
_BARRIER = "optimization_barrier"  # kept around a constant, which it hides from the compiler
_POINTS = {"interp": 0, "searchsorted": 1}  # a look-up stays whole if this input alone moves


@dataclasses.dataclass(eq=False)
class Value:
    """An input, a constant, or a result of `source`. It is `moving` if it depends on the point."""

    aval: Any
    moving: bool = False
    source: "Node | None" = None
    constant: Any = None


@dataclasses.dataclass(eq=False)
class Node:
    """One operation: a primitive, or a call that was kept whole. One with no name is opaque."""

    name: str
    inputs: list[Value]
    outputs: list[Value]
    params: dict[str, Any]
    primitive: Any = None

    def apply(self, *args: Any) -> Any:
        """Run it on arrays: one result, or a list of them."""
        if self.primitive is None:
            return ENTRYWISE[self.name](*args)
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

    def between(self, given: list[Value], outputs: list[Value]) -> "Graph":
        """The part that makes `outputs`, with the values that are `given` as further inputs."""
        nodes = [node for node in self.nodes if not set(node.outputs).intersection(given)]
        return Graph([*self.inputs, *given], nodes, outputs)

    def needed(self) -> list[Node]:
        """The nodes that the outputs depend on."""
        wanted, nodes = set(self.outputs), []
        for node in reversed(self.nodes):
            if wanted.intersection(node.outputs):
                wanted.update(node.inputs)
                nodes.append(node)
        return nodes[::-1]


class Unreadable(Exception):
    """The jaxpr holds something other than functions of arrays, such as a mutable reference."""


def flatten(
    jaxpr: Any,
    moving: Sequence[bool],
    keep: Callable[[Any], bool] = lambda _: False,
    instead: Callable[[Any], Any] = lambda _: None,
) -> Graph:
    """Inline the calls in a closed jaxpr and merge repeated operations.

    A call that is recognised as a function of JAX's own stays whole, under that function's name.
    Any other stays whole, with no name, if `keep(equation)`. Where all its inputs move, an equation
    is replaced by the jaxpr `instead(equation)`, if there is one.
    """
    inputs = [Value(v.aval, m) for v, m in zip(jaxpr.jaxpr.invars, moving, strict=True)]
    builder = _Builder(keep, instead)
    outputs = builder.inline(jaxpr, inputs)
    return Graph(inputs, builder.nodes, outputs)


class _Builder:
    def __init__(self, keep: Callable[[Any], bool], instead: Callable[[Any], Any]) -> None:
        self.keep, self.instead = keep, instead
        self.nodes: list[Node] = []
        self.seen: dict[Any, Any] = {}

    def inline(self, jaxpr: Any, args: list[Value]) -> list[Value]:
        consts = [self._constant(c, jax.typeof(c)) for c in getattr(jaxpr, "consts", ())]
        jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
        names = dict(zip([*jaxpr.constvars, *jaxpr.invars], consts + args, strict=True))

        def read(atom: Any) -> Value:
            return self._constant(atom.val, atom.aval) if isinstance(atom, Literal) else names[atom]

        for eqn in jaxpr.eqns:
            if not all(
                isinstance(v.aval, jax.core.ShapedArray) for v in (*eqn.invars, *eqn.outvars)
            ):
                raise Unreadable(eqn.primitive.name)
            outputs = self._equation(eqn, [read(atom) for atom in eqn.invars])
            names.update(zip(eqn.outvars, outputs, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _constant(self, value: Any, aval: Any) -> Value:
        if aval.shape or not isinstance(value, np.ndarray | np.generic | int | float | complex):
            return Value(aval, constant=value)
        value = np.asarray(value, aval.dtype)
        return self.seen.setdefault((value.tobytes(), aval.dtype), Value(aval, constant=value))

    def _equation(self, eqn: Any, inputs: list[Value]) -> list[Value]:
        name, avals = primitive_name(eqn), [v.aval for v in eqn.outvars]
        moving = [i for i, value in enumerate(inputs) if value.moving]
        if name in _IDENTITIES or (name == _BARRIER and moving):
            return inputs
        if name == "convert_element_type" and inputs[0].aval.dtype == eqn.params["new_dtype"]:
            return inputs
        if len(moving) == len(inputs) and (other := self.instead(eqn)) is not None:
            return self.inline(other, inputs)
        if (body := body_of(eqn)) is not None:
            known = recognise(body) if moving else None
            if known and known.axes is not None:
                laid = [
                    self._laid(*pair, avals[0]) for pair in zip(inputs, known.axes, strict=True)
                ]
                return self._node(known.name, laid, avals, {}, None)
            if known and moving == [_POINTS[known.name]]:
                name = known.name
            elif moving and self.keep(eqn):
                name = ""
            else:
                return self.inline(body, inputs)
        return self._node(name, inputs, avals, unsharded(eqn.params), eqn.primitive)

    def _laid(self, value: Value, axes: Axes, result: Any) -> Value:
        """An input of an entrywise function, in the shape of the result."""
        if value.aval.shape == result.shape and _in_order(axes):
            return value
        placed = sorted((new, old) for old, new in enumerate(axes) if new is not None)
        order = [old for _, old in placed] + [old for old, new in enumerate(axes) if new is None]

        def lay(x: Any) -> Any:
            x = lax.transpose(x, order).reshape([x.shape[old] for _, old in placed])
            return lax.broadcast_in_dim(x, result.shape, [new for new, _ in placed])

        like = jax.ShapeDtypeStruct(value.aval.shape, value.aval.dtype)
        return self.inline(jax.make_jaxpr(lay)(like), [value])[0]

    def _node(
        self, name: str, inputs: list[Value], avals: list[Any], params: Any, primitive: Any
    ) -> list[Value]:
        key = (name, primitive, *inputs, *((k, _hashable(v)) for k, v in params.items()))
        if key not in self.seen:
            node, moves = Node(name, inputs, [], params, primitive), any(v.moving for v in inputs)
            node.outputs = self.seen[key] = [Value(aval, moves, node) for aval in avals]
            self.nodes.append(node)
        return self.seen[key]


def _in_order(axes: Axes) -> bool:
    return all(new in (old, None) for old, new in enumerate(axes))


def _hashable(value: Any) -> Any:
    try:
        hash(value)
    except TypeError:
        return id(value)
    return value


def carry_of(node: Node) -> slice:
    """Among a scan's inputs. Those after it, like the outputs after it, gain an axis."""
    body = node.params["jaxpr"].jaxpr

    def unchanged(outer: Any, inner: Any) -> int:
        return sum(a.aval.shape == b.aval.shape for a, b in zip(outer, inner, strict=True))

    stop = unchanged(node.inputs, body.invars)
    return slice(stop - unchanged(node.outputs, body.outvars), stop)
