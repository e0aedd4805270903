"""Look for a density's modes from many starts, by the evolution strategy of Hansen and Ostermeier.

It only ranks values, so jumps, walls, overflow and any scale do it no harm; and it learns each
mode's shape on the way. A population is kept from shrinking below the width of its mode.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample.core.floats import real
from jaxsample.core.maps import from_domain, onto
from jaxsample.core.progress import Meter
from jaxsample.envelope.shells.radial import Modes, normals, product
from jaxsample.envelope.target import Target
from jaxsample.tracing.compiled import compiled, set_up
from jaxsample.trials.bits import Stream
from jaxsample.trials.loops import iterate
from jaxsample.trials.retry import choose
from jaxsample.xla.reductions import take

BATCH = 1024
"""Every step of a search evaluates so many points, so the density is compiled once."""

STARTS = 64
MOST_MODES = 12
MOST_DIMENSIONS = 24
"""Beyond this a search would too often miss where the density is highest on a sphere."""

_NEAREST, _FURTHEST = 1e-3, 1e3  # of the starts from `init`, in units of its own size or of 1
_FURTHEST_MAPPED = 3.0  # for a coordinate that is a logarithm or a logit
_BOLDER = 3.0  # than Hansen's rates of learning, which aim at more digits than a hat needs
_NARROWEST, _WIDENING = 0.3, 1.15  # for each dimension, the least fall from best to median
_PROGRESS = 0.5  # a population has settled once its best has not risen by this for a while
_SETTLED_SHARE = 0.9  # the search does not wait for the last few
_SAME_MODE = 4.0  # standard deviations beyond the typical radius
_NO_MASS = 20.0  # a mode this far below the heaviest is left to the others' shells


@compiled
def values_at(target: Target, y: Array) -> Array:
    """The log-density on the whole space, at rows of points. It may be NaN."""
    x, log_slopes = onto(target.domain, y)
    return target.within(x, target.fn.map(x) + jnp.sum(log_slopes, 1))


def usable(values: Array) -> Array:
    return jnp.where(values < jnp.inf, values, -jnp.inf)


class Found(NamedTuple):
    """The modes that a search found."""

    modes: Modes
    log_height: Array  # the highest value seen
    crowded: Array  # whether there are more than it has room for


def find_modes(target: Target, start: Array) -> Found:
    """It is made of compiled parts."""
    return climb_from(target, *_scattered(target.domain, start))


def climb_from(target: Target, centres: Array, factors: Array, home: Array | None = None) -> Found:
    """From a population in each frame. One that finds no mass heads `home`, or for the last."""
    end = iterate(_round, target, _start(centres, factors, home), Meter("search", "round"))
    return _distinct(end.populations)


def is_within_reach(modes: Modes, points: Array) -> Array:
    """Whether each row is so near to one of the modes as to be part of it."""
    near = jax.vmap(_is_near, (0, 0, None))(modes.centre, modes.inverse, points)
    return jnp.any(near & (jnp.arange(len(near)) < modes.count)[:, None], 0)


def _is_near(centre: Array, inverse: Array, points: Array) -> Array:
    z = product(points - centre[None], inverse.T)
    return ~(jnp.sum(z**2, 1) > (len(centre) ** 0.5 + _SAME_MODE) ** 2)


class _Population(NamedTuple):
    centre: Array
    factor: Array
    path: Array  # recent steps, in units of the factor
    best: Array
    mark: Array  # the best, when it last made progress
    stale: Array  # rounds since then


class _Search(NamedTuple):
    populations: _Population
    home: Array
    z: Array  # the next round's points, in their populations' frames
    points: Array
    done: Array
    pending: Array

    @staticmethod
    def of(populations: _Population, home: Array, done: Array) -> "_Search":
        starts, size = populations.centre.shape
        z = normals(Stream(jnp.uint32(0), jnp.uint32(1)), done + 1, (starts, BATCH // starts, size))
        points = populations.centre[:, None] + product(z, populations.factor.mT)
        settled = jnp.mean(populations.stale > _patience(size), dtype=real()) >= _SETTLED_SHARE
        pending = ~settled & (done < 200 + 60 * min(size, MOST_DIMENSIONS // 2))
        return _Search(populations, home, z, points.reshape(BATCH, size), done, pending)


def _patience(size: int) -> int:
    return 30 + 4 * min(size, MOST_DIMENSIONS)


@set_up
def _scattered(ends: tuple[Array, Array], start: Array) -> tuple[Array, Array, Array]:
    home, starts = from_domain(ends, start), STARTS if start.size <= MOST_DIMENSIONS else 4
    # A few starts stay close, in case `init` is at a narrow mode; the rest go ever further out.
    close, far = np.geomspace(_NEAREST, 1, starts // 8 + 1), np.geomspace(1, _FURTHEST, 7)
    spread = np.concatenate([close, np.resize(far.repeat([6, 4, 2, 1, 1, 1, 1]), starts)])
    spread = spread[:starts, None].astype(real())
    mapped = (jnp.isfinite(ends[0]) | jnp.isfinite(ends[1]))[None]
    scales = jnp.where(
        mapped, np.minimum(spread, _FURTHEST_MAPPED), spread * jnp.maximum(jnp.abs(home), 1)[None]
    )
    centres = home[None] + scales * normals(Stream(jnp.uint32(0), jnp.uint32(1)), 0, scales.shape)
    return centres, jax.vmap(jnp.diag)(scales / 3), home


@set_up
def _start(centres: Array, factors: Array, home: Array | None) -> _Search:
    nothing, fresh = jnp.full(len(centres), -jnp.inf, real()), jnp.zeros(len(centres), int)
    first = _Population(centres, factors, 0 * centres, nothing, nothing, fresh)
    return _Search.of(first, centres[-1] if home is None else home, jnp.int32(0))


def _round(target: Target, search: _Search) -> _Search:
    return _evolve(search, values_at(target, search.points))


@set_up
def _evolve(search: _Search, values: Array) -> _Search:
    values = usable(values).reshape(search.z.shape[:2])
    populations = jax.vmap(_generation, (0, 0, 0, None))(
        search.populations, search.z, values, search.home
    )
    return _Search.of(populations, search.home, search.done + 1)


def _generation(old: _Population, z: Array, values: Array, home: Array) -> _Population:
    count, size = z.shape
    rates = _Rates.of(count, size)
    index = jnp.arange(count)
    ahead = (values[None] > values[:, None]) | (
        (values[None] == values[:, None]) & (index[None] < index[:, None])
    )
    rank = jnp.sum(ahead, 1)
    weights = take(jnp.asarray(rates.weights), rank)
    step = product(jnp.maximum(weights, 0), z)
    path = (1 - rates.path) * old.path + math.sqrt(
        rates.path * (2 - rates.path) * rates.parents
    ) * step

    # The best points stretch the shape, and the worst shrink it; each counts as of typical length.
    eye, lengths = jnp.eye(size, dtype=real()), jnp.sum(z**2, 1)
    pull = product(z.T * (weights * jnp.where(weights < 0, size / lengths, 1))[None], z)
    change = rates.shape * pull + rates.line * jnp.outer(path, path)
    change -= jnp.trace(change) / size * eye  # the size is left to the path's length alone
    change /= jnp.maximum(jnp.sqrt(jnp.sum(change**2)), 1)
    growth = jnp.exp(jnp.minimum(rates.scale * (jnp.sum(path**2) / size - 1) / 2, 1))
    best, median = jnp.max(values), jnp.max(jnp.where(rank >= count // 2, values, -jnp.inf))
    growth = jnp.where(best - median < _NARROWEST * size, jnp.maximum(growth, _WIDENING), growth)
    factor = product(old.factor, eye + change / 2) * growth

    progress = best > old.mark + _PROGRESS
    mark, stale = jnp.where(progress, best, old.mark), jnp.where(progress, 0, old.stale + 1)
    centre = old.centre + product(old.factor, step)
    new = _Population(centre, factor, path, jnp.maximum(best, old.best), mark, stale)
    lost = new._replace(centre=(old.centre + home) / 2, factor=old.factor * 0.7, path=0 * path)
    return choose(best > -jnp.inf, new, lost)


class _Rates(NamedTuple):
    """Hansen's (2016) defaults."""

    weights: np.ndarray  # by rank
    parents: float  # the effective number of them
    path: float
    scale: float
    shape: float
    line: float

    @staticmethod
    def of(count: int, size: int) -> "_Rates":
        raw = np.log((count + 1) / 2 / np.arange(1, count + 1))
        weights = raw / np.where(raw > 0, raw[raw > 0].sum(), -raw[raw < 0].sum())
        parents = 1 / float(np.sum(weights[weights > 0] ** 2))
        path = (parents + 2) / (size + parents + 5)
        shape = min(_BOLDER * 2 * (parents - 2 + 1 / parents) / ((size + 2) ** 2 + parents), 0.5)
        line = 2 / ((size + 1.3) ** 2 + parents)
        return _Rates(weights.astype(real()), parents, path, path / (1 + path), shape, line)


@set_up
def _distinct(found: _Population) -> Found:
    """From the highest down, each population that is not within the reach of an earlier one."""
    size = found.centre.shape[1]
    inverse, log_volume = jnp.linalg.inv(found.factor), jnp.linalg.slogdet(found.factor)[1]
    log_mass = jnp.nan_to_num(found.best + log_volume, nan=-jnp.inf, neginf=-jnp.inf)
    is_top = jnp.arange(len(log_mass)) == jnp.argmax(found.best)
    candidates = (found.stale > _patience(size) // 2) & jnp.isfinite(log_mass)
    candidates &= log_mass > jnp.max(jnp.where(is_top, log_mass, -jnp.inf)) - _NO_MASS

    def pick(left: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        i = jnp.argmax(jnp.where(left, found.best, -jnp.inf))
        return left & ~_is_near(found.centre[i], inverse[i], found.centre), (i, jnp.any(left))

    left, (index, real_ones) = lax.scan(pick, candidates | is_top, length=MOST_MODES)
    frames = take((found.centre, found.factor, inverse, log_volume), index)
    return Found(Modes(*frames, jnp.sum(real_ones)), jnp.max(found.best), jnp.any(left))
