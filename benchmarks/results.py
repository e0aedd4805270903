"""The file of figures: a line for each piece of work beside each peer."""

import csv
import pathlib
from typing import NamedTuple

PATH = pathlib.Path(__file__).with_name("results.csv")


class Result(NamedTuple):
    """Times are for one draw, step or call. `docs/benchmarks.md` explains each column."""

    jax: str
    dtype: str
    work: str
    peer: str
    ns: float
    peer_ns: float
    ratio: float
    target: float | None = None
    aim: float | None = None
    first_call_s: float | None = None
    floor_ns: float | None = None
    ns_at_10x: float | None = None
    mb: float | None = None
    mb_at_10x: float | None = None

    @property
    def missed(self):
        return self.target is not None and self.ratio < self.target

    def __str__(self):
        verdict = f"  MISSED {self.target:g}" if self.missed else ""
        return f"{self.work:52}{self.ns:14,.1f} ns {self.ratio:10,.2f} x {self.peer}{verdict}"


def load():
    if not PATH.exists():
        return []
    with PATH.open(newline="") as file:
        _, *lines = csv.reader(file)
    return [Result(*line[:4], *(float(x) if x else None for x in line[4:])) for line in lines]


def record(new):
    """Show a result, and put it in the file, in place of any earlier one of the same work."""
    print(new, flush=True)
    results = {result[:4]: result for result in [*load(), new]}
    with PATH.open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(Result._fields)
        for result in sorted(results.values(), key=lambda result: result[:2]):
            writer.writerow([*result[:4], *("" if x is None else f"{x:.3g}" for x in result[4:])])
