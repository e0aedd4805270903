import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxsample as js
from jaxsample.demo import o_ring
from jaxsample.testing import assert_matches
from tests.densities import BAD, CASES, GOOD, normal, switched
from tests.helpers import (
    assert_mean,
    assert_moments,
    assert_uniform,
    fails_with,
    no_compilation,
    quadrature_cdf,
    statuses,
)


def case(key, index, shape):
    logdensity, domain = switched(CASES, index)
    return js.sample(key, logdensity, shape, domain=domain)


many = jax.jit(lambda key, index: case(key, index, 10**6))
singly = jax.jit(
    lambda key, index: jax.vmap(case, (0, None, None))(jax.random.split(key, 4000), index, ())
)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(
    "run, dtype",
    [
        (many, "float32"),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [(singly, "float32"), (many, "float64")]
        ),
    ],
    ids=["many", "singly", "float64"],
    indirect=["dtype"],
)
def test_cases(key, dtype, run, name):
    draws, info = run(key, list(CASES).index(name))
    assert draws.dtype == dtype
    if name in BAD:
        assert set(statuses(info)) == {BAD[name][2]} and np.isnan(draws).all()
        return
    js.check(info)
    (lower, upper), cdf = GOOD[name][1:]
    assert_matches(draws, cdf)
    assert lower < draws.min() and draws.max() < upper and info.certified.all()
    if run is many:
        assert info.acceptance_rate > 0.98
        # The strong pole's mass is spread over a thousand powers of two in float64.
        assert info.evaluations < 10**4 or (name, dtype) == ("strong pole", np.float64)


def test_lanes_with_their_own_parameters_and_a_bad_one(key):
    def draw(key, mean):
        return js.sample(key, lambda x: normal(x - mean), domain=(mean - 1, np.inf))

    means = jnp.linspace(-50, 50, 2000).at[1].set(jnp.nan)
    draws, info = jax.vmap(draw)(jax.random.split(key, 2000), means)
    assert np.flatnonzero(info.status).tolist() == [1]
    assert_matches((draws - means)[2:], stats.truncnorm(-1, np.inf).cdf)


def test_a_large_shape_is_right_or_refused(key, dtype):
    draws, info = js.sample(
        key, lambda x: 999999 * jnp.log(x) - x, 10**4, domain=(0, np.inf), throw=False
    )
    assert statuses(info) == ["OK" if dtype == np.float64 else "PRECISION_LOSS"]
    if dtype == np.float64:
        assert_moments(draws, 1e6, 1000)


@pytest.mark.slow
def test_a_likelihood_of_many_points_in_bounded_memory(key):
    data = np.random.default_rng(0).standard_cauchy(10**5).astype(np.float32) + 3
    likelihood = lambda data, m: -jnp.sum(jnp.log1p((data - m) ** 2))
    draw = lambda data: js.sample(key, jax.tree_util.Partial(likelihood, data), 5000)
    compiled = jax.jit(draw).lower(data).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 300e6
    draws, info = compiled(data)
    js.check(info)
    exact = np.vectorize(lambda m: -np.log1p((data.astype(float) - m) ** 2).sum())
    assert_matches(draws, quadrature_cdf(exact, 2.96, 3.04, 400))


def test_o_ring_posterior_in_two_dimensions(key):
    draws, info = js.sample(key, lambda p: o_ring(*p), 200_000, domain=([-10, -1.2], [80, 0.2]))
    assert info.certified and info.acceptance_rate > 0.5
    assert_moments(draws[:, 0], 18.9817, 8.7934)
    assert_moments(draws[:, 1], -0.290859, 0.129148)
    assert_mean(special.expit(draws[:, 0] + 31 * draws[:, 1]), 0.98958)


def sinusoid(x):
    return jnp.sum(jnp.log1p(jnp.sin(4 * jnp.pi * x - jnp.pi / 2)))


