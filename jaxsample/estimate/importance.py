"""Importance sampling, and sampling importance resampling (Rubin 1987).

Draws from a proposal g, weighted by f / g, stand for draws from f. No bound is needed, but g must
cover f, and the estimates are good only if the weights have a light tail.
"""

import functools
import math
import warnings
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxsample.analysis.rounding import TOO_NOISY
from jaxsample.core.arguments import Domain, Shape, as_count, as_key, as_shape, contains
from jaxsample.core.floats import is_float
from jaxsample.core.record import is_concrete
from jaxsample.core.status import Status, first_failure, only_if, raise_if_failed
from jaxsample.estimate.pareto import pareto_k
from jaxsample.estimate.resampling import ResampleInfo, check_method, choose_indices
from jaxsample.estimate.weighted import WeightsReport, normalised, status_of_weights
from jaxsample.interval.jumps import may_move_a_jump
from jaxsample.tracing.compiled import (
    compiled,
    nan_gradient_if,
    refusing_gradient,
    stopped,
    without_gradient,
)
from jaxsample.tracing.staging import LogDensity, Staged
from jaxsample.trials.bits import Stream
from jaxsample.trials.proposal import ProposalLike, stage_sampler
from jaxsample.trials.ratio import Ratio
from jaxsample.trials.retry import choose
from jaxsample.xla.reductions import take

UNRELIABLE = 0.7
_TOO_FEW = 20  # weights, to have a tail


class ImportanceInfo(WeightsReport):
    """What `importance` found.

    Attributes:
        log_weights: `logdensity(x) - proposal.log_prob(x)` for each draw, unnormalised.
        log_normalizer: An estimate of log Zp / Zq.
        log_normalizer_stderr: Its standard error.
        ess: The effective sample size, (sum w)**2 / sum w**2.
        pareto_k: The shape of the weights' tail. Above 0.7 no estimate or error can be trusted.
    """

    log_weights: Array
    log_normalizer: Array
    log_normalizer_stderr: Array
    ess: Array
    pareto_k: Array


class SirInfo(ImportanceInfo):
    """What `sir` did. The fields of `ImportanceInfo` describe all the proposals.

    Attributes:
        indices: The proposal that each draw is.
        num_distinct: How many different proposals were drawn.
    """

    indices: Array
    num_distinct: Array

    _messages: ClassVar = ResampleInfo._messages


def importance(
    key: Array,
    logdensity: LogDensity,
    proposal: ProposalLike,
    num_draws: int,
    *,
    domain: Domain | None = None,
    throw: bool = True,
) -> tuple[Any, ImportanceInfo]:
    """Draw from `proposal`, and weight the draws so that they stand for `logdensity`.

    The proposal must have mass wherever the target has. An eager call warns if the Pareto k is
    above 0.7. The weights are differentiable, through the draws where the proposal's are. That
    misses mass that crosses an edge of the support, so if one moves against the draws, and some
    weight is zero, the gradient is NaN.

    Args:
        key: A JAX key.
        logdensity: One point in, its unnormalised log-density out. A point is any pytree.
        proposal: Has `sample(key, shape)` and `log_prob(x)`.
        num_draws: How many.
        domain: `(lower, upper)`; a draw outside it has weight zero.
        throw: Whether a failure raises, where it can. Otherwise the draws are NaN.

    Returns:
        The draws, and an `ImportanceInfo`.

    Raises:
        SamplingError: `NO_MASS`, `NAN_DENSITY`, `UNBOUNDED_RATIO` or `PRECISION_LOSS`.

    >>> x, info = js.importance(
    ...     jax.random.key(0), lambda x: -(x - 1) ** 2 / 2, js.dist.Normal(0, 2), 100_000)
    >>> mean = js.expectation(lambda x: x, x, log_weights=info.log_weights)
    >>> print(f"{mean.value:.1f} {info.log_normalizer:.1f}")
    1.0 0.9
    """
    ratio = Ratio.of(logdensity, proposal, domain)
    sampler = stage_sampler(proposal, (as_count(num_draws, "num_draws"),))
    draws, info = _weigh(as_key(key), ratio, sampler)
    raise_if_failed(info, throw)
    warn_if_unreliable(info)
    return draws, info


