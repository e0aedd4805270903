"""The ways in which a Gibbs sweep updates its sites."""

import itertools
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxsample.analysis.terms import Conditional
from jaxsample.core.arguments import Domain
from jaxsample.core.floats import real
from jaxsample.core.record import Record, static
from jaxsample.moves.arms import Evaluate, Moved, arms
from jaxsample.tracing.staging import Staged
from jaxsample.trials.bits import Stream
from jaxsample.trials.transforms import exponential_of

Sites = dict[Any, Array]
Draw = Callable[[Stream, Evaluate, Domain, Array], Moved]


class Site(Record):
    """How to update one site: by the user's function, by enumeration, or else by ARMS."""

    domain: Any
    given: Staged | None
    choices: int = static()  # of an integer site, the most values that an entry can take
    bounded: bool = static()  # whether its domain has a finite end, as a scale's has
    by_terms: bool = static(default=False)  # whether the terms that lack it can be left out
    batched: bool = static(default=False)

    @property
    def is_plain(self) -> bool:
        """Whether its entries take turns under ARMS."""
        return not (self.given or self.choices or self.batched)

    def ends(self, x: Array) -> Domain:
        """For each entry, flat."""
        lower, upper = (jnp.broadcast_to(end, x.shape).ravel() for end in self.domain)
        return lower, upper


def sweep(stream: Stream, joint: Staged, sites: dict[Any, Site], state: Sites) -> Moved:
    """The new state, and by site the share of its entries accepted."""
    state, zero = dict(state), jnp.zeros((), real())
    accepted, num_nan, improper = dict.fromkeys(state, zero + 1), zero, jnp.bool(False)
    for i, group in enumerate(_in_order(sites, state)):
        name, site = group[0], sites[group[0]]
        if site.given:
            state[name] = site.given(state, stream.fork(i)).astype(state[name].dtype)
            continue
        draw = _enumeration(site.choices, joint) if site.choices else arms
        update = _together if site.batched else _in_turn
        moved = update(stream.fork(i), draw, joint, {n: sites[n] for n in group}, state)
        state, accepted = state | moved.x, accepted | moved.accepted
        num_nan, improper = num_nan + moved.num_nan, improper | moved.improper
    return Moved(state, accepted, num_nan, improper)


def _in_order(sites: dict[Any, Site], state: Sites) -> list[list[Any]]:
    """Effects before their scales. Plain sites go in groups, so that few samplers are compiled.

    Given effects that are all equal, as at the usual start, a scale's conditional is a pole at 0.
    """

    def place(name: Any) -> tuple[Any, ...]:
        site, size = sites[name], state[name].size
        return size == 1, size == 1 and not site.is_plain, site.bounded, -size

    names = sorted((name for name in sorted(state) if state[name].size), key=place)
    runs = itertools.groupby(names, lambda name: sites[name].is_plain or (name,))
    return [list(run) for _, run in runs]


def _in_turn(
    stream: Stream, draw: Draw, joint: Staged, sites: dict[Any, Site], state: Sites
) -> Moved:
    """One entry at a time, in one loop over all the entries of some sites."""
    flat, unravel = ravel_pytree(OrderedDict((name, state[name]) for name in sites))
    ends = [
        jnp.concatenate(end)
        for end in zip(*(site.ends(state[n]) for n, site in sites.items()), strict=True)
    ]
    stops = np.cumsum([state[name].size for name in sites], dtype=np.int32)

    def conditional_of(name: Any) -> Callable[[Array, Array], Array]:
        def total(old: Array, new: Array) -> Array:
            if not sites[name].by_terms:
                return joint(state | dict(unravel(new)))
            return Conditional(joint, state | dict(unravel(old)), name).total(unravel(new)[name])

        return total

    def one(i: Array, now: Moved) -> Moved:
        @jax.jit
        def logdensity(entry: Array) -> Array:
            new = jnp.where(lax.iota(jnp.int32, flat.size) == i, entry, now.x)
            branches = [conditional_of(name) for name in sites]
            return lax.switch(jnp.sum(stops <= i), branches, now.x, new)[None]

        lower, upper, entry = (lax.dynamic_slice(a, (i,), (1,)) for a in (*ends, now.x))
        new = draw(stream.fork(i), logdensity, (lower, upper), entry)
        x, accepted = (
            lax.dynamic_update_slice(a, b, (i,)) for a, b in zip(now[:2], new[:2], strict=True)
        )
        return Moved(
            x, accepted, now.num_nan + new.num_nan[0], now.improper | jnp.any(new.improper)
        )

    start = Moved(flat, jnp.zeros(flat.size, bool), jnp.zeros((), real()), jnp.bool(False))
    out = lax.fori_loop(jnp.int32(0), jnp.int32(flat.size), one, start)
    shares = (jnp.mean(part, dtype=real()) for part in jnp.split(out.accepted, stops[:-1]))
    return out._replace(x=dict(unravel(out.x)), accepted=dict(zip(sites, shares, strict=True)))


def _together(
    stream: Stream, draw: Draw, joint: Staged, sites: dict[Any, Site], state: Sites
) -> Moved:
    """All the entries of one site at once; or, if they turn out to be coupled, in turn."""
    ((name, site),) = sites.items()
    x, conditional, zero = state[name], Conditional(joint, state, name), jnp.zeros((), real())
    owners, coupled = conditional.owners()

    def turn(i: Array, now: Moved) -> Moved:
        active = ~coupled | (lax.iota(jnp.int32, x.size) == i)

        @jax.jit
        def logdensity(entries: Array) -> Array:
            new = jnp.where(active, entries, now.x).reshape(x.shape)
            values = conditional.by_entry(new, [jnp.where(coupled, i, owner) for owner in owners])
            return jnp.where(active, values, -jnp.abs(entries.astype(real())))

        new = draw(stream.fork(i), logdensity, site.ends(x), now.x)
        accepted, num_nan = (jnp.sum(a, where=active, dtype=real()) for a in new[1:3])
        improper = now.improper | jnp.any(active & new.improper)
        entries = jnp.where(active, new.x, now.x)
        return Moved(entries, now.accepted + accepted, now.num_nan + num_nan, improper)

    turns = jnp.where(coupled, x.size, 1).astype(jnp.int32)
    out = lax.fori_loop(jnp.int32(0), turns, turn, Moved(x.ravel(), zero, zero, jnp.bool(False)))
    return out._replace(x={name: out.x.reshape(x.shape)}, accepted={name: out.accepted / x.size})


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
