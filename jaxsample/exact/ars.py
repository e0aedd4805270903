"""Adaptive rejection sampling (Gilks and Wild 1992), exact for any log-concave density.

The tangents of a concave log-density lie above it and its chords below, so a few evaluations give
a hat and a squeeze with no help from the user.
"""

import math
from typing import Any, ClassVar

import numpy as np
from jax import Array

from jaxsample.concave.hull import Hull
from jaxsample.concave.refining import REFINEMENTS, confirmed, refine
from jaxsample.concave.seed import Found, find_seed
from jaxsample.concave.single_draw import MAX_TRIALS, draw_one
from jaxsample.core.arguments import WHOLE_LINE, Domain, Shape, as_domain, as_key, as_real, as_shape
from jaxsample.core.floats import real
from jaxsample.core.progress import showing_progress
from jaxsample.core.status import (
    Failure,
    Report,
    Status,
    only_if,
    raise_if_failed,
)
from jaxsample.envelope.fingerprint import on_its_domain
from jaxsample.quantiles.gradients import attach_to_draws
from jaxsample.tracing.compiled import compiled, driven, in_place, stopped
from jaxsample.tracing.staging import LogDensity, Staged, spec, stage_scalar
from jaxsample.trials import under_hat
from jaxsample.trials.accept import Accepted
from jaxsample.trials.bits import Stream
from jaxsample.trials.pieces import Pieces

# For fewer than so many draws, so many tangents: about where one more saves no time.
_TANGENTS = ((under_hat.BULK, 16), (2**15, 64), (math.inf, 128))


class ArsInfo(Report):
    """What `ars` did.

    Attributes:
        evaluations: How often the log-density was evaluated, set-up included. A float, so that it
            cannot overflow.
        acceptance_rate: Draws over trials.
        envelope: The hull, which `envelope=` takes back.
    """

    evaluations: Array
    acceptance_rate: Array
    envelope: Hull

    _messages: ClassVar = {
        Status.NO_MASS: "the log-density is -inf wherever it was looked at. Give domain=, or a "
        "point of the support as init=, and write the logarithm of a product as a sum of "
        "logarithms so that it cannot underflow.",
        Status.NAN_DENSITY: "the log-density or its slope is NaN{at}. If that is outside the "
        "support, declare the support with domain=(lower, upper); if not, check the parameters.",
        Status.NOT_LOG_CONCAVE: "the log-density is not concave{at}, or overflows there. js.sample "
        "takes any density; but first check that the function returns its logarithm, with the "
        "right sign.",
        Status.NOT_INTEGRABLE: "the log-density overflows or does not fall off{at}. Check that the "
        "function returns the logarithm of the density, with the right sign, and stays in log "
        "space; or narrow domain=.",
        Status.BAD_PARAMETER: "domain is empty, or a point of init lies outside it.",
        Status.OUT_OF_TRIALS: "the hull rejected every trial, so the log-density is not concave or "
        "its derivative is wrong. js.sample takes any density.",
    }


