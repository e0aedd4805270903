"""Metropolis steps for entries that are coupled.

The steps' shape adapts by the rule of Vihola (2012), which stretches the last step's direction if
that step was too easy.
"""

from collections import OrderedDict
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxsample.analysis.terms import Sites
from jaxsample.core.floats import real
from jaxsample.core.record import static
from jaxsample.moves import leaps
from jaxsample.moves.carrying import Offsetting, Standardised
from jaxsample.moves.leaps import Leaps
from jaxsample.moves.small_matrices import times
from jaxsample.moves.tuned import (
    BEST_RATE,
    FIRST_STEP,
    LONGEST_STEP,
    hollowed,
    is_mapped,
    keeps_its_mass,
    surplus,
)
from jaxsample.moves.updates import Model, Noise, Step, Update
from jaxsample.trials.retry import choose, in_any_lane

LARGEST_BLOCK = 24
"""More entries than this that are coupled take turns: their covariance would not be learnt."""

_LEARNING_STEPS = 4  # in a sweep of warm-up, for each entry of a block
_MOST_STEPS = 4  # in a later sweep
_WORTH_ITS_COST = 1.0  # a joint move doubles a sweep's cost, so it must double some site's jumps
_MEMORY = 0.01  # of the means by which that is judged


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
        scales = jnp.full_like(y, FIRST_STEP / (1 if self.in_turn else y.size**0.5))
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
        factor, hollow, turn = now.learnt.factor, hollowed(z), jnp.arange(now.y.size) == i
        jump = jnp.where(turn, factor * hollow, 0) if self.in_turn else times(factor, hollow)
        step = _Proposal(now.y + jump, jump, hollow, turn, jnp.zeros((), real()), jnp.bool(False))
        if now.learnt.leaps is None:
            return step
        leap, y, log_hastings = now.learnt.leaps.proposal(now.y, z, log_uniforms, warming)
        return choose(leap, _Proposal(y, y - now.y, hollow, turn, log_hastings, leap), step)

    def _adapted(
        self, learnt: _Learnt, proposal: _Proposal, log_ratio: Array, gain: Array
    ) -> _Learnt:
        over, gain = surplus(log_ratio), jnp.where(proposal.is_leap, 0, gain)
        if self.in_turn:
            factor = learnt.factor * jnp.where(proposal.turn, jnp.exp(gain * over), 1)
        else:
            stretch = jnp.expm1(gain * over / 2) / jnp.sum(proposal.z**2)
            factor = learnt.factor + stretch * jnp.outer(proposal.jump, proposal.z)
        factor = jnp.where(jnp.max(jnp.abs(factor)) < LONGEST_STEP, factor, learnt.factor)
        chance = over + BEST_RATE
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
        mapped = [is_mapped(model.sites[n], model.sites[n].freed(state[n])) for n in self.names]

        def each_alone(y: Array) -> Array:
            rows = jnp.where(jnp.eye(y.size, dtype=bool), y[None], here[None])
            return jax.vmap(lambda y: at(y)[1])(rows)

        return keeps_its_mass(each_alone, here, ravel_pytree(mapped)[0])


def _mean(so_far: Array, new: Array) -> Array:
    return so_far + _MEMORY * (new - so_far)
