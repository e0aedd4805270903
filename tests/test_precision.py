"""No digit is lost in silence, and an overflow is named."""

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsample as js
from jaxsample.testing import assert_matches
from tests.helpers import assert_mean, fails_with

BIG, N = 10**8, 100_000


def assert_even(values, count):
    assert stats.chisquare(np.bincount(values, minlength=count)).pvalue > 1e-6


@pytest.mark.parametrize("first", [BIG, BIG + 3, -BIG - 50])
def test_large_integers_keep_their_last_digit(key, first):
    law = js.dist.from_logpmf(lambda k: 0.0, domain=(first, first + 99))
    draws = np.asarray(law.sample(key, N))
    assert (draws.min(), draws.max()) == (first, first + 99)
    assert_even(draws - first, 100)
    ends = np.array([-1, 0, 49, 99, 100]) + first
    np.testing.assert_allclose(law.cdf(ends), [0, 0.01, 0.5, 1, 1], atol=2e-6)
    np.testing.assert_allclose(np.exp(law.log_prob(ends)), [0, 0.01, 0.01, 0.01, 0], atol=1e-7)
    assert law.icdf(0.255) == first + 25
    assert js.summary(draws).sd == pytest.approx(draws.std(), rel=1e-4)
    assert js.summary(draws).mode == stats.mode(draws).mode


def test_a_wide_range_of_integers(key):
    draws = np.asarray(
        js.dist.from_logpmf(lambda k: -0.9 * jnp.log(k), domain=(1, 10**9)).sample(key, N)
    )
    assert_even(draws[draws > 2**20] % 256, 256)
    assert_mean(draws > 10**8, (10**0.9 - 10**0.8) / (10**0.9 - 0.943))


def test_a_large_integer_as_an_index(key):
    weights = jnp.array([1.0, 0, 3])
    law = js.dist.from_logpmf(lambda k: jnp.log(weights[k - BIG - 1]), domain=(BIG + 1, BIG + 3))
    draws = law.sample(key, N)
    assert set(np.unique(draws)) == {BIG + 1, BIG + 3}
    assert_mean(draws == BIG + 1, 0.25)


@pytest.mark.parametrize(
    "logpmf", [lambda k: -((k - BIG - 50) ** 2) / 50, lambda k: jnp.where(k % 2 == 0, 0.0, -1.0)]
)
def test_a_law_that_floats_cannot_tell_apart_is_refused(logpmf):
    with fails_with(js.Status.PRECISION_LOSS):
        js.dist.from_logpmf(logpmf, domain=(BIG, BIG + 99))


def test_large_integers_as_ends_and_values(key):
    wide = js.Proposal(lambda k, s: jax.random.randint(k, s, BIG, BIG + 20), lambda k: 0.0)
    draws, _ = js.rejection(key, lambda k: 0.0, wide, N, log_bound=0, domain=(BIG + 5, BIG + 7))
    assert_even(np.asarray(draws) - BIG - 5, 3)
    three = js.dist.from_weights([1, 1, 2], values=BIG + np.arange(3))
    assert three.cdf(BIG + 1) == 0.5
    assert js.dist.truncate(three, BIG + 1, None).sample(key, 99).min() == BIG + 1
    with pytest.raises(OverflowError, match="values"):
        js.dist.from_weights([1, 1], values=np.array([1, 2**40]))


@pytest.mark.slow
def test_mass_beyond_the_integers_is_named(x64):
    with fails_with(js.Status.PRECISION_LOSS, "range of the integers.*finite domain") as caught:
        js.dist.from_logpmf(lambda k: -1.1 * jnp.log(k), domain=(1, np.inf))
    assert "float64" not in str(caught.value)


@pytest.mark.parametrize("place", [lambda q: 59000 + 5e-4 * q, lambda q: 1e-60 * q])
def test_numpy_chains_give_the_figures_of_arviz(place):
    q = np.random.default_rng(0).normal(size=(4, 1000)) + np.eye(4)[:, :1]
    x, table = place(q), js.summary(place(q), chains=True)
    assert js.diagnostics.rhat(x) == table.rhat == pytest.approx(arviz.rhat(q), rel=1e-4)
    assert js.diagnostics.ess(x) == pytest.approx(arviz.ess(q), rel=1e-3)
    assert js.diagnostics.ess(x.tolist()) == pytest.approx(table.ess)
    np.testing.assert_allclose(table.sd, x.std(ddof=1), rtol=1e-6)
    np.testing.assert_allclose(js.diagnostics.mcse(x), arviz.mcse(q) * x.std() / q.std(), rtol=1e-3)
    for mean in (table.mean, js.expectation(lambda x: x, x, chains=True).value):
        assert abs(mean - x.mean()) < 1e-4 * x.std()
    assert jax.jit(lambda: js.diagnostics.rhat(x))() == pytest.approx(table.rhat)
    np.testing.assert_array_equal(js.interop.to_arviz(x, chains=True)["posterior"]["x"], x)


