import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer.util import log_density
from scipy import special, stats

import jaxsample as js
from tests.helpers import assert_chain_mean, assert_mean

pytestmark = pytest.mark.lenient

Y, SD = np.array([28.0, 8, -3, 7, -1, 1, 18, 12]), np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
LABELS = np.array([0, 2, 2, 1, 2, 0, 2])


def schools(y, centred):
    mean, tau = numpyro.sample("mean", dist.Normal(0, 5)), numpyro.sample("tau", dist.HalfCauchy(5))
    with numpyro.plate("schools", 8):
        z = numpyro.sample("z", dist.Normal(mean, tau) if centred else dist.Normal())
        theta = numpyro.deterministic("theta", z if centred else mean + tau * z)
        numpyro.sample("y", dist.Normal(theta, SD), obs=y)


def by_gibbs(key, model, *args, draws=20_000):
    m = js.interop.from_numpyro(model, *args)
    assert np.isclose(m.logdensity(m.init), log_density(model, args, {}, m.init)[0], rtol=1e-5)
    return js.gibbs(key, m.logdensity, m.init, draws, domains=m.domains)


@pytest.mark.parametrize("centred", [True, False])
def test_eight_schools_in_both_forms(key, centred):
    tau, mean = np.meshgrid(np.arange(0.01, 150, 0.02), np.arange(-20, 30, 0.25))
    marginal = stats.norm.logpdf(Y, mean[..., None], np.hypot(SD, tau[..., None])).sum(-1)
    weights = special.softmax(marginal - mean**2 / 50 - np.log1p(tau**2 / 25))
    draws, info = by_gibbs(key, schools, Y, centred)
    assert info.updates["z"] == "normal" and js.diagnostics.ess(draws["tau"][None]) > 1000
    assert_chain_mean(draws["mean"], np.sum(weights * mean))
    for level in (0.2, 2, 8):
        assert_chain_mean(draws["tau"] < level, np.sum(weights[tau < level]))


def shares():
    p = numpyro.sample("p", dist.Dirichlet(np.array([0.7, 1, 2])))
    rate = numpyro.sample("rate", dist.Gamma(2.0, 3.0))
    with numpyro.plate("rows", len(LABELS)):
        numpyro.sample("labels", dist.Categorical(p), obs=LABELS)
        numpyro.sample("counts", dist.Poisson(rate), obs=LABELS)


@pytest.mark.parametrize("method", ["gibbs", "metropolis", "sample"])
def test_a_simplex_and_a_rate_feed_each_sampler(key, method):
    m = pickle.loads(pickle.dumps(js.interop.from_numpyro(shares)))
    assert m.domains == {"p": "simplex", "rate": (0, np.inf)}
    if method == "gibbs":
        draws, info = by_gibbs(key, shares)
        assert info.updates == {"p": "dirichlet", "rate": "gamma"}
    elif method == "metropolis":
        info = js.metropolis(key, m.logdensity, m.init, 1, domain=m.domains)[1]
        how = {"domain": m.domains, "proposal": info.proposal, "num_warmup": 0}
        draws, _ = js.metropolis(
            jax.random.fold_in(key, 1), m.logdensity, info.state, 50_000, **how
        )
    else:
        envelope = js.build_envelope(m.logdensity, init=m.init, domain=m.domains)
        draws, _ = js.sample(key, m.logdensity, 20_000, envelope=envelope)
    for share, mean in zip(draws["p"].T, np.array([2.7, 2, 6]) / 10.7, strict=True):
        assert_chain_mean(share, mean)
    assert_chain_mean(draws["rate"], 11 / 10)


def test_discrete_sites_are_enumerated(key):
    y, means = np.array([-1.0, 0.3, 2.0]), jnp.array([-1.0, 0.0, 1.0])

    def mixture():
        on = numpyro.sample("on", dist.Bernoulli(0.3))
        numpyro.factor("bonus", 1.0 * on)
        with numpyro.plate("rows", 3):
            z = numpyro.sample("z", dist.Categorical(jnp.array([0.2, 0.3, 0.5])))
            numpyro.sample("y", dist.Normal(means[z], 1), obs=y)

    draws, info = by_gibbs(key, mixture)
    assert set(info.updates.values()) == {"enumerated"}
    odds = [0.2, 0.3, 0.5] * stats.norm.pdf(y[:, None], means)
    for z, row in zip(draws["z"].T, odds, strict=True):
        assert_mean(z, row @ np.arange(3) / row.sum())
    assert_mean(draws["on"], 0.3 * np.e / (0.3 * np.e + 0.7))


def test_supports_that_depend_on_a_latent_site(key):
    def nested():
        top = numpyro.sample("top", dist.Uniform(0, 100))
        numpyro.sample("below", dist.Uniform(0, top))
        numpyro.sample("y", dist.Uniform(0, top).expand([3]), obs=np.array([3.0, 60.0, 7.0]))

    draws, _ = by_gibbs(key, nested, draws=50_000)
    assert_chain_mean(draws["top"], 2 * 60 * 100 / 160)
    assert_chain_mean(draws["below"] / draws["top"], 0.5)


@pytest.mark.parametrize(
    "law", [dist.Poisson(3.0), dist.LKJCholesky(3), dist.Multinomial(4, SD / 100)]
)
def test_a_site_that_cannot_be_served_is_named(law):
    with pytest.raises(ValueError, match="'awkward'"):
        js.interop.from_numpyro(lambda: numpyro.sample("awkward", law))


def test_a_plate_that_subsamples_is_named():
    def model():
        with numpyro.plate("rows", 8, subsample_size=2):
            numpyro.sample("x", dist.Normal())

    with pytest.raises(ValueError, match="'rows'"):
        js.interop.from_numpyro(model)


SHIFTED = lambda t: dist.TransformedDistribution(
    dist.Exponential(), dist.transforms.AffineTransform(t, 1.0)
)
GAPPY = np.array([1, 2, np.nan, 3])
LIKELIHOODS = {  # of t, a standard normal; and its mean
    "shifted": (lambda t: numpyro.sample("y", SHIFTED(t), obs=1.0), 1 - (2 / np.pi) ** 0.5),
    "factor": (lambda t: numpyro.factor("f", dist.HalfNormal().log_prob(t)), np.pi**-0.5),
    "obs_mask": (
        lambda t: numpyro.sample("y", dist.Normal(t).expand([4]), obs=GAPPY, obs_mask=GAPPY > 0),
        1.5,
    ),
}


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_supports_and_gaps_in_the_data_are_kept(key, name):
    likelihood, mean = LIKELIHOODS[name]
    m = js.interop.from_numpyro(lambda: likelihood(numpyro.sample("t", dist.Normal())))
    assert_chain_mean(js.gibbs(key, m.logdensity, m.init, 5000, domains=m.domains)[0]["t"], mean)
