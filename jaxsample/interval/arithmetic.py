"""Interval arithmetic (Moore 1966), and the enclosures of functions that are not monotone.

A NaN bound means "unknown": the value may be anything on that side, NaN included. Arithmetic
spreads it at no cost, and it marks the cells that may hold a NaN. Bounds are not rounded outwards:
they are computed with the function's own operations, and padded once, at the end.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Interval:
    """Elementwise bounds. For booleans, `lo` is "surely true" and `hi` "possibly true"."""

    lo: Any
    hi: Any

    @staticmethod
    def of(x: Any) -> "Interval":
        return x if isinstance(x, Interval) else Interval(x, x)

    @property
    def is_point(self) -> bool:
        """Whether it is known, while tracing, to be one value."""
        return self.lo is self.hi

    def rising(self, fn: Callable[[Any], Any]) -> "Interval":
        """The image under a function that never falls."""
        return Interval.of(fn(self.lo)) if self.is_point else Interval(fn(self.lo), fn(self.hi))

    def falling(self, fn: Callable[[Any], Any]) -> "Interval":
        """The image under a function that never rises."""
        image = self.rising(fn)
        return Interval(image.hi, image.lo)

    def unknown_if(self, mask: Any) -> "Interval":
        return Interval(jnp.where(mask, jnp.nan, self.lo), jnp.where(mask, jnp.nan, self.hi))

    def may_be_nan(self) -> Array:
        return (self.lo != self.lo) | (self.hi != self.hi)

    def __neg__(self) -> "Interval":
        return self.falling(jnp.negative)

    def __add__(self, other: Any) -> "Interval":
        other = Interval.of(other)
        if other.is_point:
            return self.rising(lambda x: x + other.lo)
        return Interval(self.lo + other.lo, self.hi + other.hi)

    def __sub__(self, other: Any) -> "Interval":
        return self + -Interval.of(other)

    def __mul__(self, other: Any) -> "Interval":
        other = Interval.of(other)
        if self.is_point and not other.is_point:
            return other * self
        if other.is_point:
            return _signed(self.rising(lambda x: x * other.lo), other.lo)
        return spanning(*(a * b for a in (self.lo, self.hi) for b in (other.lo, other.hi)))

    def __truediv__(self, other: Any) -> "Interval":
        other = Interval.of(other)
        if other.is_point:
            return _signed(self.rising(lambda x: x / other.lo), other.lo)
        dividends = (self.lo,) if self.is_point else (self.lo, self.hi)
        quotients = spanning(*(a / b for a in dividends for b in (other.lo, other.hi)))
        # A divisor of -0 flips an infinity, and 0 / 0 may lie between the corners.
        from_zero = (other.lo == 0) & (jnp.signbit(other.lo) | ((self.lo < 0) & (self.hi > 0)))
        return quotients.unknown_if(((other.lo < 0) & (other.hi >= 0)) | from_zero)

    def __abs__(self) -> "Interval":
        least = jnp.maximum(jnp.maximum(self.lo, -self.hi), 0)
        return Interval(jnp.abs(least), jnp.abs(jnp.maximum(-self.lo, self.hi)))  # never -0


def _signed(image: Interval, factor: Any) -> Interval:
    if image.is_point:
        return image
    return Interval(*(jnp.where(factor < 0, a, b) for a, b in _both_ways(image)))


def _both_ways(x: Interval) -> tuple[Any, Any]:
    return (x.hi, x.lo), (x.lo, x.hi)


def spanning(*values: Any) -> Interval:
    """The least interval that holds the values."""
    return Interval(functools.reduce(jnp.minimum, values), functools.reduce(jnp.maximum, values))


def hull(a: Interval, b: Interval) -> Interval:
    """The least interval that holds both."""
    return Interval(jnp.minimum(a.lo, b.lo), jnp.maximum(a.hi, b.hi))


def where(mask: Any, a: Interval, b: Interval) -> Interval:
    return Interval(jnp.where(mask, a.lo, b.lo), jnp.where(mask, a.hi, b.hi))


def square(x: Interval) -> Interval:
    return abs(x).rising(jnp.square)


def integer_power(x: Interval, n: int) -> Interval:
    if n == 0:
        return Interval.of(jnp.ones_like(x.lo))
    power = (x if n % 2 else abs(x)).rising(lambda v: lax.integer_pow(v, abs(n)))
    return power if n > 0 else Interval.of(1.0) / power


def power(x: Interval, y: Interval) -> Interval:
    """A negative base gives NaN at a corner, unless the exponent is one whole number."""
    exponents = (y.lo,) if y.is_point else (y.lo, y.hi)
    corners = [jnp.power(a, b) for a in (x.lo, x.hi) for b in exponents]
    if not y.is_point:
        return spanning(*corners).unknown_if(x.lo < 0)
    straddles = (x.lo < 0) & (x.hi >= 0)
    at_zero = jnp.where(y.lo > 0, 0, jnp.where(y.lo == 0, 1, jnp.inf))
    pole = straddles & (y.lo < 0) & (y.lo % 2 != 0)
    return spanning(*corners, jnp.where(straddles, at_zero, corners[0])).unknown_if(pole)


def _wave(
    x: Interval, fn: Callable[[Any], Any], slope: Callable[[Any], Any], half_period: float = 3
) -> Interval:
    # Under half a period holds at most one turning point, which the slopes at the ends reveal.
    # That needs no reduction of the argument, and so is right however large it is.
    ends, first, last = spanning(fn(x.lo), fn(x.hi)), slope(x.lo), slope(x.hi)
    wide = (x.hi - x.lo >= half_period) | jnp.isinf(x.lo) | jnp.isinf(x.hi)
    lo = jnp.where(wide | ((first < 0) & (last > 0)), -1, ends.lo)
    hi = jnp.where(wide | ((first > 0) & (last < 0)), 1, ends.hi)
    return Interval(lo, hi).unknown_if(x.may_be_nan())


def sin(x: Interval) -> Interval:
    return _wave(x, jnp.sin, jnp.cos)


def cos(x: Interval) -> Interval:
    return _wave(x, jnp.cos, lambda v: -jnp.sin(v))


def sinpi(x: Interval) -> Interval:
    return _wave(x, lax.sinpi, lax.cospi, 0.95)  # type: ignore[attr-defined]


def cospi(x: Interval) -> Interval:
    return _wave(x, lax.cospi, lambda v: -lax.sinpi(v), 0.95)  # type: ignore[attr-defined]


def tan(x: Interval) -> Interval:
    image = x.rising(jnp.tan)
    return image.unknown_if((x.hi - x.lo >= 3) | (image.lo > image.hi))
