"""Metropolis steps of fixed cost, for any conditional. They are tuned in warm-up, and then frozen.

A walk is in free coordinates: the logarithm or the logit of a bounded site. Its shape adapts by the
rule of Vihola (2012), which stretches the last step's direction if that step was too easy.
"""

from collections import OrderedDict
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxsample.analysis.terms import Sites
from jaxsample.core.floats import limits, real
from jaxsample.core.record import static
from jaxsample.moves import leaps
from jaxsample.moves.carrying import Offsetting, Standardised
from jaxsample.moves.leaps import Leaps
from jaxsample.moves.small_matrices import times
from jaxsample.moves.updates import Model, Noise, Site, Step, Update
from jaxsample.trials.retry import choose, in_any_lane

LARGEST_BLOCK = 24
"""More entries than this that are coupled take turns: their covariance would not be learnt."""

_FIRST_STEP = 0.5
_HOLLOW, _BEST_RATE = 0.7, 0.28  # the least step, as a share of a typical one; and its best rate
_LONGEST_STEP = 1e15  # keeps a step finite on a target with no bounds
_LEARNING_STEPS = 4  # in a sweep of warm-up, for each entry of a block
_MOST_STEPS = 4  # in a later sweep
_WORTH_ITS_COST = 1.0  # a joint move doubles a sweep's cost, so it must double some site's jumps
_MEMORY = 0.01  # of the means by which that is judged
_FAR_IN_LOGS = 80.0  # near the end of float32, where a proper density must be falling
_LEVEL = 1e-3  # a smaller fall, between there and half as far, is rounding
_NEGLIGIBLE = 30.0  # a tail this far below the chain's own log-density is never reached


class BatchWalk(Update):
    """A step for each of a site's independent entries, each with its own scale and its own test."""

    @property
    def label(self) -> str:
        return "walk"

    def needs(self, model: Model, like: Sites, warming: bool) -> tuple[int, int]:
        return (like[self.names[0]].size,) * 2

    def first_tuning(self, model: Model, state: Sites) -> Array:
        return jnp.full_like(state[self.names[0]], _FIRST_STEP)

    def move(
        self, model: Model, state: Sites, noise: Noise, tuning: Any, gain: Array | None
    ) -> Step:
        (name,) = self.names
        old, site = state[name], model.sites[name]
        log_density, here = self._in_free_coordinates(model, state), site.freed(old)
        new, log_ratio = log_density(here + tuning * _hollowed(noise.normal(*old.shape, 1))[..., 0])
        log_ratio -= site.placed(here)[1]
        accept = (noise.log_uniform(*old.shape) < log_ratio) & (log_ratio < jnp.inf)
        if gain is not None:
            tuning = jnp.minimum(tuning * jnp.exp(gain * _surplus(log_ratio)), _LONGEST_STEP)
        accepted, num_nan = (
            jnp.mean(accept, dtype=real()),
            jnp.sum(jnp.isnan(log_ratio), dtype=real()),
        )
        return Step({name: jnp.where(accept, new, old)}, accepted, num_nan, False, tuning)

    def _in_free_coordinates(self, model: Model, state: Sites) -> Callable[[Array], Any]:
        (name,) = self.names
        site, conditional = model.sites[name], model.given(state, name)

        def at(y: Array) -> tuple[Array, Array]:
            x, log_slope = site.placed(y)
            change = conditional.by_entry(x).reshape(x.shape) + log_slope
            return x, jnp.where(site.has_room_for(x), change, -jnp.inf)

        return at

    def improper(self, model: Model, state: Sites) -> Array:
        at, site = self._in_free_coordinates(model, state), model.sites[self.names[0]]
        here = site.freed(state[self.names[0]])
        return _keeps_its_mass(lambda y: at(y)[1], here, _is_mapped(site, here))


def _hollowed(z: Array) -> Array:
    """Normals, pushed out from 0 along the last axis. A short step is a wasted one, and leaving
    those out gives half as many effective draws again (Yang and Rodriguez 2013)."""
    length = jnp.sqrt(jnp.mean(z**2, -1, keepdims=True))
    return z * (1 - _HOLLOW + _HOLLOW / jnp.maximum(length, limits().eps))


def _surplus(log_ratio: Array) -> Array:
    """Of the chance of acceptance, over the best rate."""
    return jnp.nan_to_num(jnp.exp(jnp.minimum(log_ratio, 0))) - _BEST_RATE


def _is_mapped(site: Site, y: Array) -> Array:
    ends = jnp.isfinite(site.domain[0]) | jnp.isfinite(site.domain[1])
    return jnp.ones(y.shape, bool) if site.simplex else jnp.broadcast_to(ends, y.shape)


