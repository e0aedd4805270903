"""Find three good tangents to a concave log-density: near its mode, and one on each side.

Both searches take steps that suit an ordinary density, and after a few rounds alternate them with
halving in the order of the floats, so they end within a fixed budget at any location and scale.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsample.analysis.rounding import TOO_NOISY, rounding_error, tolerance
from jaxsample.core.arguments import Domain
from jaxsample.core.floats import (
    adjacent,
    from_ordinal,
    halfway,
    limits,
    ordinal,
    step,
    within_floats,
)
from jaxsample.core.status import Failure, Status, first_failure, worst
from jaxsample.tracing.staging import Staged
from jaxsample.trials.retry import choose, retry

_SUPPORT_PROBES = 2**14
GOOD_DROP = (0.25, 4.0)  # below the mode; a normal is served best by 1, at 1.4 sd


class Tangent(NamedTuple):
    """The log-density and its slope at `x`."""

    x: Array
    value: Array
    slope: Array

    def at(self, x: Array) -> Array:
        return self.value + self.slope * (x - self.x)


class Seed(NamedTuple):
    """Three tangents, and the interval outside which there is no mass."""

    left: Tangent
    top: Tangent
    right: Tangent
    lower: Array
    upper: Array


def tangent(logdensity: Staged, x: Array) -> Tangent:
    """Evaluate. A finite value with no usable slope becomes NaN."""
    forward = "custom_vjp_call" not in logdensity.program.uses
    value, slope = with_slope(logdensity, x, forward)
    return Tangent(x, jnp.where(jnp.isfinite(value) & ~jnp.isfinite(slope), jnp.nan, value), slope)


def with_slope(fn: Any, x: Array, forward: bool = True) -> tuple[Any, Any]:
    """Value and derivative. Forward mode takes no NaN from the unused branch of a `where`."""
    return jax.jvp(fn, (x,), (jnp.ones_like(x),)) if forward else jax.value_and_grad(fn)(x)


def negligible_drop() -> float:
    """A concave log-density that has fallen this far has less mass beyond than any float holds."""
    return -math.log(limits().tiny)


def contradicts(p: Tangent, q: Tangent, error: Array) -> Array:
    """Whether either finite point lies above the other's tangent, beyond rounding."""

    def above(a: Tangent, b: Tangent) -> Array:
        noise = error + limits().eps * (jnp.abs(a.value) + jnp.abs(b.value))
        rise = a.slope * (b.x - a.x)
        return b.value - (a.value + rise) > tolerance(noise) + jnp.abs(rise) * 2.0**-12

    return jnp.isfinite(p.value) & jnp.isfinite(q.value) & (above(p, q) | above(q, p))


def find_seed(
    logdensity: Staged, domain: Domain, init: Array | None
) -> tuple[Seed, Failure, Array]:
    """The seed, what went wrong if anything did, and the number of evaluations."""
    bracket = _start(logdensity, domain, init)
    bracket = retry(Bracket.pending, lambda bracket: _narrow(logdensity, bracket), bracket)
    top = bracket.best()
    lost = jnp.where(jnp.isnan(bracket.failure.point), int(Status.NO_MASS), int(Status.NAN_DENSITY))
    failure = bracket.failure.or_else(
        first_failure((~jnp.isfinite(top.value), lost)), bracket.failure.point
    )
    error = rounding_error(logdensity, top.x)
    noisy = first_failure(
        (jnp.abs(top.x) > limits().max / 4, Status.NOT_INTEGRABLE),
        (error > TOO_NOISY, Status.PRECISION_LOSS),
    )
    failure = failure.or_else(noisy, top.x)

    sides, failure, rounds = retry(
        lambda s: ~jnp.all(s[0].done) & (s[1].status == 0) & (s[2] < 3 * limits().bits),
        lambda s: _widen(logdensity, top, *s),
        (_Sides.start(top, bracket.scale(), jnp.stack(walls(domain))), failure, jnp.int32(0)),
    )
    failure = failure.or_else(*worst(*sides.verdict(top)))
    spacing = step(jnp.abs(top.x), 1) - jnp.abs(top.x)
    few_floats = jnp.max(sides.distance) < 2 * spacing
    failure = failure.or_if(few_floats, Status.PRECISION_LOSS, top.x)
    evaluations = bracket.rounds + 2 * rounds + (0 if init is None else init.size)
    left, right = (Tangent(*(a[i] for a in sides.edge)) for i in range(2))
    return Seed(left, top, right, *sides.wall), failure, evaluations


