"""A table of a density's quantile function: certified cells, each with its polynomial."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample.core.floats import limits, step
from jaxsample.core.record import static
from jaxsample.core.status import Report, Status
from jaxsample.envelope.edges import WEAKEST_POLE
from jaxsample.quantiles.polynomial import curve, degree, uncurve
from jaxsample.xla.reductions import take

_FAR_TAIL = math.exp(-50)  # of the heaviest cell's mass; the table ends at about e**-60
_MOST_FROM_FAR_TAIL = 1e-3  # of a mean, for what lies beyond the table to be negligible
PANELS = 16  # Gauss rules in each cell, for the mean of a function that the table was not fitted to


class Quantiles(Report):
    """Cells in order, the empty ones last.

    Attributes:
        lower: Each cell's least float; infinite for an empty slot.
        upper: Its greatest.
        width: Their difference, rounded down.
        bend: The coefficients of its polynomial.
        mass: Its probability.
        below: The probability before it, and one more entry, which is 1.
        above: The probability after it.
        power: For an atom at a pole, the power law of the mass there; otherwise 0.
        log_normalizer: The logarithm of the density's integral.
        u_error: An estimate of the largest |F(icdf(u)) - u|.
        certified: Whether it is proved that no mass was missed.
        fit_error: The part of `u_error` that a larger table would lessen.
        on_integers: Whether the density is a staircase, with a step at each integer.
    """

    lower: Array = dataclasses.field(repr=False)
    upper: Array = dataclasses.field(repr=False)
    width: Array = dataclasses.field(repr=False)
    bend: tuple[Array, ...] = dataclasses.field(repr=False)
    mass: Array = dataclasses.field(repr=False)
    below: Array = dataclasses.field(repr=False)
    above: Array = dataclasses.field(repr=False)
    power: Array = dataclasses.field(repr=False)
    log_normalizer: Array
    u_error: Array
    certified: Array
    fit_error: Any = dataclasses.field(repr=False, default=None)
    on_integers: bool = static(repr=False, default=False)

    _messages: ClassVar = {
        Status.OUT_OF_TRIALS: "the density has more detail than the table has room for. Narrow "
        "domain=, build it outside jit, where the table can grow, or use js.sample."
    }

    def poles(self) -> tuple[Array, Array]:
        """The cells of the heaviest few poles, and which of them are real and not padding."""
        mass = jnp.where((self.power > 0) & (self.power < WEAKEST_POLE), self.mass, 0)
        mass, cells = lax.top_k(mass, 4)
        return cells, mass > 0

    def place(self, cell: Array, v: Any) -> Array:
        """The point with the share `v` of a cell's mass below it."""
        t = curve([take(c, cell) for c in self.bend], v)
        return take(self.lower, cell) + take(self.width, cell) * t

    def find(self, x: Array) -> tuple[Array, Array]:
        """The last cell that starts at or before `x`, and the share of its mass up to `x`."""
        cell = jnp.searchsorted(self.lower, jnp.minimum(x, limits().max), side="right") - 1
        lower, width = take(self.lower, cell), take(self.width, cell)
        if self.on_integers:  # each float stands for the stretch up to the next
            width, x = step(take(self.upper, cell), 1) - lower, jnp.minimum(x, limits().max)
            t = (step(x, 1) - lower) / width
        else:
            t = jnp.where(
                x >= take(self.upper, cell), 1, jnp.where(x > lower, (x - lower) / width, 0)
            )
        return jnp.maximum(cell, 0), uncurve([take(c, cell) for c in self.bend], jnp.clip(t, 0, 1))

    def cdf(self, x: Array) -> Array:
        cell, v = self.find(x)
        start, end = take(self.below, cell), take(self.below, cell + 1)
        return jnp.where(jnp.isnan(x), x, jnp.minimum(start + v * (end - start), end))

    def icdf(self, u: Array) -> Array:
        first = jnp.sum(self.below == 0, dtype=jnp.int32) - 1
        cell = jnp.maximum(jnp.searchsorted(self.below, u, side="left") - 1, first)
        start, end = take(self.below, cell), take(self.below, cell + 1)
        # On this grid each step of the polynomial is larger than its rounding, so it is monotone.
        grid = 2.0 ** (limits().nmant - 3)
        x = self.place(cell, jnp.round(jnp.clip((u - start) / (end - start), 0, 1) * grid) / grid)
        return jnp.where((u >= 0) & (u <= 1), x, jnp.nan)

    def nodes(self, panels: int = 1) -> tuple[Array, Array]:
        """Gauss-Legendre points, a row for each cell, and weights that sum to 1 along a row.

        Empty cells borrow the points of the heaviest, so that every point is in the support.
        """
        v, weights = gauss(panels)
        cell = jnp.where(self.mass > 0, jnp.arange(self.mass.size), jnp.argmax(self.mass))
        return self.place(cell[:, None], v[None, :]), jnp.asarray(weights)

    def expect(self, fn: Callable[[Array], Any], panels: int = PANELS) -> Any:
        """The mean of a function of one point; NaN if it rests on mass beyond the table's ends."""
        x, weights = self.nodes(panels)
        far = jnp.where(self.mass < _FAR_TAIL * jnp.max(self.mass), self.mass, 0)

        def sums(y: Array) -> Array:
            parts = (self.mass, y), (self.mass, jnp.abs(y)), (far, jnp.abs(y))
            return jnp.stack([weighted_sum(*part) for part in parts])

        def panel(total: Any, part: tuple[Array, Array]) -> tuple[Any, None]:
            values = jax.tree.map(lambda y: y.astype(x.dtype), jax.vmap(fn)(part[0]))
            return jax.tree.map(lambda t, y: t + part[1] * sums(y), total, values), None

        def if_settled(total: Array) -> Array:
            mean, size, far_out = total
            settled = (self.status == 0) & (far_out <= _MOST_FROM_FAR_TAIL * size)
            return mean * jnp.where(settled, 1, jnp.nan).astype(x.dtype)

        zero = jax.tree.map(
            lambda y: jnp.zeros((3, *y.shape), x.dtype), jax.eval_shape(fn, x[0, 0])
        )
        return jax.tree.map(if_settled, lax.scan(panel, zero, (x.T, weights))[0])


def weighted_sum(weights: Array, values: Array) -> Array:
    """The sum along the first axis."""
    return jnp.sum(
        lax.broadcast_in_dim(weights, values.shape, (0,)) * values.astype(weights.dtype), 0
    )


def gauss(panels: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """A composite Gauss-Legendre rule on [0, 1]."""
    z, weights = np.polynomial.legendre.leggauss(degree() + 1)
    v = (np.arange(panels)[:, None] + (z[None, :] + 1) / 2).ravel() / panels
    return v.astype(limits().dtype), np.tile(weights / 2 / panels, panels).astype(limits().dtype)


def default_resolution() -> float:
    return 1e-6 if limits().bits == 32 else 1e-10
