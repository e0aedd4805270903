"""Build certified shells: centre the regression, bound it, and check the reading against it."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample.analysis.regression import Regression, as_regression
from jaxsample.analysis.rounding import TOO_NOISY
from jaxsample.core.floats import limits, real
from jaxsample.core.progress import Meter
from jaxsample.core.status import Status, first_failure, missing
from jaxsample.envelope.shells.centring import Frame, fit_frame
from jaxsample.envelope.shells.curvature import profiles, unevenness
from jaxsample.envelope.shells.radial import (
    Modes,
    Profile,
    Shells,
    as_pieces,
    normals,
    product,
    share_of_last_shell,
    unit,
)
from jaxsample.envelope.shells.remainders import Remainders, flattened_slopes, remainders
from jaxsample.envelope.target import Target
from jaxsample.tracing.compiled import compiled, set_up
from jaxsample.trials.bits import Stream
from jaxsample.trials.loops import if_needed, iterate
from jaxsample.trials.retry import choose

NEGLIGIBLE_TAIL = 1e-6
"""The most of a hat's mass that may lie in its last shell, beyond which the tail is cut."""

# For each further try, the `shares` of `flattened_slopes`; the likeliest to help come first.
_SHARES = [(0, 0)] + [(eighths / 8, 1) for eighths in (4, 6, 2, 8, 7, 5, 3, 1, 0)]
_FAR = 4.0  # beyond the typical radius, where a normal has 1e-8 of its mass
_FAR_MASS = 0.02  # with more of the hat out there, those tries are worth their time
_PROBES = 256
_MARGIN = 2.0  # times the largest rounding among the probes: over 5 sd of one that is normal
_FAR_RADII = np.geomspace(8, 2**16, 64)  # of further probes, for a misreading that shows only there
_FAR_ROUNDING = 0.1  # of the terms' changes; log(1 - p) is that rough just before it is infinite


def certified_shells(target: Target, start: Array) -> Shells:
    """For a target that `is_regression`. It is made of compiled parts."""
    model = as_regression(target.fn)
    frame = fit_frame(model, start)
    tangent = remainders(model, frame, frame.slopes)
    hat, floor = profiles(model, frame, frame.slopes, tangent, _no_quartic())
    tries = _Tries.of(hat, frame, np.int32(0))
    if (uneven := if_needed(tries.pending, lambda: unevenness(model, frame))) is not None:
        hat = iterate(
            _try_flatter, (model, frame, tangent, uneven), tries, Meter("set-up", "round")
        ).hat
    return _finish(frame, hat, floor, _probe(target, model, frame))


class _Tries(NamedTuple):
    hat: Profile
    share: Array  # for the next
    done: Array
    pending: Array

    @staticmethod
    @compiled
    def of(hat: Profile, frame: Frame, done: Any) -> "_Tries":
        pieces = as_pieces(hat, None, frame.log_volume, len(frame.centre))
        far = pieces.share(pieces.lower > math.log(len(frame.centre) ** 0.5 + _FAR))
        share = jnp.array(_SHARES, real())[jnp.minimum(done, len(_SHARES) - 1)]
        return _Tries(hat, share, done, ~(far < _FAR_MASS) & (done < len(_SHARES)))


def _try_flatter(data: tuple[Regression, Frame, Remainders, Array], tries: _Tries) -> _Tries:
    model, frame, tangent, uneven = data
    slopes = flattened_slopes(frame, model, tangent, tries.share)
    found = remainders(model, frame, slopes)
    # A quartic part pays with many rows that point every way. With few it costs more than it gains.
    plain, quartic = (profiles(model, frame, slopes, found, u)[0] for u in (_no_quartic(), uneven))
    return _with_lowest(tries, [plain, quartic], frame)


def _no_quartic() -> Any:
    """The unevenness that stands for that."""
    return np.array(np.inf, real())


