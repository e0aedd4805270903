"""Run a staged function on intervals.

To support another primitive, add its name to one of the tables that make up `RULES`.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsample.core.floats import is_float
from jaxsample.interval.arithmetic import Interval
from jaxsample.interval.arrays import ARRAYS
from jaxsample.interval.elementwise import ELEMENTWISE, select
from jaxsample.interval.integers import INTEGERS
from jaxsample.interval.jet import Jet, stepwise
from jaxsample.interval.lookups import LOOKUPS
from jaxsample.interval.nans import SureNans
from jaxsample.interval.ordering import ORDERING
from jaxsample.interval.patterns import fuse_logsumexp
from jaxsample.interval.rules import Rule, discrete
from jaxsample.interval.special import SPECIAL
from jaxsample.tracing.graph import Graph, Node, carry_of, flatten
from jaxsample.tracing.staging import Program, Staged

_MOVING_IN_LAST = ("triangular_solve", "custom_linear_solve", "searchsorted")
"""These rules need every input but the last to be fixed."""

_MIXING = ("dot_general", "conv_general_dilated", "pow")
"""These take integers beside floats, and jump when the integers do."""


@jax.jit
def enclose(fn: Staged, lower: Array, upper: Array) -> Jet:
    """Bounds on `fn` and on its gradient over the box from `lower` to `upper`."""
    if not lower.ndim:
        return enclose_along(fn, lower, upper, jnp.ones_like(lower))
    axes = jnp.eye(lower.size, dtype=lower.dtype)
    jet = jax.vmap(functools.partial(enclose_along, fn, lower, upper))(axes)
    return Jet(jet.value.rising(lambda v: v[0]), jet.slope)


def enclose_along(fn: Staged, lower: Array, upper: Array, direction: Array) -> Jet:
    """Bounds on `fn`, which may return an array, and on its slope in one direction."""
    point = Jet(Interval(lower, upper), Interval.of(direction))
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        out = Jet.of(_on_intervals(_graph(fn.program, len(fn.arrays)), [*fn.arrays, point])[0])
        return jax.tree.map(jnp.asarray, Jet(out.value, out.full_slope()))


def operations_with_no_rule(fn: Staged) -> list[str]:
    """The names of the operations that keep `enclose` from running on `fn`."""
    return _obstacles(fn.program, len(fn.arrays))


@functools.lru_cache(256)
def _obstacles(program: Program, fixed: int) -> list[str]:
    inputs = [
        jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype, weak_type=v.aval.weak_type)
        for v in program.jaxpr.jaxpr.invars
    ]
    try:
        if names := _unknown(_graph(program, fixed)):
            return sorted(set(names))
        enclose.eval_shape(Staged(inputs[:fixed], program), inputs[-1], inputs[-1])  # type: ignore[attr-defined]
    except Exception as error:  # JAX can run the function, so a search can still bound it
        return [f"a form in this function ({type(error).__name__}: {error!s:.200})"]
    return []


@functools.lru_cache(256)
def _graph(program: Program, fixed: int) -> Graph:
    count = len(program.jaxpr.jaxpr.invars)
    return _flatten(program.jaxpr, [i >= fixed for i in range(count)])


def _flatten(jaxpr: Any, moving: list[bool]) -> Graph:
    return fuse_logsumexp(flatten(jaxpr, moving))


def _rule(node: Node) -> Rule | None:
    if not all(_is_ordered(value.aval.dtype) for value in node.inputs + node.outputs):
        return None
    whole = jnp.issubdtype(node.outputs[0].aval.dtype, jnp.integer)
    if whole and node.name in INTEGERS:
        return INTEGERS[node.name]
    if node.name in RULES and _is_as_assumed(node):
        return RULES[node.name]
    floats = any(v.moving and is_float(v.aval) for v in node.inputs)
    return None if floats or "callback" in node.name else discrete


def _is_ordered(dtype: Any) -> bool:
    return any(jnp.issubdtype(dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_))


def _is_as_assumed(node: Node) -> bool:
    if node.name in _MOVING_IN_LAST:
        return len(node.outputs) == 1 and not any(value.moving for value in node.inputs[:-1])
    if node.name in ("reduce_and", "reduce_or"):
        return node.outputs[0].aval.dtype == jnp.bool_
    if node.name == "sort":
        return node.params["num_keys"] == 1
    return node.name != "dot_general" or node.outputs[0].aval.dtype != jnp.bool_


def _unknown(graph: Graph) -> list[str]:
    names = []
    for node in graph.needed():
        if node.outputs[0].moving:
            names += [node.name] if _rule(node) is None else []
            names += [name for body in _bodies(node) for name in _unknown(body)]
    return names


def _on_intervals(graph: Graph, args: Sequence[Any]) -> list[Any]:
    nans = SureNans(graph)

    def apply(node: Node, *inputs: Any) -> list[Jet]:
        rule, jets = _rule(node), list(map(Jet.of, inputs))
        assert rule is not None
        if node.name in _MIXING and is_float(node.outputs[0].aval):
            jets = [_as_float(jet, node.outputs[0].aval.dtype) for jet in jets]
        out = rule(node, *jets)
        outs = zip(out if isinstance(out, list) else [out], node.outputs, strict=True)
        return nans.refined(node, jets, [_fitted(jet, value.aval) for jet, value in outs])

    return graph.run(args, apply)


def _as_float(jet: Jet, dtype: Any) -> Jet:
    if jet.is_float:
        return jet
    value = jet.value.rising(lambda v: jnp.asarray(v, dtype))
    return Jet(value) if value.is_point else stepwise(value)


def _fitted(jet: Jet, aval: Any) -> Jet:
    """With the node's shape and dtype, which rules may leave to broadcasting."""

    def fit(x: Any) -> Array:
        return jnp.broadcast_to(lax.convert_element_type(x, aval.dtype), aval.shape)

    fitted = jet.linear(fit)
    return fitted if is_float(aval) else Jet(fitted.value)


