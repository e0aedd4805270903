"""Whole numbers that keep their last digit in float arithmetic.

A float32 cannot tell 2**24 from the next integer, and an int32 cannot hold the 1e12 trials that
`jax.random.binomial` takes. A pair of floats is exact to 2**36, or 2**65 in float64, and beyond
that rounds as one float does.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample.core.arguments import as_real
from jaxsample.core.floats import limits, real

_UNIT = 2**12  # half of a float32's digits


class Whole(NamedTuple):
    """The number `high + low`, where `high` is a multiple of 4096 and `low` the remainder."""

    high: Any
    low: Any

    @staticmethod
    def of(x: Any, xp: Any = jnp) -> "Whole":
        """From a float that is a whole number, or is not finite."""
        high = xp.floor(x * (1 / _UNIT)) * _UNIT
        return Whole(high, xp.where(xp.isinf(x), 0, x - high))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.high.shape

    @property
    def value(self) -> Array:
        """The nearest float."""
        return self.high + self.low

    def plus(self, other: "Whole") -> "Whole":
        carried = Whole.of(self.low + other.low)
        return Whole(self.high + other.high + carried.high, carried.low)

    def minus(self, other: "Whole") -> "Whole":
        return self.plus(Whole(-other.high, -other.low))

    def where(self, keep: Array, other: "Whole") -> "Whole":
        return Whole(*(jnp.where(keep, a, b) for a, b in zip(self, other, strict=True)))

    def times(self, p: Array, extra: Any = 0) -> tuple["Whole", Array]:
        """The floor and the fraction of `self * p + extra`, by Dekker's (1971) exact product."""
        rounded = jnp.floor(self.high * p)
        (a, b), (c, d) = _halves(self.high), _halves(p)
        rest = (a * c - rounded) + a * d + b * c + b * d + (self.low * p + extra)
        return Whole.of(rounded).plus(Whole.of(jnp.floor(rest))), rest - jnp.floor(rest)

    def astype(self, dtype: Any) -> Array:
        """The nearest float; or the integer, which is the type's largest if it does not fit."""
        if jnp.issubdtype(dtype, jnp.floating):
            return self.value.astype(dtype)
        most = int(jnp.iinfo(dtype).max)
        fits = (self.high < float(most + 1)) & (self.low <= float(most))
        total = self.high.astype(dtype) + self.low.astype(np.int32).astype(dtype)
        return jnp.where(fits, total, np.array(most, dtype))


def as_whole(value: Any, name: str) -> Whole:
    """A user's numbers, rounded down. Integers are split before they become floats."""
    rounded = as_real(value, name)
    xp: Any = jnp if isinstance(rounded, jax.Array) else np
    x = xp.asarray(value)
    if jnp.issubdtype(x.dtype, jnp.integer) and x.dtype.itemsize >= 4:
        parts = Whole(x - x % _UNIT, x % _UNIT)
    else:
        with np.errstate(invalid="ignore"):
            parts = Whole.of(xp.floor(x.astype(np.float64) if xp is np else rounded), xp)
    with np.errstate(over="ignore"):
        return Whole(*(xp.asarray(part, real()) for part in parts))


def _halves(x: Array) -> tuple[Array, Array]:
    """Two floats that add up to `x`, each so short that the product of two such is exact."""
    first = lax.reduce_precision(x, limits(x).nexp, (limits(x).nmant - 1) // 2)
    return first, x - first
