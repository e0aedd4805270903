"""`python -m benchmarks.dimensions`: how the acceptance of `js.sample` falls with dimension."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxsample as js
from jaxsample.demo import o_ring


def sinusoid(x):
    return jnp.sum(jnp.log1p(jnp.sin(4 * jnp.pi * x - jnp.pi / 2)))


def main():
    cases = {"O-ring posterior, 2": (lambda p: o_ring(*p), ([-10, -1.2], [80, 0.2]))}
    cases |= {f"sinusoid, {d}": (sinusoid, (np.zeros(d), 1)) for d in (2, 3, 5, 7)}
    print("| density, dimension | acceptance |\n|---|--:|")
    for name, (logdensity, domain) in cases.items():
        _, info = js.sample(jax.random.key(0), logdensity, 20_000, domain=domain)
        print(f"| {name} | {info.acceptance_rate:.3f} |")


main()