def _keeps_its_mass(at: Callable[[Array], Array], here: Array, mapped: Array) -> Array:
    """Whether some entry has as much mass in each order of magnitude, out to the floats' end."""
    logs = jnp.array([-1, -0.5, 0.5, 1], real()).reshape(-1, *[1] * here.ndim)
    distance = jnp.abs(logs) * jnp.log(limits().max) / 2
    y = jnp.where(mapped[None], logs * _FAR_IN_LOGS, jnp.sign(logs) * jnp.exp(distance))
    values = jax.vmap(at)(jnp.concatenate([y, here[None]]))
    far = values[:-1] + jnp.where(mapped[None], 0, distance)
    outer, inner = far[::3], far[1:3]
    return jnp.any(
        (outer > inner - _LEVEL) & (outer > values[-1:] - _NEGLIGIBLE) & (outer < jnp.inf)
    )


class _Learnt(NamedTuple):
    factor: Array  # of a step; for entries that take turns, their scales
    last: Array  # where the block was after its last move
    own_jumps: Array  # the mean squared jump of each entry, by this update
    other_jumps: Array  # and by the others
    bends: Any = None  # for `Offsetting`
    leaps: Leaps | None = None


class _Walker(NamedTuple):
    y: Array
    sites: Sites
    value: Array
    learnt: _Learnt


class _Proposal(NamedTuple):
    y: Array
    jump: Array
    z: Array  # the jump, before the factor shapes it
    turn: Array  # for entries that take turns, which one moves
    log_hastings: Array
    is_leap: Array


