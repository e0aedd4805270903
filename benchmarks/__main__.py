import argparse
import dataclasses
import importlib
import re

import jax

from benchmarks import chart, harness

SUITES = ["rejection", "ars", "sample", "tables", "variates", "resampling", "chains", "calls"]
SUITES += ["first_calls", "posteriors", "gibbs", "boxes"]


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("suites", nargs="*", help=f"any of {', '.join(SUITES)}; default all")
    parser.add_argument("--dtype", choices=["float32", "float64"], help="default both")
    parser.add_argument("--rows", default="", help="a regular expression for the rows' names")
    parser.add_argument(
        "--quick", action="store_true", help="leave out the runs at ten times the size"
    )
    options = parser.parse_args()
    if unknown := set(options.suites) - set(SUITES):
        parser.error(f"no such suite: {', '.join(unknown)}")
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}")
    for dtype in [options.dtype] if options.dtype else ["float32", "float64"]:
        print(f"\n{dtype}")
        with jax.enable_x64(dtype == "float64"):
            for suite in options.suites or SUITES:
                run(importlib.import_module(f"benchmarks.{suite}"), options)
    chart.draw()


def run(suite, options):
    """A suite gives `rows` for the harness to time, or times itself."""
    if hasattr(suite, "run"):
        return suite.run()
    for row in suite.rows():
        if re.search(options.rows, row.name):
            harness.compare(dataclasses.replace(row, scales=row.scales and not options.quick))
            jax.clear_caches()


main()
