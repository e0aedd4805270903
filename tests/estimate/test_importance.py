import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal, stats

import jaxsample as js
from jaxsample.dist import Cauchy, Normal
from jaxsample.testing import assert_matches
from tests.densities import normal
from tests.helpers import Z, assert_mean, fails_with, no_compilation, statuses

N = 100_000


@pytest.mark.parametrize("kind", ["independent", "plain", "self-normalised", "chains"])
def test_intervals_cover_95_times_in_100(kind):
    z = np.random.default_rng(0).standard_normal((2000, 4, 1000))
    if kind == "chains":
        x = signal.lfilter([0.6], [1, -0.8], z)
    else:
        x = z[:, 0] * (1 if kind == "independent" else 2)
    log_weights = stats.norm.logpdf(x) - stats.norm.logpdf(x, 0, 2)

    def estimate(x, log_weights):
        return js.expectation(
            lambda x: jnp.stack([x + 3, jnp.cos(x)]),
            x,
            log_weights=log_weights if kind in ("plain", "self-normalised") else None,
            self_normalize=kind != "plain",
            chains=kind == "chains",
        )

    found = jax.vmap(estimate)(x, log_weights)
    for covered in (
        np.abs(np.asarray(found.value) - [3, np.exp(-0.5)]) < 1.96 * np.asarray(found.stderr)
    ).T:
        assert abs(covered.mean() - 0.95) < Z * np.sqrt(0.95 * 0.05 / 2000)


@pytest.mark.filterwarnings("ignore:Pareto")
@pytest.mark.parametrize("level", [6, 12])
def test_a_rare_event_to_one_percent(key, level):
    x, info = js.importance(key, Normal().log_prob, Normal(level, 1), 4 * 10**6)
    found = js.expectation(
        lambda x: x > level, x, log_weights=info.log_weights, self_normalize=False
    )
    assert float(found.value) == pytest.approx(stats.norm.sf(level), rel=0.01, abs=0)
    assert 1e-3 < found.stderr / found.value < 2e-3


def test_a_constant_changes_only_the_normaliser(key, dtype):
    target = lambda constant, x: normal(x - 1) + constant
    run = lambda c: js.importance(key, jax.tree_util.Partial(target, c), Normal(0, 2), N)
    x, low = run(-1e4)
    with no_compilation(), warnings.catch_warnings(action="error"):
        same, info = run(0.0)
    assert abs(low.log_normalizer + 9999.081) < Z * low.log_normalizer_stderr < 0.02
    assert (
        (x == same).all()
        and low.ess == pytest.approx(float(info.ess), rel=1e-3)
        and low.pareto_k < 0.5
    )
    assert info.ess / N == pytest.approx(7**0.5 / 4 * np.exp(-1 / 7), abs=0.01)


def test_heavy_weights_warn_and_equal_ones_do_not(key):
    with pytest.warns(UserWarning, match="heavier tails"):
        js.importance(key, Cauchy(0, 5).log_prob, Normal(), N)
    with warnings.catch_warnings(action="error"):
        assert js.importance(key, normal, Normal(), N)[1].ess == pytest.approx(N)


def test_failures_by_lane_and_eagerly(key):
    shifts = jnp.array([0, jnp.nan, -jnp.inf, jnp.inf])
    x, info = jax.vmap(lambda c: js.importance(key, lambda x: normal(x) + c, Cauchy(), 100))(shifts)
    assert statuses(info) == ["OK", "NAN_DENSITY", "NO_MASS", "UNBOUNDED_RATIO"]
    assert np.isnan(x).all(1).tolist() == [False, True, True, True]
    with fails_with(js.Status.NO_MASS):
        js.expectation(abs, [1, 2], log_weights=[-np.inf] * 2)
    assert js.expectation(jnp.log, [-1, 1], log_weights=[-np.inf, 0]).value == 0


def test_the_normaliser_has_a_gradient(key):
    def log_normalizer(precision, scale):
        return js.importance(key, lambda x: precision * normal(x), Normal(0, scale), N)[
            1
        ].log_normalizer

    np.testing.assert_allclose(jax.grad(log_normalizer, (0, 1))(2.0, 1.5), [-0.25, 0], atol=0.01)


