"""Numerical inversion, and draws from weights."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats
from scipy.stats.sampling import DiscreteAliasUrn, NumericalInversePolynomial

import jaxsample as js
from benchmarks.harness import Peer, Row, follows

DRAWS = 10**6


class Normal:
    def pdf(self, x):
        return math.exp(-x * x / 2)


def normal(x):
    return -(x**2) / 2


def rows():
    rng, key = np.random.default_rng(0), jax.random.key(0)
    resolution = 1e-10 if jax.config.jax_enable_x64 else 1e-6
    pinv = lambda: NumericalInversePolynomial(Normal(), u_resolution=resolution, random_state=rng)
    ours, theirs = js.dist.from_logdensity(normal), pinv()
    yield Row(
        "inversion, built table",
        lambda count: lambda key: ours.sample(key, count),
        DRAWS,
        follows(stats.norm.cdf),
        [Peer("SciPy PINV", lambda: theirs.rvs(DRAWS), 2, 7)],
    )

    def set_up(key):
        # The mean comes from the key, so that the compiler cannot build the table in advance.
        mean = jax.random.key_data(key)[0].astype(float)
        return js.dist.from_logdensity(lambda x: normal(x - mean))

    def accurate(dist):
        quantile = dist.ppf if hasattr(dist, "ppf") else dist.icdf
        assert abs(stats.norm.cdf(float(quantile(0.3))) - 0.3) < resolution

    yield Row(
        "inversion, set-up",
        lambda _: set_up,
        1,
        accurate,
        [Peer("SciPy PINV", pinv, 1)],
        scales=False,
    )

    weights = rng.random(1000)
    table, urn = js.dist.from_weights(weights), DiscreteAliasUrn(weights, random_state=rng)
    cdf = np.cumsum(np.pad(weights, (1, 0))) / weights.sum()
    p = jnp.asarray(weights / weights.sum())
    choice = jax.jit(lambda key: jax.random.choice(key, 1000, (DRAWS,), p=p))
    gumbel = jax.jit(lambda key: jax.random.categorical(key, jnp.log(p), shape=(10**4,)))
    yield Row(
        "1,000 weights",
        lambda count: lambda key: table.sample(key, count),
        DRAWS,
        follows(lambda k: cdf[k + 1]),
        [
            Peer("SciPy DAU", lambda: urn.rvs(DRAWS), 1.5, 3),
            Peer("`jax.random.choice`", lambda: choice(key)),
            Peer("`jax.random.categorical`", lambda: gumbel(key), count=10**4),
        ],
    )
