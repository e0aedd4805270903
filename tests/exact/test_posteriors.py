"""`js.sample(init=...)` against closed forms, quadrature and simulation-based calibration."""

import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as st
from scipy import special, stats

import jaxsample as js
from jaxsample.demo import o_ring
from jaxsample.envelope.shells import drawing, searched
from jaxsample.envelope.shells.certified import certified_shells
from jaxsample.envelope.target import Target, checked
from jaxsample.testing import assert_matches
from tests.calls import CALLS
from tests.helpers import Z, assert_mean, assert_uniform, fails_with, no_compilation

pytestmark = pytest.mark.lenient
RNG, POSITIVE = np.random.default_rng(0), (0, np.inf)


def assert_evidence(info, expected):
    assert abs(info.log_normalizer - expected) < Z * info.log_normalizer_stderr < 0.1


def assert_like_quadrature(draws, info, logdensity, ends, points):
    """Each margin and the integral, against a grid of midpoints in float64."""
    edges = [np.linspace(*pair, points + 1) for pair in ends]
    grid = np.stack(np.meshgrid(*(e[1:] / 2 + e[:-1] / 2 for e in edges), indexing="ij"), -1)
    with jax.enable_x64(True):
        values = np.asarray(jax.jit(jax.vmap(logdensity))(grid.reshape(-1, len(ends))))
    mass = special.softmax(values).reshape(grid.shape[:-1])
    for axis, edge in enumerate(edges):
        below = np.append(0, np.moveaxis(mass, axis, 0).reshape(points, -1).sum(1).cumsum())
        assert_matches(draws[:, axis], lambda x, edge=edge, below=below: np.interp(x, edge, below))
    assert_evidence(info, special.logsumexp(values) + sum(np.log(e[1] - e[0]) for e in edges))


def test_a_linear_model_of_thirty_raw_columns_and_its_evidence(key):
    x = RNG.normal(size=(200, 30)) * np.geomspace(0.01, 100, 30) + np.geomspace(0.01, 300, 30)
    y, prior = x @ RNG.normal(size=30) + RNG.normal(size=200), np.eye(30) + 0.5

    def posterior(b):
        return st.norm.logpdf(y, x @ b).sum() + st.multivariate_normal.logpdf(b, 0 * b, prior)

    draws, info = js.sample(key, posterior, 20_000, init=np.zeros(30))
    assert info.certified and info.kind == "shells" and info.acceptance_rate > 0.5
    precision = x.T @ x + np.linalg.inv(prior)
    z = (np.asarray(draws, float) - np.linalg.solve(precision, x.T @ y)) @ np.linalg.cholesky(
        precision
    )
    assert_matches(z, stats.norm.cdf)
    assert_matches((z**2).sum(1), stats.chi2(30).cdf)
    cov = np.eye(200) + x @ prior @ x.T
    assert_evidence(
        info, -(y @ np.linalg.solve(cov, y) + np.linalg.slogdet(2 * np.pi * cov)[1]) / 2
    )


def test_the_o_rings_with_a_flat_prior(key):
    centred = lambda b: o_ring(b[0] - 70 * b[1], b[1])
    draws, info = js.sample(key, centred, 50_000, init=[0, 0])
    assert info.kind == "shells"
    assert_like_quadrature(draws, info, centred, [(-9, 4), (-2, 0.4)], 600)


@pytest.mark.slow
def test_a_robust_regression_with_two_modes(key):
    x, y = np.column_stack([np.ones(16), RNG.normal(size=16)]), np.repeat([-4.0, 4.0], 8)
    posterior = lambda b: st.t.logpdf(y, 2, x @ b).sum() + st.norm.logpdf(b, 0, 5).sum()
    draws, info = js.sample(key, posterior, 50_000, init=np.zeros(2))
    assert info.certified
    assert_like_quadrature(draws, info, posterior, [(-9, 9), (-14, 14)], 700)


