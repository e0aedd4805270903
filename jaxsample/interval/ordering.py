"""Rules for operations that put entries in order."""

import jax.numpy as jnp
from jax import Array, lax

from jaxsample.interval import arithmetic as ia
from jaxsample.interval.arithmetic import Interval
from jaxsample.interval.jet import Jet
from jaxsample.interval.rules import Rule, is_one_value
from jaxsample.tracing.graph import Node


def _arg_extreme(node: Node, x: Jet) -> Jet:
    """An entry can win unless an earlier one surely matches it, or any one surely beats it."""
    (axis,), value = node.params["axes"], x.value
    lo, hi = jnp.asarray(value.lo), jnp.asarray(value.hi)
    index = lax.broadcasted_iota(node.outputs[0].aval.dtype, lo.shape, axis)
    sure, hopeful = (lo, hi) if node.name == "argmax" else (hi, lo)
    leader = jnp.expand_dims(node.apply(sure), axis)
    mark = jnp.take_along_axis(sure, leader, axis)
    ahead = hopeful > mark if node.name == "argmax" else hopeful < mark
    may_win = ahead | ((hopeful == mark) & (index <= leader))
    may_win |= jnp.any(lo != lo, axis, keepdims=True) | jnp.any(hi != hi, axis, keepdims=True)
    last = lo.shape[axis] - 1
    return Jet(
        Interval(
            jnp.min(jnp.where(may_win, index, last), axis),
            jnp.max(jnp.where(may_win, index, 0), axis),
        )
    )


def _sort(node: Node, keys: Jet, *others: Jet) -> list[Jet]:
    """Sorted keys never fall as any key rises. What they carry is known where they cannot swap."""
    axis = node.params["dimension"]
    lo, hi = jnp.asarray(keys.value.lo), jnp.asarray(keys.value.hi)
    order = jnp.argsort(lo, axis)
    nan = jnp.any((lo != lo) | (hi != hi), axis, keepdims=True)

    def in_order(v: Array) -> Array:
        return jnp.take_along_axis(jnp.broadcast_to(v, lo.shape), order, axis)

    def beside(v: Array, step: int) -> Array:
        return jnp.roll(v, step, axis)

    place = lax.broadcasted_iota(int, lo.shape, axis)
    still = in_order(is_one_value(keys)) & node.params["is_stable"]
    reach = lax.cummax(in_order(hi.astype(int) if hi.dtype == bool else hi), axis)
    tied = still & beside(still, 1) & (beside(reach, 1) == in_order(lo))
    clear_below = (place == 0) | (beside(reach, 1) < in_order(lo)) | tied
    # Ties keep their order only if nothing else in the row moves.
    clear_below &= ~tied | jnp.all(still, axis, keepdims=True) | (place == 0)
    settled = clear_below & beside(clear_below, -1) & ~nan

    def carried(x: Interval) -> Interval:
        whole = Interval(jnp.min(x.lo, axis, keepdims=True), jnp.max(x.hi, axis, keepdims=True))
        return ia.where(settled, x.rising(in_order), whole)

    values = Interval(jnp.sort(lo, axis), jnp.sort(hi, axis))
    first = (
        Jet(values.unknown_if(nan), carried(keys.full_slope()).unknown_if(nan))
        if keys.is_float
        else Jet(values)
    )
    rest = (
        Jet(carried(x.value), carried(x.full_slope()).unknown_if(~settled) if x.is_float else None)
        for x in others
    )
    return [first, *rest]


ORDERING: dict[str, Rule] = {"argmax": _arg_extreme, "argmin": _arg_extreme, "sort": _sort}