def _loose(jet: Any, aval: Any) -> Jet:
    """In the one form that every step of a loop can return."""
    jet = _fitted(Jet.of(jet), aval)
    return Jet(jet.value, jet.full_slope() if jet.is_float else None)


def _bodies(node: Node) -> list[Graph]:
    moving = [value.moving for value in node.inputs]
    if node.name == "cond":
        return [_flatten(branch, moving[1:]) for branch in node.params["branches"]]
    if node.name == "scan":
        carry = carry_of(node)
        moving[carry] = [True] * (carry.stop - carry.start)
        return [_flatten(node.params["jaxpr"], moving)]
    return []


def _run(body: Graph, inputs: Any) -> list[Jet]:
    args = [x if v.moving else x.value.lo for v, x in zip(body.inputs, inputs, strict=True)]
    return [_loose(y, v.aval) for y, v in zip(_on_intervals(body, args), body.outputs, strict=True)]


def _cond(node: Node, index: Jet, *inputs: Jet) -> list[Jet]:
    if not node.inputs[0].moving:
        branches = [functools.partial(_run, body, inputs) for body in _bodies(node)]
        return lax.switch(index.value.lo, branches)
    results = [_run(body, inputs) for body in _bodies(node)]
    return [select(index.value, *cases) for cases in zip(*results, strict=True)]


def _scan(node: Node, *inputs: Jet) -> list[Jet]:
    (body,), layout = _bodies(node), carry_of(node)
    start = [_loose(x, v.aval) for x, v in zip(inputs[layout], node.inputs[layout], strict=True)]

    def step(carry: list[Jet], items: Any) -> tuple[list[Jet], list[Jet]]:
        outs = _run(body, [*inputs[: layout.start], *carry, *items])
        return outs[: len(start)], outs[len(start) :]

    length, reverse = node.params["length"], node.params["reverse"]
    carry, stacked = lax.scan(step, start, inputs[layout.stop :], length, reverse)
    return carry + stacked


ENTRYWISE_RULES: dict[str, Rule] = {**ELEMENTWISE, **SPECIAL}
RULES: dict[str, Rule] = {
    **ENTRYWISE_RULES,
    **ARRAYS,
    **LOOKUPS,
    **ORDERING,
    "cond": _cond,
    "scan": _scan,
}