def walls(domain: Domain) -> Domain:
    """The first and last floats of a domain, or its infinite ends."""
    lower, upper = domain
    return (
        jnp.where(jnp.isinf(lower), lower, step(lower, 1)),
        jnp.where(jnp.isinf(upper), upper, step(upper, -1)),
    )


class Bracket(NamedTuple):
    """The mode lies between `low` and `high`. An end whose value is not finite is only a limit."""

    low: Tangent
    high: Tangent
    failure: Failure  # until there is a failure, its point is the first NaN seen
    rounds: Array

    def best(self) -> Tangent:
        use_high = ~jnp.isfinite(self.low.value) | (self.high.value > self.low.value)
        return choose(use_high, self.high, self.low)

    @staticmethod
    def of(domain: Domain) -> "Bracket":
        lower, upper = within_floats(domain)
        zero = jnp.zeros_like(lower)
        low, high = Tangent(lower, zero - jnp.inf, zero), Tangent(upper, zero - jnp.inf, zero)
        empty = first_failure((~(domain[0] < domain[1]), Status.BAD_PARAMETER))
        return Bracket(low, high, Failure(empty, zero + jnp.nan), jnp.int32(0))

    def pending(self, probes: int = _SUPPORT_PROBES) -> Array:
        best = self.best()
        found = jnp.isfinite(best.value)
        rise = jnp.abs(best.slope) * jnp.minimum(self.high.x - self.low.x, limits().max)
        near = (rise <= 1) | adjacent(self.low.x, self.high.x)
        # A NaN with no finite value in sight is not worth a long search.
        budget = jnp.where(jnp.isnan(self.failure.point), probes, 64)
        budget = jnp.where(found, probes + 3 * limits().bits, budget)
        return ~(found & near) & (self.failure.status == 0) & (self.rounds < budget)

    def next_point(self) -> Array:
        found, low, high = jnp.isfinite(self.best().value), self.low.x, self.high.x
        x = jnp.where(found, _towards_mode(self), probe(low, high, self.rounds))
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


def _start(logdensity: Staged, domain: Domain, init: Array | None) -> Bracket:
    low, high, failure, _ = Bracket.of(domain)
    if init is not None:
        points = logdensity.map(jnp.sort(init), lambda x: tangent(logdensity, x))
        errors = logdensity.map(points.x, lambda x: rounding_error(logdensity, x))
        inside = (low.x < points.x) & (points.x < high.x)
        before = jax.tree.map(lambda a: jnp.roll(a, 1), points)
        status = first_failure(
            (~inside, Status.BAD_PARAMETER),
            (jnp.isnan(points.value), Status.NAN_DENSITY),
            (contradicts(before, points, errors + jnp.roll(errors, 1)), Status.NOT_LOG_CONCAVE),
        )
        failure = failure.or_else(*worst(status, points.x))

        def highest(mask: Array, otherwise: Tangent) -> Tangent:
            values = jnp.where(mask & jnp.isfinite(points.value), points.value, -jnp.inf)
            chosen = jax.tree.map(lambda a: a[jnp.argmax(values)], points)
            return choose(jnp.max(values) > -jnp.inf, chosen, otherwise)

        low, high = highest(points.slope > 0, low), highest(points.slope <= 0, high)
    return Bracket(low, high, failure, jnp.int32(0))


def _narrow(logdensity: Staged, bracket: Bracket) -> Bracket:
    low, high, failure, _ = bracket
    new = tangent(logdensity, bracket.next_point())
    finite, error = jnp.isfinite(new.value), rounding_error(logdensity, new.x)
    both = jnp.isfinite(low.value) & jnp.isfinite(high.value)
    convex = contradicts(low, new, error) | contradicts(new, high, error)
    status = first_failure(
        (new.value == jnp.inf, Status.NOT_INTEGRABLE),
        (both & jnp.isnan(new.value), Status.NAN_DENSITY),
        (convex | (both & ~finite), Status.NOT_LOG_CONCAVE),
    )
    noted = (status != 0) | (jnp.isnan(new.value) & jnp.isnan(failure.point))
    return bracket.narrowed(new)._replace(
        failure=Failure(status, jnp.where(noted, new.x, failure.point))
    )


def _towards_mode(bracket: Bracket) -> Array:
    low, high, _, rounds = bracket
    rising, falling = jnp.isfinite(low.value), jnp.isfinite(high.value)
    span = high.x - low.x
    secant = low.x + span * jnp.clip(low.slope / (low.slope - high.slope), 0.1, 0.9)
    stride = jnp.minimum(3 * jnp.abs(bracket.best().x) + 1, 0.8 * span)
    x = jnp.where(rising & falling, secant, jnp.where(rising, low.x + stride, high.x - stride))
    return jnp.where(((rounds >= 6) & (rounds % 2 == 1)) | jnp.isnan(x), halfway(low.x, high.x), x)


