"""Laws with atoms, as parts of other laws."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
import pytest
from scipy import stats

from jaxsample import dist
from tests.helpers import assert_mean

pytestmark = pytest.mark.lenient


def test_truncating_keeps_a_spike(key):
    spike = dist.from_weights([1], values=[0.0])
    draws = dist.truncate(dist.mixture([1, 1], [spike, dist.Normal()]), -1, 1).sample(key, 10_000)
    assert_mean(draws == 0, 1 / (2 * stats.norm.cdf(1)))


def test_truncating_keeps_atoms_between_the_integers(key):
    halves = dist.transform(numpyro.Poisson(3.0), lambda k: k * 0.5, lambda y: y * 2)
    draws, law = dist.truncate(halves, 0, 2).sample(key, 10_000), stats.poisson(3)
    assert np.unique(draws.round(4)).tolist() == [0, 0.5, 1, 1.5, 2]
    assert_mean(draws.round(4) == 1.5, law.pmf(3) / law.cdf(4))


def test_truncating_keeps_the_atom_of_a_mapped_cdf(key):
    censored = dist.from_cdf(lambda x: jnp.where(x < 2, x / 4, 1), domain=(0, 2))
    scaled = dist.transform(censored, lambda x: 10 * x, lambda y: y / 10)
    assert_mean(dist.truncate(scaled, 5, 30).sample(key, 10_000) > 19.999, 4 / 7)


def test_a_mixture_has_no_mass_below_its_counts():
    counts = dist.mixture([1, 1], [numpyro.Poisson(1.0), numpyro.Poisson(5.0)])
    assert counts.cdf(-5.0) == 0 and counts.cdf(0) == pytest.approx(0.18731, abs=1e-5)


def test_large_integers_keep_their_own_probabilities():
    flat = dist.from_logpmf(lambda k: 0.0 * k, domain=(10**6, 10**6 + 9))
    k = 10**6 + np.arange(10)
    np.testing.assert_allclose(flat.cdf(k), np.arange(1, 11) / 10, atol=2e-6)
    np.testing.assert_allclose(np.exp(flat.log_prob(k)), 0.1, rtol=1e-5)
    np.testing.assert_array_equal(flat.icdf(np.arange(10) / 10 + 0.095), k)
    assert flat.mean() == 10**6 + 4.5

    doubled = dist.transform(flat, lambda k: 2 * k, lambda y: y / 2)
    assert doubled.log_prob(2 * 10**6 + 1) == -np.inf
    assert doubled.cdf(2 * 10**6 + 3) == pytest.approx(0.2, abs=1e-5)
