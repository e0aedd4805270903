"""Look for further modes on the lines through those that are known: Glover's path relinking.

A narrow mode has a small basin, which scattered starts seldom hit. But the modes of one density
often differ in the same coordinates, so a line through two of them is a likely place for a third.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample.core.floats import real
from jaxsample.envelope.shells.climbing import (
    BATCH,
    MOST_DIMENSIONS,
    MOST_MODES,
    STARTS,
    Found,
    climb_from,
    is_within_reach,
    usable,
    values_at,
)
from jaxsample.envelope.shells.radial import Modes
from jaxsample.envelope.target import Target
from jaxsample.tracing.compiled import compiled, set_up
from jaxsample.trials.loops import only_when
from jaxsample.xla.reductions import take

_BEYOND = 2.0  # a line goes on past each of its two modes by so many times their distance
_NARROWER = 1 / 8  # than a known mode: a new population must not step out of a small basin

# In an order in which the pairs of the first few modes come first.
_PAIRS = np.array(np.tril_indices(MOST_MODES, -1), np.int32)


def with_modes_in_line(target: Target, found: Found) -> Found:
    """It is made of compiled parts, and costs nothing if there is only one mode."""
    if target.size > MOST_DIMENSIONS:
        return found
    return only_when(_has_lines(found), functools.partial(_relinked, target), found)


def _relinked(target: Target, found: Found) -> Found:
    points = _on_lines(found.modes)
    starts = _at_peaks(found.modes, points, values_at(target, points))
    return only_when(
        starts.any_new, lambda _: climb_from(target, starts.centres, starts.factors), found
    )


@compiled
def _has_lines(found: Found) -> Array:
    return (found.modes.count > 1) & ~found.crowded


def _count_lines(modes: Modes) -> Array:
    return jnp.maximum(modes.count * (modes.count - 1) // 2, 1).astype(jnp.int32)


@set_up
def _on_lines(modes: Modes) -> Array:
    """A batch of points, which take the lines in turn and move along them."""
    line = lax.iota(jnp.int32, BATCH) % _count_lines(modes)
    first, second = (take(modes.centre, take(jnp.asarray(ends), line)) for ends in _PAIRS)
    along = np.linspace(-_BEYOND, 1 + _BEYOND, BATCH, dtype=real())
    return first + along[:, None] * (second - first)


class _Starts(NamedTuple):
    centres: Array
    factors: Array
    any_new: Array


@set_up
def _at_peaks(modes: Modes, points: Array, values: Array) -> _Starts:
    """The highest peaks along the lines that are no known mode; and then the known modes again."""
    values, index, lines = usable(values), lax.iota(jnp.int32, BATCH), _count_lines(modes)
    is_peak = (index >= lines) & (index < BATCH - lines) & ~is_within_reach(modes, points)
    is_peak &= (values > take(values, index - lines)) & (values > take(values, index + lines))
    heights, highest = lax.top_k(jnp.where(is_peak, values, -jnp.inf), STARTS)
    is_new = (heights > -jnp.inf) & (np.arange(STARTS) < STARTS - MOST_MODES)
    centres, factors = take((modes.centre, modes.factor), jnp.arange(STARTS) % modes.count)
    return _Starts(
        jnp.where(is_new[:, None], take(points, highest), centres),
        jnp.where(is_new[:, None, None], _NARROWER * factors, factors),
        jnp.any(is_new),
    )
