"""The samplers under JAX's meshes, debugging modes and symbolic shapes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec as P
from scipy import stats

import jaxsample as js
from jaxsample.testing import assert_matches
from tests.calls import CALLS, DISTRIBUTIONS, VARIATES, G
from tests.densities import normal
from tests.helpers import assert_moments


@pytest.fixture
def split():
    """Shards an array along its first axis, under an explicit mesh."""
    with jax.set_mesh(jax.make_mesh((4,), ("rows",))):
        yield lambda x: jax.sharding.reshard(jnp.asarray(x), P("rows"))


def test_variates_are_sharded_as_their_parameters(split):
    a = split(jnp.full(20_000, 3.0))
    x = js.random.gamma(jax.random.key(0), a)
    assert jax.typeof(x - a).sharding.spec == jax.typeof(x).sharding.spec == P("rows")
    assert_matches(np.asarray(x), stats.gamma(3).cdf)
    slopes = jax.grad(lambda a: js.random.gamma(jax.random.key(0), a).sum())(a)
    assert np.mean(slopes) == pytest.approx(1, abs=0.02)


LANES = {
    "sample": lambda k, m: js.sample(k, lambda x: normal(x - m))[0],
    "ars": lambda k, m: js.ars(k, lambda x: normal(x - m))[0],
    "rejection": lambda k, m: js.rejection(k, normal, G, 3, log_bound=2)[0][0] + m,
    "gamma": lambda k, m: js.random.gamma(k, m + 1),
    "truncated_normal": lambda k, m: js.random.truncated_normal(k, m, m + 1),
    "choice": lambda k, m: js.random.choice(k, 9000, (600,), False, jnp.arange(9000.0) + m),
    "box": lambda k, m: js.truncated_multivariate_normal(k, m, np.eye(2) + 1, domain=(1, 9))[0],
    "metropolis": lambda k, m: js.metropolis(k, normal, m, 5, scale=1, num_warmup=0)[0][-1],
    "from_weights": lambda k, m: js.dist.from_weights(jnp.stack([m, m + 1])).sample(k) + 0,
}


@pytest.mark.parametrize("name", LANES)
@pytest.mark.slow
def test_sharded_lanes_give_what_plain_lanes_do(name):
    keys, means = jax.random.split(jax.random.key(0), 8), jnp.arange(8.0)
    expected = jax.vmap(LANES[name])(keys, means)
    with jax.set_mesh(jax.make_mesh((4,), ("rows",))):
        found = jax.vmap(LANES[name])(*jax.sharding.reshard((keys, means), P("rows")))
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_a_density_and_a_summary_of_sharded_data(split):
    key, y = jax.random.key(0), split(jnp.linspace(0, 2, 16))
    draws, info = js.sample(key, lambda m: jnp.sum(normal(y - m)), 20_000)
    assert info.certified
    assert_moments(draws, 1, 0.25)
    table = js.summary(split(draws))
    assert float(table.mean) == pytest.approx(float(draws.mean()), abs=1e-5)
    chain, _ = js.gibbs(key, lambda s: jnp.sum(normal(y - s["m"])), {"m": 0.0}, 5000)
    assert_moments(chain["m"], 1, 0.25)


def test_arithmetic_on_a_parallel_draw(split):
    job = lambda key, n: js.inversion(key, lambda u: -jnp.log(u), n)
    x, _ = js.parallel.draw(jax.random.key(0), job, 20_000)
    assert_moments(2 * x + split(jnp.ones(20_000)), 3, 2)
    y = jax.jit(lambda key: js.parallel.draw(key, job, 20_000)[0] + 1)(jax.random.key(0))
    np.testing.assert_allclose(y, x + 1, rtol=1e-6)


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.slow
def test_a_healthy_call_passes_every_debugging_check(name):
    with jax.debug_nans(True), jax.debug_key_reuse(True), jax.checking_leaks():
        key = jax.random.key(0)
        draws = CALLS[name](key, 30)
        assert all(np.isfinite(x).all() for x in jax.tree.leaves(draws))
        with pytest.raises(jax.errors.KeyReuseError):
            CALLS[name](key, 30)


def test_a_key_that_is_used_twice_under_jit_is_caught(key):
    twice = jax.jit(lambda key: js.random.normal(key) + js.random.gamma(key, 2.0))
    with jax.debug_key_reuse(True), pytest.raises(jax.errors.KeyReuseError):
        twice(key)


def exported(fn, *args):
    """`fn(like, *args)`, compiled once for any length of `like`."""
    like = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), jnp.float32)
    return jax.export.export(jax.jit(fn))(like, *args).call


@pytest.mark.parametrize("name", [*VARIATES, *DISTRIBUTIONS])
@pytest.mark.slow
def test_a_symbolic_shape(key, name):
    call = exported(lambda like, key: CALLS[name](key, like.shape[0]), key)
    found, expected = (np.asarray(x) for x in (call(jnp.zeros(4000), key), CALLS[name](key, 4000)))
    assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
    assert stats.ks_2samp(found.ravel(), expected.ravel()).pvalue > 1e-6


@pytest.mark.parametrize("name", LANES)
@pytest.mark.slow
def test_a_symbolic_number_of_lanes(key, name):
    lanes = lambda means, key: jax.vmap(LANES[name])(jax.random.split(key, means.shape), means)
    means = jnp.arange(8.0)
    np.testing.assert_allclose(exported(lanes, key)(means, key), lanes(means, key), rtol=1e-5)


def test_data_of_a_symbolic_length(key):
    posterior = lambda y, key: js.sample(key, lambda m: jnp.sum(normal(y - m)), 20_000)[0]
    assert_moments(exported(posterior, key)(jnp.linspace(0, 2, 16), key), 1, 0.25)
    with pytest.raises(TypeError, match="symbolic"):
        exported(lambda y, key: js.sample(key, normal, y.shape), key)
