"""An envelope that is passed in serves only its own density. For any other it is built anew."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample.analysis.rounding import rounding_error
from jaxsample.core.arguments import as_domain
from jaxsample.core.record import is_concrete
from jaxsample.core.status import Failure
from jaxsample.envelope import cells, posterior
from jaxsample.envelope.cells import Effort, Envelope
from jaxsample.envelope.fingerprint import fingerprint
from jaxsample.envelope.posterior import PosteriorEnvelope
from jaxsample.envelope.target import Target, flattened
from jaxsample.tracing.compiled import compiled, driven
from jaxsample.tracing.staging import Staged
from jaxsample.trials import under_hat
from jaxsample.trials.loops import if_needed
from jaxsample.trials.retry import choose, rarely


def _is_own(envelope: Envelope | PosteriorEnvelope, logdensity: Staged) -> Any:
    """A Python boolean, wherever that can be told while tracing."""
    if envelope.fingerprint is None or logdensity.program.calls_host:
        return False
    if not is_concrete((envelope.fingerprint, logdensity)):
        return jnp.all(fingerprint(logdensity) == envelope.fingerprint)
    with jax.ensure_compile_time_eval():
        return np.array_equal(fingerprint(logdensity), envelope.fingerprint)


def cells_for(envelope: Envelope, logdensity: Staged) -> Envelope:
    """The envelope if it is this density's own, and otherwise a new one of its size."""
    own = envelope.log_mass is not None and _is_own(envelope, logdensity)
    if isinstance(own, bool):
        return envelope if own else _rebuilt(envelope, logdensity)
    return _rebuilt_unless(own, envelope, logdensity)


@driven
def _rebuilt(envelope: Envelope, logdensity: Staged) -> Envelope:
    new = cells.build(logdensity, as_domain(envelope.domain), Effort.of(envelope))
    return _in_place_of(envelope, new)


@compiled
def _in_place_of(old: Envelope, new: Envelope) -> Envelope:
    """It keeps the old reference point, so that a density that is plainly another is refused."""
    status, point = Failure.of(old).or_else(new.status, new.point)
    return new.replace(
        reference_point=old.reference_point, fingerprint=old.fingerprint, status=status, point=point
    )


@compiled
def _rebuilt_unless(own: Array, envelope: Envelope, logdensity: Staged) -> Envelope:
    return rarely(~own, lambda old: _rebuilt(old, logdensity), envelope, share=16)


@compiled
def recognised(logdensity: Staged, failure: Failure, x: Array, value: Array) -> Failure:
    """Fail unless the density has an envelope's `value` at its reference point."""
    seen = x, value, logdensity(x), rounding_error(logdensity, x)
    return failure.or_else(*under_hat.recognise(*(a[None] for a in seen)))


T = TypeVar("T")


def with_hat_for(
    envelope: PosteriorEnvelope, target: Target, use: Callable[[PosteriorEnvelope], T]
) -> T:
    """`use` of the envelope if it is this target's own, and otherwise of a new one."""

    def anew() -> T:
        effort = Effort.for_draws(10**6, target.size)
        kinds = posterior.kinds_for(target)
        return use(posterior.build(target, flattened(envelope.init), kinds=kinds, effort=effort))

    own = _is_own(envelope, target.fn)
    if isinstance(own, bool):
        return use(envelope) if own else anew()
    return choose(own, if_needed(own, lambda: use(envelope)), if_needed(~own, anew))  # type: ignore[return-value]
