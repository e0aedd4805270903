"""Monte Carlo integration: a mean with its standard error."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsample.core.floats import real
from jaxsample.core.status import only_if, raise_if_failed
from jaxsample.estimate import diagnostics
from jaxsample.estimate.precision import in_enough_precision
from jaxsample.estimate.weighted import (
    WeightsReport,
    as_sample,
    normalised,
    scaled_products,
    status_of_weights,
)
from jaxsample.tracing.compiled import compiled
from jaxsample.tracing.staging import Staged, spec_of, stage_function


class Estimate(WeightsReport):
    """What `expectation` returns.

    Attributes:
        value: The estimate, shaped as a result of `fn`.
        stderr: Its standard error.
    """

    value: Any
    stderr: Any


def expectation(
    fn: Callable[[Any], Any],
    draws: Any,
    *,
    log_weights: Any = None,
    self_normalize: bool = True,
    chains: bool = False,
    throw: bool = True,
) -> Estimate:
    """Estimate the mean of `fn(x)`. The error means something only if the variance is finite.

    Args:
        fn: One point in; an array, or a pytree of arrays, out.
        draws: Points along the first axis.
        log_weights: One for each draw, as `js.importance` gives them.
        self_normalize: Whether to divide by the sum of the weights. If not, the estimate is the
            plain mean of w f: unbiased and better for a rare event, but right only if target and
            proposal are both normalised.
        chains: Whether the axes are (chain, draw, ...), so that the error allows for correlation.
        throw: Whether bad weights raise, where they can.

    Raises:
        SamplingError: `NO_MASS`, `NAN_DENSITY` or `UNBOUNDED_RATIO`, for the weights.

    >>> x = js.random.normal(jax.random.key(0), (10_000,))
    >>> estimate = js.expectation(jnp.square, x)
    >>> print(f"{estimate.value:.1f} +- {estimate.stderr:.2f}")
    1.0 +- 0.01
    """

    def compute() -> Estimate:
        points, weights = as_sample(draws, log_weights, chains, relative=self_normalize)
        staged = stage_function(fn, spec_of(points, drop=2), name="fn")
        return _estimate(staged, points, weights, self_normalize=self_normalize, chains=chains)

    estimate = in_enough_precision(compute, draws, 1 + chains, log_weights)
    raise_if_failed(estimate, throw)
    return estimate


@compiled
def _estimate(
    fn: Staged, draws: Any, log_weights: Array | None, *, self_normalize: bool, chains: bool
) -> Estimate:
    axes = jax.tree.leaves(draws)[0].shape[:2]
    values = fn.map(jax.tree.map(lambda x: x.reshape(axes[0] * axes[1], *x.shape[2:]), draws))
    log_weights = jnp.zeros(axes, real()) if log_weights is None else log_weights
    status = status_of_weights(log_weights)

    def one(column: Array) -> tuple[Array, Array]:
        if jnp.issubdtype(column.dtype, jnp.complexfloating):
            (a, b), errors = jax.vmap(one)(jnp.stack([column.real, column.imag]))
            return jax.lax.complex(a, b), jnp.hypot(*errors)
        found = mean_and_error(
            column.reshape(axes).astype(real()), log_weights, self_normalize, chains
        )
        return only_if(status == 0, found)

    return Estimate(*by_column(one, values, axes=1, results=2), status=status)


def mean_and_error(
    values: Array, log_weights: Array, self_normalize: bool, chains: bool
) -> tuple[Array, Array]:
    """For scalars with axes (chain, draw). A ratio's error is that of its linear part."""
    centre = jnp.zeros((), values.dtype)
    if self_normalize:
        log_weights = normalised(log_weights)[0]
        terms, unit = scaled_products(log_weights, values)
        centre = jax.lax.stop_gradient(unit * jnp.mean(terms))
    terms, unit = scaled_products(log_weights, values - centre)
    size = diagnostics.ess(terms, method="mean") if chains else terms.size
    mean = jnp.where(jnp.isinf(centre), centre, centre + unit * jnp.mean(terms))
    return mean, unit * jnp.std(terms, ddof=1) / jnp.sqrt(size)


def by_column(fn: Callable[[Array], Any], tree: Any, *, axes: int, results: int) -> list[Any]:
    """Each result of `fn`, applied over the leading `axes` to each scalar of a pytree of points."""

    def leaf(x: Array) -> Any:
        mapped = fn
        for _ in x.shape[axes:]:
            mapped = jax.vmap(mapped, axes)
        return mapped(x)

    leaves, structure = jax.tree.flatten(tree)
    found = [leaf(x) for x in leaves]
    return [jax.tree.unflatten(structure, [each[i] for each in found]) for i in range(results)]
