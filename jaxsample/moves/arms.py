"""Adaptive rejection Metropolis sampling (Gilks, Best and Tan 1995), for many scalars at once.

A hat is laid over the log-density with no regard to the current value, and refined until a trial is
accepted. If the log-density is concave, the hat is above it and that trial is an exact draw. If
not, a Metropolis step corrects for where the hat is too low. A step of a random walk follows, which
leaves an exact draw exact, and lets the chain reach and leave what the hat has missed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsample.concave.hull import neighbours, under
from jaxsample.concave.mode import Bracket
from jaxsample.concave.tangents import Tangent, walls, with_slope
from jaxsample.core.arguments import Domain
from jaxsample.core.floats import limits, log_distance, step, within_floats
from jaxsample.trials.bits import Stream
from jaxsample.trials.pieces import Pieces
from jaxsample.trials.retry import choose, retry
from jaxsample.xla.reductions import take

# In units of the mode's width. The far ones look for other modes, poles and heavy tails.
_OFFSETS = (0.45, 0.95, 1.6, 2.6, 6.0, 16.0, 100.0, 1e4)
_SPARE = 5  # places for the points that rejected trials add
_PROBES = 256  # for the support
_CUTS, _ROUNDS = 48, 128  # rounds that may cut a loose piece, and rounds in all
_FINEST_WALK = 1e-8  # of the mode's width, where no trial was accepted and the width is suspect
_PLAIN_SHARE = 0.3  # of the walk's steps are in x itself; the rest scale its distance from an end
_LOG_LONGEST_STEP, _LOG_LONGEST_SCALING = 20.0, 4.0  # enough to reach any float in a few steps
_HEAVY_TAIL = 4.0  # a last float whose surroundings are within e**4 of the mode's mass is improper
_POLE_OF_ONE = 1 - 1e-6  # a power this strong, to rounding, has infinite mass
_CHORD_ROUNDING = 1e-3  # of its fall: rounding must not make a straight stretch look convex
_LOPSIDED = 1.5  # a piece whose ends differ in distance by e**1.5 is cut on a logarithmic scale
_LOOSE = 2.0  # a piece whose hat has e**2 times the mass surely seen is cut before any trial

Evaluate = Callable[[Array], Array]
_Tangents = Callable[[Array], tuple[Tangent, Array]]  # and where the log-density is NaN


class Moved(NamedTuple):
    """New values, whether the hat's proposal was taken, NaN proposals, and if mass is infinite."""

    x: Any
    accepted: Any
    num_nan: Array
    improper: Any = False


def arms(stream: Stream, logdensity: Evaluate, domain: Domain, x: Array) -> Moved:
    """Update a vector whose entries are independent; `logdensity` gives a value for each."""

    def evaluate(x: Array) -> tuple[Tangent, Array]:
        value, slope = with_slope(logdensity, x)
        return Tangent(x, jnp.where(jnp.isfinite(value), value, -jnp.inf), slope), jnp.isnan(value)

    ends = within_floats(walls(domain))
    centre, width = _find_mode(evaluate, domain)
    # The current value is evaluated with the rest, but then left out of the hat.
    first = jnp.column_stack([x, jax.vmap(_first_points)(centre, width, *ends)])
    points = jax.vmap(lambda x: evaluate(x)[0], 1, 1)(first)
    here = points.value[:, 0]
    points = jax.tree.map(lambda a: jnp.column_stack([a[:, 1:], *[a[:, -1]] * _SPARE]), points)
    improper = jax.vmap(_is_improper)(points, width, *domain)
    trial, hat = _adaptive_rejection(stream, evaluate, points, centre, ends)

    # Each point's weight is how far the density is above the hat there.
    weight = jnp.maximum(here - jax.vmap(_log_hat_at)(hat, x), 0)
    u, v = stream.uniforms(0, x.shape, x.dtype)
    accepted = trial.done & (jnp.log(u) < jnp.maximum(trial.excess, 0) - weight)
    x, here = choose(accepted, (trial.x, trial.value), (x, here))

    least = jnp.where(trial.done, width, _FINEST_WALK * width)
    new, log_hastings = _walk(stream.fork(0), x, centre, least, domain)
    there = jnp.where((ends[0] <= new) & (new <= ends[1]), logdensity(new), -jnp.inf)
    walked = (jnp.log(v) < there - here + log_hastings) & (there < jnp.inf)
    return Moved(jnp.where(walked, new, x), accepted, trial.num_nan, improper)


