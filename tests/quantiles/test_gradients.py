import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxsample as js
from jaxsample.dist import Normal, from_logdensity, from_weights, truncate
from tests.densities import normal
from tests.helpers import assert_mean

INF = np.inf
SAMPLERS = {
    "sample": lambda key, f, n, domain: js.sample(key, f, n, domain=domain)[0],
    "ars": lambda key, f, n, domain: js.ars(key, f, n, domain=domain)[0],
    "from_logdensity": lambda key, f, n, domain: from_logdensity(f, domain=domain).sample(key, n),
}


@pytest.mark.parametrize("name", SAMPLERS)
def test_each_draw_of_a_truncated_normal(key, name):
    def draw(p):
        x = SAMPLERS[name](key, lambda x: normal(x - p[0]), 10**5, (p[1], INF))
        return x, x

    slopes, x = jax.jit(jax.jacfwd(draw, has_aux=True))(jnp.array([0.0, 1.0]))
    by_end = stats.norm.sf(x) / stats.norm.pdf(x) * stats.norm.pdf(1) / stats.norm.sf(1)
    np.testing.assert_allclose(slopes, np.stack([1 - by_end, by_end], 1), atol=1e-3)
    assert_mean(slopes[:, 0], 0.199098)


def test_moments_normaliser_and_cdf_in_reverse_mode(dtype):
    def facts(mean, end):
        dist = truncate(Normal(mean, 1), end, INF)
        return jnp.stack(
            [
                dist.mean(),
                dist.log_normalizer,
                dist.log_prob(2.0),
                dist.cdf(2.0),
                dist.median(),
                dist.std(),
            ]
        )

    def exact(mean, end):
        law = stats.truncnorm(end - mean, INF, mean)
        return np.array(
            [
                law.mean(),
                stats.norm.logsf(end - mean),
                law.logpdf(2),
                law.cdf(2),
                law.median(),
                law.std(),
            ]
        )

    by_mean, by_end = jax.jit(jax.jacrev(facts, (0, 1)))(0.0, 1.0)
    np.testing.assert_allclose([by_mean[0], by_end[0]], [0.199098, 0.800902], atol=2e-5)
    np.testing.assert_allclose(by_mean, (exact(1e-5, 1) - exact(-1e-5, 1)) / 2e-5, atol=2e-5)
    np.testing.assert_allclose(by_end, (exact(0, 1 + 1e-5) - exact(0, 1 - 1e-5)) / 2e-5, atol=2e-5)


def test_a_shape_with_much_of_its_mass_at_a_pole():
    def facts(b):
        dist = from_logdensity(lambda x: 0.1 * jnp.log(x) + (b - 1) * jnp.log1p(-x), domain=(0, 1))
        return jnp.stack([dist.mean(), dist.log_normalizer])

    expected = [-1.1 / 1.3**2, special.digamma(0.2) - special.digamma(1.3)]
    np.testing.assert_allclose(jax.jit(jax.jacfwd(facts))(0.2), expected, rtol=5e-3)


HAZARDS = {
    "gap": lambda t, x: jnp.where(x < 1, jnp.log(t), jnp.where(x > 2, jnp.log(1 - t), -INF)),
    "valley": lambda t, x: jnp.logaddexp(jnp.log(t) + normal(8 * x), normal(8 * (x - 3))),
    "jump": lambda t, x: jnp.where(x < t, 0.01, 0.0),
    "support": lambda t, x: jnp.where(x > t, -x, -INF),
    "pole": lambda t, x: -jnp.log(jnp.abs(x - t)) / 2,
}


@pytest.mark.slow
def test_what_the_formula_would_miss_is_refused(key):
    def mean(t, index):
        logdensity = lambda x: jax.lax.switch(index, list(HAZARDS.values()), t, x)
        return from_logdensity(logdensity, domain=(0, 3)).sample(key, 100).mean()

    slope = jax.jit(jax.grad(mean))
    assert np.isnan([slope(0.4, i) for i in range(len(HAZARDS))]).all()
    with pytest.raises(ValueError, match="gap"):
        jax.grad(mean)(0.4, 0)


