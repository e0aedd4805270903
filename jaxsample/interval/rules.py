"""The shapes that rules take. A rule maps a node and the jets of its inputs to its own."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from jaxsample.interval import arithmetic as ia
from jaxsample.interval.arithmetic import Interval
from jaxsample.interval.jet import Jet, stepwise
from jaxsample.tracing.graph import Node

Rule = Callable[..., Any]
Slope = Callable[[Interval, Interval, Interval], Interval]
"""`slope(x, y, dx)`: the bounds on dy, given those on x, y = f(x) and dx."""

ONE = Interval.of(1.0)


def unary(image: Callable[[Node, Interval], Interval], slope: Slope | None) -> Rule:
    def rule(node: Node, x: Jet) -> Jet:
        y = image(node, x.value)
        if slope is None:
            return stepwise(y)
        return Jet(y, x.slope and slope(x.value, y, x.slope))

    return rule


def rising(slope: Slope | None) -> Rule:
    """A function that never falls. With no `slope`, nothing is claimed about its derivative."""
    return unary(lambda node, x: x.rising(node.apply), slope)


def falling(slope: Slope | None) -> Rule:
    return unary(lambda node, x: x.falling(node.apply), slope)


def shaped(image: Callable[[Interval], Interval], slope: Slope | None) -> Rule:
    return unary(lambda _, x: image(x), slope)


def monotone(node: Node, *inputs: Jet) -> Jet:
    """An operation that never falls in any input, with nothing claimed about its derivative."""
    lo, hi = (node.apply(*(getattr(x.value, end) for x in inputs)) for end in ("lo", "hi"))
    return stepwise(Interval(lo, hi))


def at_corners(node: Node, *inputs: Jet) -> Interval:
    """The range of an operation that is monotone in each input, one way or the other."""
    points: list[list[Any]] = [[]]
    for x in inputs:
        ends = [x.value.lo] if x.value.is_point else [x.value.lo, x.value.hi]
        points = [[*point, end] for point in points for end in ends]
    return ia.spanning(*(node.apply(*point) for point in points))


def discrete(node: Node, *inputs: Jet) -> list[Jet]:
    """Any operation at all, where each input is one value over the cell; elsewhere, unknown."""
    fixed = jnp.all(jnp.array([jnp.all(is_one_value(x)) for x in inputs]))
    out = node.apply(*(x.value.lo for x in inputs))
    outs = out if isinstance(out, list) else [out]
    return [stepwise(ia.where(fixed, Interval.of(y), anything(y.dtype))) for y in outs]


def by_entry(node: Node, *inputs: Jet) -> Jet:
    """`discrete`, for an operation that acts on each entry."""
    y = node.apply(*(x.value.lo for x in inputs))
    fixed = functools.reduce(jnp.logical_and, map(is_one_value, inputs))
    return stepwise(ia.where(fixed, Interval.of(y), anything(y.dtype)))


def is_one_value(x: Jet) -> Any:
    """For each entry, whether it is the same all over the cell."""
    return jnp.asarray(x.value.is_point or x.value.lo == x.value.hi)


def anything(dtype: Any) -> Interval:
    """Bounds that say nothing."""
    if jnp.issubdtype(dtype, jnp.floating):
        ends: Any = math.nan, math.nan
    else:
        ends = (False, True) if dtype == jnp.bool_ else (jnp.iinfo(dtype).min, jnp.iinfo(dtype).max)
    return Interval(*(jnp.array(end, dtype) for end in ends))
