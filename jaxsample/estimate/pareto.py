"""How heavy the tail of some weights is (Vehtari, Simpson, Gelman, Yao and Gabry 2024).

A generalised Pareto law is fitted to the largest weights by the method of Zhang and Stephens
(2009), here in logarithms, since weights may be further apart than the floats reach.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsample.core.arguments import as_log_weights
from jaxsample.tracing.compiled import compiled, stopped

_FEWEST = 5  # weights in the tail
_LEVEL = 1e-3  # a tail whose logarithms are this close together is only rounding, or ties


def pareto_k(log_weights: Any) -> Array:
    """The shape k of the weights' tail. Their variance is finite below 0.5; above 0.7, beware.

    It is infinite if there are too few weights to tell, and at most 0 if the largest are all alike.
    """
    return _pareto_k(stopped(as_log_weights(log_weights, "log_weights")).ravel())


@compiled
def _pareto_k(log_weights: Array) -> Array:
    size = math.ceil(min(log_weights.size / 5, 3 * math.sqrt(log_weights.size)))
    if size < _FEWEST:
        return jnp.full((), jnp.inf, log_weights.dtype)
    largest = lax.top_k(log_weights, size + 1)[0]
    tail, threshold = largest[:-1] - largest[0], largest[-1] - largest[0]
    count = jnp.sum(tail > threshold)
    k = _fit(
        jnp.where(tail > threshold, tail + jnp.log(-jnp.expm1(threshold - tail)), -jnp.inf), count
    )
    k = jnp.where(count < _FEWEST, jnp.inf, k)
    k = jnp.where(threshold > -_LEVEL, jnp.minimum(k, 0), k)
    return jnp.where(jnp.isfinite(jnp.max(log_weights)), k, jnp.nan)


def _fit(log_excess: Array, count: Array) -> Array:
    """From `count` excesses over the threshold, the largest first, and then padding."""
    n = count.astype(log_excess.dtype)
    log_excess -= log_excess[count - (count + 2) // 4]  # in units of the lower quartile

    def shape_at(b: Array) -> Array:
        log_term = jnp.log(jnp.abs(b)) + log_excess
        return (
            jnp.sum(jnp.where(b < 0, jax.nn.softplus(log_term), jnp.log1p(-jnp.exp(log_term)))) / n
        )

    rank, used = jnp.arange(30 + math.isqrt(log_excess.size), dtype=n.dtype), 30 + jnp.floor(n**0.5)
    b = (1 - jnp.sqrt(used / (rank + 0.5))) / 3 + jnp.exp(-log_excess[0])
    k = jax.vmap(shape_at)(b)
    log_likelihood = n * (jnp.log(-b / k) - k - 1)
    posterior = jax.nn.softmax(log_likelihood, where=(rank < used) & ~jnp.isnan(log_likelihood))
    return (n * shape_at(jnp.sum(b * posterior)) + 5) / (n + 10)  # with a weak prior at 0.5
