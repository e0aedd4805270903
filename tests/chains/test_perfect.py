import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsample as js
from jaxsample.demo import LINKAGE_LOG_MAXIMUM, linkage
from jaxsample.dist import Normal, Uniform
from jaxsample.testing import assert_matches
from tests.densities import normal
from tests.helpers import assert_mean, fails_with, quadrature_cdf, statuses

N = 100_000
LINKAGE = quadrature_cdf(lambda t: 69 * np.log(2 + t) + 20 * np.log1p(-t) + 11 * np.log(t), 0, 1)


def test_perfect_metropolis_is_stationary_from_its_first_draw(key):
    log_bound = 40.461322 + np.log(10_000)
    draws, info = js.perfect_metropolis(
        key, linkage, Uniform(), 20, log_bound=log_bound, num_chains=5000
    )
    assert_matches(draws[:, 0], LINKAGE)
    assert_matches(draws[:, -1], LINKAGE)
    assert 0.3 < info.acceptance_rate < 0.55
    assert_mean(info.start.trials, 10_000)
    run = jax.jit(
        lambda b: js.perfect_metropolis(key, linkage, Uniform(), 5, log_bound=b, scale=0.1)
    )
    draws, info = run(0.0)
    assert draws.shape == (5,) and np.isnan(draws).all()
    with fails_with(js.Status.BOUND_VIOLATED, "log_bound"):
        js.check(info)


@pytest.mark.parametrize("shape", [(), (2,), (N,)], ids=str)
def test_cftp_draws_and_times(key, shape):
    def draw(key):
        return js.cftp(key, linkage, Uniform(), shape, log_bound=LINKAGE_LOG_MAXIMUM + np.log(3))

    draws, info = draw(key) if shape == (N,) else jax.vmap(draw)(jax.random.split(key, N))
    x, times = (np.asarray(a).reshape(N, -1) for a in (draws, info.coalescence_time))
    for column in range(x.shape[1]):
        assert_matches(x[:, column], LINKAGE)
        assert_matches(times[:, column], stats.geom(1 / (3 * 4.9824)).cdf)
    assert_mean((LINKAGE(x.ravel()[1:]) - 0.5) * (LINKAGE(x.ravel()[:-1]) - 0.5), 0)


def test_cftp_runs_forward_from_the_coalescence(key):
    """Rejection would give the same law, but it would stop at the coalescing proposal."""
    target, proposal = js.dist.from_weights([1, 3]), js.dist.from_weights([1, 1])

    def draws(method):
        draw = lambda key: method(key, target.log_prob, proposal, log_bound=np.log(3))
        return jax.vmap(draw)(jax.random.split(key, N))

    (x, info), (first, _) = draws(js.cftp), draws(js.rejection)
    assert_mean(x, 0.75)
    assert (x == first)[info.coalescence_time == 1].all()
    assert_mean((x != first)[info.coalescence_time == 2], 3 / 16)


def test_cftp_failures(key):
    with fails_with(js.Status.BOUND_VIOLATED):
        js.cftp(key, normal, Normal(0, 2), 100, log_bound=0)
    with fails_with(js.Status.OUT_OF_TRIALS, "new key"):
        js.cftp(key, normal, Normal(0, 2), 100, log_bound=4, max_trials=20)


def ising(coupling, size):
    black = np.indices((size, size)).sum(0) % 2 == 0

    def sweep(key, spins):
        u = jax.random.uniform(key, spins.shape)
        for colour in (black, ~black):
            field = sum(jnp.roll(spins, shift, axis) for shift in (1, -1) for axis in (0, 1))
            up = u < jax.nn.sigmoid(2 * coupling * field.astype(float))
            spins = jnp.where(colour, jnp.where(up, 1, -1), spins)
        return spins

    return sweep, -np.ones((size, size), int), np.ones((size, size), int)


def edges(spins):
    return np.sum(spins * (np.roll(spins, 1, -1) + np.roll(spins, 1, -2)), (-2, -1))


@pytest.mark.slow
def test_the_ising_model_against_enumeration(key):
    spins, info = js.monotone_cftp(key, *ising(0.4, 4), 20_000)
    every = (np.arange(2**16)[:, None] >> np.arange(16) & 1).reshape(-1, 4, 4) * 2 - 1
    weights = np.exp(0.4 * edges(every)) / np.exp(0.4 * edges(every)).sum()
    assert_matches(
        edges(np.asarray(spins)), np.vectorize(lambda e: weights[edges(every) <= e].sum())
    )
    assert_mean(edges(np.asarray(spins)), 22.06586)
    assert_mean(np.abs(spins.sum((1, 2))), 12.23540)
    assert not (info.coalescence_time & (info.coalescence_time - 1)).any()


def test_a_large_lattice_has_onsagers_energy(key):
    spins, _ = js.monotone_cftp(key, *ising(0.3, 64))
    assert edges(np.asarray(spins)) / 64**2 == pytest.approx(0.7045, abs=0.12)


def test_monotone_failures(key):
    def run(coupling):
        return js.monotone_cftp(key, *ising(coupling, 4), 50, max_steps=100)

    spins, info = jax.vmap(run)(jnp.array([0.1, 0.4, -0.4]))
    assert statuses(info) == ["OK", "OUT_OF_TRIALS", "BAD_PARAMETER"]
    assert (np.abs(spins[0]) == 1).all() and (spins[1:] == np.iinfo(np.int32).min).all()
