"""Rules for operations that move or combine the entries of arrays."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxsample.core.floats import is_float
from jaxsample.interval import arithmetic as ia
from jaxsample.interval.arithmetic import Interval
from jaxsample.interval.jet import Jet, total
from jaxsample.interval.rules import Rule, discrete, monotone
from jaxsample.tracing.graph import Node


def linear(node: Node, *inputs: Jet) -> Any:
    """Copies and sums: each bound maps to a bound, for values and slopes alike."""

    def image(node: Node, parts: list[Interval]) -> list[Interval]:
        lo, hi = (node.apply(*(getattr(part, end) for part in parts)) for end in ("lo", "hi"))
        return list(map(Interval, lo, hi)) if isinstance(lo, list) else [Interval(lo, hi)]

    values = image(node, [x.value for x in inputs])
    slopes: Any = [None] * len(values)
    if inputs[0].is_float:  # integer inputs are indices
        if "fill_value" in node.params:  # what a look-up gives out of range is a constant
            node = dataclasses.replace(node, params=node.params | {"fill_value": 0.0})
        slopes = image(node, [x.full_slope() if x.is_float else x.value for x in inputs])
    return list(map(Jet, values, slopes))


def _update(node: Node, *inputs: Jet) -> Any:
    moving = any(value.moving and not is_float(value.aval) for value in node.inputs[1:])
    return (discrete if moving else linear)(node, *inputs)


def _extreme(node: Node, x: Jet) -> Jet:
    value, axes = monotone(node, x).value, node.params["axes"]
    if x.slope is None:
        return Jet(value)
    reach = value.rising(lambda v: jnp.expand_dims(v, axes))
    out = x.value.hi < reach.lo if node.name == "reduce_max" else x.value.lo > reach.hi
    slope = ia.where(out, Interval(jnp.inf, -jnp.inf), x.slope)
    return Jet(
        value,
        Interval(
            jnp.min(slope.lo, axes, initial=jnp.inf), jnp.max(slope.hi, axes, initial=-jnp.inf)
        ),
    )


def _product(node: Node, x: Jet) -> Jet:
    def summed(v: Any) -> Any:
        if node.name == "cumprod":
            return lax.cumsum(v, node.params["axis"], node.params["reverse"])
        return jnp.sum(v, node.params["axes"])

    size = abs(x.value).rising(node.apply)
    one_sign = summed(((x.value.lo < 0) & (x.value.hi > 0)).astype(int)) == 0
    negative = summed((x.value.lo < 0).astype(int)) % 2 == 1
    value = ia.where(one_sign, ia.where(negative, -size, size), Interval(-size.hi, size.hi))
    return Jet(value, x.slope and value * (x.slope / x.value).rising(summed))


def _bilinear(fn: Callable[[Any, Any], Any], a: Interval, b: Interval) -> Interval:
    """Split by sign, so that a bound near zero is not lost in rounding beside a large one."""
    if b.is_point and not a.is_point:
        return _bilinear(lambda y, x: fn(x, y), b, a)
    up, down = (functools.partial(part, 0) for part in (jnp.maximum, jnp.minimum))
    if a.is_point:
        plus, minus = up(a.lo), down(a.lo)
        return Interval(fn(plus, b.lo) + fn(minus, b.hi), fn(plus, b.hi) + fn(minus, b.lo))

    def bound(b_same: Any, b_other: Any, a_same: Any, a_other: Any) -> Any:
        like = fn(up(a_same), up(b_same)) + fn(down(a_other), down(b_other))
        return like + fn(up(a_other), down(b_same)) + fn(down(a_same), up(b_other))

    return Interval(bound(b.lo, b.hi, a.lo, a.hi), bound(b.hi, b.lo, a.hi, a.lo))


def _dot(node: Node, a: Jet, b: Jet) -> Jet:
    return _dot_with(node.apply, a, b)


def _dot_with(fn: Callable[[Any, Any], Any], a: Jet, b: Jet) -> Jet:
    by_a = a.slope and _bilinear(fn, a.slope, b.value)
    by_b = b.slope and _bilinear(fn, a.value, b.slope)
    return Jet(_bilinear(fn, a.value, b.value), total(by_a, by_b))


def _solve(node: Node, *inputs: Jet) -> Jet:
    """Linear in its last input, so it is a product with its own Jacobian."""
    *fixed, b = inputs
    solve = functools.partial(node.apply, *(x.value.lo for x in fixed))
    matrix = jax.jacfwd(solve)(jnp.zeros_like(b.value.lo))
    product = functools.partial(jnp.tensordot, axes=jnp.ndim(b.value.lo), precision="highest")
    return _dot_with(product, Jet.of(matrix), b)


def _logsumexp(node: Node, a: Jet, weights: Jet | None = None) -> Jet:
    """Any shift gives the same result, so take one that is constant over the cell."""
    axes, shape = node.params["axes"], node.outputs[0].aval.shape
    shift = jnp.max(a.value.hi, axes, keepdims=True)
    shift = jnp.where(jnp.isfinite(shift), shift, 0)
    grown = (a.value - shift).rising(jnp.exp)
    terms = Jet(grown, a.slope and a.slope * grown)
    sums = (terms if weights is None else terms * weights).linear(lambda v: jnp.sum(v, axes))
    value = (abs(sums.value) if node.params["signed"] else sums.value).rising(jnp.log)
    jet = Jet(value + jnp.squeeze(shift, axes), sums.slope and sums.slope / sums.value)
    return jet.linear(lambda v: jnp.reshape(v, shape))


ARRAYS: dict[str, Rule] = {
    **dict.fromkeys(
        (
            *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "slice", "pad", "tile"),
            *(
                "concatenate",
                "stack",
                "unstack",
                "split",
                "reduce_sum",
                "cumsum",
                "reduce_window_sum",
            ),
        ),
        linear,
    ),
    **dict.fromkeys(("scatter", "scatter-add", "dynamic_update_slice"), _update),
    **dict.fromkeys(("reduce_and", "reduce_or", "cummax", "cummin", "cumlogsumexp"), monotone),
    **dict.fromkeys(("reduce_window_max", "reduce_window_min"), monotone),
    "reduce_max": _extreme,
    "reduce_min": _extreme,
    "reduce_prod": _product,
    "cumprod": _product,
    "dot_general": _dot,
    "conv_general_dilated": _dot,
    "triangular_solve": _solve,
    "custom_linear_solve": _solve,
    "logsumexp": _logsumexp,
}
