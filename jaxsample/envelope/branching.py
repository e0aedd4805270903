"""The supremum of log(target / proposal), by interval branch and bound (Hansen 1980).

A cell whose upper bound is within a tolerance of the best value seen is set aside, and the rest
are split. The result is the highest bound set aside, so it is never below the supremum.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample.analysis.overflow import blame_overflow, may_be_overflow
from jaxsample.analysis.probing import Probe, padded, probe
from jaxsample.core.arguments import WHOLE_LINE, Domain
from jaxsample.core.floats import FAR_OUT, halfway, limits, log_count, real
from jaxsample.core.record import Record
from jaxsample.core.status import Failure, Status, first_failure, worst
from jaxsample.envelope import growth
from jaxsample.envelope.cells import evenly_cut, one_box
from jaxsample.envelope.float_range import beyond_range, kept_range, overflow_in_mass
from jaxsample.envelope.frontier import Frontier
from jaxsample.envelope.geometry import can_split, few_floats, log_volume, unbounded_cut
from jaxsample.envelope.measuring import Enclosure, by_cell
from jaxsample.envelope.subdivide import Cells, Plan, Rule, Subdivision, subdivide
from jaxsample.interval.bounds import centres, tighten
from jaxsample.interval.evaluate import enclose
from jaxsample.interval.jet import Jet
from jaxsample.tracing.compiled import compiled, driven, set_up, set_up_if_cheap
from jaxsample.tracing.staging import Staged
from jaxsample.trials.loops import only_when
from jaxsample.trials.ratio import Ratio
from jaxsample.trials.retry import choose
from jaxsample.xla.reductions import take

_SLOTS_ON_THE_LINE, _SLOTS_IN_A_BOX = 2**11, 2**14
_REMOTE = 40.0  # a cell this far below the mass of one float at the target's peak has none
_CROWDED = 0.75  # with this share of the slots in use, the smallest cells are finished first
_BLURRED = 0.01  # a remote cell whose values are rounded by this much cannot be judged
_ISLAND_BITS = 8  # the proposal's support is looked for in every 2**-8 of the floats
_NARROW_BITS = 6  # a remote cell is narrow once it spans 2**-6 of its own size
_LOOSEST_PROOF = 1.0  # if room runs out with the bound further above the best point, it is no use


class Supremum(NamedTuple):
    """What a search for the highest ratio found."""

    log_bound: Array
    argmax: Any
    log_ratio: Array
    certified: Array
    failure: Failure


@driven
def branch_and_bound(ratio: Ratio, *, tolerance: float) -> Supremum:
    """For real points of a few dimensions, and functions that intervals can bound."""
    event = ratio.point.shape
    domain = _in_full(ratio.domain or WHOLE_LINE, event=event)
    size = _SLOTS_IN_A_BOX if event else _SLOTS_ON_THE_LINE
    rule = _Rule(size, size // 32, domain, np.asarray(tolerance, real()))
    kept = None if event else kept_range(ratio.target, domain, rule.probes)
    first = one_box(domain) if kept is None else evenly_cut(kept, parts=rule.batch)
    pair = _Pair(ratio.target, ratio.proposal)
    done = subdivide(pair, rule, *first)
    points = _last_points(done.findings.argmax, kept, probes=rule.probes)
    return _conclude(done, rule, kept, pair.at(points))


@driven
def blaming_overflow(ratio: Ratio, found: Supremum) -> Supremum:
    """With the true cause, if a pole is only an overflow."""
    blame = functools.partial(blame_overflow, ratio.target)
    return found._replace(
        failure=only_when(may_be_overflow(found.failure.status), blame, found.failure)
    )


@compiled
def _in_full(ends: Domain, *, event: tuple[int, ...]) -> Domain:
    return jnp.full(event, ends[0], real()), jnp.full(event, ends[1], real())


class _Values(NamedTuple):
    """Target and proposal at some points."""

    points: Array
    target: Probe
    proposal: Probe

    @property
    def error(self) -> Array:
        return self.target.error + self.proposal.error

    @property
    def log_ratio(self) -> Array:
        """Anywhere, in the proposal's support or not."""
        target, proposal = self.target.value, self.proposal.value
        # Far out, or where the target is mostly rounding, the proposal may merely have overflowed.
        far = jnp.any((jnp.abs(self.points) > FAR_OUT).reshape(len(target), -1), axis=1)
        overflowed = (self.error >= 1) | (far & (self.proposal.overflows.lost > 0))
        beyond = jnp.where((target > -jnp.inf) & ~overflowed, jnp.inf, -jnp.inf)
        value = jnp.where(proposal > -jnp.inf, target - proposal, beyond)
        return jnp.where((target == -jnp.inf) | (proposal == jnp.inf), -jnp.inf, value)