@pytest.mark.parametrize("replace", [True, False])
def test_sir_on_a_pytree(key, replace):
    proposal = js.Proposal(
        lambda key, shape: {"x": js.random.cauchy(key, shape)}, lambda p: -jnp.log1p(p["x"] ** 2)
    )
    draws, info = js.sir(key, lambda p: normal(p["x"]), proposal, (100, 100), replace=replace)
    assert_matches(draws["x"], stats.norm.cdf)
    assert info.num_distinct == np.unique(info.indices).size and info.log_weights.size == 200_000
    assert (info.num_distinct == 10**4) != replace
    assert js.sir(key, normal, Cauchy(), (0, 2))[0].shape == (0, 2)


@pytest.mark.parametrize("method", ["multinomial", "systematic", "stratified", "residual"])
def test_resampling_is_unbiased_and_skips_zeros(key, method):
    weights = np.array([0, 0.05, 0.5, 0, 0.2, 0.25, 0])
    draw = lambda key: js.resample(key, jnp.log(weights) + 1e3, 8, method=method)
    counts = (np.asarray(jax.vmap(draw)(jax.random.split(key, N)))[..., None] == np.arange(7)).sum(
        1
    )
    assert (counts.sum(1) == 8).all() and not counts[:, weights == 0].any()
    for count, weight in zip(counts.T, weights, strict=True):
        assert_mean(count, 8 * weight, slack=1e-3)
    spread = np.abs(counts - 8 * weights).max()
    assert spread < {"multinomial": 8, "systematic": 1.001}.get(method, 2.001)

    index = js.resample(key, np.repeat([0, -np.inf], [7 * 10**6, 3 * 10**6]), N, method=method)
    assert index.max() < 7 * 10**6
    assert_matches(index, stats.randint(0, 7 * 10**6).cdf)
    if method != "multinomial":
        assert js.resample(key, np.zeros(7), 7, method=method).tolist() == list(range(7))


def test_resampling_without_replacement(key):
    log_weights = jnp.log(jnp.array([1.0, 0, 3, 4]))
    draw = lambda key, n=2: js.resample(key, log_weights, n, replace=False)
    first, second = np.asarray(jax.vmap(draw)(jax.random.split(key, N))).T
    assert_mean(first == 3, 0.5)
    assert_mean(second[first == 3] == 2, 0.75)
    with fails_with(js.Status.BAD_PARAMETER, "too few"):
        draw(key, 4)


def test_summary():
    rng = np.random.default_rng(0)
    draws = {"rate": rng.gamma(3, size=(4, 25_000, 2)), "count": rng.poisson(3.5, (4, 25_000))}
    table = js.summary(draws, chains=True)
    rate, x = table["rate"][1], draws["rate"][..., 1]
    expected = x.mean(), x.std(ddof=1), *np.quantile(x, [0.5, 0.025, 0.975])
    np.testing.assert_allclose(
        [rate.mean, rate.sd, rate.median, rate.lower, rate.upper], expected, 1e-5
    )
    assert abs(rate.mode - 2) < 0.15 and table.mode["count"] == 3 and rate.rhat < 1.001
    assert rate.stderr == pytest.approx(float(js.diagnostics.mcse(x)), rel=1e-3)
    assert [line.split()[0] for line in repr(table).splitlines()] == [
        "mean",
        "count",
        "rate[0]",
        "rate[1]",
    ]
    assert table._repr_html_().count("<tr>") == 4

    x = rng.uniform(-10, 20, 10**6)
    law, found = stats.gamma(3), js.summary(x, log_weights=stats.gamma.logpdf(x, 3))
    expected = 3, 3**0.5, law.median(), law.ppf(0.025)
    np.testing.assert_allclose(
        [found.mean, found.sd, found.median, found.lower], expected, atol=0.02
    )
    assert abs(found.mode - 2) < 0.15 and found.rhat is None


def test_an_edge_that_moves_against_the_draws_spoils_only_its_own_gradient(key):
    def log_normalizer(a, loc, end):
        target = lambda x: a * jnp.log(x) - x
        return js.importance(key, target, Cauchy(loc, 2), N, domain=(end, np.inf))[1].log_normalizer

    by_shape, *others = jax.jit(jax.grad(log_normalizer, (0, 1, 2)))(2.0, 2.0, 0.0)
    assert by_shape == pytest.approx(1.5 - np.euler_gamma, abs=0.02) and np.isnan(others).all()
