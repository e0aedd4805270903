import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import gamma, norm, poisson
from scipy import stats

import jaxsample as js
from jaxsample.analysis.terms import Conditional
from jaxsample.testing import assert_matches
from jaxsample.tracing.staging import spec, stage_scalar
from tests.densities import GOOD, INF, LINE, POSITIVE, normal, switched
from tests.helpers import assert_chain_mean, assert_mean, fails_with

FAILURES = np.array([5, 1, 5, 14, 3, 19, 1, 1, 4, 22], float)
TIMES = np.array([94.3, 15.7, 62.9, 126, 5.24, 31.4, 1.05, 1.05, 2.1, 10.5])
THETA = [0.05982, 0.10183, 0.08924, 0.11579, 0.60134, 0.60939, 0.89254, 0.89254, 1.58631, 1.98983]


def pumps(s):
    prior = -s["alpha"] + gamma.logpdf(s["beta"], 0.1)
    rates = gamma.logpdf(s["theta"], s["alpha"], scale=1 / s["beta"])
    return prior + rates.sum() + poisson.logpmf(FAILURES, s["theta"] * TIMES).sum()


def conjugate(key, s):
    return js.random.gamma(key, s["alpha"] + FAILURES) / (s["beta"] + TIMES)


@pytest.mark.parametrize(
    "how",
    [{"independent": ["theta"]}, {"updates": {"theta": conjugate}}],
    ids=["batched", "own"],
)
def test_pump_failures(key, how):
    init = {"alpha": 1, "beta": 1, "theta": [1] * 10}
    draws, info = js.gibbs(
        key,
        pumps,
        init,
        4000,
        domains=dict.fromkeys(init, POSITIVE),
        num_chains=2,
        num_warmup=50,
        **how,
    )
    assert min(info.acceptance_rate.values()) > 0.995
    for name, mean, sd in [("alpha", 0.69717, 0.27078), ("beta", 0.92681, 0.54282)]:
        assert_chain_mean(draws[name], mean)
        assert_chain_mean((draws[name] - mean) ** 2, sd**2)
    for i, mean in enumerate(THETA):
        assert_chain_mean(draws["theta"][..., i], mean)


CHAINS = 8000
CONCAVE = ["normal", "tiny", "huge", "far spike", "far tail", "flat", "exponential", "steep", "box"]
LAWS = GOOD | {
    "box": (
        lambda x: jnp.where(jnp.abs(x - 3) < 0.1, 0.0, -INF),
        LINE,
        stats.uniform(2.9, 0.2).cdf,
    ),
    "inverse gamma": (lambda x: -4 * jnp.log(x) - 1 / x, LINE, stats.invgamma(3).cdf),
    "two modes": (
        lambda x: jnp.logaddexp(normal(x - 9), normal(x + 9)),
        LINE,
        lambda x: (stats.norm.cdf(x, 9) + stats.norm.cdf(x, -9)) / 2,
    ),
}
OTHERS = [
    "cauchy",
    "pole at 0",
    "two poles",
    "inf - inf",
    "oscillating",
    "gap and jump",
]
LAWS = {name: LAWS[name] for name in [*CONCAVE, *OTHERS, "inverse gamma", "two modes"]}


@jax.jit
def sweeps(key, index, x, count):
    logdensity, domain = switched(
        LAWS | {f"improper {n}": case for n, case in IMPROPER.items()}, index
    )
    kernel = js.kernels.gibbs(lambda s: logdensity(s["x"]), domains={"x": domain})

    def sweep(i, carry):
        return jax.vmap(kernel.step)(jax.random.split(jax.random.fold_in(key, i), len(x)), carry[0])

    start = jax.vmap(kernel.init)({"x": x})
    like = jax.eval_shape(sweep, 0, (start,))[1]
    return jax.lax.fori_loop(0, count, sweep, (start, jax.tree.map(jnp.zeros_like, like)))


