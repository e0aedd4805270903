"""A box's probability: the proposal's mean weight over a lattice, shifted at random.

The mean is unbiased for each shift (Cranley and Patterson 1976), so the shifts give an error bar.
The weight is smooth, and the error falls faster than that of independent points.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample.core.floats import limits, real
from jaxsample.exact.boxes.ordering import Box
from jaxsample.exact.boxes.proposal import points_at_once, propose
from jaxsample.exact.boxes.tilting import Tangents
from jaxsample.trials.bits import Stream
from jaxsample.xla.reductions import take

SHIFTS = 16
"""Enough for the error bar to be right to a fifth of itself."""

_FEWEST_CANDIDATES, _MOST_CANDIDATES = 4, 128  # for each entry of the generator
_SEARCH_BUDGET = 2**26  # candidates times entries times points: a fraction of a second on the host
_IMPORTANCE = 2.0  # of the first coordinate. The ordering makes later ones matter less


class Probability(NamedTuple):
    """Its logarithm, and the standard error of that."""

    log_value: Array
    stderr: Array


def probability(stream: Stream, box: Box, tangents: Tangents, points: int) -> Probability:
    """From `points` in all, which is a power of 2 and at least `SHIFTS`."""
    size = len(box.lower)
    block = min(points_at_once(points, size), points)
    each = max(block // SHIFTS, 1)  # points of each shift, in a block
    generator = jnp.asarray(_generator(points // SHIFTS, size))
    shifts = stream.words(0, (size, SHIFTS))[0]

    def add_block(block: Array, log_sums: Array) -> Array:
        index = block.astype(jnp.uint32) * each + lax.iota(jnp.uint32, each)

        def words(k: Array) -> tuple[Array, Array]:
            return _periodic((take(shifts, k)[:, None] + take(generator, k) * index[None]).ravel())

        log_weights = propose(box, tangents, words, stream.fork(block), SHIFTS * each).log_weight
        return jnp.logaddexp(log_sums, jax.nn.logsumexp(log_weights.reshape(SHIFTS, each), 1))

    nothing = jnp.full(SHIFTS, -jnp.inf, real())
    log_sums = lax.fori_loop(0, points // (SHIFTS * each), add_block, nothing)
    log_total = jax.nn.logsumexp(log_sums)
    log_value = tangents.log_bound + (log_total - math.log(points))
    variance = jnp.var(SHIFTS * jnp.exp(log_sums - log_total), ddof=1) / SHIFTS
    rounding = tangents.rounding + limits().eps * (abs(log_value) + math.log(points))
    return Probability(log_value, jnp.sqrt(variance + rounding**2))


def _periodic(word: Array) -> tuple[Array, Array]:
    """The tent map of a fraction, which joins the weight's ends; as `side_and_tail` reads it."""
    tent = _folded(word)
    return _folded(tent), tent >> 31 | np.uint32(2**31)


def _folded(word: Array) -> Array:
    """Twice a fraction's distance from the nearer of 0 and 1."""
    return jnp.where(word >> 31 == 0, word, ~word) << 1


@functools.lru_cache(32)
def _generator(points: int, size: int) -> np.ndarray:
    """Of a rank-1 lattice, as fractions of 2**32, chosen one entry at a time.

    Each is the candidate with the least worst-case error, given the entries before it.
    """
    candidates = np.clip(_SEARCH_BUDGET // (points * size), _FEWEST_CANDIDATES, _MOST_CANDIDATES)
    odd = 2 * np.random.default_rng(0).integers(max(points // 2, 1), size=(size, candidates)) + 1
    index, entries, so_far = np.arange(points), odd[:, 0].copy(), np.ones(points)
    bernoulli = (index / points) ** 2 - index / points + 1 / 6
    for k in range(size):
        errors = [so_far @ bernoulli[(entry * index) & (points - 1)] for entry in odd[k]]
        entries[k] = odd[k, np.argmin(errors)]
        so_far *= 1 + _IMPORTANCE / math.sqrt(k + 1) * bernoulli[entries[k] * index % points]
    return (entries * (2**32 // points)).astype(np.uint32)
