import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsample as js
from jaxsample import dist
from jaxsample.testing import assert_matches
from tests.helpers import assert_mean, fails_with

N = 100_000
FAMILIES = {
    "Uniform": ((-1, 3), stats.uniform(-1, 4)),
    "Normal": ((1, 2), stats.norm(1, 2)),
    "Laplace": ((1, 2), stats.laplace(1, 2)),
    "Cauchy": ((1, 2), stats.cauchy(1, 2)),
    "Exponential": ((2,), stats.expon(0, 0.5)),
    "Gamma": ((0.7, 2), stats.gamma(0.7, 0, 0.5)),
    "Beta": ((2, 0.8), stats.beta(2, 0.8)),
    "StudentT": ((3, 1, 2), stats.t(3, 1, 2)),
}
U = np.array([0.001, 0.1, 0.4, 0.6, 0.99])


def assert_same_law(key, make, law):
    x = np.append(law.ppf(U), [-7.5, 9.5])

    @jax.jit
    def facts(key):
        ours = make()
        return ours.sample(key, N), ours.log_prob(x), ours.cdf(x), ours.icdf(U), ours.support

    draws, log_prob, cdf, quantiles, support = facts(key)
    assert_matches(draws, law.cdf)
    np.testing.assert_allclose(log_prob, law.logpdf(x), rtol=1e-4, atol=1e-5)
    np.testing.assert_allclose(cdf, law.cdf(x), atol=3e-6)
    np.testing.assert_allclose(quantiles, law.ppf(U), rtol=1e-4, atol=1e-5)
    np.testing.assert_allclose(support, law.support())


@pytest.mark.parametrize("name", FAMILIES)
def test_families(key, name):
    parameters, law = FAMILIES[name]
    assert_same_law(key, lambda: getattr(dist, name)(*parameters), law)
    with pytest.raises(ValueError, match="needs"):
        getattr(dist, name)(*parameters[:-1], -2)


def test_parameters_broadcast_and_a_traced_bad_one_gives_nan(key):
    draws = jax.jit(lambda scale: dist.Normal([0, 5, 0], scale).sample(key, N))(
        jnp.array([1, 2, -1])
    )
    assert_matches(draws[:, 1], stats.norm(5, 2).cdf)
    assert np.isnan(draws[:, 2]).all()


def test_multivariate_normal(key):
    mean, cov = [1, 2], [[2, 1], [1, 3]]
    ours = dist.MultivariateNormal(mean, cov)
    x = ours.sample(key, N)
    assert_matches(x[:, 0] - x[:, 1], stats.norm(-1, 3**0.5).cdf)
    expected = stats.multivariate_normal(mean, cov).logpdf(x[:5])
    np.testing.assert_allclose(ours.log_prob(x[:5]), expected, rtol=1e-5)
    with pytest.raises(ValueError, match="positive definite"):
        dist.MultivariateNormal(mean, [[1, 2], [2, 1]])


def test_a_mixture_of_different_families(key):
    both = dist.mixture([1, 3], [dist.Normal(-5, 1), dist.Exponential(1)])
    cdf = lambda x: stats.norm.cdf(x, -5) / 4 + 3 * stats.expon.cdf(x) / 4
    x, component = both.sample_with_component(key, N)
    assert_matches(x, cdf)
    assert_matches(np.asarray(x)[component == 1], stats.expon.cdf)
    np.testing.assert_allclose(cdf(both.icdf(U)), U, atol=1e-6)
    expected = np.log([stats.norm.pdf(1) / 4, stats.norm.pdf(6) / 4 + 0.75 / np.e])
    np.testing.assert_allclose(both.log_prob([-4, 1]), expected, rtol=1e-5)

    def mean(weight, loc):
        return dist.mixture([weight, 3], dist.Normal(jnp.stack([loc, 0]), 1)).sample(key, N).mean()

    assert jax.jit(jax.grad(mean, 1))(1.0, 0.0) == pytest.approx(0.25, abs=0.007)
    with pytest.raises(TypeError, match="no pathwise gradient"):
        jax.make_jaxpr(jax.grad(mean))(1.0, 0.0)


