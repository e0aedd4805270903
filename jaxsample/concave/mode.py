"""Bracket the mode of a log-density by the sign of its slope.

The steps suit an ordinary density. After a few rounds they alternate with halving in the order of
the floats, so the search ends within a fixed budget at any location and scale.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsample.concave.tangents import Evaluated, Tangent, contradicts, evaluate
from jaxsample.core.arguments import Domain
from jaxsample.core.floats import adjacent, halfway, limits, spread_over, step, within_floats
from jaxsample.core.status import Failure, Status, first_failure, worst
from jaxsample.tracing.compiled import compiled, set_up
from jaxsample.tracing.staging import Staged
from jaxsample.trials.loops import iterate
from jaxsample.trials.retry import choose

_SUPPORT_PROBES = 2**14  # finds a support that is 1e-4 of the floats
_PROBES_AFTER_NAN = 64  # a NaN with no finite value in sight is not worth a long search
_PLAIN_ROUNDS = 6  # enough for an ordinary density; halving starts after them
_SECANT_RANGE = (0.1, 0.9)  # of the bracket, so that each step cuts off some of it
_LONGEST_STRIDE = 0.8  # of the way to an end of the domain


class Bracket(NamedTuple):
    """The mode lies between `low` and `high`. An end whose value is not finite is only a limit."""

    low: Tangent
    high: Tangent
    failure: Failure  # until there is a failure, its point is the first NaN seen
    rounds: Array

    @staticmethod
    def of(domain: Domain) -> "Bracket":
        lower, upper = within_floats(domain)
        zero = jnp.zeros_like(lower)
        low, high = Tangent(lower, zero - jnp.inf, zero), Tangent(upper, zero - jnp.inf, zero)
        empty = first_failure((~(domain[0] < domain[1]), Status.BAD_PARAMETER))
        return Bracket(low, high, Failure(empty, zero + jnp.nan), jnp.int32(0))

    def best(self) -> Tangent:
        use_high = ~jnp.isfinite(self.low.value) | (self.high.value > self.low.value)
        return choose(use_high, self.high, self.low)

    def is_open(self, probes: int = _SUPPORT_PROBES) -> Array:
        """Whether the mode may be more than 1 above the best point, with some budget left."""
        best = self.best()
        found = jnp.isfinite(best.value)
        rise = jnp.abs(best.slope) * jnp.minimum(self.high.x - self.low.x, limits().max)
        near = (rise <= 1) | adjacent(self.low.x, self.high.x)
        budget = jnp.where(jnp.isnan(self.failure.point), probes, _PROBES_AFTER_NAN)
        budget = jnp.where(found, probes + 3 * limits().bits, budget)
        return ~(found & near) & (self.failure.status == 0) & (self.rounds < budget)

    def next_point(self) -> Array:
        found, low, high = jnp.isfinite(self.best().value), self.low.x, self.high.x
        x = jnp.where(found, self._towards_mode(), spread_over(low, high, self.rounds))
        return jnp.clip(x, step(low, 1), step(high, -1))

    def narrowed(self, new: Tangent) -> "Bracket":
        best, finite = self.best(), jnp.isfinite(new.value)
        counts = finite | jnp.isfinite(best.value)
        is_low = jnp.where(finite, new.slope > 0, new.x < best.x)
        low, high = choose(counts & is_low, new, self.low), choose(counts & ~is_low, new, self.high)
        return Bracket(low, high, self.failure, self.rounds + 1)

    def scale(self) -> Array:
        """A guess at the distance from the mode in which the log-density falls by 1."""
        both = jnp.isfinite(self.low.value) & jnp.isfinite(self.high.value)
        span, bend = self.high.x - self.low.x, self.low.slope - self.high.slope
        guess = jnp.where(
            both, jnp.sqrt(2 * span) * lax.rsqrt(bend), 1 / jnp.abs(self.best().slope)
        )
        return jnp.where((guess > 0) & (guess < jnp.inf), guess, 1)

    def _towards_mode(self) -> Array:
        low, high = self.low, self.high
        rising, falling, span = jnp.isfinite(low.value), jnp.isfinite(high.value), high.x - low.x
        secant = low.x + span * jnp.clip(low.slope / (low.slope - high.slope), *_SECANT_RANGE)
        stride = jnp.minimum(3 * jnp.abs(self.best().x) + 1, _LONGEST_STRIDE * span)
        x = jnp.where(rising & falling, secant, jnp.where(rising, low.x + stride, high.x - stride))
        halve = (self.rounds >= _PLAIN_ROUNDS) & (self.rounds % 2 == 1)
        return jnp.where(halve | jnp.isnan(x), halfway(low.x, high.x), x)


class _Search(NamedTuple):
    bracket: Bracket
    x: Array  # to evaluate next: at the end, the best point
    pending: Array

    @staticmethod
    def of(bracket: Bracket) -> "_Search":
        pending = bracket.is_open()
        return _Search(bracket, jnp.where(pending, bracket.next_point(), bracket.best().x), pending)


def find_mode(logdensity: Staged, domain: Domain, init: Array | None) -> tuple[Bracket, Array]:
    """For a concave log-density: a bracket of its mode, and its rounding error there."""
    start = _unknown(domain) if init is None else _from_points(logdensity, domain, init)
    end = iterate(_round, logdensity, start)
    return end.bracket, evaluate(logdensity, end.x).error


@set_up
def _unknown(domain: Domain) -> _Search:
    return _Search.of(Bracket.of(domain))


@compiled
def _from_points(logdensity: Staged, domain: Domain, init: Array) -> _Search:
    bracket, (points, errors) = Bracket.of(domain), evaluate(logdensity, jnp.sort(init))
    before = jax.tree.map(lambda a: jnp.roll(a, 1), points)
    status = first_failure(
        (~((bracket.low.x < points.x) & (points.x < bracket.high.x)), Status.BAD_PARAMETER),
        (jnp.isnan(points.value), Status.NAN_DENSITY),
        (contradicts(before, points, errors + jnp.roll(errors, 1)), Status.NOT_LOG_CONCAVE),
    )

    def highest(mask: Array, otherwise: Tangent) -> Tangent:
        values = jnp.where(mask & jnp.isfinite(points.value), points.value, -jnp.inf)
        chosen = jax.tree.map(lambda a: a[jnp.argmax(values)], points)
        return choose(jnp.max(values) > -jnp.inf, chosen, otherwise)

    low, high = highest(points.slope > 0, bracket.low), highest(points.slope <= 0, bracket.high)
    failure = bracket.failure.or_else(*worst(status, points.x))
    return _Search.of(Bracket(low, high, failure, bracket.rounds))


def _round(logdensity: Staged, search: _Search) -> _Search:
    return _narrow(search.bracket, evaluate(logdensity, search.x))


@set_up
def _narrow(bracket: Bracket, evaluated: Evaluated) -> _Search:
    (low, high, failure, _), (new, error) = bracket, evaluated
    both = jnp.isfinite(low.value) & jnp.isfinite(high.value)
    convex = contradicts(low, new, error) | contradicts(new, high, error)
    status = first_failure(
        (new.value == jnp.inf, Status.NOT_INTEGRABLE),
        (both & jnp.isnan(new.value), Status.NAN_DENSITY),
        (convex | (both & ~jnp.isfinite(new.value)), Status.NOT_LOG_CONCAVE),
    )
    noted = (status != 0) | (jnp.isnan(new.value) & jnp.isnan(failure.point))
    failure = Failure(status, jnp.where(noted, new.x, failure.point))
    return _Search.of(bracket.narrowed(new)._replace(failure=failure))