def ars(
    key: Array,
    logdensity: LogDensity,
    shape: Shape = (),
    *,
    domain: Domain = WHOLE_LINE,
    init: Any = None,
    envelope: Hull | None = None,
    progress: bool = False,
    throw: bool = True,
) -> tuple[Array, ArsInfo]:
    """Draw from a log-concave density; it cannot see a second mode that it never visits.

    The draws are exact if `logdensity` is concave. Every evaluation is checked against that, but
    concavity cannot be proved from points, and one draw makes only a few. The draws are
    differentiable with respect to what `logdensity` closes over and to the ends of `domain`.

    Args:
        key: A JAX key.
        logdensity: A scalar in, its unnormalised log-density out. It may have kinks.
        shape: The shape of the batch of draws. `()` takes a path made for a new density at
            each call, as under `vmap` or in a Gibbs sweep.
        domain: `(lower, upper)`, ends excluded.
        init: Points at which to start looking for the mode. None are needed.
        envelope: `info.envelope` of an earlier call with the same density, to skip the set-up. It
            carries its domain.
        progress: Whether an eager call shows a bar. It needs tqdm.
        throw: Whether a failure raises, where it can. Otherwise the draws are NaN.

    Returns:
        The draws, and an `ArsInfo`.

    Raises:
        SamplingError: `NOT_LOG_CONCAVE`, `NAN_DENSITY`, `NO_MASS`, `NOT_INTEGRABLE`,
            `PRECISION_LOSS`, `BAD_PARAMETER`, or `BOUND_VIOLATED` for another density's envelope.

    >>> gamma = lambda x: 2 * jnp.log(x) - x
    >>> draws, info = js.ars(jax.random.key(0), gamma, 100_000, domain=(0, jnp.inf))
    >>> print(f"{draws.mean():.1f}", info.evaluations < 2000)
    3.0 True
    """
    given = None if domain is WHOLE_LINE else domain
    key, shape, domain = as_key(key), as_shape(shape), as_domain(domain, scalar=True)
    if init is not None:
        init = as_real(init, "init").ravel()
        if not init.size:
            raise ValueError("init must hold at least one point")
    if envelope is not None and not isinstance(envelope, Hull):
        raise TypeError(f"envelope must be info.envelope of an earlier js.ars; got {envelope!r}")
    staged = stage_scalar(logdensity, spec())
    domain = domain if envelope is None else envelope.domain
    hull = envelope and on_its_domain(envelope, given).replace(domain=None)
    if not shape and hull is None and init is None:
        draws, info = _single_draw(key, *stopped((staged, domain)))
    else:
        with showing_progress(progress):
            draws, info = _ars(key, *stopped((staged, domain, init, hull)), shape=shape)
    raise_if_failed(info, throw)
    info = info.replace(envelope=info.envelope.replace(domain=domain))
    return attach_to_draws(draws, staged, domain), info


@driven
def _ars(
    key: Array,
    logdensity: Staged,
    domain: Domain,
    init: Array | None,
    hull: Hull | None,
    *,
    shape: tuple[int, ...],
) -> tuple[Array, ArsInfo]:
    searched: Any
    if hull is None:
        hull, searched = _first_hull(find_seed(logdensity, domain, init))
    else:
        hull, searched = confirmed(logdensity, hull, domain), np.int32(hull.size + 2)
    wanted = next(count for most, count in _TANGENTS if math.prod(shape) < most) if shape else 0
    refined = REFINEMENTS * wanted if hull.size < wanted else 0
    hull = refine(logdensity, hull, wanted) if refined else hull

    pieces = _pieces(hull)
    out = under_hat.draw(
        key, logdensity, pieces, shape, hull.status, Status.NOT_LOG_CONCAVE, MAX_TRIALS
    )
    each = under_hat.trials_in_a_round(shape, pieces)
    draws, info = _conclude(
        out.draws, out._replace(draws=None), hull, searched, shape=shape, refined=refined, each=each
    )
    return draws, info


@compiled
def _first_hull(found: Found) -> tuple[Hull, Array]:
    return Hull.of(found.seed, found.failure), found.evaluations


@compiled
def _pieces(hull: Hull) -> Pieces:
    return hull.pieces


@in_place
def _conclude(
    x: Array, out: Accepted, hull: Hull, searched: Array, *, shape: Any, refined: int, each: int
) -> tuple[Array, ArsInfo]:
    evaluations = searched.astype(real()) + refined + out.rounds.astype(real()) * each
    failure = Failure.of(hull).or_else(out.status, out.point)
    return _report(x.reshape(shape), hull, failure, x.size / out.proposals, evaluations)


@compiled
def _single_draw(key: Array, logdensity: Staged, domain: Domain) -> tuple[Array, ArsInfo]:
    x, seed, failure, trials, evaluations = draw_one(Stream.of(key), logdensity, domain)
    return _report(x, Hull.of(seed, failure), failure, 1 / trials.astype(real()), evaluations)


def _report(
    x: Array, hull: Hull, failure: Failure, rate: Array, evaluations: Array
) -> tuple[Array, ArsInfo]:
    status, point = failure
    return only_if(status == 0, x), ArsInfo(
        evaluations=evaluations.astype(real()),
        acceptance_rate=only_if(status == 0, rate),
        envelope=hull.replace(status=status, point=point),
        status=status,
        point=point,
    )
