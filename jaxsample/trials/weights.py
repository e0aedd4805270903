"""Choose an index with probability proportional to its weight.

A float32 running sum stops growing at 2**24 terms and cannot see a weight of 1e-10, so sums are
kept in 64-bit fixed point, as pairs of `uint32`: that needs no x64 and runs on any device.
`Cumulative` inverts the running sum. `Alias` (Walker 1977) takes constant time a draw, and is
built by the parallel sweep of Hübschle-Schneider and Sanders (2019).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample.core.floats import limits
from jaxsample.core.record import Record, static
from jaxsample.core.status import Status, first_failure
from jaxsample.xla.blocks import put_rows
from jaxsample.xla.fusion import loop_on_cpu, unfused
from jaxsample.xla.reductions import at_most_each, next_true, running_sum, take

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

    def where(self, keep: Array, other: "Fixed") -> "Fixed":
        return Fixed(*(jnp.where(keep, a, b) for a, b in zip(self, other, strict=True)))

    def before(self) -> "Fixed":
        """Each entry's predecessor, and 0 for the first."""
        return Fixed(*(jnp.pad(word, (1, 0))[:-1] for word in self))

    def running_sum(self) -> "Fixed":
        def in_turn(terms: Fixed) -> Fixed:
            return lax.scan(lambda total, x: (total.plus(x),) * 2, _integer(0), terms, unroll=2)[1]

        def by_word(terms: Fixed) -> Fixed:
            part = running_sum(terms.part)
            return Fixed(running_sum(terms.whole + (part < terms.part).astype(jnp.uint32)), part)

        return loop_on_cpu(in_turn, by_word, self)


def _integer(n: Any) -> Fixed:
    return Fixed(jnp.asarray(n, jnp.uint32), jnp.uint32(0))


def relative_weights(given: Array, logs: bool) -> tuple[Array, Array]:
    """Weights, or log-weights, as weights whose largest is 1; and their status."""
    top = jnp.max(given)
    invalid = ~(top < jnp.inf) | (jnp.any(jnp.isnan(given)) if logs else ~jnp.all(given >= 0))
    status = first_failure(
        (invalid, Status.BAD_PARAMETER),
        (not logs and _loses_denormals(given, top), Status.PRECISION_LOSS),
        (top == (-jnp.inf if logs else 0), Status.NO_MASS),
    )
    return jnp.where(status == 0, jnp.exp(given - top) if logs else given / top, 1), status


def _loses_denormals(weights: Array, top: Array) -> Array:
    """Whether some weight that matters would be flushed to zero. Only its bits can tell."""
    bits, info = weights.view(f"int{limits(weights).bits}"), limits(weights)
    return jnp.any((bits > 0) & (bits < 2**info.nmant)) & (top < info.tiny / info.eps)


def cumulate(weights: Array, total: int) -> Fixed:
    """The running sum of weights, scaled to end at exactly `total`. A zero weight adds nothing."""
    # The float sum is inexact, so aim a little short, and share out what is then left over.
    sums = Fixed.of(weights * (total * (1 - 2.0**-17) / jnp.sum(weights))).running_sum()
    last, end = take(sums, weights.size - 1), _integer(total)
    left_over = jnp.where(last.below(end), end.minus(last).value(weights.dtype), 0)
    share = Fixed.of(sums.value(weights.dtype) * (left_over / last.value(weights.dtype)))
    scaled = sums.plus(share)
    return scaled.where(sums.below(last) & scaled.below(end), end)


