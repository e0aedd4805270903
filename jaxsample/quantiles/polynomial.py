"""A polynomial for the quantile function on one cell, and its error.

As in the method of Derflinger, Hörmann and Leydold (2010): integrate the density between Chebyshev
points, interpolate the inverse through every other point, and measure it at those in between.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev

from jaxsample.core.floats import limits
from jaxsample.trials.transforms import polynomial

CELL_ROUNDING = 12
"""In units of eps, how far a cell's rounded width and the grid of `icdf` move a quantile in it."""

_FLATTEST = 0.3  # a curve with a lesser slope anywhere is replaced by a straight line
_BETWEEN_NODES = 1.25  # how much larger the error may be there than at the nodes
_STEEPEST = 3.0  # a density that changes by more than e**3 across a cell is not fitted at all
_BOUNDS_SLACK = 0.02  # a hat or a squeeze this close to the nodes shows nothing that they missed


class Fit(NamedTuple):
    """Within a cell, the share `v` of its mass lies in the share `curve(bend, v)` of its width."""

    bend: tuple[Array, ...]
    log_mean: Array  # of the density
    error: Array  # in mass, over the cell's width times the highest density seen
    highest: Array
    lowest: Array
    roughness: Array  # the last Chebyshev terms of the density, which only a kink or a jump leaves

    @staticmethod
    def blank() -> "Fit":
        return Fit((0.0,) * (degree() - 1), *[0.0] * 5)  # type: ignore[arg-type]

    @staticmethod
    def of_atoms(values: Array) -> "Fit":
        zero = jnp.zeros_like(values)
        return Fit((zero,) * (degree() - 1), values, zero, values, values, zero)

    def beyond_rounding(self, noise: Array) -> Array:
        """What may be wrong with the cell's mass, in the units of `error`."""
        return jnp.fmax(self.roughness - noise - 4 * limits().eps, 0)


def degree() -> int:
    return 3 if limits().bits == 32 else 5


def curve(bend: Any, v: Any) -> Any:
    """A polynomial that is exactly 0 at 0 and 1 at 1."""
    return v + v * (1 - v) * polynomial(bend, v)


def uncurve(bend: Any, t: Array) -> Array:
    """The inverse of `curve`, by Newton's method."""

    def improve(_: Any, v: Array) -> Array:
        reached, slope = jax.jvp(lambda v: curve(bend, v), (v,), (jnp.ones_like(v),))
        return jnp.clip(v - (reached - t) / slope, 0, 1)

    return jax.lax.fori_loop(0, degree() + 2, improve, t)


@functools.cache
def _rule(intervals: int) -> tuple[np.ndarray, np.ndarray]:
    """Chebyshev points on [0, 1], and the matrix from values there to integrals from 0."""
    z = -np.cos(np.pi * np.arange(intervals + 1) / intervals)
    basis = np.linalg.inv(chebyshev.chebvander(z, intervals))
    return (z + 1) / 2, chebyshev.chebval(z, chebyshev.chebint(basis, lbnd=-1)).T / 2


@functools.cache
def _last_terms(intervals: int) -> np.ndarray:
    """The matrix from values at the Chebyshev points to the two highest coefficients."""
    return np.linalg.inv(chebyshev.chebvander(2 * _rule(intervals)[0] - 1, intervals))[-2:]


def nodes_of(lower: Array, upper: Array) -> Array:
    """Where one cell's density is evaluated."""
    t = _rule(2 * degree())[0].astype(lower.dtype)
    return jnp.clip(lower + (upper - lower) * t, lower, upper)


def fit(values: Array) -> Fit:
    """From the log-density at one cell's nodes."""
    t, integrate = (a.astype(values.dtype) for a in _rule(2 * degree()))
    values = jnp.where(values < jnp.inf, values, -jnp.inf)
    highest = jnp.max(values)
    density = jnp.where(values > -jnp.inf, jnp.exp(values - highest), 0)
    # Sums, not matrix products, which a TPU would round to 8 bits.
    reached = jnp.sum(integrate * density[None, :], axis=1)
    mean = reached[-1]
    rough = jnp.sum(_rule(degree())[1][-1].astype(t.dtype) * density[::2])
    v = reached / mean

    knots = range(2, 2 * degree(), 2)
    bend = _through([v[i] for i in knots], [(t[i] - v[i]) / (v[i] * (1 - v[i])) for i in knots])
    grid = jnp.linspace(0, 1, 9, dtype=t.dtype)
    slope = jax.jvp(lambda v: curve(bend, v), (grid,), (jnp.ones_like(grid),))[1]
    bend = tuple(jnp.where(jnp.all(slope > _FLATTEST), c, 0) for c in bend)
    error = _BETWEEN_NODES * jnp.max(jnp.abs(curve(bend, v) - t) * density) + jnp.abs(mean - rough)
    last_terms = jnp.sum(_last_terms(2 * degree()).astype(t.dtype) * density[None, :], axis=1)
    error, roughness = jnp.where(mean > 0, error, 0), jnp.sum(jnp.abs(last_terms))
    return Fit(bend, highest + jnp.log(mean), error, highest, jnp.min(values), roughness)


def _through(xs: list[Array], ys: list[Array]) -> tuple[Array, ...]:
    """The coefficients, lowest first, of the polynomial through some points."""
    for order in range(1, len(xs)):
        ys[order:] = [(ys[i] - ys[i - 1]) / (xs[i] - xs[i - order]) for i in range(order, len(xs))]
    coefficients: list[Any] = [ys[-1]]
    for x, y in zip(xs[-2::-1], ys[-2::-1], strict=True):
        coefficients = [
            a - x * b for a, b in zip([y, *coefficients], [*coefficients, 0], strict=True)
        ]
    return tuple(coefficients)


def shortfall(found: Fit, log_hat: Array, log_squeeze: Array, noise: Array) -> Array:
    """The share of a cell's hat that the fit may have wrong.

    The bounds show what the points cannot: a spike or a notch between them.
    """
    seen, slack = jnp.exp(found.highest - log_hat), _BOUNDS_SLACK + 4 * noise
    spike = jnp.where(log_hat - found.highest > slack, 1 - seen, 0)
    floor = jnp.exp(found.lowest - log_hat) - jnp.exp(log_squeeze - log_hat)
    notch = jnp.where(found.lowest - log_squeeze > slack, floor, 0)
    share = jnp.maximum(found.error * seen, jnp.maximum(spike, notch))
    return jnp.where((found.highest - found.lowest < _STEEPEST) & (share < 1), share, 1)
