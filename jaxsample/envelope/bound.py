"""The supremum of log(target / proposal), by interval branch and bound (Hansen 1980).

A cell whose upper bound is within a tolerance of the best value seen is set aside, and the rest
are split. The result is the highest bound set aside, so it is never below the supremum.
"""

import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample.analysis.overflow import blame_overflow, spills
from jaxsample.concave.tangents import probe
from jaxsample.core.arguments import Domain, as_scalar
from jaxsample.core.floats import halfway, is_float, limits, log_count, step, within_floats
from jaxsample.core.record import Record, is_concrete
from jaxsample.core.status import Failure, Report, Status, first_failure, raise_if_failed, worst
from jaxsample.envelope.cells import few_floats, warn_if_uncertified
from jaxsample.envelope.edges import kept_range, overflow_in_mass, past_the_rim
from jaxsample.envelope.search import STARTS, climb
from jaxsample.envelope.subdivide import Cells, Plan, best_axis, log_volume, subdivide
from jaxsample.interval.bounds import tighten
from jaxsample.interval.evaluate import enclose
from jaxsample.tracing.compiled import compiled, stopped
from jaxsample.tracing.staging import LogDensity, Staged
from jaxsample.trials.proposal import ProposalLike, stage_sampler
from jaxsample.trials.ratio import Ratio
from jaxsample.trials.retry import choose

TOLERANCE = 0.004
MAX_DIMENSION = 4
_REMOTE = 40.0  # a cell this far below the mass of one float at the target's peak has none


class Bound(Report):
    """A bound on `logdensity(x) - proposal.log_prob(x)`.

    Attributes:
        log_bound: The bound; infinite or NaN after a failure.
        argmax: The point with the highest ratio that was seen.
        certified: Whether the bound is proved, up to rounding, and not only searched for.
        log_ratio: The log-ratio at `argmax`.
    """

    log_bound: Array
    argmax: Any
    certified: Array
    log_ratio: Array

    _messages: ClassVar = {Status.BAD_PARAMETER: "domain is empty, or the proposal is NaN."}

    def _explain(self, status: Status) -> str:
        if status != Status.UNBOUNDED_RATIO:
            return super()._explain(status)
        return explain_unbounded(self.point, self._where(), self.log_ratio)


def explain_unbounded(point: Any, where: str, log_ratio: Array) -> str:
    """Where a ratio has no bound, and what kind of proposal would do."""
    size = max(float(jnp.max(jnp.abs(leaf))) for leaf in jax.tree.leaves(point))
    if size > 1e3:
        return (
            f"target / proposal grows without bound in the tails (seen at x = {where}). Use a "
            "proposal with heavier tails, such as a Cauchy or a Student's t, or a finite domain=. "
            "If none will do, check that the target is a logarithm, with the right sign."
        )
    if log_ratio == jnp.inf:
        return (
            f"target / proposal is infinite at x = {where}: the target has a pole there, or has "
            "mass where the proposal has none. Use a proposal that covers it, or cut it off with "
            "domain=."
        )
    return (
        f"target / proposal grows without bound towards a pole or an end at x = {where}. Use a "
        "proposal with a pole at least as strong there, such as a beta or a gamma, or js.sample."
    )


def find_bound(
    logdensity: LogDensity,
    proposal: ProposalLike,
    *,
    domain: Domain | None = None,
    throw: bool = True,
) -> Bound:
    """A bound on `logdensity(x) - proposal.log_prob(x)`, for `js.rejection`.

    For real points of up to four dimensions it is never below the supremum, and within 0.01 of it,
    also where that is only a limit. For other points it comes from a multi-start gradient search,
    and `certified` is false. `proposal.log_prob` must be `-inf` or NaN outside the proposal's
    support, or else `domain` must lie within that support.

    Raises:
        SamplingError: `UNBOUNDED_RATIO`, `NAN_DENSITY`, `NO_MASS` or `BAD_PARAMETER`.

    >>> bound = js.find_bound(lambda x: -x**2 / 2, js.dist.Laplace(0, 1))
    >>> print(f"{bound.log_bound:.1f} {abs(bound.argmax):.1f}")
    1.2 1.0
    """
    bound = bound_of(Ratio.of(logdensity, proposal, domain), proposal)
    raise_if_failed(bound, throw)
    return bound


def bound_of(ratio: Ratio, proposal: Any, tolerance: float = TOLERANCE) -> Bound:
    """`find_bound` on staged arguments."""
    point = ratio.point
    plain = isinstance(point, jax.ShapeDtypeStruct) and point.dtype == limits().dtype
    small = plain and point.ndim <= 1 and point.size <= MAX_DIMENSION
    if small and warn_if_uncertified(ratio.target, ratio.proposal):
        bound = _branch(stopped(ratio), event=point.shape, tolerance=tolerance)
        return (
            bound
            if not is_concrete(bound) or bound.certified or bound.status
            else _higher(bound, ratio, proposal)
        )
    return _search(*stopped((ratio, stage_sampler(proposal, (STARTS,)))))


