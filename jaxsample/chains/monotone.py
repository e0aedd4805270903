"""Monotone coupling from the past (Propp and Wilson 1996).

If an update keeps states in order, the chains from the bottom and the top hold all others between
them. Start both ever further in the past, on the same random numbers, until they agree at time 0.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsample.chains.cftp import BIASED
from jaxsample.chains.running import refusing
from jaxsample.chains.starting import cast, settled
from jaxsample.core.arguments import Shape, as_arrays, as_count, as_key, as_shape
from jaxsample.core.floats import is_float
from jaxsample.core.status import Report, Status, first_failure, only_if, raise_if_failed
from jaxsample.tracing.compiled import compiled
from jaxsample.tracing.staging import Staged, one_float, spec, spec_of, stage, traceably
from jaxsample.trials.bits import Stream
from jaxsample.trials.proposal import stream_spec, with_key
from jaxsample.trials.retry import choose, retry
from jaxsample.xla.reductions import take


class MonotoneInfo(Report):
    """What `monotone_cftp` did.

    Attributes:
        coalescence_time: For each draw, the look-back that sufficed: a power of 2, or `max_steps`.
    """

    coalescence_time: Array

    _messages: ClassVar = {
        Status.OUT_OF_TRIALS: "the chains from bottom and top did not meet within max_steps."
        + BIASED,
        Status.BAD_PARAMETER: "the chains from bottom and top crossed, so update is not monotone. "
        "If the order of the states is not that of their entries, give it as ordered=.",
        Status.NAN_DENSITY: "update gave NaN. Check its parameters.",
    }


def monotone_cftp(
    key: Array,
    update: Callable[[Array, Any], Any],
    bottom: Any,
    top: Any,
    shape: Shape = (),
    *,
    max_steps: int = 2**20,
    ordered: Callable[[Any, Any], Any] | None = None,
    throw: bool = True,
) -> tuple[Any, MonotoneInfo]:
    """Draw exactly and independently from the stationary law of a monotone chain.

    With one key, `update` must keep any two states in their order. A draw depends on the time that
    it took, so one that runs out of steps fails the whole call. Dropping the failed lanes of a
    `vmap`, or trying again with a new key, is biased: keep the key and raise `max_steps`.

    Args:
        key: A JAX key.
        update: `update(key, state)` is the next state. A state is any pytree.
        bottom: The least state.
        top: The greatest.
        shape: The shape of the batch of draws.
        max_steps: The longest look-back.
        ordered: `ordered(low, high)`, checked at each step. By default each entry must keep the
            order that it has in `bottom` and `top`.
        throw: Whether a failure raises, where it can.

    Raises:
        SamplingError: `OUT_OF_TRIALS`, `BAD_PARAMETER` if the chains cross, or `NAN_DENSITY`.

    >>> step = lambda key, k: jnp.clip(k + jax.random.rademacher(key, ()), 0, 4)
    >>> draws, _ = js.monotone_cftp(jax.random.key(0), step, 0, 4, 10_000)
    >>> print(f"{draws.mean():.1f}")
    2.0
    """
    if not callable(update):
        raise TypeError(f"update must be a function of a key and a state; got {update!r}")
    ends = as_arrays(bottom, "bottom"), as_arrays(top, "top")
    if jax.tree.map(jnp.shape, ends[0]) != jax.tree.map(jnp.shape, ends[1]):
        raise ValueError(f"bottom and top differ in shape: {spec_of(ends)}")

    def staged(point: Any) -> Staged:
        return stage(_update_at, update, point, stream_spec(), spec((), jnp.uint32))

    point = settled("update", lambda point: staged(point).program.result, spec_of(ends[0]))
    order = ordered and stage(_is_ordered, ordered, point, point)
    run = functools.partial(
        _monotone, shape=as_shape(shape), max_steps=min(as_count(max_steps, "max_steps", 1), 2**30)
    )
    draws, info = refusing("js.monotone_cftp", run, as_key(key), staged(point), ends, order)
    raise_if_failed(info, throw)
    return draws, info


def _update_at(update: Any, state: Any, stream: Stream, time: Array) -> Any:
    return as_arrays(with_key(lambda key: update(key, state), stream, time), "the result of update")


def _is_ordered(ordered: Any, low: Any, high: Any) -> Array:
    return one_float(traceably(ordered, low, high, name="ordered"), "ordered")


class _Attempt(NamedTuple):
    pair: Any  # the two chains
    time: Array  # steps before time 0; 0 once they have met there, or failed
    look_back: Array
    status: Array


@compiled
def _monotone(
    key: Array, update: Staged, ends: Any, order: Staged | None, *, shape: Any, max_steps: int
) -> tuple[Any, MonotoneInfo]:
    size, ends = math.prod(shape), tuple(cast(end, update.program.result) for end in ends)

    def step(stream: Stream, now: _Attempt) -> _Attempt:
        low, high = pair = tuple(update(x, stream, now.time.astype(jnp.uint32)) for x in now.pair)
        again = (now.time == 1) & ~_all(jnp.equal, low, high)
        status = first_failure(
            (~_all(lambda a, b: (a == a) & (b == b), low, high), Status.NAN_DENSITY),
            (order(*pair) == 0 if order else ~_all(_in_order, *pair, *ends), Status.BAD_PARAMETER),
            (again & (now.look_back == max_steps), Status.OUT_OF_TRIALS),
        )
        further = jnp.minimum(2 * now.look_back, max_steps)
        restart = _Attempt(ends, further, further, status)
        onward = _Attempt(pair, now.time - 1, now.look_back, status)
        return choose(again & (status == 0), restart, onward)

    def one(stream: Stream, status: Array) -> Any:
        start = _Attempt(ends, jnp.int32(1), jnp.int32(1), status)
        once = functools.partial(step, stream)
        end = retry(lambda s: (s.time > 0) & (s.status == 0), once, start, shrink=(4, 32))
        return end.pair[0], end.look_back, end.status

    # The first draw goes alone, so that a hopeless call ends after one budget and not after all.
    streams = jax.vmap(Stream.of(key).fork)(jnp.arange(max(size, 1)))
    found = jax.tree.map(lambda x: x[None], one(take(streams, 0), jnp.zeros((), int)))
    if size > 1:
        rest = update.map(jax.tree.map(lambda x: x[1:], streams), lambda s: one(s, found[2][0]))
        found = jax.tree.map(lambda *parts: jnp.concatenate(parts), found, rest)
    draws, times, statuses = jax.tree.map(lambda x: x[:size].reshape(shape + x.shape[1:]), found)
    status = jnp.max(statuses, initial=0)
    return only_if(status == 0, draws), MonotoneInfo(times, status=status)


def _all(test: Callable[..., Array], *trees: Any) -> Array:
    return functools.reduce(
        jnp.logical_and, map(jnp.all, jax.tree.leaves(jax.tree.map(test, *trees)))
    )


def _in_order(low: Array, high: Array, bottom: Array, top: Array) -> Array:
    crossed = ((bottom < top) & (low > high)) | ((bottom > top) & (low < high))
    return ~(crossed & ~jnp.isclose(low, high) if is_float(low) else crossed)
