"""Random walks beside BlackJAX's, and coupling beside rejection."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxsample as js
from benchmarks.harness import Peer, Row, follows
from benchmarks.rejection import DRAWS, LAPLACE, normal

SCALE = 0.75


def ten_normals(x):
    return -jnp.sum(x**2) / 2


def has_unit_variance(draws):
    assert abs(np.var(draws) - 1) < 0.03


def with_blackjax(chains, steps):
    walk = blackjax.additive_step_random_walk.normal_random_walk(ten_normals, jnp.full(10, SCALE))

    def chain(key):
        def step(state, key):
            state, _ = walk.step(key, state)
            return state, state.position

        return jax.lax.scan(step, walk.init(jnp.zeros(10)), jax.random.split(key, steps))[1]

    return jax.jit(
        lambda key: jax.vmap(chain)(jax.random.split(key, chains)) if chains > 1 else chain(key)
    )


def rows():
    key = jax.random.key(0)
    for chains, steps, target, aim in [(1, 10**5, 5, 10), (4, 10**5, 3, 10), (1024, 1000, 2, 5)]:

        def ours(count, chains=chains):
            options = {
                "num_chains": chains if chains > 1 else None,
                "num_warmup": 0,
                "scale": SCALE,
            }
            return lambda key: js.metropolis(
                key, ten_normals, np.zeros(10), count // chains, **options
            )[0]

        theirs = with_blackjax(chains, steps)
        peer = Peer("BlackJAX", lambda theirs=theirs: theirs(key), target, aim)
        yield Row(f"10-d walk, chains: {chains:,}", ours, chains * steps, has_unit_variance, [peer])

    def exact(method):
        return lambda count: lambda key: method(key, normal, LAPLACE, count, log_bound=2.0)[0]

    rejection = jax.jit(exact(js.rejection)(DRAWS))
    peer = Peer("`js.rejection`", lambda: rejection(key), 0.33)
    yield Row("cftp, acceptance 0.17", exact(js.cftp), DRAWS, follows(stats.norm.cdf), [peer])
