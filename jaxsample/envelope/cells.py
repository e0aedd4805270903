"""A certified envelope for any density: a constant hat and squeeze on each of many cells.

Interval arithmetic on the density's jaxpr bounds it on a whole cell, so no spike can hide between
evaluations. Each round splits the cells with the most area between hat and squeeze. In one
dimension a cell is halved in the order of the floats, so tails, poles and scale need no care.
"""

import dataclasses
import functools
import math
import warnings
import weakref
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsample.analysis.overflow import blame_overflow
from jaxsample.analysis.rounding import TOO_NOISY, rounding_error, value_and_error
from jaxsample.core.arguments import Domain
from jaxsample.core.floats import from_ordinal, halfway, log_count, ordinal, step
from jaxsample.core.status import Failure, Report, Status, first_failure, worst
from jaxsample.envelope.edges import kept_range, past_the_rim, settle_edges
from jaxsample.envelope.subdivide import Cells, Plan, best_axis, evenly, log_volume, subdivide
from jaxsample.interval.bounds import Bounds, tighten
from jaxsample.interval.evaluate import enclose, operations_with_no_rule
from jaxsample.tracing.host import is_from_numpy
from jaxsample.tracing.staging import Program, Staged
from jaxsample.trials.pieces import Pieces
from jaxsample.trials.retry import choose, in_any_lane
from jaxsample.xla.reductions import ascending, take

_DROPPED = 60.0  # a cell this far below the total has less mass than 64 random bits can choose
_SEARCH_POINTS, _OPENING_ROUNDS = 8, 24
_SET_UP_WORK = 2**30  # entries bounded for a box: some seconds, after which it makes do
_FEWEST_ROUNDS = 8  # for each axis
_warned: "weakref.WeakSet[Program]" = weakref.WeakSet()


class Effort(NamedTuple):
    """How fine an envelope to build."""

    size: int  # slots
    band: float  # enough, once this share of the hat is above the squeeze
    grain: float = 0.0  # or, for a table of quantiles, once no cell has this share in doubt

    @staticmethod
    def for_draws(count: float, dimension: int) -> "Effort":
        if dimension > 1:
            return Effort(2**12, 0.5) if count < 512 else Effort(2**15, 0.01)
        if count <= 16:
            return Effort(2**9, 0.3)
        return Effort(2**11, 0.012) if count < 10**5 else Effort(2**13, 0.003)

    @staticmethod
    def of(envelope: "Envelope") -> "Effort":
        """The effort that an envelope was built with."""
        size, *event = envelope.pieces.lower.shape
        efforts = (Effort.for_draws(count, math.prod(event)) for count in (1, 10**3, 10**6))
        return next(effort for effort in efforts if effort.size == size)


class Envelope(Report):
    """A hat and a squeeze for one density, which `js.sample` takes as `envelope=`.

    Attributes:
        pieces: The cells; in one dimension, in order, followed by atoms at poles.
        domain: The domain that it was built on.
        efficiency: The squeeze's mass over the hat's: a lower bound on the acceptance rate.
        certified: Whether the bounds are proved, up to rounding, on the range that was kept.
        witness: A point of high density and the log-density there, to recognise the density by.
        powers: For each atom, the power law of the mass near its pole.
        fingerprint: Of the density's program and data. With any other, the cells are built anew.
    """

    pieces: Pieces = dataclasses.field(repr=False)
    domain: Domain
    efficiency: Array
    certified: Array
    witness: tuple[Array, Array] = dataclasses.field(repr=False)
    powers: Array = dataclasses.field(repr=False)
    fingerprint: Array | None = dataclasses.field(repr=False, default=None)

    _messages: ClassVar = {
        Status.OUT_OF_TRIALS: "no envelope close enough to this density was found, so almost every "
        "trial would be rejected. Narrow domain=, or pass envelope=js.build_envelope(...), which "
        "is finer. Beyond about five dimensions use a chain: js.metropolis or js.gibbs.",
        Status.BAD_PARAMETER: "domain is empty, or it is a box that is not finite.",
    }


class _Facts(NamedTuple):
    log_hat: Array
    log_squeeze: Array
    log_volume: Array
    log_doubt: Array  # the share of the hat that splitting can settle
    error: Array
    cut: Array
    axis: Array


