"""A site's full conditional, read off the jaxpr of the joint log-density.

The joint is a sum of terms. Those that do not involve the site are left out, which saves their time
and their rounding. If each number in the rest involves one entry of the site alone, the entries are
conditionally independent, and one evaluation gives the conditionals of them all.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsample.core.floats import is_float, limits, real
from jaxsample.interval.evaluate import ENTRYWISE_RULES
from jaxsample.tracing.graph import Graph, Node, Value, flatten
from jaxsample.tracing.library import body_of, library_name
from jaxsample.tracing.staging import Staged

_POINTWISE = set(ENTRYWISE_RULES)
_REDUCING = {"reduce_sum", "reduce_prod", "reduce_max", "reduce_min", "reduce_and", "reduce_or"}
_JOINING = {"concatenate", "stack", "pad"}
_PICKING = {"broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "slice", "dynamic_slice"}
_PICKING |= {"gather", "split", "unstack"}


class Conditional:
    """The log-density of one site of `state`, up to a constant."""

    def __init__(self, joint: Staged, state: dict[Any, Array], site: Any) -> None:
        self.args = [*joint.arrays, *jax.tree.leaves(state)]
        self.place = len(joint.arrays) + sorted(state).index(site)
        moving = [i == self.place for i in range(len(self.args))]
        graph = flatten(joint.program.jaxpr, moving, _keep)
        self.terms = _terms(graph.outputs[0])
        used = [
            v for factors, scales in self.terms for v in (*factors, *(s for s, _ in scales if s))
        ]
        self.graph = Graph(graph.inputs, graph.nodes, used)
        parts = self._parts(self.args[self.place])
        self._bases = [jnp.where(jnp.isfinite(part), part, 0) for part in parts]

    def total(self, x: Array) -> Array:
        """At the value `x` of the whole site."""
        return sum((jnp.sum(part) for part in self._parts(x)), jnp.zeros((), real()))

    def can_follow(self) -> bool:
        """Whether `owners` knows the site's every operation, and can number it in floats."""
        known = all(_can_follow(node) for node in self.graph.needed() if node.outputs[0].moving)
        return known and self.args[self.place].size <= 2 ** (limits().nmant + 1)

    def owners(self) -> tuple[list[Array], Array]:
        """The entry behind each number of each term, and whether some number involves several."""
        x = self.args[self.place]
        index = jnp.arange(x.size, dtype=real()).reshape(x.shape)
        known = self._run(_Span(index, index), _follow)
        spans = [
            _merged([known[v] for v in factors if v.moving], factors[0].aval.shape)
            for factors, _ in self.terms
        ]
        coupled = jnp.any(jnp.array([jnp.any(span.least < span.most) for span in spans], bool))
        owners = [jnp.nan_to_num(span.most, nan=x.size).astype(jnp.int32).ravel() for span in spans]
        return owners, coupled

    def by_entry(self, x: Array, owners: list[Array]) -> Array:
        """The conditional of each entry, flat, less its value in the state.

        A sum by entry adds one number at a time, so only small differences are safe in it.
        """
        total = jnp.zeros(x.size, real())
        for part, base, owner in zip(self._parts(x), self._bases, owners, strict=True):
            total = total.at[owner].add((part - base).ravel(), mode="drop")
        return total

    def _parts(self, x: Array) -> list[Array]:
        known, parts = self._run(x, Node.apply), []
        for factors, scales in self.terms:
            part = jnp.asarray(known[factors[0]]).astype(real())
            for other in factors[1:]:
                part *= jnp.asarray(known[other]).astype(real())
            for value, apply in scales:
                part = apply(part, jnp.asarray(known[value], real()).reshape(()) if value else -1.0)
            parts.append(part)
        return parts

    def _run(self, x: Any, rule: Callable[..., Any]) -> dict[Value, Any]:
        args = [x if i == self.place else arg for i, arg in enumerate(self.args)]
        return dict(zip(self.graph.outputs, self.graph.run(args, rule), strict=True))


