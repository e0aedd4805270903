"""The acceptance-complement method (Kronmal and Peterson 1981): rejection with no loop.

Split a normalised density as f = f1 + f2, with 0 <= f1 <= g. Draw x from g and keep it with
probability f1(x) / g(x). That fails with exactly the mass of f2, and then a draw from f2 is given.
"""

import functools
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample.analysis.rounding import rounding_error, tolerance
from jaxsample.core.arguments import Domain, Shape, as_domain, as_key, as_shape
from jaxsample.core.record import in_shape, is_concrete
from jaxsample.core.status import (
    Failure,
    Report,
    Status,
    any_missing,
    first_failure,
    missing,
    only_if,
    raise_if_failed,
)
from jaxsample.dist.families import Uniform
from jaxsample.dist.numeric import from_logdensity
from jaxsample.envelope.bound import supremum
from jaxsample.tracing.compiled import compiled, without_gradient
from jaxsample.tracing.staging import LogDensity, Staged, spec, stage_scalar
from jaxsample.trials.bits import Stream
from jaxsample.trials.proposal import ProposalLike, point_of, stage_sampler
from jaxsample.trials.ratio import Ratio
from jaxsample.trials.retry import choose

_REMEDY = "In one dimension js.sample has one."
_EXTREME_WITHIN = 1e-5  # how closely the density's top and bottom are found, in the logarithm
_LOG_FLOOR = -20.0  # keeps a zero of the density finite, and is zero to float32


class ComplementInfo(Report):
    """What `acceptance_complement` or `almost_flat` did.

    Attributes:
        accepted: Which draws came from the proposal, and not from the complement.
        acceptance_rate: Their share, an estimate of the mass of f1.
    """

    accepted: Array
    acceptance_rate: Array

    _messages: ClassVar = {
        Status.BOUND_VIOLATED: "f1 is above the proposal's density{at}. Both must be on the scale "
        "of normalised densities; min(f, g) always serves as f1.",
        Status.BAD_PARAMETER: "a draw from the complement is NaN. Check its parameters.",
    }


class FlatInfo(ComplementInfo):
    """What `almost_flat` did.

    Attributes:
        spread: sup - inf of the density, normalised and mapped to [-1, 1].
        log_normalizer: The logarithm of the integral of exp(logdensity).
    """

    spread: Array
    log_normalizer: Array

    _messages: ClassVar = {
        Status.BAD_PARAMETER: "the density is not flat enough: normalised and mapped to [-1, 1], "
        "sup - inf is {spread}, and may be at most 1/2. js.sample takes any density.",
        Status.BOUND_VIOLATED: "the density has a peak{at} that the search missed. Use js.sample.",
    }


def acceptance_complement(
    key: Array,
    log_f1: LogDensity,
    proposal: ProposalLike,
    complement: Any,
    shape: Shape = (),
    *,
    throw: bool = True,
) -> tuple[Any, ComplementInfo]:
    """Draw from a normalised f = f1 + f2, with one trial a draw.

    The draws are exact if f1 <= g everywhere, where f and the proposal g are both normalised.

    Args:
        key: A JAX key.
        log_f1: One point in, log f1 out.
        proposal: The distribution g.
        complement: The distribution in proportion to f2.
        shape: The shape of the batch of draws.
        throw: Whether a failure raises, where it can.

    Raises:
        SamplingError: `BOUND_VIOLATED` if f1 > g is seen; `NAN_DENSITY`; `BAD_PARAMETER`.

    >>> g, f2 = js.dist.Uniform(0, 1), js.dist.Uniform(1, 2)
    >>> log_f1 = lambda x: jnp.log(0.75)
    >>> draws, _ = js.acceptance_complement(jax.random.key(0), log_f1, g, f2, 100_000)
    >>> print(f"{(draws > 1).mean():.2f}")
    0.25
    """
    shape = as_shape(shape)
    ratio = Ratio.of(log_f1, proposal)
    if point_of(complement) != point_of(proposal):
        raise ValueError(
            f"complement draws {point_of(complement)}, but proposal draws {point_of(proposal)}"
        )
    samplers = [stage_sampler(dist, (math.prod(shape),)) for dist in (proposal, complement)]
    run = functools.partial(_one_trial, shape=shape)
    draws, info = without_gradient(
        "js.acceptance_complement", _REMEDY, run, as_key(key), ratio, *samplers
    )
    raise_if_failed(info, throw)
    return draws, info


