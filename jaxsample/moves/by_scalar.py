"""Updates that draw each scalar from its own conditional: by enumeration, or by ARMS."""

from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxsample.analysis.terms import Sites
from jaxsample.core.arguments import Domain
from jaxsample.core.floats import real
from jaxsample.core.record import static
from jaxsample.moves.arms import Evaluate, Moved, arms
from jaxsample.moves.updates import Model, Noise, Step, Update
from jaxsample.tracing.staging import Staged
from jaxsample.trials.bits import Stream
from jaxsample.trials.transforms import exponential_of

Draw = Callable[[Stream, Evaluate, Domain, Array], Moved]


class ByScalar(Update):
    """In one batch if the entries of its site are independent, and otherwise in turn."""

    batched: bool = static()
    choices: int = static(default=0)  # for an integer site

    @property
    def label(self) -> str:
        return ("enumerated" if self.choices else "arms") + ("" if self.batched else ", in turn")

    def move(
        self, model: Model, state: Sites, noise: Noise, tuning: Any, gain: Array | None
    ) -> Step:
        draw = _enumeration(self.choices, model.joint) if self.choices else arms
        update = _together if self.batched and len(self.names) == 1 and model.by_terms else _in_turn
        return update(noise.stream(), draw, model, self.names, state)


def _together(stream: Stream, draw: Draw, model: Model, names: Any, state: Sites) -> Step:
    (name,) = names
    x, conditional = state[name], model.given(state, name)
    logdensity = jax.jit(lambda entries: conditional.by_entry(entries.reshape(x.shape)))
    new = draw(stream, logdensity, model.sites[name].ends(x), x.ravel())
    accepted, num_nan = jnp.mean(new.accepted, dtype=real()), jnp.sum(new.num_nan, dtype=real())
    return Step({name: new.x.reshape(x.shape)}, accepted, num_nan, jnp.any(new.improper))


def _in_turn(stream: Stream, draw: Draw, model: Model, names: Any, state: Sites) -> Step:
    """One entry at a time, in one loop over all the entries of some sites."""
    flat, unravel = ravel_pytree(OrderedDict((name, state[name]) for name in names))
    each = (model.sites[name].ends(state[name]) for name in names)
    ends = [jnp.concatenate(end) for end in zip(*each, strict=True)]
    stops = np.cumsum([state[name].size for name in names], dtype=np.int32)

    def conditional_of(name: Any) -> Callable[[Array, Array], Array]:
        def total(old: Array, new: Array) -> Array:
            return model.given(state | dict(unravel(old)), name).total({name: unravel(new)[name]})

        return total

    def one(i: Array, now: Moved) -> Moved:
        @jax.jit
        def logdensity(entry: Array) -> Array:
            new = jnp.where(lax.iota(jnp.int32, flat.size) == i, entry, now.x)
            return lax.switch(jnp.sum(stops <= i), list(map(conditional_of, names)), now.x, new)[
                None
            ]

        lower, upper, entry = (lax.dynamic_slice(a, (i,), (1,)) for a in (*ends, now.x))
        new = draw(stream.fork(i), logdensity, (lower, upper), entry)
        return Moved(
            lax.dynamic_update_slice(now.x, new.x, (i,)),
            lax.dynamic_update_slice(now.accepted, new.accepted, (i,)),
            now.num_nan + new.num_nan[0],
            now.improper | jnp.any(new.improper),
        )

    start = Moved(flat, jnp.zeros(flat.size, bool), jnp.zeros((), real()), jnp.bool(False))
    out = lax.fori_loop(jnp.int32(0), jnp.int32(flat.size), one, start)
    shares = (jnp.mean(part, dtype=real()) for part in jnp.split(out.accepted, stops[:-1]))
    accepted = dict(zip(names, shares, strict=True))
    return Step(dict(unravel(out.x)), accepted, out.num_nan, out.improper)


def _enumeration(choices: int, joint: Staged) -> Draw:
    def draw(stream: Stream, logdensity: Evaluate, domain: Domain, x: Array) -> Moved:
        least = jnp.ceil(domain[0]).astype(int)

        def score(k: Array) -> Array:
            inside = (least + k).astype(real()) <= domain[1]
            return jnp.where(inside, logdensity((least + k).astype(x.dtype)), -jnp.inf)

        scores = joint.map(jnp.arange(choices), score)
        nan = jnp.isnan(scores)
        scores = jnp.where(nan, -jnp.inf, scores)
        # A race of exponential clocks, each running at its value's probability.
        clocks = exponential_of(*stream.stored().words(0, scores.shape), scores.dtype)
        winner = jnp.argmax(scores - jnp.max(scores, 0, keepdims=True) - jnp.log(clocks), 0)
        found = jnp.any(scores > -jnp.inf, 0)
        new = jnp.where(found, (least + winner).astype(x.dtype), x)
        return Moved(new, found, jnp.sum(nan, 0, dtype=real()))

    return draw
