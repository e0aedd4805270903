"""Adaptive bisection in arrays of fixed size, so that it can be compiled.

A cell is the set of floats from `lower` to `upper`, both included. Each round measures a batch of
new cells, and asks a rule which cells to keep and which to split next. Only the measuring depends
on the density. A dropped cell's slot is used again, so a long descent towards one point costs
rounds but no room.
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample.core.floats import from_ordinal, limits, ordinal, step
from jaxsample.core.progress import Meter
from jaxsample.core.record import Record, static
from jaxsample.tracing.compiled import set_up
from jaxsample.trials.loops import iterate
from jaxsample.trials.retry import choose
from jaxsample.xla.reductions import positions, take

_REFILLS = 8  # how often a budget lets every slot be used again
_DESCENTS = 4  # and how often it lets each axis be halved down to one float
_NO_LIMIT = 2**30


class Cells(NamedTuple):
    """Cells, and what is known: `facts` is a named tuple of floats, with `cut` and `axis`."""

    lower: Array
    upper: Array
    facts: Any
    live: Array


class Plan(NamedTuple):
    """Which cells to keep, and how much each is worth splitting (`-inf`: not at all).

    With `restart`, all that was measured is dropped, and the first cells are measured again.
    """

    live: Array
    score: Array
    findings: Any
    restart: Array | None = None


class Subject(Protocol):
    """A pytree that holds the user's functions."""

    def measure(self, lower: Array, upper: Array, findings: Any, /) -> Any:
        """What `Rule.assess` needs of a batch of cells, from compiled parts alone."""


class Rule(Record):
    """What to make of the measurements. Its `findings` hold what is known beyond any one cell."""

    size: int = static()  # slots
    batch: int = static()  # the most cells split in a round

    @property
    def probes(self) -> int:
        """At how many points a round evaluates the density: two in each half of a cell."""
        return 4 * self.batch

    def blank(self) -> Any:
        """The facts of no cell, as zeros."""
        raise NotImplementedError

    def start(self) -> Any:
        """The findings before any cell is measured."""
        raise NotImplementedError

    def assess(self, new: Cells, measured: Any, findings: Any) -> tuple[Any, Any]:
        """The facts of new cells, and the findings with those of the live ones entered."""
        raise NotImplementedError

    def plan(self, cells: Cells, findings: Any, rounds: Array) -> Plan:
        """What to do next."""
        raise NotImplementedError

    def parts(self, splits: Array, live: Array) -> Any:
        """Into how many parts a round cuts each cell, given the counts of splits and of cells."""
        return 2

    def part_of(self, cells: Cells, part: Array, parts: Any) -> tuple[Array, Array]:
        """The ends of one part of each cell. By default, the half on one side of its cut."""
        return _half(cells, part == 0)


class _Batch(NamedTuple):
    lower: Array
    upper: Array
    slots: Array  # where each goes; past the last for a cell that is only padding


class Subdivision(NamedTuple):
    """The state between two rounds."""

    table: Array  # one row a cell, so that a round is one scatter and one gather
    live: Array
    next: _Batch
    findings: Any
    done: Array  # rounds
    pending: Array

    def cells(self, rule: Rule) -> Cells:
        return _cells(self.table, self.live, rule, self.next.lower.shape[1:])


