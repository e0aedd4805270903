"""A Metropolis step for each of a site's independent entries, all at once."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsample.analysis.terms import Sites
from jaxsample.core.floats import real
from jaxsample.moves.tuned import (
    FIRST_STEP,
    LONGEST_STEP,
    hollowed,
    is_mapped,
    keeps_its_mass,
    surplus,
)
from jaxsample.moves.updates import Model, Noise, Step, Update


class BatchWalk(Update):
    """A step for each of a site's independent entries, each with its own scale and its own test."""

    @property
    def label(self) -> str:
        return "walk"

    def needs(self, model: Model, like: Sites, warming: bool) -> tuple[int, int]:
        return (like[self.names[0]].size,) * 2

    def first_tuning(self, model: Model, state: Sites) -> Array:
        return jnp.full_like(state[self.names[0]], FIRST_STEP)

    def move(
        self, model: Model, state: Sites, noise: Noise, tuning: Any, gain: Array | None
    ) -> Step:
        (name,) = self.names
        old, site = state[name], model.sites[name]
        log_density, here = self._in_free_coordinates(model, state), site.freed(old)
        new, log_ratio = log_density(here + tuning * hollowed(noise.normal(*old.shape, 1))[..., 0])
        log_ratio -= site.placed(here)[1]
        accept = (noise.log_uniform(*old.shape) < log_ratio) & (log_ratio < jnp.inf)
        if gain is not None:
            tuning = jnp.minimum(tuning * jnp.exp(gain * surplus(log_ratio)), LONGEST_STEP)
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
        return keeps_its_mass(lambda y: at(y)[1], here, is_mapped(site, here))
