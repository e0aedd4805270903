import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsample as js
from jaxsample.demo import linkage
from jaxsample.testing import assert_matches
from tests.helpers import assert_mean, assert_moments, fails_with, no_compilation, statuses

LAPLACE = js.Proposal(jax.random.laplace, lambda x: -jnp.abs(x))
UNIFORM = js.Proposal(jax.random.uniform, jnp.zeros_like)
N = 200_000


def normal(x):
    return -(x**2) / 2


def normals(key, shape=(), **options):
    return js.rejection(key, normal, LAPLACE, shape, **{"log_bound": 0.5} | options)


class TestVariants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_normal_from_laplace_at_the_best_bound(self):
        for x64 in (False, True):
            with jax.enable_x64(x64):
                draws, info = self.variant(lambda key: normals(key, N))(jax.random.key(0))
            assert draws.dtype == (np.float64 if x64 else np.float32)
            assert_matches(draws, stats.norm.cdf)
            assert_matches(info.trials, stats.geom(0.760173).cdf)
            assert float(info.log_normalizer) == pytest.approx(np.log(np.pi / 2) / 2, abs=0.006)


def test_linkage_posterior(key, dtype):
    draws, info = js.rejection(key, linkage, UNIFORM, N, log_bound=42.067236)
    assert_moments(draws, 0.560140, 0.079154)
    assert_mean(info.trials, 4.9824)
    assert info.log_normalizer == pytest.approx(40.461322, abs=0.01)


def test_waiting_times_span_blocks(key):
    draws, info = normals(key, 3000, log_bound=0.5 + np.log(3000))
    assert_matches(draws, stats.norm.cdf)
    assert_matches(info.trials, stats.geom(0.760173 / 3000).cdf)
    assert 1 / info.acceptance_rate == pytest.approx(float(np.mean(info.trials)), rel=1e-5)


def test_the_default_budget_lets_a_low_acceptance_through(key):
    assert_mean(normals(key, 200, log_bound=0.5 + np.log(76017))[1].trials, 1e5)


def test_lanes_match_a_loop_and_their_law(key, dtype):
    def draw(key, mean):
        moved = js.Proposal(lambda k, s: mean + jax.random.laplace(k, s), lambda x: -abs(x - mean))
        return js.rejection(key, lambda x: normal(x - mean), moved, log_bound=1.5)

    keys, means = jax.random.split(key, 50_000), jnp.linspace(-3, 3, 50_000)
    draws, info = jax.jit(jax.vmap(draw))(keys, means)
    assert_matches(draws - means, stats.norm.cdf)
    assert_matches(info.trials, stats.geom(0.760173 / np.e).cdf)
    alone = jax.jit(draw)
    for lane in (0, 49_999, int(info.trials.argmax())):
        x, one = alone(keys[lane], means[lane])
        assert x == pytest.approx(float(draws[lane]), abs=1e-5) and one.trials == info.trials[lane]


@pytest.mark.parametrize("shape", [(), (100,)])
def test_bad_lanes_end_and_leave_the_others_right(key, shape):
    def draw(key, mean, log_bound):
        return js.rejection(key, lambda x: normal(x - mean), LAPLACE, shape, log_bound=log_bound)

    means = jnp.zeros(2000).at[1].set(jnp.nan)
    bounds = jnp.full(2000, 0.5).at[2].set(-9).at[3].set(jnp.nan)
    draws, info = jax.vmap(draw)(jax.random.split(key, 2000), means, bounds)
    assert statuses(info)[:4] == ["OK", "NAN_DENSITY", "BOUND_VIOLATED", "BAD_PARAMETER"]
    assert np.isnan(draws[1:4]).all()
    assert_matches(draws[4:], stats.norm.cdf)
    with fails_with(js.Status.NAN_DENSITY, "lane 1.*domain="):
        js.check(info)


def test_hopeless_calls_end(key):
    with fails_with(js.Status.OUT_OF_TRIALS, "max_trials"):
        normals(key, 10**6, log_bound=50)
    with fails_with(js.Status.OUT_OF_TRIALS):
        normals(key, 1000, max_trials=2)
    bounds = jnp.full(1000, 0.5).at[7].set(50)
    draws, info = jax.vmap(lambda k, b: normals(k, log_bound=b))(
        jax.random.split(key, 1000), bounds
    )
    assert np.flatnonzero(info.status).tolist() == [7] and statuses(info)[7] == "OUT_OF_TRIALS"
    assert_matches(draws[8:], stats.norm.cdf)


def test_a_violated_bound_gives_the_point_and_the_ratio(key):
    wide = js.Proposal(lambda k, s: 5 * jax.random.uniform(k, s), lambda x: -jnp.log(5.0))
    narrow = lambda x: normal((x - 2.5) / 0.02) - jnp.log(0.02 * jnp.sqrt(2 * jnp.pi))
    with fails_with(js.Status.BOUND_VIOLATED, r"x = 2\.[45].*ratio of 9\d") as caught:
        js.rejection(key, narrow, wide, 10_000, log_bound=np.log(5))
    assert pickle.loads(pickle.dumps(caught.value)).info.point == pytest.approx(2.5, abs=0.01)