class _Measured(NamedTuple):
    jet: Jet  # of the log-ratio
    most_target: Array
    values: _Values


class _Pair(Record):
    target: Staged
    proposal: Staged

    @property
    def work(self) -> int:
        return self.target.work + self.proposal.work

    def measure(self, lower: Array, upper: Array, _: Any) -> _Measured:
        enclosure, most_target = _enclose_ratio(self, lower, upper)
        return _Measured(enclosure.jet, most_target, self.at(enclosure.points))

    def at(self, points: Array) -> _Values:
        return _Values(points, probe(self.target, points), probe(self.proposal, points))


@set_up_if_cheap
def _enclose_ratio(pair: _Pair, lower: Array, upper: Array) -> tuple[Enclosure, Array]:
    def one(cell: tuple[Array, Array]) -> tuple[Jet, Array, Array]:
        target, proposal = enclose(pair.target, *cell), enclose(pair.proposal, *cell)
        return target - proposal, centres(target - proposal, *cell), target.value.hi

    costlier = max(pair.target, pair.proposal, key=lambda fn: fn.program.width)
    jet, points, most_target = costlier.map((lower, upper), one)
    return Enclosure.of(jet, points), most_target


class _Facts(NamedTuple):
    most: Array  # the upper bound on the log-ratio
    surely: Array  # the most that it surely reaches
    error: Array
    log_mass: Array  # an upper bound on the target's
    log_floats: Array  # along its longest axis
    cut: Array
    axis: Array


class _Findings(NamedTuple):
    failure: Failure
    best: Array
    argmax: Array
    bound: Array  # the highest among the cells set aside
    log_float_mass: Array  # the target's most on one float
    refuted: Array  # the highest bound that the functions themselves contradict


class _Seen(NamedTuple):
    status: Array
    point: Array
    log_float_mass: Array
    refuted: Array


class _Rule(Rule):
    domain: Domain
    tolerance: Any

    def blank(self) -> _Facts:
        return _Facts(*[0.0] * 7)  # type: ignore[arg-type]

    def start(self) -> _Findings:
        nowhere, nothing = jnp.full_like(self.domain[0], jnp.nan), jnp.full((), -jnp.inf, real())
        empty = first_failure((~jnp.all(self.domain[0] < self.domain[1]), Status.BAD_PARAMETER))
        return _Findings(Failure(empty, nowhere), nothing, nowhere, nothing, nothing, nothing)

    def assess(
        self, new: Cells, measured: _Measured, findings: _Findings
    ) -> tuple[_Facts, _Findings]:
        jet, most_target, values = measured
        pairs = by_cell(
            (
                values.points,
                values.log_ratio,
                values.error,
                values.target.value,
                values.proposal.value,
            )
        )
        facts, seen = jax.vmap(_assess_one)(new.lower, new.upper, jet, most_target, *pairs)

        def highest(old: Array, each: Array) -> Array:
            return jnp.maximum(old, jnp.max(jnp.where(new.live, each, -jnp.inf)))

        reached = jnp.where(new.live, facts.surely, -jnp.inf)
        best, argmax = take((reached, seen.point), jnp.argmax(reached))
        return facts, findings._replace(
            failure=findings.failure.or_else(
                *worst(jnp.where(new.live, seen.status, 0), seen.point)
            ),
            best=jnp.maximum(best, findings.best),
            argmax=jnp.where(best > findings.best, argmax, findings.argmax),
            log_float_mass=highest(findings.log_float_mass, seen.log_float_mass),
            refuted=highest(findings.refuted, seen.refuted),
        )

    def plan(self, cells: Cells, findings: _Findings, rounds: Array) -> Plan:
        facts, best = cells.facts, findings.best
        # Far out, two equal tails cancel only in ever smaller cells, and at last not at all. Where
        # the target has no mass, such a cell is judged by the points seen in it.
        remote = facts.log_mass < findings.log_float_mass - _REMOTE
        narrow = facts.log_floats < (limits().nmant - _NARROW_BITS) * math.log(2)
        judged = cells.live & ~(
            remote & (narrow | (facts.error > _BLURRED) | (cells.lower.ndim > 1))
        )

        # Rounding excuses a cell only if it was measured where the ratio is about at its highest.
        excused = ~remote & (facts.surely + 16 * facts.error >= best - 1)
        close = facts.most <= best + self.tolerance + jnp.where(excused, 8 * facts.error, 0)
        settled = close | ~can_split(cells.lower, cells.upper)
        bound = jnp.maximum(
            findings.bound, jnp.max(jnp.where(judged & settled, facts.most, -jnp.inf))
        )

        live = judged & ~settled
        score = jnp.where(jnp.mean(live, dtype=real()) < _CROWDED, facts.most, -facts.log_floats)
        score = jnp.where(live & (findings.failure.status == 0), score, -jnp.inf)
        return Plan(live, score, findings._replace(bound=bound))