@compiled
def _with_lowest(tries: _Tries, others: list[Profile], frame: Frame) -> _Tries:
    hat = tries.hat
    for other in others:
        lower = other.highest() < jnp.nan_to_num(hat.highest(), nan=jnp.inf, posinf=jnp.inf)
        hat = choose(lower, other, hat)
    return _Tries.of(hat, frame, tries.done + 1)


class _Probed(NamedTuple):
    log_height: Array  # of the log-density at the centre
    rounding: Array
    log_mass: Array  # an estimate, less the height
    misread: Array  # whether the regression is not the function


@compiled
def _probe(target: Target, model: Regression, frame: Frame) -> _Probed:
    """The function itself, less the regression, is a constant but for rounding or a misreading."""
    z = normals(Stream(jnp.uint32(0), jnp.uint32(0)), 0, (_PROBES, target.size))
    far = unit(z[: len(_FAR_RADII)], 1) * _FAR_RADII.astype(real())[:, None]
    moves = product(jnp.concatenate([z, far]), frame.factor.T)
    predictors = model.predictors(frame.centre)
    here = model.terms(predictors)

    def both(move: Array) -> _Compared:
        changes = model.terms(predictors + product(model.matrix, move)) - here
        changes = jnp.append(changes, product(model.linear, move))
        return _Compared(target.fn(frame.centre + move), jnp.sum(changes), jnp.sum(abs(changes)))

    compared = target.fn.map(moves, both)
    values, read, moves = compared.value[:_PROBES], compared.read[:_PROBES], moves[:_PROBES]
    finite = jnp.isfinite(values)
    first = (values - read)[jnp.argmax(finite)]
    errors = jnp.where(finite, values - first - read, 0)
    shift = jnp.sum(errors) / jnp.sum(finite, dtype=real())
    rounding = _MARGIN * jnp.max(jnp.abs(errors - shift), where=finite, initial=0)
    rounding += 2 * limits().eps * jnp.abs(first)
    inside = target.within(frame.centre[None] + moves, jnp.where(finite, values - first, -jnp.inf))
    log_normal = -jnp.sum(z**2, 1) / 2 - target.size / 2 * np.log(2 * np.pi).item()
    log_mass = jax.nn.logsumexp(inside - shift - log_normal) - np.log(_PROBES).item()
    misread = ~model.is_finite() | compared.differs(first + shift)
    return _Probed(first + shift, rounding, log_mass + frame.log_volume, misread)


class _Compared(NamedTuple):
    value: Array  # of the function
    read: Array  # the regression's change from the centre
    size: Array  # the sum of the sizes of its terms' changes

    def differs(self, log_height: Array) -> Array:
        """By more than rounding, at any point where neither has overflowed."""
        error = jnp.abs(self.value - log_height - self.read)
        return jnp.any(jnp.isfinite(error) & (error > 1 + _FAR_ROUNDING * self.size))


@set_up
def _finish(frame: Frame, hat: Profile, floor: Profile, probed: _Probed) -> Shells:
    hat, floor = (p._replace(level=p.level + probed.rounding) for p in (hat, floor))
    pieces = as_pieces(hat, floor, frame.log_volume, len(frame.centre))
    log_acceptance = jnp.nan_to_num(probed.log_mass - pieces.log_total(), nan=-jnp.inf)
    status = first_failure(
        (probed.misread, Status.OUT_OF_TRIALS),
        (~(share_of_last_shell(pieces) < NEGLIGIBLE_TAIL), Status.OUT_OF_TRIALS),
        (~(probed.rounding < 4 * TOO_NOISY), Status.PRECISION_LOSS),
    )
    # One mode is always the nearest, so the inverse of its factor is never read.
    one = (x[None] for x in (frame.centre, frame.factor, 0 * frame.factor, frame.log_volume))
    no_map = jnp.full_like(frame.centre, -jnp.inf), jnp.full_like(frame.centre, jnp.inf)
    return Shells(
        Modes._make([*one, jnp.ones((), int)]),
        pieces,
        no_map,
        probed.log_height,
        probed.rounding,
        jnp.minimum(log_acceptance, 0),
        status=status,
        point=missing(frame.centre),
    )
