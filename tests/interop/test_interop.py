import sys

import arviz
import blackjax
import distrax
import equinox
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import optax
import pytest
from numpyro.distributions import Normal, biject_to
from numpyro.infer import MCMC, NUTS, DiscreteHMCGibbs, HMCGibbs, TraceGraph_ELBO
from scipy import stats
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxsample as js
from jaxsample.testing import assert_matches
from tests.densities import normal
from tests.helpers import assert_chain_mean

pytestmark = pytest.mark.lenient


def run(kernel, key):
    mcmc = MCMC(kernel, num_warmup=300, num_samples=5000, progress_bar=False)
    mcmc.run(key)
    return mcmc.get_samples()


def test_ours_as_a_prior_under_nuts(key):
    prior = js.dist.from_logdensity(lambda x: 2 * jnp.log(x) - x, domain=(0, np.inf))

    def model():
        rate = numpyro.sample("rate", js.interop.to_numpyro(prior))
        numpyro.sample("part", js.interop.to_numpyro(js.dist.Uniform(0, rate)))
        numpyro.sample("count", numpyro.distributions.Poisson(rate), obs=5)

    draws = run(NUTS(model), key)
    assert_chain_mean(draws["rate"], 4)
    assert_chain_mean(draws["part"], 2)


@pytest.mark.parametrize("ends", [(1, 3), (1, np.inf), (-np.inf, 3), (-np.inf, np.inf)])
def test_a_traced_support_of_any_kind(ends):
    @jax.jit
    def facts(ends, x):
        dist = js.dist.transform(js.dist.Normal(), jnp.sinh, jnp.arcsinh)
        onto = biject_to(js.interop.to_numpyro(Bounded(dist, tuple(ends))).support)
        return onto(x), onto.inv(onto(x)), onto.log_abs_det_jacobian(x, onto(x)), jax.grad(onto)(x)

    y, back, log_slope, slope = facts(jnp.array(ends, float), 0.7)
    assert ends[0] < y < ends[1]
    np.testing.assert_allclose([back, log_slope], [0.7, np.log(abs(slope))], atol=1e-5)


class Bounded:
    def __init__(self, dist, support):
        self.sample, self.log_prob, self.support = dist.sample, dist.log_prob, support


def test_ours_as_a_distrax_distribution(key):
    theirs = js.interop.to_distrax(js.dist.Gamma([2, 3]))
    assert (theirs.batch_shape, theirs.event_shape) == ((2,), ())
    logs = distrax.Transformed(theirs, distrax.Lambda(jnp.log))
    x = jax.jit(lambda dist: dist.sample(seed=key, sample_shape=10**5))(logs)
    assert_matches(x[:, 1], stats.loggamma(3).cdf)
    np.testing.assert_allclose(logs.log_prob(x[0]), stats.loggamma([2, 3]).logpdf(x[0]), 1e-4)


def test_ars_as_the_gibbs_step_of_numpyro(key):
    def model():
        numpyro.sample("y", Normal(numpyro.sample("x", Normal()), 1))

    def gibbs_fn(rng_key, gibbs_sites, hmc_sites):
        return {"x": js.ars(rng_key, lambda x: normal(x) + normal(hmc_sites["y"] - x))[0]}

    draws = run(HMCGibbs(NUTS(model), gibbs_fn, ["x"]), key)
    assert_chain_mean(draws["x"] * draws["y"], 1)


@pytest.mark.parametrize("name", ["metropolis", "independence", "gibbs"])
def test_our_kernels_under_blackjax(key, name):
    cauchy = js.Proposal(
        lambda k, s: {"x": jax.random.cauchy(k, s)}, lambda s: -jnp.log1p(s["x"] ** 2)
    )
    kernel = getattr(js.kernels, name)(
        lambda s: normal(s["x"]), *[cauchy][: name == "independence"]
    )
    _, (states, info) = blackjax.util.run_inference_algorithm(
        key, kernel, 20_000, initial_position={"x": 0.0}
    )
    js.check(info)
    assert_chain_mean(states.position["x"] ** 2, 1)


