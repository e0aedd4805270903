"""A million indices from a million log-normal weights."""

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.smc import resampling

import jaxsample as js
from benchmarks.harness import Peer, Row, follows

SIZE = 10**6


def log_weights(size):
    return np.random.default_rng(0).standard_normal(size)


def rows():
    key, weights = jax.random.key(0), np.exp(log_weights(SIZE))
    below = np.cumsum(np.pad(weights, (1, 0))) / weights.sum()
    normalised = jnp.asarray(weights / weights.sum())
    for method in ("multinomial", "systematic", "stratified", "residual"):

        def ours(count, method=method):
            given = jnp.asarray(log_weights(count))
            return lambda key: js.resample(
                key, jax.lax.optimization_barrier(given), count, method=method
            )

        theirs = jax.jit(getattr(resampling, method), static_argnums=2)
        peer = Peer("BlackJAX", lambda theirs=theirs: theirs(key, normalised, SIZE), 1, 3)
        yield Row(f"resample, {method}", ours, SIZE, follows(lambda k: below[k + 1]), [peer])