def subdivide(
    subject: Subject, rule: Rule, lower: Array, upper: Array, most_rounds: int = _NO_LIMIT
) -> Subdivision:
    """Split cells until the rule asks for no more, or room or the budget of rounds runs out.

    Args:
        subject: What measures cells.
        rule: What chooses among them.
        lower: The first cells, up to twice a batch; one with `lower > upper` is left out.
        upper: Their other ends.
        most_rounds: A smaller budget, for a function that is costly to measure.
    """
    descent = limits().bits * (lower.size // len(lower))
    budget = min(1 + _REFILLS * rule.size // rule.batch + _DESCENTS * descent, most_rounds)
    start = _start(rule, lower, upper)
    data = subject, rule, start.next, np.int32(budget)
    return iterate(_round, data, start, Meter("set-up", "round"))


def _round(data: tuple[Subject, Rule, _Batch, Array], state: Subdivision) -> Subdivision:
    subject, *rest = data
    measured = subject.measure(state.next.lower, state.next.upper, state.findings)  # type: ignore[attr-defined]
    return _advance(state, measured, *rest)  # type: ignore[arg-type]


@set_up
def _start(rule: Rule, lower: Array, upper: Array) -> Subdivision:
    index = jnp.arange(2 * rule.batch, dtype=jnp.int32)
    a, b = take(lower, index), take(upper, index)
    valid = (index < len(lower)) & _holds_a_point(a, b)
    columns = 2 * lower[0].size + len(jax.tree.leaves(rule.blank()))
    table, live = jnp.zeros((rule.size, columns), lower.dtype), jnp.zeros(rule.size, bool)
    first = _Batch(a, b, jnp.where(valid, index, rule.size))
    return Subdivision(table, live, first, rule.start(), jnp.int32(0), jnp.bool(True))


@set_up
def _advance(
    state: Subdivision, measured: Any, rule: Rule, first: _Batch, budget: Array
) -> Subdivision:
    (lower, upper, slots), event = state.next, state.next.lower.shape[1:]
    new = Cells(lower, upper, None, slots < rule.size)
    facts, findings = rule.assess(new, measured, state.findings)
    rows = jnp.column_stack([lower, upper, *jax.tree.leaves(facts)])
    table = state.table.at[slots].set(rows, mode="drop")
    live, rounds = state.live.at[slots].set(True, mode="drop"), state.done + 1

    live, score, findings, restart = rule.plan(_cells(table, live, rule, event), findings, rounds)
    children = _children(rule, table, live, score, event)
    if restart is not None:
        live, rounds = live & ~restart, jnp.where(restart, 0, rounds)
        children = choose(restart, first, children)
    pending = (jnp.min(children.slots) < rule.size) & (rounds < budget)
    return Subdivision(table, live, children, findings, rounds, pending)


def _children(rule: Rule, table: Array, live: Array, score: Array, event: Any) -> _Batch:
    """The parts of the cells that score highest. A cell's first part takes over its slot."""
    room = 2 * rule.batch
    score, ranked = lax.top_k(_compressed(score), rule.batch)
    parts = rule.parts(*(jnp.sum(x, dtype=jnp.int32) for x in (score > -jnp.inf, live)))
    index, parts = lax.iota(jnp.int32, room), jnp.asarray(parts, jnp.int32)
    rank, part = lax.div(index, parts), lax.rem(index, parts)
    parent, free = take(ranked, rank), positions(~live, room)
    lower, upper = rule.part_of(_cells(take(table, parent), live, rule, event), part, parts)
    all_fit = ((rank + 1) * parts <= room) & (take(free, (rank + 1) * (parts - 1) - 1) < rule.size)
    valid = (take(score, rank) > -jnp.inf) & all_fit & _holds_a_point(lower, upper)
    slots = jnp.where(part == 0, parent, take(free, index - rank - 1))
    return _Batch(lower, upper, jnp.where(valid, slots, rule.size))


def _holds_a_point(lower: Array, upper: Array) -> Array:
    return jnp.all((lower <= upper).reshape(len(lower), -1), axis=1)


def _cells(table: Array, live: Array, rule: Rule, event: tuple[int, ...]) -> Cells:
    count = event[0] if event else 1
    lower, upper = (table[:, i * count : (i + 1) * count].reshape(-1, *event) for i in range(2))
    columns = [table[:, i] for i in range(2 * count, table.shape[1])]
    return Cells(lower, upper, jax.tree.unflatten(jax.tree.structure(rule.blank()), columns), live)


def _compressed(score: Array) -> Array:
    """In float32, for which `top_k` is fast, and in the same order."""
    if score.dtype == np.float32:
        return score
    return (jnp.sign(score) * jnp.log1p(jnp.abs(score))).astype(jnp.float32)


def _half(parent: Cells, below: Array) -> tuple[Array, Array]:
    lower, upper, cut = parent.lower, parent.upper, parent.facts.cut
    split: Any = True
    if lower.ndim > 1:
        cut, below = cut[:, None], below[:, None]
        split = jnp.arange(lower.shape[1], dtype=cut.dtype)[None, :] == parent.facts.axis[:, None]
    last = from_ordinal(jnp.minimum(jnp.maximum(ordinal(cut), ordinal(lower)), ordinal(upper) - 1))
    return jnp.where(split & ~below, step(last, 1), lower), jnp.where(split & below, last, upper)
