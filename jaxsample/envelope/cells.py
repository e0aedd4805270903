"""A certified envelope for any density: a constant hat and squeeze on each of many cells.

Interval arithmetic on the density's jaxpr bounds it on a whole cell, so no spike can hide between
evaluations. `subdivide.py` has the loop, and `splitting.py` the choice of cells to split.
"""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample.analysis.overflow import blame_overflow, may_be_overflow
from jaxsample.analysis.probing import Probe
from jaxsample.analysis.rounding import TOO_NOISY
from jaxsample.core.arguments import Domain
from jaxsample.core.floats import real, step
from jaxsample.core.status import Failure, Report, Status, first_failure
from jaxsample.envelope import edges
from jaxsample.envelope.float_range import ends_of, kept_range
from jaxsample.envelope.frontier import Frontier
from jaxsample.envelope.geometry import even_part
from jaxsample.envelope.measuring import Density
from jaxsample.envelope.splitting import BoxRule, Findings, HatRule, IntervalRule, OpenBoxRule
from jaxsample.envelope.subdivide import Cells, Subdivision, subdivide
from jaxsample.tracing.compiled import bookkeeping, compiled, set_up
from jaxsample.tracing.staging import Staged
from jaxsample.trials.loops import only_when
from jaxsample.trials.pieces import Pieces
from jaxsample.xla.reductions import ascending, take

_SET_UP_WORK = 2**32  # entries bounded for a box: some seconds, after which it makes do
_WORK_WITH_NO_BOX = 2**28  # less, since a search can take over
_FEWEST_ROUNDS = 8  # for each axis of a box, whatever they cost
_CUTS_FROM_AFAR = 24  # rounds for each axis, without which cells cannot close in from that far
_CHEAP = 64  # numbers computed: such a density can afford the cells that four dimensions need
_FURTHEST = 2.0**60  # with no box: a sum of a few squares of this is still a float32
_MOST_FAR_OUT = 1e-6  # of the hat, that may surely lie in the last octave before that
_MOST_UNRESOLVED = 1e-2  # and that may seem to: any more, and those cells would have been split
_MOST_ON_ONE_FLOAT = 0.25  # of the mass; with more, the floats are too coarse to show its shape
_MOST_NOISY = 0.1  # of the mass, in cells where the density is mostly rounding
_MOST_BESIDE_A_POLE = 1e-3  # of a box's mass, in cells one float thick: a box has no atoms


class Envelope(Report):
    """A hat and a squeeze for one density, which `js.sample` takes as `envelope=`.

    Attributes:
        pieces: The cells; in one dimension, in order, followed by atoms at poles.
        domain: The domain that it was built on.
        efficiency: The squeeze's mass over the hat's: a lower bound on the acceptance rate.
        certified: Whether the bounds are proved, up to rounding, on the range that was kept.
        reference_point: A point of high density and the log-density there, to recognise it by.
        powers: For each atom, the power law of the mass near its pole.
        fingerprint: Of the density's program and data. With any other, the cells are built anew.
        log_mass: The hat's integral.
    """

    pieces: Pieces = dataclasses.field(repr=False)
    domain: Domain
    efficiency: Array
    certified: Array
    reference_point: tuple[Array, Array] = dataclasses.field(repr=False)
    powers: Array = dataclasses.field(repr=False)
    fingerprint: Array | None = dataclasses.field(repr=False, default=None)
    log_mass: Array | None = dataclasses.field(repr=False, default=None)

    _messages: ClassVar = {
        Status.OUT_OF_TRIALS: "no envelope close enough to this density was found, so almost every "
        "trial would be rejected. Narrow domain=, or pass envelope=js.build_envelope(...), which "
        "is finer. Beyond about five dimensions give init=, or use js.metropolis or js.gibbs.",
        Status.BAD_PARAMETER: "domain is empty, or it is a box that is not finite.",
    }

    @property
    def witness(self) -> tuple[Array, Array]:
        """Another name for `reference_point`, which pickles of format 1 use."""
        return self.reference_point

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update({{"witness": "reference_point"}.get(k, k): v for k, v in fields.items()})


class Effort(NamedTuple):
    """How fine an envelope to build. Only its `size` bears on what is compiled."""

    size: int  # slots
    tolerance: float  # enough, once this share of the hat is above the squeeze

    @staticmethod
    def for_draws(count: float, dimension: int) -> "Effort":
        """About where more cells would cost as much time as they save."""
        if dimension > 1:
            return Effort(2**12, 0.5) if count < 512 else Effort(2**15, 0.01)
        if count < 512:
            return Effort(2**9, 0.3) if count <= 16 else Effort(2**11, 0.012)
        return Effort(2**13, 0.012 if count < 10**5 else 0.005)

    @staticmethod
    def of(envelope: Envelope) -> "Effort":
        """The most effort that gives an envelope of this size."""
        size, *event = envelope.pieces.lower.shape
        efforts = (Effort.for_draws(count, math.prod(event)) for count in (1, 100, 10**6))
        return next(effort for effort in efforts if effort.size == size)


