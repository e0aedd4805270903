"""Exact draws from any density, by rejection under an envelope that is read off its jaxpr."""

import functools
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample.analysis.rounding import rounding_error
from jaxsample.core.arguments import (
    WHOLE_LINE,
    Domain,
    Shape,
    as_count,
    as_domain,
    as_key,
    as_shape,
)
from jaxsample.core.floats import real
from jaxsample.core.progress import showing_progress
from jaxsample.core.record import is_concrete
from jaxsample.core.status import Failure, Report, Status, only_if, raise_if_failed
from jaxsample.envelope.cells import Effort, Envelope, build
from jaxsample.envelope.fingerprint import fingerprint, on_its_domain
from jaxsample.envelope.measuring import warn_if_uncertified
from jaxsample.quantiles.gradients import attach_to_draws
from jaxsample.tracing.compiled import compiled, driven, in_place, stopped, without_gradient
from jaxsample.tracing.staging import LogDensity, Staged, spec, stage_scalar
from jaxsample.trials import under_hat
from jaxsample.trials.accept import Accepted
from jaxsample.trials.retry import rarely

# For fewer than so many draws, so many trials for each: a hopeless call is refused in seconds.
_MAX_TRIALS = ((under_hat.BULK, 2**20), (10**5, 2**14), (math.inf, 2**10))


class SampleInfo(Report):
    """What `sample` did.

    Attributes:
        certified: Whether the envelope is proved, up to rounding, on the range that was kept.
        acceptance_rate: Draws over trials.
        evaluations: How often the log-density was evaluated, set-up apart. A float.
        efficiency: The squeeze's mass over the hat's.
    """

    certified: Array
    acceptance_rate: Array
    evaluations: Array
    efficiency: Array

    _messages: ClassVar = Envelope._messages

    def _explain(self, status: Status) -> str:
        if status == Status.BOUND_VIOLATED and not self.certified:
            return (
                "the density is above the hat that a numerical search found, at x = "
                f"{self._where()}. Write it with operations that have interval rules, or narrow "
                "domain=."
            )
        return super()._explain(status)


def sample(
    key: Array,
    logdensity: LogDensity,
    shape: Shape = (),
    *,
    domain: Domain | None = None,
    envelope: Envelope | None = None,
    max_trials: int | None = None,
    progress: bool = False,
    throw: bool = True,
) -> tuple[Array, SampleInfo]:
    """Draw exactly from any density in one dimension, or in up to about five on a finite box.

    It needs no bound, proposal or hint. Several modes, heavy tails, poles, jumps, gaps and narrow
    spikes are all found, because the density is bounded by interval arithmetic and not by search.
    In one dimension the draws are differentiable, with respect to what `logdensity` closes over and
    to the ends of `domain`.

    Args:
        key: A JAX key.
        logdensity: One point in, its unnormalised log-density out; `-inf` outside the support.
        shape: The shape of the batch of draws.
        domain: `(lower, upper)`, ends excluded: scalars, or vectors for a finite box. By default
            the whole line.
        envelope: From `build_envelope` for the same density, to skip the set-up. If the density is
            written otherwise or has other data, the envelope is refused or built anew.
        max_trials: The budget of each draw. By default it gives up below an acceptance of about
            1e-3 for many draws, and 1e-5 for a few.
        progress: Whether an eager call shows a bar. It needs tqdm.
        throw: Whether a failure raises, where it can. Otherwise the draws are NaN.

    Returns:
        The draws, and a `SampleInfo`.

    Raises:
        SamplingError: `NAN_DENSITY`, `NO_MASS`, `NOT_INTEGRABLE`, `PRECISION_LOSS`,
            `OUT_OF_TRIALS`, `BAD_PARAMETER`, or `BOUND_VIOLATED` for another density's envelope.

    >>> two_modes = lambda x: jnp.logaddexp(-x**2, -(x - 1000) ** 2)
    >>> draws, info = js.sample(jax.random.key(0), two_modes, 10_000)
    >>> print(f"{(draws > 500).mean():.1f}", info.certified)
    0.5 True
    """
    key, shape = as_key(key), as_shape(shape)
    if envelope is None:
        staged, domain = prepare(logdensity, domain)
    else:
        if not isinstance(envelope, Envelope):
            raise TypeError(f"envelope must come from js.build_envelope; got {envelope!r}")
        envelope = on_its_domain(envelope, domain)
        staged, domain = stage_scalar(logdensity, spec(envelope.domain[0].shape)), envelope.domain
        envelope = _for_density(*stopped((envelope, staged)))
    if max_trials is None:
        max_trials = next(trials for most, trials in _MAX_TRIALS if math.prod(shape) < most)
    run = functools.partial(_sample, shape=shape, max_trials=as_count(max_trials, "max_trials", 1))
    with showing_progress(progress):
        if domain[0].ndim:
            remedy = "Draw one coordinate at a time, or use a score function."
            draws, info = without_gradient(
                "js.sample on a box", remedy, run, key, staged, domain, envelope
            )
        else:
            draws, info = run(key, *stopped((staged, domain, envelope)))
            draws = attach_to_draws(draws, staged, domain)
    raise_if_failed(info, throw)
    return draws, info


