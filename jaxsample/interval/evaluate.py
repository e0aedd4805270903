"""Run a staged function on intervals.

To support another primitive, add its name to `ELEMENTWISE` or `ARRAYS`.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsample.core.floats import is_float
from jaxsample.core.graph import Graph, Node, flatten
from jaxsample.core.staging import Program, Staged
from jaxsample.interval.arithmetic import Interval
from jaxsample.interval.arrays import ARRAYS, MOVING_INPUT
from jaxsample.interval.elementwise import ELEMENTWISE, Rule, discrete, select
from jaxsample.interval.jet import Jet
from jaxsample.interval.patterns import fuse_logsumexp

# The functions of JAX's own that have a rule, and how many inputs the rule expects.
_FUNCTIONS = {"logaddexp": 2, "xlogy": 2, "xlog1py": 2, "betaln": 2}
_FUNCTIONS |= {"ndtr": 1, "ndtri": 1, "log_ndtr": 1}


def enclose(fn: Staged, lower: Array, upper: Array) -> Jet:
    """Bounds on `fn` and on its gradient over the box from `lower` to `upper`."""
    graph = _graph(fn.program, len(fn.arrays))

    def along(direction: Array) -> tuple[Interval, Interval]:
        point = Jet(Interval(lower, upper), Interval.of(direction))
        out = Jet.of(graph.run([*fn.arrays, point], _apply)[0])
        return jax.tree.map(jnp.asarray, (out.value, out.full_slope()))

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        if not lower.ndim:
            return Jet(*along(jnp.ones_like(lower)))
        value, slope = jax.vmap(along)(jnp.eye(lower.size, dtype=lower.dtype))
        return Jet(value.rising(lambda v: v[0]), slope)


def operations_with_no_rule(fn: Staged) -> list[str]:
    """The names of the operations that keep `enclose` from running on `fn`."""
    return sorted(set(_unknown(_graph(fn.program, len(fn.arrays)))))


@functools.lru_cache(256)
def _graph(program: Program, fixed: int) -> Graph:
    count = len(program.jaxpr.jaxpr.invars)
    return _flatten(program.jaxpr, [i >= fixed for i in range(count)])


def _flatten(jaxpr: Any, moving: list[bool]) -> Graph:
    return fuse_logsumexp(flatten(jaxpr, moving, _keep_whole))


def _keep_whole(name: str, node: Node) -> bool:
    if name in ("interp", "searchsorted"):
        periodic = name == "interp" and "sort[" in str(node.params["jaxpr"])
        return not periodic and _moves_as_allowed(name, node)
    return _FUNCTIONS.get(name) == len(node.inputs)


def _moves_as_allowed(name: str, node: Node) -> bool:
    moving = [i for i, value in enumerate(node.inputs) if value.moving]
    return name not in MOVING_INPUT or moving in ([], [MOVING_INPUT[name] % len(node.inputs)])


def _rule(node: Node) -> Rule | None:
    values = node.inputs + node.outputs
    if any(jnp.issubdtype(value.aval.dtype, jnp.complexfloating) for value in values):
        return None
    if node.name in RULES and _moves_as_allowed(node.name, node):
        return RULES[node.name]
    floats = any(v.moving and is_float(v.aval) for v in node.inputs)
    return None if floats else discrete


def _unknown(graph: Graph) -> list[str]:
    names = []
    for node in graph.needed():
        if node.outputs[0].moving:
            names += [node.name] if _rule(node) is None else []
            names += [name for body in _bodies(node) for name in _unknown(body)]
    return names


def _apply(node: Node, *inputs: Any) -> Any:
    rule = _rule(node)
    assert rule is not None
    out = rule(node, *map(Jet.of, inputs))
    outs = out if isinstance(out, list) else [out]
    return [_fitted(jet, value.aval) for jet, value in zip(outs, node.outputs, strict=True)]


def _fitted(jet: Jet, aval: Any) -> Jet:
    """With the node's shape and dtype, which rules may leave to broadcasting."""

    def fit(x: Any) -> Array:
        return jnp.broadcast_to(lax.convert_element_type(x, aval.dtype), aval.shape)

    return jet.linear(fit)


def _loose(jet: Any, aval: Any) -> Jet:
    """In the one form that every step of a loop can return."""
    jet = _fitted(Jet.of(jet), aval)
    return Jet(jet.value, jet.full_slope() if jet.is_float else None)


def _bodies(node: Node) -> list[Graph]:
    moving = [value.moving for value in node.inputs]
    if node.name == "cond":
        return [_flatten(branch, moving[1:]) for branch in node.params["branches"]]
    if node.name == "scan":
        carry = _scan_layout(node)
        moving[carry] = [True] * (carry.stop - carry.start)
        return [_flatten(node.params["jaxpr"], moving)]
    return []


def _run(body: Graph, inputs: Any) -> list[Jet]:
    args = [x if v.moving else x.value.lo for v, x in zip(body.inputs, inputs, strict=True)]
    return [_loose(y, v.aval) for y, v in zip(body.run(args, _apply), body.outputs, strict=True)]


def _cond(node: Node, index: Jet, *inputs: Jet) -> list[Jet]:
    if not node.inputs[0].moving:
        branches = [functools.partial(_run, body, inputs) for body in _bodies(node)]
        return lax.switch(index.value.lo, branches)
    results = [_run(body, inputs) for body in _bodies(node)]
    return [select(index.value, *cases) for cases in zip(*results, strict=True)]


def _scan_layout(node: Node) -> slice:
    """The inputs that are the carry. Those after it, like the outputs after it, gain an axis."""
    body = node.params["jaxpr"].jaxpr

    def unchanged(outer: Any, inner: Any) -> int:
        return sum(a.aval.shape == b.aval.shape for a, b in zip(outer, inner, strict=True))

    stop = unchanged(node.inputs, body.invars)
    return slice(stop - unchanged(node.outputs, body.outvars), stop)


def _scan(node: Node, *inputs: Jet) -> list[Jet]:
    (body,), layout = _bodies(node), _scan_layout(node)
    start = [_loose(x, v.aval) for x, v in zip(inputs[layout], node.inputs[layout], strict=True)]

    def step(carry: list[Jet], items: Any) -> tuple[list[Jet], list[Jet]]:
        outs = _run(body, [*inputs[: layout.start], *carry, *items])
        return outs[: len(start)], outs[len(start) :]

    length, reverse = node.params["length"], node.params["reverse"]
    carry, stacked = lax.scan(step, start, inputs[layout.stop :], length, reverse)
    return carry + stacked


RULES: dict[str, Rule] = {**ELEMENTWISE, **ARRAYS, "cond": _cond, "scan": _scan}
