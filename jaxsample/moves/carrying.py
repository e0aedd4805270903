"""How a walk of a few sites carries a site of many effects along with it.

Given its effects, a mean or a scale may have almost no room to move, though it has much without
them. Any map of the effects is valid under a Metropolis test with its Jacobian, provided that the
step back undoes it. So a poor map costs time, and never truth.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsample.analysis.conjugacy import Facts, coefficient, forms_of
from jaxsample.analysis.terms import Conditional, Sites
from jaxsample.moves.updates import Model

Map = Callable[[Array, Sites], tuple[Array, Any]]
"""From a step in free coordinates, and the state after it: the effects, and the log-Jacobian."""

_MEMORY = 0.05  # of the mean curvature, which must soon forget the start


class Standardised(NamedTuple):
    """Each effect keeps its place relative to the mean and the sd that its normal terms give it.

    So a mean shifts its effects and a scale stretches them: the non-centred step of Yu and Meng
    (2011).
    """

    name: Any
    facts: Facts

    def map(self, model: Model, state: Sites, learnt: None) -> Map:
        mean, sd = self._normal_part(model, state)
        standard = (state[self.name] - mean) / sd

        def carry(step: Array, after: Sites) -> tuple[Array, Array]:
            new_mean, new_sd = self._normal_part(model, after)
            return new_mean + new_sd * standard, _log_stretch(new_sd, sd)

        return carry

    def _normal_part(self, model: Model, state: Sites) -> tuple[Array, Array]:
        conditional, shape = Conditional(model.joint, state, self.name), state[self.name].shape
        forms = normal_forms(forms_of(conditional, self.facts))
        linear, square = (coefficient(conditional, forms, p).reshape(shape) for p in (1.0, 2.0))
        mean, sd = linear / (-2 * square), lax.rsqrt(-2 * square)
        return jnp.where(square < 0, mean, 0), jnp.where(square < 0, sd, 1)


def _log_stretch(new_sd: Array, sd: Array) -> Array:
    return jnp.sum(jnp.log(new_sd / sd))


def normal_forms(forms: list[Any]) -> list[Any]:
    """Those that hold a square and nothing above it, and `None` for the rest."""
    return [f if f and 2.0 in f and set(f) <= {0.0, 1.0, 2.0} else None for f in forms]


class Offsetting(NamedTuple):
    """Each effect moves as its conditional's mode does, so that it offsets a coefficient's step.

    That is linear in the step, with second derivatives that are averaged in warm-up (Liu and
    Sabatti 2000). Their first row is in the effect itself, and the others in the walk's entries.
    """

    name: Any

    def map(self, model: Model, state: Sites, learnt: Array) -> Map:
        old, rates = state[self.name], jnp.where(learnt[:1] < 0, -learnt[1:] / learnt[:1], 0)
        return lambda step, _: (old + jnp.sum(rates * step[:, None], 0).reshape(old.shape), 0.0)

    def learn(
        self, model: Model, at: Callable[[Array], Sites], here: Array, learnt: Array
    ) -> Array:
        """`at(y)` is the state where the walk is at `y`."""
        effects = at(here)[self.name]

        def slopes(shift_and_y: Array) -> Array:
            conditional = model.given(at(shift_and_y[1:]), self.name)
            return jax.jacfwd(lambda shift: conditional.by_entry(effects + shift))(shift_and_y[0])

        now = jax.jacfwd(slopes)(jnp.concatenate([jnp.zeros_like(here[:1]), here])).T
        return jnp.where(jnp.all(jnp.isfinite(now)), learnt + _MEMORY * (now - learnt), learnt)
