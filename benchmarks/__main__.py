import argparse
import importlib

import jax

from benchmarks import harness

SUITES = ["rejection", "ars", "sample", "tables", "variates", "resampling", "chains", "calls"]


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("suites", nargs="*", help=f"any of {', '.join(SUITES)}; default all")
    parser.add_argument("--dtype", choices=["float32", "float64"], help="default both")
    options = parser.parse_args()
    if unknown := set(options.suites) - set(SUITES):
        parser.error(f"no such suite: {', '.join(unknown)}")
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}")
    for dtype in [options.dtype] if options.dtype else ["float32", "float64"]:
        print(f"\n## {dtype}\n\n{harness.HEADER}")
        with jax.enable_x64(dtype == "float64"):
            for suite in options.suites or SUITES:
                for row in importlib.import_module(f"benchmarks.{suite}").rows():
                    harness.compare(row)
                    jax.clear_caches()


main()