def build_envelope(
    logdensity: LogDensity,
    *,
    domain: Domain = WHOLE_LINE,
    num_draws: int = 10**6,
    progress: bool = False,
    throw: bool = True,
) -> Envelope:
    """The set-up of `sample`, to be used for many calls.

    Args:
        logdensity: As for `sample`.
        domain: As for `sample`. The envelope carries it.
        num_draws: About how many draws it is for, in all; fewer give a smaller table.
        progress: Whether an eager call shows a bar. It needs tqdm.
        throw: Whether a failure raises, where it can.

    >>> cauchy = lambda x: -jnp.log1p(x**2)
    >>> envelope = js.build_envelope(cauchy)
    >>> print(envelope.efficiency > 0.99)
    True
    """
    staged, domain = prepare(logdensity, domain)
    effort = Effort.for_draws(as_count(num_draws, "num_draws"), domain[0].size)
    with showing_progress(progress):
        envelope = _build(*stopped((staged, domain)), effort=effort)
    raise_if_failed(envelope, throw)
    return envelope.replace(domain=domain)  # the gradient of a draw reaches its ends through this


def prepare(logdensity: LogDensity, domain: Any) -> tuple[Staged, Domain]:
    """Check and stage a density on an interval or a box."""
    lower, upper = domain = as_domain(domain)
    if lower.ndim > 1 or not lower.size:
        raise ValueError(f"the ends of domain must be scalars or vectors, not {lower.shape}")
    if lower.ndim and is_concrete(domain) and not np.all(np.isfinite([lower, upper])):
        raise ValueError("domain must be a finite box; on an unbounded one use js.metropolis")
    staged = stage_scalar(logdensity, spec(lower.shape))
    warn_if_uncertified(staged)
    return staged, domain


def _for_density(envelope: Envelope, logdensity: Staged) -> Envelope:
    """The envelope if it is this density's own, and otherwise a new one of its size."""
    if envelope.fingerprint is None or logdensity.program.calls_host:
        return _rebuilt(envelope, logdensity)
    if not is_concrete((envelope.fingerprint, logdensity)):
        return _rebuilt_unless_its_own(envelope, logdensity)
    with jax.ensure_compile_time_eval():
        own = np.array_equal(fingerprint(logdensity), envelope.fingerprint)
    return envelope if own else _rebuilt(envelope, logdensity)


@driven
def _rebuilt(envelope: Envelope, logdensity: Staged) -> Envelope:
    return _in_place_of(
        envelope, build(logdensity, as_domain(envelope.domain), Effort.of(envelope))
    )


@compiled
def _in_place_of(old: Envelope, new: Envelope) -> Envelope:
    """It keeps the old reference point, so that a density that is plainly another is refused."""
    status, point = Failure.of(old).or_else(new.status, new.point)
    return new.replace(
        reference_point=old.reference_point, fingerprint=old.fingerprint, status=status, point=point
    )


@compiled
def _rebuilt_unless_its_own(envelope: Envelope, logdensity: Staged) -> Envelope:
    other = jnp.any(fingerprint(logdensity) != envelope.fingerprint)
    return rarely(other, lambda old: _rebuilt(old, logdensity), envelope, share=16)


@driven
def _build(logdensity: Staged, domain: Domain, *, effort: Effort) -> Envelope:
    return build(logdensity, domain, effort).replace(fingerprint=fingerprint(logdensity))


@driven
def _sample(
    key: Array,
    logdensity: Staged,
    domain: Domain,
    envelope: Envelope | None,
    *,
    shape: tuple[int, ...],
    max_trials: int,
) -> tuple[Array, SampleInfo]:
    if envelope is None:
        envelope = build(logdensity, domain, Effort.for_draws(math.prod(shape), domain[0].size))
        failure = Failure.of(envelope)
    else:
        failure = _recognised(logdensity, Failure.of(envelope), *envelope.reference_point)
    pieces = envelope.pieces
    out = under_hat.draw(
        key, logdensity, pieces, shape, failure.status, Status.BOUND_VIOLATED, max_trials
    )
    known = failure, envelope.certified, envelope.efficiency
    each, shape = under_hat.trials_in_a_round(shape, pieces), shape + domain[0].shape
    return _conclude(out.draws, out._replace(draws=None), *known, shape=shape, each=each)


@compiled
def _recognised(logdensity: Staged, failure: Failure, x: Array, value: Array) -> Failure:
    seen = x, value, logdensity(x), rounding_error(logdensity, x)
    return failure.or_else(*under_hat.recognise(*(a[None] for a in seen)))


@in_place
def _conclude(
    draws: Array,
    out: Accepted,
    failure: Failure,
    certified: Array,
    efficiency: Array,
    *,
    shape: tuple[int, ...],
    each: int,
) -> tuple[Array, SampleInfo]:
    status, point = failure.or_else(out.status, out.point)
    return only_if(status == 0, draws.reshape(shape)), SampleInfo(
        certified=certified,
        acceptance_rate=only_if(status == 0, draws.size // point.size / out.proposals),
        evaluations=out.rounds.astype(real()) * each,
        efficiency=efficiency,
        status=status,
        point=point,
    )