def _higher(bound: Bound, ratio: Ratio, proposal: Any) -> Bound:
    """A bound that was not proved, or that of a search if it finds more."""
    searched = _search(*stopped((ratio, stage_sampler(proposal, (STARTS,)))))
    return searched if searched.log_bound > bound.log_bound else bound


def supremum(
    logdensity: Any,
    domain: Domain,
    tolerance: float = TOLERANCE,
    *,
    centre: Any = 0.0,
    power: Any = 0.0,
) -> Bound:
    """A bound on `logdensity(x) + power * log|x - centre|`, for a scalar `x`."""
    weight = _PowerLaw(centre, power, domain)
    return bound_of(Ratio.of(logdensity, weight, domain), weight, tolerance)


class _PowerLaw(Record):
    """Stands as the proposal of a ratio. Its draws are only the starts of a search."""

    centre: Any
    power: Any
    domain: Domain

    def sample(self, _: Array, shape: tuple[int, ...]) -> Array:
        return probe(*within_floats(self.domain), jnp.arange(math.prod(shape))).reshape(shape)

    def log_prob(self, x: Array) -> Array:
        return jnp.where(self.power == 0, 0, -self.power * jnp.log(jnp.abs(x - self.centre)))


def given_or_found(log_bound: Any, ratio: Ratio, proposal: Any, throw: bool) -> Bound:
    """The bound that a sampler is to use, from its argument `log_bound`."""
    if log_bound is None:
        bound = bound_of(ratio, proposal)
        raise_if_failed(bound, throw)
        return bound
    log_bound, fine = as_scalar(log_bound, "log_bound"), np.zeros((), jnp.result_type(int))
    return Bound(log_bound, None, np.False_, log_bound, status=fine)  # type: ignore[arg-type]


def status_of(bound: Bound, ratio: Ratio) -> Array:
    """Whether a sampler can use this bound."""
    unusable = ~jnp.isfinite(bound.log_bound)
    if ratio.domain:
        ordered = jnp.less if is_float(ratio.domain[0]) else jnp.less_equal
        unusable |= ~jnp.all(ordered(*ratio.domain))
    return first_failure(bound.status, (unusable, Status.BAD_PARAMETER))


def point_of_failure(bound: Bound, otherwise: Any) -> Any:
    """Where the search for the bound failed, if it did."""
    return otherwise if bound.point is None else choose(bound.status != 0, bound.point, otherwise)


@compiled
def _search(ratio: Ratio, sampler: Staged) -> Bound:
    argmax, log_ratio, status = climb(ratio, sampler)
    log_bound = log_ratio + TOLERANCE + 4 * ratio.error(argmax)
    return _report(log_bound, argmax, log_ratio, jnp.bool(False), status, argmax)


def _report(
    log_bound: Array, argmax: Any, log_ratio: Array, certified: Array, status: Array, point: Any
) -> Bound:
    failed = jnp.where(status == int(Status.UNBOUNDED_RATIO), jnp.inf, jnp.nan)
    log_bound = jnp.where(status == 0, log_bound, failed)
    return Bound(log_bound, argmax, certified, log_ratio, status=status, point=point)


class _Facts(NamedTuple):
    most: Array  # the upper bound on the log-ratio
    seen: Array  # the most that it surely reaches
    error: Array
    log_mass: Array  # an upper bound on the target's
    depth: Array  # minus the logarithm of the number of floats
    cut: Array
    axis: Array


class _Memo(NamedTuple):
    failure: Failure
    best: Array
    argmax: Array
    bound: Array  # the highest among the cells set aside
    log_grain: Array
    refuted: Array  # the highest bound that the functions themselves contradict


def _value(ratio: Ratio, x: Array) -> tuple[Array, Array]:
    """The log-ratio anywhere, in the proposal's support or not, and its rounding error."""
    target, proposal, error = ratio.target(x), ratio.proposal(x), ratio.error(x)
    # Far out, or where the target is mostly rounding, the proposal may merely have overflowed.
    overflowed = (error >= 1) | (jnp.any(jnp.abs(x) > 1e9) & (spills(ratio.proposal, x).lost > 0))
    beyond = jnp.where((target > -jnp.inf) & ~overflowed, jnp.inf, -jnp.inf)
    value = jnp.where(proposal > -jnp.inf, target - proposal, beyond)
    return jnp.where((target == -jnp.inf) | (proposal == jnp.inf), -jnp.inf, value), error


