"""Rules for operations that act on each element. Each maps a node and its inputs to a jet."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxsample.core.graph import Node
from jaxsample.interval import arithmetic as ia
from jaxsample.interval.arithmetic import Interval
from jaxsample.interval.jet import Jet, chain, stepwise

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


def _bell(x: Interval, scale: float, rate: float) -> Interval:
    return ia.square(x).falling(lambda v: scale * jnp.exp(-rate * v))


def _sign(x: Interval) -> Interval:
    return x.rising(jnp.sign)


def _root(x: Interval) -> Interval:
    return x.rising(jnp.sqrt)


def _sigmoid_slope(x: Interval) -> Interval:
    return abs(x).falling(lambda v: jax.nn.sigmoid(v) * jax.nn.sigmoid(-v))


def _whole(rule: Rule) -> Rule:
    """For arithmetic that integers share: they wrap round, so near the ends nothing is known."""

    def either(node: Node, *inputs: Jet) -> Jet:
        dtype = node.outputs[0].aval.dtype
        if jnp.issubdtype(dtype, jnp.floating):
            return rule(node, *inputs)
        floats = (Jet(x.value.rising(lambda v: jnp.asarray(v, float))) for x in inputs)
        y = rule(node, *floats).value
        safe = (jnp.abs(y.lo) < 2**24) & (jnp.abs(y.hi) < 2**24)
        safe &= (y.lo >= float(jnp.iinfo(dtype).min)) & (y.hi <= float(jnp.iinfo(dtype).max))
        return Jet(ia.where(safe, y.rising(lambda v: v.astype(dtype)), anything(dtype)))

    return either


def anything(dtype: Any) -> Interval:
    """Bounds that say nothing."""
    if jnp.issubdtype(dtype, jnp.floating):
        ends: Any = math.nan, math.nan
    else:
        ends = (False, True) if dtype == jnp.bool_ else (jnp.iinfo(dtype).min, jnp.iinfo(dtype).max)
    return Interval(*(jnp.array(end, dtype) for end in ends))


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


def monotone(node: Node, *inputs: Jet) -> Jet:
    """An operation that never falls in any input, with nothing claimed about its derivative."""
    lo, hi = (node.apply(*(getattr(x.value, end) for x in inputs)) for end in ("lo", "hi"))
    return stepwise(Interval(lo, hi))


def _less(strict: bool, swap: bool) -> Rule:
    def rule(_: Node, first: Jet, second: Jet) -> Jet:
        a, b = (second.value, first.value) if swap else (first.value, second.value)
        surely, never = (a.hi < b.lo, a.lo >= b.hi) if strict else (a.hi <= b.lo, a.lo > b.hi)
        return Jet(Interval(surely & ~a.may_be_nan() & ~b.may_be_nan(), ~jnp.asarray(never)))

    return rule


def _equal(node: Node, first: Jet, second: Jet) -> Jet:
    a, b = first.value, second.value
    if node.inputs[0] is node.inputs[1]:  # the test for NaN
        return Jet(Interval(~a.may_be_nan(), jnp.ones(jnp.shape(a.lo), bool)))
    surely = (a.lo == a.hi) & (b.lo == b.hi) & (a.lo == b.lo)
    return Jet(Interval(surely, ~((a.hi < b.lo) | (b.hi < a.lo))))


def _logic(node: Node, *inputs: Jet) -> Jet:
    return (monotone if node.outputs[0].aval.dtype == jnp.bool_ else discrete)(node, *inputs)


def discrete(node: Node, *inputs: Jet) -> Any:
    """Any operation at all, where each input is one value over the cell; elsewhere, unknown."""
    fixed = jnp.all(jnp.array([jnp.all(x.value.lo == x.value.hi) for x in inputs]))
    out = node.apply(*(x.value.lo for x in inputs))
    known = [
        stepwise(ia.where(fixed, Interval.of(y), anything(y.dtype)))
        for y in (out if isinstance(out, list) else [out])
    ]
    return known if isinstance(out, list) else known[0]


def _convert(node: Node, x: Jet) -> Jet:
    dtype = node.outputs[0].aval.dtype
    if dtype == jnp.bool_:
        size = abs(x.value.rising(lambda v: jnp.asarray(v, float)))
        return Jet(Interval(size.lo > 0, size.hi != 0))
    if jnp.issubdtype(dtype, jnp.floating):
        return x.linear(node.apply) if x.is_float else stepwise(x.value.rising(node.apply))
    image, (least, most) = x.value.rising(node.apply), jax.tree.leaves(anything(dtype))
    wraps = not x.is_float and (image.lo != x.value.lo) | (image.hi != x.value.hi)
    lost = x.value.may_be_nan() | wraps
    return Jet(Interval(jnp.where(lost, least, image.lo), jnp.where(lost, most, image.hi)))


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
    x, size = a.value, jnp.maximum(jnp.abs(b.value.lo), jnp.abs(b.value.hi))
    ends = x.rising(lambda v: node.apply(v, b.value.lo))
    # Within one period the remainder rises by as much as `x` does.
    narrow = x.hi - x.lo < size // 2 + size % 2 / 2
    steady = (b.value.lo == b.value.hi) & narrow & (ends.lo <= ends.hi)
    loose = Interval(jnp.where(x.lo >= 0, 0, -size), jnp.where(x.hi <= 0, 0, size))
    value = ia.where(steady, ends, loose)
    if not a.is_float:
        return Jet(value)
    return Jet(value.unknown_if(x.may_be_nan()), a.full_slope().unknown_if(~steady))


def _logaddexp(node: Node, a: Jet, b: Jet) -> Jet:
    value = monotone(node, a, b).value
    share = (a.value - b.value).rising(jax.nn.sigmoid)
    rest = (b.value - a.value).rising(jax.nn.sigmoid)
    return chain(value, (a, share), (b, rest))


def _times_log(log: Callable[[Any], Any], shift: float) -> Rule:
    """`xlogy` and `xlog1py`, which are 0 where `x` is."""

    def rule(_: Node, x: Jet, y: Jet) -> Jet:
        product = x * Jet(y.value.rising(log), y.slope and y.slope / (y.value + shift))
        zero = (x.value.lo == 0) & (x.value.hi == 0)
        return select(Interval.of(zero), product, Jet(Interval.of(0.0)))

    return rule


def _betaln(node: Node, a: Jet, b: Jet) -> Jet:
    value = monotone(node, a, b).value
    value = Interval(value.hi, value.lo).unknown_if((a.value.lo <= 0) | (b.value.lo <= 0))
    both = ia.digamma(a.value + b.value)
    return chain(value, (a, ia.digamma(a.value) - both), (b, ia.digamma(b.value) - both))


def _corners(node: Node, *inputs: Jet) -> Jet:
    """Monotone in each input, one way or the other, as the incomplete gamma and beta are."""
    points: list[list[Any]] = [[]]
    for x in inputs:
        ends = [x.value.lo] if x.value.is_point else [x.value.lo, x.value.hi]
        points = [[*point, end] for point in points for end in ends]
    return stepwise(ia.spanning(*(node.apply(*point) for point in points)))


def _bessel_slope(x: Interval, y: Interval, dx: Interval) -> Interval:
    ratio = x.rising(lambda v: lax.bessel_i1e(v) / lax.bessel_i0e(v))
    return dx * y * (ratio - _sign(x))


_ERF = 2 / math.sqrt(math.pi)
_square: Rule = _whole(lambda _, x: _integer_power(x, 2))

ELEMENTWISE: dict[str, Rule] = {
    "add": _whole(lambda _, a, b: a + b),
    "add_any": lambda _, a, b: a + b,
    "sub": _whole(lambda _, a, b: a - b),
    "neg": _whole(lambda _, x: -x),
    "mul": _whole(_multiply),
    "div": _whole(lambda _, a, b: a / b),
    "rem": _remainder,
    "polynomial": lambda _, x, *terms: functools.reduce(lambda y, c: y * x + c, terms[::-1]),
    **dict.fromkeys(("fma", "fmuladd"), lambda _, a, b, c: a * b + c),
    "one_minus_square": lambda node, x: Jet(ONE) - _square(node, x),
    "square": _square,
    "integer_pow": _whole(lambda node, x: _integer_power(x, node.params["y"])),
    "pow": _power,
    "abs": _whole(shaped(abs, lambda x, y, dx: dx * _sign(x))),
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
    "erf": rising(lambda x, y, dx: dx * _bell(x, _ERF, 1)),
    "erfc": falling(lambda x, y, dx: -(dx * _bell(x, _ERF, 1))),
    "erf_inv": rising(lambda x, y, dx: dx / _bell(y, _ERF, 1)),
    "lgamma": shaped(ia.lgamma, lambda x, y, dx: dx * ia.digamma(x)),
    "digamma": shaped(ia.digamma, None),
    "bessel_i0e": shaped(lambda x: abs(x).falling(lax.bessel_i0e), _bessel_slope),
    **dict.fromkeys(("igamma", "igammac", "regularized_incomplete_beta"), _corners),
    **dict.fromkeys(("floor", "ceil", "round", "sign"), rising(None)),
    "max": _extreme,
    "min": _extreme,
    "clamp": _clamp,
    "lt": _less(strict=True, swap=False),
    "le": _less(strict=False, swap=False),
    "gt": _less(strict=True, swap=True),
    "ge": _less(strict=False, swap=True),
    "eq": _equal,
    "ne": lambda node, a, b: Jet(_equal(node, a, b).value.falling(jnp.logical_not)),
    "and": _logic,
    "or": _logic,
    "not": falling(None),
    "is_finite": _is_finite,
    "select_n": lambda _, index, *cases: select(index.value, *cases),
    "convert_element_type": _convert,
    # Functions of JAX's own, whose insides would give loose bounds or false jumps.
    "logaddexp": _logaddexp,
    "xlogy": _times_log(jnp.log, 0.0),
    "xlog1py": _times_log(jnp.log1p, 1.0),
    "betaln": _betaln,
    "ndtr": rising(lambda x, y, dx: dx * _bell(x, 1 / math.sqrt(2 * math.pi), 0.5)),
    "ndtri": rising(lambda x, y, dx: dx / _bell(y, 1 / math.sqrt(2 * math.pi), 0.5)),
    "log_ndtr": rising(lambda x, y, dx: dx * x.falling(ia.mills)),
}
