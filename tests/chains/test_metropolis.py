import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsample as js
from jaxsample.demo import linkage, o_ring
from jaxsample.dist import Cauchy, Normal, Uniform
from jaxsample.testing import assert_matches
from tests.densities import normal
from tests.helpers import assert_chain_mean, fails_with, no_compilation, statuses

N = 50_000


def gamma(x):
    return 2 * jnp.log(x) - x


def drifting(x):
    return js.dist.Gamma(2, 3 / x)


def up_or_down(k):
    return js.dist.from_weights([3, 1], values=jnp.stack([k - 1, k + 1]))


def poisson(k):
    return jax.scipy.stats.poisson.logpmf(k.astype(float), 3.0)


KERNELS = {
    "walk": (lambda *a, **k: js.metropolis(*a, 3, scale=2, **k), gamma, stats.gamma(3)),
    "hastings": (
        lambda *a, **k: js.metropolis(*a, 3, proposal=drifting, **k),
        gamma,
        stats.gamma(3),
    ),
    "discrete": (
        lambda *a, **k: js.metropolis(*a, 3, proposal=up_or_down, **k),
        poisson,
        stats.poisson(3),
    ),
    "independence": (
        lambda key, f, init, **k: js.independence(key, f, Cauchy(1, 2), 3, init=init, **k),
        gamma,
        stats.gamma(3),
    ),
}


@pytest.mark.parametrize("name", KERNELS)
def test_chains_from_exact_draws_stay_exact(key, name):
    run, logdensity, law = KERNELS[name]
    start = js.kernels.State(law.rvs(N, random_state=0))
    draws, info = run(key, logdensity, start, num_chains=N, num_warmup=2, thin=2)
    assert draws.shape == (N, 3) and 0.2 < info.acceptance_rate < 0.9
    assert_matches(draws[:, -1], law.cdf)
    assert (info.state.position == draws[:, -1]).all()
    assert (info.num_nan > 0) == (name in ("walk", "independence"))


def test_the_o_ring_posterior_with_no_tuning_and_then_continued(key, dtype):
    logdensity = lambda p: o_ring(p["a"], p["b"])
    draws, info = js.metropolis(
        key, logdensity, {"a": 0, "b": 0}, 20_000, num_chains=4, num_warmup=1000
    )
    assert js.diagnostics.ess(draws["a"]) > 5000 and draws["a"].dtype == dtype
    assert_chain_mean(draws["a"], 18.9817, slack=0.02)
    more, _ = js.metropolis(
        jax.random.key(1),
        logdensity,
        info.state,
        20_000,
        num_chains=4,
        num_warmup=0,
        proposal=info.proposal,
    )
    assert js.diagnostics.ess(more["b"]) > 5000
    assert_chain_mean(more["b"], -0.290859, slack=3e-4)


@pytest.mark.parametrize("sampler", [js.metropolis, js.gibbs])
def test_the_state_of_several_chains_says_how_many_they_are(key, sampler):
    logdensity = lambda s: -jnp.sum(s["x"] ** 2) / 2 - (s["x"].sum() - 3) ** 2 / 2
    _, info = sampler(key, logdensity, {"x": np.zeros(3)}, 2000, num_chains=4)
    more, _ = sampler(jax.random.key(1), logdensity, info.state, 2000)
    assert more["x"].shape == (4, 2000, 3)
    assert_chain_mean(more["x"][..., 0], 0.75)


def test_adaptation_finds_scales_far_apart_and_strong_correlations(key):
    scales = jnp.array([1e-15, 1e-5, 1, 1, 1e3, 1e15] * 2)

    def logdensity(x):
        z = x / scales - 300
        return normal(z[0]) + jnp.sum(normal((z[1:] - 0.95 * z[:-1]) / (1 - 0.95**2) ** 0.5))

    draws, info = js.metropolis(key, logdensity, np.zeros(12), 10_000, thin=10)
    z = (draws / scales[None] - 300)[None]
    assert js.diagnostics.ess(z).min() > 1000 and 0.15 < info.acceptance_rate < 0.35
    assert_chain_mean(z[..., 5] ** 2, 1)


def test_thinning_stores_only_what_it_keeps_and_a_second_call_compiles_nothing(key):
    run = lambda key: js.metropolis(key, normal, 0, 10, thin=10**6, scale=1.0, num_chains=2)
    assert jax.jit(run).lower(key).compile().memory_analysis().temp_size_in_bytes < 3e6
    js.metropolis(key, normal, Normal(), 0, scale=1.0)
    with no_compilation():
        assert js.metropolis(key, normal, Normal(1, 2), 0, scale=2)[0].shape == (0,)