class Quartic(equinox.Module):
    centre: jax.Array
    power: int = 4

    def __call__(self, x):
        return -((x - self.centre) ** self.power)


@pytest.mark.slow
def test_an_equinox_module_is_trained_through_its_draws(key):
    optimiser = optax.sgd(0.3)

    @equinox.filter_jit
    def step(model, state, key):
        grads = equinox.filter_grad(lambda m: jnp.mean((js.sample(key, m, 500)[0] - 3) ** 2))(model)
        updates, state = optimiser.update(grads, state)
        return equinox.apply_updates(model, updates), state

    model = Quartic(jnp.zeros(()))
    state = optimiser.init(equinox.filter(model, equinox.is_array))
    for each in jax.random.split(key, 12):
        model, state = step(model, state, each)
    assert model.centre == pytest.approx(3, abs=0.1)


def test_to_arviz(key):
    draws, info = js.metropolis(
        key, lambda s: normal(s["v"]).sum(), {"v": [0, 0]}, 500, num_chains=3, scale=1
    )
    data = js.interop.to_arviz(draws, info)
    np.testing.assert_allclose(arviz.ess(data)["v"], js.diagnostics.ess(draws["v"]), rtol=0.01)
    data = js.interop.to_arviz(*js.rejection(key, normal, js.dist.Laplace(), 100, log_bound=2))
    assert data.posterior["x"].shape == data.sample_stats["trials"].shape == (1, 100)


def test_a_missing_package_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "distrax", None)
    with pytest.raises(ImportError, match=r"jaxsample\[distrax\]"):
        js.interop.to_distrax(js.dist.Normal())


@pytest.mark.slow
def test_the_supports_and_atoms_of_tfp_and_distrax(key):
    both = js.dist.mixture(
        [1, 1, 2], [tfd.Exponential(1.0), distrax.Gamma(2.0, 1.0), js.dist.Normal(-3, 1)]
    )
    np.testing.assert_allclose(
        [both.log_prob(-3), both.cdf(-3)], [stats.norm.logpdf(0) - np.log(2), 0.25], 1e-5
    )

    def last(logdensity, proposal):
        return js.perfect_metropolis(
            key, logdensity, proposal, 10, log_bound=2, num_chains=5000, scale=1
        )[0][:, -1]

    assert_matches(last(normal, tfd.Exponential(1.0)), stats.halfnorm.cdf)
    assert_matches(last(tfd.Poisson(2.0).log_prob, tfd.Poisson(3.0)), stats.poisson(2).cdf)
    for draw in (
        lambda r: js.importance(key, normal, tfd.Poisson(r), 100)[1].log_normalizer,
        lambda r: js.compose(key, distrax.Bernoulli(probs=r, dtype=float), js.dist.Normal)[0],
        lambda r: js.compose(key, js.dist.Gamma(r), tfd.Poisson)[0],
    ):
        with pytest.raises(TypeError, match="no pathwise gradient"):
            jax.make_jaxpr(jax.grad(draw))(0.5)


def test_a_transformed_count_keeps_its_atoms():
    falling = js.dist.transform(tfd.Poisson(3.0), lambda k: -2 * k, lambda y: -y / 2)
    np.testing.assert_allclose(falling.cdf([-4, -3]), stats.poisson.sf(1, 3), 1e-5)
    np.testing.assert_allclose(
        falling.log_prob([-4, -3]), [stats.poisson.logpmf(2, 3), -np.inf], 1e-5
    )


def coin_model(prior):
    numpyro.sample("y", Normal(2 * numpyro.sample("z", prior), 1), obs=2.0)