class _Sorted(Record):
    """A sorted table of numbers in `[0, limit]`, to be searched."""

    table: Fixed
    guide: Array | None  # for each bin, the number of entries before it
    steps: Array
    shift: int = static()  # from a number's whole part to its bin

    @staticmethod
    def of(table: Fixed, limit: int, queries: int) -> "_Sorted":
        size = table.whole.size
        if size < _GUIDED or queries < size // 16:
            return _Sorted(table, None, jnp.int32(size.bit_length()), 0)
        shift = max(limit.bit_length() - size.bit_length(), 0)
        bins = (table.whole >> shift).astype(jnp.int32)
        counts = jnp.zeros((limit >> shift) + 1, jnp.int32).at[bins].add(1, mode="drop")
        return _Sorted(table, running_sum(counts) - counts, 32 - lax.clz(jnp.max(counts)), shift)

    def count_at_most(self, query: Fixed) -> Array:
        """How many entries are `<= query`."""

        def halve(i: Array, found: Array) -> Array:
            further = found + (jnp.int32(1) << (self.steps - 1 - i))
            too_far = (further > self.table.whole.size) | query.below(take(self.table, further - 1))
            return jnp.where(too_far, found, further)

        bins = (query.whole >> self.shift).astype(jnp.int32)
        start = jnp.zeros_like(bins) if self.guide is None else take(self.guide, bins)
        return lax.fori_loop(jnp.int32(0), self.steps, halve, start)


def _merge(table: Fixed, query: Fixed, limit: int) -> Array:
    """How many entries of a sorted table are `<=` each of some sorted queries."""

    def in_turn(table: Fixed, query: Fixed) -> Array:
        def one(state: Any) -> Any:
            i, passed, found = state
            entry, asked = take(table, passed), take(query, i)
            stop = ((passed == table.whole.size) | asked.below(entry)).astype(jnp.int32)
            return i + stop, passed + 1 - stop, put_rows(found, i, passed[None])

        start = jnp.int32(0), jnp.int32(0), jnp.zeros(query.whole.shape, jnp.int32)
        return lax.while_loop(lambda s: s[0] < query.whole.size, one, start)[2]

    def at_once(table: Fixed, query: Fixed) -> Array:
        return _Sorted.of(table, limit, query.whole.size).count_at_most(query)

    return loop_on_cpu(in_turn, at_once, table, query)


class Cumulative(Record):
    """A running sum that ends at 2**31. Cheap to build, and monotone in its random words."""

    sums: _Sorted

    @staticmethod
    def of(weights: Array, queries: int = 1) -> "Cumulative":
        return Cumulative(_Sorted.of(cumulate(weights, 2**31), 2**31, queries))

    def index(self, high: Array, low: Array) -> Array:
        """The index for the uniform number whose first 64 bits are these two words."""
        found = self.sums.count_at_most(Fixed(high >> 1, (high << 31) | (low >> 1)))
        return jnp.minimum(found, self.sums.table.whole.size - 1)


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
        filler = _merge(excess, deficit.before(), size)
        other = jnp.where(heavy, next_true(heavy), filler)
        last_filled = at_most_each(filler, size) - 1
        overdrawn = take(deficit, last_filled).minus(excess).value(weights.dtype)
        # A light slot keeps its own weight as a float, which is right however small it is.
        keep = jnp.where(heavy, 1 - overdrawn, weights * (size / jnp.sum(weights)))
        return Alias(jnp.where(other < size, keep, 1), jnp.minimum(other, size - 1))

    def index(self, word: Array, rest: Any) -> Array:
        """The index for a random word, and a uniform `rest` that stands for the bits after it."""
        bits = self.keep.size.bit_length() - 1
        slot = (word >> (32 - bits)).astype(jnp.int32)
        u = ((word & (2 ** (32 - bits) - 1)).astype(self.keep.dtype) + rest) * 2.0 ** (bits - 32)
        return jnp.where(u <= take(self.keep, slot), slot, take(self.other, slot))

    def index_of_word(self, word: Array) -> Array:
        """The index for a word alone, in one look-up. Each slot's share is rounded to 2**-32."""
        mask = np.uint32(self.keep.size - 1)
        slot, entry = word & mask, take(unfused(Alias._packed, self), word & mask)
        return jnp.where((word | mask) < entry, slot, entry & mask)

    def _packed(self) -> Array:
        """Each slot as one word: `keep` in its high bits, and `other` in the rest."""
        bits, own = self.keep.size.bit_length() - 1, lax.iota(jnp.uint32, self.keep.size)
        kept = jnp.round(jnp.maximum(self.keep, 0) * 2.0 ** (32 - bits))
        word = kept.astype(jnp.uint32) << bits | self.other.astype(jnp.uint32)
        return jnp.where(kept < 2.0 ** (32 - bits), word, own)