def test_changes_of_variable(key):
    assert_same_law(key, lambda: dist.transform(dist.Normal(), jnp.exp, jnp.log), stats.lognorm(1))
    falling = lambda: dist.transform(dist.Gamma(3), jnp.reciprocal, jnp.reciprocal)
    assert_same_law(key, falling, stats.invgamma(3))
    root = dist.transform(dist.Exponential(0.5), jnp.sqrt, jnp.square)
    np.testing.assert_allclose(root.log_prob([-1, 2]), stats.rayleigh.logpdf([-1, 2]), rtol=1e-5)
    shear = np.array([[2.0, 0], [1, 1]])
    base = dist.MultivariateNormal([0, 0], np.eye(2))
    moved = dist.transform(
        base, lambda x: jnp.dot(shear, x), lambda y: jnp.dot(np.linalg.inv(shear), y)
    )
    expected = stats.multivariate_normal([0, 0], shear @ shear.T).logpdf([1, -2])
    assert moved.log_prob([1, -2]) == pytest.approx(expected, rel=1e-5)


def _positive_stable(key, shape):
    return js.random.stable(key, 0.75, 1, shape) * np.cos(np.pi * 0.375).item() ** (4 / 3)


KOLMOGOROV = stats.kstwobign.ppf((np.arange(2000) + 0.5) / 2000)
GRID = np.linspace(-40, 40, 321)
VARIANCES = {
    "t": (dist.Gamma(1.5, 1.5), lambda y: 1 / y, lambda: stats.t(3).cdf),
    "laplace": (dist.Exponential(0.5), lambda y: y, lambda: stats.laplace.cdf),
    "logistic": (
        js.Proposal(lambda key, shape: jax.random.choice(key, KOLMOGOROV, shape), abs),
        lambda y: 4 * y**2,
        lambda: stats.logistic.cdf,
    ),
    "stable": (
        js.Proposal(_positive_stable, abs),
        lambda y: 2 * y,
        lambda: functools.partial(np.interp, xp=GRID, fp=stats.levy_stable.cdf(GRID, 1.5, 0)),
    ),
}


@pytest.mark.parametrize("name", VARIANCES)
def test_scale_mixtures_of_normals(key, name):
    latent, variance, cdf = VARIANCES[name]
    x, info = js.compose(key, latent, lambda y: dist.Normal(0, jnp.sqrt(variance(y))), N)
    assert_matches(x, cdf())
    assert_mean(x**2 / variance(info.latent), 1)


def test_composition_reports_a_bad_conditional(key):
    with fails_with(js.Status.BAD_PARAMETER):
        js.compose(key, dist.Normal(), lambda y: dist.Normal(0, y), 100)


def test_the_ends_atoms_and_gradients_of_a_change_of_variable():
    assert (
        dist.transform(dist.Exponential(), lambda x: x / (1 + x), lambda y: y / (1 - y)).cdf(2) == 1
    )
    assert dist.transform(dist.Uniform(-1, 0), jnp.reciprocal, jnp.reciprocal).support == (
        -np.inf,
        -1,
    )
    falling = dist.transform(dist.from_weights([1, 2, 7]), jnp.negative, jnp.negative)
    np.testing.assert_allclose(falling.cdf([-2, -1, 0]), [0.7, 0.9, 1], 1e-6)

    def log_prob(x, a):
        parts = [dist.transform(dist.Normal(a), jnp.exp, jnp.log), dist.Gamma(a), dist.Normal(-3)]
        return dist.mixture([1, 1, 1], parts).log_prob(x)

    np.testing.assert_allclose(jax.jit(jax.grad(log_prob, (0, 1)))(-2.0, 2.0), [-1, 0], atol=1e-6)
