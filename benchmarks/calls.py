"""The cost of a warm eager call for a few draws, beside that of the same call under `jit`."""

import functools

import jax
import numpy as np

import jaxsample as js
from benchmarks.harness import Peer, Row
from benchmarks.rejection import LAPLACE, normal

FEW = 10
CALLS = {
    "rejection": lambda key: js.rejection(key, normal, LAPLACE, FEW, log_bound=0.5)[0],
    "ars": lambda key: js.ars(key, normal, FEW)[0],
    "sample": lambda key: js.sample(key, normal, FEW)[0],
    "metropolis": lambda key: js.metropolis(key, normal, 0, FEW, scale=1, num_warmup=0)[0],
    "random.normal": lambda key: js.random.normal(key, FEW),
}


def plausible(draws):
    assert draws.shape == (FEW,) and 0 < np.abs(draws).max() < 6


def rows():
    key = jax.random.key(0)
    for name, call in CALLS.items():
        peer = Peer("under `jit`", functools.partial(jax.jit(call), key))
        yield Row(
            f"one eager call of {name}",
            lambda _, c=call: c,
            1,
            plausible,
            [peer],
            scales=False,
            eager=True,
        )
