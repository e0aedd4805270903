"""Rules for the special functions."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsample.interval import arithmetic as ia
from jaxsample.interval.arithmetic import Interval
from jaxsample.interval.elementwise import select
from jaxsample.interval.jet import Jet, chain, stepwise
from jaxsample.interval.rules import (
    Rule,
    at_corners,
    falling,
    is_one_value,
    monotone,
    rising,
    shaped,
)
from jaxsample.tracing.graph import Node

_ERF, _NORMAL = 2 / math.sqrt(math.pi), 1 / math.sqrt(2 * math.pi)
_I1E_PEAK_AT, _I1E_PEAK = 1.5451272579925421, 0.219091974950531


def _bell(x: Interval, scale: float, rate: float) -> Interval:
    return ia.square(x).falling(lambda v: scale * jnp.exp(-rate * v))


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
    both = _digamma(a.value + b.value)
    return chain(value, (a, _digamma(a.value) - both), (b, _digamma(b.value) - both))


def _spans_pole(x: Interval) -> Array:
    """Whether it holds 0 or a negative integer."""
    return (x.lo <= 0) & (jnp.ceil(x.lo) <= x.hi)


def _lgamma(x: Interval) -> Interval:
    """Convex between its poles."""
    ends = ia.spanning(lax.lgamma(x.lo), lax.lgamma(x.hi))
    least_at, least = 1.4616321449683623, -0.12148629053584961
    lo = jnp.where((x.lo < least_at) & (x.hi > least_at), least, ends.lo)
    return Interval(
        jnp.where(x.lo < 0, -math.inf, lo), jnp.where(_spans_pole(x), math.inf, ends.hi)
    )


def _digamma(x: Interval) -> Interval:
    return x.rising(lax.digamma).unknown_if(_spans_pole(x))


def _trigamma(x: Interval) -> Interval:
    return x.falling(lambda v: lax.polygamma(jnp.ones_like(v), v)).unknown_if(x.lo <= 0)


def _gamma(node: Node, x: Jet) -> Jet:
    """Between two poles it keeps its sign, and its size is convex."""
    size = _lgamma(x.value).rising(jnp.exp)
    size = ia.hull(size, abs(at_corners(node, x)))
    value = ia.where((x.value.lo < 0) & (jnp.floor(x.value.lo) % 2 == 1), -size, size)
    value = value.unknown_if(_spans_pole(x.value))
    return chain(value, (x, value * _digamma(x.value)))


def _polygamma(node: Node, order: Jet, x: Jet) -> Jet:
    """Monotone to the right of its poles."""
    unknown = ~is_one_value(order) | ~(x.value.lo > 0)
    value, slope = (
        at_corners(node, m, x).unknown_if(unknown) for m in (order, order + Jet.of(1.0))
    )
    return Jet(value, x.full_slope() * slope)


def _zeta(node: Node, s: Jet, q: Jet) -> Jet:
    """The sum of (q + k)**-s falls with q; and with s, if no term is above 1."""
    monotonic = (s.value.lo > 1) & (q.value.lo > 0) & (is_one_value(s) | (q.value.lo >= 1))
    return stepwise(at_corners(node, s, q).unknown_if(~monotonic))


def _i0e_slope(x: Interval, y: Interval, dx: Interval) -> Interval:
    ratio = x.rising(lambda v: lax.bessel_i1e(v) / lax.bessel_i0e(v))
    return dx * y * (ratio - x.rising(jnp.sign))


def _i1e(x: Interval) -> Interval:
    """Odd, with one peak."""
    ends = ia.spanning(lax.bessel_i1e(x.lo), lax.bessel_i1e(x.hi))
    holds_trough, holds_peak = ((x.lo < at) & (at < x.hi) for at in (-_I1E_PEAK_AT, _I1E_PEAK_AT))
    return Interval(
        jnp.where(holds_trough, -_I1E_PEAK, ends.lo), jnp.where(holds_peak, _I1E_PEAK, ends.hi)
    )


def _i1e_slope(x: Interval, y: Interval, dx: Interval) -> Interval:
    over_x = abs(x).falling(lambda v: jnp.where(v < 1e-18, 0.5, lax.bessel_i1e(v) / v))
    return dx * (abs(x).falling(lax.bessel_i0e) - abs(y) - over_x)


def _mills_excess(z: Array) -> Array:
    """The normal's hazard at a large `z`, less `z`, by a continued fraction."""
    fraction = z
    for k in range(12, 1, -1):
        fraction = z + k / fraction
    return 1 / fraction


def _log_ndtr_slope(x: Array) -> Array:
    near = jnp.exp(-x * x / 2) / (math.sqrt(math.pi / 2) * lax.erfc(-x / math.sqrt(2)))
    return jnp.where(x < -5, _mills_excess(-x) - x, near)


def _erfcx_slope(x: Array) -> Array:
    """2 x erfcx(x) - 2 / sqrt(pi), whose terms cancel far out."""
    z = math.sqrt(2) * x
    far = -_ERF * _mills_excess(z) / (z + _mills_excess(z))
    return jnp.where(z > 5, far, 2 * x * jnp.exp(x * x) * lax.erfc(x) - _ERF)


SPECIAL: dict[str, Rule] = {
    "erf": rising(lambda x, y, dx: dx * _bell(x, _ERF, 1)),
    "erfc": falling(lambda x, y, dx: -(dx * _bell(x, _ERF, 1))),
    "erfcx": falling(lambda x, y, dx: dx * x.rising(_erfcx_slope)),
    "erf_inv": rising(lambda x, y, dx: dx / _bell(y, _ERF, 1)),
    "ndtr": rising(lambda x, y, dx: dx * _bell(x, _NORMAL, 0.5)),
    "ndtri": rising(lambda x, y, dx: dx / _bell(y, _NORMAL, 0.5)),
    "log_ndtr": rising(lambda x, y, dx: dx * x.falling(_log_ndtr_slope)),
    "gamma": _gamma,
    "lgamma": shaped(_lgamma, lambda x, y, dx: dx * _digamma(x)),
    "digamma": shaped(_digamma, lambda x, y, dx: dx * _trigamma(x)),
    "polygamma": _polygamma,
    "zeta": _zeta,
    "betaln": _betaln,
    **dict.fromkeys(
        ("igamma", "igammac", "regularized_incomplete_beta"),
        lambda node, *inputs: stepwise(at_corners(node, *inputs)),
    ),
    "bessel_i0e": shaped(lambda x: abs(x).falling(lax.bessel_i0e), _i0e_slope),
    "bessel_i1e": shaped(_i1e, _i1e_slope),
    "logaddexp": _logaddexp,
    "xlogy": _times_log(jnp.log, 0.0),
    "xlog1py": _times_log(jnp.log1p, 1.0),
}
