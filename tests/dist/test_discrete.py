import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from scipy import stats

import jaxsample as js
from jaxsample.dist import from_logpmf, from_weights, truncate
from jaxsample.testing import assert_matches
from tests.densities import switched
from tests.helpers import fails_with, statuses
from tests.trials.test_weights import alias_probabilities

INF = np.inf


def test_weights_and_values(key, dtype):
    dist = from_weights([1, 0, 3, 4], values=[30, 10, 20, 30])
    assert_matches(dist.sample(key, 10**5), lambda x: (x >= 20) * 3 / 8 + (x >= 30) * 5 / 8)
    np.testing.assert_allclose(np.exp(dist.log_prob([10, 20, 30, 5])), [0, 3 / 8, 5 / 8, 0], 1e-6)
    assert dist.icdf([0, 0.37, 0.38, 1]).tolist() == [20, 20, 30, 30]
    assert truncate(dist, 0, 20).cdf(20) == 1
    logs = from_weights(log_weights=[-1e4, -INF, -1e4])
    assert set(logs.sample(key, 1000).tolist()) == {0, 2}
    np.testing.assert_allclose(np.exp(logs.log_prob([-1, 0, 1, 3])), [0, 0.5, 0, 0], 1e-6)


def test_a_tiny_weight_keeps_its_probability():
    assert alias_probabilities(from_weights([1, 1e-10]).alias)[1] == pytest.approx(1e-10, rel=1e-6)


def test_millions_of_weights_and_zeros(key):
    draws = from_weights(np.repeat([1, 0], [5 * 10**6, 2 * 10**6])).sample(key, 10**6)
    assert draws.max() < 5 * 10**6
    assert_matches(draws, stats.randint(0, 5 * 10**6).cdf)


def test_bad_weights(key):
    weights = jnp.array([[1, 1], [1, -1], [1, jnp.nan], [0, 0], [1, INF]])
    dists = jax.vmap(from_weights)(weights)
    assert statuses(dists) == ["OK", "BAD_PARAMETER", "BAD_PARAMETER", "NO_MASS", "BAD_PARAMETER"]
    assert (jax.vmap(lambda d: d.sample(key))(dists)[1:] == np.iinfo(np.int32).min).all()
    with fails_with(js.Status.BAD_PARAMETER, "negative"):
        from_weights([1, -1])


def poisson(rate):
    return lambda k: k * np.log(rate).item() - gammaln(k + 1) - rate, (0, INF), stats.poisson(rate)


PMFS = {
    "poisson": poisson(3.0),
    "wide poisson": poisson(5000.0),
    "zipf": (lambda k: -2.5 * jnp.log(k) - 0.2937788919, (1, INF), stats.zipf(2.5)),
    "two-sided": (
        lambda k: -abs(k + 70) + np.log(np.tanh(0.5)).item(),
        (-INF, INF),
        stats.dlaplace(1, -70),
    ),
    "die": (lambda k: 0 * k - np.log(6).item(), (1, 6), stats.randint(1, 7)),
    "one point": (lambda k: 0 * k, (0, 0), stats.randint(0, 1)),
}


@jax.jit
def pmf_case(key, index):
    logpmf, domain = switched(PMFS, index)
    dist = from_logpmf(logpmf, domain=domain)
    k = dist.icdf(jnp.array([0.1, 0.45, 0.9]))
    return dist, dist.sample(key, 200_000), k, dist.cdf(k), dist.log_prob(k), dist.log_normalizer


@pytest.mark.parametrize("name", PMFS)
def test_countable_supports(key, dtype, name):
    dist, draws, k, cdf, log_prob, log_normalizer = pmf_case(key, list(PMFS).index(name))
    js.check(dist)
    law, close = PMFS[name][2], 5e-3 if name == "wide poisson" and dtype == np.float32 else 2e-6
    assert_matches(draws, law.cdf)
    np.testing.assert_array_equal(k, law.ppf([0.1, 0.45, 0.9]))
    np.testing.assert_allclose(
        [*cdf, *log_prob, log_normalizer], [*law.cdf(k), *law.logpmf(k), 0], atol=close
    )


def test_a_pmf_that_indexes_and_one_with_no_sum():
    table = jnp.log(jnp.array([1.0, 0.0, 3.0]))
    assert from_logpmf(lambda k: table[k], domain=(0, 2)).mean() == pytest.approx(1.5)
    with fails_with(js.Status.NOT_INTEGRABLE):
        from_logpmf(lambda k: -jnp.log(k), domain=(1, INF))


def test_weights_that_would_be_flushed_to_zero_are_refused():
    with fails_with(js.Status.PRECISION_LOSS, "log_weights"):
        from_weights(np.array([2e-38, 1e-38, 1e-38], np.float32))
    assert from_weights(np.array([1, 1e-39], np.float32)).icdf(0.999) == 0
