"""Which update a site gets, however its terms are written; and that its law is then right."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.scipy import stats as st
from scipy import special

import jaxsample as js
from benchmarks import bugs_models
from jaxsample.chains.gibbs import gibbs_kernel
from jaxsample.moves import planning
from jaxsample.tracing.staging import spec_of
from tests.densities import LINE, POSITIVE
from tests.helpers import assert_chain_mean, fails_with, no_compilation

pytestmark = pytest.mark.lenient

Y, K = np.array([0.4, -1.2, 2.1, 0.9, 0.3]), np.array([1, 0, 1, 1, 0])
GROUP, UNIT = np.array([0, 2, 1, 2, 2]), (0, 1)


def updates_of(term, start, domain):
    """Beside another site, since a lone scalar gets ARMS."""
    init = {"x": jnp.asarray(start), "other": jnp.zeros(())}
    joint = lambda s: jnp.sum(term(s["x"])) - s["other"] ** 2
    kernel, _ = gibbs_kernel(joint, init, spec_of(init), {"x": domain}, {}, (), True)
    assert kernel.by_terms
    return dict(kernel.labels())["x"]


def squares(x):
    return (Y - x) ** 2


WRITTEN = [
    ("normal", lambda x: jax.vmap(st.norm.logpdf)(Y, x[GROUP]), np.ones(3), LINE),
    ("normal", lambda x: -jnp.dot(Y - 3 * x, Y - 3 * x), 0.5, LINE),
    ("normal", lambda x: dist.Normal(x[:, None], 2).log_prob(Y), np.ones(3), LINE),
    ("normal", lambda x: -((Y - x.at[0].set(1.0)[GROUP]) ** 2).sum() - x @ x, np.ones(3), LINE),
    ("joint normal", lambda x: -(jnp.diff(x) ** 2).sum() - x[0] ** 2, np.ones(4), LINE),
    ("joint normal", lambda x: st.multivariate_normal.logpdf(x, Y[:2], np.eye(2) + 1), Y[:2], LINE),
    ("gamma", lambda x: st.norm.logpdf(Y, 0, x**-0.5), 0.5, POSITIVE),
    (
        "gamma",
        lambda x: dist.Normal(0, jnp.sqrt(x)).log_prob(Y) + dist.InverseGamma(2, 3).log_prob(x),
        0.5,
        POSITIVE,
    ),
    ("gamma", lambda x: -jnp.log(x) - squares(0) / (2 * x * x), 0.5, POSITIVE),
    ("gamma", lambda x: st.poisson.logpmf(K, 3 * x[GROUP]), np.ones(3), POSITIVE),
    ("gamma", lambda x: st.expon.logpdf(abs(Y), scale=1 / x), 0.5, POSITIVE),
    (
        "gamma",
        lambda x: js.dist.Gamma(2, x).log_prob(abs(Y)) + js.dist.Gamma(0.1, 1).log_prob(x),
        0.5,
        POSITIVE,
    ),
    ("gamma", lambda x: js.dist.Normal(0, x).log_prob(Y), 0.5, POSITIVE),
    ("beta", lambda x: js.dist.Beta(2, 3).log_prob(x), 0.5, UNIT),
    ("gamma", lambda x: st.poisson.logpmf(K, jnp.where(Y > 0, x, 3.0)), 0.5, POSITIVE),
    ("enumerated", lambda x: squares(jnp.asarray(Y)[x[GROUP]]), np.ones(3, int), (0, 4)),
    ("beta", lambda x: st.binom.logpmf(K, 4, x) + st.beta.logpdf(x, 2, 3), 0.5, UNIT),
    ("beta", lambda x: dist.Bernoulli(x).log_prob(K) + dist.Beta(2, 3).log_prob(x), 0.5, UNIT),
    ("beta", lambda x: jnp.where(K, jnp.log(x), jnp.log(1 - x)), 0.5, UNIT),
    (
        "dirichlet",
        lambda x: jax.vmap(st.dirichlet.logpdf, (0, None))(x, 1.0 + K),
        np.full((2, 5), 0.2),
        "simplex",
    ),
    ("dirichlet", lambda x: st.multinomial.logpmf(K, 3, x), np.full(5, 0.2), "simplex"),
]


@pytest.mark.parametrize(("update", "term", "start", "domain"), WRITTEN)
def test_a_conjugate_form_is_seen(update, term, start, domain):
    assert updates_of(term, start, domain) == update


ALMOST = {
    "one more term": (lambda x: -squares(x).sum() / 2 - x**4 / 9, LINE),
    "a where": (lambda x: -jnp.where(x > 0.6, 3, 1) * squares(x).sum() / 2, LINE),
    "a where far from the start": (lambda x: -(x**2) / 200 + jnp.where(x > 15, 2, 0), LINE),
    "an abs": (lambda x: -squares(abs(x)).sum() / 2 - x / 2, LINE),
    "a clip": (lambda x: jnp.log(jnp.maximum(x, 0.5)) - x, POSITIVE),
    "a shifted rate": (lambda x: 3 * jnp.log(x + 0.7) - 2 * x, POSITIVE),
    "a mask": (lambda x: jnp.where(x > 2.5, -(x**2) / 2, -jnp.inf), LINE),
    "a half-Cauchy": (
        lambda x: st.norm.logpdf(Y, 0, x).sum() + st.cauchy.logpdf(x, 0, 0.1),
        POSITIVE,
    ),
    "a beta, tilted": (lambda x: jnp.log(x) + jnp.log1p(-x) - 5 * x, UNIT),
    "a beta, cut short": (lambda x: 30 * jnp.log(x) + jnp.log1p(-x), (0, 0.3)),
    "a root of a square": (lambda x: -jnp.sqrt(x**2) - (x - 0.3) ** 2, LINE),
}


@pytest.mark.parametrize("name", ALMOST)
def test_what_is_almost_conjugate_gets_its_own_law(key, name):
    term, (lower, upper) = ALMOST[name]
    grid = np.linspace(max(lower, -70), min(upper, 70), 1_400_001)[1:-1]
    weights = special.softmax(np.asarray(jax.vmap(term)(grid), float))
    init = {"x": 3.0 if upper > 1 else 0.2, "other": 0.0}
    joint = lambda s: term(s["x"]) - s["other"] ** 2
    draws, info = js.gibbs(key, joint, init, 50_000, domains={"x": (lower, upper)})
    assert "walk" in info.updates["x"]
    assert_chain_mean(draws["x"], weights @ grid, slack=1e-4)
    assert_chain_mean(draws["x"] ** 2, weights @ grid**2, slack=5e-4)


def test_a_reading_that_the_joint_belies_is_dropped(key, monkeypatch):
    family = planning._family
    careless = lambda site, name, facts, forms: family(
        site, name, facts, [f or set() for f in forms]
    )
    monkeypatch.setattr(planning, "_family", careless)
    joint = lambda s: -(s["x"] ** 2) / 2 - jnp.cosh(s["x"]) - s["y"] ** 2
    assert js.gibbs(key, joint, {"x": 0.0, "y": 0.0}, 10)[1].updates["x"] != "normal"


def test_a_number_that_changes_the_form_is_not_taken_from_an_earlier_call():
    for one, update in [(1.0, "beta"), (1.5, "walk"), (1.0, "beta")]:
        assert updates_of(lambda x, one=one: jnp.log(x) + jnp.log(one - x), 0.5, UNIT) == update


def test_info_names_each_update_and_new_data_compile_nothing(key):
    def run(seed):
        m = bugs_models.rats(**bugs_models.rats_data(np.random.default_rng(seed)))
        return js.gibbs(key, m.logdensity, m.init, 100, domains=m.domains)[1]

    info = run(0)
    assert (info.updates["a"], info.updates["ta"]) == ("normal", "gamma + moves with a")
    assert repr(info).splitlines()[2].split() == ["a", "normal", "1"]
    with no_compilation():
        run(1)


def test_seeds_gives_its_published_values_from_effects_at_zero(key):
    """Crowder's (1978) counts."""
    r = [10, 23, 23, 26, 17, 5, 53, 55, 32, 46, 10, 8, 10, 8, 23, 0, 3, 22, 15, 32, 3]
    n = [39, 62, 81, 51, 39, 6, 74, 72, 51, 79, 13, 16, 30, 28, 45, 4, 12, 41, 30, 51, 7]
    x1, x2 = np.repeat([0, 1], [11, 10]), np.repeat([0, 1, 0, 1], [5, 6, 5, 5])
    m = bugs_models.seeds(np.array(r), np.array(n), x1, x2)
    draws, _ = js.gibbs(key, m.logdensity, m.init, 20_000, domains=m.domains, num_chains=2)
    for name, mean in {"a0": -0.548, "a2": 1.36, "a12": -0.83, "sd": 0.354}.items():
        assert_chain_mean(draws[name], mean, slack=0.005)