@pytest.mark.parametrize("size, least", [(20, 0.8), (100, 0.5)])
def test_terms_that_are_at_their_maxima(key, size, least):
    draws, info = js.sample(key, lambda b: -jnp.sum((b - 3) ** 2) / 2, 4000, init=np.zeros(size))
    assert info.certified and info.acceptance_rate > least
    assert_matches(((draws - 3) ** 2).sum(1), stats.chi2(size).cdf)
    assert_evidence(info, size / 2 * np.log(2 * np.pi))


@pytest.mark.parametrize("how", ["masked", "nansum", "no rows"])
def test_missing_rows_count_for_nothing(key, how):
    x = np.random.default_rng(1).normal(size=(12, 5))
    seen, y = (np.arange(12) % 3 > 0) & (how != "no rows"), x.sum(1)
    holes, gaps = np.where(seen[:, None], x, np.nan), np.where(seen, y, np.nan)
    likelihood = {
        "masked": lambda b: jnp.where(seen, y * (holes @ b) - (holes @ b) ** 2 / 2, 0).sum(),
        "nansum": lambda b: -jnp.nansum((gaps - x[:, 1:] @ b[1:] - x[:, 0] * b[0]) ** 2) / 2,
        "no rows": lambda b: -jnp.sum((y[:0] - x[:0] @ b) ** 2),
    }[how]
    precision = x[seen].T @ x[seen] + np.eye(5)
    mean = np.linalg.solve(precision, x[seen].T @ y[seen])
    draws, info = js.sample(key, lambda b: likelihood(b) - b @ b / 2, 20_000, init=np.zeros(5))
    assert info.certified or how == "nansum"
    z = (np.asarray(draws, float) - mean) @ np.linalg.cholesky(precision)
    assert_matches(z, stats.norm.cdf)


def test_a_far_nan_has_no_mass_and_is_no_violation(key):
    """The hat of one density serves for another, which is NaN where a few trials land."""
    whole = lambda b: -b @ b / 2
    holed = lambda b: jnp.where(b @ b > 22, jnp.nan, whole(b))
    init, domain = checked(np.zeros(2), None)
    shells = certified_shells(Target.of(whole, init, domain), init)
    pieces = shells.pieces.replace(log_squeeze=shells.pieces.log_hat - 9)
    target, shells = Target.of(holed, init, domain), shells.replace(pieces=pieces)
    out = drawing.draw(key, target, shells, 10**6, 1000, searched=False).out
    assert out.status == 0 and 20 < (out.draws**2).sum(1).max() <= 22


def test_a_few_draws_give_no_warning(key):
    with warnings.catch_warnings(action="error"):
        draws, _ = js.sample(key, lambda b: -b @ b / 2, (3, 7), init=np.zeros(2))
    assert draws.shape == (3, 7, 2)


def test_cells_with_no_box(key):
    banana = lambda x: -(x[0] ** 2) / 2 - (x[1] - x[0] ** 2) ** 2 / 2
    draws, info = js.sample(key, banana, 50_000, init=np.zeros(2))
    assert info.certified and info.kind == "cells"
    assert_matches(draws[:, 1] - draws[:, 0] ** 2, stats.norm.cdf)
    assert_evidence(info, np.log(2 * np.pi))
    draws, info = js.sample(key, lambda x: -1.5 * jnp.log1p(x @ x), 50_000, init=np.zeros(2))
    assert info.certified
    assert_matches(draws[:, 0], stats.cauchy.cdf)
    far = lambda x: jnp.logaddexp(-x @ x, np.log(1e4) - jnp.sum((100 * (x - 1000)) ** 2))
    draws, info = js.sample(key, far, 50_000, init=np.zeros(2))
    assert info.certified
    assert_mean(draws[:, 0] > 500, 0.5)


X = np.column_stack([np.ones(300), 100 + 15 * RNG.normal(size=(300, 3))])
Y = X @ [25, 0.6, 0, -0.1] + 18 * RNG.normal(size=300)
SCALED = {"init": {"b": np.zeros(4), "sd": 1.0}, "domain": {"sd": POSITIVE}}


