import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxsample as js
from jaxsample.testing import assert_matches
from jaxsample.trials.bits import Stream
from tests.helpers import assert_mean, assert_moments, no_compilation

R, N, INF = js.random, 200_000, np.inf
LEAST = np.iinfo(np.int32).min


def log_gamma_cdf(a):
    return lambda y: np.where(
        y < -50, np.exp(a * y - special.gammaln(a + 1)), stats.gamma.cdf(np.exp(y), a)
    )


def stable_cdf(alpha, beta):
    """SciPy's takes a quadrature a point, so it is interpolated in the order of the quantiles."""
    grid = np.sinh(np.linspace(-14, 14, 281) + 0.013) / 3
    return lambda x: np.interp(
        np.arcsinh(3 * x), np.arcsinh(3 * grid), stats.levy_stable.cdf(grid, alpha, beta)
    )


def law(family, *fixed):
    return lambda *parameters: family(*parameters, *fixed).cdf


LAWS = {
    "normal": (law(stats.norm), [()]),
    "uniform": (law(stats.uniform), [()]),
    "exponential": (law(stats.expon), [()]),
    "cauchy": (law(stats.cauchy), [()]),
    "laplace": (law(stats.laplace), [()]),
    "logistic": (law(stats.logistic), [()]),
    "gamma": (law(stats.gamma), [(0.1,), (0.99,), (1,), (3,), (1e3,), (1e6,)]),
    "loggamma": (log_gamma_cdf, [(1e-4,), (2.5,)]),
    "chisquare": (law(stats.chi2), [(1,), (7,)]),
    "beta": (law(stats.beta), [(0.2, 1.1), (0.5, 0.5), (1e6, 3e5), (1e-4, 1e-4), (2, 1e6)]),
    "t": (law(stats.t), [(0.5,), (3,), (1e6,)]),
    "poisson": (law(stats.poisson), [(0,), (0.01,), (3,), (9.99,), (10,), (27.6,), (1e6,), (1e9,)]),
    "geometric": (law(stats.geom), [(1,), (0.3,), (1e-4,), (3e-8,)]),
    "truncated_normal": (
        law(stats.truncnorm),
        [
            (-2, 2),
            (-INF, INF),
            (-INF, -1),
            (4.9, INF),
            (8, 9),
            (-101, -100),
            (1, 1.001),
            (-1e-9, 1e-9),
        ],
    ),
    "stable": (stable_cdf, [(0.5, 1), (0.7, -0.3), (1, 0.6), (1.5, -1), (1.9, 0.4), (2, 0)]),
}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", LAWS)
def test_laws(key, dtype, name):
    cdf, cases = LAWS[name]
    for parameters in cases:
        draws = getattr(R, name)(key, *parameters, (N,))
        assert draws.dtype.itemsize == dtype.itemsize and np.isfinite(draws).all(), parameters
        assert_matches(draws, cdf(*parameters))


@pytest.mark.parametrize("name", ["gamma", "poisson"])
def test_lanes_are_a_loop_and_nest(key, name):
    draw, keys, a = getattr(R, name), jax.random.split(key, 5000), jnp.linspace(1, 30, 5000)
    for shape in [(), (3,)]:
        lanes = jax.vmap(lambda k, a, shape=shape: draw(k, a, shape))(keys, a)
        np.testing.assert_allclose(
            lanes[:100], [draw(keys[i], a[i], shape) for i in range(100)], 1e-5
        )
        assert_mean(np.asarray(lanes).T - np.asarray(a), 0)
    with no_compilation():
        draw(key, 2, [3])


