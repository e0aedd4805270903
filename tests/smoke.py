"""Run every sampler as users do: with XLA's own flags, which `conftest.py` changes.

`python -m tests.smoke DEVICES` ends with a traceback if any one call hangs.
"""

import faulthandler
import sys
import time
import warnings

import jax
import numpy as np

import jaxsample as js
from tests.calls import CALLS

SECONDS = 180  # for one call, compiling included: three times the longest on a slow machine
ALONE = (1, 16, 1001)  # LLVM unrolls short loops whole, and treats odd ones apart
SPREAD = (1000,)  # in chunks of 16


def run(name, size, devices):
    key, call = jax.random.key(size), CALLS[name]
    if devices == 1:
        return call(key, size)
    return js.parallel.draw(key, lambda key, n: (call(key, n), None), size)[0]


def main(devices):
    jax.config.update("jax_num_cpu_devices", devices)
    warnings.filterwarnings("ignore", "Pareto k")
    for name in CALLS:
        start = time.monotonic()
        for size in ALONE if devices == 1 else SPREAD:
            faulthandler.dump_traceback_later(SECONDS, exit=True)
            for x in jax.tree.leaves(run(name, size, devices)):
                assert len(x) == size and np.isfinite(x).all(), (name, size)
        print(f"{name} on {devices}: {time.monotonic() - start:.0f} s", flush=True)
        jax.clear_caches()


if __name__ == "__main__":
    main(int(sys.argv[1]))