class BlockWalk(Update):
    """Steps of several sites' entries together, or in turn if they are many."""

    carries: Standardised | Offsetting | None = static(default=None)
    optional: bool = static(default=False)  # whether other updates move all its sites too
    in_turn: bool = static(default=False)

    @property
    def label(self) -> str:
        if self.carries:
            return f"moves with {self.carries.name}"
        return "walk, in turn" if self.in_turn else "joint walk"

    @property
    def moving(self) -> tuple[Any, ...]:
        return (*self.names, self.carries.name) if self.carries else self.names

    def needs(self, model: Model, like: Sites, warming: bool) -> tuple[int, int]:
        sites = ((model.sites[name], like[name]) for name in self.names)
        size = sum(x.size - (x.size // x.shape[-1] if site.simplex else 0) for site, x in sites)
        steps = self._steps(size, warming)
        return steps * (1 if self.in_turn else size), steps * self._log_uniforms(size)

    def _log_uniforms(self, size: int) -> int:
        return 1 + leaps.LOG_UNIFORMS * (size <= leaps.LARGEST)

    def _steps(self, size: int, warming: bool) -> int:
        if self.in_turn:
            return size
        return _LEARNING_STEPS * size if warming else min((size + 1) // 2, _MOST_STEPS)

    def first_tuning(self, model: Model, state: Sites) -> _Learnt:
        y, _ = self._freed(model, state)
        scales = jnp.full_like(y, _FIRST_STEP / (1 if self.in_turn else y.size**0.5))
        learnt = _Learnt(scales if self.in_turn else jnp.diag(scales), y, 0 * y, 0 * y)
        if y.size <= leaps.LARGEST:
            learnt = learnt._replace(leaps=Leaps.around(y))
        if isinstance(self.carries, Offsetting):
            return learnt._replace(
                bends=jnp.zeros((y.size + 1, state[self.carries.name].size), real())
            )
        return learnt

    def move(
        self, model: Model, state: Sites, noise: Noise, tuning: Any, gain: Array | None
    ) -> Step:
        size = len(tuning.last)
        steps = self._steps(size, gain is not None)
        draws = (
            noise.normal(steps, 1 if self.in_turn else size),
            noise.log_uniform(steps, self._log_uniforms(size)),
        )
        if gain is not None:
            return self._walk(model, state, draws, self.reviewed(model, state, tuning, gain), gain)

        def walk() -> Step:
            return self._walk(model, state, draws, tuning, None)._replace(tuning=None)

        def stay() -> Step:
            return Step({name: state[name] for name in self.moving}, *[jnp.zeros((), real())] * 2)

        helps = jnp.any(steps * tuning.own_jumps > _WORTH_ITS_COST * tuning.other_jumps)
        step = lax.cond(in_any_lane(helps), walk, stay) if self.optional else walk()
        return step._replace(tuning=tuning)

    def reviewed(self, model: Model, state: Sites, tuning: _Learnt, gain: Any) -> _Learnt:
        """What is learnt once in each sweep of warm-up."""
        here, _ = self._freed(model, state)
        tuning = tuning._replace(other_jumps=_mean(tuning.other_jumps, (here - tuning.last) ** 2))
        if tuning.leaps is not None:
            tuning = tuning._replace(leaps=tuning.leaps.fitted(here, gain))
        if not isinstance(self.carries, Offsetting):
            return tuning
        bends = self.carries.learn(
            model, lambda y: state | self._placed(model, state, y)[0], here, tuning.bends
        )
        return tuning._replace(bends=bends)

    def _walk(self, model: Model, state: Sites, draws: Any, tuning: _Learnt, gain: Any) -> Step:
        (here, _), at = (
            self._freed(model, state),
            self._in_free_coordinates(model, state, tuning.bends),
        )

        def one(now: _Walker, step: tuple[Array, ...]) -> tuple[_Walker, Array]:
            (z, log_uniforms, i), learnt = step, now.learnt
            proposal = self._proposal(now, z, log_uniforms[1:], i, gain is not None)
            sites, value = at(proposal.y)
            log_ratio = value - now.value + proposal.log_hastings
            accept = (log_uniforms[0] < log_ratio) & (value < jnp.inf)
            if gain is not None:
                learnt = self._adapted(learnt, proposal, log_ratio, gain)
            moved = choose(accept, (proposal.y, sites, value), (now.y, now.sites, now.value))
            return _Walker(*moved, learnt), jnp.stack([accept, jnp.isnan(value)]).astype(real())

        sites, steps = {name: state[name] for name in self.moving}, len(draws[1])
        start = _Walker(here, sites, self._placed(model, state, here)[1], tuning)
        end, seen = lax.scan(one, start, (*draws, jnp.arange(steps)), unroll=steps == 1)
        learnt = end.learnt._replace(last=end.y)
        return Step(end.sites, jnp.mean(seen[:, 0]), jnp.sum(seen[:, 1]), False, learnt)

    def _proposal(
        self, now: _Walker, z: Array, log_uniforms: Array, i: Array, warming: bool
    ) -> _Proposal:
        factor, hollow, turn = now.learnt.factor, _hollowed(z), jnp.arange(now.y.size) == i
        jump = jnp.where(turn, factor * hollow, 0) if self.in_turn else times(factor, hollow)
        step = _Proposal(now.y + jump, jump, hollow, turn, jnp.zeros((), real()), jnp.bool(False))
        if now.learnt.leaps is None:
            return step
        leap, y, log_hastings = now.learnt.leaps.proposal(now.y, z, log_uniforms, warming)
        return choose(leap, _Proposal(y, y - now.y, hollow, turn, log_hastings, leap), step)

    def _adapted(
        self, learnt: _Learnt, proposal: _Proposal, log_ratio: Array, gain: Array
    ) -> _Learnt:
        surplus, gain = _surplus(log_ratio), jnp.where(proposal.is_leap, 0, gain)
        if self.in_turn:
            factor = learnt.factor * jnp.where(proposal.turn, jnp.exp(gain * surplus), 1)
        else:
            stretch = jnp.expm1(gain * surplus / 2) / jnp.sum(proposal.z**2)
            factor = learnt.factor + stretch * jnp.outer(proposal.jump, proposal.z)
        factor = jnp.where(jnp.max(jnp.abs(factor)) < _LONGEST_STEP, factor, learnt.factor)
        chance = surplus + _BEST_RATE
        return learnt._replace(
            factor=factor,
            own_jumps=_mean(learnt.own_jumps, chance * proposal.jump**2),
            leaps=learnt.leaps and learnt.leaps.tried(proposal.is_leap, chance),
        )

    def _freed(self, model: Model, state: Sites) -> tuple[Array, Any]:
        return ravel_pytree(OrderedDict((n, model.sites[n].freed(state[n])) for n in self.names))

    def _placed(self, model: Model, state: Sites, y: Array) -> tuple[Sites, Array]:
        """The sites at free coordinates; and the log-Jacobian, `-inf` if one has no room there."""
        sites, log_jacobian = {}, jnp.zeros((), real())
        for name, part in self._freed(model, state)[1](y).items():
            site = model.sites[name]
            sites[name], log_slopes = site.placed(part)
            log_jacobian += jnp.sum(log_slopes)
            if site.bounded:
                log_jacobian += jnp.where(jnp.all(site.has_room_for(sites[name])), 0, -jnp.inf)
        return sites, log_jacobian

    def _in_free_coordinates(
        self, model: Model, state: Sites, bends: Any
    ) -> Callable[[Array], Any]:
        (here, _), conditional = self._freed(model, state), model.given(state, *self.moving)
        carry = self.carries.map(model, state, bends) if self.carries else None

        def at(y: Array) -> tuple[Sites, Array]:
            sites, log_jacobian = self._placed(model, state, y)
            has_room = log_jacobian != -jnp.inf
            if carry:
                sites[self.moving[-1]], log_stretch = carry(y - here, state | sites)
                log_jacobian += log_stretch
            return sites, jnp.where(has_room, conditional.total(sites) + log_jacobian, -jnp.inf)

        return at

    def improper(self, model: Model, state: Sites) -> Any:
        if self.optional or self.in_turn:
            return False
        at = self.replace(carries=None)._in_free_coordinates(model, state, None)
        here, _ = self._freed(model, state)
        mapped = [_is_mapped(model.sites[n], model.sites[n].freed(state[n])) for n in self.names]

        def each_alone(y: Array) -> Array:
            rows = jnp.where(jnp.eye(y.size, dtype=bool), y[None], here[None])
            return jax.vmap(lambda y: at(y)[1])(rows)

        return _keeps_its_mass(each_alone, here, ravel_pytree(mapped)[0])


def _mean(so_far: Array, new: Array) -> Array:
    return so_far + _MEMORY * (new - so_far)
