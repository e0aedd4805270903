"""Rules for arithmetic on integers, which is exact but wraps round.

The same operation on floats shows whether it can: if so, nothing is known unless each input is one
value.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from jaxsample.interval import arithmetic as ia
from jaxsample.interval.arithmetic import Interval
from jaxsample.interval.arrays import ARRAYS
from jaxsample.interval.elementwise import ELEMENTWISE
from jaxsample.interval.jet import Jet
from jaxsample.interval.rules import Rule, anything, at_corners, by_entry, discrete, is_one_value
from jaxsample.tracing.graph import Node

_EXACT_BELOW = 2.0**24  # in float32
_MARGIN = 2.0**-20  # of a result's size, for the rounding of the floats that stand in


def _as_floats(x: Jet) -> Jet:
    return Jet(x.value.rising(lambda v: jnp.asarray(v, float)))


def _fits(node: Node, reach: Interval, inputs: list[Jet]) -> Any:
    size = functools.reduce(jnp.maximum, (abs(x).hi for x in (reach, *(x.value for x in inputs))))
    slack, limits = (
        jnp.where(size < _EXACT_BELOW, 0, _MARGIN * size),
        jnp.iinfo(node.outputs[0].aval.dtype),
    )
    return (reach.lo - slack >= float(limits.min)) & (reach.hi + slack <= float(limits.max))


def _arithmetic(node: Node, *inputs: Jet) -> Jet:
    """The extremes are at the corners; or at zero, for an even function."""
    floats = list(map(_as_floats, inputs))
    reach, exact = ELEMENTWISE[node.name](node, *floats).value, at_corners(node, *inputs)
    if len(inputs) == 1:
        holds_zero = (floats[0].value.lo < 0) & (floats[0].value.hi > 0)
        exact = Interval(jnp.where(holds_zero, jnp.minimum(exact.lo, 0), exact.lo), exact.hi)
    return Jet(ia.where(_fits(node, reach, floats), exact, by_entry(node, *inputs).value))


def _remainder(node: Node, a: Jet, b: Jet) -> Jet:
    x, size = a.value, jnp.abs(b.value.lo)
    ends = x.rising(lambda v: node.apply(v, b.value.lo))
    # The remainder rises by as much as `x` does only within one period.
    steady = (x.hi - x.lo == ends.hi - ends.lo) & (ends.lo <= ends.hi)
    loose = Interval(jnp.where(x.lo >= 0, 0, 1 - size), jnp.where(x.hi <= 0, 0, size - 1))
    usable = is_one_value(b) & (size > 0)
    return Jet(ia.where(usable, ia.where(steady, ends, loose), anything(size.dtype)))


def _accumulating(most: Callable[..., Any]) -> Rule:
    """A sum or a product, which `most` bounds from the sizes of its inputs' entries."""

    def rule(node: Node, *inputs: Jet) -> Jet:
        found, dtype = ARRAYS[node.name](node, *inputs), node.outputs[0].aval.dtype
        largest = most(*(abs(_as_floats(x).value).hi for x in inputs))
        safe = largest < jnp.iinfo(dtype).max / 2
        value = (found[0] if isinstance(found, list) else found).value
        return Jet(ia.where(safe, value, discrete(node, *inputs)[0].value))

    return rule


def _sum_of_products(a: Any, b: Any) -> Any:
    return jnp.sum(a) * jnp.max(b, initial=0)


INTEGERS: dict[str, Rule] = {
    **dict.fromkeys(
        ("add", "add_any", "sub", "neg", "mul", "div", "abs", "square", "integer_pow"), _arithmetic
    ),
    "rem": _remainder,
    "pow": by_entry,
    **dict.fromkeys(("reduce_sum", "cumsum", "reduce_window_sum"), _accumulating(jnp.sum)),
    "scatter-add": _accumulating(lambda x, _, updates: jnp.sum(x) + jnp.sum(updates)),
    **dict.fromkeys(("dot_general", "conv_general_dilated"), _accumulating(_sum_of_products)),
    **dict.fromkeys(("reduce_prod", "cumprod"), discrete),
}