def _measure(ratio: Ratio, lower: Array, upper: Array) -> Any:
    target, proposal = (enclose(fn, lower, upper) for fn in (ratio.target, ratio.proposal))
    bounds = tighten(target - proposal, lower, upper, lambda x: _value(ratio, x))
    sure = jnp.where(jnp.isnan(bounds.values), -jnp.inf, bounds.values - 4 * bounds.errors)
    seen, point = choose(sure[0] >= sure[1], *zip(sure, bounds.points, strict=True))
    targets, proposals = (jax.vmap(fn)(bounds.points) for fn in (ratio.target, ratio.proposal))

    depth = -jnp.max(log_count(lower, upper))
    # Outside the proposal's support a NaN is no error, but it takes a look to rule out an island.
    outside = ~jnp.any(proposals > -jnp.inf) & (seen == -jnp.inf)
    outside &= -depth < (limits().bits - 8) * math.log(2)
    far, dropped = past_the_rim(lower, upper, targets, target.value.hi)
    nan = jnp.all(jnp.isnan(bounds.values)) & ~far
    most = jnp.where((target.value.hi == -jnp.inf) | outside | nan | dropped, -jnp.inf, bounds.hi)
    status = first_failure(
        (seen == jnp.inf, Status.UNBOUNDED_RATIO),
        (nan & ~few_floats(lower, upper), Status.NAN_DENSITY),
    )
    if lower.ndim:
        axis = best_axis(lower, upper, bounds.steepness, jnp.arcsinh(upper) - jnp.arcsinh(lower))
        cut = _box_cut(lower[axis], upper[axis])
    else:
        axis, cut = jnp.zeros((), int), halfway(lower, upper)
    log_mass = jnp.nan_to_num(target.value.hi, nan=jnp.inf) + log_volume(lower, upper)
    facts = _Facts(most, seen, jnp.min(bounds.errors), log_mass, depth, cut, axis.astype(cut.dtype))
    grain = jnp.where(jnp.isfinite(targets[0]), targets[0], -jnp.inf)
    return facts, (
        status,
        point,
        seen,
        grain + log_volume(bounds.points[0], bounds.points[0]),
        bounds.refuted,
    )


def _box_cut(a: Array, b: Array) -> Array:
    """Halve near the origin; far from it, step outwards by squaring."""
    near, far = jnp.minimum(jnp.abs(a), jnp.abs(b)), jnp.maximum(jnp.abs(a), jnp.abs(b))
    outward = jnp.minimum(jnp.maximum(4, near**2), jnp.sqrt(jnp.maximum(near, 1)) * jnp.sqrt(far))
    cut = jnp.where((a < -1) & (b > 1), 0, jnp.where(b >= far, outward, -outward))
    return jnp.where(far > 16 * jnp.where(a * b < 0, 1, jnp.maximum(near, 1)), cut, a / 2 + b / 2)


def _plan(cells: Cells, news: Any, valid: Array, memo: _Memo, tolerance: float) -> Plan:
    status, points, seen, grains, refuted = news
    index = jnp.argmax(jnp.where(valid, seen, -jnp.inf))
    better = valid[index] & (seen[index] > memo.best)
    best, argmax = choose(better, (seen[index], points[index]), (memo.best, memo.argmax))
    log_grain = jnp.maximum(memo.log_grain, jnp.max(jnp.where(valid, grains, -jnp.inf)))
    failure = memo.failure.or_else(*worst(jnp.where(valid, status, 0), points))

    refuted = jnp.maximum(memo.refuted, jnp.max(jnp.where(valid, refuted, -jnp.inf)))

    facts = cells.facts
    # Far out, two equal tails cancel only in ever smaller cells, and at last not at all. Where the
    # target has no mass, such a cell is judged by the points seen in it.
    narrow = -facts.depth < (limits().nmant - 6) * math.log(2)
    remote = facts.log_mass < log_grain - _REMOTE
    unjudged = remote & (narrow | (facts.error > 0.01) | (cells.lower.ndim > 1))
    single = jnp.all((cells.lower == cells.upper).reshape(facts.most.size, -1), axis=1)
    # Rounding excuses a cell only if it was measured where the ratio is about at its highest.
    excused = ~remote & (facts.seen + 16 * facts.error >= best - 1)
    settled = (facts.most <= best + tolerance + jnp.where(excused, 8 * facts.error, 0)) | single
    bound = jnp.max(jnp.where(cells.live & settled & ~unjudged, facts.most, -jnp.inf))
    live = cells.live & ~settled & ~unjudged
    # When room is short, finish the smallest cells first.
    score = jnp.where(jnp.mean(live, dtype=best.dtype) < 0.75, facts.most, facts.depth)
    memo = _Memo(failure, best, argmax, jnp.maximum(memo.bound, bound), log_grain, refuted)
    return Plan(live, jnp.where(live & (failure.status == 0), score, -jnp.inf), memo)