def test_a_discrete_guide_gets_a_score_function_gradient(key):
    def guide(_):
        logits = jnp.stack([0, numpyro.param("l", 0.0)])
        numpyro.sample("z", js.interop.to_numpyro(js.dist.from_weights(jax.nn.softmax(logits))))

    fair, elbo = numpyro.distributions.Bernoulli(0.5), TraceGraph_ELBO(num_particles=50_000)
    slope = jax.grad(lambda at: elbo.loss(key, {"l": at}, coin_model, guide, fair))(0.0)
    assert slope == pytest.approx(-0.5, abs=0.025)


MOMENTS = {
    "normal": (lambda: js.dist.Normal(1, 2), stats.norm(1, 2).stats(), True),
    "uniform": (lambda: js.dist.Uniform(1, 4), stats.uniform(1, 3).stats(), True),
    "laplace": (lambda: js.dist.Laplace(1, 2), stats.laplace(1, 2).stats(), True),
    "exponential": (lambda: js.dist.Exponential(4), stats.expon(0, 0.25).stats(), True),
    "gamma": (lambda: js.dist.Gamma([3, 4], 2), stats.gamma([3, 4], 0, 0.5).stats(), True),
    "beta": (lambda: js.dist.Beta(2, 5), stats.beta(2, 5).stats(), True),
    "t": (lambda: js.dist.StudentT(5, 1, 2), stats.t(5, 1, 2).stats(), True),
    "vector": (
        lambda: js.dist.MultivariateNormal([1, 2], [[2, 1], [1, 3]]),
        [[1, 2], [2, 3]],
        True,
    ),
    "table": (lambda: js.dist.from_logdensity(lambda x: normal(x - 3)), (3, 1), True),
    "weights": (lambda: js.dist.from_weights([1, 3], values=[0.0, 2.0]), (1.5, 0.75), False),
    "integers": (lambda: js.dist.from_logpmf(lambda k: 0.0, domain=(1, 6)), (3.5, 35 / 12), False),
    "mixture": (lambda: js.dist.mixture([1, 1], js.dist.Normal([0, 2], 1)), (1, 2), False),
}


@pytest.mark.parametrize("name", MOMENTS)
def test_moments_and_rsample_of_the_adapters(name):
    make, expected, pathwise = MOMENTS[name]
    first, second = js.interop.to_numpyro(make()), js.interop.to_distrax(make())
    np.testing.assert_allclose([first.mean, first.variance], expected, rtol=1e-5)
    np.testing.assert_allclose([second.mean(), second.variance()], expected, rtol=1e-5)
    assert first.has_rsample is pathwise


@pytest.mark.parametrize("values", [None, [1, 2]])
def test_numpyro_enumerates_a_finite_distribution(key, values):
    prior = js.interop.to_numpyro(js.dist.from_weights([3, 1], values=values))

    def model():
        numpyro.sample("other", Normal())
        coin_model(prior)

    mcmc = MCMC(DiscreteHMCGibbs(NUTS(model)), num_warmup=50, num_samples=5000, progress_bar=False)
    mcmc.run(key)
    z = np.array(values or [0, 1])
    weights = np.array([3, 1]) * stats.norm.pdf(2, 2 * z)
    assert_chain_mean(mcmc.get_samples()["z"], weights @ z / weights.sum())


def test_a_distrax_adapter_made_under_vmap(key):
    make = lambda m: js.interop.to_distrax(js.dist.Normal(m, jnp.array([1.0, 2.0])))
    means = jnp.array([0.0, 10, 20])
    ours, theirs = jax.vmap(make)(means), distrax.Normal(means[:, None], jnp.array([1.0, 2.0]))
    x = ours.sample(seed=key, sample_shape=5000)
    assert ours.batch_shape == (3, 2) and x.shape == (5000, 3, 2)
    assert_matches(theirs.cdf(x).ravel(), stats.uniform.cdf)
    np.testing.assert_allclose(ours.log_prob(x), theirs.log_prob(x), rtol=1e-5)
    np.testing.assert_allclose(ours.variance(), theirs.variance())