def quantiles(cdf, u):
    low, high = np.full_like(u, -120), np.full_like(u, 120)
    for _ in range(60):
        below = cdf(1e-30 * np.sinh((low + high) / 2)) < u
        low, high = np.where(below, (low + high) / 2, low), np.where(below, high, (low + high) / 2)
    return 1e-30 * np.sinh(high)


STEEP = "a slope that overflows"
LAWS[STEEP] = GOOD[STEEP]


@pytest.mark.slow
def test_a_slope_that_overflows_is_not_taken_for_an_improper_pole(key):
    # A third of its moves are rejected, so it takes longer than the others to forget its start.
    state, info = sweeps(key, list(LAWS).index(STEEP), np.full(CHAINS, 0.81), 36)
    js.check(info)
    assert_matches(state.position["x"], GOOD[STEEP][2])


@pytest.mark.parametrize("name", [name for name in LAWS if name != STEEP])
@pytest.mark.slow
def test_a_draw_is_exact_if_concave_and_the_chain_mixes_if_not(key, name):
    cdf, index = LAWS[name][2], list(LAWS).index(name)
    start = np.repeat(quantiles(cdf, np.array([0.9])), CHAINS)
    state, info = sweeps(key, index, start, 1 if name in CONCAVE else 12)
    js.check(info)
    assert_matches(state.position["x"], cdf)
    assert info.acceptance_rate["x"].mean() > (0.999 if name in CONCAVE else 0.7)
    if name not in CONCAVE:
        exact = quantiles(cdf, np.random.default_rng(0).uniform(1e-3, 1 - 1e-3, CHAINS))
        assert_matches(sweeps(key, index, exact, 1)[0].position["x"], cdf)


def test_integer_and_boolean_sites_are_enumerated(key):
    y, means = np.array([-1.0, 0.2, 2.0]), jnp.array([-1.0, 0.0, 1.0])

    def joint(s):
        return (
            jnp.sum(normal(y - means[s["z"]])) + jnp.where(s["on"], 1.0, 0.0) - s["k"].astype(float)
        )

    init, domains = {"z": [0, 0, 0], "on": False, "k": 4}, {"z": (0, 2), "k": (3, 5)}
    draws, _ = js.gibbs(key, joint, init, 50_000, domains=domains, independent="z")
    odds = np.exp(normal(y[:, None] - np.asarray(means)))
    for z, row in zip(draws["z"].T, odds, strict=True):
        assert_mean(z, row @ np.arange(3) / row.sum())
    assert_mean(draws["on"], 1 / (1 + np.exp(-1)))
    assert_mean(draws["k"] == 5, 1 / (1 + np.e + np.e**2))
    with pytest.raises(ValueError, match="finite domain"):
        js.gibbs(key, joint, init | {"k": np.int32(4)}, 1, domains={"z": (0, 2)})


@pytest.mark.parametrize("independent", [[], ["x"]])
def test_coupled_entries_take_turns_whatever_is_claimed(key, independent):
    joint = lambda s: jnp.sum(normal(s["x"]) / 0.19) + 0.9 / 0.19 * s["x"][0] * s["x"][1]
    draws, _ = js.gibbs(key, joint, {"x": [0, 0]}, 10_000, independent=independent)
    assert_chain_mean(draws["x"].prod(1), 0.9)


def test_the_program_does_not_grow_with_a_site_nor_a_batch_with_its_square(key):
    def lowered(size):
        group = np.arange(2 * size) // 2
        joint = lambda s: jnp.sum(normal(s["x"][group])) - jnp.dot(s["x"], s["x"])
        run = lambda key: js.gibbs(
            key, joint, {"x": np.zeros(size)}, 1, num_warmup=0, independent=["x"]
        )
        return jax.jit(run).lower(key)

    large = lowered(50_000)
    assert large.as_text().count("\n") < 1.05 * lowered(10).as_text().count("\n")
    assert_matches(large.compile()(key)[0]["x"], stats.norm(0, 0.5).cdf)


