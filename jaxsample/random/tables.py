"""The method that the Poisson, binomial and hypergeometric laws share.

Each is the law of the first cell of a table of independent Poisson counts, given its margins: one
cell, a row of two, or two rows of two. A small mean is drawn by inversion, and a large one by
Hörmann's (1993) transformed rejection. A draw is made as its distance from the mean, and its
probability in Loader's (2000) form, so that no large terms cancel at any size.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsample.core.floats import limits
from jaxsample.random.frame import first_accepted, where_needed
from jaxsample.random.wholes import Whole
from jaxsample.trials.bits import Stream
from jaxsample.trials.transforms import (
    log1p_after,
    polynomial,
    rsqrt,
    side_and_tail,
    side_tail_and_uniform,
)

_SMALL_MEAN = 10  # the hat holds from here
_RUNS, _RUN = 8, 6  # of counts. Below that mean, all later ones have probability under 1e-17

Ratio = Callable[[Any], Array]


class Table(NamedTuple):
    """A table whose first cell has the least mean. Its cells are given at that mean's floor."""

    rising: tuple[Array, ...]  # the first cell, and any that grows with it
    falling: tuple[Array, ...]  # those that shrink as it grows
    fraction: Array  # of the first cell's mean
    normalizer: Array  # one over the probability of the margins
    variance: Array
    asymmetry: Array  # the third cumulant over the second: 1 for a Poisson, 0 if symmetric


def first_cell(
    stream: Stream,
    shape: tuple[int, ...],
    valid: Array,
    floor: Whole,
    table: Table,
    ratio: Ratio,
) -> Whole:
    """Counts whose mean has this `floor`, and for which P(k) / P(k - 1) is `ratio(k)`."""
    small, dtype = floor.value < _SMALL_MEAN, table.fraction.dtype
    large = valid & ~small

    def inverted() -> Array:
        return _inverted(*side_and_tail(*stream.stored().words(0, shape), dtype), ratio) - floor.low

    def accepted() -> Array:
        return first_accepted(_trial, stream, shape, large, table, tries=2)

    # Any stand-in will do but a constant, which JAX cannot batch over lanes that are sharded.
    offset = where_needed(small, inverted, jnp.broadcast_to(table.fraction, shape))
    return floor.plus(Whole.of(where_needed(large, accepted, offset)))


def _inverted(side: Array, tail: Array, ratio: Ratio) -> Array:
    """Finds a run of counts, and then the count. One long sum would take twice the time."""
    one = jnp.ones_like(ratio(1))
    firsts, runs = [one], []
    for start in range(0, _RUNS * _RUN, _RUN):
        *within, onward = (ratio(start + k) for k in range(1, _RUN + 1))
        runs.append(firsts[-1] * functools.reduce(lambda s, r: 1 + r * s, within[::-1], one))
        firsts.append(firsts[-1] * math.prod(within, start=onward))
    run, level = _search(runs, side > 0, tail * sum(runs[::-1]))
    first = functools.reduce(lambda x, i: jnp.where(run == i, firsts[i], x), range(1, _RUNS), one)
    ratios = (ratio(run * _RUN + k) for k in range(1, _RUN))
    masses = list(itertools.accumulate(ratios, operator.mul, initial=first))
    return run * _RUN + _search(masses, side > 0, level)[0]


def _search(masses: list[Any], from_above: Array, level: Array) -> tuple[Array, Array]:
    """The index of the mass in which `level` falls, and how far into it.

    They are summed from the nearer end inwards, so that a rare count has its right probability.
    """
    index = passed = total = jnp.zeros_like(level)
    for low, high in zip(masses[:-1], masses[:0:-1], strict=True):
        total = total + jnp.where(from_above, high, low)
        past = total <= level
        index, passed = jnp.where(past, index + 1, index), jnp.where(past, total, passed)
    return jnp.where(from_above, len(masses) - 1 - index, index), level - passed


def hat(variance: Any, asymmetry: Any) -> tuple[Any, Any, Any]:
    """The weight `a` of the hat's tails, its width `b`, and its area.

    A uniform u on (-1/2, 1/2) proposes the mean plus (2 a / (1/2 - |u|) + b) u, rounded. The shape
    is that of Hörmann's BTRS. The area is fitted to cover all three laws, and a test holds that.
    """
    b = 1.15 + 2.53 * variance**0.5
    return 0.0248 * b - 0.0823 - 0.005 * asymmetry, b, 1.13 + 1.4 / (b - 2.2)


def _trial(stream: Stream, round_: Any, needed: Array, table: Table) -> Array:
    side, tail, u = side_tail_and_uniform(stream, round_ + 1, table.fraction.dtype)
    a, b, area = hat(table.variance, table.asymmetry)
    offset = jnp.floor(side * (2 * a / tail + b) * (0.5 - tail) + (table.fraction + 0.5))
    accept = u * area < probability(table, offset) * (a / tail**2 + b)
    return jnp.where(needed, jnp.where(accept, offset, jnp.nan), 0)


def probability(table: Table, offset: Array) -> Array:
    """The probability that the first cell is `offset` above the floor of its mean."""
    factor, exponent = table.normalizer, jnp.zeros_like(offset)
    for sign, cells in ((1, table.rising), (-1, table.falling)):
        for cell in cells:
            k, mean = cell + sign * offset, cell + sign * table.fraction
            excess = sign * (offset - table.fraction) / mean
            deviance = mean * ((1 + excess) * log1p_after(excess, 1) + excess**2)
            exponent += jnp.where(k > 0, deviance + _stirling_error(k), mean)
            factor *= jnp.where(k > 0, rsqrt(k) * (2 * math.pi) ** -0.5, (k == 0).astype(k.dtype))
    return factor * jnp.exp(-exponent)


def margin_factor(n: Array) -> Array:
    """n! e**n / n**n: one over the probability that a Poisson count of mean `n` is `n`."""
    return math.sqrt(2 * math.pi) * jnp.sqrt(n) * jnp.exp(_stirling_error(n))


def _stirling_error(k: Array) -> Array:
    inverse = 1 / k
    error = inverse * polynomial([1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188], inverse**2)
    for n in range(1, 3 if limits(k).bits == 32 else 14):  # where the series is not yet exact
        exact = math.lgamma(n + 1) - n * math.log(n) + n - math.log(2 * math.pi * n) / 2
        error = jnp.where(k == n, exact, error)
    return error
