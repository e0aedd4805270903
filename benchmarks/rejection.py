"""A normal from a Laplace proposal, at the best bound and at a loose one."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxsample as js
from benchmarks.harness import Peer, Row, follow_each, follows

BEST_RATE = 0.760173
LAPLACE = js.Proposal(jax.random.laplace, lambda x: -jnp.abs(x))
DRAWS, LANES = 10**6, 10**5


def normal(x):
    return -(x**2) / 2


def with_numpy(rng, log_bound, rate):
    """Vectorised, with exponentials in place of logarithms, and about one pass."""
    dtype, kept, needed = jnp.result_type(float), [], DRAWS
    while needed > 0:
        size = int(needed / rate * 1.01) + 10
        x = rng.standard_exponential(size, dtype) - rng.standard_exponential(size, dtype)
        kept.append(x[rng.standard_exponential(size, dtype) > log_bound + x * x / 2 - np.abs(x)])
        needed -= kept[-1].size
    return np.concatenate(kept)[:DRAWS]


def with_tfp(log_bound):
    from tensorflow_probability.substrates.jax.internal import batched_rejection_sampler as tfp

    def propose(seed):
        x = jax.random.laplace(seed, (DRAWS,))
        return x, jnp.exp(log_bound - jnp.abs(x))

    def run(key):
        dtype = jnp.result_type(float)
        return tfp.batched_rejection_sampler(propose, lambda x: jnp.exp(normal(x)), key, dtype)[0]

    return jax.jit(run)


def in_lanes(draw, count):
    return lambda key: jax.vmap(draw)(jax.random.split(key, count), jnp.linspace(-1, 1, count))


def rows():
    rng, key = np.random.default_rng(0), jax.random.key(0)
    for rate in (BEST_RATE, 0.1):
        log_bound = 0.5 + float(np.log(BEST_RATE / rate))

        def many(count, log_bound=log_bound):
            return lambda key: js.rejection(key, normal, LAPLACE, count, log_bound=log_bound)[0]

        def ours(key, mean, log_bound=log_bound):
            moved = js.Proposal(
                lambda k, s: mean + jax.random.laplace(k, s), lambda x: -jnp.abs(x - mean)
            )
            return js.rejection(key, lambda x: normal(x - mean), moved, log_bound=log_bound)[0]

        def plain(key, mean, log_bound=log_bound):
            def trial(state):
                key, first, second = jax.random.split(state[0], 3)
                x = mean + jax.random.laplace(first)
                log_ratio = normal(x - mean) + jnp.abs(x - mean) - log_bound
                return key, x, jnp.log(jax.random.uniform(second)) < log_ratio

            return jax.lax.while_loop(lambda s: ~s[2], trial, (key, mean, False))[1]

        tfp, loop = with_tfp(log_bound), jax.jit(in_lanes(plain, LANES))
        peers = [
            Peer("NumPy", lambda b=log_bound, r=rate: with_numpy(rng, b, r), 2, 5),
            Peer("TFP", lambda tfp=tfp: tfp(key)),
        ]
        yield Row(f"rejection, acceptance {rate:.2f}", many, DRAWS, follows(stats.norm.cdf), peers)
        yield Row(
            f"rejection, 1e5 lanes, acceptance {rate:.2f}",
            lambda count, ours=ours: in_lanes(ours, count),
            LANES,
            follow_each(stats.norm(np.linspace(-1, 1, LANES)).cdf),
            [Peer("`vmap(while_loop)`", lambda loop=loop: loop(key), 3, 15)],
        )
