"""Move a hull's tangents to where trials would be rejected, or check that they are still true."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample.concave.hull import Hull
from jaxsample.concave.tangents import Evaluated, contradicts, evaluate, negligible_drop, walls
from jaxsample.core.arguments import Domain
from jaxsample.core.status import Failure, Status, first_failure, worst
from jaxsample.tracing.compiled import compiled, set_up
from jaxsample.tracing.staging import Staged
from jaxsample.trials.loops import iterate
from jaxsample.trials.pieces import Pieces
from jaxsample.trials.retry import choose
from jaxsample.trials.under_hat import recognise
from jaxsample.xla.reductions import running_sum, take

REFINEMENTS = 3  # after which the tangents hardly move

_NARROWEST_BAND = 1e-4  # a piece counts as having this much, so that a straight stretch keeps some
_OFF_THE_ENDS = 1e-3  # of a piece: a point at its very end might be infinite
_SLOPE_SLACK = 1e-3  # relative; the same slope from another kernel differs by its rounding


class _Refining(NamedTuple):
    hull: Hull
    outermost: tuple[
        Array, Array
    ]  # the first and last tangents stay beyond these, to slope inwards
    rounds: Array
    pending: Array


def refine(logdensity: Staged, hull: Hull, size: int) -> Hull:
    """A hull of `size` tangents. It is made of compiled parts, so an eager call may make it."""
    return iterate(_round, logdensity, _repeated(hull, size=size)).hull


@compiled
def _repeated(hull: Hull, *, size: int) -> _Refining:
    tangents = take(hull.tangents, np.arange(size) * hull.size // size)
    outermost = hull.tangents.x[0], hull.tangents.x[-1]
    return _Refining(hull.replace(tangents=tangents), outermost, jnp.int32(0), hull.status == 0)


def _round(logdensity: Staged, state: _Refining) -> _Refining:
    return _moved(state, evaluate(logdensity, _better_points(state)))


@set_up
def _better_points(state: _Refining) -> Array:
    size, (first, last) = state.hull.size, state.outermost
    x, index = _placed(state.hull.pieces, size), jnp.arange(size)
    x = jnp.where(index == 0, jnp.minimum(x, first), x)
    return jnp.where(index == size - 1, jnp.maximum(x, last), x)


def _placed(pieces: Pieces, size: int) -> Array:
    """Sorted points. A band's area goes as its width cubed, so they follow its cube root."""
    score = jnp.cbrt(pieces.masses() * jnp.maximum(1 - pieces.squeeze_share(), _NARROWEST_BAND))
    reached = running_sum(score)
    target = (jnp.arange(size, dtype=score.dtype) + 0.5) * (reached[-1] / size)
    cell = jnp.searchsorted(reached, target, method="compare_all")
    to_come = (take(reached, cell) - target) / take(score, cell)
    to_come, piece = jnp.clip(to_come, _OFF_THE_ENDS, 1 - _OFF_THE_ENDS), take(pieces, cell)
    assert piece.slope is not None
    # The cube root of an exponential hat is the same hat with a third of the slope.
    flatter = piece.replace(slope=piece.slope / 3)
    return lax.sort(flatter.locate(jnp.where(piece.slope > 0, 1 - to_come, to_come)))


@set_up
def _moved(state: _Refining, evaluated: Evaluated) -> _Refining:
    hull, rounds = _through(state.hull, evaluated), state.rounds + 1
    return _Refining(hull, state.outermost, rounds, (hull.status == 0) & (rounds < REFINEMENTS))


def _through(hull: Hull, evaluated: Evaluated) -> Hull:
    """The hull with these tangents. Points beyond the mass become its walls."""
    new, error = evaluated
    index, x = jnp.arange(hull.size), new.x
    live = new.value > jnp.max(hull.tangents.value) - negligible_drop()
    first, last = jnp.argmax(live), x.size - 1 - jnp.argmax(live[::-1])
    hollow = (first <= index) & (index <= last) & ~live
    convex = contradicts(take(new, index - 1), new, error + take(error, index - 1))
    status = first_failure(
        (jnp.isnan(new.value), Status.NAN_DENSITY),
        (convex | hollow | (new.value == jnp.inf), Status.NOT_LOG_CONCAVE),
    )
    status, point = worst(status, x)
    lower = choose(first > 0, take(x, first - 1), hull.lower)
    upper = choose(last < x.size - 1, take(x, last + 1), hull.upper)
    return Hull(take(new, jnp.clip(index, first, last)), lower, upper, status=status, point=point)


@compiled
def confirmed(logdensity: Staged, hull: Hull, domain: Domain) -> Hull:
    """The hull, failed unless the density has its tangents, and no mass beyond its walls.

    For a concave density that is all that the hat and the squeeze rest on.
    """
    old, ends = hull.tangents, jnp.stack([hull.lower, hull.upper])
    everywhere = evaluate(logdensity, jnp.concatenate([old.x, ends]))
    now, error = jax.tree.map(lambda a: a[: hull.size], everywhere)
    failure = Failure.of(hull).or_else(*recognise(old.x, old.value, now.value, error))

    slack = _SLOPE_SLACK * (jnp.abs(old.slope) + jnp.median(jnp.abs(old.slope)))
    turned = ~(jnp.abs(now.slope - old.slope) <= slack)
    inner = (ends != jnp.stack(walls(domain))) & jnp.isfinite(ends)
    leaks = inner & (everywhere.tangent.value[-2:] > jnp.max(old.value) - negligible_drop() / 2)
    wrong = first_failure((jnp.concatenate([turned, leaks]), Status.BOUND_VIOLATED))
    status, point = failure.or_else(*worst(wrong, everywhere.tangent.x))
    return hull.replace(status=status, point=point)
