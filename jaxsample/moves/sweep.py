"""A Gibbs sweep: each update in turn, on noise that was drawn before the loop."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsample.core.arguments import contains
from jaxsample.core.floats import real
from jaxsample.core.record import static
from jaxsample.core.status import Status, any_missing, first_failure
from jaxsample.moves.driver import Kernel, Length, State, Tally, drive
from jaxsample.moves.stuck import stands_still
from jaxsample.moves.updates import Model, Noise, Site, Update
from jaxsample.moves.walk import normals
from jaxsample.trials.bits import Stream
from jaxsample.xla.blocks import BLOCK

_FIRST_GAIN, _DECAY = 2.0, 0.8  # bold enough to cross ten orders of magnitude in a hundred sweeps
_BOLD_SHARE = 0.03  # of the warm-up, after which the gain falls


class _Tuned(NamedTuple):
    position: Any
    logdensity: Array  # no update reads it, so it is not kept up
    tuning: list[Any]  # for each update
    sweeps: Array


class Sweep(Kernel):
    """`updates` of the sites of `target`."""

    sites: dict[Any, Site]
    updates: tuple[tuple[type, tuple[Any, ...]], ...] = static()  # of `frozen`
    by_terms: bool = static()
    warm_up: int = static(default=0)  # while it adapts, the sweeps that it has for that
    kept: Model | None = None

    @property
    def model(self) -> Model:
        return self.kept or Model(self.target, self.sites, self.by_terms).hoisted()

    def for_a_loop(self) -> "Sweep":
        return self.replace(kept=self.model)

    @property
    def steps(self) -> list[Update]:
        return [kind(*fields) for kind, fields in self.updates]

    def labels(self) -> tuple[tuple[Any, str], ...]:
        names = {name: [u.label for u in self.steps if name in u.names] for name in self.sites}
        return tuple((name, " + ".join(labels)) for name, labels in names.items())

    def score(self, position: Any) -> Array:
        inside = [site.contains(position[name]) for name, site in self.sites.items()]
        return jnp.where(functools.reduce(jnp.logical_and, inside), self.target(position), -jnp.inf)

    def stuck(self, late: Any) -> Any:
        return {name: stands_still(x) for name, x in late.items() if not self.sites[name].given}

    def last_status(self, position: Any) -> Array:
        improper = [update.improper(self.model, position) for update in self.steps]
        return first_failure((jnp.any(jnp.array(improper, bool)), Status.NOT_INTEGRABLE))

    def improper(self, position: Any) -> Array:
        return jnp.any(jnp.array([u.unidentified(self.model, position) for u in self.steps], bool))

    def rounded(self, draws: Any) -> Array:
        return jnp.any(jnp.array([u.rounded(self.model, draws) for u in self.steps], bool))

    def no_tally(self) -> Tally:
        zero = jnp.zeros((), real())
        return Tally(dict.fromkeys(self.sites, zero), zero, jnp.zeros((), int))

    def _needs(self, like: Any) -> list[int]:
        model = Model(self.target, self.sites)
        each = [update.needs(model, like, self.warm_up > 0) for update in self.steps]
        return [sum(needs[pool] for needs in each) for pool in range(2)]

    def block(self, chains: int, like: Any) -> int:
        return max(BLOCK // (chains * (sum(self._needs(like)) + 2)), 1)

    def noise(self, stream: Stream, shape: tuple[int, ...], like: Any) -> Any:
        gaussians, uniforms = ((*shape, count) for count in self._needs(like))
        flat = stream.log_uniform(2, (math.prod(uniforms),))
        return normals(stream, gaussians), flat.reshape(uniforms), Stream(*stream.words(0, shape))

    def move(self, state: Any, noise: Any) -> tuple[Any, Tally]:
        position, source, tuned = dict(state.position), Noise(*noise), isinstance(state, _Tuned)
        tuning = list(state.tuning) if tuned else self._first_tuning(position)
        gain, tally, improper = self._gain(state), self.no_tally(), jnp.bool(False)
        accepted: dict[Any, Array] = {}
        model, num_nan = self.model, tally.num_nan
        for i, update in enumerate(self.steps):
            step = update.move(model, position, source, tuning[i], gain)
            position, tuning[i] = position | step.changed, step.tuning
            num_nan, improper = num_nan + step.num_nan, improper | step.improper
            shares = (
                step.accepted
                if isinstance(step.accepted, dict)
                else dict.fromkeys(update.names, step.accepted)
            )
            accepted |= {n: jnp.maximum(share, accepted.get(n, 0)) for n, share in shares.items()}
        rates = {name: jnp.asarray(accepted.get(name, 1), real()) for name in self.sites}
        tally = Tally(rates, num_nan, self._status(position, improper))
        if not tuned:
            return State(position, state.logdensity), tally
        return _Tuned(
            position, state.logdensity, tuning, state.sweeps + int(gain is not None)
        ), tally

    def _first_tuning(self, position: Any) -> list[Any]:
        return [update.first_tuning(self.model, position) for update in self.steps]

    def _gain(self, state: Any) -> Array | None:
        if not self.warm_up:
            return None
        return _FIRST_GAIN * (1 + state.sweeps / (_BOLD_SHARE * self.warm_up)) ** -_DECAY

    def _status(self, position: Any, improper: Array) -> Array:
        given = {name: position[name] for name, site in self.sites.items() if site.given}
        # A user's draw may round onto an end of its domain.
        strayed = [~contains(self.sites[name].domain, x, closed=True) for name, x in given.items()]
        return first_failure(
            (any_missing(given), Status.NAN_DENSITY),
            (improper, Status.NOT_INTEGRABLE),
            (jnp.any(jnp.array(strayed, bool)), Status.BAD_PARAMETER),
        )


def frozen(updates: tuple[Update, ...]) -> tuple[tuple[type, tuple[Any, ...]], ...]:
    """In a form that is equal for equal updates, so that they share their compiled code."""
    return tuple((type(update), tuple(vars(update).values())) for update in updates)


def warm_up(kernel: Sweep, states: State, stream: Stream, length: Length, go: Array) -> Any:
    """The states after `length.skip` sweeps, each with the tuning that its own chain has learnt."""
    tuning = jax.vmap(kernel._first_tuning)(states.position)
    start = _Tuned(
        states.position, states.logdensity, tuning, jnp.zeros(len(states.logdensity), real())
    )
    steps = Length(length.skip, 0, 1, length.progress and "warm-up")
    return kernel, drive(kernel.replace(warm_up=length.skip), start, stream, steps, go).states
