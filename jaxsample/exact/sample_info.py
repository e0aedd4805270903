"""What `js.sample` reports, whichever kind of envelope it drew under."""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsample.core.floats import limits, real
from jaxsample.core.status import Failure, Status, only_if
from jaxsample.envelope.cells import Envelope
from jaxsample.envelope.posterior import Choice, Kind
from jaxsample.tracing.compiled import compiled, in_place
from jaxsample.trials.accept import Accepted


class SampleInfo(Choice):
    """What `sample` did. Its `kind` is "cells", "shells" or "searched shells".

    Attributes:
        certified: Whether the envelope is proved, up to rounding, on the range that was kept.
        acceptance_rate: Draws over trials.
        evaluations: How often the log-density was evaluated, set-up apart. A float.
        efficiency: The squeeze's mass over the hat's; 0 for a searched hat, which has none.
        log_normalizer: The logarithm of the integral of exp(logdensity), estimated from the
            acceptance. If the density is a normalised prior times a likelihood, it is the evidence.
        log_normalizer_stderr: Its standard error.
    """

    certified: Array
    acceptance_rate: Array
    evaluations: Array
    efficiency: Array
    log_normalizer: Any = dataclasses.field(default=None)
    log_normalizer_stderr: Any = dataclasses.field(default=None)

    _messages: ClassVar = Envelope._messages

    def _explain(self, status: Status) -> str:
        if status == Status.BOUND_VIOLATED and self.kind_code == Kind.SEARCHED_SHELLS:
            return (
                f"the density is still above the hat at x = {self._where()}, after many repairs; "
                "or it is infinite there. Use a chain: js.metropolis or js.gibbs."
            )
        if status == Status.BOUND_VIOLATED and not self.certified:
            return (
                "the density is above the hat that a numerical search found, at x = "
                f"{self._where()}. Write it with operations that have interval rules, or narrow "
                "domain=."
            )
        return super()._explain(status)


class Hat(NamedTuple):
    """What the report needs of an envelope."""

    failure: Failure
    certified: Array
    efficiency: Array
    log_mass: Any


def conclude(
    draws: Array, out: Accepted, hat: Hat, *, shape: tuple[int, ...], each: int
) -> tuple[Array, SampleInfo]:
    """The first draws, in their shape. A round made `each` evaluations, unless it counted them."""
    # Only a buffer with no spare rows can become the result.
    run = _in_the_same_buffer if len(draws) == math.prod(shape) else _in_a_new_buffer
    return run(draws, out, hat, shape=shape, each=each)


def _conclude(
    draws: Array, out: Accepted, hat: Hat, *, shape: tuple[int, ...], each: int
) -> tuple[Array, SampleInfo]:
    status, point = hat.failure.or_else(out.status, out.point)
    count = math.prod(shape)
    rate = only_if(status == 0, count / out.proposals)
    log_normalizer = hat.log_mass + jnp.log(rate)
    # The rejections are a negative binomial count. One more keeps an error bar when none is seen.
    variance = (out.proposals - count + 1) / out.proposals / count
    rounding = 2 * limits().eps * (1 + jnp.abs(log_normalizer))
    evaluations = out.learnt.evaluations if out.learnt else out.rounds.astype(real()) * each
    return only_if(status == 0, draws[:count].reshape(shape + draws.shape[1:])), SampleInfo(
        certified=hat.certified,
        acceptance_rate=rate,
        evaluations=evaluations,
        efficiency=hat.efficiency,
        log_normalizer=log_normalizer,
        log_normalizer_stderr=jnp.sqrt(variance + rounding**2),
        kind_code=jnp.asarray(int(Kind.CELLS), int),
        status=status,
        point=point,
    )


_in_the_same_buffer, _in_a_new_buffer = in_place(_conclude), compiled(_conclude)
