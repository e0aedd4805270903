"""One draw from a log-concave density that will not be seen again, as in a Gibbs sweep.

Most lanes take a straight path: three of Halley's steps to the mode, a tangent there and one on
each side, and one trial. A lane whose tangents came out badly searches with safeguards instead,
and one whose trial was rejected refines its hull and goes on; under `vmap` only those pay for it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsample.analysis.rounding import TOO_NOISY, rounding_error
from jaxsample.concave.hull import crossing, under
from jaxsample.concave.seed import LEAST_DROP, MOST_DROP, TOWARDS_A_WALL, Found, Seed, find_seed
from jaxsample.concave.tangents import (
    Tangent,
    contradicts,
    negligible_drop,
    tangent,
    walls,
    with_slope,
)
from jaxsample.core.arguments import Domain
from jaxsample.core.floats import limits, spread_over, within_floats
from jaxsample.core.status import Failure, Status, first_failure, only_if
from jaxsample.tracing.staging import Staged, spec
from jaxsample.trials.accept import Pick, Trial, accept_one
from jaxsample.trials.bits import Stream, last_byte, to_uniform
from jaxsample.trials.retry import choose, rarely

MAX_TRIALS = 1000  # a hull accepts more than one trial in ten
_STEPS = 3
_SHORT_OF_A_WALL = 0.95  # of the way there, that one of those steps may go
_MOST_DAMPING = 1e6  # of a Newton step, or its reciprocal; beyond that Halley's factor is noise
_MOST_RISE = 1.5  # of the top's tangent on the way to a side: more shows that the mode was missed
_RETRYING, _SEARCHING = 7, 8  # about one lane in so many is rejected, and of those one must search


class Drawn(NamedTuple):
    x: Array
    seed: Seed
    failure: Failure
    trials: Array
    evaluations: Array


def draw_one(stream: Stream, logdensity: Staged, domain: Domain) -> Drawn:
    """An exact draw, with the hull that gave it."""
    seed, usable = guess_seed(logdensity, domain)
    first = _propose(logdensity, stream, seed, jnp.int32(-1))
    status = jnp.where(usable, first.judge(lambda a: a), 0)
    failure = Failure(status, only_if(status != 0, first.point))
    drawn = Drawn(first.point, seed, failure, usable.astype(jnp.int32), jnp.int32(_STEPS + 4))
    again = (status == 0) & ~(usable & first.accept)
    return rarely(
        again, lambda drawn: _go_on(stream, logdensity, domain, drawn), drawn, share=_RETRYING
    )


def _go_on(stream: Stream, logdensity: Staged, domain: Domain, drawn: Drawn) -> Drawn:
    guessed = Found(drawn.seed, drawn.failure, jnp.int32(0))
    seed, failure, searched = rarely(
        drawn.trials == 0, lambda _: find_seed(logdensity, domain, None), guessed, share=_SEARCHING
    )

    def propose(round_: Array, seed: Seed) -> Trial:
        trial = _propose(logdensity, stream, seed, round_)
        return trial._replace(judge=lambda pick: first_failure(failure.status, trial.judge(pick)))

    out, seed = accept_one(propose, spec(), MAX_TRIALS, learnt=seed)
    trials, evaluations = drawn.trials + out.trials, drawn.evaluations + searched + out.trials
    return Drawn(out.draws, seed, failure.or_else(out.status, out.point), trials, evaluations)


def guess_seed(logdensity: Staged, domain: Domain) -> tuple[Seed, Array]:
    """Three tangents found with no safeguards, and whether they make a good hull."""
    lower, upper = walls(domain)
    forward = "custom_vjp_call" not in logdensity.program.uses
    smooth = forward and not logdensity.program.calls_host

    def derivatives(x: Array) -> tuple[Array, Array, Array]:
        def first(x: Array) -> Array:
            return with_slope(logdensity, x)[1]

        (slope, bend), (_, twist) = with_slope(lambda x: with_slope(first, x), x)
        return slope, bend, twist

    def halley(_: Any, x: Array) -> Array:
        # Exact in one step for a normal and for a gamma, whose slopes are ratios of lines.
        slope, bend, twist = derivatives(x)
        newton = slope / jnp.maximum(-bend, limits().tiny)
        damping = 1 + newton * twist / (2 * jnp.minimum(bend, -limits().tiny))
        move = newton / jnp.where(
            damping > 1 / _MOST_DAMPING, jnp.minimum(damping, _MOST_DAMPING), 0.5
        )
        return x + jnp.clip(move, _SHORT_OF_A_WALL * (lower - x), _SHORT_OF_A_WALL * (upper - x))

    x = spread_over(*within_floats(domain), jnp.int32(0))
    bend = -jnp.ones_like(x)
    try:
        if smooth:
            x = lax.fori_loop(0, _STEPS, halley, x)
            bend = derivatives(x)[1]
    except NotImplementedError:  # no higher derivatives: the search needs only the first
        pass
    top = tangent(logdensity, x)
    error = rounding_error(logdensity, x)
    usable = (domain[0] < x) & (x < domain[1]) & (error <= TOO_NOISY)

    sides = []
    for outward, wall in ((-1, lower), (1, upper)):
        # Where the parabola through the top has fallen by 1.
        wanted = 2 / (jnp.sqrt(top.slope**2 - 2 * bend) - outward * top.slope)
        room = TOWARDS_A_WALL * jnp.abs(wall - x)
        distance = jnp.minimum(wanted, room)
        side = tangent(logdensity, x + outward * distance)
        drop = top.value - side.value
        usable &= ((drop >= LEAST_DROP) | (room < wanted)) & (jnp.abs(drop) <= MOST_DROP)
        usable &= (outward * top.slope * distance < _MOST_RISE) & ~contradicts(top, side, error)
        usable &= wanted > 4 * limits().eps * jnp.abs(x)
        sides.append(side)
    return Seed(sides[0], top, sides[1], lower, upper), usable


def _propose(logdensity: Staged, stream: Stream, seed: Seed, round_: Array) -> Trial:
    which, where = stream.stored().words(2 * round_ + 2)
    height, finer = stream.stored().words(2 * round_ + 3)

    # The three pieces stay scalars, so that under `vmap` each is one flat array.
    ends = [seed.lower, crossing(seed.left, seed.top), crossing(seed.top, seed.right), seed.upper]
    pieces = [under(line, ends[i], ends[i + 1]) for i, line in enumerate(seed.tangents)]
    a, b, c = (jnp.exp(piece.log_mass - seed.top.value) for piece in pieces)
    u = to_uniform(which) * (a + b + c)
    piece = choose(u < a, pieces[0], choose((u < a + b) | (c == 0), pieces[1], pieces[2]))
    new = tangent(logdensity, piece.locate(to_uniform(where, finer)))
    excess = new.value - piece.log_hat_at(new.x)

    def judge(_: Pick) -> Array:
        error = rounding_error(logdensity, new.x)
        convex = (new.value == -jnp.inf) & (seed.left.x < new.x) & (new.x < seed.right.x)
        convex |= new.value == jnp.inf
        for line in seed.tangents:
            convex |= contradicts(line, new, error)
        nan = jnp.isnan(new.value)
        return first_failure((nan, Status.NAN_DENSITY), (convex, Status.NOT_LOG_CONCAVE))

    accept = to_uniform(height, last_byte(finer)) < jnp.exp(excess)
    return Trial(new.x, accept, excess, judge, refined=_refined(seed, new))


def _refined(seed: Seed, new: Tangent) -> Seed:
    """A rejected point replaces the tangent on its side if it is nearer to 1 below the top."""
    drop = seed.top.value - new.value
    is_left, gone = new.x < seed.top.x, drop > negligible_drop()
    old = seed.top.value - jnp.where(is_left, seed.left.value, seed.right.value)
    better = (drop >= LEAST_DROP) & ~gone & ((drop - old) * (drop * old - 1) < 0)
    return Seed(
        choose(better & is_left, new, seed.left),
        seed.top,
        choose(better & ~is_left, new, seed.right),
        jnp.where(gone & (new.x < seed.left.x), new.x, seed.lower),
        jnp.where(gone & (new.x > seed.right.x), new.x, seed.upper),
    )
