import argparse
import importlib

import jax

from benchmarks import harness

SUITES = ["rejection", "ars", "sample", "tables", "variates", "resampling", "chains"]


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("suites", nargs="*", help=f"any of {', '.join(SUITES)}; default all")
    parser.add_argument("--dtype", choices=["float32", "float64"], help="default both")
    parser.add_argument("--scaling", action="store_true", help="time and memory at 10x the size")
    options = parser.parse_args()
    if unknown := set(options.suites) - set(SUITES):
        parser.error(f"no such suite: {', '.join(unknown)}")
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}\n")
    print(harness.SCALING_HEADER if options.scaling else harness.HEADER)
    default = ["float32"] if options.scaling else ["float32", "float64"]
    for dtype in [options.dtype] if options.dtype else default:
        with jax.enable_x64(dtype == "float64"):
            for suite in options.suites or SUITES:
                for row in importlib.import_module(f"benchmarks.{suite}").rows():
                    harness.scale(row) if options.scaling else harness.compare(row, dtype)
                    jax.clear_caches()


main()