@compiled
def _one_trial(
    key: Array, ratio: Ratio, proposal: Staged, complement: Staged, *, shape: Any
) -> tuple[Any, ComplementInfo]:
    stream = Stream.of(key)
    x, other = proposal(stream.fork(0), jnp.uint32(0)), complement(stream.fork(1), jnp.uint32(0))
    excess = ratio.map(x, ratio.log)
    accepted = stream.log_uniform(0, excess.shape) < excess
    draws = jax.vmap(choose)(accepted, x, other)
    status, point = ratio.judge_worst(x, excess)
    status = first_failure(status, (any_missing(draws), Status.BAD_PARAMETER))
    draws = in_shape(draws, shape)
    rate = only_if(status == 0, jnp.mean(accepted, dtype=excess.dtype))
    info = ComplementInfo(accepted.reshape(shape), rate, status=status, point=point)
    return only_if(status == 0, draws), info


def almost_flat(
    key: Array, logdensity: LogDensity, shape: Shape = (), *, domain: Domain, throw: bool = True
) -> tuple[Array, FlatInfo]:
    """Acceptance-complement for a density that is nearly level on a finite interval.

    Normalised and mapped to [-1, 1], it must have sup - inf <= 1/2. With M = sup f, the split is
    f1 = f - (M - 1/2), so that g and f2 are both uniform. M and the normaliser are found here; the
    draws are exact to the accuracy of that normaliser, which is `js.dist.from_logdensity`'s.

    Args:
        key: A JAX key.
        logdensity: A scalar in, its unnormalised log-density out.
        shape: The shape of the batch of draws.
        domain: `(lower, upper)`, both finite.
        throw: Whether a failure raises, where it can.

    Raises:
        SamplingError: `BAD_PARAMETER` if it is not flat enough, and those of `js.sample`.
    """
    domain = as_domain(domain, scalar=True)
    if is_concrete(domain) and not np.all(np.isfinite(domain)):
        raise ValueError(f"domain must be finite; got {domain}")
    run = functools.partial(_almost_flat, shape=as_shape(shape))
    draws, info = without_gradient(
        "js.almost_flat", _REMEDY, run, as_key(key), stage_scalar(logdensity, spec()), domain
    )
    raise_if_failed(info, throw)
    return draws, info


@compiled
def _almost_flat(
    key: Array, logdensity: Staged, domain: Domain, *, shape: Any
) -> tuple[Array, FlatInfo]:
    dist, log_width = from_logdensity(logdensity, domain=domain), jnp.log(domain[1] - domain[0])
    log_mean, flat = dist.log_normalizer - log_width, Uniform(*domain)

    def extreme(sign: Array) -> Array:
        """Of the density over its mean."""
        bound = supremum(
            lambda x: sign * jnp.maximum(logdensity(x) - log_mean, _LOG_FLOOR),
            domain,
            _EXTREME_WITHIN,
        )
        return jnp.exp(sign * bound.log_bound)

    most, least = lax.map(extreme, jnp.array([1, -1], log_mean.dtype))
    spread = (most - least) / 2
    slack = 4 * tolerance(rounding_error(logdensity, dist.median())) + 3 * _EXTREME_WITHIN
    status, point = Failure.of(dist).or_if(
        ~(spread <= 0.5 + slack), Status.BAD_PARAMETER, missing(dist.point)
    )

    def log_f1(x: Array) -> Array:
        return jnp.log(jnp.maximum(jnp.exp(logdensity(x) - log_mean) - (most - 1), 0)) - log_width

    draws, found = acceptance_complement(key, log_f1, flat, flat, shape)
    status, point = Failure(status, point).or_else(found.status, found.point)
    info = FlatInfo(
        found.accepted,
        found.acceptance_rate,
        spread,
        dist.log_normalizer,
        status=status,
        point=point,
    )
    return only_if(status == 0, draws), info
