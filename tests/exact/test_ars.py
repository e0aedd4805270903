import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import stats

import jaxsample as js
from jaxsample.demo import linkage, o_ring_slope
from jaxsample.testing import assert_matches
from tests.helpers import (
    assert_moments,
    assert_uniform,
    fails_with,
    no_compilation,
    quadrature_cdf,
    statuses,
)

INF = np.inf
LINE = (-INF, INF)


def normal(x):
    return -(x**2) / 2


def steep(v, np=jnp):
    return 600 * v - 550 * np.log(np.exp(v) + 0.5) - 2 * np.sqrt(0.5 + np.exp(v))


def truncated(a, b, loc=0, scale=1):
    return stats.truncnorm((a - loc) / scale, (b - loc) / scale, loc, scale).cdf


GOOD = {
    "normal": (normal, LINE, stats.norm.cdf),
    "far": (lambda x: normal((x - 1e6) / 10), LINE, stats.norm(1e6, 10).cdf),
    "narrow": (lambda x: normal(x / 1e-6), LINE, stats.norm(0, 1e-6).cdf),
    "tiny": (lambda x: normal(x / 1e-20 - 3), LINE, stats.norm(3e-20, 1e-20).cdf),
    "huge": (lambda x: normal(x / 1e20 + 3), LINE, stats.norm(-3e20, 1e20).cdf),
    "tail": (normal, (5.5, 1e6), truncated(5.5, 1e6)),
    "slice of a tail": (normal, (8, 9), truncated(8, 9)),
    "short slice": (
        lambda x: normal((x - 0.5382424) / 0.05),
        (0.80921564, 0.86921564),
        truncated(0.80921564, 0.86921564, 0.5382424, 0.05),
    ),
    "gamma tail": (
        lambda x: jnp.log(x) - x,
        (30, 40),
        quadrature_cdf(lambda x: np.log(x) - x, 30, 40),
    ),
    "steep": (steep, LINE, quadrature_cdf(lambda v: steep(v, np), 5, 10)),
    "exponential": (lambda x: -x, (0, INF), stats.expon.cdf),
    "almost flat": (lambda x: -1e-6 * x, (0, 1), stats.uniform.cdf),
    "flat": (lambda x: 0 * x, (0, 1), stats.uniform.cdf),
    "kink": (lambda x: -jnp.abs(x - 3), LINE, stats.laplace(3).cdf),
    "plateau": (
        lambda x: -50 * jnp.maximum(jnp.abs(x) - 7, 0),
        LINE,
        quadrature_cdf(lambda x: -50 * np.maximum(np.abs(x) - 7, 0), -8, 8),
    ),
    "gumbel": (lambda x: -x - jnp.exp(-x), LINE, stats.gumbel_r.cdf),
    "undeclared": (lambda x: jnp.where(x > 5, 5 - x, -INF), LINE, stats.expon(5).cdf),
    "nan branch": (
        lambda x: jnp.where(x > 0, 2 * jnp.log(x) - x, -INF),
        LINE,
        stats.gamma(3).cdf,
    ),
}
BAD = {
    "nan": (lambda x: x * jnp.nan, LINE, "NAN_DENSITY"),
    "nan beside the mode": (lambda x: -x + 0 * jnp.log(x), LINE, "NAN_DENSITY"),
    "nothing": (lambda x: x - INF, LINE, "NO_MASS"),
    "level": (lambda x: 0 * x, LINE, "NOT_INTEGRABLE"),
    "rising": (lambda x: x, (0, INF), "NOT_INTEGRABLE"),
    "convex": (lambda x: x**2, (-1, 3), "NOT_LOG_CONCAVE"),
    "pole": (lambda x: -jnp.log(x) / 2 - x, (0, INF), "NOT_LOG_CONCAVE"),
    "empty": (normal, (1, 0), "BAD_PARAMETER"),
}
CASES = GOOD | BAD


def case(key, index, shape=()):
    """All the cases in one function, so that they share one compilation."""
    functions, domains, _ = zip(*CASES.values(), strict=True)
    lower, upper = jnp.array(domains, float)[index]
    return js.ars(key, lambda x: lax.switch(index, functions, x), shape, domain=(lower, upper))


