"""Which cells of an envelope to split: those with the most mass between hat and squeeze."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsample.core.arguments import Domain
from jaxsample.core.floats import halfway, log_count, real
from jaxsample.core.record import static
from jaxsample.core.status import Failure, Status, first_failure, worst
from jaxsample.envelope.float_range import beyond_range
from jaxsample.envelope.geometry import (
    best_axis,
    can_split,
    even_part,
    few_floats,
    log_volume,
    unbounded_cut,
)
from jaxsample.envelope.measuring import Measured
from jaxsample.envelope.subdivide import Cells, Plan, Rule
from jaxsample.interval.bounds import Bounds
from jaxsample.trials.retry import choose
from jaxsample.xla.reductions import take

_DROPPED = 60.0  # a cell this far below the total has less mass than 64 random bits can choose
_CROWDED = 0.75  # of the slots; the rest hold the descents to a few dozen poles
_ROOMY = 0.5  # of the slots; from there cells are only halved, which makes the most of the rest
_MOST_PARTS = 32
_AS_LOOSE = 3.0  # a cell whose mass above the squeeze is this near the most, in logarithms
_OPENING_ROUNDS = 24  # a search can rule nothing out before it has looked over the whole domain


class Facts(NamedTuple):
    """What is known of a cell."""

    log_hat: Array
    log_squeeze: Array
    log_volume: Array
    log_unresolved: Array  # the share of the hat that splitting can settle
    error: Array  # the density's rounding
    cut: Array
    axis: Array
    fit: Any = None  # for a quantile table, its polynomial


class Findings(NamedTuple):
    """What is known of the density as a whole."""

    failure: Failure
    log_float_mass: Array  # the most mass seen on one float
    reference_point: tuple[Array, Array]  # that float, and the log-density there
    searching: Array  # whether the bounds are guesses, and not read off the jaxpr
    refuted: Array  # whether the function has contradicted such a reading


class Masses(NamedTuple):
    """The cells' masses, in units of the most that one cell surely has."""

    log_hats: Array
    squeezed: Array  # the total under the squeeze
    known: Array  # whether any mass has been seen at all

    @staticmethod
    def of(cells: Cells, findings: Findings) -> "Masses":
        log_hats, log_squeezes = (
            jnp.where(cells.live, bound + cells.facts.log_volume, -jnp.inf)
            for bound in (cells.facts.log_hat, cells.facts.log_squeeze)
        )
        log_unit = jnp.maximum(jnp.max(log_squeezes), findings.log_float_mass)
        known = log_unit > -jnp.inf
        log_unit = jnp.where(known, log_unit, 0)
        return Masses(log_hats - log_unit, jnp.sum(jnp.exp(log_squeezes - log_unit)), known)


class _Seen(NamedTuple):
    """At the best point of a cell."""

    status: Array
    point: Array
    value: Array
    log_float_mass: Array


class IntervalRule(Rule):
    """For one dimension. A cell is halved in the order of the floats, so scale needs no care."""

    domain: Domain
    tolerance: Any  # enough, once this share of the hat is above the squeeze
    has_rules: bool = static()

    def blank(self) -> Facts:
        return Facts(*[0.0] * 7)  # type: ignore[arg-type]

    def start(self) -> Findings:
        nowhere, nothing = jnp.full_like(self.domain[0], jnp.nan), jnp.full((), -jnp.inf, real())
        failure = Failure(first_failure((~self.is_usable(), Status.BAD_PARAMETER)), nowhere)
        searching = jnp.bool(not self.has_rules)
        return Findings(failure, nothing, (nowhere, nothing), searching, jnp.bool(False))

    def is_usable(self) -> Array:
        return jnp.all(self.domain[0] < self.domain[1])

    def bounds(self, new: Cells, measured: Measured) -> Bounds:
        return measured.bounds(new.lower, new.upper)

    def cut(self, lower: Array, upper: Array, bounds: Bounds) -> tuple[Array, Array]:
        """Where to split one cell, and along which axis."""
        return halfway(lower, upper), jnp.zeros((), int)

    def assess(self, new: Cells, measured: Measured, findings: Findings) -> tuple[Facts, Findings]:
        bounds = self.bounds(new, measured)
        facts, seen = jax.vmap(self._assess_one, (0, 0, 0, None))(
            new.lower, new.upper, bounds, findings.searching
        )
        findings = _with_best(findings, seen, new.live)
        contradicted = jnp.max(jnp.where(new.live, bounds.refuted, -jnp.inf))
        refuted = ~findings.searching & (contradicted > findings.reference_point[1] - _DROPPED)
        return facts, findings._replace(refuted=refuted)

    def _assess_one(
        self, lower: Array, upper: Array, bounds: Bounds, searching: Array
    ) -> tuple[Facts, _Seen]:
        values = bounds.values
        both = zip(values, bounds.points, bounds.errors, strict=True)
        value, point, error = choose(values[0] >= values[1], *both)

        # A few floats with no value, such as a pole or 0 / 0, have no mass. More are a failure.
        far, dropped = beyond_range(lower, upper, values, bounds.hi)
        nan, endless = jnp.all(jnp.isnan(values)) & ~far, jnp.all(values == jnp.inf)
        status = first_failure((nan, Status.NAN_DENSITY), (endless, Status.NOT_INTEGRABLE))
        status = jnp.where(few_floats(lower, upper), 0, status)

        rounding = jnp.where(searching, 2 * error, 0)  # which intervals have already allowed for
        log_hat = jnp.where(nan | endless | dropped, -jnp.inf, bounds.hi + rounding)
        log_squeeze = jnp.minimum(bounds.lo - rounding, log_hat)
        log_unresolved = log_share(-jnp.expm1(log_squeeze - log_hat))
        cut, axis = self.cut(lower, upper, bounds)
        volume, axis = log_volume(lower, upper), axis.astype(cut.dtype)
        value = jnp.where(jnp.isfinite(value), value, -jnp.inf)
        seen = _Seen(status, point, value, value + log_volume(point, point))
        return Facts(log_hat, log_squeeze, volume, log_unresolved, error, cut, axis), seen

    def wants(self, cells: Cells, masses: Masses) -> Array:
        """Which cells are worth splitting."""
        fair_share = 2 * self.tolerance / self.size
        loose = masses.log_hats + cells.facts.log_unresolved > jnp.log(masses.squeezed * fair_share)
        under_hat = jnp.sum(jnp.exp(jnp.minimum(masses.log_hats, _DROPPED)))
        # A pole takes a round for each bit, so the last slots are kept for it.
        pole = (masses.log_hats == jnp.inf) & can_split(cells.lower, cells.upper)
        loose &= pole | ~(self.is_crowded(cells) & jnp.any(pole))
        return loose & (masses.squeezed < (1 - self.tolerance) * under_hat)

    def is_crowded(self, cells: Cells) -> Array:
        return jnp.sum(cells.live, dtype=jnp.int32) > int(_CROWDED * self.size)

    def plan(self, cells: Cells, findings: Findings, rounds: Array) -> Plan:
        masses = Masses.of(cells, findings)
        live = (masses.log_hats > -jnp.inf) & ~(masses.known & (masses.log_hats < -_DROPPED))
        wanted = self.wants(cells, masses) | ~masses.known
        score = masses.log_hats + cells.facts.log_unresolved

        opening = findings.searching & (
            rounds < min(_OPENING_ROUNDS, math.ceil(_CROWDED * self.size / self.batch))
        )
        live, wanted = jnp.where(opening, cells.live, live), wanted | opening
        score = jnp.where(opening, self.log_breadth(cells), score)

        split = live & wanted & can_split(cells.lower, cells.upper) & (findings.failure.status == 0)
        score = jnp.where(split, score, -jnp.inf)
        if not self.has_rules:
            return Plan(live, score, findings)
        afresh = self.start()._replace(searching=jnp.bool(True))
        return Plan(live, score, choose(findings.refuted, afresh, findings), findings.refuted)

    def log_breadth(self, cells: Cells) -> Array:
        """How much of the domain each cell is, for a search that must look everywhere."""
        return log_count(cells.lower, cells.upper)


