"""Exact draws from a multivariate normal on a box, by minimax tilting (Botev 2017).

The coordinates are proposed in turn from shifted truncated normals. The shifts are those that make
the greatest weight least, and that weight is the bound for rejection.
"""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample.core.arguments import Domain, Shape, as_count, as_domain, as_key, as_real, as_shape
from jaxsample.core.record import Record, is_concrete, static
from jaxsample.core.status import Status, first_failure, missing, only_if, raise_if_failed
from jaxsample.exact.boxes.info import BoxInfo
from jaxsample.exact.boxes.ordering import Box, Placement, factored
from jaxsample.exact.boxes.probability import SHIFTS, Probability, probability
from jaxsample.exact.boxes.proposal import points_at_once, propose
from jaxsample.exact.boxes.tilting import Tangents, minimax
from jaxsample.tracing.compiled import compiled, driven, without_gradient
from jaxsample.tracing.staging import spec
from jaxsample.trials.accept import Accepted, Pick, Trial, accept_many
from jaxsample.trials.bits import Stream
from jaxsample.xla.meshes import with_whole_lanes

_MOST_ROUNDING = 0.01  # of a log-weight; one float is then about that share of a tail's own scale
_MOST_EXCESS = 0.1  # of a log-weight over its bound: far more than that rounding can explain
_MOST_POINTS = 2**26  # of the lattice, which is built on the host
_REMEDY = "In one dimension, js.random.truncated_normal has one."


def truncated_multivariate_normal(
    key: Array,
    mean: Any,
    cov: Any,
    shape: Shape = (),
    *,
    domain: Any,
    num_points: int = 4096,
    max_trials: int = 2**16,
    throw: bool = True,
) -> tuple[Array, BoxInfo]:
    """Draw exactly and independently from a normal, given that it lies in a box.

    It also estimates the box's probability, with a small relative error however small that is. It
    serves up to about a thousand dimensions. Neither result has a gradient.

    Args:
        key: A JAX key.
        mean: A vector, or one number for every coordinate.
        cov: A symmetric, positive definite matrix. Use `jax.vmap` for a batch.
        shape: The shape of the batch of draws; 0 for the probability alone.
        domain: `(lower, upper)`, each a vector or one number. Ends may be infinite.
        num_points: How many points the probability is estimated from, rounded up to a power of 2.
        max_trials: The budget of each draw. By default it gives up below an acceptance of about
            1e-4.
        throw: Whether a failure raises, where it can. Otherwise the draws are NaN.

    Returns:
        The draws, with the coordinates along the last axis, and a `BoxInfo`.

    Raises:
        SamplingError: `BAD_PARAMETER` for a covariance that is not positive definite, a NaN, or a
            traced box that is empty; `OUT_OF_TRIALS`; `PRECISION_LOSS`.

    >>> cov = (jnp.eye(10) + 1) / 2
    >>> key, orthant = jax.random.key(0), (0, jnp.inf)
    >>> draws, info = js.truncated_multivariate_normal(key, 0, cov, 20_000, domain=orthant)
    >>> print(draws.shape, draws.min() > 0, f"{jnp.exp(info.log_probability):.3f}")
    (20000, 10) True 0.091
    """
    points = max(as_count(num_points, "num_points", 1, _MOST_POINTS), SHIFTS)
    run = functools.partial(
        _sample,
        shape=as_shape(shape),
        points=1 << (points - 1).bit_length(),
        max_trials=as_count(max_trials, "max_trials", 1),
    )
    arguments = as_key(key), *_checked(mean, cov, domain)
    sampler = run if is_concrete(arguments) else with_whole_lanes(run)
    draws, info = without_gradient("js.truncated_multivariate_normal", _REMEDY, sampler, *arguments)
    raise_if_failed(info, throw)
    return draws, info