def _walk(
    stream: Stream, x: Array, centre: Array, least: Array, domain: Domain
) -> tuple[Array, Array]:
    """A step of one of many sizes: in x, or in the logarithm of its distance from an end.

    The second kind crosses a pole's many orders of magnitude; or a heavy tail's, from the centre.
    """
    (size, side), (kind, _) = (stream.uniforms(i, x.shape, x.dtype) for i in range(2))
    end = jnp.where(kind < 0.5, domain[0], domain[1])
    anchor = jnp.where(jnp.isfinite(end), end, centre)
    log_ratio = (2 * side - 1) * jnp.exp(_LOG_LONGEST_SCALING * size)
    plain = jnp.abs(kind - 0.5) < _PLAIN_SHARE / 2
    moved = x + least * (2 * side - 1) * jnp.exp(_LOG_LONGEST_STEP * size**3)
    scaled = anchor + (x - anchor) * jnp.exp(log_ratio)
    return jnp.where(plain, moved, scaled), jnp.where(plain, 0, log_ratio)


def _is_improper(points: Tangent, width: Array, lower: Array, upper: Array) -> Array:
    """Whether there is mass at an infinite end, or a pole as strong as 1 / x at a finite one."""
    top, improper = jnp.max(points.value), jnp.bool(False)
    for end, i in ((lower, 0), (upper, -1)):
        x, value, slope = (a[i] for a in points)
        tail = value + jnp.log(jnp.abs(x)) > top + jnp.log(width) - _HEAVY_TAIL
        pole = (value == top) & jnp.isfinite(slope) & (slope * (x - end) < -_POLE_OF_ONE)
        improper |= jnp.where(jnp.isinf(end), tail, pole)
    return improper & (top > -jnp.inf)


def _find_mode(evaluate: _Tangents, domain: Domain) -> tuple[Array, Array]:
    """A point near some mode, and a guess at its width."""

    def narrow(bracket: Bracket) -> Bracket:
        new, _ = evaluate(bracket.next_point())
        narrowed = bracket.narrowed(new._replace(slope=jnp.nan_to_num(new.slope)))
        ends = (narrowed.low, narrowed.high), (bracket.low, bracket.high)
        low, high = choose(bracket.is_open(_PROBES), *ends)
        return narrowed._replace(low=low, high=high)

    bracket = retry(lambda b: jnp.any(b.is_open(_PROBES)), narrow, Bracket.of(domain))
    return bracket.best().x, bracket.scale()


def _first_points(centre: Array, width: Array, lower: Array, upper: Array) -> Array:
    """In order: the walls, and points that go out from the centre and slow down before a wall."""
    distance = width * jnp.array(_OFFSETS, width.dtype)

    def towards(wall: Array) -> Array:
        room = jnp.minimum(jnp.abs(wall - centre), limits().max)
        share = distance / room
        near_wall = wall + jnp.sign(centre - wall) * room / (1 + share / 2) ** 2
        slowed = distance * (1 + share / 4) / (1 + share / 2) ** 2
        return jnp.where(share < 1, centre + jnp.sign(wall - centre) * slowed, near_wall)

    x = jnp.concatenate(
        [lower[None], towards(lower)[::-1], centre[None], towards(upper), upper[None]]
    )
    return jnp.clip(x, lower, upper)


class _Trial(NamedTuple):
    x: Array
    value: Array
    excess: Array  # over the hat
    done: Array
    num_nan: Array


class _Rejecting(NamedTuple):
    points: Tangent
    trial: _Trial
    hat: Pieces  # the one that the trial was drawn from
    round: Array


def _adaptive_rejection(
    stream: Stream, evaluate: _Tangents, points: Tangent, centre: Array, ends: Domain
) -> tuple[_Trial, Pieces]:
    """The first accepted trial of each entry, and the hat that it was drawn from."""

    def once(last: _Rejecting) -> _Rejecting:
        hat, loose = jax.vmap(_hat, (0, None))(last.points, last.round < _CUTS)
        which, where = stream.uniforms(2 * last.round + 2, centre.shape, centre.dtype)
        piece, x = jax.vmap(_next_point)(hat, loose, which, where, centre, *ends)
        new, nan = evaluate(x)
        is_trial, excess = ~jnp.any(loose, 1), new.value - piece.log_hat_at(x)
        done = is_trial & (stream.log_uniform(2 * last.round + 3, x.shape) < excess)
        done &= piece.log_mass > -jnp.inf
        num_nan = last.trial.num_nan + (nan & is_trial).astype(x.dtype)
        trial = _Trial(x, new.value, excess, done, num_nan)
        trial, hat = jax.vmap(choose)(last.trial.done, (last.trial, last.hat), (trial, hat))
        points = jax.vmap(_insert)(last.points, new, hat.log_mass)
        return _Rejecting(points, trial, hat, last.round + 1)

    def pending(last: _Rejecting) -> Array:
        return jnp.any(hopeful & ~last.trial.done) & (last.round < _ROUNDS)

    zero, hopeful = jnp.zeros_like(centre), jnp.any(points.value > -jnp.inf, 1)
    no_trial = _Trial(zero, zero, zero, jnp.zeros(zero.shape, bool), zero)
    no_hat = Pieces(*[jnp.zeros_like(points.x[:, 1:])] * 6)
    end = retry(pending, once, _Rejecting(points, no_trial, no_hat, jnp.int32(0)))
    return end.trial, end.hat


