"""The first call in a new process, with no cache on disk, beside that of `jax.random.beta`."""

import json
import os
import subprocess
import sys
import tempfile
import time

import jax
import jax.numpy as jnp

import jaxsample as js

DRAWS = 100_000
DENSITIES = [
    lambda x: -(x**2) / 8 + jnp.log(1.2 + jnp.sin(3 * x)),
    lambda x: -(x**4) / 4 + x,
    lambda x: -3 * jnp.log1p(x**2),
    lambda x: 2 * x - jnp.exp(x),
]
CONCAVE = [lambda x: -(x**2) / 8 - jnp.abs(x), *DENSITIES[1::2], lambda x: -jnp.cosh(x)]
WIDE = js.dist.Cauchy(0, 2)
# Each call, and the most yardsticks that it may take: for a first density, and a further one.
CALLS = {
    "sample": (lambda k, f: js.sample(k, f, DRAWS), 1.8, 0.6),
    "from_logdensity": (lambda k, f: js.dist.from_logdensity(f).sample(k, DRAWS), 2.2, 0.8),
    "rejection": (lambda k, f: js.rejection(k, f, WIDE, DRAWS), 2.0, 0.9),
    "ars": (lambda k, f: js.ars(k, f, DRAWS), None, None),
    "build_envelope": (lambda k, f: js.build_envelope(f), None, None),
    "find_bound": (lambda k, f: js.find_bound(f, WIDE), None, None),
    "tune_proposal": (
        lambda k, f: js.tune_proposal(f, lambda s: js.dist.Cauchy(0, s), 2),
        None,
        None,
    ),
    "metropolis": (lambda k, f: js.metropolis(k, f, 0.0, DRAWS), 1.2, 1.2),
}
AIM = 0.3  # yardsticks, for a further density
PROCESSES = 2  # each time is the least among so many


def nanoseconds(call):
    start = time.perf_counter_ns()
    jax.block_until_ready(call())
    return time.perf_counter_ns() - start


def in_this_process(name):
    """The yardstick, the first density, and the mean of the further ones."""
    key, call = jax.random.key(0), CALLS[name][0]
    yardstick = nanoseconds(lambda: jax.random.beta(key, 2.0, 3.0, (DRAWS,)))
    densities = CONCAVE if name == "ars" else DENSITIES
    first, *further = (nanoseconds(lambda f=f: call(key, f)) for f in densities)
    return yardstick, first, sum(further) / len(further)


def in_a_new_process(name, module=__name__, **settings):
    plain = {k: v for k, v in os.environ.items() if not k.startswith(("XLA_", "JAX_"))}
    command = [sys.executable, "-m", module, name]
    return json.loads(subprocess.check_output(command, env=plain | settings))


def run():
    from benchmarks.harness import report

    if jax.config.jax_enable_x64:
        return
    peer = "first call of jax.random.beta"
    for name, (_, *limits) in CALLS.items():
        times = zip(*(in_a_new_process(name) for _ in range(PROCESSES)), strict=True)
        yardstick, *ours = map(min, times)
        for which, each, most in zip(("first", "further"), ours, limits, strict=True):
            aim = 1 / AIM if which == "further" else None
            report(f"{name}, a {which} density", peer, each, yardstick, most and 1 / most, aim)
    with tempfile.TemporaryDirectory() as folder:
        cached = {
            "JAX_COMPILATION_CACHE_DIR": folder,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        yardstick = in_a_new_process("sample", **cached)[0]
        second = in_a_new_process("sample", **cached)[1]
    report("sample, a second process with a cache on disk", peer, second, yardstick, 1)


if __name__ == "__main__":
    print(json.dumps(in_this_process(sys.argv[1])))