many = jax.jit(lambda key, index: case(key, index, 200_000))
singly = jax.jit(lambda key, index: jax.vmap(case, (0, None))(jax.random.split(key, 20_000), index))


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("run", [many, singly], ids=["many", "fresh hulls"])
def test_cases(key, dtype, run, name):
    draws, info = run(key, list(CASES).index(name))
    assert draws.dtype == dtype
    if name in BAD:
        assert set(statuses(info)) == {BAD[name][2]} and np.isnan(draws).all()
        return
    js.check(info)
    (lower, upper), cdf = GOOD[name][1:]
    assert_matches(draws, cdf)
    assert lower < draws.min() and draws.max() < upper
    assert 1 / np.mean(1 / info.acceptance_rate) > (0.99 if run is many else 0.5)
    assert run is singly or info.evaluations < 4000


class TestVariants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_real_posteriors(self):
        key = jax.random.key(0)
        draws, _ = self.variant(lambda key: js.ars(key, linkage, 10**6, domain=(0, 1)))(key)
        assert_moments(draws, 0.560140, 0.079154)
        assert_moments(js.ars(key, o_ring_slope, 10**6)[0], -0.267691, 0.112778)


def test_each_lane_has_its_own_density_and_a_bad_one_ends(key):
    def draw(key, a):
        return js.ars(key, lambda x: (a - 1) * jnp.log(x) - x, domain=(0, INF))

    keys, a = jax.random.split(key, 10**5), jnp.geomspace(1, 1e4, 10**5).at[0].set(jnp.nan)
    draws, info = jax.jit(jax.vmap(draw))(keys, a)
    assert np.flatnonzero(info.status).tolist() == [0] and statuses(info)[0] == "NAN_DENSITY"
    assert_uniform(stats.gamma(np.asarray(a[1:])).cdf(draws[1:]))
    alone = jax.jit(draw)
    for lane in (1, 500, int(info.evaluations[1:].argmax()) + 1):
        assert alone(keys[lane], a[lane])[0] == pytest.approx(float(draws[lane]), rel=1e-4)


def test_in_the_untaken_branch_of_a_cond(key):
    def draw(key, scale):
        sampled = lambda: js.ars(key, lambda x: normal(x / scale), 300)[0]
        return lax.cond(scale > 0, sampled, lambda: jnp.zeros(300))

    draws = jax.vmap(draw)(jax.random.split(key), jnp.array([1.0, 0.0]))
    assert_matches(draws[0], stats.norm.cdf)
    assert not draws[1].any()


def test_a_large_shape_is_right_or_refused(key, dtype):
    draws, info = js.ars(
        key, lambda x: 999999 * jnp.log(x) - x, 10**4, domain=(0, INF), throw=False
    )
    assert statuses(info) == ["OK" if dtype == np.float64 else "PRECISION_LOSS"]
    if dtype == np.float64:
        assert_moments(draws, 1e6, 1000)


def test_heavy_tails_and_a_second_mode_that_it_is_shown(key):
    with fails_with(js.Status.NOT_LOG_CONCAVE, "js.sample"):
        js.ars(key, lambda x: -15 * jnp.log1p(x**2 / 29), 10**4)
    with fails_with(js.Status.NOT_LOG_CONCAVE):
        js.ars(key, lambda x: jnp.logaddexp(normal(x), normal(x - 1000)), init=[1, 999])


def test_an_envelope_is_reused_for_its_own_density_only(key):
    shifted = lambda mean: jax.tree_util.Partial(shift, mean)
    shift = lambda mean, x: normal(x - mean)
    _, first = js.ars(key, shifted(2.0), 10**5, init=[-1, 7])
    draws, second = js.ars(key, shifted(2.0), 10**5, envelope=first.envelope)
    assert_matches(draws, stats.norm(2).cdf)
    assert second.evaluations < first.evaluations
    other = shifted(2.5)
    with no_compilation(), fails_with(js.Status.BOUND_VIOLATED, "envelope"):
        js.ars(key, other, 10**5, envelope=first.envelope)