def test_a_density_that_is_rounding_noise(key):
    with fails_with(js.Status.PRECISION_LOSS, "x64"):
        js.rejection(key, lambda x: normal(x) + 3e7, LAPLACE, 100, log_bound=3e7 + 2)


def test_integer_points_from_a_sampler_that_needs_threefry(key):
    def log_pmf(rate):
        return lambda k: k.astype(float) * np.log(rate).item() - jax.lax.lgamma(k.astype(float) + 1)

    proposal = js.Proposal(lambda k, s: jax.random.poisson(k, 4.0, s), log_pmf(4))
    assert_matches(js.rejection(key, log_pmf(3), proposal, N, log_bound=0)[0], stats.poisson(3).cdf)
    draws, _ = js.rejection(key, log_pmf(3), proposal, N, log_bound=-3, throw=False)
    assert (draws == np.iinfo(np.int32).min).all()


def test_pytree_points_and_a_domain(key):
    def sample(key, shape):
        x = jax.random.laplace(key, (*shape, 3))
        return {"a": x[..., 0], "b": x[..., 1:]}

    proposal = js.Proposal(sample, lambda p: -abs(p["a"]) - jnp.sum(abs(p["b"])))
    target = lambda p: normal(p["a"]) + jnp.sum(normal(p["b"])) + 0 * jnp.log(p["a"])
    draws, info = js.rejection(key, target, proposal, (100, 300), log_bound=1.5, domain=(0, np.inf))
    assert draws["b"].shape == (100, 300, 2) and info.trials.shape == (100, 300)
    for leaf in draws.values():
        assert_matches(leaf, stats.halfnorm.cdf)


@pytest.mark.lenient
@pytest.mark.parametrize("library", ["numpyro", "distrax", "tfp"])
def test_other_libraries_proposals(key, library):
    name = {"numpyro": "numpyro.distributions", "distrax": "distrax"}.get(library)
    module = pytest.importorskip(name or "tensorflow_probability.substrates.jax.distributions")
    draw = lambda scale: js.rejection(key, normal, module.Laplace(0.0, scale), N, log_bound=1.5)[0]
    assert_matches(draw(1.0), stats.norm.cdf)
    assert_matches(jax.jit(draw)(1.2), stats.norm.cdf)


def test_careless_arguments_give_the_same_draws_and_compile_nothing_new():
    clean = normals(jax.random.key(5), (10,), log_bound=1.0)[0]
    legacy = np.asarray(jax.random.PRNGKey(5))
    np.testing.assert_array_equal(clean, normals(legacy, [np.int64(10)], log_bound=1)[0])
    key = jax.random.key(6)
    with no_compilation():
        normals(key, 10, log_bound=np.float64(2))
    assert normals(key, (0, 3))[0].shape == (0, 3)


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"key": 0}, "key"),
        ({"key": np.zeros((2, 2), np.uint32)}, "key"),
        ({"shape": -1}, "shape"),
        ({"shape": 2.5}, "shape"),
        ({"domain": (1, 0)}, "domain"),
        ({"domain": 3}, "domain"),
        ({"log_bound": [1.0, 2.0]}, "log_bound"),
        ({"max_trials": 0}, "max_trials"),
        ({"proposal": normal}, "proposal"),
        ({"proposal": js.Proposal(lambda k, s: jax.random.normal(k), normal)}, "proposal.sample"),
    ],
)
def test_mistakes_name_the_argument(key, change, name):
    arguments = {"key": key, "logdensity": normal, "proposal": LAPLACE, "log_bound": 1.0}
    with pytest.raises((TypeError, ValueError), match=name):
        js.rejection(**arguments | change)


def test_a_gradient_is_an_error_unless_it_is_stopped(key):
    draw = lambda m: js.rejection(key, lambda x: normal(x - m), LAPLACE, log_bound=2.0)[0]
    for differentiate in (jax.grad, jax.jacfwd):
        with pytest.raises(TypeError, match="no pathwise gradient"):
            differentiate(draw)(0.5)
    assert jax.grad(lambda m: m * jax.lax.stop_gradient(draw(m)))(0.5) == pytest.approx(
        float(draw(0.5))
    )


def test_inside_shard_map(key):
    def draw(keys, means):
        return js.rejection(keys[0], lambda x: normal(x - means[0]), LAPLACE, N, log_bound=2.0)[0]

    mesh, split = jax.sharding.Mesh(jax.devices()[:2], "i"), jax.P("i")
    sharded = jax.shard_map(draw, mesh=mesh, in_specs=split, out_specs=split)
    draws = jax.jit(sharded)(jax.random.split(key), jnp.array([0.0, 1.0]))
    assert_matches(np.asarray(draws).reshape(2, N) - [[0], [1]], stats.norm.cdf)