@driven
def _sample(
    key: Array,
    mean: Array,
    cov: Array,
    domain: Domain,
    *,
    shape: tuple[int, ...],
    points: int,
    max_trials: int,
) -> tuple[Array, BoxInfo]:
    tilted, count = _tilted(key, mean, cov, domain), math.prod(shape)
    block, out = points_at_once(count, len(mean)), None
    if count:
        out = accept_many(_Trials(tilted, block), spec(mean.shape), count, max_trials, block=block)
    return _conclude(tilted, out, _probability(tilted, points=points), shape=shape)


class _Tilted(NamedTuple):
    stream: Stream
    box: Box
    placement: Placement
    tangents: Tangents
    fault: Array
    status: Array


@compiled
def _tilted(key: Array, mean: Array, cov: Array, domain: Domain) -> _Tilted:
    box, placement, start, fault = factored(mean, cov, domain)
    tangents = minimax(box, start)
    status = first_failure(
        (fault != 0, Status.BAD_PARAMETER),
        (~(tangents.rounding < _MOST_ROUNDING), Status.PRECISION_LOSS),
    )
    return _Tilted(Stream.of(key), box, placement, tangents, fault, status)


class _Trials(Record):
    tilted: _Tilted
    block: int = static()

    def at(self, round_: Array, _: None) -> Trial:
        """Propose, and accept in proportion to the weight."""
        tilted, shape = self.tilted, (self.block,)
        stream = tilted.stream.fork(0).fork(round_)
        words = functools.partial(stream.stored().words, shape=shape)
        proposed = propose(tilted.box, tilted.tangents, words, stream.fork(0), self.block)
        accept = stream.fork(1).log_uniform(0, shape) < proposed.log_weight

        def judge(pick: Pick) -> Array:
            above = ~(pick(proposed.log_weight) < _MOST_EXCESS)
            return first_failure(tilted.status, (above, Status.PRECISION_LOSS))

        return Trial(tilted.placement.points(proposed.columns), accept, proposed.log_weight, judge)


@compiled
def _probability(tilted: _Tilted, *, points: int) -> Probability:
    return probability(tilted.stream.fork(1), tilted.box, tilted.tangents, points)


@compiled
def _conclude(
    tilted: _Tilted, out: Accepted | None, estimate: Probability, *, shape: tuple[int, ...]
) -> tuple[Array, BoxInfo]:
    point, log_bound, count = tilted.box.lower, tilted.tangents.log_bound, math.prod(shape)
    status, draws = tilted.status, missing(point, shape)
    rate = jnp.minimum(jnp.exp(estimate.log_value - log_bound), 1)
    if out is not None:
        status = first_failure(status, out.status)
        draws = only_if(status == 0, out.draws[:count].reshape(draws.shape))
        rate = jnp.where(status == 0, count / out.proposals, rate)
    stands = (status == 0) | (status == int(Status.OUT_OF_TRIALS))
    return draws, BoxInfo(
        log_probability=only_if(stands, estimate.log_value),
        log_probability_stderr=only_if(stands, estimate.stderr),
        log_bound=only_if(stands, log_bound),
        acceptance_rate=only_if(stands, rate),
        fault=tilted.fault,
        status=status,
    )


def _checked(mean: Any, cov: Any, domain: Any) -> tuple[Array, Array, Domain]:
    """With the mean and each end as a vector."""
    cov = as_real(cov, "cov")
    if cov.ndim != 2 or cov.shape[0] != cov.shape[1] or not cov.size:
        raise ValueError(f"cov must be a square matrix, not {cov.shape}; use jax.vmap for a batch")

    def as_vector(x: Any, name: str) -> Array:
        if x.shape not in ((), cov.shape[:1]):
            raise ValueError(f"{name} must be one number or {len(cov)}, not of shape {x.shape}")
        xp: Any = np if is_concrete(x) and not x.ndim else jnp
        return x if x.ndim else xp.full(len(cov), x, x.dtype)

    lower, upper = (as_vector(end, "each end of domain") for end in as_domain(domain))
    return as_vector(as_real(mean, "mean"), "mean"), cov, (lower, upper)
