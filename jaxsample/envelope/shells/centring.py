"""The mode of a regression, and the metric in which its hat is tightest. Neither bears on truth.

Slopes and curvatures are differences over one standard deviation of each predictor. For a smooth
term those are its derivatives, and for one with a kink they are what a normal would best match.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample.analysis.regression import Regression
from jaxsample.core.floats import limits, real
from jaxsample.envelope.shells.radial import product
from jaxsample.tracing.compiled import compiled
from jaxsample.trials.retry import choose

_MOST_STEPS, _REFITS = 100, 6
_STRIDES = (1, 4, 1 / 4, 1 / 32, 1 / 1024, 0)  # of Newton's step
_CONVERGED = 0.01  # standard deviations; and no curvature changes by ten times as much
_LEAST_BEND, _MOST_BEND = 0.05, 1e4  # against the last metric: one step changes it by no more
_LEAST_REFIT = 0.4  # the same, once the metric is nearly right
_MOST_CHANGE = 1e6  # of a term, over a difference; more is an overflow or a wall
_SIGNAL = 1e3  # a difference is made long enough to be so many times its rounding
_TYPICAL = 1.2  # times the root of the dimension: the radius at which the hat has most mass


class Frame(NamedTuple):
    """Coordinates z in which the posterior is about standard: a point is centre + factor @ z."""

    centre: Array
    factor: Array
    log_volume: Array
    slopes: Array  # of each term, at the centre


class Rows(NamedTuple):
    """Each predictor is `value + reach * (direction @ z)`."""

    value: Array
    reach: Array
    direction: Array

    @staticmethod
    def of(model: Regression, frame: Frame) -> "Rows":
        rows = product(model.matrix, frame.factor)
        reach = jnp.sqrt(jnp.sum(rows**2, 1))
        direction = rows / jnp.where(reach > 0, reach, 1)[:, None]
        return Rows(model.predictors(frame.centre), reach, direction)

    def gram(self, weights: Array) -> Array:
        return product(self.direction.T * weights[None], self.direction)


def gradient(model: Regression, frame: Frame, rows: Rows, slopes: Array) -> Array:
    """In the frame, of the log-density with each term replaced by a line."""
    return product(slopes * rows.reach, rows.direction) + product(model.linear, frame.factor)


class _Fitting(NamedTuple):
    frame: Frame
    steps: Array
    refits: Array  # of the metric, since the centre was found


@compiled
def fit_frame(model: Regression, start: Array) -> Frame:
    """Newton's method to the mode, then a metric from the least curvatures that the hat meets."""
    norms = jnp.sqrt(jnp.sum(model.matrix**2, 0))
    scales = 1 / jnp.where(norms > 0, norms, 1)
    first = Frame(start, jnp.diag(scales), jnp.sum(jnp.log(scales)), jnp.zeros_like(model.offset))
    return lax.while_loop(
        lambda now: now.refits < _REFITS,
        lambda now: _improve(model, now),
        _Fitting(first, jnp.int32(0), jnp.int32(0)),
    ).frame


def _improve(model: Regression, now: _Fitting) -> _Fitting:
    frame, rows, refitting = now.frame, Rows.of(model, now.frame), now.refits > 0
    here = model.terms(rows.value)
    noise = limits().eps * jnp.sqrt(jnp.sum(jnp.nan_to_num(here) ** 2))
    span = jnp.sqrt(jnp.clip(_SIGNAL * noise, 1, _MOST_CHANGE))
    span = jnp.where(refitting, _TYPICAL * math.sqrt(len(frame.centre)), span)
    behind, ahead = _changes(model, rows.value, here, span * rows.reach, (-1, 1), span**2)
    slopes = (ahead - behind) / (2 * span * jnp.where(rows.reach > 0, rows.reach, 1))
    slopes = jnp.where(refitting, frame.slopes, slopes)
    line = slopes * span * rows.reach  # in a step of Newton's, both sides then bend alike
    bends = 2 * jnp.minimum(line - ahead, -line - behind) / span**2

    values, axes = jnp.linalg.eigh(rows.gram(bends))
    gentle = jnp.clip(values, _LEAST_REFIT, 1 / _LEAST_REFIT) ** 0.75  # a full step may oscillate
    values = jnp.where(refitting, gentle, jnp.clip(jnp.abs(values), _LEAST_BEND, _MOST_BEND))
    change = axes * lax.rsqrt(values)[None]
    factor = product(frame.factor, change)
    newton = product(gradient(model, frame, rows, slopes), change)
    step = _line_search(model, rows.value, here, product(factor, newton), jnp.sum(newton**2) < 1)

    still = (jnp.sum(newton**2) < (_CONVERGED * span) ** 2) | jnp.all(step == 0)
    found = refitting | (still & jnp.all(jnp.abs(values - 1) < 10 * _CONVERGED))
    found |= (now.steps >= _MOST_STEPS) | jnp.any(jnp.isnan(values))
    centre = choose(found, frame.centre, frame.centre + step)
    log_volume = frame.log_volume - jnp.sum(jnp.log(values)) / 2
    better = Frame(centre, factor, log_volume, slopes)
    return _Fitting(better, now.steps + 1, now.refits + found.astype(jnp.int32))


def _changes(
    model: Regression, value: Array, here: Array, move: Array, times: tuple[float, ...], unit: Array
) -> Array:
    """Of each term, as its predictor moves by each multiple of `move`."""
    values = jax.vmap(model.terms)(value[None] + np.array(times, real())[:, None] * move[None])
    most = _MOST_CHANGE * unit
    return jnp.clip(jnp.nan_to_num(values - here[None], nan=-most), -most, most)


def _line_search(model: Regression, value: Array, here: Array, step: Array, near: Array) -> Array:
    """The best multiple of a step. Near the mode it is whole, if that costs little height."""
    strides = jnp.array(_STRIDES, real())
    changes = _changes(model, value, here, product(model.matrix, step), _STRIDES, jnp.array(1e24))
    gains = jnp.sum(changes, 1) + strides * product(model.linear, step)
    return step * jnp.where(near & (gains[0] > -1), 1, strides[jnp.argmax(gains)])
