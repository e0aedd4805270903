"""A loop that is asked for as one kernel compiles, and gives what a plain loop gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxsample as js
from jaxsample.xla import small_loops

pytestmark = [
    pytest.mark.skipif(jax.__version_info__ >= (0, 11), reason="later versions need no asking"),
    pytest.mark.lenient,
]

# Each step reads a state and a matrix; its size, and whether it can be one kernel.
STEPS = {
    "sums": (lambda x, m: jnp.exp(-x) + m[0] / x.sum(), 30, True),
    "an argument that folds away": (lambda x, m: jnp.where(True, jnp.sin(x), m[0]), 30, True),
    "an empty argument": (lambda x, m: jnp.sin(x) + m[:0].sum(), 30, True),
    "matrix times vector": (lambda x, m: jnp.tanh(m @ x) @ m, 45, True),
    "two matrices": (lambda x, m: jnp.tanh((m * x) @ m)[0], 40, False),
    "a long sum": (lambda x, m: jnp.tanh(m * x).mean(0), 100, False),
    "a scatter": (lambda x, m: x.at[(3 * x).astype(int)].add(m[0]), 30, False),
    "a sort": (lambda x, m: jnp.sort(x * m[0]), 30, False),
}


@pytest.fixture(autouse=True)
def _as_on_one_device(monkeypatch):
    monkeypatch.setattr(small_loops, "_needs_asking", lambda: True)


def is_one_kernel(fn, *args):
    return "inlineable" in jax.jit(fn).lower(*args).compile().as_text()


@pytest.mark.parametrize("name", STEPS)
def test_it_gives_the_result_of_a_plain_loop(key, name):
    step, size, plain = STEPS[name]
    m = jax.random.uniform(key, (size, size)) / size
    ours = lambda x, m: small_loops.small_loop(jnp.int32(5), lambda _, x: step(x, m), x)
    theirs = lambda x, m: lax.fori_loop(0, 5, lambda _, x: step(x, m), x)
    assert is_one_kernel(ours, m[1], m) == plain
    np.testing.assert_allclose(jax.jit(ours)(m[1], m), theirs(m[1], m), rtol=1e-4)
    many = jnp.tile(m, (10, 1))
    lanes = [jax.jit(jax.vmap(fn, (0, None)))(many, m) for fn in (ours, theirs)]
    np.testing.assert_allclose(*lanes, rtol=1e-4)


def test_a_hierarchical_sweep_is_one_kernel(key):
    y = np.arange(12.0).reshape(4, 3)

    def logdensity(s):
        effects = jax.scipy.stats.norm.logpdf(s["z"], s["mean"], s["sd"]).sum()
        return effects - jnp.sum((y - s["z"][:, None]) ** 2) - s["sd"]

    init, domains = {"z": np.zeros(4), "mean": 0.0, "sd": 1.0}, {"sd": (0, np.inf)}
    run = lambda key: js.gibbs(key, logdensity, init, 100, domains=domains)[0]
    assert is_one_kernel(run, key)
