"""Check, time and record one comparison."""

import dataclasses
import time
from collections.abc import Callable

import jax
import numpy as np

import jaxsample as js
from benchmarks.results import Result, record
from jaxsample.trials.bits import Stream
from jaxsample.xla.blocks import evened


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
    scales: bool = True
    eager: bool = False


def follows(cdf):
    return lambda draws: js.testing.assert_matches(draws, cdf)


def follow_each(cdf):
    """For draws that each have their own continuous law."""
    return lambda draws: js.testing.assert_matches(cdf(np.asarray(draws, float)), lambda u: u)


def timed(run):
    start = time.perf_counter()
    out = jax.block_until_ready(run())
    return out, time.perf_counter() - start


def best_times(runs, repeats=9, patience=1.0):
    """The least time of each. They take turns, so that a slow spell of the machine hits all."""
    times = [[] for _ in runs]
    for _ in range(repeats):
        for run, seen in zip(runs, times, strict=True):
            if sum(seen) < patience:
                seen.append(timed(run)[1])
    return [min(seen) for seen in times]


def compare(row):
    key = jax.random.key(0)

    def first_call():
        run = (
            row.make(row.count) if row.eager else jax.jit(row.make(row.count)).lower(key).compile()
        )
        return run, run(key)

    (run, draws), first = timed(first_call)
    row.check(draws)
    for peer in row.peers:
        (peer.check or row.check)(peer.run())
    ours, *theirs = best_times([lambda: run(key), *(peer.run for peer in row.peers)])
    ours *= 1e9 / row.count
    scaling = at_ten_times(row, run, key) if row.scales else ()
    for peer, seconds in zip(row.peers, theirs, strict=True):
        each = seconds * 1e9 / (peer.count or row.count)
        report(row.name, peer.name, ours, each, peer.target, peer.aim, first, *scaling)


def report(work, peer, ours, theirs, *rest):
    """Record two times, in nanoseconds, under the JAX and the floats that are in use."""
    dtype = str(jax.dtypes.canonicalize_dtype(float))
    record(
        Result(
            jax.__version__, dtype, work, peer.replace("`", ""), ours, theirs, theirs / ours, *rest
        )
    )


def at_ten_times(row, small, key):
    """The cost of writing one random word a draw; time at ten times the size; and both memories."""
    bits = jax.jit(lambda key: Stream.of(key).words(0, (evened(row.count),))[0])
    floor = best_times([lambda: bits(key)])[0] * 1e9 / row.count
    large = jax.jit(row.make(10 * row.count)).lower(key).compile()
    each = best_times([lambda: large(key)], 3)[0] * 1e8 / row.count
    memories = (run.memory_analysis() for run in (small, large))
    peaks = ((m.temp_size_in_bytes + m.output_size_in_bytes) / 1e6 for m in memories)
    return floor, each, *peaks
