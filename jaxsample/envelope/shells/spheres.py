"""Search each sphere about each mode for the density's highest value on it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample.core.floats import real
from jaxsample.core.progress import Meter
from jaxsample.envelope.shells.climbing import BATCH, usable, values_at
from jaxsample.envelope.shells.radial import RADII, Modes, normals, product, unit
from jaxsample.envelope.target import Target
from jaxsample.tracing.compiled import set_up
from jaxsample.trials.bits import Stream
from jaxsample.trials.loops import iterate
from jaxsample.trials.retry import choose

# The spheres that are searched: every near one, and enough others to fill a batch.
SPHERES = np.concatenate([RADII[:24], RADII[24:60:2], RADII[60:100:3], RADII[100:]])

# Each round tries these multiples of a sphere's stride, and then its two neighbours' directions.
_STRIDES = np.array([1e3, 8, 4, 2, 1, 1, 1 / 2, 1 / 2, 1 / 4, 1 / 16])
_AFTER_NO_GAIN = 0.7
_SHORTEST = 1e-4
_ROUNDS_FOR_EACH = 8  # dimension, and for five more
_ALONE_SHARE = 0.4  # of the rounds. Until then each sphere climbs its own hill, so many are tried


def highest_on_spheres(target: Target, modes: Modes) -> Array:
    """A row for each mode, and a column for each radius. It is made of compiled parts."""
    return iterate(_round, (target, modes), _start(modes), Meter("shells", "round")).heights


class _Climbers(NamedTuple):
    direction: Array
    height: Array
    stride: Array


class _Search(NamedTuple):
    heights: Array
    climbers: _Climbers  # of the mode whose turn it is
    tried: Array  # directions: by sphere, and then by try
    points: Array
    done: Array
    pending: Array


def _rounds(modes: Modes) -> int:
    return _ROUNDS_FOR_EACH * (5 + min(modes.centre.shape[1], 20))


def _next(modes: Modes, heights: Array, climbers: _Climbers, done: Array) -> _Search:
    (mode, turn), size = jnp.divmod(done, _rounds(modes)), modes.centre.shape[1]
    lowest = jnp.full(len(SPHERES), -jnp.inf, real())
    fresh = _Climbers(0 * climbers.direction, lowest, jnp.full_like(lowest, 1 / size))
    climbers = choose(turn == 0, fresh, climbers)
    strides = np.append(_STRIDES, [1, 1]).astype(real())
    noise = normals(Stream(jnp.uint32(0), jnp.uint32(3)), done, (len(SPHERES), len(strides), size))
    steps = climbers.stride[:, None, None] * strides[None, :, None] * noise
    tried = unit(climbers.direction[:, None] + steps, -1)
    beside = jnp.stack([jnp.roll(climbers.direction, side, 0) for side in (1, -1)], 1)
    sharing = (turn > int(_ALONE_SHARE * _rounds(modes))) & jnp.any(beside != 0, -1, keepdims=True)
    tried = tried.at[:, -2:].set(jnp.where(sharing, beside, tried[:, -2:]))
    z = (SPHERES.astype(real())[:, None, None] * tried).reshape(-1, size)
    z = jnp.pad(z, ((0, BATCH - len(z)), (0, 0)))
    points = modes.centre[mode][None] + product(z, modes.factor[mode].T)
    return _Search(heights, climbers, tried, points, done, mode.astype(int) < modes.count)


@set_up
def _start(modes: Modes) -> _Search:
    heights = jnp.full((len(modes.centre), len(SPHERES)), -jnp.inf, real())
    blank = _Climbers(jnp.zeros((len(SPHERES), modes.centre.shape[1]), real()), *heights[:2])
    return _next(modes, heights, blank, jnp.int32(0))


def _round(data: tuple[Target, Modes], search: _Search) -> _Search:
    return _climb(data[1], search, values_at(data[0], search.points))


@set_up
def _climb(modes: Modes, search: _Search, values: Array) -> _Search:
    (spheres, tries, _), old = search.tried.shape, search.climbers
    mode = search.done // _rounds(modes)
    values = jnp.where(modes.nearest(search.points) == mode.astype(int), usable(values), -jnp.inf)
    values = values[: spheres * tries].reshape(spheres, tries)
    best, height = jnp.argmax(values, 1), jnp.max(values, 1)
    gained = height > old.height
    change = jnp.asarray(np.sqrt(np.minimum(np.append(_STRIDES, [1, 1]), 4)), real())[best]
    stride = jnp.clip(old.stride * jnp.where(gained, change, _AFTER_NO_GAIN), _SHORTEST, 1)
    direction = jnp.where(gained[:, None], search.tried[jnp.arange(spheres), best], old.direction)
    climbers = _Climbers(direction, jnp.maximum(height, old.height), stride)
    return _next(modes, search.heights.at[mode].set(climbers.height), climbers, search.done + 1)