class HatRule(IntervalRule):
    """For a hat in one dimension. A round that splits few cells cuts each into many parts."""

    def wants(self, cells: Cells, masses: Masses) -> Array:
        """The last slots go to the loosest cells, which may each need many rounds."""
        loose = super().wants(cells, masses) & can_split(cells.lower, cells.upper)
        log_gap = jnp.where(loose, masses.log_hats + cells.facts.log_unresolved, -jnp.inf)
        return loose & ((log_gap >= jnp.max(log_gap) - _AS_LOOSE) | ~self.is_crowded(cells))

    def parts(self, splits: Array, live: Array) -> Array:
        room = jnp.minimum(2 * self.batch, int(_ROOMY * self.size) - live)
        return jnp.clip(room // jnp.maximum(splits, 1), 2, _MOST_PARTS)

    def part_of(self, cells: Cells, part: Array, parts: Array) -> tuple[Array, Array]:
        return even_part(cells.lower, cells.upper, part, parts)


class BoxRule(IntervalRule):
    """For a finite box. A cell is halved along the axis on which the density changes most."""

    def is_usable(self) -> Array:
        return super().is_usable() & jnp.all(jnp.isfinite(self.domain[1] - self.domain[0]))

    def cut(self, lower: Array, upper: Array, bounds: Bounds) -> tuple[Array, Array]:
        breadth = (upper - lower) / (self.domain[1] - self.domain[0])
        axis = best_axis(lower, upper, bounds.steepness, breadth)
        return lower[axis] / 2 + upper[axis] / 2, axis

    def log_breadth(self, cells: Cells) -> Array:
        return cells.facts.log_volume


class OpenBoxRule(IntervalRule):
    """For a box whose ends may be infinite. A vast cell is cut near its inner end."""

    def cut(self, lower: Array, upper: Array, bounds: Bounds) -> tuple[Array, Array]:
        return unbounded_cut(lower, upper, bounds.steepness)

    def log_breadth(self, cells: Cells) -> Array:
        return jnp.sum(jnp.log(jnp.arcsinh(cells.upper) - jnp.arcsinh(cells.lower)), 1)


def log_share(share: Array) -> Array:
    """The logarithm of a share, which counts as the whole if it is not known."""
    return jnp.where(jnp.isnan(share), math.log(1), jnp.log(share))


def _with_best(findings: Findings, seen: _Seen, valid: Array) -> Findings:
    masses = jnp.where(valid, seen.log_float_mass, -jnp.inf)
    point, value, mass = take((seen.point, seen.value, masses), jnp.argmax(masses))
    return findings._replace(
        failure=findings.failure.or_else(*worst(jnp.where(valid, seen.status, 0), seen.point)),
        log_float_mass=jnp.maximum(mass, findings.log_float_mass),
        reference_point=choose(
            mass > findings.log_float_mass, (point, value), findings.reference_point
        ),
    )
