"""Fit each mode's frame to the mass that is nearest to it, by importance sampling."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample.core.arguments import Domain
from jaxsample.core.floats import limits, real, step
from jaxsample.core.maps import onto
from jaxsample.core.progress import Meter
from jaxsample.envelope.shells.climbing import BATCH, usable, values_at
from jaxsample.envelope.shells.radial import TAIL_DEGREES, Modes, log_student, normals, product
from jaxsample.envelope.target import Target
from jaxsample.tracing.compiled import set_up
from jaxsample.trials.bits import Stream
from jaxsample.trials.loops import iterate
from jaxsample.trials.retry import choose

_BOLD_ROUNDS, _ROUNDS = 16, 32  # for each mode; those after the bold ones are averaged
_POWERS = 2.0 ** -np.arange(12)  # of the weights, to temper those that are too uneven
_FEWEST_FOR_EACH = 8  # effective draws for each dimension, for a covariance to be of use
_SHRINKING = 0.1  # a round keeps this much of the old covariance, so that it stays positive
_NEAR_AN_END = 16  # floats; mass so close to an end of the domain goes on beyond the last one


class Fitted(NamedTuple):
    """Frames, and what was seen in fitting them."""

    modes: Modes
    log_mass: Array  # for each mode
    log_mass_at_ends: Array  # in all, within a few floats of the domain's ends


def fit_moments(target: Target, modes: Modes) -> Fitted:
    """It is made of compiled parts."""
    return iterate(_round, target, _start(modes), Meter("fit", "round")).fitted


class _Fitting(NamedTuple):
    fitted: Fitted
    z: Array  # columns, in the frame of the mode whose turn it is
    points: Array
    done: Array
    pending: Array

    @staticmethod
    def of(fitted: Fitted, done: Array) -> "_Fitting":
        modes = fitted.modes
        size, mode = modes.centre.shape[1], done % modes.count.astype(done.dtype)
        noise = normals(Stream(jnp.uint32(0), jnp.uint32(2)), done, (size + TAIL_DEGREES, BATCH))
        z = noise[:size] * jax.lax.rsqrt(jnp.mean(noise[size:] ** 2, 0, keepdims=True))
        points = modes.centre[mode][None] + product(modes.factor[mode], z).T
        return _Fitting(fitted, z, points, done, done.astype(int) < _ROUNDS * modes.count)


@set_up
def _start(modes: Modes) -> _Fitting:
    nothing = jnp.full_like(modes.log_volume, -jnp.inf)
    return _Fitting.of(Fitted(modes, nothing, nothing[0]), jnp.int32(0))


def _round(target: Target, now: _Fitting) -> _Fitting:
    return _refit(now, values_at(target, now.points), target.domain)


@set_up
def _refit(now: _Fitting, values: Array, domain: Domain) -> _Fitting:
    (modes, log_mass, at_ends), size = now.fitted, len(now.z)
    turn, mode = jnp.divmod(now.done.astype(int), modes.count)
    radii = jnp.sum(now.z**2, 0)
    log_weights = usable(values) - log_student(radii, size) + modes.log_volume[mode]
    log_weights = jnp.where(modes.nearest(now.points) == mode, log_weights, -jnp.inf)

    gain = 1 / jnp.maximum(turn - _BOLD_ROUNDS + 2, 1).astype(real())
    shift, change = _moments(now.z, radii, _tempered(log_weights, size), gain)
    factor = product(modes.factor[mode], change)
    new = (
        modes.centre[mode] + product(modes.factor[mode], shift),
        factor,
        jax.scipy.linalg.solve_triangular(change, modes.inverse[mode], lower=True),
        modes.log_volume[mode] + jnp.sum(jnp.log(jnp.diagonal(change))),
    )
    frames = (old.at[mode].set(x) for old, x in zip(modes, new, strict=False))
    moved = Modes._make([*frames, modes.count])
    modes = choose(jnp.all(jnp.isfinite(factor)), moved, modes)

    counted = jnp.where(turn >= _BOLD_ROUNDS, -math.log(BATCH * (_ROUNDS - _BOLD_ROUNDS)), -jnp.inf)
    masks = jnp.stack([jnp.ones(BATCH, bool), _near_an_end(domain, now.points)])
    more = jax.nn.logsumexp(jnp.where(masks, log_weights[None], -jnp.inf), 1) + counted
    log_mass = log_mass.at[mode].set(jnp.logaddexp(log_mass[mode], more[0]))
    return _Fitting.of(Fitted(modes, log_mass, jnp.logaddexp(at_ends, more[1])), now.done + 1)


def _tempered(log_weights: Array, size: int) -> Array:
    """Normalised weights, to the highest power that leaves enough effective draws."""
    weights = jax.nn.softmax(_POWERS.astype(real())[:, None] * log_weights[None], axis=1)
    enough = 1 / jnp.sum(weights**2, 1) > min(_FEWEST_FOR_EACH * size, BATCH / 2)
    return weights[jnp.argmax(enough.at[-1].set(True))]


def _moments(z: Array, radii: Array, weights: Array, gain: Array) -> tuple[Array, Array]:
    """A step of EM for a Student's t: the shift of its centre, and the change of its factor.

    With equal weights the moments are known, so only the weights' excess adds any noise.
    """
    size, eye = len(z), jnp.eye(len(z), dtype=z.dtype)
    pulls = (weights - 1 / BATCH) * (size + TAIL_DEGREES) / (radii + TAIL_DEGREES)
    shift, spread = product(z, pulls), product(z * pulls[None], z.T)
    covariance = (1 + jnp.sum(pulls)) ** -1 * (eye + spread) - jnp.outer(shift, shift) / 2
    values, axes = jnp.linalg.eigh(eye + gain * (covariance - eye))
    covariance = product(axes * jnp.maximum(values, _SHRINKING)[None], axes.T)
    return gain * shift, jnp.linalg.cholesky(covariance)


def _near_an_end(domain: Domain, y: Array) -> Array:
    x, (lower, upper) = onto(domain, y)[0], domain
    least = _NEAR_AN_END * limits().tiny  # the floats next to 0 are far apart, as logarithms
    below = x < jnp.maximum(step(lower, _NEAR_AN_END), lower + least)[None]
    above = x > jnp.minimum(step(upper, -_NEAR_AN_END), upper - least)[None]
    return jnp.any(below | above | (jnp.abs(x) > limits().max / _NEAR_AN_END), 1)
