"""Adaptive bisection in arrays of fixed size, so that it can be compiled.

A cell is the set of floats from `lower` to `upper`, both included. Each round measures a batch of
new cells, and asks a plan which cells to keep and which to split next. A dropped cell's slot is
used again, so a long descent towards one point costs rounds but no room.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsample.core.floats import from_ordinal, limits, ordinal, step
from jaxsample.trials.retry import choose, retry
from jaxsample.xla.reductions import positions, take


class Cells(NamedTuple):
    """Cells, and what is known: `facts` is a named tuple of floats, with `cut` and `axis`."""

    lower: Array
    upper: Array
    facts: Any
    live: Array


class Plan(NamedTuple):
    """Which cells to keep, how much each is worth splitting (`-inf`: not at all), and notes.

    With `restart`, all that was measured is dropped, and the first cells are measured again.
    """

    live: Array
    score: Array
    memo: Any
    restart: Array | None = None


def subdivide(
    measure: Callable[[Array, Array, Any], tuple[Any, Any]],
    plan: Callable[[Cells, Any, Array, Any], Plan],
    lower: Array,
    upper: Array,
    memo: Any,
    size: int,
    batch: int,
    most_rounds: int | None = None,
) -> tuple[Cells, Any]:
    """Split cells until the plan asks for no more, or room or the budget of rounds runs out.

    Args:
        measure: A batch of cells and the memo in; their facts, and news for the plan, out.
        plan: `plan(cells, news, which news are valid, memo)`.
        lower: The first cells; one with `lower > upper` is left out.
        upper: Their other ends.
        memo: What the plan carries from round to round.
        size: The number of slots.
        batch: The most cells split in a round.
        most_rounds: A budget, for a function that is costly to measure.
    """
    event, width, first = lower.shape[1:], 2 * batch, lower.shape[0]
    count = lower[0].size
    measure = jax.jit(measure)  # traced once, for its shapes and for the loop
    facts = jax.eval_shape(
        measure, *[jax.ShapeDtypeStruct((width, *event), lower.dtype)] * 2, memo
    )[0]

    # One row a cell, so that a round is one scatter and one gather.
    def rows(lower: Array, upper: Array, facts: Any) -> Array:
        return jnp.column_stack([lower, upper, *facts])

    def cells(table: Array, live: Array) -> Cells:
        ends = (table[:, i * count : (i + 1) * count].reshape(-1, *event) for i in range(2))
        columns = (table[:, 2 * count + i] for i in range(len(facts)))
        return Cells(next(ends), next(ends), type(facts)(*columns), live)

    def starting(rounds: Array) -> tuple[Array, Array, Array]:
        index = rounds * width + jnp.arange(width, dtype=jnp.int32)
        a, b = take(lower, index), take(upper, index)
        valid = (index < first) & jnp.all((a <= b).reshape(width, -1), axis=1)
        return a, b, jnp.where(valid, index, size)

    opening = -(-first // width)  # rounds spent on the first cells

    def once(state: Any) -> Any:
        table, live, (a, b, slots), memo, rounds = state
        new, news = measure(a, b, memo)
        table = table.at[slots].set(rows(a, b, new), mode="drop")
        live = live.at[slots].set(True, mode="drop")
        live, score, memo, restart = plan(cells(table, live), news, slots < size, memo)
        score, parents = lax.top_k(_compressed(score), batch)
        free = positions(~live, batch)
        go = jnp.tile((score > -jnp.inf) & (free < size), 2)
        a, b = _halves(cells(take(table, parents), live))
        children = a, b, jnp.where(go, jnp.concatenate([parents, free]), size)
        if restart is not None:
            live, rounds = live & ~restart, jnp.where(restart, -1, rounds)
        if opening > 1 or restart is not None:
            children = choose(rounds + 1 < opening, starting(rounds + 1), children)
        return table, live, children, memo, rounds + 1

    budget = opening + 8 * size // batch + 4 * limits().bits * count
    budget = min(budget, most_rounds or budget)
    table = jnp.zeros((size, 2 * count + len(facts)), lower.dtype)
    table, live, _, memo, _ = retry(
        lambda s: (s[4] < opening) | ((jnp.min(s[2][2]) < size) & (s[4] < budget)),
        once,
        (table, jnp.zeros(size, bool), starting(jnp.int32(0)), memo, jnp.int32(0)),
    )
    return cells(table, live), memo


def _compressed(score: Array) -> Array:
    """In float32, for which `top_k` is fast, and in the same order."""
    return (jnp.sign(score) * jnp.log1p(jnp.abs(score))).astype(jnp.float32)


def _halves(parent: Cells) -> tuple[Array, Array]:
    lower, upper, cut = parent.lower, parent.upper, parent.facts.cut
    split: Any = True
    if lower.ndim > 1:
        cut = cut[:, None]
        split = jnp.arange(lower.shape[1], dtype=cut.dtype)[None, :] == parent.facts.axis[:, None]
    last = from_ordinal(jnp.minimum(jnp.maximum(ordinal(cut), ordinal(lower)), ordinal(upper) - 1))
    return (
        jnp.concatenate([lower, jnp.where(split, step(last, 1), lower)]),
        jnp.concatenate([jnp.where(split, last, upper), upper]),
    )


def evenly(lower: Array, upper: Array, parts: int) -> tuple[Array, Array]:
    """Intervals, each within one sign, cut into `parts` with as many floats in each."""
    first, last, index = ordinal(lower)[:, None], ordinal(upper)[:, None], jnp.arange(parts)[None]
    each = jnp.where(first <= last, (last - first + 1) // parts, 0)
    starts = first + index * each
    ends = jnp.where(index == parts - 1, last, starts + each - 1)
    return from_ordinal(starts).ravel(), from_ordinal(ends).ravel()


def log_volume(lower: Array, upper: Array) -> Array:
    """The log-measure of the reals that round into one cell."""
    # Scaled, so that the gaps between the smallest floats are not flushed to zero.
    small = jnp.maximum(jnp.abs(lower), jnp.abs(upper)) < 2.0**-40
    scale = jnp.where(small, 2.0**60, 0.25).astype(lower.dtype)
    a, b = lower * scale, upper * scale
    width = (b - a) + ((a - step(a, -1)) + (step(b, 1) - b)) / 2
    plain = ~small & (width < limits().max / 8)
    return jnp.sum(
        jnp.log(jnp.where(plain, 4 * width, width)) - jnp.where(plain, 0, jnp.log(scale))
    )


def best_axis(lower: Array, upper: Array, steepness: Array, breadth: Array) -> Array:
    """The axis of one cell along which the function changes most, or else the broadest."""
    known = jnp.all(jnp.isfinite(steepness)) & jnp.any((steepness > 0) & (lower < upper))
    return jnp.argmax(jnp.where(lower < upper, jnp.where(known, steepness, breadth), -1).ravel())