class _Memo(NamedTuple):
    failure: Failure
    log_grain: Array  # the most mass seen on one float
    witness: tuple[Array, Array]
    rounds: Array
    trusted: Array  # whether the bounds are read off the jaxpr, and none has been refuted


class _News(NamedTuple):
    """What was seen at the best point of a new cell."""

    status: Array
    point: Array
    value: Array
    log_grain: Array
    refuted: Array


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


def build(
    logdensity: Staged,
    domain: Domain,
    effort: Effort,
    doubt: Any = None,
    lattice: Staged | None = None,
) -> Envelope:
    """The envelope of a staged density. This runs inside `jit`.

    `doubt(lower, upper, log_hat, log_squeeze, error)` replaces the band as the share of a cell that
    is worth splitting it for. If `logdensity(x)` is `lattice(floor(x))`, cells end at integers.
    """
    certified, boxes = not operations_with_no_rule(logdensity), domain[0].ndim > 0
    atoms = 0 if boxes else 8 if effort.size < 2**11 else 32
    batch = max(effort.size // 64, 32 if effort.grain else 1)
    usable = jnp.all(domain[0] < domain[1])
    if boxes:
        usable &= jnp.all(jnp.isfinite(domain[1] - domain[0]))
    lower, upper = kept_range(logdensity, domain)
    if not boxes and lattice is None:
        lower, upper = evenly(lower, upper, batch)

    def measure(lower: Array, upper: Array, memo: _Memo) -> Any:
        def one(cell: tuple[Array, Array]) -> Any:
            if certified:
                bounds = _enclosed(logdensity, *cell, lattice)
                bounds = _unless_refuted(bounds, memo.trusted, logdensity, *cell)
            else:
                bounds = _searched(*cell, functools.partial(value_and_error, logdensity))
            return _measure(bounds, *cell, domain, memo.trusted, doubt, lattice is not None)

        return logdensity.map((lower, upper), one)

    def plan(cells: Cells, news: _News, valid: Array, memo: _Memo) -> Plan:
        memo = _noted(memo, news, valid)
        plan = _plan(cells, memo, effort)
        if not certified:
            return plan
        refuted = jnp.max(jnp.where(valid, news.refuted, -jnp.inf)) > memo.witness[1] - _DROPPED
        restart = refuted & memo.trusted
        afresh = start._replace(trusted=jnp.bool(False))
        return plan._replace(memo=choose(restart, afresh, memo), restart=restart)

    nowhere, nothing = jnp.full_like(domain[0], jnp.nan), jnp.full((), -jnp.inf, lower.dtype)
    failure = Failure(first_failure((~usable, Status.BAD_PARAMETER)), nowhere)
    start = _Memo(failure, nothing, (nowhere, nothing), jnp.int32(0), jnp.bool(certified))
    rounds = _affordable_rounds(logdensity, batch, domain[0].size) if boxes else None
    cells, memo = subdivide(measure, plan, lower, upper, start, effort.size - atoms, batch, rounds)
    return _finish(logdensity, cells, memo, domain, atoms)


def _affordable_rounds(logdensity: Staged, batch: int, dimension: int) -> int:
    each = 2 * batch * dimension * logdensity.program.width
    return max(_SET_UP_WORK // each, _FEWEST_ROUNDS * dimension)


def _enclosed(logdensity: Staged, lower: Array, upper: Array, lattice: Staged | None) -> Bounds:
    """Bounds that are read off the jaxpr."""
    if lattice is None:
        evaluate = functools.partial(value_and_error, logdensity)
        return tighten(enclose(logdensity, lower, upper), lower, upper, evaluate, logdensity)
    # The function between the integers has a slope, which its staircase has not.
    ends = jnp.floor(lower), jnp.floor(upper)
    return tighten(
        enclose(lattice, *ends), *ends, lambda x: (lattice(x), rounding_error(logdensity, x))
    )


def _unless_refuted(
    bounds: Bounds, trusted: Array, logdensity: Staged, lower: Array, upper: Array
) -> Bounds:
    """Once the function itself has contradicted its jaxpr's reading, a search takes over."""

    def searched() -> Bounds:
        error = jnp.max(bounds.errors)
        return choose(trusted, bounds, _searched(lower, upper, lambda x: (logdensity(x), error)))

    return lax.cond(in_any_lane(~trusted), searched, lambda: bounds)


def _measure(
    bounds: Bounds,
    lower: Array,
    upper: Array,
    domain: Domain,
    trusted: Array,
    doubt: Any,
    on_integers: bool,
) -> tuple[_Facts, _News]:
    values, points = bounds.values, bounds.points
    both = zip(values, points, bounds.errors, strict=True)
    value, point, error = choose(values[0] >= values[1], *both)

    # A few floats with no value, such as a pole or 0 / 0, have no mass. More of them are a failure.
    far, dropped = past_the_rim(lower, upper, values, bounds.hi)
    nan, endless = jnp.all(jnp.isnan(values)) & ~far, jnp.all(values == jnp.inf)
    speck = few_floats(lower, upper)
    status = first_failure(
        (nan & ~speck, Status.NAN_DENSITY), (endless & ~speck, Status.NOT_INTEGRABLE)
    )
    log_hat = jnp.where(nan | endless | dropped, -jnp.inf, bounds.hi)
    if lower.ndim:
        axis = best_axis(lower, upper, bounds.steepness, (upper - lower) / (domain[1] - domain[0]))
        cut = lower[axis] / 2 + upper[axis] / 2
    else:
        axis, cut = jnp.zeros((), int), halfway(lower, upper)
    if on_integers:
        cut = step(jnp.clip(jnp.round(cut), jnp.floor(lower) + 1, jnp.floor(upper)), -1)
    log_squeeze = jnp.minimum(bounds.lo, log_hat)
    share = -jnp.expm1(log_squeeze - log_hat)
    if doubt is not None:
        # A search's margin is a guess, and no sign of a spike.
        shown = choose(trusted, (log_hat, log_squeeze), (jnp.max(values), jnp.min(values)))
        share = doubt(lower, upper, *shown, error) * jnp.where(
            trusted, 1, jnp.exp(shown[0] - log_hat)
        )
    log_doubt = jnp.where(jnp.isnan(share), 0, jnp.log(share))
    volume = log_volume(lower, upper)
    facts = _Facts(log_hat, log_squeeze, volume, log_doubt, error, cut, axis.astype(cut.dtype))
    value = jnp.where(jnp.isfinite(value), value, -jnp.inf)
    return facts, _News(status, point, value, value + log_volume(point, point), bounds.refuted)


def few_floats(lower: Array, upper: Array) -> Array:
    """Whether a cell is at most 64 floats across along some axis."""
    return jnp.any(ordinal(upper) - 64 <= ordinal(lower))


def _searched(lower: Array, upper: Array, evaluate: Any) -> Bounds:
    """Bounds guessed from a few points, with their spread as a margin."""
    along = jnp.linspace(0, 1, _SEARCH_POINTS, dtype=lower.dtype)
    if lower.ndim:  # a lattice whose projection on each axis is the whole grid
        index = jnp.arange(8 * _SEARCH_POINTS)[:, None] * (1 + 18 * jnp.arange(lower.size))[None, :]
        along = (index % (8 * _SEARCH_POINTS)).astype(lower.dtype) / (8 * _SEARCH_POINTS - 1)
        points = lower[None] * (1 - along) + upper[None] * along
    else:
        span = (ordinal(upper) - ordinal(lower)).astype(lower.dtype)
        points = from_ordinal(ordinal(lower) + (along * span).astype(int))
    points = jnp.clip(points, lower[None], upper[None])
    values, errors = jax.vmap(evaluate)(points)
    ranked = jnp.where(jnp.isnan(values), -jnp.inf, values)
    ends = jnp.stack([jnp.argmax(ranked), jnp.argmin(ranked)])
    high, low = ranked[ends]
    margin = jnp.where(high > -jnp.inf, jnp.minimum(high - low, 10) / 2 + 2 * errors[ends[0]], 0)
    hi = jnp.where(jnp.any(jnp.isnan(values)), jnp.inf, high + margin)
    return Bounds(
        low - margin,
        hi,
        points[ends],
        values[ends],
        errors[ends],
        lower * jnp.nan,
        jnp.full_like(hi, -jnp.inf),
    )


def _noted(memo: _Memo, news: _News, valid: Array) -> _Memo:
    status, points, values, grains, _ = news
    best = jnp.argmax(jnp.where(valid, grains, -jnp.inf))
    better = valid[best] & (grains[best] > memo.log_grain)
    seen = grains[best], (points[best], values[best])
    log_grain, witness = choose(better, seen, (memo.log_grain, memo.witness))
    failure = memo.failure.or_else(*worst(jnp.where(valid, status, 0), points))
    return _Memo(failure, log_grain, witness, memo.rounds + 1, memo.trusted)


def _plan(cells: Cells, memo: _Memo, effort: Effort) -> Plan:
    facts = cells.facts
    log_hats = jnp.where(cells.live, facts.log_hat + facts.log_volume, -jnp.inf)
    log_squeezes = jnp.where(cells.live, facts.log_squeeze + facts.log_volume, -jnp.inf)
    floor = jnp.maximum(jnp.max(log_squeezes), memo.log_grain)
    known = floor > -jnp.inf
    floor = jnp.where(known, floor, 0)
    hats, squeezes = jnp.exp(jnp.minimum(log_hats - floor, 60)), jnp.exp(log_squeezes - floor)
    total = jnp.sum(squeezes)
    live = (log_hats > -jnp.inf) & (~known | ~(log_hats - floor < -_DROPPED))
    score = log_hats - floor + facts.log_doubt
    wanted = score > jnp.log(total * (effort.grain or 2 * effort.band / effort.size))
    if effort.grain:  # far tails, too, are to have about the right shape
        wanted |= (facts.log_doubt > math.log(2e-3)) & (log_hats - floor > -45)
    else:
        wanted &= total < (1 - effort.band) * jnp.sum(hats)
    wanted |= ~known
    # A search can rule nothing out before it has looked over the whole domain.
    opening = ~memo.trusted & (memo.rounds < _OPENING_ROUNDS)
    live, wanted = jnp.where(opening, cells.live, live), wanted | opening
    size = log_count(cells.lower, cells.upper) if cells.lower.ndim == 1 else facts.log_volume
    score = jnp.where(opening, size, score)
    splits = jnp.any((cells.lower < cells.upper).reshape(score.size, -1), axis=1)
    go = live & wanted & splits & (memo.failure.status == 0)
    return Plan(live, jnp.where(go, score, -jnp.inf), memo)


def _finish(logdensity: Staged, cells: Cells, memo: _Memo, domain: Domain, atoms: int) -> Envelope:
    if atoms:
        cells = take(cells, ascending(cells.lower, cells.live))
    facts = cells.facts
    log_hat, log_squeeze = (jnp.where(cells.live, a, -jnp.inf) for a in facts[:2])
    log_mass = jnp.where(cells.live, log_hat + facts.log_volume, -jnp.inf)
    pieces = Pieces(cells.lower, cells.upper, log_hat, log_squeeze, log_mass)
    masses = pieces.masses()
    log_total = jnp.max(log_mass) + jnp.log(jnp.sum(masses))
    unseen, hidden = memo.log_grain == -jnp.inf, jnp.any(cells.live) & (not atoms)
    empty = first_failure((unseen & hidden, Status.OUT_OF_TRIALS), (unseen, Status.NO_MASS))
    failure = memo.failure.or_else(empty, memo.failure.point)

    noisy = jnp.sum(jnp.where(facts.error > TOO_NOISY, masses, 0)) > jnp.sum(masses) / 10
    grainy = memo.log_grain >= log_total + math.log(0.25)
    powers = jnp.zeros(0, masses.dtype)
    if atoms:
        log_least = jnp.fmax(memo.log_grain, log_total + jnp.log(pieces.efficiency()))
        poles, powers, lost = settle_edges(logdensity, pieces, domain, log_least, atoms)
        failure = failure.or_else(*lost)
        grainy &= jnp.max(poles.log_mass) < memo.log_grain
        pieces = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), pieces, poles)
    else:  # a box has no atoms, so the mass beside a pole would be lost
        thin = jnp.any(cells.lower == cells.upper, axis=1)
        grainy |= jnp.sum(jnp.where(thin, masses, 0)) > jnp.sum(masses) / 1000
    failure = failure.or_if(noisy | grainy, Status.PRECISION_LOSS, memo.witness[0])
    failure = failure.or_if(~jnp.isfinite(log_total), Status.OUT_OF_TRIALS, memo.witness[0])
    status, point = blame_overflow(logdensity, failure)
    efficiency = pieces.efficiency()
    # With no squeeze, every draw is checked against the hat.
    pieces = pieces.replace(log_squeeze=jnp.where(memo.trusted, pieces.log_squeeze, -jnp.inf))
    return Envelope(
        pieces, domain, efficiency, memo.trusted, memo.witness, powers, status=status, point=point
    )
