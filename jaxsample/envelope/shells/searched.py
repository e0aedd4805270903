"""Shells for any density, found by search. They prove nothing, so every trial is checked."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample.analysis.rounding import TOO_NOISY
from jaxsample.core.arguments import Domain
from jaxsample.core.floats import limits, real
from jaxsample.core.maps import onto
from jaxsample.core.status import Status, first_failure, only_if
from jaxsample.envelope.shells.certified import NEGLIGIBLE_TAIL
from jaxsample.envelope.shells.climbing import (
    BATCH,
    MOST_DIMENSIONS,
    Found,
    find_modes,
    values_at,
)
from jaxsample.envelope.shells.moments import Fitted, fit_moments
from jaxsample.envelope.shells.radial import (
    PARTS,
    PIECES,
    RADII,
    Modes,
    Profile,
    Shells,
    as_pieces,
    normals,
    product,
    share_of_last_shell,
)
from jaxsample.envelope.shells.relinking import with_modes_in_line
from jaxsample.envelope.shells.spheres import SPHERES, highest_on_spheres
from jaxsample.envelope.target import Target
from jaxsample.tracing.compiled import compiled, set_up
from jaxsample.trials.bits import Stream
from jaxsample.trials.pieces import Pieces

_MARGIN = 0.08  # above what the search found: it costs that share of the trials
_DEEPEST = 2000.0  # below the top; a lower value would cost the interpolation its digits
_MOST_AT_AN_END = 1e-4  # of the mass, on the last few floats of the domain
_CLOSE = 0.01  # standard deviations, within which a smooth log-density is a line
_NEAR_A_VIOLATION = 3  # shells on each side, which a repair raises too


def searched_shells(target: Target, start: Array) -> Shells:
    """It is made of compiled parts."""
    found = with_modes_in_line(target, find_modes(target, start))
    fitted = fit_moments(target, found.modes)
    heights = highest_on_spheres(target, fitted.modes)
    close = values_at(target, _close_to_the_top(fitted.modes))
    return _finish(found, fitted, heights, close, target.domain)


@compiled
def _close_to_the_top(modes: Modes) -> Array:
    """Pairs of points on either side of the first centre. Their sums differ only by rounding."""
    z = normals(Stream(jnp.uint32(0), jnp.uint32(4)), 0, (BATCH // 2, modes.centre.shape[1]))
    moves = _CLOSE * product(z, modes.factor[0].T)
    return modes.centre[0][None] + jnp.concatenate([moves, -moves])


@set_up
def _finish(found: Found, fitted: Fitted, heights: Array, close: Array, domain: Domain) -> Shells:
    modes, size, top = fitted.modes, domain[0].size, found.log_height
    sums = (close[: BATCH // 2] - top) + (close[BATCH // 2 :] - top)
    # The median ignores a jump or a wall that passes close to the centre.
    noise = jnp.nan_to_num(jnp.median(jnp.abs(sums - jnp.roll(sums, 1))), posinf=0)
    rounding = 3 * noise + 2 * limits().eps * jnp.abs(top)

    def table(heights: Array, log_volume: Array, in_use: Array) -> Pieces:
        hat = _through(jnp.maximum(heights - top, -_DEEPEST) + _MARGIN + rounding)
        pieces = as_pieces(hat, None, log_volume, size)
        return pieces.replace(log_mass=jnp.where(in_use, pieces.log_mass, -jnp.inf))

    in_use = jnp.arange(len(heights)) < modes.count
    pieces = jax.tree.map(jnp.ravel, jax.vmap(table)(heights, modes.log_volume, in_use))
    log_mass = jax.nn.logsumexp(fitted.log_mass)
    endless = ~(share_of_last_shell(pieces) < NEGLIGIBLE_TAIL) | ~jnp.isfinite(modes.log_volume[0])
    status = first_failure(
        (
            top == -jnp.inf,
            jnp.where(jnp.all(jnp.isnan(close)), int(Status.NAN_DENSITY), int(Status.NO_MASS)),
        ),
        (size > MOST_DIMENSIONS, Status.OUT_OF_TRIALS),
        (endless, Status.NOT_INTEGRABLE),
        (found.crowded, Status.OUT_OF_TRIALS),
        (~(rounding < 4 * TOO_NOISY), Status.PRECISION_LOSS),
        (fitted.log_mass_at_ends > log_mass + math.log(_MOST_AT_AN_END), Status.PRECISION_LOSS),
    )
    log_acceptance = jnp.nan_to_num(
        log_mass - top - pieces.log_total(), nan=-jnp.inf, neginf=-jnp.inf
    )
    point = only_if(status == int(Status.PRECISION_LOSS), onto(domain, modes.centre[:1])[0][0])
    return Shells(
        modes,
        pieces,
        domain,
        top,
        rounding,
        jnp.minimum(log_acceptance, 0),
        status=status,
        point=point,
    )


def _through(heights: Array) -> Profile:
    """Linear in the squared radius between two spheres: exact for a normal, and high for a t."""
    heights = jnp.interp(RADII.astype(real()) ** 2, SPHERES.astype(real()) ** 2, heights)
    inner = np.append(0, RADII[:-1] / RADII[1:]).astype(real())
    before = jnp.concatenate([jnp.max(heights[:2], keepdims=True) + _MARGIN, heights[:-1]])
    fall = (before - heights) / (1 - inner**2)
    return Profile(heights + fall, jnp.zeros_like(fall), fall)


@compiled
def repaired(shells: Shells, piece: Array, excess: Array) -> Shells:
    """With the hat raised about a piece, in which the density was `excess` above it."""
    index = jnp.arange(len(shells.pieces.lower), dtype=piece.dtype)
    near = (index // PIECES == piece // PIECES) & (
        jnp.abs(index - piece) <= _NEAR_A_VIOLATION * PARTS
    )
    rise, old = jnp.where(near, 1.5 * excess + _MARGIN, 0), shells.pieces
    new = old.replace(log_hat=old.log_hat + rise, log_mass=old.log_mass + rise)
    log_acceptance = shells.log_acceptance + old.log_total() - new.log_total()
    return shells.replace(pieces=new, log_acceptance=log_acceptance)
