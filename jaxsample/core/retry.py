"""The one retry loop.

`vmap(while_loop)` runs every lane until the slowest has finished. This loop batches itself
instead: once few lanes are unfinished, it gathers those into a much smaller batch and goes on
there. A lane's random numbers depend only on its key and its round, so its result is the same.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsample.core.reductions import positions, take

State = TypeVar("State")

_FEWEST_LANES = 64  # below this, gathering lanes costs more to compile than it saves


def retry(
    pending: Callable[[State], Array],
    step: Callable[[Any, State], State],
    data: Any,
    state: State,
    *,
    shrink: tuple[int, ...] = (),
) -> State:
    """`while pending(state): state = step(data, state)`.

    `pending` must hold a finite budget. Neither function may close over an array: whatever varies
    goes in `data` or `state`. Under `vmap` the batch shrinks by each factor of `shrink` in turn,
    and each compiles `step` once more.
    """
    step = jax.jit(step)

    def alone(data: Any, state: State) -> State:
        return lax.while_loop(pending, lambda s: step(data, s), state)

    def together(lanes: _Lanes, state: State, shrink: tuple[int, ...] = shrink) -> State:
        few = (
            _whole_vectors(lanes.size // shrink[0] + 1)
            if shrink and lanes.size >= _FEWEST_LANES
            else 0
        )
        state = lax.while_loop(
            lambda s: jnp.sum(jax.vmap(pending)(s), dtype=jnp.int32) > few,
            lambda s: lanes.map(lambda d, s: choose(pending(s), step(d, s), s), s),
            state,
        )
        if not few:
            return state
        index = positions(jax.vmap(pending)(state), few)
        return _put(state, index, together(lanes.at(index), _get(state, index), shrink[1:]))

    return _self_batching(alone, together)(data, state)


def rarely(
    needed: Array, fix: Callable[[Any, State], State], data: Any, state: State, *, share: int
) -> State:
    """`fix(data, state) if needed else state`, where about one lane in `share` needs it.

    Under `vmap` only those lanes run `fix`, which may close over no array.
    """

    def alone(data: Any, state: Any) -> Any:
        return state[0], lax.cond(state[0], fix, lambda _, s: s, data, state[1])

    def together(lanes: _Lanes, state: Any) -> Any:
        few = min(lanes.size, _whole_vectors(lanes.size // share + 1))

        def some(state: Any) -> Any:
            # Spare places repeat the first lane, which needs the work and so cannot prolong it.
            index = positions(state[0], few)
            source = jnp.where(index < lanes.size, index, index[0])
            fixed = lanes.at(source).map(fix, _get(state[1], source))
            return _put(state, index, (jnp.zeros(few, bool), fixed))

        return lax.while_loop(lambda s: jnp.any(s[0]), some, state)

    return _self_batching(alone, together)(data, (needed, state))[1]


def _whole_vectors(lanes: int) -> int:
    return lanes + -lanes % (16 if lanes < 256 else 128)


def choose(condition: Array, chosen: State, other: State) -> State:
    """`jnp.where` on whole pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


class _Lanes:
    """A loop's data under `vmap`: some leaves have an axis of lanes, and some are shared."""

    def __init__(self, data: Any, is_batched: Any, size: int) -> None:
        self.data, self.is_batched, self.size = data, is_batched, size

    def at(self, index: Array) -> "_Lanes":
        data = jax.tree.map(lambda x, b: take(x, index) if b else x, self.data, self.is_batched)
        return _Lanes(data, self.is_batched, index.size)

    def map(self, fn: Callable[[Any, State], State], state: State) -> State:
        leaves, tree = jax.tree.flatten(self.data)
        axes = [0 if b else None for b in jax.tree.leaves(self.is_batched)]
        return jax.vmap(lambda d, s: fn(jax.tree.unflatten(tree, d), s), (axes, 0))(leaves, state)


def _self_batching(alone: Callable[..., Any], together: Callable[..., Any]) -> Any:
    loop = jax.custom_batching.custom_vmap(alone)

    @loop.def_vmap
    def batched(size: int, is_batched: Any, data: Any, state: Any) -> Any:
        state = jax.tree.map(
            lambda x, b: x if b else jnp.broadcast_to(x, (size, *x.shape)), state, is_batched[1]
        )
        if size:
            state = together(_Lanes(data, is_batched[0], size), state)
        return state, jax.tree.map(lambda _: True, state)

    return loop


def _get(state: State, index: Array) -> State:
    return jax.tree.map(lambda x: take(x, index), state)


def _put(state: State, index: Array, values: State) -> State:
    return jax.tree.map(lambda x, y: x.at[index].set(y, mode="drop"), state, values)
