"""Draws from a certified envelope."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxsample as js
from benchmarks.ars import DRAWS, tdr
from benchmarks.harness import Peer, Row, follows


def gamma(x):
    return 2 * jnp.log(x) - x


def rows():
    rng, check, domain = np.random.default_rng(0), follows(stats.gamma(3).cdf), (0, np.inf)
    envelope, built = js.build_envelope(gamma, domain=domain), tdr(3.0, rng)
    assert (
        js.sample(jax.random.key(0), gamma, DRAWS, envelope=envelope)[1].evaluations < DRAWS / 100
    )
    yield Row(
        "sample, built envelope",
        lambda count: lambda key: js.sample(key, gamma, count, envelope=envelope)[0],
        DRAWS,
        check,
        [Peer("SciPy TDR, built", lambda: built.rvs(DRAWS), 2, 5)],
    )
    yield Row(
        "sample, set-up included",
        lambda count: lambda key: js.sample(key, gamma, count, domain=domain)[0],
        DRAWS,
        check,
        [Peer("SciPy TDR", lambda: tdr(3.0, rng).rvs(DRAWS))],
    )
    yield Row(
        "sample, an eager call with its set-up",
        lambda count: lambda key: js.sample(key, gamma, count, domain=domain)[0],
        DRAWS,
        check,
        [Peer("SciPy TDR", lambda: tdr(3.0, rng).rvs(DRAWS), 2)],
        scales=False,
        eager=True,
    )