def _keep(eqn: Any) -> bool:
    """A user's own derivative rule is kept."""
    return eqn.primitive.name == "custom_jvp_call" and not library_name(body_of(eqn))


def _terms(total: Value) -> list[tuple[list[Value], tuple[Any, ...]]]:
    """A scalar as terms: arrays to multiply and sum, and the fixed scalars that scale them."""
    terms: list[Any] = []
    pending: list[Any] = [(total, ())]
    while pending:
        value, scales = pending.pop()
        if value.moving and (parts := _summands(value)):
            pending += [(part, (*scale, *scales)) for part, *scale in parts]
        elif value.moving:
            terms.append((_factors(value), scales))
    return terms


def _summands(value: Value) -> list[tuple[Any, ...]]:
    """If a scalar is linear in others, those, each with any scale."""
    node, negated = value.source, (None, jnp.multiply)
    if node is None or value.aval.size > 1 or not is_float(node.inputs[0].aval):
        return []
    first, last = node.inputs[0], node.inputs[-1]
    if node.name in ("add", "sub"):
        return [(first,), (last, negated) if node.name == "sub" else (last,)]
    if node.name in ("neg", "reshape", "squeeze"):
        return [(first, negated) if node.name == "neg" else (first,)]
    if node.name in ("mul", "div") and not last.moving:
        return [(first, (last, jnp.multiply if node.name == "mul" else jnp.divide))]
    return [(last, (first, jnp.multiply))] if node.name == "mul" and not first.moving else []


def _factors(value: Value) -> list[Value]:
    """What a scalar is the sum of. Going further in would part terms that may cancel."""
    node = value.source
    if node and node.name == "dot_general" and all(v.aval.ndim == 1 for v in node.inputs):
        return node.inputs
    while value.source is not None and value.source.name == "reduce_sum":
        value = value.source.inputs[0]
    return [value]


class _Span:
    """For each number, the least and the greatest entry that it involves; NaN for none."""

    def __init__(self, least: Array, most: Array) -> None:
        self.least, self.most = least, most


def _merged(spans: list[_Span], shape: tuple[int, ...]) -> _Span:
    least, most = (
        jnp.stack([jnp.broadcast_to(getattr(s, end), shape) for s in spans])
        for end in ("least", "most")
    )
    return _Span(jnp.nanmin(least, 0), jnp.nanmax(most, 0))


def _can_follow(node: Node) -> bool:
    if node.name == "gather":
        return not all(value.moving for value in node.inputs)
    if node.name in _PICKING:
        return not any(value.moving for value in node.inputs[1:])
    return node.name in _POINTWISE | _REDUCING | _JOINING


def _follow(node: Node, *inputs: Any) -> Any:
    spans, shape = [x for x in inputs if isinstance(x, _Span)], node.outputs[0].aval.shape
    if node.name in _POINTWISE:
        return _merged(spans, shape)
    if node.name in _REDUCING:
        axes = node.params["axes"]
        return _Span(jnp.nanmin(spans[0].least, axes), jnp.nanmax(spans[0].most, axes))
    if node.name == "gather" and node.inputs[1].moving:  # a look-up in a fixed table
        offsets = node.params["dimension_numbers"].offset_dims
        rows = [i for i in range(len(shape)) if i not in offsets]
        ends = jnp.nanmin(spans[0].least, -1), jnp.nanmax(spans[0].most, -1)
        return _Span(*(lax.broadcast_in_dim(end, shape, rows) for end in ends))

    def moved(end: str) -> Any:
        def operand(x: Any) -> Any:
            if isinstance(x, _Span):
                return getattr(x, end)
            return jnp.full(jnp.shape(x), jnp.nan, real()) if node.name in _JOINING else x

        return node.apply(*map(operand, inputs))

    least, most = moved("least"), moved("most")
    return list(map(_Span, least, most)) if isinstance(least, list) else _Span(least, most)