def probe(lower: Array, upper: Array, index: Array) -> Array:
    """Points that fill the domain, in turn at the scale of 1 and evenly among the floats."""
    # The golden-ratio sequence, started off-centre: a kink is most often at a round number.
    word = (index // 2).astype(jnp.uint32) * jnp.uint32(0x9E3779B9) + jnp.uint32(0x9E3779B9)
    u = (word.astype(lower.dtype) + 0.5) * 2.0**-32
    odds, wide = u / (1 - u), limits().max
    near = jnp.where(
        lower > -wide,
        jnp.where(upper < wide, lower * (1 - u) + upper * u, lower + odds),
        jnp.where(upper < wide, upper - odds, (odds - 1 / odds) / 2),
    )
    first, last = ordinal(lower), ordinal(upper)
    rank = first.astype(lower.dtype) * (1 - u) + last.astype(lower.dtype) * u
    return jnp.where(index % 2 == 0, near, from_ordinal(rank.astype(first.dtype)))


class _Sides(NamedTuple):
    """The searches to the left and right, in distances from the top: too near, next, too far."""

    edge: Tangent
    wall: Array
    near: Array
    distance: Array
    far: Array
    far_is_nan: Array
    done: Array

    @staticmethod
    def start(top: Tangent, scale: Array, wall: Array) -> "_Sides":
        far, edge = jnp.minimum(jnp.abs(wall - top.x), limits().max), [jnp.full(2, a) for a in top]
        first, no = jnp.minimum(scale, 0.7 * far), jnp.zeros(2, bool)
        return _Sides(Tangent(*edge), wall, jnp.zeros_like(far), first, far, no, far == 0)

    def verdict(self, top: Tangent) -> tuple[Array, Array]:
        level = top.value - self.edge.value < GOOD_DROP[0]
        status = first_failure(
            (level & self.far_is_nan, Status.NAN_DENSITY),
            (level & jnp.isinf(self.wall), Status.NOT_INTEGRABLE),
        )
        return status, jnp.where(self.far_is_nan, _away(top, self.far), self.wall)


def _away(top: Tangent, distance: Array) -> Array:
    x = top.x + jnp.array([-1, 1], distance.dtype) * distance
    return jnp.clip(x, -limits().max, limits().max)


def _widen(logdensity: Staged, top: Tangent, sides: _Sides, failure: Failure, rounds: Array) -> Any:
    x = jnp.clip(_away(top, sides.distance), *sides.wall)
    new, error = jax.vmap(lambda x: (tangent(logdensity, x), rounding_error(logdensity, x)))(x)
    convex = ~sides.done & (contradicts(top, new, error) | (new.value == jnp.inf))
    failure = failure.or_else(*worst(first_failure((convex, Status.NOT_LOG_CONCAVE)), x))
    return choose(sides.done, sides, _learn(sides, top, new, rounds)), failure, rounds + 1


def _learn(side: _Sides, top: Tangent, new: Tangent, rounds: Array) -> _Sides:
    drop, tried = top.value - new.value, side.distance
    close, good = drop < GOOD_DROP[0], (drop >= GOOD_DROP[0]) & (drop <= GOOD_DROP[1])
    near, far = jnp.where(close, tried, side.near), jnp.where(close, side.far, tried)
    far_is_nan = jnp.where(close, side.far_is_nan, jnp.isnan(drop))
    has_outer = top.value - side.edge.value > GOOD_DROP[1]
    usable = jnp.where(close, ~has_outer, drop <= negligible_drop())

    guess = tried * jnp.where(drop > 0, jnp.clip(lax.rsqrt(drop), 1 / 16, 16), 4)
    guess = jnp.where(
        (near < guess) & (guess < far) & (drop < jnp.inf), guess, 0.3 * near + 0.7 * far
    )
    guess = jnp.where((rounds >= 3) & (rounds % 2 == 1), halfway(near, far), guess)
    cornered = adjacent(_away(top, near), _away(top, far)) | adjacent(near, far)
    done = good | cornered | ((near >= far / 2) & (~far_is_nan | has_outer))
    wall = jnp.where(drop > negligible_drop(), new.x, side.wall)
    edge = choose(usable, new, side.edge)
    return _Sides(edge, wall, near, jnp.where(done, tried, guess), far, far_is_nan, done)