def build(logdensity: Staged, domain: Domain, effort: Effort) -> Envelope:
    """The envelope of a staged density, from compiled parts alone."""
    density, size = Density(logdensity), effort.size
    aim = domain, np.asarray(effort.tolerance, real()), density.has_rules
    if domain[0].ndim:
        return _in_box(density, BoxRule(size, size // 64, *aim))
    atoms, batch = (8, 8) if size < 2**11 else (32, size // 16)
    rule = HatRule(size - atoms, batch, *aim)
    first = evenly_cut(kept_range(logdensity, domain, rule.probes), parts=batch)
    return with_atoms(logdensity, subdivide(density, rule, *first), rule, atoms)[0]


@bookkeeping
def evenly_cut(kept: Frontier, *, parts: int) -> tuple[Array, Array]:
    """First cells: `parts` for the floats of each sign, or twice as many for one sign alone."""
    lower, upper = ends_of(kept)
    has_negative, has_positive = lower <= upper
    each, index = jnp.where(has_negative & has_positive, parts, 2 * parts), jnp.arange(2 * parts)
    sign = jnp.where(has_negative, index // each, 1)
    return even_part(take(lower, sign), take(upper, sign), index % each, each)


def with_atoms(
    logdensity: Staged, done: Subdivision, rule: IntervalRule, atoms: int
) -> tuple[Envelope, Any]:
    """The envelope of cells in one dimension, with room for some poles; and the cells' facts."""
    summary, facts, found = _sorted(done, rule, atoms=atoms)
    envelope = _finish(summary, *edges.look_around(logdensity, found), done.findings, rule.domain)
    return _blaming_overflow(logdensity, envelope), facts


def _in_box(density: Density, rule: IntervalRule, work: int = _SET_UP_WORK) -> Envelope:
    dimension = rule.domain[0].size
    rounds = max(_rounds_in(work, density.fn, rule.batch), _FEWEST_ROUNDS * dimension)
    done = subdivide(density, rule, *one_box(rule.domain), rounds)
    return _blaming_overflow(density.fn, _finish_box(done, rule))


def _rounds_in(work: int, logdensity: Staged, batch: int) -> int:
    (point,) = logdensity.program.arguments
    return work // (2 * batch * point.size * logdensity.work)


def can_do_with_no_box(logdensity: Staged) -> bool:
    """Whether it is cheap enough to bound for `build_with_no_box` to have a chance."""
    (point,) = logdensity.program.arguments
    batch = Effort.for_draws(math.inf, point.size).size // 64
    return _rounds_in(_WORK_WITH_NO_BOX, logdensity, batch) >= _CUTS_FROM_AFAR * point.size


def build_with_no_box(logdensity: Staged, domain: Domain) -> Envelope:
    """Cells for a vector with any ends. They stop where squares overflow or underflow."""
    size, tolerance = Effort.for_draws(math.inf, domain[0].size)
    size *= 4 if domain[0].size > 3 and logdensity.work <= _CHEAP else 1
    aim = _within_squares(domain), np.asarray(tolerance, real()), True
    rule = OpenBoxRule(size, size // 64, *aim)
    return _unless_cut_short(_in_box(Density(logdensity), rule, _WORK_WITH_NO_BOX), domain)


@compiled
def _within_squares(domain: Domain) -> Domain:
    lower, upper = (jnp.clip(end, -_FURTHEST, _FURTHEST) for end in domain)
    return jnp.where(lower == 0, 1 / _FURTHEST, lower), jnp.where(upper == 0, -1 / _FURTHEST, upper)


@compiled
def _unless_cut_short(envelope: Envelope, domain: Domain) -> Envelope:
    pieces = envelope.pieces
    sizes = jnp.stack([jnp.abs(pieces.lower), jnp.abs(pieces.upper)])
    at_zero = (sizes.min(0) < 2 / _FURTHEST) & ((domain[0] == 0) | (domain[1] == 0))[None]
    last_octave = jnp.where(at_zero, jnp.minimum(1 / _FURTHEST / sizes.max(0), 1), 0)
    last_octave = jnp.where(sizes.max(0) > _FURTHEST / 2, 1, last_octave)
    at_most, surely = (
        pieces.share(jnp.max(last_octave, 1) * x) for x in (1, pieces.squeeze_share())
    )
    endless = ~((at_most < _MOST_UNRESOLVED) & (surely < _MOST_FAR_OUT))
    status = first_failure(envelope.status, (endless, Status.OUT_OF_TRIALS))
    return envelope.replace(status=status, domain=domain)


@compiled
def one_box(domain: Domain) -> tuple[Array, Array]:
    """The floats of a box, as one first cell."""
    return step(domain[0], 1)[None], step(domain[1], -1)[None]


class _Summary(NamedTuple):
    """The cells as pieces, and their mass."""

    pieces: Pieces
    log_total: Array  # under the hat
    log_least: Array  # that there surely is
    noisy: Array  # whether much of it is where the density is mostly rounding

    @staticmethod
    def of(cells: Cells, findings: Findings) -> "_Summary":
        facts = cells.facts
        log_hat, log_squeeze, log_mass = (
            jnp.where(cells.live, a, -jnp.inf)
            for a in (facts.log_hat, facts.log_squeeze, facts.log_hat + facts.log_volume)
        )
        pieces = Pieces(cells.lower, cells.upper, log_hat, log_squeeze, log_mass)
        log_total = pieces.log_total()
        log_least = jnp.fmax(findings.log_float_mass, log_total + jnp.log(pieces.efficiency()))
        return _Summary(
            pieces, log_total, log_least, pieces.share(facts.error > TOO_NOISY) > _MOST_NOISY
        )

    def is_coarse(self, findings: Findings) -> Array:
        return findings.log_float_mass >= self.log_total + math.log(_MOST_ON_ONE_FLOAT)


@set_up
def _sorted(
    done: Subdivision, rule: IntervalRule, *, atoms: int
) -> tuple[_Summary, Any, edges.Edges]:
    cells = done.cells(rule)
    cells = take(cells, ascending(cells.lower, cells.live))
    summary, probes = (
        _Summary.of(cells, done.findings),
        max(rule.probes, edges.POINTS_AT_AN_EDGE * atoms),
    )
    facts = cells.facts if cells.facts.fit else None
    return summary, facts, edges.heaviest_edges(summary.pieces, summary.log_least, atoms, probes)


@set_up
def _finish(
    summary: _Summary, found: edges.Edges, seen: Probe, findings: Findings, domain: Domain
) -> Envelope:
    peak = take(summary.pieces.lower, jnp.argmax(summary.pieces.log_mass))
    poles, powers, lost = edges.settle(found, seen, domain, peak, summary.log_least)
    empty = first_failure((findings.log_float_mass == -jnp.inf, Status.NO_MASS))
    failure = findings.failure.or_else(empty, findings.failure.point).or_else(*lost)
    coarse = summary.is_coarse(findings) & (jnp.max(poles.log_mass) < findings.log_float_mass)
    pieces = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), summary.pieces, poles)
    return _report(summary._replace(pieces=pieces), powers, findings, failure, coarse, domain)


@set_up
def _finish_box(done: Subdivision, rule: IntervalRule) -> Envelope:
    cells, findings = done.cells(rule), done.findings
    summary, unseen = _Summary.of(cells, findings), findings.log_float_mass == -jnp.inf
    empty = first_failure(
        (unseen & jnp.any(cells.live), Status.OUT_OF_TRIALS), (unseen, Status.NO_MASS)
    )
    failure = findings.failure.or_else(empty, findings.failure.point)
    thin = summary.pieces.share(jnp.any(cells.lower == cells.upper, axis=1)) > _MOST_BESIDE_A_POLE
    coarse = summary.is_coarse(findings) | thin
    return _report(summary, jnp.zeros(0, real()), findings, failure, coarse, rule.domain)


def _report(
    summary: _Summary,
    powers: Array,
    findings: Findings,
    failure: Failure,
    coarse: Array,
    domain: Domain,
) -> Envelope:
    pieces, reference = summary.pieces, findings.reference_point
    failure = failure.or_if(summary.noisy | coarse, Status.PRECISION_LOSS, reference[0])
    status, point = failure.or_if(
        ~jnp.isfinite(summary.log_total), Status.OUT_OF_TRIALS, reference[0]
    )
    # A search gets no squeeze, so that every draw is checked against its hat.
    checked = pieces.replace(
        log_squeeze=jnp.where(findings.searching, -jnp.inf, pieces.log_squeeze)
    )
    certified = ~findings.searching
    return Envelope(
        checked,
        domain,
        pieces.efficiency(),
        certified,
        reference,
        powers,
        log_mass=pieces.log_total(),
        status=status,
        point=point,
    )


def _blaming_overflow(logdensity: Staged, envelope: Envelope) -> Envelope:
    failure = Failure.of(envelope)
    status, _ = only_when(
        may_be_overflow(failure.status), lambda found: blame_overflow(logdensity, found), failure
    )
    return envelope.replace(status=status)