def test_only_a_bad_start_fails(key):
    run = lambda init, scale: js.metropolis(key, gamma, init, 10, scale=scale)
    draws, info = jax.vmap(run)(jnp.array([1.0, -1, 0, 1]), jnp.array([1.0, 1, 1, 0]))
    assert statuses(info) == ["OK", "NAN_DENSITY", "NO_MASS", "BAD_PARAMETER"]
    assert np.isnan(draws).all(1).tolist() == [False, True, True, True]
    with fails_with(js.Status.UNBOUNDED_RATIO, "never leave"):
        js.independence(key, normal, Uniform(), 10, init=2)
    with pytest.raises(TypeError, match="no pathwise gradient"):
        jax.make_jaxpr(jax.grad(lambda init: run(init, 1)[0].sum()))(1.0)
    with pytest.raises(TypeError, match="independence"):
        js.metropolis(key, normal, 0, 10, proposal=Normal())


def test_a_progress_bar_changes_nothing(key, capsys):
    run = lambda progress: js.metropolis(key, normal, 0, 500, scale=1, progress=progress)[0]
    assert (run(True) == run(False)).all()
    jax.effects_barrier()
    assert "1500/1500" in capsys.readouterr().err


def test_metropolis_within_gibbs_keeps_no_stale_density(key):
    def sweep(states, key):
        for i, key_i in enumerate(jax.random.split(key)):
            given = lambda x, other=states[1 - i].position: normal((x - 0.9 * other) / 0.19**0.5)
            states[i], _ = js.kernels.metropolis(given, 1.0).step(key_i, states[i])
        return states, states[0].position * states[1].position

    start = [js.kernels.metropolis(normal).init(0)] * 2
    assert_chain_mean(jax.lax.scan(sweep, start, jax.random.split(key, 400_000))[1], 0.9)


def test_a_chain_beats_rejection_under_a_loose_bound_but_not_under_the_best(key):
    """The variance of a mean, for each evaluation of the density, in units of the posterior's."""
    steps, variance = 2000, 0.079154**2
    draws, _ = js.independence(key, linkage, Uniform(), steps, num_chains=5000, num_warmup=100)
    chain = np.var(np.asarray(draws, float).mean(1)) * steps / variance
    assert chain == pytest.approx(5.39, rel=0.1) and chain < 2 * 4.9824 - 1
    for c in (4.9824, 50):
        _, info = js.rejection(key, linkage, Uniform(), N, log_bound=40.461322 + np.log(c) + 1e-5)
        assert info.trials.mean() == pytest.approx(c, rel=0.025)
        assert (chain < info.trials.mean()) == (c == 50)


def test_a_chain_that_never_moves_warns(key):
    with pytest.warns(UserWarning, match="No move"):
        js.metropolis(key, normal, 0, 500, scale=1e10)


def test_an_improper_target_is_told(key):
    def improper(logdensity, init):
        return js.metropolis(key, logdensity, init, 10, scale=1, num_warmup=0)[1].improper

    for logdensity in (lambda x: jnp.exp(normal(x)), lambda x: -jnp.log1p(abs(x)), jnp.square):
        with pytest.warns(UserWarning, match="infinite mass"):
            assert improper(logdensity, 0)
    cauchy = lambda x: -jnp.log1p(x**2)
    assert not any(improper(cauchy, init) for init in (0, 1e-30, -1e15))


def test_an_independence_chain_looks_only_where_its_proposal_goes(key):
    with pytest.warns(UserWarning, match="right sign"):
        js.independence(key, jnp.square, Normal(), 10)
    for proposal in (Uniform(), js.Proposal(jax.random.uniform, jnp.zeros_like)):
        assert not js.independence(key, jnp.square, proposal, 10)[1].improper
    assert not js.independence(key, jnp.square, Normal(), 10, domain=(-1, 1))[1].improper


def test_chains_with_no_support_give_up_together(key):
    seen = []

    def nowhere(x):
        jax.debug.callback(seen.append, 0)  # once a round, since it does not vary by chain
        return x - jnp.inf

    with fails_with(js.Status.NO_MASS, "underflow"):
        js.metropolis(key, nowhere, Normal(), 10, num_chains=4096, scale=1)
    assert 16 <= len(seen) < 32


def test_moves_are_counted_past_the_last_whole_float(key):
    _, info = js.independence(key, Normal().log_prob, Normal(), 1, thin=2**24 + 2**21)
    assert info.acceptance_rate == pytest.approx(1, abs=1e-4)