def test_a_weak_pole_at_a_moving_end(key):
    def mean(a, s):
        return from_logdensity(lambda x: (s - 1) * jnp.log(x - a) - (x - a), domain=(a, INF)).mean()

    slope = jax.jit(jax.grad(mean))
    for s in (0.99, 1.01, 1.05, 1.5):
        assert not abs(slope(0.0, s) - 1) > 0.005, s
    assert slope(0.0, 3.0) == pytest.approx(1, abs=0.005)


@pytest.mark.slow
def test_a_step_that_is_smooth_only_on_paper(key):
    def mean(a, s):
        return from_logdensity(lambda x: normal(x - a) + 2 * jax.nn.sigmoid(s * (x - a))).mean()

    slope = jax.jit(jax.grad(mean))
    for s in (1e3, 1e4, 1e6, 1e9):
        assert not abs(slope(100.0, s) - 1) > 0.005, s
    assert slope(100.0, 10.0) == pytest.approx(1, abs=0.005)


@pytest.mark.slow
def test_a_jump_inside_a_mean():
    law = from_logdensity(normal)
    with pytest.raises(ValueError, match="differentiate cdf"):
        jax.grad(lambda c: law.expect(lambda x: (x < c).astype(float)))(0.0)
    soft = jax.jit(jax.grad(lambda c, s: law.expect(lambda x: jax.nn.sigmoid(s * (c - x)))))
    assert not abs(soft(0.3, 1e7) - stats.norm.pdf(0.3)) > 0.002
    assert soft(0.3, 100.0) == pytest.approx(stats.norm.pdf(0.3), abs=0.002)
    call = jax.grad(lambda c: law.expect(lambda x: jnp.maximum(x - c, 0)))
    assert call(0.3) == pytest.approx(-stats.norm.sf(0.3), abs=0.002)


def test_a_moving_kink_is_no_hazard(key):
    huber = lambda r: jnp.where(jnp.abs(r) < 1, normal(r), 0.5 - jnp.abs(r))
    draw = lambda m: from_logdensity(lambda x: huber(x - m)).sample(key, 1000)
    np.testing.assert_allclose(jax.jit(jax.jacfwd(draw))(0.3), 1, atol=1e-3)


def test_no_gradient_is_silently_zero(key):
    for draw in (
        lambda t: from_weights(jnp.stack([t, 1]), values=[0.0, 1.0]).sample(key),
        lambda t: js.dist.from_cdf(lambda x: jax.nn.sigmoid(x - t)).sample(key),
        lambda t: js.inversion(key, lambda u: jnp.floor(u + t))[0],
        jax.grad(lambda t: from_logdensity(lambda x: -t * x**2).log_normalizer),
    ):
        with pytest.raises(TypeError, match="no pathwise gradient"):
            jax.make_jaxpr(jax.grad(draw))(0.5)
    assert jax.grad(lambda t: js.inversion(key, lambda u: t + u)[0])(0.5) == 1


TABLE = -(np.linspace(-8, 8, 400_001, dtype=np.float32) ** 2) / 2
SMALL_JUMPS = {
    "far in a tail": lambda a, x: jnp.where(x < 200 * a, -jnp.log1p(x * x), -jnp.inf),
    "in a fine table": lambda a, x: jnp.asarray(TABLE)[((x - a + 8) * 25_000).astype(int)],
    "at a NaN": lambda a, x: jnp.where(jnp.isnan(v := -((x - a) ** 1.5)), -jnp.inf, v),
}


@pytest.mark.parametrize("name", SMALL_JUMPS)
def test_a_jump_that_is_easy_to_miss_is_refused(key, name):
    def mean(a):
        return js.sample(key, lambda x: SMALL_JUMPS[name](a, x), 10, domain=(0, 300))[0].mean()

    with pytest.raises(ValueError, match="jump"):
        jax.grad(mean)(1.0)
