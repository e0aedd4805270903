"""Check, time and print one comparison."""

import dataclasses
import time
from collections.abc import Callable

import jax
import numpy as np

import jaxsample as js

HEADER = (
    "| work | dtype | ns each | first call, s | peer | peer's ns | ratio | target (aim) |\n"
    "|---|---|--:|--:|---|--:|--:|---|"
)


@dataclasses.dataclass
class Peer:
    """`run()` makes `count` draws; by default as many as ours."""

    name: str
    run: Callable
    target: float | None = None
    aim: float | None = None
    count: int | None = None
    check: Callable | None = None


@dataclasses.dataclass
class Row:
    """`make(count)` returns a function from a key to draws, which `check` must pass."""

    name: str
    make: Callable
    count: int
    check: Callable
    peers: list[Peer]


def follows(cdf):
    return lambda draws: js.testing.assert_matches(draws, cdf)


def follow_each(cdf):
    """For draws that each have their own continuous law."""
    return lambda draws: js.testing.assert_matches(cdf(np.asarray(draws, float)), lambda u: u)


def timed(run):
    start = time.perf_counter()
    out = jax.block_until_ready(run())
    return out, time.perf_counter() - start


def best_times(runs, repeats=9, patience=3.0):
    """The least time of each. They take turns, so that a slow spell of the machine hits all."""
    times = [[] for _ in runs]
    for _ in range(repeats):
        for run, seen in zip(runs, times, strict=True):
            if sum(seen) < patience:
                seen.append(timed(run)[1])
    return [min(seen) for seen in times]


def compare(row, dtype):
    key, fn = jax.random.key(0), jax.jit(row.make(row.count))
    draws, first = timed(lambda: fn(key))
    row.check(draws)
    for peer in row.peers:
        (peer.check or row.check)(peer.run())
    ours, *theirs = best_times([lambda: fn(key), *(peer.run for peer in row.peers)])
    ours *= 1e9 / row.count
    lead = f"| {row.name} | {dtype} | {ours:,.1f} | {first:.1f} |"
    for peer, seconds in zip(row.peers, theirs, strict=True):
        each = seconds * 1e9 / (peer.count or row.count)
        goal = f"{peer.target:g}" if peer.target else ""
        goal += f" ({peer.aim:g})" if peer.aim else ""
        goal += " **missed**" if peer.target and each / ours < peer.target else ""
        print(f"{lead} {peer.name} | {each:,.1f} | {each / ours:,.1f} | {goal} |", flush=True)
        lead = "| | | | |"


SCALING_HEADER = (
    "| work | floor, ns | ns each | at ten times the size | MB | at ten times the size |\n"
    "|---|--:|--:|--:|--:|--:|"
)


def scale(row):
    """Time and peak memory at two sizes, beside the cost of writing one random word a draw."""
    from jaxsample.core.bits import Stream

    key, cells = jax.random.key(0), []
    bits = jax.jit(lambda key: Stream.of(key).words(0, (row.count,))[0])
    floor = best_times([lambda: bits(key)])[0] * 1e9 / row.count
    for count in (row.count, 10 * row.count):
        fn = jax.jit(row.make(count)).lower(key).compile()
        memory = fn.memory_analysis()
        peak = (memory.temp_size_in_bytes + memory.output_size_in_bytes) / 1e6
        cells.append((best_times([lambda fn=fn: fn(key)], 5)[0] * 1e9 / count, peak))
    (small, low), (large, high) = cells
    print(
        f"| {row.name} | {floor:.1f} | {small:,.1f} | {large:,.1f} | {low:,.0f} | {high:,.0f} |",
        flush=True,
    )