@compiled
def _branch(ratio: Ratio, *, event: tuple[int, ...], tolerance: float) -> Bound:
    ends = ratio.domain or (-jnp.inf, jnp.inf)
    lower, upper = (jnp.full(event, end, limits().dtype) for end in ends)
    domain = lower, upper
    first = kept_range(ratio.target, domain)
    nowhere, nothing = jnp.full_like(lower, jnp.nan), jnp.full((), -jnp.inf, lower.dtype)
    failure = Failure(first_failure((~jnp.all(lower < upper), Status.BAD_PARAMETER)), nowhere)
    size = 2**14 if event else 2**11
    cells, memo = subdivide(
        lambda lower, upper, _: ratio.map((lower, upper), lambda cell: _measure(ratio, *cell)),
        lambda *args: _plan(*args, tolerance),  # type: ignore[call-arg]
        *first,
        _Memo(failure, nothing, nowhere, nothing, nothing, nothing),
        size,
        size // 32,
    )
    log_ratio, error = _value(ratio, memo.argmax)
    growth = jnp.stack([_growth(ratio, memo.argmax, axis, domain) for axis in range(lower.size)])
    reached = log_ratio + 2 * error + jnp.sum(growth)
    bound = jnp.maximum(memo.bound, jnp.max(jnp.where(cells.live, cells.facts.most, -jnp.inf)))
    # If room ran out with the proof far from done, the best point is the more useful answer.
    certified = (bound < reached + 1) & ~(memo.refuted > reached - _REMOTE)
    bound = jnp.where(certified, jnp.maximum(bound, reached), reached + TOLERANCE)
    failure = memo.failure.or_if(memo.best == -jnp.inf, Status.NO_MASS, memo.argmax)
    failure = failure.or_if(reached == jnp.inf, Status.UNBOUNDED_RATIO, memo.argmax)
    if not event:
        failure = failure.or_else(*overflow_in_mass(ratio.target, first, domain, memo.log_grain))
    status, point = blame_overflow(ratio.target, failure)
    return _report(bound, memo.argmax, log_ratio, certified, status, point)


def _growth(ratio: Ratio, x: Array, axis: int, domain: Any) -> Array:
    """How much more the log-ratio rises along an axis, beyond where the floats can follow it.

    It is unbounded if it gains as much in each of two equal steps, on a logarithmic scale, towards
    the best point: from inside a tail, or from either side of a pole.
    """
    along = jnp.arange(x.size).reshape(x.shape) == axis
    here = x.ravel()[axis]
    gap = jnp.where(jnp.abs(here) < 1e-12, here, step(here, 1) - here)
    factors = jnp.array([[1, 1 / 4, 1 / 16, 2, 4]], x.dtype)
    offsets = jnp.array([[16, 256, 4096, 0, 0], [-16, -256, -4096, 0, 0]], x.dtype)

    def at(coordinate: Array) -> tuple[Array, Array]:
        point = jnp.where(along, coordinate, x)
        value, error = _value(ratio, point)
        inside = jnp.all((domain[0] < point) & (point < domain[1])) | jnp.isinf(coordinate)
        return jnp.where(inside, value, jnp.nan), error

    points = jnp.concatenate([here * factors, here + gap * offsets])
    values, errors = (a.reshape(3, 5) for a in ratio.map(points.ravel(), at))
    last, before = values[:, 0] - values[:, 1], values[:, 1] - values[:, 2]
    steady = (last > 0.005 + 4 * errors[:, 0]) & (last > 0.7 * before)
    # A tail is open if nothing further out is surely lower; an overflow proves nothing.
    further = values[0, 3:] + 4 * errors[0, 3:]
    end = jnp.where(here > 0, domain[1], domain[0]).ravel()[axis]
    overflow = ~jnp.isfinite(further) & (jnp.abs(here) > 1e9)
    tail = jnp.isinf(end) & (jnp.abs(here) > 1e-12) & jnp.all((further >= values[0, 0]) | overflow)
    tail |= jnp.isinf(end) & (errors[0, 0] > 1)
    pole = jnp.any(steady[1:] & (before[1:] < 2 * last[1:]))
    remaining = jnp.where(tail & (last[0] > 0), jnp.minimum(last[0], TOLERANCE), 0)
    # An open end, where the supremum may be a limit, is one float further on.
    one_float = jnp.max(last[1:] / 120, where=jnp.isfinite(last[1:]), initial=0)
    remaining = jnp.maximum(remaining, jnp.minimum(one_float, TOLERANCE))
    return jnp.where(pole | (tail & steady[0]), jnp.inf, remaining)