def _hat(points: Tangent, may_cut: Array) -> tuple[Pieces, Array]:
    """A piece between each two points, and which are loose.

    A piece is under the tangent at its higher end; failing that, at its lower; and under its chord
    if both fall below that, as they cannot for a concave function.
    """
    left, right = neighbours(points)
    high, low = choose(left.value >= right.value, (left, right), (right, left))
    chord = high._replace(slope=(low.value - high.value) / (low.x - high.x))
    alone = low.value == -jnp.inf
    high = high._replace(slope=jnp.where(alone, jnp.nan_to_num(high.slope), high.slope))
    slack = _CHORD_ROUNDING * (high.value - low.value)
    line = choose(low.at(high.x) > high.value + slack, low, chord)
    line = choose((high.at(low.x) >= low.value) | alone, high, line)
    empty = (high.value == -jnp.inf) | (left.x >= right.x)

    def pieces(line: Tangent) -> Pieces:
        hat = under(line, left.x, right.x)
        log_mass = jnp.nan_to_num(hat.log_mass, nan=limits().max, neginf=-jnp.inf)
        return hat.replace(log_mass=jnp.where(empty, -jnp.inf, log_mass))

    hat, seen = pieces(line), jnp.max(low.value + log_distance(left.x, right.x))
    loose = (hat.log_mass > seen + _LOOSE) & (step(left.x, 1) < right.x)
    # Once the budget of cuts is spent, what is still loose is levelled to its lower end.
    level = pieces(low._replace(slope=jnp.zeros_like(low.x)))
    return choose(loose & ~may_cut, level, hat), loose & may_cut


def _next_point(
    hat: Pieces, loose: Array, which: Array, where: Array, centre: Array, lower: Array, upper: Array
) -> tuple[Pieces, Array]:
    """A draw from the hat; or, if a piece is loose, a point that cuts the heaviest."""
    heaviest = loose & (hat.log_mass == jnp.max(hat.log_mass, where=loose, initial=-jnp.inf))
    masses = jnp.where(jnp.any(loose), heaviest.astype(centre.dtype), hat.masses())
    piece = take(hat, _by_mass(masses, which))
    cut = _cut(piece, centre, jnp.where(piece.upper <= centre, lower, upper))
    return piece, jnp.where(jnp.any(loose), cut, piece.locate(where))


def _by_mass(masses: Array, u: Array) -> Array:
    """The index at which a running sum, in a form that fuses, passes the share `u`."""
    for k in range(masses.size.bit_length()):
        masses += jnp.pad(masses, (2**k, 0))[: masses.size]
    return jnp.sum(masses < u * masses[-1])


def _cut(piece: Pieces, centre: Array, wall: Array) -> Array:
    """Halfway; on a logarithmic scale of distance from the centre or the wall, if that differs."""
    a, b = piece.lower, piece.upper
    cut, most = a / 2 + b / 2, jnp.full_like(a, _LOPSIDED)
    for anchor in (centre, wall):
        side = jnp.where(b <= anchor, -1, 1)
        near = step(anchor, side.astype(int))
        logs = [log_distance(anchor, jnp.where(end == anchor, near, end)) for end in (a, b)]
        spread = jnp.where((a == centre) | (b == centre), 0, jnp.abs(logs[0] - logs[1]))
        geometric = anchor + side * jnp.exp((logs[0] + logs[1]) / 2)
        cut, most = choose(spread > most, (geometric, spread), (cut, most))
    return jnp.clip(cut, step(a, 1), step(b, -1))


def _insert(points: Tangent, new: Tangent, log_masses: Array) -> Tangent:
    """In order, in place of the inner point with the least mass beside it; a repeated one first."""
    use = jnp.maximum(jnp.maximum(log_masses[:-1], log_masses[1:]), -limits().max)
    out = 1 + jnp.argmin(jnp.where(points.x[1:-1] == points.x[2:], -jnp.inf, use))
    index = jnp.arange(points.x.size)
    place = jnp.clip(jnp.sum((points.x < new.x) & (index != out)), 1, index.size - 2)
    source = index - (index > place).astype(int)
    source += (source >= out).astype(int)
    return jax.tree.map(lambda a, b: jnp.where(index == place, b, take(a, source)), points, new)


def _log_hat_at(hat: Pieces, x: Array) -> Array:
    inside = (hat.lower <= x) & (x <= hat.upper) & (hat.log_mass > -jnp.inf)
    return jnp.max(hat.log_hat_at(x), where=inside, initial=-jnp.inf)
