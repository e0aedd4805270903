"""Rules for arithmetic, comparisons and the elementary functions, which act on each entry."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsample.interval import arithmetic as ia
from jaxsample.interval.arithmetic import Interval
from jaxsample.interval.jet import Jet, chain, stepwise
from jaxsample.interval.rules import (
    ONE,
    Rule,
    anything,
    at_corners,
    by_entry,
    falling,
    is_one_value,
    monotone,
    rising,
    shaped,
)
from jaxsample.tracing.graph import Node


def _sign(x: Interval) -> Interval:
    return x.rising(jnp.sign)


def _root(x: Interval) -> Interval:
    return x.rising(jnp.sqrt)


def _sigmoid_slope(x: Interval) -> Interval:
    return abs(x).falling(lambda v: jax.nn.sigmoid(v) * jax.nn.sigmoid(-v))


def _multiply(node: Node, a: Jet, b: Jet) -> Jet:
    return _integer_power(a, 2) if node.inputs[0] is node.inputs[1] else a * b


def _integer_power(x: Jet, n: int) -> Jet:
    value, partial = ia.integer_power(x.value, n), ia.integer_power(x.value, n - 1) * float(n)
    # Across an odd pole the slope keeps one sign, though the function is not monotone.
    return chain(value, (x, partial.unknown_if(value.may_be_nan()) if n < 0 else partial))


def _power(_: Node, x: Jet, y: Jet) -> Jet:
    exponent = y.value.rising(lambda v: jnp.asarray(v, jnp.result_type(x.value.lo)))
    value = ia.power(x.value, exponent)
    by_base = (exponent * ia.power(x.value, exponent - 1.0)).unknown_if(value.may_be_nan())
    return chain(value, (x, by_base), (y, value * x.value.rising(jnp.log)))


def _extreme(node: Node, a: Jet, b: Jet) -> Jet:
    value = Interval(node.apply(a.value.lo, b.value.lo), node.apply(a.value.hi, b.value.hi))
    if not a.is_float:
        return Jet(value)
    above, below = a.value.lo >= b.value.hi, a.value.hi <= b.value.lo
    takes_a, takes_b = (above, below) if node.name == "max" else (below, above)
    da, db = a.full_slope(), b.full_slope()
    return Jet(value, ia.where(takes_a, da, ia.where(takes_b, db, ia.hull(da, db))))


def _clamp(node: Node, least: Jet, x: Jet, most: Jet) -> Jet:
    value = monotone(node, least, x, most).value
    if not x.is_float:
        return Jet(value)
    free = (x.value.lo >= least.value.hi) & (x.value.hi <= most.value.lo)
    any_slope = ia.hull(x.full_slope(), ia.hull(least.full_slope(), most.full_slope()))
    return Jet(value, ia.where(free, x.full_slope(), any_slope))


def _less(strict: bool, swap: bool, total: bool = False) -> Rule:
    """In the `total` order of `sort`, -0 is below 0, and a NaN may be above or below the rest."""

    def rule(node: Node, first: Jet, second: Jet) -> Jet:
        a, b = (second.value, first.value) if swap else (first.value, second.value)
        surely, never = (a.hi < b.lo, a.lo >= b.hi) if strict else (a.hi <= b.lo, a.lo > b.hi)
        numbers = ~jnp.asarray(a.may_be_nan() | b.may_be_nan())
        if total:
            surely &= (a.hi != 0) | (b.lo != 0)
            never &= numbers & ((a.lo != 0) | (b.hi != 0))
        return Jet(Interval(surely & numbers, ~jnp.asarray(never)))

    return rule


def _equal(node: Node, first: Jet, second: Jet) -> Jet:
    a, b = first.value, second.value
    if node.inputs[0] is node.inputs[1]:  # the test for NaN
        return Jet(Interval(jnp.logical_not(a.may_be_nan()), jnp.ones(jnp.shape(a.lo), bool)))
    surely = (a.lo == a.hi) & (b.lo == b.hi) & (a.lo == b.lo)
    return Jet(Interval(surely, jnp.logical_not((a.hi < b.lo) | (b.hi < a.lo))))


def _logic(node: Node, *inputs: Jet) -> Jet:
    return (monotone if node.outputs[0].aval.dtype == jnp.bool_ else by_entry)(node, *inputs)


def _convert(node: Node, x: Jet) -> Jet:
    old, new = node.inputs[0].aval.dtype, node.outputs[0].aval.dtype
    if new == jnp.bool_:
        size = abs(x.value.rising(lambda v: jnp.asarray(v, float)))
        return Jet(Interval((size.lo > 0) & ~size.may_be_nan(), size.hi != 0))
    if jnp.issubdtype(new, jnp.floating):
        # Rounding to fewer digits is a staircase.
        widens = x.is_float and jnp.finfo(new).nmant >= jnp.finfo(old).nmant
        return x.linear(node.apply) if widens else stepwise(x.value.rising(node.apply))
    image, lost = x.value.rising(node.apply), x.value.may_be_nan()
    if jnp.issubdtype(old, jnp.integer):  # a float saturates, but an integer wraps round
        least, most = (
            np.array(pick(getattr(jnp.iinfo(t), end) for t in (old, new)), old)
            for pick, end in ((max, "min"), (min, "max"))
        )
        lost = ((x.value.lo < least) | (x.value.hi > most)) & ~is_one_value(x)
    return Jet(ia.where(lost, anything(new), image))


def select(index: Interval, *cases: Jet) -> Jet:
    """The cases that `index` may choose, together. Between two of them there may be a jump."""
    first, last = (jnp.asarray(end).astype(int) for end in (index.lo, index.hi))
    value, slope = cases[0].value, cases[0].full_slope()
    for i, case in enumerate(cases[1:], 1):
        maybe = ia.where(last >= i, ia.hull(value, case.value), value)
        value = ia.where(first >= i, case.value, maybe)
        slope = ia.where(first >= i, case.full_slope(), slope)
    return Jet(value, slope.unknown_if(first != last) if cases[0].is_float else None)


def _is_finite(_: Node, x: Jet) -> Jet:
    lo, hi = x.value.lo, x.value.hi
    return Jet(Interval(jnp.isfinite(lo) & jnp.isfinite(hi), (lo != math.inf) & (hi != -math.inf)))


def _remainder(node: Node, a: Jet, b: Jet) -> Jet:
    x, size = a.value, abs(b.value)
    ends = x.rising(lambda v: node.apply(v, b.value.lo))
    # Within one period the remainder rises by as much as `x` does.
    steady = is_one_value(b) & (x.hi - x.lo < size.hi / 2) & (ends.lo <= ends.hi)
    loose = Interval(jnp.where(x.lo >= 0, 0, -size.hi), jnp.where(x.hi <= 0, 0, size.hi))
    nan = x.may_be_nan() | jnp.isinf(x.lo) | jnp.isinf(x.hi) | ~(size.lo > 0)
    below = abs(x).hi < size.lo
    value = ia.where(below, x, ia.where(steady, ends, loose))
    return Jet(value.unknown_if(nan), a.full_slope().unknown_if(~(steady | below)))


def _atan2(node: Node, y: Jet, x: Jet) -> Jet:
    """Monotone along each edge of a box that is off the cut, and whose extremes are its corners."""
    on_axis = ~((y.value.lo > 0) | (y.value.hi < 0))
    # A fixed zero has a sign, and so keeps to one side of the cut.
    off_cut = (x.value.lo > 0) | (y.value.is_point & (x.value.hi < 0))
    jumps = on_axis & ~off_cut
    whole = Interval(-math.pi, math.pi).unknown_if(x.value.may_be_nan() | y.value.may_be_nan())
    radius = ia.square(x.value) + ia.square(y.value)
    jet = chain(at_corners(node, y, x), (y, x.value / radius), (x, -y.value / radius))
    return Jet(ia.where(jumps, whole, jet.value), jet.full_slope().unknown_if(jumps))


def _ldexp(node: Node, x: Jet, n: Jet) -> Jet:
    def scaled(v: Any) -> Any:
        return node.apply(v, n.value.lo)

    slope = x.full_slope().rising(scaled).unknown_if(~is_one_value(n))
    return Jet(at_corners(node, x, n), slope)


def _signbit(node: Node, x: Jet) -> Jet:
    """Bounds do not tell 0 from -0, nor give the sign of a NaN."""
    decided = ~x.value.may_be_nan()
    return Jet(Interval(decided & (x.value.hi < 0), ~(decided & (x.value.lo > 0))))


def _square(_: Node, x: Jet) -> Jet:
    return _integer_power(x, 2)


ELEMENTWISE: dict[str, Rule] = {
    "add": lambda _, a, b: a + b,
    "add_any": lambda _, a, b: a + b,
    "sub": lambda _, a, b: a - b,
    "neg": lambda _, x: -x,
    "mul": _multiply,
    "div": lambda _, a, b: a / b,
    "rem": _remainder,
    "polynomial": lambda _, x, *terms: functools.reduce(lambda y, c: y * x + c, terms[::-1]),
    **dict.fromkeys(("fma", "fmuladd"), lambda _, a, b, c: a * b + c),
    "one_minus_square": lambda node, x: Jet(ONE) - _square(node, x),
    "square": _square,
    "integer_pow": lambda node, x: _integer_power(x, node.params["y"]),
    "pow": _power,
    "abs": shaped(abs, lambda x, y, dx: dx * _sign(x)),
    "sqrt": rising(lambda x, y, dx: dx / (y * 2.0)),
    "rsqrt": falling(lambda x, y, dx: dx * y / (x * -2.0)),
    "cbrt": rising(lambda x, y, dx: dx / (ia.square(y) * 3.0)),
    "exp": rising(lambda x, y, dx: dx * y),
    "exp2": rising(lambda x, y, dx: dx * y * math.log(2)),
    "expm1": rising(lambda x, y, dx: dx * x.rising(jnp.exp)),
    "log": rising(lambda x, y, dx: dx / x),
    "log2": rising(lambda x, y, dx: dx / (x * math.log(2))),
    "log1p": rising(lambda x, y, dx: dx / (x + 1.0)),
    "logistic": rising(lambda x, y, dx: dx * _sigmoid_slope(x)),
    "sin": shaped(ia.sin, lambda x, y, dx: dx * ia.cos(x)),
    "cos": shaped(ia.cos, lambda x, y, dx: -(dx * ia.sin(x))),
    "tan": shaped(ia.tan, lambda x, y, dx: dx * (ia.square(y) + 1.0)),
    "asin": rising(lambda x, y, dx: dx / _root(ONE - ia.square(x))),
    "acos": falling(lambda x, y, dx: -dx / _root(ONE - ia.square(x))),
    "atan": rising(lambda x, y, dx: dx / (ia.square(x) + 1.0)),
    "sinh": rising(lambda x, y, dx: dx * abs(x).rising(jnp.cosh)),
    "cosh": shaped(lambda x: abs(x).rising(jnp.cosh), lambda x, y, dx: dx * x.rising(jnp.sinh)),
    "tanh": rising(lambda x, y, dx: dx * _sigmoid_slope(x * 2.0) * 4.0),
    "asinh": rising(lambda x, y, dx: dx / abs(x).rising(lambda v: jnp.hypot(v, 1.0))),
    "acosh": rising(lambda x, y, dx: dx / (_root(x - 1.0) * _root(x + 1.0))),
    "atanh": rising(lambda x, y, dx: dx / (ONE - ia.square(x))),
    "atan2": _atan2,
    "sinpi": shaped(ia.sinpi, lambda x, y, dx: dx * ia.cospi(x) * math.pi),
    "cospi": shaped(ia.cospi, lambda x, y, dx: dx * ia.sinpi(x) * -math.pi),
    "ldexp": _ldexp,
    "signbit": _signbit,
    "nextafter": monotone,
    **dict.fromkeys(("floor", "ceil", "round", "sign", "reduce_precision"), rising(None)),
    "max": _extreme,
    "min": _extreme,
    "clamp": _clamp,
    "lt": _less(strict=True, swap=False),
    "le": _less(strict=False, swap=False),
    "gt": _less(strict=True, swap=True),
    "ge": _less(strict=False, swap=True),
    "lt_to": _less(strict=True, swap=False, total=True),
    "le_to": _less(strict=False, swap=False, total=True),
    "eq": _equal,
    "ne": lambda node, a, b: Jet(_equal(node, a, b).value.falling(jnp.logical_not)),
    "and": _logic,
    "or": _logic,
    **dict.fromkeys(
        ("xor", "shift_left", "shift_right_logical", "shift_right_arithmetic"), by_entry
    ),
    "not": falling(None),
    "is_finite": _is_finite,
    "select_n": lambda _, index, *cases: select(index.value, *cases),
    "convert_element_type": _convert,
}
