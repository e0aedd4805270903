"""Bound a density on a batch of cells: by intervals where that can be done, or else by search.

With `analysis.probing`, this is all of an envelope's set-up that is compiled for each density.
"""

import warnings
import weakref
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsample.analysis.probing import Probe, probe
from jaxsample.core.floats import from_ordinal, ordinal
from jaxsample.core.record import Record
from jaxsample.interval.arithmetic import Interval
from jaxsample.interval.bounds import Bounds, centres, tighten
from jaxsample.interval.evaluate import enclose, operations_with_no_rule
from jaxsample.interval.jet import Jet
from jaxsample.tracing.compiled import set_up_if_cheap
from jaxsample.tracing.host import is_from_numpy
from jaxsample.tracing.staging import Program, Staged
from jaxsample.trials.loops import only_when

_POINTS_IN_AN_INTERVAL, _POINTS_IN_A_BOX = 8, 64
_LATTICE_STEP = 18  # axis i takes every (1 + 18 i)th of 64 points: odd, so it takes them all
_WIDEST_SPREAD = 10.0  # a search's margin is half the spread of its values, up to this

_warned: "weakref.WeakSet[Program]" = weakref.WeakSet()


class Enclosure(NamedTuple):
    """Plain bounds on a batch of cells, and where to evaluate the density to tighten them."""

    jet: Jet
    points: Array  # where each cell's top may be, and then where each one's bottom may be

    @staticmethod
    def of(jet: Jet, pairs: Array) -> "Enclosure":
        return Enclosure(jet, jnp.concatenate([pairs[:, 0], pairs[:, 1]]))


def by_cell(values: Any) -> Any:
    """What was found at an enclosure's points, as a pair for each cell."""
    return jax.tree.map(lambda x: jnp.moveaxis(x.reshape(2, -1, *x.shape[1:]), 0, 1), values)


class Measured(NamedTuple):
    """An enclosure, and the density at its points."""

    enclosure: Enclosure
    seen: Probe
    nodes: Any = None  # for a quantile table, the density at each cell's nodes

    def bounds(self, lower: Array, upper: Array) -> Bounds:
        pairs = by_cell((self.enclosure.points, self.seen.value, self.seen.error))
        return jax.vmap(tighten)(self.enclosure.jet, lower, upper, *pairs)


class Density(Record):
    """A log-density, as the subject of a subdivision."""

    fn: Staged

    @property
    def has_rules(self) -> bool:
        """Whether intervals can bound it."""
        return not operations_with_no_rule(self.fn)

    def measure(self, lower: Array, upper: Array, findings: Any) -> Measured:
        """Once the function itself has contradicted its jaxpr's reading, a search takes over."""
        if self.has_rules:
            enclosure = only_when(
                findings.searching, lambda _: self.search(lower, upper), self.enclose(lower, upper)
            )
        else:
            enclosure = self.search(lower, upper)
        return Measured(enclosure, self.look_at(enclosure.points))

    def look_at(self, points: Array) -> Probe:
        return probe(self.fn, points)

    def enclose(self, lower: Array, upper: Array) -> Enclosure:
        return enclose_cells(self.fn, lower, upper)

    def search(self, lower: Array, upper: Array) -> Enclosure:
        return search_cells(self.fn, lower, upper)


@set_up_if_cheap
def enclose_cells(fn: Staged, lower: Array, upper: Array) -> Enclosure:
    """Bounds that are read off the jaxpr."""

    def one(cell: tuple[Array, Array]) -> tuple[Jet, Array]:
        jet = enclose(fn, *cell)
        return jet, centres(jet, *cell)

    return Enclosure.of(*fn.map((lower, upper), one))


@set_up_if_cheap
def search_cells(fn: Staged, lower: Array, upper: Array) -> Enclosure:
    """Bounds guessed from a few points of each cell, with their spread as a margin."""

    def one(cell: tuple[Array, Array]) -> tuple[Jet, Array]:
        points = _points_in(*cell)
        values = jax.vmap(fn)(points)
        ranked = jnp.where(jnp.isnan(values), -jnp.inf, values)
        ends = jnp.stack([jnp.argmax(ranked), jnp.argmin(ranked)])
        high, low = ranked[ends]
        margin = jnp.where(high > -jnp.inf, jnp.minimum(high - low, _WIDEST_SPREAD) / 2, 0)
        guess = Interval(
            low - margin, jnp.where(jnp.any(jnp.isnan(values)), jnp.inf, high + margin)
        )
        return Jet(guess, Interval.of(jnp.full_like(cell[0], jnp.nan))), points[ends]

    return Enclosure.of(*fn.map((lower, upper), one))


def _points_in(lower: Array, upper: Array) -> Array:
    if lower.ndim:  # a lattice whose projection on each axis is the whole grid
        steps = 1 + _LATTICE_STEP * jnp.arange(lower.size)
        index = jnp.arange(_POINTS_IN_A_BOX)[:, None] * steps[None, :] % _POINTS_IN_A_BOX
        along = index.astype(lower.dtype) / (_POINTS_IN_A_BOX - 1)
        points = lower[None] * (1 - along) + upper[None] * along
    else:
        along = jnp.linspace(0, 1, _POINTS_IN_AN_INTERVAL, dtype=lower.dtype)
        span = (ordinal(upper) - ordinal(lower)).astype(lower.dtype)
        points = from_ordinal(ordinal(lower) + (along * span).astype(int))
    return jnp.clip(points, lower[None], upper[None])


def warn_if_uncertified(*functions: Staged) -> bool:
    """Whether intervals can bound these functions. If not, say so, once for each."""
    certified = True
    for fn in functions:
        if names := operations_with_no_rule(fn):
            certified = False
            if fn.program not in _warned and not is_from_numpy(fn):
                _warned.add(fn.program)
                warnings.warn(
                    f"jaxsample has no interval rule for {', '.join(names)}, so its bounds come "
                    "from a numerical search, which can miss a narrow peak; `certified` is false.",
                    stacklevel=3,
                )
    return certified