def sir(
    key: Array,
    logdensity: LogDensity,
    proposal: ProposalLike,
    shape: Shape = (),
    *,
    oversample: float = 20,
    replace: bool = True,
    method: str = "multinomial",
    domain: Domain | None = None,
    throw: bool = True,
) -> tuple[Any, SirInfo]:
    """Approximate draws, by resampling weighted proposals. They are not exact: `js.rejection` is.

    Their law nears the target as `oversample` grows. Trust them if `info.ess` is well above their
    number, `info.pareto_k` is below 0.7, and `info.num_distinct` is near their number.

    Args:
        key: A JAX key.
        logdensity: As for `importance`.
        proposal: As for `importance`.
        shape: The shape of the batch of draws.
        oversample: Proposals for each draw.
        replace: Whether a proposal may be drawn twice. If not, the draws lean towards the proposal.
        method: As for `js.resample`.
        domain: As for `importance`.
        throw: Whether a failure raises, where it can.

    >>> x, info = js.sir(jax.random.key(0), lambda x: -x**2 / 2, js.dist.Cauchy(0, 1), 10_000)
    >>> print(f"{x.std():.1f}", info.num_distinct > 9000)
    1.0 True
    """
    shape = as_shape(shape)
    check_method(method, replace)
    if not 1 <= oversample < math.inf:
        raise ValueError(f"oversample must be at least 1; got {oversample}")
    count = as_count(math.ceil(oversample * math.prod(shape)), "oversample times the size of shape")
    ratio, sampler = Ratio.of(logdensity, proposal, domain), stage_sampler(proposal, (count,))
    run = functools.partial(_sir, shape=shape, method=method, replace=replace)
    remedy = "The weights of js.importance have one."
    draws, info = without_gradient("js.sir", remedy, run, as_key(key), ratio, sampler)
    raise_if_failed(info, throw)
    warn_if_unreliable(info)
    return draws, info


def warn_if_unreliable(info: ImportanceInfo) -> None:
    readable = is_concrete(info.pareto_k) and info.log_weights.size > _TOO_FEW
    if readable and float(info.pareto_k) > UNRELIABLE:
        warnings.warn(
            f"Pareto k is {float(info.pareto_k):.2f}, above {UNRELIABLE}: a few weights "
            "dominate, so estimates and their errors are unreliable. Use more draws, or a proposal "
            "that is wider or has heavier tails, such as a Student's t. If none will do, check "
            "that the target is a logarithm, with the right sign.",
            stacklevel=3,
        )


@compiled
def _weigh(key: Array, ratio: Ratio, sampler: Staged) -> tuple[Any, ImportanceInfo]:
    x = sampler(Stream.of(key).fork(0), jnp.uint32(0))
    log_weights = _log_weights(ratio, sampler, x)
    if not all(is_float(leaf) for leaf in jax.tree.leaves(x)):
        remedy = "Integer draws do not move with the proposal; use a score function."
        log_weights = refusing_gradient("A discrete proposal", remedy, log_weights, sampler)
    status, point = status_of_weights(log_weights), None
    if log_weights.size:
        point = stopped(take(x, jnp.argmax(log_weights)))
        noisy = stopped(ratio).error(point) > TOO_NOISY
        status = first_failure(status, (noisy, Status.PRECISION_LOSS))
        point = only_if((status != 0) & (status != int(Status.NO_MASS)), point)

    return only_if(status == 0, x), weighed(log_weights, status, point)


def _log_weights(ratio: Ratio, sampler: Staged, x: Any) -> Array:
    inside = jax.vmap(functools.partial(contains, ratio.domain))(x)
    if ratio.domain and inside.size:
        # A stand-in keeps the NaN of a point outside from the gradient.
        x = jax.vmap(choose, (0, 0, None))(inside, x, take(x, jnp.argmax(inside)))
    log_weights = jnp.where(inside, ratio.map(x, ratio.log), -jnp.inf)
    jumps = may_move_a_jump(
        ratio.target,
        [i not in ratio.target.program.literals for i in range(len(ratio.target.arrays))],
    )
    movers = sampler, ratio.domain, ratio.target if jumps else None
    return nan_gradient_if(jnp.any(log_weights == -jnp.inf), log_weights, movers)


def weighed(log_weights: Array, status: Array, point: Any) -> ImportanceInfo:
    """All that follows from the weights."""
    relative, log_normalizer = normalised(log_weights)
    variance = jnp.mean(jnp.expm1(relative) ** 2)
    stderr, ess = jnp.sqrt(variance / (relative.size - 1)), relative.size / (1 + variance)
    estimates = only_if(status == 0, (log_normalizer, stderr, ess, pareto_k(log_weights)))
    return ImportanceInfo(log_weights, *estimates, status=status, point=point)


@compiled
def _sir(
    key: Array, ratio: Ratio, sampler: Staged, *, shape: Any, method: str, replace: bool
) -> tuple[Any, SirInfo]:
    x, found = _weigh(key, ratio, sampler)
    second, n = Stream.of(key).fork(1).key(), math.prod(shape)
    index, status = choose_indices(second, found.log_weights, n=n, method=method, replace=replace)
    status, index = first_failure(found.status, status), index.reshape(shape)
    distinct = count_distinct(index, found.log_weights.size)
    info = SirInfo(**vars(found.replace(status=status)), indices=index, num_distinct=distinct)
    draws = jax.tree.map(lambda a: take(a, index) if a.size else a.reshape(shape + a.shape[1:]), x)
    return only_if(status == 0, draws), info


def count_distinct(index: Array, size: int) -> Array:
    return jnp.sum(jnp.zeros(size, bool).at[index].set(True, mode="drop"))
