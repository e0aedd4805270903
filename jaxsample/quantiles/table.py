"""A table of a density's quantile function: certified cells, each with its polynomial."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample.analysis.rounding import rounding_error
from jaxsample.core.arguments import Domain
from jaxsample.core.floats import limits
from jaxsample.core.record import static
from jaxsample.core.status import Failure, Report, Status
from jaxsample.envelope.cells import Effort, build
from jaxsample.envelope.edges import WEAKEST_POLE
from jaxsample.envelope.subdivide import log_volume
from jaxsample.quantiles.polynomial import Fit, curve, degree, fit, shortfall, uncurve
from jaxsample.tracing.compiled import compiled
from jaxsample.tracing.staging import Staged
from jaxsample.trials.weights import Fixed, cumulate
from jaxsample.xla.reductions import ascending, take

_CELL_ROUNDING = 12  # in units of eps
_CROWDING = 0.5  # times the root of the slots: how far the cells' errors of mass add up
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
    fit_error: Array = dataclasses.field(repr=False)
    on_integers: bool = static(repr=False)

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
        t = jnp.where(x >= take(self.upper, cell), 1, jnp.where(x > lower, (x - lower) / width, 0))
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
        """The mean of a function of one point."""
        x, weights = self.nodes(panels)

        def panel(total: Any, part: tuple[Array, Array]) -> tuple[Any, None]:
            values, share = jax.vmap(fn)(part[0]), self.mass * part[1]
            return jax.tree.map(lambda t, y: t + weighted_sum(share, y), total, values), None

        like = jax.eval_shape(fn, x[0, 0])
        zero = jax.tree.map(lambda y: jnp.zeros(y.shape, x.dtype), like)
        total = lax.scan(panel, zero, (x.T, weights))[0]
        return jax.tree.map(lambda y: jnp.where(self.status == 0, y, jnp.nan), total)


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


def _roughness(found: Fit, noise: Array) -> Array:
    """What may be wrong with a cell's mass, beyond rounding; in the units of `found.error`."""
    return jnp.fmax(found.roughness - noise - 4 * limits().eps, 0)


@compiled
def tabulate(
    logdensity: Staged, domain: Domain, lattice: Staged | None, *, resolution: float, size: int
) -> Quantiles:
    """The table of a staged density. `lattice` is as for `build`."""
    crowding = math.sqrt(size) * _CROWDING

    def judge(lower: Array, upper: Array, *bounds: Array) -> Array:
        found = fit(logdensity, lower, upper)
        # Errors of mass add up over the cells, so each must be the smaller the more there are.
        rough = _roughness(found, bounds[2]) * jnp.exp(found.highest - bounds[0])
        share = jnp.fmax(shortfall(found, *bounds), jnp.minimum(crowding * rough, 1))
        share += _CELL_ROUNDING * limits().eps
        # No split can undo the rounding of x itself.
        grain = jnp.exp(log_volume(upper, upper) - log_volume(lower, upper))
        return jnp.where(share > grain / 4, share, 0)

    envelope = build(logdensity, domain, Effort(size, 0.0, resolution / 2), judge, lattice)
    cells, atoms = envelope.pieces, envelope.powers.size
    live, is_atom = cells.log_mass > -jnp.inf, jnp.arange(size) >= size - atoms

    def measure(cell: tuple[Array, Array]) -> Any:
        middle = cell[0] / 2 + cell[1] / 2
        grain = log_volume(middle, middle)
        return fit(logdensity, *cell), log_volume(*cell), grain, rounding_error(logdensity, middle)

    found, volume, grain, noise = logdensity.map((cells.lower, cells.upper), measure)
    log_mass = jnp.where(
        live, jnp.where(is_atom, cells.log_mass, found.log_mean + volume), -jnp.inf
    )
    top = jnp.max(log_mass)
    relative = jnp.exp(log_mass - top)
    total = jnp.sum(relative)
    mass, log_normalizer = relative / total, top + jnp.log(total)

    def share(log: Array) -> Array:
        return jnp.where(live, jnp.exp(log - log_normalizer), 0)

    # A pole's atom puts all its mass on one float, and any other float has its own share.
    coarsest = jnp.where(is_atom, mass, share(found.highest + grain) * (0 if lattice else 1))
    # The rounded width and the grid of `icdf` each move a quantile by a share of its cell's mass.
    within = found.error + _CELL_ROUNDING * limits().eps
    u_error = jnp.max(within * share(found.highest + volume) + coarsest) + limits().eps
    u_error += jnp.sqrt(jnp.sum((mass * noise) ** 2)) / 3
    if not lattice:  # the density's own rounding of x moves each of its jumps by about a float
        jumps = jnp.abs(share(jnp.roll(found.log_mean, -1) + grain) - share(found.log_mean + grain))
        u_error += jnp.sqrt(jnp.nansum(jnp.where(jnp.roll(live & ~is_atom, -1), jumps, 0) ** 2)) / 2
    doubt = shortfall(found, cells.log_hat, cells.log_squeeze, noise) * share(cells.log_mass)
    # The margins of a search show nothing.
    doubt = jnp.where(envelope.certified, doubt, found.error * share(found.highest + volume))
    splits = (cells.lower < cells.upper) & (
        jnp.floor(cells.lower) < jnp.floor(cells.upper) if lattice else True
    )
    rough = jnp.where(splits, _roughness(found, noise) * share(found.highest + volume), 0)
    excess = jnp.where(splits, jnp.fmax(doubt - 4 * coarsest, 0), 0)
    # What the nodes missed of each cell's mass moves the CDF in all the cells after it.
    summed = jnp.sqrt(jnp.sum(rough**2)) + jnp.sum(
        jnp.where(excess > 2 * resolution, excess, 0)
    ) / math.sqrt(size)
    fit_error = summed + jnp.max(excess)
    u_error = jnp.maximum(u_error, jnp.max(excess)) + summed
    unresolved = (cells.lower < cells.upper) & (doubt > 1e-2 + 8 * coarsest)
    status, point = Failure.of(envelope).or_if(
        jnp.any(unresolved),
        Status.OUT_OF_TRIALS,
        cells.lower[jnp.argmax(unresolved)],
    )

    lower, upper = (jnp.where(mass > 0, end, jnp.inf) for end in (cells.lower, cells.upper))
    power = jnp.where(live, jnp.pad(envelope.powers, (size - atoms, 0)), 0)
    # An atom goes before a cell that starts at the same float, so the atoms are put first.
    columns = [jnp.roll(a, atoms) for a in (lower, upper, mass, power, *found.bend)]
    order = ascending(columns[0], columns[2] > 0, atoms)
    lower, upper, mass, power, *bend = (take(a, order) for a in columns)
    sums = cumulate(mass, 2**31)
    below = jnp.pad(sums.value(mass.dtype), (1, 0)) * 2.0**-31
    above = Fixed(jnp.uint32(2**31), jnp.uint32(0)).minus(sums).value(mass.dtype) * 2.0**-31
    width = jnp.where(mass > 0, (upper - lower) * (1 - 8 * limits().eps), 0)
    failed = jnp.where(status == 0, 0, math.nan).astype(mass.dtype)
    return Quantiles(
        lower, upper, width + failed, tuple(bend), mass, below + failed, above, power,
        log_normalizer + failed, u_error + failed, envelope.certified, fit_error,
        lattice is not None, status=status, point=point,
    )  # fmt: skip
