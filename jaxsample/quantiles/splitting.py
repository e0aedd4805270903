"""Which cells of a quantile table to split: those whose polynomial is not yet good enough."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsample.analysis.probing import probe
from jaxsample.core.floats import halfway, limits, step
from jaxsample.envelope.geometry import log_volume
from jaxsample.envelope.measuring import (
    Density,
    Enclosure,
    Measured,
    by_cell,
    enclose_cells,
    search_cells,
)
from jaxsample.envelope.splitting import Facts, Findings, IntervalRule, Masses, log_share
from jaxsample.envelope.subdivide import Cells
from jaxsample.interval.bounds import Bounds
from jaxsample.quantiles.polynomial import CELL_ROUNDING, Fit, fit, nodes_of, shortfall
from jaxsample.tracing.compiled import compiled, set_up_if_cheap
from jaxsample.tracing.staging import Staged
from jaxsample.trials.retry import choose

_CROWDING = 0.5  # times the root of the slots: how far the cells' errors of mass add up
_TAIL_SHAPE = 2e-3  # a cell with next to no mass is still fitted to this share of its own


class Tabulated(Density):
    """A log-density, as the subject of a quantile table."""

    def measure(self, lower: Array, upper: Array, findings: Any) -> Measured:
        return (
            super().measure(lower, upper, findings)._replace(nodes=_at_nodes(self.fn, lower, upper))
        )


class Staircase(Tabulated):
    """The log-density `smooth(floor(x))`. It is bounded through `smooth`, which has a slope."""

    smooth: Staged

    def look_at(self, points: Array) -> Any:
        return probe(self.smooth, points)

    def enclose(self, lower: Array, upper: Array) -> Enclosure:
        return _enclose_integers(self.smooth, lower, upper)

    def search(self, lower: Array, upper: Array) -> Enclosure:
        return _search_integers(self.fn, lower, upper)


@set_up_if_cheap
def _at_nodes(fn: Staged, lower: Array, upper: Array) -> Array:
    nodes = jax.vmap(nodes_of, out_axes=1)(lower, upper)  # the long axis last, to vectorise
    return fn.map(nodes.ravel()).reshape(nodes.shape)


@compiled
def _enclose_integers(smooth: Staged, lower: Array, upper: Array) -> Enclosure:
    return enclose_cells(smooth, jnp.floor(lower), jnp.floor(upper))


@compiled
def _search_integers(stairs: Staged, lower: Array, upper: Array) -> Enclosure:
    jet, points = search_cells(stairs, lower, upper)
    return Enclosure(jet, jnp.floor(points))


class TableRule(IntervalRule):
    """Its `tolerance` is the most mass that one cell's polynomial may have wrong."""

    def blank(self) -> Facts:
        return super().blank()._replace(fit=Fit.blank())

    def assess(self, new: Cells, measured: Measured, findings: Findings) -> tuple[Facts, Findings]:
        facts, after = super().assess(new, measured, findings)
        facts = facts._replace(fit=jax.vmap(fit, 1)(measured.nodes))
        shares = jax.vmap(self._unresolved, (0, 0, 0, 0, None))(
            new.lower, new.upper, facts, by_cell(measured.seen.value), findings.searching
        )
        return facts._replace(log_unresolved=log_share(shares)), after

    def _unresolved(
        self, lower: Array, upper: Array, facts: Facts, values: Array, searching: Array
    ) -> Array:
        # A search's margin is a guess, and no sign of a spike.
        seen, proved = (jnp.max(values), jnp.min(values)), (facts.log_hat, facts.log_squeeze)
        top, bottom = choose(searching, seen, proved)

        # Errors of mass add up over the cells, so each must be the smaller the more there are.
        of_mass = facts.fit.beyond_rounding(facts.error) * jnp.exp(facts.fit.highest - top)
        of_mass = jnp.minimum(math.sqrt(self.size) * _CROWDING * of_mass, 1)
        share = jnp.fmax(shortfall(facts.fit, top, bottom, facts.error), of_mass)
        share += CELL_ROUNDING * limits().eps

        one_float = jnp.exp(log_volume(upper, upper) - facts.log_volume)
        share = jnp.where(share > one_float / 4, share, 0)  # no split undoes the rounding of x
        return share * jnp.where(searching, jnp.exp(top - facts.log_hat), 1)

    def wants(self, cells: Cells, masses: Masses) -> Array:
        log_unresolved = cells.facts.log_unresolved
        inexact = masses.log_hats + log_unresolved > jnp.log(masses.squeezed * self.tolerance)
        return inexact | (log_unresolved > math.log(_TAIL_SHAPE))


class StaircaseRule(TableRule):
    """Cells end at integers."""

    def bounds(self, new: Cells, measured: Measured) -> Bounds:
        return measured.bounds(jnp.floor(new.lower), jnp.floor(new.upper))

    def cut(self, lower: Array, upper: Array, bounds: Bounds) -> tuple[Array, Array]:
        start = jnp.clip(jnp.round(halfway(lower, upper)), jnp.floor(lower) + 1, jnp.floor(upper))
        return step(start, -1), jnp.zeros((), int)