def test_numpy_log_weights_far_from_zero(key):
    log_weights = np.log([1, 3]) - 1e9
    assert js.resample(key, log_weights, 4, method="systematic").tolist() == [0, 1, 1, 1]
    assert js.dist.from_weights(log_weights=log_weights).cdf(0) == pytest.approx(0.25)
    assert js.summary([0.0, 1.0], log_weights=log_weights).mean == pytest.approx(0.75)
    assert_mean(js.random.categorical(key, log_weights, shape=(N,)), 0.75)


def broken_line(knots):
    grid, w = np.linspace(0, 1, knots), np.random.default_rng(0).uniform(0.1, 1, knots)
    below = np.append(0, np.cumsum(w[1:] + w[:-1]))
    return lambda x: jnp.log(jnp.interp(x, grid, w)), grid, below / below[-1]


def histogram(bins):
    w = np.random.default_rng(0).uniform(0.1, 1, bins)
    logdensity = lambda x: jnp.log(jnp.asarray(w)[(x * bins).astype(int)])
    return logdensity, np.linspace(0, 1, bins + 1), np.append(0, np.cumsum(w)) / w.sum()


@pytest.mark.parametrize("table", [broken_line(5000), histogram(1000)], ids=["line", "histogram"])
def test_a_large_table_is_as_good_as_it_says(table):
    logdensity, grid, cdf = table
    law = js.dist.from_logdensity(logdensity, domain=(0, 1))
    assert np.abs(law.cdf(grid) - cdf).max() <= law.u_error <= 1e-6


def test_a_table_that_cannot_grow_says_what_it_reached():
    logdensity = lambda x: jnp.log(1.1 + jnp.abs(jnp.sin(900 * x)))
    law = jax.jit(lambda: js.dist.from_logdensity(logdensity, domain=(0, 1)))()
    x = np.linspace(0, 1, 2_000_001)
    cdf = np.append(0, np.cumsum(1.1 + np.abs(np.sin(900 * (x[1:] + x[:-1]) / 2))))
    assert np.abs(law.cdf(x[::97]) - cdf[::97] / cdf[-1]).max() <= law.u_error


def rice(x):
    return jnp.log(x) - (x**2 + 100) / 2 + jnp.log(jnp.i0(10 * x))


def planck(frequency, h=6.626e-34, c=2.998e8, kt=1.381e-23 * 5800):
    return jnp.log(2 * h * frequency**3 / c**2 / jnp.expm1(h * frequency / kt))


def planck_by_wavelength(length, h=6.626e-34, c=2.998e8, kt=1.381e-23 * 5800):
    return jnp.log(2 * h * c**2 / length**5 / (jnp.exp(h * c / (length * kt)) - 1))


OVERFLOWING = {"rice": (rice, (0, 20)), "planck": (planck, (0, np.inf))}


@pytest.mark.parametrize("name", OVERFLOWING)
@pytest.mark.slow
def test_an_overflow_is_named(key, name):
    logdensity, domain = OVERFLOWING[name]
    with fails_with(js.Status.PRECISION_LOSS, "overflows"):
        js.sample(key, logdensity, 9, domain=domain)
    with fails_with(js.Status.PRECISION_LOSS, "overflows"):
        js.find_bound(logdensity, js.dist.Cauchy(), domain=domain)
    with pytest.raises(js.SamplingError, match="overflow"):
        js.ars(key, logdensity, 9, domain=domain)


def test_plancks_law_by_wavelength(key):
    try:
        draws, _ = js.sample(key, planck_by_wavelength, N, domain=(0, np.inf))
    except js.SamplingError as error:
        assert "overflow" in str(error) and "infinite mass" not in str(error)
    else:
        assert np.median(draws) == pytest.approx(4.1073e-3 / 5800, rel=0.01)


def test_a_density_that_overflows_in_float32_is_drawn_in_float64(key, x64):
    assert_matches(js.sample(key, rice, N, domain=(0, 20))[0], stats.rice(10).cdf)


def test_a_chain_beside_an_overflow_warns(key):
    with pytest.warns(UserWarning, match="overflows"):
        assert js.metropolis(key, rice, 5.0, 2000, domain=(0, 20))[1].overflowed