def unknown_scale(p):
    return st.norm.logpdf(Y, X @ p["b"], p["sd"]).sum() - jnp.log(p["sd"])


def assert_unknown_scale(draws):
    (best, (squares,), *_), sd = np.linalg.lstsq(X, Y), np.asarray(draws["sd"], float)
    assert_matches(squares / sd**2, stats.chi2(296).cdf)
    z = (np.asarray(draws["b"], float) - best) @ np.linalg.cholesky(X.T @ X) / sd[:, None]
    assert_matches(z, stats.norm.cdf)


def test_searched_shells_for_an_unknown_scale(key):
    draws, info = js.sample(key, unknown_scale, 30_000, **SCALED)
    assert not info.certified and info.kind == "searched shells" and info.acceptance_rate > 0.5
    assert "searched shells" in repr(info)
    assert_unknown_scale(draws)


def test_a_hat_that_is_too_low_is_repaired(key, monkeypatch):
    heights = searched.highest_on_spheres
    too_low = lambda *args: heights(*args) - 0.5 * (searched.SPHERES > 2).astype(np.float32)
    monkeypatch.setattr(searched, "highest_on_spheres", too_low)
    assert_unknown_scale(js.sample(key, unknown_scale, 30_000, **SCALED)[0])


def test_each_mode_gets_its_own_shells(key):
    weights, means, sds = np.array([0.2, 0.3, 0.5]), np.array([-20.0, 0, 9]), np.array([2, 1, 0.3])

    def mixture(x):
        return jax.nn.logsumexp(np.log(weights) + st.norm.logpdf(x[:, None], means, sds).sum(0))

    draws, info = js.sample(key, mixture, 30_000, init=np.zeros(5))
    assert_matches(draws[:, 4], lambda x: stats.norm.cdf(x[:, None], means, sds) @ weights)
    assert_evidence(info, 0)


def test_a_change_point_at_an_integer(key):
    counts = RNG.poisson(np.where(np.arange(100) < 40, 3, 1.5))

    def posterior(p):
        rate = jnp.where(np.arange(100) < p["at"], p["rate"][0], p["rate"][1])
        return st.poisson.logpmf(counts, rate).sum() - p["rate"].sum()

    domain = {"at": (10, 90), "rate": POSITIVE}
    draws, _ = js.sample(key, posterior, 20_000, init={"at": 50, "rate": [1, 1]}, domain=domain)
    at, before = np.arange(10, 91), counts.cumsum()[9:90]
    log_mass = lambda total, rows: special.gammaln(total + 1) - (total + 1) * np.log(rows + 1)
    mass = special.softmax(log_mass(before, at) + log_mass(counts.sum() - before, 100 - at))
    assert_matches(draws["at"], lambda k: np.append(0, mass.cumsum())[k - 9])


SEPARATED = np.linspace(-1, 1, 20)[:, None] + np.hstack(
    [np.zeros((20, 1)), RNG.normal(size=(20, 4))]
)
HOPELESS = {
    "improper": lambda b: jax.nn.log_sigmoid(np.sign(SEPARATED[:, 0]) * (SEPARATED @ b)).sum(),
    "funnel": lambda v: -(v[0] ** 2) / 18 + st.norm.logpdf(v[1:], 0, jnp.exp(v[0] / 2)).sum(),
}


@pytest.mark.parametrize("name, status", [("improper", 7), ("funnel", 1)])
def test_a_refusal_gives_the_acceptance_and_the_remedy(key, name, status):
    with fails_with(js.Status(status), r"acceptance is estimated at \d.*js.gibbs.*js.metropolis"):
        js.sample(key, HOPELESS[name], 1000, init=np.zeros(5))


