"""The one loop whose length depends on values.

`vmap(while_loop)` runs every lane until the slowest has finished. This loop batches itself
instead: once few lanes are unfinished, it gathers those into a much smaller batch and goes on
there. A lane's random numbers depend only on its key and its round, so its result is the same.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsample.core.arguments import at_least, is_open
from jaxsample.tracing.rewriting import with_inputs
from jaxsample.xla.meshes import on_whole_lanes
from jaxsample.xla.reductions import positions, take

State = TypeVar("State")

_FEWEST_LANES = 64  # below this, gathering lanes costs more to compile than it saves


def retry(
    pending: Callable[[State], Array],
    step: Callable[[State], State],
    state: State,
    *,
    shrink: tuple[int, ...] = (),
) -> State:
    """`while pending(state): state = step(state)`, where `pending` holds a finite budget.

    Under `vmap` the batch shrinks by each factor of `shrink` in turn, and each compiles `step` once
    more.
    """
    (test, tested), (advance, read) = _opened(pending, state), _opened(step, state)

    def is_pending(data: Any, state: State) -> Array:
        return test(data[0], state)

    def step_if_pending(data: Any, state: State) -> State:
        return choose(is_pending(data, state), advance(data[1], state), state)

    def alone(data: Any, state: State) -> State:
        return lax.while_loop(lambda s: is_pending(data, s), lambda s: advance(data[1], s), state)

    def together(lanes: _Lanes, state: State, shrink: tuple[int, ...] = shrink) -> State:
        few = _share(lanes.size, shrink[0]) if shrink and at_least(lanes.size, _FEWEST_LANES) else 0
        state = lax.while_loop(
            lambda s: jnp.sum(lanes.map(is_pending, s), dtype=jnp.int32) > few,
            lambda s: lanes.map(step_if_pending, s),
            state,
        )
        if not few:
            return state
        index = positions(lanes.map(is_pending, state), few)
        return _put(state, index, together(lanes.at(index), take(state, index), shrink[1:]))

    return _self_batching(alone, together)((tested, read), state)


def rarely(needed: Array, fix: Callable[[State], State], state: State, *, share: int) -> State:
    """`fix(state) if needed else state`. Under `vmap` only the lanes that need it run `fix`.

    About one lane in `share` is expected to.
    """
    mend, read = _opened(fix, state)

    def alone(data: Any, state: Any) -> Any:
        return state[0], lax.cond(state[0], mend, lambda _, s: s, data, state[1])

    def together(lanes: _Lanes, state: Any) -> Any:
        if is_open(lanes.size):
            return state[0], jax.vmap(choose)(state[0], lanes.map(mend, state[1]), state[1])
        few = min(lanes.size, _share(lanes.size, share))

        def some(state: Any) -> Any:
            # Spare places repeat the first lane, which needs the work and so cannot prolong it.
            index = positions(state[0], few)
            source = jnp.where(index < lanes.size, index, index[0])
            fixed = lanes.at(source).map(mend, take(state[1], source))
            return _put(state, index, (jnp.zeros(few, bool), fixed))

        return lax.while_loop(lambda s: jnp.any(s[0]), some, state)

    return _self_batching(alone, together)(read, (needed, state))[1]


@jax.custom_batching.custom_vmap
def in_any_lane(flag: Array) -> Array:
    """`flag`; under `vmap`, one answer for all the lanes, so that a loop on it is not batched."""
    return flag


in_any_lane.def_vmap(lambda _, __, flags: (in_any_lane(jnp.any(flags)), False))


def choose(condition: Array, chosen: State, other: State) -> State:
    """`jnp.where` on whole pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def _opened(fn: Callable[[Any], Any], state: Any) -> tuple[Callable[[Any, Any], Any], list[Any]]:
    """`fn` as a function of `(data, state)`, and as `data` the arrays that it closes over."""
    traced, result = jax.make_jaxpr(jax.jit(fn), return_shape=True)(state)
    jaxpr, structure = with_inputs(traced.jaxpr), jax.tree.structure(result)

    def call(data: Any, state: Any) -> Any:
        out = jax.core.eval_jaxpr(jaxpr, [], *data, *jax.tree.leaves(state))
        return jax.tree.unflatten(structure, out)

    return call, list(traced.consts)


def _share(lanes: int, share: int) -> int:
    """One lane in `share`, rounded up to whole vectors."""
    few = lanes // share + 1
    return few + -few % (16 if few < 256 else 128)


class _Lanes:
    """A loop's data under `vmap`: some leaves have an axis of lanes, and some are shared."""

    def __init__(self, data: Any, is_batched: Any, size: int) -> None:
        self.data, self.is_batched, self.size = data, is_batched, size

    def at(self, index: Array) -> "_Lanes":
        data = jax.tree.map(lambda x, b: take(x, index) if b else x, self.data, self.is_batched)
        return _Lanes(data, self.is_batched, index.size)

    def map(self, fn: Callable[[Any, Any], Any], state: Any) -> Any:
        leaves, tree = jax.tree.flatten(self.data)
        axes = [0 if b else None for b in jax.tree.leaves(self.is_batched)]
        return jax.vmap(lambda d, s: fn(jax.tree.unflatten(tree, d), s), (axes, 0))(leaves, state)


def _self_batching(alone: Callable[..., Any], together: Callable[..., Any]) -> Any:
    loop = jax.custom_batching.custom_vmap(alone)

    @loop.def_vmap
    @on_whole_lanes
    def batched(size: int, is_batched: Any, data: Any, state: Any) -> Any:
        state = jax.tree.map(
            lambda x, b: x if b else jnp.broadcast_to(x, (size, *x.shape)), state, is_batched[1]
        )
        if size != 0:
            state = together(_Lanes(data, is_batched[0], size), state)
        return state, jax.tree.map(lambda _: True, state)

    return loop


def _put(state: State, index: Array, values: State) -> State:
    return jax.tree.map(lambda x, y: x.at[index].set(y, mode="drop"), state, values)
