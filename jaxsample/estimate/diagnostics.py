"""Diagnostics that run under `jit`, as defined by Vehtari, Gelman, Simpson, Carpenter and Bürkner.

`x` has axes (chain, draw, ...), or is a pytree of such arrays; a vector is one chain. The result is
NaN for draws that are constant, hold a NaN, or number fewer than four a chain. NumPy draws that
float32 would blur are treated in float64.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxsample.core.arguments import as_arrays
from jaxsample.core.floats import limits, ordinal, real
from jaxsample.core.integers import from_nearest_zero
from jaxsample.estimate.pareto import pareto_k
from jaxsample.estimate.precision import in_enough_precision
from jaxsample.tracing.compiled import compiled, stopped

__all__ = ["autocorrelation", "ess", "mcse", "pareto_k", "rhat"]


def ess(x: Any, *, method: str = "bulk") -> Any:
    """The effective sample size of all the chains together.

    Args:
        x: Draws.
        method: "bulk", on normalised ranks; "tail", for the 5% and 95% quantiles; or "mean".

    >>> x = jax.random.normal(jax.random.key(0), (4, 1000))
    >>> print(3500 < js.diagnostics.ess(x) < 4500)
    True
    """
    methods = {"bulk": _bulk_ess, "tail": _tail_ess, "mean": _mean_ess}
    if method not in methods:
        raise ValueError(f"method must be one of {', '.join(methods)}; got {method!r}")
    return _for_each(methods[method], x)


def rhat(x: Any) -> Any:
    """Rank-normalised split R-hat, the worse of location and scale. Above 1.01, run for longer."""
    return _for_each(_rhat, x)


def mcse(x: Any) -> Any:
    """The Monte Carlo standard error of the mean."""
    return _for_each(_mcse, x)


def autocorrelation(x: Any) -> Any:
    """Each chain's autocorrelation, by FFT, with lags in place of draws."""
    return in_enough_precision(lambda: jax.tree.map(_autocorrelation, as_arrays(x, "x")), x, 2)


@compiled
def _autocorrelation(x: Array) -> Array:
    axis = min(x.ndim - 1, 1)
    x = jnp.moveaxis(from_nearest_zero(x)[1], axis, -1)
    x -= x[..., :1]
    covariance = _lagged_products(x / jnp.max(jnp.abs(x), -1, keepdims=True))
    return jnp.moveaxis(covariance / covariance[..., :1], -1, axis)


def _for_each(statistic: Callable[[Array], Array], x: Any) -> Any:
    def compute() -> Any:
        return jax.tree.map(lambda leaf: _by_column(leaf, fn=statistic), stopped(as_arrays(x, "x")))

    return in_enough_precision(compute, x, 2)


@compiled
def _by_column(x: Array, *, fn: Callable[[Array], Array]) -> Array:
    x = jnp.atleast_2d(x)
    if x.shape[1] < 4 or not x.size:
        return jnp.full(x.shape[2:], jnp.nan, real())
    columns = jnp.moveaxis(x.reshape(*x.shape[:2], -1), -1, 0)
    columns = jax.vmap(from_nearest_zero)(columns)[1]
    varies = jnp.max(columns, (1, 2)) > jnp.min(columns, (1, 2))
    varies &= ~jnp.any(jnp.isnan(columns), (1, 2))
    return jnp.where(varies, jax.vmap(fn)(columns), jnp.nan).reshape(x.shape[2:])


def _split(x: Array) -> Array:
    half = x.shape[1] // 2
    return jnp.concatenate([x[:, :half], x[:, -half:]])


def _normal_scores(x: Array) -> Array:
    """Tied draws share their mean rank. Each tail is ranked from its own end, for precision."""
    ordered = lax.sort(ordinal(x).ravel(), is_stable=False)
    below, up_to = (jnp.searchsorted(ordered, ordinal(x), side=side) for side in ("left", "right"))
    lead = x.size - up_to - below
    from_end = (x.size + 1 - jnp.abs(lead)).astype(x.dtype) / 2
    return jnp.sign(lead).astype(x.dtype) * ndtri((from_end - 3 / 8) / (x.size + 1 / 4))


def _standardised(x: Array) -> tuple[Array, Array]:
    """Near 0 and within 1, so that squares neither cancel nor overflow; and the unit."""
    x -= x.ravel()[0]
    unit = jnp.maximum(jnp.max(jnp.abs(x)), limits().tiny)
    return x / unit, unit


def _lagged_products(x: Array) -> Array:
    padded = 1 << (2 * x.shape[-1] - 1).bit_length()
    power = jnp.abs(jnp.fft.rfft(x - jnp.mean(x, -1, keepdims=True), padded)) ** 2
    return jnp.fft.irfft(power, padded)[..., : x.shape[-1]]


def _ess(x: Array) -> Array:
    """Geyer's initial monotone sequence, on chains that are already split."""
    size = x.shape[1]
    covariance = jnp.mean(_lagged_products(x), 0) / size
    within, total = covariance[0] * size / (size - 1), covariance[0] + jnp.var(x.mean(1), ddof=1)
    rho = (1 - (within - covariance) / total).at[0].set(1)
    even, odd = rho[: max((size - 1) // 2, 1) * 2].reshape(-1, 2).T
    pairs = even + odd
    last = jnp.argmax((pairs <= 0).at[-1].set(True))
    time = 2 * jnp.sum(lax.cummin(pairs), where=jnp.arange(pairs.size) < last) - 1
    time += jnp.where((even[last] > 0) | (pairs[last] >= 0), even[last], 0)
    return x.size / jnp.where(total > 0, jnp.maximum(time, 1 / math.log10(x.size)), 1)


def _bulk_ess(x: Array) -> Array:
    return _ess(_normal_scores(_split(x)))


def _mean_ess(x: Array) -> Array:
    return _ess(_split(_standardised(x)[0]))


def _tail_ess(x: Array) -> Array:
    ends = jnp.quantile(x, jnp.array([0.05, 0.95], x.dtype), method="lower")
    return jnp.min(jax.vmap(lambda end: _mean_ess((x <= end).astype(x.dtype)))(ends))


def _mcse(x: Array) -> Array:
    z, unit = _standardised(x)
    return unit * jnp.std(z, ddof=1) / jnp.sqrt(_mean_ess(x))


def _rhat(x: Array) -> Array:
    x = _split(x)
    z, size = jax.vmap(_normal_scores)(jnp.stack([x, jnp.abs(x - jnp.median(x))])), x.shape[1]
    between, within = jnp.var(z.mean(2), 1, ddof=1), jnp.var(z - z[..., :1], 2, ddof=1).mean(1)
    return jnp.fmax(*jnp.sqrt(between / within + (size - 1) / size))
