"""The mass beyond the edges of an envelope's cells, in one dimension.

Cells hold floats, so they miss three kinds of mass: between a pole and the float next to it, past
the largest float, and wherever the density's own arithmetic overflows or underflows. At each edge
a power law is fitted to the density. A pole's mass is then kept, as an atom on the last float; mass
lost in the other ways is an error unless it is negligible.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsample.analysis.probing import Probe, padded, probe
from jaxsample.core.arguments import Domain
from jaxsample.core.floats import FAR_OUT, NEAR_ZERO, step
from jaxsample.core.status import Failure, Status, first_failure, worst
from jaxsample.envelope.float_range import log_mass_nearby
from jaxsample.envelope.frontier import Frontier, follow
from jaxsample.envelope.geometry import log_volume
from jaxsample.tracing.compiled import bookkeeping
from jaxsample.tracing.staging import Staged
from jaxsample.trials.pieces import Pieces
from jaxsample.xla.reductions import take

NEGLIGIBLE = 1e-4
"""The largest share of the mass that may lie where the density cannot be evaluated."""

WEAKEST_POLE = 0.98
"""Where the mass within a distance d goes as a lower power of d than this, there is a pole."""

LEVER = 16.0
"""The ratio of the distances at which a power law is measured."""

POINTS_AT_AN_EDGE = 8  # the fields of `_Around`

_SAME_POWER = 0.25  # two measurements this close show a power law
_MERE_SLOPE = 0.75  # of a pole's strength. On a smooth slope they differ by 15/16 of what it seems
_LEAST_POWER = 2e-5  # below this it cannot be told from 1 / x, whose mass is infinite
_SLOW_POWER = 0.03  # below this most of a pole's mass is in its atom, so the power must be exact
_EXACT_POWER = 0.01  # of itself
_NO_MASS = 40.0  # an edge this far below the total has none, whatever its power
_GAP_FLUSHES = 1e-20  # below this, the gap between two floats is too small to subtract
_RANKED_WITHIN = 1e4  # keeps an edge's weight finite in float32


class Edges(NamedTuple):
    """The heaviest ends of runs of cells, and a search for the last finite value in each."""

    frontier: Frontier
    valid: Array
    outward: Array


def heaviest_edges(cells: Pieces, log_total: Array, count: int, probes: int) -> Edges:
    """Of sorted cells."""
    live = cells.log_mass > -jnp.inf
    joined = (step(cells.upper[:-1], 1) == cells.lower[1:]) & live[1:]
    is_edge = jnp.tile(live, 2) & ~jnp.concatenate(
        [jnp.pad(joined, (1, 0)), jnp.pad(joined, (0, 1))]
    )
    outer = jnp.concatenate([cells.lower, cells.upper])
    inner = jnp.concatenate([cells.upper, cells.lower])
    weight = jnp.tile(cells.log_hat, 2) + jnp.log(jnp.abs(outer)) - log_total
    weight = jnp.nan_to_num(jnp.clip(weight, -_RANKED_WITHIN, _RANKED_WITHIN))
    weight, index = lax.top_k(jnp.where(is_edge, weight, -jnp.inf).astype(jnp.float32), count)
    valid, outward = weight > -jnp.inf, jnp.where(index < live.size, -1, 1).astype(int)
    return Edges(Frontier.between(*take((inner, outer), index), valid, probes), valid, outward)


def look_around(logdensity: Staged, edges: Edges) -> tuple[Edges, Probe]:
    """The edges at their last finite floats, and the density around them."""
    edges = edges._replace(frontier=follow(logdensity, _is_finite, edges.frontier))
    return edges, probe(logdensity, _points_around(edges))


def _is_finite(seen: Probe) -> Array:
    return jnp.isfinite(seen.value)


class _Around(NamedTuple):
    """An edge, the next float, and two points further in for each place that may be singular."""

    edge: Array
    beyond: Array
    from_zero: tuple[Array, Array]
    from_infinity: tuple[Array, Array]
    from_next_float: tuple[Array, Array]

    @staticmethod
    def of(x: Array, outward: Array) -> "_Around":
        beyond = step(x, outward)
        from_next_float = beyond + (x - beyond) * LEVER, beyond + (x - beyond) * LEVER**2
        return _Around(
            x, beyond, (x * LEVER, x * LEVER**2), (x / LEVER, x / LEVER**2), from_next_float
        )


@bookkeeping
def _points_around(edges: Edges) -> Array:
    around = _Around.of(edges.frontier.found, edges.outward)
    return padded(jnp.concatenate(jax.tree.leaves(around)), edges.frontier.points.size)


def settle(
    edges: Edges, seen: Probe, domain: Domain, peak: Array, log_total: Array
) -> tuple[Pieces, Array, Failure]:
    """An atom for each edge, which is empty unless it is a pole; their powers; and any failure."""
    points = _Around.of(edges.frontier.found, edges.outward)

    def laid_out(flat: Array) -> _Around:
        rows = flat[: POINTS_AT_AN_EDGE * edges.valid.size].reshape(POINTS_AT_AN_EDGE, -1)
        return jax.tree.unflatten(jax.tree.structure(points), rows)

    values, x = laid_out(seen.value), points.edge
    law = _power_law(points, values, laid_out(seen.overflows.lost), edges.outward, domain)
    valid = edges.valid & jnp.isfinite(values.edge)
    is_atom = valid & law.is_pole & (law.power > 0) & (law.log_beyond > -jnp.inf)
    value, log_mass = (jnp.where(is_atom, a, -jnp.inf) for a in (values.edge, law.log_beyond))
    status = jnp.where(valid, _verdict(law, points, values, peak, log_total), 0)
    return Pieces(x, x, value, value, log_mass), law.power, worst(status, x)


class _Law(NamedTuple):
    """The mass within a distance d goes as d**power; in a tail, the mass beyond d as d**-power."""

    power: Array
    disagreement: Array  # between two measurements of the power
    to_zero: Array  # where it is singular, if not at the next float
    to_infinity: Array
    log_near: Array  # the density at the edge, times the distance from there
    inside: Array  # whether the next float is in the domain
    overflows: Array  # whether the value there is lost to the floats

    @property
    def holds(self) -> Array:
        return self.disagreement < _SAME_POWER

    @property
    def is_pole(self) -> Array:
        rises = (self.power < WEAKEST_POLE) & (self.disagreement < _MERE_SLOPE * (1 - self.power))
        return self.holds & ~self.to_infinity & (self.to_zero | rises)

    @property
    def log_beyond(self) -> Array:
        """The mass beyond the edge."""
        return self.log_near + log_lacking(self.power, self.to_zero | self.to_infinity)


def _power_law(
    points: _Around, values: _Around, lost: _Around, outward: Array, domain: Domain
) -> _Law:
    x, beyond = points.edge, points.beyond
    inside = (domain[0] < beyond) & (beyond < domain[1]) & (beyond != 0)
    overflows = inside & ~jnp.isfinite(values.beyond)
    overflows &= (lost.beyond > lost.edge) | jnp.isnan(values.beyond)
    heading_out = outward.astype(x.dtype) * x > 0
    to_zero = (beyond == 0) | (overflows & ~heading_out & (jnp.abs(x) < NEAR_ZERO))
    to_infinity = jnp.isinf(beyond) | (overflows & heading_out & (jnp.abs(x) > FAR_OUT))

    near, far = (
        jnp.where(to_zero, zero, jnp.where(to_infinity, infinity, next_float))
        for zero, infinity, next_float in zip(*values[2:], strict=True)
    )
    rough, power = (
        jnp.where(to_infinity, -1, 1) + rise / math.log(LEVER)
        for rise in (near - values.edge, far - near)
    )
    log_gap = jnp.where(
        jnp.abs(x) < _GAP_FLUSHES, jax.vmap(log_volume)(x, x), jnp.log(jnp.abs(x - beyond))
    )
    log_near = values.edge + jnp.where(to_zero | to_infinity, jnp.log(jnp.abs(x)), log_gap)
    return _Law(power, jnp.abs(rough - power), to_zero, to_infinity, log_near, inside, overflows)


def _verdict(law: _Law, points: _Around, values: _Around, peak: Array, log_total: Array) -> Array:
    x, at_last_float = points.edge, jnp.isinf(points.beyond)
    singular = law.is_pole | (law.to_infinity & (law.holds | at_last_float))
    endless = singular & ~(law.power > _LEAST_POWER) & (law.log_near >= log_total - _NO_MASS)
    unsure = law.is_pole & ~law.to_zero & (law.power < _SLOW_POWER)
    unsure &= law.disagreement > _EXACT_POWER * law.power

    infinite_next = law.inside & (values.beyond == jnp.inf)
    cut_off = (law.overflows | at_last_float | infinite_next) & ~law.is_pole
    guess = log_mass_nearby(values.edge, jnp.minimum(jnp.abs(x - peak), jnp.abs(x)))
    log_lost = jnp.where(law.to_infinity & law.holds, law.log_beyond, guess)
    heavy = cut_off & (log_lost >= log_total + math.log(NEGLIGIBLE))
    return first_failure(
        (endless | (heavy & infinite_next), Status.NOT_INTEGRABLE),
        (heavy & law.inside & jnp.isnan(values.beyond), Status.NAN_DENSITY),
        (heavy | unsure, Status.PRECISION_LOSS),
    )


def log_lacking(power: Array, smooth: Array) -> Array:
    """The mass beyond an edge, over the density there times the distance to the singularity."""
    # Next to a float, the floats' sum stands for the integral. By Euler and Maclaurin it lacks
    # -zeta(1 - power), which is taken as linear between its values at powers of 0 and 1.
    euler = 0.5772
    return jnp.log(1 / power + jnp.where(smooth, 0, (euler - 0.5) * power - euler))