def _assess_one(
    lower: Array,
    upper: Array,
    jet: Jet,
    most_target: Array,
    points: Array,
    log_ratios: Array,
    errors: Array,
    targets: Array,
    proposals: Array,
) -> tuple[_Facts, _Seen]:
    bounds = tighten(jet, lower, upper, points, log_ratios, errors)
    sure = jnp.where(jnp.isnan(log_ratios), -jnp.inf, log_ratios - 4 * errors)
    surely, point = choose(sure[0] >= sure[1], *zip(sure, points, strict=True))
    log_floats = jnp.max(log_count(lower, upper))

    # Outside the proposal's support a NaN is no error, but it takes a look to rule out an island.
    outside = ~jnp.any(proposals > -jnp.inf) & (surely == -jnp.inf)
    outside &= log_floats < (limits().bits - _ISLAND_BITS) * math.log(2)
    far, dropped = beyond_range(lower, upper, targets, most_target)
    nan = jnp.all(jnp.isnan(log_ratios)) & ~far
    most = jnp.where((most_target == -jnp.inf) | outside | nan | dropped, -jnp.inf, bounds.hi)
    status = first_failure(
        (surely == jnp.inf, Status.UNBOUNDED_RATIO),
        (nan & ~few_floats(lower, upper), Status.NAN_DENSITY),
    )

    on_the_line = halfway(lower, upper), jnp.zeros((), int)
    cut, axis = unbounded_cut(lower, upper, bounds.steepness) if lower.ndim else on_the_line
    log_mass = jnp.nan_to_num(most_target, nan=jnp.inf) + log_volume(lower, upper)
    facts = _Facts(most, surely, jnp.min(errors), log_mass, log_floats, cut, axis.astype(cut.dtype))
    top = jnp.where(jnp.isfinite(targets[0]), targets[0], -jnp.inf)
    return facts, _Seen(status, point, top + log_volume(points[0], points[0]), bounds.refuted)


@set_up
def _last_points(argmax: Array, kept: Frontier | None, *, probes: int) -> Array:
    """The best point, then those that `growth` needs; and last, the ends of the range."""
    around = growth.points_around(argmax)
    if kept is None:
        return padded(around, probes)
    return jnp.concatenate([padded(around, probes - kept.found.size), kept.found])


@set_up
def _conclude(done: Subdivision, rule: _Rule, kept: Frontier | None, values: _Values) -> Supremum:
    cells, found = done.cells(rule), done.findings
    log_ratios, errors = values.log_ratio, values.error
    beyond = growth.remaining_rise(found.argmax, log_ratios, errors, rule.domain)
    reached = log_ratios[0] + 2 * errors[0] + beyond

    bound = jnp.maximum(found.bound, jnp.max(jnp.where(cells.live, cells.facts.most, -jnp.inf)))
    certified = (bound < reached + _LOOSEST_PROOF) & ~(found.refuted > reached - _REMOTE)
    bound = jnp.where(certified, jnp.maximum(bound, reached), reached + growth.TOLERANCE)

    failure = found.failure.or_if(found.best == -jnp.inf, Status.NO_MASS, found.argmax)
    failure = failure.or_if(reached == jnp.inf, Status.UNBOUNDED_RATIO, found.argmax)
    if kept is not None:
        at_ends = values.target.value[-kept.found.size :]
        failure = failure.or_else(
            *overflow_in_mass(kept, at_ends, rule.domain, found.log_float_mass)
        )
    return Supremum(bound, found.argmax, log_ratios[0], certified, failure)
