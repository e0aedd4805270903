"""Build a distribution from a histogram, or from a table of its density."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample.core.arguments import as_real
from jaxsample.core.record import is_concrete
from jaxsample.core.status import Status, first_failure, raise_if_failed
from jaxsample.dist.piecewise import Piecewise
from jaxsample.tracing.compiled import compiled, stopped
from jaxsample.trials.weights import Alias, cumulate, relative_weights

_NOTICEABLE = 1e-4  # a change of the CDF


def from_histogram(
    counts: Any, edges: Any, *, density: bool = False, throw: bool = True
) -> Piecewise:
    """The distribution that is uniform within each bin of a histogram.

    It takes what `np.histogram` returns, with up to millions of bins. `log_prob`, `cdf` and `icdf`
    are differentiable, with respect to the counts and the edges too.

    Args:
        counts: A vector of non-negative numbers, in proportion to the bins' probabilities.
        edges: An increasing vector, one longer. The bins may differ in width.
        density: Whether `counts` are heights, as from `np.histogram(..., density=True)`.
        throw: Whether a failure raises, where it can.

    Raises:
        SamplingError: `BAD_PARAMETER` for a negative, infinite or NaN count, or edges that do not
            increase; `NO_MASS`; `PRECISION_LOSS` if a bin's edges round to one float.

    >>> steps = js.dist.from_histogram([1, 0, 3], [0, 1, 2, 4])
    >>> print(steps.cdf(3), steps.icdf(0.125))
    0.625 0.5
    """
    weights, (rounded, widths) = _as_weights(counts, "counts"), _as_edges(edges, "edges")
    if len(rounded) != len(weights) + 1:
        raise ValueError(f"{len(weights)} counts need {len(weights) + 1} edges; got {len(rounded)}")
    dist = _histogram(weights, rounded, widths, density=bool(density))
    raise_if_failed(dist, throw)
    _warn_if_moved(dist, edges)
    return dist


def from_table(x: Any, density: Any, *, throw: bool = True) -> Piecewise:
    """The distribution whose density joins the points of a table by straight lines.

    It is 0 outside the table. `log_prob`, `cdf` and `icdf` are differentiable, with respect to the
    table too.

    Args:
        x: An increasing vector. A point that is given twice makes a jump.
        density: Non-negative numbers, one for each point. They need not be normalised.
        throw: Whether a failure raises, where it can.

    Raises:
        SamplingError: As for `from_histogram`.

    >>> triangle = js.dist.from_table([0, 1, 2], [0, 5, 0])
    >>> print(triangle.cdf(0.5), triangle.icdf(0.875))
    0.125 1.5
    """
    (edges, widths), values = _as_edges(x, "x"), _as_weights(density, "density")
    if len(edges) != len(values):
        raise ValueError(f"x and density must be equally long; got {len(edges)} and {len(values)}")
    dist = _table(values, edges, widths)
    raise_if_failed(dist, throw)
    _warn_if_moved(dist, x)
    return dist


@compiled
def _histogram(counts: Array, edges: Array, widths: Array | None, *, density: bool) -> Piecewise:
    widths = jnp.diff(edges) if widths is None else widths
    weights, status = relative_weights(counts, logs=False)
    return _piecewise(weights * widths if density else weights, edges, widths, None, status)


@compiled
def _table(density: Array, edges: Array, widths: Array | None) -> Piecewise:
    widths = jnp.diff(edges) if widths is None else widths
    values, status = relative_weights(density, logs=False)
    means = (values[:-1] + values[1:]) / 2
    first, last = (
        jnp.where(means > 0, end / jnp.where(means > 0, means, 1), 1)
        for end in (values[:-1], values[1:])
    )
    return _piecewise(means * widths, edges, widths, (first, last), status)


def _piecewise(
    weights: Array, edges: Array, widths: Array, slants: Any, status: Array
) -> Piecewise:
    ordered = jnp.all(jnp.isfinite(edges)) & jnp.all((widths >= 0) & (widths < jnp.inf))
    has_mass = weights > 0
    status = first_failure(
        (~ordered, Status.BAD_PARAMETER),
        status,
        (jnp.any(has_mass & (widths == 0)), Status.BAD_PARAMETER),
        (~jnp.any(has_mass), Status.NO_MASS),
        (jnp.any(has_mass & (edges[1:] == edges[:-1])), Status.PRECISION_LOSS),
    )
    weights = jnp.where(status == 0, weights / stopped(jnp.max(weights)), 1)
    masses = weights / jnp.sum(weights)
    heights = masses / jnp.where(widths > 0, widths, 1)
    below = jnp.pad(_running_share(masses), (1, 0))
    return Piecewise(
        edges, masses, below, heights, slants, Alias.of(stopped(weights)), status=status
    )


@jax.custom_jvp
def _running_share(masses: Array) -> Array:
    """`cumsum`, in fixed point: over a million bins a float32 sum would drift."""
    return cumulate(masses, 2**31).value(masses.dtype) * 2.0**-31


_running_share.defjvps(lambda tangent, *_: jnp.cumsum(tangent))


def _warn_if_moved(dist: Piecewise, edges: Any) -> None:
    """In an eager call, say if the rounding of the edges changes the law."""
    if not is_concrete(dist) or np.asarray(dist.status):
        return
    shifts = np.abs(np.asarray(edges, np.float64) - np.asarray(dist.edges))
    change = np.max(np.asarray(dist.heights) * np.maximum(shifts[:-1], shifts[1:]))
    if change > _NOTICEABLE:
        warnings.warn(
            f"Rounding the edges to {dist.edges.dtype} moves the CDF by up to {change:.1g}. "
            "Subtract the first edge from them all, and add it to the draws.",
            stacklevel=3,
        )


def _as_vector(values: Any, name: str, least: int) -> Any:
    vector = as_real(values, name)
    if vector.ndim != 1 or len(vector) < least:
        raise ValueError(f"{name} must be a vector of {least} or more, not of shape {vector.shape}")
    return vector


def _as_weights(values: Any, name: str) -> Any:
    """Those on the host are scaled before they are rounded, so that any unit will do."""
    rounded = _as_vector(values, name, 1)
    if isinstance(rounded, jax.Array):
        return rounded
    exact = np.asarray(values, np.float64)
    return as_real(np.ldexp(exact, -np.frexp(exact.max())[1]), name)


def _as_edges(values: Any, name: str) -> tuple[Any, Any]:
    """And for those on the host, the widths before rounding, which may be all of a narrow one."""
    rounded = _as_vector(values, name, 2)
    if isinstance(rounded, jax.Array):
        return rounded, None
    with np.errstate(invalid="ignore"):
        return rounded, as_real(np.diff(np.asarray(values, np.float64)), name)