def test_arms_on_request_and_an_improper_walk(key):
    joint = lambda s: jax.nn.log_sigmoid(s["x"]) - s["y"] ** 2
    with fails_with(js.Status.NOT_INTEGRABLE):
        js.gibbs(key, joint, {"x": 0.0, "y": 0.0}, 100)
    how = {"updates": {"y": "arms"}, "domains": {"x": (0, 1)}}
    assert js.gibbs(key, joint, {"x": 0.5, "y": 0.0}, 10, **how)[1].updates["y"] == "arms"


GAPPY, X = np.array([1, 2, np.nan, 3]), np.array([-1.0, 0, 5, 1])
AWKWARD = {  # the terms, the start, the domain, and the mean of the first entry's square
    "nansum": (lambda x: jnp.nansum(st.norm.logpdf(GAPPY, x)), 0.0, LINE, 4 + 1 / 3),
    "a where round missing data": (
        lambda x: jnp.where(np.isnan(GAPPY), 0, st.norm.logpdf(GAPPY, x[0] + x[1] * X)),
        np.zeros(2),
        LINE,
        4 + 1 / 3,
    ),
    "a group with no data": (lambda x: -squares(x[GROUP + 1]), np.zeros(4), (-10, 10), 100 / 3),
    "a beta that rounds to 1": (lambda x: st.beta.logpdf(x, 0.1, 0.1), 0.5, UNIT, 0.11 / 0.24),
    "a sparse Dirichlet": (
        lambda x: -0.99 * jnp.log(x),
        np.full(50, 0.02),
        "simplex",
        0.0101 / 0.75,
    ),
    "a mask that reads a term": (  # a beta(2, 1) below 1/2
        lambda x: jnp.where(jnp.log(x)[0] < jnp.log(x)[1], jnp.log(x)[0], -jnp.inf),
        np.array([0.2, 0.8]),
        "simplex",
        1 / 8,
    ),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_an_exact_draw_does_not_stall(key, name):
    terms, start, domain, square = AWKWARD[name]
    joint = lambda s: jnp.sum(terms(s["x"])) - s["other"] ** 2
    draws, _ = js.gibbs(key, joint, {"x": start, "other": 0.0}, 20_000, domains={"x": domain})
    assert_chain_mean(draws["x"].reshape(20_000, -1)[:, 0] ** 2, square)


@pytest.mark.slow
def test_a_flat_ridge_and_a_shape_that_is_lost_in_rounding_warn(key):
    with pytest.warns(UserWarning, match="collinear"):
        js.gibbs(key, lambda s: -squares(s["a"] + s["b"]).sum(), {"a": 0.0, "b": 0.0}, 100)
    joint = lambda s: jnp.sum(st.beta.logpdf(s["p"], 1, s["b"]) + 10 * jnp.log(s["p"])) - s["b"]
    init, domains = {"p": np.full(3, 0.5), "b": 1.0}, {"p": UNIT, "b": POSITIVE}
    with pytest.warns(UserWarning, match="round onto"):
        assert js.gibbs(key, joint, init, 2000, domains=domains)[1].rounded


def test_a_term_with_no_derivative_keeps_its_plain_walk(key):
    joint = lambda s: jnp.sum(
        jax.scipy.special.betainc(s["a"], 2.0, jax.nn.sigmoid(s["x"])) - s["x"] ** 2
    )
    info = js.gibbs(
        key, joint, {"a": 1.5, "x": np.zeros(3)}, 1, domains={"a": (1, 2.0)}, num_warmup=200
    )[1]
    assert info.updates == {"a": "walk", "x": "walk"}


def test_a_scale_that_is_read_as_an_integer_warns(key):
    joint = lambda s: st.norm.logpdf(Y, 0, s["sd"]).sum()
    with pytest.warns(UserWarning, match="start it at a float"):
        draws, _ = js.gibbs(key, joint, {"sd": 1}, 200, domains={"sd": (0, 100)}, num_chains=2)
    with pytest.warns(UserWarning, match="chains=True"):
        js.summary(draws)