@pytest.mark.slow
def test_five_dimensions_work_and_thirty_say_so(key):
    draws, _ = js.sample(key, sinusoid, 20_000, domain=(np.zeros(5), 1))
    assert_uniform(draws - np.sin(4 * np.pi * draws) / (4 * np.pi))
    with fails_with(js.Status.OUT_OF_TRIALS, "js.metropolis"):
        js.sample(key, sinusoid, 10**5, domain=(np.zeros(30), 1))
    with pytest.raises(ValueError, match="finite box"):
        js.sample(key, sinusoid, domain=(np.zeros(2), np.inf))


@pytest.mark.lenient
def test_an_operation_with_no_rule_warns_once_and_is_not_certified(key):
    def logdensity(x):  # log x, by taking roots until x is near 1
        def root(state):
            return jnp.sqrt(state[0]), 2 * state[1]

        near_one, power = jax.lax.while_loop(lambda s: (s[0] > 2) & (s[0] < np.inf), root, (x, 1.0))
        return power * jnp.log(near_one) - x

    with pytest.warns(UserWarning, match="while"):
        draws, info = js.sample(key, logdensity, 10**5, domain=(0, np.inf))
    assert not info.certified and info.evaluations >= 10**5
    assert_matches(draws, stats.gamma(2).cdf)
    with warnings.catch_warnings(action="error"), no_compilation():
        js.sample(key, logdensity, 10**5, domain=(0, np.inf))


def test_an_envelope_carries_its_domain_and_serves_its_own_density_only(key):
    shift = lambda mean, x: normal(x - mean)
    first, second = (jax.tree_util.Partial(shift, mean) for mean in (0.0, 0.01))
    envelope = js.build_envelope(first, domain=(1, 4))
    assert envelope.efficiency > 0.99 and "efficiency" in repr(envelope)
    assert_matches(js.sample(key, first, 10**5, envelope=envelope)[0], stats.truncnorm(1, 4).cdf)
    with fails_with(js.Status.BOUND_VIOLATED, "envelope"):
        js.sample(key, second, 10**5, envelope=envelope)
    with pytest.raises(ValueError, match="domain"):
        js.sample(key, first, envelope=envelope, domain=(0, 4))


@pytest.mark.parametrize("scale", [1e-20, 1e20])
@pytest.mark.slow
def test_the_compiler_does_not_square_an_extreme_scale(key, scale):
    literal = lambda x: -0.5 * ((x - 3 * scale) / scale) ** 2
    logdensity = literal if scale < 1 else js.dist.Normal(3 * scale, scale).log_prob
    draws, _ = jax.jit(lambda key: js.sample(key, logdensity, 20_000))(key)
    assert_matches(draws, stats.norm(3 * scale, scale).cdf)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_an_envelope_is_not_trusted_for_a_density_with_another_mode(key, wrap):
    both = lambda far, x: jnp.logaddexp(-(x**2) / 2, far - (x - 20) ** 2 / 2)
    plain = js.build_envelope(lambda x: -(x**2) / 2)
    faint = js.build_envelope(lambda x: both(-200.0, x))
    for envelope in (plain, faint):
        draw = lambda far, e: js.sample(key, lambda x: both(far, x), 10_000, envelope=e)
        draws, info = wrap(draw)(0.0, envelope)
        assert info.certified
        assert_mean(draws > 10, 0.5)


@pytest.mark.lenient
@pytest.mark.slow
def test_a_costly_regression_on_a_box_is_drawn_from(key):
    rng = np.random.default_rng(0)
    rows = np.column_stack([np.ones(3020), rng.normal(size=(3020, 4)) * [40, 1, 4, 0.5]])
    signs = rng.choice([-1, 1], 3020)
    posterior = lambda b: jnp.sum(jax.nn.log_sigmoid(signs * (rows @ b)))
    _, info = js.sample(key, posterior, 1000, domain=([-1] * 5, [1] * 5), throw=False)
    assert info.status == 0 and info.certified
    assert info.evaluations < 10**6


@pytest.mark.parametrize("start", [1e4, 2e4])
def test_a_steep_edge_is_no_pole(key, start):
    x, _ = js.sample(key, lambda x: start - x, 10**6, domain=(start, np.inf))
    counts = np.unique(x, return_counts=True)[1]
    assert abs(counts[0] - counts[1:11].mean()) < 5 * counts[0] ** 0.5