def test_a_truncated_lane_does_not_depend_on_the_method_of_the_others(key):
    keys, lower = jax.random.split(key, N), jnp.tile(jnp.array([-1.0, 8.0]), N // 2)
    draw = jax.vmap(lambda k, a: R.truncated_normal(k, a, a + 2))
    mixed = draw(keys, lower)
    np.testing.assert_allclose(mixed[::2], draw(keys[::2], lower[::2]), atol=1e-6)
    assert_matches(mixed[::2], stats.truncnorm(-1, 1).cdf)
    assert_matches(mixed[1::2], stats.truncnorm(8, 10).cdf)


def test_poisson_at_huge_and_tiny_rates(key):
    for rate in (10**6, 10**8):
        draws = np.asarray(R.poisson(key, rate, (10**6,)))
        assert_moments(draws - rate, 0, rate**0.5)
        assert_mean(draws % 2, 0.5)
    assert_mean(R.poisson(key, 2e-4, (10**6,)), 2e-4)
    assert_mean(R.geometric(key, 3e-8, (10**5,)) % 2, 0.5)
    assert (R.geometric(key, 1e-30, (10,)) == np.iinfo(np.int32).max).all()


@pytest.mark.parametrize("word", [0, 2**32 - 1])
def test_extreme_words_give_finite_variates_far_in_the_tails(key, monkeypatch, word):
    monkeypatch.setattr(
        Stream, "words", lambda _, round_, shape=(): (jnp.full(shape, np.uint32(word)),) * 2
    )
    with jax.disable_jit():
        draws = {name: getattr(R, name)(key) for name, (_, cases) in LAWS.items() if cases == [()]}
        draws["stable"] = R.stable(key, 1.5, 1)
        draws["truncated"] = R.truncated_normal(key, -INF, INF)
    assert np.isfinite(list(draws.values())).all() and 0 < draws["uniform"] < 1
    assert word or (abs(draws["normal"]) > 7.4 and draws["exponential"] > 44)


def test_bad_parameters(key):
    bad = jnp.array([-1, jnp.nan, INF])
    for draws in (R.gamma(key, bad), R.beta(key, 1, bad), R.t(key, bad), R.stable(key, bad, 0)):
        assert np.isnan(draws).all()
    assert np.isnan([R.truncated_normal(key, 2, 1), R.uniform(key, minval=2)]).all()
    assert (R.poisson(key, bad) == LEAST).all() and (R.geometric(key, bad) == LEAST).all()
    assert R.categorical(key, [[-INF, -INF], [0, np.nan], [-INF, 0]]).tolist() == [LEAST, LEAST, 1]
    with pytest.raises(ValueError, match="broadcast"):
        R.gamma(key, np.ones(3), (2,))


def test_narrow_floats_stay_inside(key):
    u = R.uniform(key, (N,), jnp.bfloat16, 1, 2)
    assert u.dtype == jnp.bfloat16 and u.min() >= 1 and u.max() < 2
    assert R.normal(key, (2,), jnp.complex64).dtype == jnp.complex64


def test_gamma_gradients(key, dtype):
    a = jnp.array([1e-3, 0.3, 4, 290, 310, 1e5])[:, None]
    y, slope = jax.jvp(lambda a: R.loggamma(key, a, (6, 200)), (a,), (jnp.ones_like(a),))
    y, a = np.asarray(y, float), np.asarray(a, float)
    h = 1e-5 * np.minimum(a, np.sqrt(a))
    change = (log_gamma_cdf(a + h)(y) - log_gamma_cdf(a - h)(y)) / (2 * h)
    np.testing.assert_allclose(
        slope, -change / np.exp(a * y - np.exp(y) - special.gammaln(a)), rtol=2e-3
    )


def test_truncated_normal_gradients(key):
    ends = np.array([(1, INF), (-2, 1), (-INF, -7), (8, 8.1), (1, 1.01), (-INF, INF)]).T[..., None]
    draw = lambda shift: R.truncated_normal(key, ends[0] + shift[0], ends[1] + shift[1], (6, 50))
    with jax.numpy_rank_promotion("allow"):
        x, slopes = np.asarray(draw(jnp.zeros(2)), float), jax.jacrev(draw)(jnp.zeros(2))
    u, ratio = stats.truncnorm.cdf(x, *ends), stats.norm.pdf(ends) / stats.norm.pdf(x)
    np.testing.assert_allclose(slopes, np.stack([(1 - u) * ratio[0], u * ratio[1]], -1), atol=3e-4)


def test_dirichlet_and_multivariate_normal(key):
    x = R.dirichlet(key, [0.3, 2, 5], (N,))
    assert_matches(x[:, 0], stats.beta(0.3, 7).cdf)
    assert np.allclose(R.dirichlet(key, [1e-4] * 3, (1000,)).sum(-1), 1)
    for method, cov in [("cholesky", [[2, 1], [1, 3]]), ("svd", [[1, 1], [1, 1]])]:
        x = R.multivariate_normal(key, [1, 2], cov, (N,), method=method)
        assert_matches(x.sum(-1), stats.norm(3, np.sum(cov) ** 0.5).cdf)


def test_categorical(key):
    logits, cdf = (
        jnp.log(jnp.array([1.0, 0, 3, 4])) + 100,
        lambda k: np.array([0, 1, 1, 4, 8])[k + 1] / 8,
    )
    assert_matches(R.categorical(key, logits, shape=(N,)), cdf)
    assert_matches(R.categorical(key, jnp.tile(logits[:, None], (1, N)), axis=0), cdf)
    pairs = R.categorical(key, jnp.tile(logits[None], (N, 1)), shape=(2, N), replace=False)
    assert_matches(pairs[0], cdf)
    assert (pairs[0] != pairs[1]).all()
    assert_mean(pairs[1][pairs[0] == 3] == 2, 0.75)


def test_edge_cases_are_those_of_jax_random(key):
    for call in (
        lambda r: r.dirichlet(key, jnp.array([2.0, 0, 1]))[1],
        lambda r: r.gamma(key, 0.0),
        lambda r: r.loggamma(key, 0.0),
        lambda r: r.beta(key, 0.0, 1.0),
        lambda r: r.multivariate_normal(key, jnp.ones(2), jnp.zeros((2, 2)), method="eigh"),
        lambda r: r.categorical(key, jnp.array([-jnp.inf, 0]), axis=jnp.array(-1)),
    ):
        np.testing.assert_array_equal(call(js.random), call(jax.random))
    assert js.random.dirichlet(key, [2, 0, 1]).sum() == pytest.approx(1)
    with pytest.raises(ValueError, match="method"):
        js.random.gamma(key, 1.0, method="x")
    with pytest.raises(ValueError, match="mode"):
        js.random.categorical(key, [0, 0], mode="x")
