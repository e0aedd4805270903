"""Choose an index with probability proportional to its weight.

A float32 running sum stops growing at 2**24 terms and cannot see a weight of 1e-10, so sums are
kept in 64-bit fixed point, as pairs of `uint32`: that needs no x64 and runs on any device.
`Cumulative` inverts the running sum. `Alias` (Walker 1977) takes constant time a draw, and is
built by the parallel sweep of Hübschle-Schneider and Sanders (2019).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsample.core.record import Record
from jaxsample.core.reductions import running_sum, take
from jaxsample.core.status import Status, first_failure

_GUIDED = 2**13  # from this size a search starts from a guide table (Chen and Asau 1974)


class Fixed(NamedTuple):
    """Numbers `whole + part / 2**32`."""

    whole: Array
    part: Array

    @staticmethod
    def of(x: Array) -> "Fixed":
        whole = jnp.floor(x)
        return Fixed(whole.astype(jnp.uint32), ((x - whole) * 2.0**32).astype(jnp.uint32))

    def value(self, dtype: Any) -> Array:
        return self.whole.astype(dtype) + self.part.astype(dtype) * 2.0**-32

    def plus(self, other: "Fixed") -> "Fixed":
        part = self.part + other.part
        return Fixed(self.whole + other.whole + (part < self.part).astype(jnp.uint32), part)

    def minus(self, other: "Fixed") -> "Fixed":
        borrow = (self.part < other.part).astype(jnp.uint32)
        return Fixed(self.whole - other.whole - borrow, self.part - other.part)

    def below(self, other: "Fixed") -> Array:
        return (self.whole < other.whole) | ((self.whole == other.whole) & (self.part < other.part))

    def at(self, index: Any) -> "Fixed":
        return Fixed(take(self.whole, index), take(self.part, index))

    def where(self, keep: Array, other: "Fixed") -> "Fixed":
        return Fixed(*(jnp.where(keep, a, b) for a, b in zip(self, other, strict=True)))

    def before(self) -> "Fixed":
        """Each entry's predecessor, and 0 for the first."""
        return Fixed(*(jnp.pad(word, (1, 0))[:-1] for word in self))

    def running_sum(self) -> "Fixed":
        part = running_sum(self.part)
        return Fixed(running_sum(self.whole + (part < self.part).astype(jnp.uint32)), part)


def _integer(n: Any) -> Fixed:
    return Fixed(jnp.asarray(n, jnp.uint32), jnp.uint32(0))


def relative_weights(given: Array, logs: bool) -> tuple[Array, Array]:
    """Weights, or log-weights, as weights whose largest is 1; and their status."""
    top = jnp.max(given)
    invalid = ~(top < jnp.inf) | (jnp.any(jnp.isnan(given)) if logs else ~jnp.all(given >= 0))
    status = first_failure(
        (invalid, Status.BAD_PARAMETER), (top == (-jnp.inf if logs else 0), Status.NO_MASS)
    )
    return jnp.where(status == 0, jnp.exp(given - top) if logs else given / top, 1), status


def cumulate(weights: Array, total: int) -> Fixed:
    """The running sum of weights, scaled to end at exactly `total`. A zero weight adds nothing."""
    # The float sum is inexact, so aim a little short, and share out what is then left over.
    sums = Fixed.of(weights * (total * (1 - 2.0**-17) / jnp.sum(weights))).running_sum()
    last, end = sums.at(weights.size - 1), _integer(total)
    left_over = jnp.where(last.below(end), end.minus(last).value(weights.dtype), 0)
    share = Fixed.of(sums.value(weights.dtype) * (left_over / last.value(weights.dtype)))
    scaled = sums.plus(share)
    return scaled.where(sums.below(last) & scaled.below(end), end)


def count_at_most(table: Fixed, query: Fixed, limit: int) -> Array:
    """How many entries of a sorted table are `<= query`, for numbers in `[0, limit]`."""
    size = table.whole.size
    found, steps = jnp.zeros(query.whole.shape, jnp.int32), jnp.int32(size.bit_length())
    if size >= _GUIDED and query.whole.size >= size // 16:
        shift = max(limit.bit_length() - size.bit_length(), 0)
        bins = (table.whole >> shift).astype(jnp.int32)
        counts = jnp.zeros((limit >> shift) + 1, jnp.int32).at[bins].add(1, mode="drop")
        found = take(running_sum(counts) - counts, (query.whole >> shift).astype(jnp.int32))
        steps = 32 - lax.clz(jnp.max(counts))

    def halve(i: Array, found: Array) -> Array:
        further = found + (jnp.int32(1) << (steps - 1 - i))
        return jnp.where((further > size) | query.below(table.at(further - 1)), found, further)

    return lax.fori_loop(jnp.int32(0), steps, halve, found)


class Cumulative(Record):
    """A running sum that ends at 2**31. Cheap to build, and monotone in its random words."""

    sums: Fixed

    @staticmethod
    def of(weights: Array) -> "Cumulative":
        return Cumulative(cumulate(weights, 2**31))

    def index(self, high: Array, low: Array) -> Array:
        """The index for the uniform number whose first 64 bits are these two words."""
        found = count_at_most(self.sums, Fixed(high >> 1, (high << 31) | (low >> 1)), 2**31)
        return jnp.minimum(found, self.sums.whole.size - 1)


class Alias(Record):
    """Slots of equal probability; slot `i` gives `i` with probability `keep`, or else `other`."""

    keep: Array
    other: Array

    @staticmethod
    def of(weights: Array) -> "Alias":
        size = max(1 << (weights.size - 1).bit_length(), 2)
        weights = jnp.pad(weights, (0, size - weights.size))
        sums, one = cumulate(weights, size), _integer(1)
        mass = sums.minus(sums.before())
        heavy = one.below(mass)

        # Lay the light slots' deficits end to end, and the heavy slots' excesses beside them.
        deficit = _integer(0).where(heavy, one.minus(mass)).running_sum()
        excess = sums.plus(deficit).minus(_integer(lax.iota(jnp.uint32, size) + 1))

        # A light slot is filled by the heavy one whose excess lies where its deficit starts. A
        # heavy slot may so give away too much, and is then filled by the next heavy one.
        other = count_at_most(excess, excess.where(heavy, deficit.before()), size)
        last_filled = count_at_most(
            deficit, excess.minus(Fixed(jnp.uint32(0), jnp.uint32(1))), size
        )
        overdrawn = deficit.at(last_filled).minus(excess).value(weights.dtype)
        # A light slot keeps its own weight as a float, which is right however small it is.
        keep = jnp.where(heavy, 1 - overdrawn, weights * (size / jnp.sum(weights)))
        return Alias(jnp.where(other < size, keep, 1), jnp.minimum(other, size - 1))

    def index(self, word: Array, rest: Any) -> Array:
        """The index for a random word, and a uniform `rest` that stands for the bits after it."""
        bits = self.keep.size.bit_length() - 1
        slot = (word >> (32 - bits)).astype(jnp.int32)
        u = ((word & (2 ** (32 - bits) - 1)).astype(self.keep.dtype) + rest) * 2.0 ** (bits - 32)
        return jnp.where(u <= take(self.keep, slot), slot, take(self.other, slot))
