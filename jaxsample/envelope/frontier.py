"""Find the last float at which a density passes some test, on the way from one point to another."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsample.analysis.probing import Probe, probe
from jaxsample.core.floats import from_ordinal, ordinal
from jaxsample.core.record import Record, static
from jaxsample.tracing.compiled import bookkeeping
from jaxsample.tracing.staging import Staged
from jaxsample.trials.loops import iterate


class Frontier(NamedTuple):
    """Several searches. Each lies between two ranks of floats, and ends when they are one."""

    near: Array
    far: Array
    open: Array
    points: Array  # to look at next, a row for each search, flat
    pending: Array

    @staticmethod
    def between(inner: Array, outer: Array, wanted: Array, probes: int) -> "Frontier":
        """They share `probes` points a round. One that is not `wanted` stays at `outer`."""
        return _looking(ordinal(inner), ordinal(outer), wanted & (inner != outer), probes)

    @property
    def found(self) -> Array:
        """The float that passes nearest each `outer`; `outer` itself if none was seen to."""
        return from_ordinal(self.far)


def follow(fn: Staged, passes: Callable[[Probe], Array], start: Frontier) -> Frontier:
    """The searches, at their ends."""
    return iterate(_round, _Test(fn, passes), start)


class _Test(Record):
    fn: Staged
    passes: Callable[[Probe], Array] = static()


def _round(test: _Test, state: Frontier) -> Frontier:
    return _narrow(state, probe(test.fn, state.points), passes=test.passes)


@bookkeeping
def _narrow(state: Frontier, seen: Probe, *, passes: Callable[[Probe], Array]) -> Frontier:
    ranks = ordinal(state.points).reshape(state.near.size, -1)
    best = jnp.argmax(passes(seen).reshape(ranks.shape), axis=1)[:, None]
    passed, failed = (
        jnp.take_along_axis(ranks, jnp.maximum(i, 0), axis=1, mode="clip")[:, 0]
        for i in (best, best - 1)
    )
    near = jnp.where(state.open, passed, state.far)
    far = jnp.where(state.open, failed - jnp.sign(failed - passed), state.far)
    return _looking(near, far, state.open & (near != far), state.points.size)


def _looking(near: Array, far: Array, open_: Array, probes: int) -> Frontier:
    """Points are counted back from the far end, so the first that passes is the answer so far."""
    each, span = probes // near.size, (far - near)[:, None]
    index = jnp.arange(each, dtype=near.dtype)[None, :]
    stride = jnp.sign(span) * (lax.div(jnp.abs(span), jnp.full_like(span, each - 1)) + 1)
    ranks = far[:, None] - jnp.where(index <= lax.div(span, stride), index * stride, span)
    return Frontier(near, far, open_, from_ordinal(ranks).ravel(), jnp.any(open_))
