"""`js.truncated_multivariate_normal` against closed forms, quadrature and plain rejection."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxsample as js
from jaxsample.testing import assert_matches
from tests.helpers import assert_mean, fails_with, no_compilation, statuses

# Most tests share one size and one count, and so one compiled program.
SIZE, DRAWS, INF = 10, 20_000, np.inf
EYE, ORTHANT = np.eye(SIZE), (0, INF)
T = 8.3  # standard errors: a false-alarm rate of 6e-7, for an error bar from 16 shifts


def draw(key, mean, cov, domain, shape=DRAWS, **options):
    return js.truncated_multivariate_normal(key, mean, cov, shape, domain=domain, **options)


def assert_probability(info, expected, most_error):
    assert abs(info.log_probability - expected) < T * info.log_probability_stderr
    assert info.log_probability_stderr < most_error


def equicorrelated_margin(size):
    """The CDF of a coordinate on the orthant, by quadrature over the factor that all share."""
    factor, x = np.linspace(-8, 8, 801)[:, None], np.linspace(0, 8, 2001)
    weights = stats.norm.pdf(factor) * special.ndtr(factor) ** (size - 1)
    below = (weights * (special.ndtr(2**0.5 * x - factor) - special.ndtr(-factor))).sum(0)
    return lambda at: np.interp(at, x, below / below[-1])


def test_a_box_of_probability_1e_minus_14(key):
    draws, info = draw(key, 0, np.linalg.inv((EYE + 1) / 2), (0.5, 1))
    assert_probability(info, np.log(8.5625e-15), 1e-3)
    assert info.acceptance_rate > 0.9 and draws.min() > 0.5 and draws.max() < 1


@pytest.mark.parametrize("size, count, least", [(SIZE, DRAWS, 0.7), (1000, 1000, 0.3)])
def test_the_orthant(key, size, count, least):
    draws, info = draw(key, 0, (np.eye(size) + 1) / 2, ORTHANT, count)
    assert_probability(info, -np.log(size + 1), 0.03)
    assert info.acceptance_rate > least and info.log_bound > -np.log(size + 1)
    for column in (0, size // 2, -1):
        assert_matches(draws[:, column], equicorrelated_margin(size))


def test_any_mean_scales_and_ends_against_plain_rejection(key):
    rng = np.random.default_rng(0)
    factor = rng.normal(size=(SIZE, 14)) * np.geomspace(1e-3, 1e3, SIZE)[:, None]
    sd = np.linalg.norm(factor, axis=1)
    mean = 3 * sd * rng.normal(size=SIZE)
    lower = mean + sd * [-INF, 0, -1, -INF, -2, -1, -INF, -0.5, -3, -INF]
    upper = mean + sd * [INF, INF, 1, 0.5, 0.3, INF, 1, 2, 3, 0.2]
    whole = mean + rng.normal(size=(10**6, 14)) @ factor.T
    inside = np.all((lower < whole) & (whole < upper), 1)
    draws, info = draw(key, mean, factor @ factor.T, (lower, upper))
    assert_mean(inside, np.exp(info.log_probability), 0.01 * inside.mean())
    for direction in np.vstack([EYE, rng.normal(size=(5, SIZE))]) / sd:
        ours, theirs = np.asarray(draws, float) @ direction, whole[inside] @ direction
        assert stats.ks_2samp(ours, theirs).pvalue > 1e-6 / 15


def test_far_and_narrow_intervals(key, dtype):
    lower = np.array([15, -INF, 7.9, 8.1, 1, 30, -1e-3, -INF, 5, -12.01])
    upper = np.array([INF, -40, 9, 8.2, 1.01, 30.02, 1e-3, INF, 5.03, -12])
    lower, upper = (end.astype(dtype).astype(float) for end in (lower, upper))
    draws, info = draw(key, 0, EYE, (lower, upper))
    assert draws.dtype == dtype
    margins = stats.truncnorm(lower, upper)
    for u in margins.cdf(np.asarray(draws, float)).T:
        assert_matches(u, lambda u: u)
    x = np.asarray(draws[0], float)
    expected = np.sum(stats.norm.logpdf(x) - margins.logpdf(x))
    assert abs(info.log_probability - expected) < 1e4 * np.finfo(dtype).eps


def test_a_thin_side_conditions_the_rest(key):
    lower, upper = np.append(np.full(9, -INF), 0), np.append(np.full(9, INF), 1e-9)
    draws, info = draw(key, 4, (EYE + 1) / 2, (lower, upper))
    assert_matches(draws[:, -1], stats.uniform(0, 1e-9).cdf)
    assert_matches(draws[:, 0], stats.norm(2, 0.75**0.5).cdf)
    assert_probability(info, np.log(1e-9) + stats.norm.logpdf(4), 1e-4)


def test_a_correlated_tail_of_probability_below_1e_minus_50(key):
    factor = np.linspace(0, 40, 40_001)
    log_terms = stats.norm.logpdf(factor) + SIZE * special.log_ndtr(factor - 12 * 2**0.5)
    expected = special.logsumexp(log_terms) + np.log(1e-3)
    draws, info = draw(key, 0, (EYE + 1) / 2, (12, INF))
    assert expected < np.log(1e-50)
    assert_probability(info, expected, 3e-3)
    start = 12 * 2**0.5 - factor
    past = (factor + stats.norm.pdf(start) / stats.norm.sf(start)) / 2**0.5
    assert_mean(draws.mean(1), special.softmax(log_terms) @ past)


def test_the_error_bar_covers_at_its_stated_rate(key):
    estimate = lambda key: draw(key, 0, (EYE + 1) / 2, ORTHANT, 0, num_points=512)[1]
    info = jax.jit(jax.vmap(estimate))(jax.random.split(key, 1000))
    errors = np.asarray(info.log_probability) + np.log(SIZE + 1)
    assert_mean(np.exp(errors), 1)
    assert_mean(abs(errors) < info.log_probability_stderr, 2 * stats.t.cdf(1, 15) - 1)


def test_lanes_are_as_single_calls_and_a_bad_one_fails_alone(key):
    def one(key, r, end):
        draws, info = draw(key, 0, jnp.where(EYE == 1, 1, r), (end, 20))
        return draws[:3], info

    keys, rs = jax.random.split(key, 5), jnp.array([0.5, -0.05, 1.5, 0, jnp.nan])
    ends = jnp.array([0.0, 9, 0, 21, 0])
    draws, info = jax.jit(jax.vmap(one))(keys, rs, ends)
    assert statuses(info) == ["OK", "OK", *["BAD_PARAMETER"] * 3]
    assert np.isnan(draws[2:]).all() and np.isnan(info.log_probability[2:]).all()
    for lane in (0, 1):
        np.testing.assert_allclose(draws[lane], one(keys[lane], rs[lane], ends[lane])[0], rtol=1e-4)
    with fails_with(js.Status.BAD_PARAMETER, "box is empty"):
        js.check(jax.tree.map(lambda x: x[3], info))


@pytest.mark.parametrize(
    "mean, cov, status, words",
    [
        (0, np.ones((SIZE, SIZE)), "BAD_PARAMETER", "not positive definite"),
        (0, -EYE, "BAD_PARAMETER", "not positive definite"),
        (0, np.tril(EYE + 1), "BAD_PARAMETER", "not symmetric"),
        (np.nan, EYE, "BAD_PARAMETER", "NaN"),
        (-1e4, EYE, "PRECISION_LOSS", "float64"),
    ],
)
def test_a_failure_names_its_cause(key, mean, cov, status, words):
    with fails_with(js.Status[status], words):
        draw(key, mean, cov, ORTHANT)


def test_out_of_trials_leaves_the_probability(key):
    with fails_with(js.Status.OUT_OF_TRIALS, r"acceptance of about 0\.7") as caught:
        draw(key, 0, (EYE + 1) / 2, ORTHANT, max_trials=2)
    assert_probability(pickle.loads(pickle.dumps(caught.value.info)), -np.log(SIZE + 1), 0.01)


def test_lists_and_a_legacy_key_compile_nothing_new(key):
    expected, _ = draw(key, 0, EYE, (0, 1))
    legacy = jax.random.PRNGKey(0)
    draw(legacy, 1, EYE, (0, 2))
    with no_compilation():
        found, _ = draw(legacy, [0] * SIZE, EYE.astype(int).tolist(), ([0] * SIZE, 1))
    np.testing.assert_array_equal(found, expected)


def test_bad_arguments_are_named(key):
    for mean, cov, domain, words in [
        (0, np.ones(3), ORTHANT, "cov must be a square"),
        ([0, 0], EYE, ORTHANT, "mean must be"),
        (0, EYE, ([0, 0], 1), "end of domain"),
        (0, EYE, (1, 0), "lower < upper"),
    ]:
        with pytest.raises(ValueError, match=words):
            draw(key, mean, cov, domain)


def test_a_gradient_is_refused(key):
    log_probability = lambda mean: draw(key, mean, EYE, ORTHANT, 0)[1].log_probability
    with pytest.raises(TypeError, match="no pathwise gradient"):
        jax.jit(jax.grad(log_probability)).trace(0.0)


def test_export_for_cuda_and_tpu(key):
    run = jax.jit(lambda key: jax.tree.leaves(draw(key, 0, np.eye(20), ORTHANT)))
    module = jax.export.export(run, platforms=["cuda", "tpu"])(key).mlir_module()
    assert "callback" not in module
    assert all("HIGHEST" in line for line in module.splitlines() if "stablehlo.dot_general" in line)