def test_a_strong_pole_is_reached_at_every_depth(key):
    joint = lambda s: -0.9 * jnp.log(s["x"]) - s["x"]
    x = js.gibbs(key, joint, {"x": 1}, 10_000, domains={"x": POSITIVE}, num_warmup=20)[0]["x"]
    for level in (1e-20, 1e-10, 1e-7, 1e-6, 1e-3, 1):
        assert_chain_mean(x < level, stats.gamma.cdf(level, 0.1))


IMPROPER = {
    "level": (lambda x: 0 * x, LINE, None),
    "separated": (jax.nn.log_sigmoid, LINE, None),
    "pole": (lambda x: -jnp.log(x) - x, POSITIVE, None),
    "tail": (lambda x: -jnp.log1p(x), POSITIVE, None),
}


@pytest.mark.parametrize("name", IMPROPER)
@pytest.mark.slow
def test_an_improper_conditional_is_reported(key, name):
    with fails_with(js.Status.NOT_INTEGRABLE, "proper prior"):
        js.check(sweeps(key, len(LAWS) + list(IMPROPER).index(name), np.ones(CHAINS), 1)[1])


def test_a_joint_of_very_many_terms_and_updates_that_stray(key):
    joint = lambda s: sum(float(i) * s["x"] for i in range(1200))
    staged = stage_scalar(joint, {"x": spec()})
    assert len(Conditional(staged, {"x": jnp.ones(())}, "x").terms.values) == 1
    with fails_with(js.Status.BAD_PARAMETER, "domain"):
        js.gibbs(
            key,
            lambda s: -s["x"],
            {"x": 1},
            10**6,
            domains={"x": POSITIVE},
            updates={"x": lambda *_: -1.0},
        )
    with pytest.raises(ValueError, match="must lie within"):
        js.gibbs(key, lambda s: 0, {"k": 20240102}, 1, domains={"k": (20240101, 20240105)})


EFFECTS = np.array([-2.1, 0.3, 1.9, 3.2, -1.4, 0.8, -3.0, 2.2], np.float32)


def hierarchy(s, y=EFFECTS):
    prior = norm.logpdf(s["z"], s.get("mean", 0.0), s["sd"])
    return prior.sum() + norm.logpdf(y, s["z"]).sum()


@pytest.mark.parametrize("independent", [["z"], []], ids=["batched", "in turn"])
def test_effects_that_start_at_zero(key, independent):
    how = {"domains": {"sd": (0, 10)}, "independent": independent, "num_chains": 4}
    draws, info = js.gibbs(
        key, hierarchy, {"z": np.zeros(8), "sd": 1.0}, 1500, num_warmup=50, **how
    )
    assert not info.stuck
    assert_chain_mean(draws["sd"], 2.2232)


def test_a_chain_that_is_stuck_says_so(key):
    # At a power of 2 no rounding moves the effects, so a collapsed scale stays so.
    init = {"z": np.full((2, 8), 4.0), "mean": np.full(2, 4.0), "sd": np.array([1, 1e-9])}
    how = {"domains": {"sd": (0, 10)}, "independent": ["z"], "num_chains": 2, "num_warmup": 0}
    with pytest.warns(UserWarning, match="stuck: some entry of mean, z"):
        _, info = js.gibbs(key, hierarchy, js.kernels.State(init), 200, **how)
    assert info.stuck and "stuck=True" in repr(info)


def test_groups_of_many_rows_are_not_lost_in_rounding(key):
    group = np.repeat(np.arange(4), 2000)
    y = np.random.default_rng(0).poisson(200, group.size).astype(np.float32)
    joint = lambda s: jnp.sum(y * s["x"][group] - jnp.exp(s["x"][group]))
    draws, _ = js.gibbs(key, joint, {"x": jnp.zeros(4)}, 1000, independent=["x"], num_warmup=100)
    totals = np.bincount(group, y)  # each rate is a gamma
    z = (np.asarray(draws["x"], float) - np.log(totals / 2000)) * np.sqrt(totals)
    assert_chain_mean(z.T, 0)
    assert_chain_mean(z.T**2, 1)
