"""Find three good tangents to a concave log-density: near its mode, and one on each side."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsample.analysis.rounding import TOO_NOISY
from jaxsample.concave.mode import Bracket, find_mode
from jaxsample.concave.tangents import (
    Evaluated,
    Tangent,
    contradicts,
    evaluate,
    negligible_drop,
    walls,
)
from jaxsample.core.arguments import Domain
from jaxsample.core.floats import adjacent, halfway, limits, step
from jaxsample.core.status import Failure, Status, first_failure, worst
from jaxsample.tracing.compiled import set_up
from jaxsample.tracing.staging import Staged
from jaxsample.trials.loops import iterate
from jaxsample.trials.retry import choose

LEAST_DROP, MOST_DROP = 0.25, 4.0
"""How far below the mode a good tangent touches. A normal is served best by 1, at 1.4 sd."""

TOWARDS_A_WALL = 0.7
"""The most of the way to a wall that one step goes."""

_PLAIN_ROUNDS = 3  # enough for an ordinary density; halving in the order of the floats follows
_MOST_RESCALING = 16  # of a distance, in one round


class Seed(NamedTuple):
    """Three tangents, and the interval outside which there is no mass."""

    left: Tangent
    top: Tangent
    right: Tangent
    lower: Array
    upper: Array

    @property
    def tangents(self) -> tuple[Tangent, Tangent, Tangent]:
        return self.left, self.top, self.right


class Found(NamedTuple):
    """What `find_seed` did."""

    seed: Seed
    failure: Failure
    evaluations: Array


def find_seed(logdensity: Staged, domain: Domain, init: Array | None) -> Found:
    """It is made of compiled parts, so an eager call may make it."""
    top, start = _from_the_top(*find_mode(logdensity, domain, init), domain)
    end = iterate(_round, (logdensity, top), start)
    return _conclude(top, end, given=0 if init is None else init.size)


class _Sides(NamedTuple):
    """The searches to the left and right, in distances from the top: too near, next, too far."""

    edge: Tangent
    wall: Array
    near: Array
    distance: Array
    far: Array
    far_is_nan: Array
    done: Array


class _Search(NamedTuple):
    sides: _Sides
    failure: Failure
    rounds: Array
    earlier: Array  # evaluations spent on the mode
    x: Array  # to evaluate next
    pending: Array

    @staticmethod
    def of(
        top: Tangent, sides: _Sides, failure: Failure, rounds: Array, earlier: Array
    ) -> "_Search":
        x = jnp.clip(_away(top, sides.distance), *sides.wall)
        pending = ~jnp.all(sides.done) & (failure.status == 0) & (rounds < 3 * limits().bits)
        return _Search(sides, failure, rounds, earlier, x, pending)


@set_up
def _from_the_top(bracket: Bracket, error: Array, domain: Domain) -> tuple[Tangent, _Search]:
    top, first_nan = bracket.best(), bracket.failure.point
    lost = jnp.where(jnp.isnan(first_nan), int(Status.NO_MASS), int(Status.NAN_DENSITY))
    failure = bracket.failure.or_else(first_failure((~jnp.isfinite(top.value), lost)), first_nan)
    failure = failure.or_if(jnp.abs(top.x) > limits().max / 4, Status.NOT_INTEGRABLE, top.x)
    failure = failure.or_if(error > TOO_NOISY, Status.PRECISION_LOSS, top.x)

    wall, edge = jnp.stack(walls(domain)), Tangent(*(jnp.full(2, a) for a in top))
    far = jnp.minimum(jnp.abs(wall - top.x), limits().max)
    first = jnp.minimum(bracket.scale(), TOWARDS_A_WALL * far)
    sides = _Sides(edge, wall, jnp.zeros_like(far), first, far, jnp.zeros(2, bool), far == 0)
    return top, _Search.of(top, sides, failure, jnp.int32(0), bracket.rounds)


def _away(top: Tangent, distance: Array) -> Array:
    x = top.x + jnp.array([-1, 1], distance.dtype) * distance
    return jnp.clip(x, -limits().max, limits().max)


def _round(data: tuple[Staged, Tangent], search: _Search) -> _Search:
    return _widen(data[1], search, evaluate(data[0], search.x))


@set_up
def _widen(top: Tangent, search: _Search, evaluated: Evaluated) -> _Search:
    sides, (new, error) = search.sides, evaluated
    convex = ~sides.done & (contradicts(top, new, error) | (new.value == jnp.inf))
    failure = search.failure.or_else(*worst(first_failure((convex, Status.NOT_LOG_CONCAVE)), new.x))
    sides = choose(sides.done, sides, _learn(sides, top, new, search.rounds))
    return _Search.of(top, sides, failure, search.rounds + 1, search.earlier)


def _learn(side: _Sides, top: Tangent, new: Tangent, rounds: Array) -> _Sides:
    drop, tried = top.value - new.value, side.distance
    close, good = drop < LEAST_DROP, (drop >= LEAST_DROP) & (drop <= MOST_DROP)
    near, far = jnp.where(close, tried, side.near), jnp.where(close, side.far, tried)
    far_is_nan = jnp.where(close, side.far_is_nan, jnp.isnan(drop))

    # A tangent that is too far out still bounds the tail, which one that is too near does not.
    has_outer = top.value - side.edge.value > MOST_DROP
    edge = choose(jnp.where(close, ~has_outer, drop <= negligible_drop()), new, side.edge)
    wall = jnp.where(drop > negligible_drop(), new.x, side.wall)

    cornered = adjacent(_away(top, near), _away(top, far)) | adjacent(near, far)
    done = good | cornered | ((near >= far / 2) & (~far_is_nan | has_outer))
    distance = jnp.where(done, tried, _next_distance(tried, drop, near, far, rounds))
    return _Sides(edge, wall, near, distance, far, far_is_nan, done)


def _next_distance(tried: Array, drop: Array, near: Array, far: Array, rounds: Array) -> Array:
    """Where a parabola would have fallen by 1, if that is between `near` and `far`."""
    factor = jnp.clip(lax.rsqrt(drop), 1 / _MOST_RESCALING, _MOST_RESCALING)
    guess = tried * jnp.where(drop > 0, factor, 4)
    between = (1 - TOWARDS_A_WALL) * near + TOWARDS_A_WALL * far
    guess = jnp.where((near < guess) & (guess < far) & (drop < jnp.inf), guess, between)
    return jnp.where((rounds >= _PLAIN_ROUNDS) & (rounds % 2 == 1), halfway(near, far), guess)


@set_up
def _conclude(top: Tangent, search: _Search, *, given: int) -> Found:
    sides = search.sides
    level = top.value - sides.edge.value < LEAST_DROP
    status = first_failure(
        (level & sides.far_is_nan, Status.NAN_DENSITY),
        (level & jnp.isinf(sides.wall), Status.NOT_INTEGRABLE),
    )
    where = jnp.where(sides.far_is_nan, _away(top, sides.far), sides.wall)
    failure = search.failure.or_else(*worst(status, where))
    spacing = step(jnp.abs(top.x), 1) - jnp.abs(top.x)
    failure = failure.or_if(jnp.max(sides.distance) < 2 * spacing, Status.PRECISION_LOSS, top.x)
    left, right = (Tangent(*(a[i] for a in sides.edge)) for i in range(2))
    evaluations = given + search.earlier + 2 * search.rounds
    return Found(Seed(left, top, right, *sides.wall), failure, evaluations)
