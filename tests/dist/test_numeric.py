import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsample as js
from jaxsample.demo import linkage
from jaxsample.dist import Normal, from_cdf, from_logdensity, truncate
from jaxsample.testing import assert_matches
from tests.densities import BAD, CASES, GOOD, normal, switched
from tests.helpers import fails_with, no_compilation, statuses

U = np.linspace(0, 1, 20_001)[1:-1]


@jax.jit
def case(key, index):
    logdensity, domain = switched(CASES, index)
    dist = from_logdensity(logdensity, domain=domain)
    return dist, dist.icdf(U), dist.cdf(dist.icdf(U)), dist.sample(key, 200_000)


@pytest.mark.parametrize("name", CASES)
def test_cases(key, dtype, name):
    dist, quantiles, back, draws = case(key, list(CASES).index(name))
    if name in BAD:
        assert (
            statuses(dist) == [BAD[name][2]] and np.isnan(draws).all() and np.isnan(quantiles).all()
        )
        return
    js.check(dist)
    cdf, u = GOOD[name][2], U.astype(dtype)
    reference = {"gap and jump": 1e-4}.get(name, 1e-7 if cdf.__name__ == "<lambda>" else 1e-15)
    assert np.abs(cdf(np.asarray(quantiles, float)) - u).max() <= 2 * dist.u_error + reference
    assert np.abs(back - u).max() <= 3 * dist.u_error
    assert (np.diff(quantiles) >= 0).all()
    assert_matches(draws, cdf)
    if name in (
        "normal",
        "cauchy",
        "exponential",
        "flat",
        "tiny",
        "huge",
        "inf - inf",
        "pole at 0",
    ):
        assert dist.u_error <= (1e-6 if dtype == np.float32 else 1e-10)


def test_linkage_estimates_to_five_digits(dtype):
    dist = from_logdensity(linkage, domain=(0, 1))
    found = dist.mean(), dist.std(), dist.median(), dist.mode(), dist.expect(jnp.square)
    expected = 0.560140, 0.079154, 0.562518, 0.567598, 0.560140**2 + 0.079154**2
    np.testing.assert_allclose(found, expected, atol=2e-6)
    assert float(dist.log_normalizer) == pytest.approx(40.461322, abs=1e-5)
    np.testing.assert_allclose(dist.log_prob([0.567598, 2]), [1.605914, -np.inf], atol=2e-5)
    with no_compilation():
        from_logdensity(linkage, domain=(0, 1)).mean()


def test_tails_and_neighbouring_uniforms():
    dist = from_logdensity(normal)
    u = np.float32([1e-6, 1e-9, 1e-12, 1e-15])
    np.testing.assert_allclose(stats.norm.cdf(dist.icdf(u)), u, rtol=0.01)
    assert 1e-10 < dist.table.mass[dist.table.lower > 6].sum() <= stats.norm.sf(6) * 1.001
    run = (np.float32(0.499).view(np.int32) + np.arange(200_000, dtype=np.int32)).view(np.float32)
    assert (np.diff(dist.icdf(run)) >= 0).all()
    assert np.isnan(dist.icdf([-0.1, 1.1, np.nan])).all() and np.isfinite(dist.icdf([0, 1])).all()
    assert dist.cdf([-np.inf, np.inf]).tolist() == [0, 1]


def test_truncation_far_out_and_in_lanes():
    def moments(loc, scale, lower, upper):
        dist = truncate(Normal(loc, scale), lower, upper)
        return dist.mean(), dist.std()

    rows = np.array([
        (0, 1, 5.5, 1e6, 5.671410, 0.166918),
        (0, 1, 8, 9, 8.121189, 0.118948),
        (0.5382424, 0.05, 0.80921564, 0.86921564, 0.817864, 0.008328),
        (0, 1, -np.inf, -100, -100.009998, 0.009997),
        (np.nan, 1, 0, 1, np.nan, np.nan),
    ])  # fmt: skip
    mean, sd = jax.vmap(moments)(*rows.T[:4])
    np.testing.assert_allclose(mean, rows[:, 4], rtol=2e-6)
    np.testing.assert_allclose(sd, rows[:, 5], rtol=5e-4)


@pytest.mark.lenient
def test_truncation_of_other_libraries_distributions(key):
    dists = pytest.importorskip("numpyro.distributions")
    tail = truncate(dists.Gamma(2.0, 1.0), 30, 40)
    np.testing.assert_allclose([tail.mean(), tail.std()], [31.03166, 1.02834], rtol=2e-5)
    poisson = stats.poisson(3)
    draws = truncate(dists.Poisson(3.0), 20, None).sample(key, 10**5)
    assert_matches(draws, lambda k: np.clip(1 - poisson.sf(k) / poisson.sf(19), 0, 1))


def test_the_generalised_inverse_at_jumps_and_flat_stretches(key, dtype):
    cdf = lambda x: jnp.clip(x, 0, 1) / 4 + jnp.where(x >= 2, 0.5, 0) + jnp.clip(x - 3, 0, 1) / 4
    dist = from_cdf(cdf)
    np.testing.assert_allclose(
        dist.icdf([0.125, 0.25, 0.26, 0.75, 0.875]), [0.5, 1, 2, 2, 3.5], 1e-6
    )
    assert_matches(dist.sample(key, 10**5), lambda x: cdf(x.astype(dtype)))
    assert truncate(dist, 2, 4).cdf(2) == pytest.approx(2 / 3)
    for wrong in (lambda x: cdf(x) / 2, lambda x: 2 * cdf(x), lambda x: 1 - cdf(x)):
        with fails_with(js.Status.BAD_PARAMETER):
            from_cdf(wrong)


def test_inversion(key, dtype):
    draws, _ = js.inversion(key, lambda u: -jnp.log(u), (100, 1000))
    assert draws.shape == (100, 1000) and draws.dtype == dtype
    assert_matches(draws, stats.expon.cdf)
    with fails_with(js.Status.NAN_DENSITY):
        js.inversion(key, lambda u: jnp.log(u - 0.5), 100)


def test_a_mean_that_rests_on_a_tail_is_right_or_nan():
    exponential = from_logdensity(lambda x: -x, domain=(0, np.inf))
    found = exponential.expect(lambda x: jnp.exp(jnp.array([0.5, 0.8, 1.0]) * x))
    np.testing.assert_allclose(found, [2, 5, np.nan], rtol=1e-4)
    pareto = lambda a: from_logdensity(lambda x: -(a + 1) * jnp.log(x), domain=(1, np.inf))
    assert pareto(3.0).std() == pytest.approx(stats.pareto(3).std(), rel=1e-4)
    assert np.isnan(pareto(1.5).std()) and pareto(1.5).mean() == pytest.approx(3, rel=1e-4)