@pytest.mark.slow
def test_calibration_under_vmap_over_data_sets(key):
    """The truth is a draw of its own posterior, so its rank among the others is uniform."""
    sets, x = 500, RNG.normal(size=(40, 25)) * (np.arange(25) < 3) + np.eye(40, 25) / 10
    truth = RNG.normal(size=(sets, 25))
    signs = np.where(RNG.random((sets, 40)) < special.expit(truth @ x.T), 1.0, -1.0)

    def ranks(key, signs, truth):
        posterior = lambda b: jax.nn.log_sigmoid(signs * (x @ b)).sum() - b @ b / 2
        draws, info = js.sample(key, posterior, 31, init=np.zeros(25))
        lower = jax.vmap(posterior)(draws) < posterior(truth)
        return jnp.column_stack([draws[:, :3] < truth[:3], lower]).sum(0), info

    found, info = jax.jit(jax.vmap(ranks))(jax.random.split(key, sets), signs, truth)
    js.check(info)
    assert info.certified.all()
    for rank in np.asarray(found).T:
        assert_uniform((rank + RNG.random(sets)) / 32)


def test_the_error_bar_covers_at_its_stated_rate(key):
    gumbels = lambda b: jnp.sum(b - jnp.exp(b))
    for logdensity, init, draws in [(gumbels, np.zeros(2), 300), (gumbels, 0.0, 20_000)]:
        envelope = js.build_envelope(logdensity, init=init)
        infos = [
            js.sample(k, logdensity, draws, envelope=envelope)[1]
            for k in jax.random.split(key, 600)
        ]
        z = np.array([info.log_normalizer / info.log_normalizer_stderr for info in infos])
        assert_mean(np.abs(z) < 1, 0.6827)
        assert_mean(z, 0, slack=0.1)


@pytest.mark.slow
def test_an_envelope_is_pickled_shared_and_not_trusted_for_other_data(key):
    about = lambda centre: lambda p: -jnp.sum((p["b"] - centre) ** 2) / 2
    envelope = pickle.loads(pickle.dumps(js.build_envelope(about(1.0), init={"b": np.zeros(25)})))
    job = lambda key, n: js.sample(key, about(1.0), n, envelope=envelope)
    draws, info = js.parallel.draw(key, job, 4000, chunk=1000)
    assert_matches(draws["b"], stats.norm(1).cdf)
    assert_evidence(info, 12.5 * np.log(2 * np.pi))
    draws, _ = js.sample(key, about(9.0), 1000, envelope=envelope)
    assert_matches(draws["b"], stats.norm(9).cdf)
    with no_compilation():
        js.sample(key, about(5.0), 1000, envelope=envelope)


@pytest.mark.slow
def test_a_gradient_is_right_or_refused(key):
    def call(mean, init):
        return js.sample(key, lambda p: -jnp.sum((p["x"] - mean) ** 2), 100, init={"x": init})

    with pytest.raises(TypeError, match="no pathwise gradient"):
        jax.grad(lambda mean: call(mean, np.zeros(25))[0]["x"].mean())(0.0)
    with pytest.raises(TypeError, match="no pathwise gradient"):
        jax.grad(lambda mean: call(mean, 0.0)[1].log_normalizer)(0.0)


def test_bad_arguments_are_named(key):
    with pytest.raises(ValueError, match="domain names"):
        js.sample(key, unknown_scale, init=SCALED["init"], domain={"sigma": POSITIVE})
    with pytest.raises(ValueError, match="shape"):
        js.sample(key, unknown_scale, init=SCALED["init"], domain={"b": (np.zeros(3), 1)})
    with pytest.raises(IndexError, match="init="):
        js.sample(key, lambda b: b[0] + b[1])


def test_export_for_cuda_and_tpu(key):
    run = jax.jit(lambda key: CALLS["posterior"](key, 1000))
    module = jax.export.export(run, platforms=["cuda", "tpu"])(key).mlir_module()
    assert "callback" not in module
    assert all("HIGHEST" in line for line in module.splitlines() if "stablehlo.dot_general" in line)
