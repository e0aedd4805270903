"""Loops and branches over compiled parts, written once for eager calls and for traced ones.

In an eager call Python runs the loop. A part that does not depend on the density is then compiled
once for all densities, and Ctrl-C is answered between rounds. Under a trace the same parts run
inside `lax.while_loop`, and give the same result.
"""

import functools
import time
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample.core.progress import Meter, reporter
from jaxsample.core.record import is_concrete
from jaxsample.tracing.compiled import compiled
from jaxsample.tracing.rehearsal import is_rehearsal
from jaxsample.trials.retry import choose, in_any_lane, retry

State = TypeVar("State")
Step = Callable[[Any, State], State]

_ROUNDS_IN_PYTHON = 1000  # a tenth of a second of dispatch; a longer loop repays its compiling
_SECONDS_UNINTERRUPTED = 0.1  # a compiled stretch of rounds grows until it takes this long


def iterate(step: Step[State], data: Any, state: State, meter: Meter | None = None) -> State:
    """`while state.pending: state = step(data, state)`, where `pending` holds a finite budget.

    `step` is a module's function, and does nothing but call compiled parts.
    """
    if is_rehearsal():
        return step(data, state)
    if is_concrete(state):
        with reporter(meter) as report:
            state = _iterate_eagerly(step, data, state, report)
    if _is_traced(state):
        return retry(_is_pending, functools.partial(step, data), state)
    return state


def only_when(needed: Any, fix: Callable[[State], State], state: State) -> State:
    """`fix(state) if needed else state`. An eager call compiles `fix` only if it is needed."""
    if is_concrete(needed):
        return fix(state) if _is_true(needed) else state
    needed = needed.astype(bool)
    return lax.cond(in_any_lane(needed), lambda s: choose(needed, fix(s), s), lambda s: s, state)


def if_needed(needed: Any, make: Callable[[], State]) -> State | None:
    """`make()` if it is needed. If not, `None` in an eager call, and zeros under a trace."""
    if is_concrete(needed):
        return make() if _is_true(needed) else None
    once = jax.jit(make)
    zeros = functools.partial(jax.tree.map, jnp.zeros_like, once.eval_shape())
    return lax.cond(in_any_lane(needed), once, zeros)


def _is_true(flag: Any) -> bool:
    """A rehearsal leaves out what may not be needed."""
    return not isinstance(flag, jax.ShapeDtypeStruct) and bool(np.asarray(flag))


def _iterate_eagerly(step: Step[State], data: Any, state: State, report: Any) -> State:
    """To the end; or until a part returns tracers, as it does inside the user's own `jit`."""
    rounds, stretch = 0, 1
    while not _is_traced(state) and np.asarray(_is_pending(state)):
        if rounds < _ROUNDS_IN_PYTHON:
            state, rounds = step(data, state), rounds + 1
        else:
            start = time.monotonic()
            state = jax.block_until_ready(_stretch(data, state, np.int32(stretch), step=step))
            stretch *= 4 if time.monotonic() - start < _SECONDS_UNINTERRUPTED else 1
        if not _is_traced(state):
            report(state)
    return state


@compiled
def _stretch(data: Any, state: State, rounds: Any, *, step: Step[State]) -> State:
    return lax.while_loop(
        lambda now: _is_pending(now[0]) & (now[1] < rounds),
        lambda now: (step(data, now[0]), now[1] + 1),
        (state, jnp.int32(0)),
    )[0]


def _is_pending(state: Any) -> Array:
    return state.pending


def _is_traced(state: Any) -> bool:
    return isinstance(state.pending, jax.core.Tracer)
