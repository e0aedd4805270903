"""What every estimate does with log-weights: check them, normalise them, and average under them."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsample.core.arguments import as_arrays, as_log_weights, as_real
from jaxsample.core.floats import limits
from jaxsample.core.status import Report, Status, first_failure


class WeightsReport(Report):
    """The base of a result that rests on log-weights."""

    _messages: ClassVar = {
        Status.NAN_DENSITY: "a log-weight is NaN{at}. If that is outside the target's support, or "
        "so far out that the log-density overflows, give domain=. Otherwise check the parameters.",
        Status.NO_MASS: "every weight is zero. The proposal must cover the target, and the "
        "log-density must be a sum of logarithms, not the logarithm of a product that underflows.",
        Status.UNBOUNDED_RATIO: "a weight is infinite{at}. If the target overflows or has a pole "
        "there, cut that off with domain=. Otherwise the proposal draws a point to which it gives "
        "no density.",
        Status.PRECISION_LOSS: "the largest weight{at} is mostly rounding. If that is far out, "
        "check that the target is a logarithm, with the right sign. Otherwise enable float64 with "
        "jax.config.update('jax_enable_x64', True), or shift and scale the variable.",
    }


def status_of_weights(log_weights: Array) -> Array:
    top = jnp.max(log_weights, initial=-jnp.inf)
    return first_failure(
        (jnp.any(jnp.isnan(log_weights)), Status.NAN_DENSITY),
        (top == jnp.inf, Status.UNBOUNDED_RATIO),
        ((top == -jnp.inf) & bool(log_weights.size), Status.NO_MASS),
    )


def normalised(log_weights: Array) -> tuple[Array, Array]:
    """Log-weights whose weights have mean 1, and the logarithm of the mean that they had."""
    top = lax.stop_gradient(jnp.max(log_weights, initial=-jnp.inf))
    log_mean = jnp.log(jnp.mean(jnp.exp(log_weights - top)))
    return log_weights - top - log_mean, top + log_mean


def effective_size(log_weights: Array) -> Array:
    """Kish's effective sample size."""
    return log_weights.size / jnp.mean(jnp.exp(2 * normalised(log_weights)[0]))


def scaled_products(log_weights: Array, values: Array) -> tuple[Array, Array]:
    """Weight times value, as terms of at most 1 and their unit. A zero weight hides a NaN."""
    values = jnp.where(log_weights > -jnp.inf, values, 0)
    top = jnp.max(lax.stop_gradient(log_weights + jnp.log(jnp.abs(values))), initial=-jnp.inf)
    most = math.log(limits().max) - 1
    log_unit = jnp.where(jnp.isfinite(top), jnp.clip(top, -most, most), 0)
    return values * jnp.exp(jnp.minimum(log_weights - log_unit, most)), jnp.exp(log_unit)


def as_sample(draws: Any, log_weights: Any, chains: bool, relative: bool = True) -> tuple[Any, Any]:
    """Draws and their log-weights, or `None`, each with the leading axes (chain, draw)."""
    draws = as_arrays(draws, "draws")
    leaves = jax.tree.leaves(draws)
    axes = 2 if chains and all(x.ndim > 1 for x in leaves) else 1
    if log_weights is not None:
        log_weights = (as_log_weights if relative else as_real)(log_weights, "log_weights")
        if log_weights.ndim == 2 and not chains:
            raise ValueError("log_weights must be a vector, unless chains=True")
    shapes = {x.shape[:axes] for x in leaves} | {
        getattr(log_weights, "shape", leaves[0].shape[:axes])
    }
    if len(shapes) > 1 or not leaves[0].ndim:
        raise ValueError(f"draws and log_weights must share their leading axes; got {shapes}")
    return jax.tree.map(lambda x: x if axes == 2 else x[None], (draws, log_weights))
