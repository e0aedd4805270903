"""Rules for look-ups in a table, at a place that moves with the point."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsample.interval import arithmetic as ia
from jaxsample.interval.arithmetic import Interval
from jaxsample.interval.arrays import linear
from jaxsample.interval.jet import Jet
from jaxsample.interval.rules import Rule, is_one_value, monotone
from jaxsample.tracing.graph import Node
from jaxsample.xla.reductions import take

_SCANNED_UP_TO = 64  # entries; a longer table is searched


def _look_up(node: Node, table: Jet, *indices: Jet) -> Any:
    """Tight in a vector; in a larger table, while the index has at most two values."""
    if not any(value.moving for value in node.inputs[1:]):
        return linear(node, table, *indices)
    first, last = (
        linear(node, table, *(Jet.of(getattr(i.value, end)) for i in indices))[0]
        for end in ("lo", "hi")
    )
    ends = ia.hull(first.value, last.value)

    def for_each_result(index: Array) -> Array:
        if node.name == "dynamic_slice":
            return index
        offsets = node.params["dimension_numbers"].offset_dims
        return jnp.expand_dims(index.sum(-1, dtype=index.dtype), offsets)

    if (
        jnp.ndim(table.value.lo) == 1
        and tuple(node.params["slice_sizes"]) == (1,)
        and table.is_float
    ):
        start, stop = (
            for_each_result(jnp.asarray(end)) for end in (indices[0].value.lo, indices[0].value.hi)
        )
        between = _range(table.value, start, stop)
    else:
        between = Interval(jnp.min(table.value.lo), jnp.max(table.value.hi))
    spread: Any = for_each_result(sum(_spread(i) for i in indices))  # type: ignore[arg-type]
    value = ia.where(spread <= 1, ends, ia.hull(ends, between))
    return Jet(value, first.slope and first.slope.unknown_if(spread > 0))


def _spread(index: Jet) -> Array:
    """0 for one value, 1 for two, and 2 for more."""
    lo, hi = jnp.asarray(index.value.lo), jnp.asarray(index.value.hi)
    return jnp.where(is_one_value(index), 0, jnp.where(hi - 1 == lo, 1, 2))


def _range(table: Interval, first: Array, last: Array) -> Interval:
    """Of the entries of a vector from `first` to `last`, each moved inside it."""
    size = len(table.lo)
    first, last = (
        jnp.where(i < 0, 0, jnp.where(i.astype(float) < size, i.astype(jnp.int32), size - 1))
        for i in (first, last)
    )
    if size <= _SCANNED_UP_TO:
        index = lax.iota(jnp.int32, size)
        inside = (first[..., None] <= index) & (index <= last[..., None])
        lo, hi = jnp.where(inside, table.lo, jnp.inf), jnp.where(inside, table.hi, -jnp.inf)
        return Interval(jnp.min(lo, -1), jnp.max(hi, -1))
    # Two overlapping runs of 2**level entries cover it (Bender and Farach-Colton 2000).
    level = 31 - lax.clz(jnp.maximum(last - first, 0) + 1)

    def extreme(pick: Any, values: Array) -> Array:
        def doubled(runs: Array, length: Array) -> tuple[Array, Array]:
            return pick(runs, take(runs, lax.iota(jnp.int32, size) + length)), runs

        lengths = 1 << lax.iota(jnp.int32, size.bit_length())
        runs = lax.scan(doubled, jnp.asarray(values), lengths)[1]
        return pick(take(runs, (level, first)), take(runs, (level, last + 1 - (1 << level))))

    return Interval(extreme(jnp.minimum, table.lo), extreme(jnp.maximum, table.hi))


def _interp(node: Node, x: Jet, *rest: Jet) -> Jet:
    """A broken line has its extremes at the cell's ends or at the knots between them."""
    fixed = [jnp.asarray(part.value.lo) for part in rest]
    knots, heights = fixed[:2]

    def line(v: Any) -> Any:
        return node.apply(v, *fixed)

    lo, hi = jnp.asarray(x.value.lo), jnp.asarray(x.value.hi)
    method = "compare_all" if knots.size <= _SCANNED_UP_TO else "scan"
    first, stop = (
        jnp.searchsorted(knots, v, side, method=method) for v, side in ((lo, "left"), (hi, "right"))
    )
    at_lo, slope = jax.jvp(line, (lo,), (jnp.ones_like(lo),))
    ends, kinked = ia.spanning(at_lo, line(hi)), first < stop
    value = ia.where(kinked, ia.hull(ends, _range(Interval.of(heights), first, stop - 1)), ends)
    # Knots out of order make no broken line. Beside an infinite height it may be NaN.
    unknown = x.value.may_be_nan() | ~jnp.all(knots[:-1] <= knots[1:])
    return Jet(
        value.unknown_if(unknown), x.slope and (x.slope * slope).unknown_if(kinked | unknown)
    )


def _searchsorted(node: Node, table: Jet, x: Jet) -> Jet:
    """A bisection never falls as its query rises, in any table. A NaN may go to either end."""
    if not x.is_float:
        return monotone(node, table, x)
    unknown = x.value.may_be_nan()
    query = Interval(
        jnp.where(unknown, -jnp.inf, x.value.lo), jnp.where(unknown, jnp.nan, x.value.hi)
    )
    return monotone(node, table, Jet(query))


LOOKUPS: dict[str, Rule] = {
    "gather": _look_up,
    "dynamic_slice": _look_up,
    "interp": _interp,
    "searchsorted": _searchsorted,
}
