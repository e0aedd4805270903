"""Gamma draws by adaptive rejection, set-up included."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats
from scipy.stats.sampling import TransformedDensityRejection

import jaxsample as js
from benchmarks.harness import Peer, Row, follow_each, follows

DRAWS, LANES, FEW = 10**6, 10**5, 1000


class Gamma:
    def __init__(self, a):
        self.a = a

    def pdf(self, x):
        return x ** (self.a - 1) * math.exp(-x)

    def dpdf(self, x):
        return ((self.a - 1) / x - 1) * self.pdf(x) if x > 0 else 0.0


def tdr(a, rng):
    return TransformedDensityRejection(Gamma(a), mode=a - 1, domain=(0, np.inf), random_state=rng)


def gamma(key, a, shape=()):
    return js.ars(key, lambda x: (a - 1) * jnp.log(x) - x, shape, domain=(0, np.inf))[0]


def shapes(count):
    return np.linspace(1.5, 30, count)


def rows():
    rng = np.random.default_rng(0)
    yield Row(
        "ars, Gamma(3)",
        lambda count: lambda key: gamma(key, 3.0, count),
        DRAWS,
        follows(stats.gamma(3).cdf),
        [Peer("SciPy TDR", lambda: tdr(3.0, rng).rvs(DRAWS), 1.5, 5)],
    )
    each = lambda: np.array([tdr(a, rng).rvs() for a in shapes(FEW).tolist()])
    yield Row(
        "ars, 1e5 gammas",
        lambda count: lambda key: jax.vmap(gamma)(jax.random.split(key, count), shapes(count)),
        LANES,
        follow_each(stats.gamma(shapes(LANES)).cdf),
        [
            Peer(
                "SciPy TDR for each",
                each,
                500,
                5000,
                FEW,
                follow_each(stats.gamma(shapes(FEW)).cdf),
            )
        ],
    )
