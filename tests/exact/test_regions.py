import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsample as js
from jaxsample.testing import assert_matches
from tests.densities import CASES, normal, switched
from tests.helpers import Z, assert_mean, assert_uniform, fails_with, statuses

N = 100_000


def test_uniform_on_a_ball(key):
    x, info = js.uniform_on(key, lambda x: jnp.sum(x**2) < 1, N, domain=([-1] * 3, [1, 1, 2]))
    assert_uniform(np.linalg.norm(x, axis=1) ** 3)
    assert abs(info.volume - 4 * np.pi / 3) < Z * info.volume_stderr < 0.06
    with fails_with(js.Status.OUT_OF_TRIALS, "inside"):
        js.uniform_on(key, lambda x: x > 2, 10, domain=(0, 1), max_trials=1000)


RATIOS = {n: CASES[n] for n in ("normal", "cauchy", "far spike", "exponential", "flat", "tiny")}
RATIOS |= {n: (*CASES[n][:2], "UNBOUNDED_RATIO") for n in ("pole at 0", "heavier", "level")}
RATIOS |= {n: CASES[n] for n in ("nan", "nothing")}
RATIOS["rising to a level"] = (jax.nn.log_sigmoid, (-np.inf, np.inf), "UNBOUNDED_RATIO")


@jax.jit
def by_ratio(key, index):
    logdensity, domain = switched(RATIOS, index)
    return js.ratio_of_uniforms(key, logdensity, N, domain=domain)


@pytest.mark.parametrize("name", RATIOS)
def test_ratio_of_uniforms(key, name):
    (draws, info), expected = by_ratio(key, list(RATIOS).index(name)), RATIOS[name][2]
    if isinstance(expected, str):
        assert statuses(info) == [expected] and np.isnan(draws).all()
    else:
        assert_matches(draws, expected)
        assert info.certified and info.acceptance_rate > 0.48


def test_acceptance_complement_with_the_least_of_both_densities(key):
    f, g = js.dist.Normal(0, 1), js.dist.Laplace(0, 1)
    grid = np.linspace(-8, 8, 160_001)
    rest = np.maximum(stats.norm.pdf(grid) - stats.laplace.pdf(grid), 0)
    complement = js.dist.from_weights(rest, values=grid)
    log_f1 = lambda x: jnp.minimum(f.log_prob(x), g.log_prob(x))
    draws, info = js.acceptance_complement(key, log_f1, g, complement, N)
    assert_matches(draws, stats.norm.cdf)
    assert_mean(info.accepted, 1 - rest.sum() * 1e-4)
    with fails_with(js.Status.BOUND_VIOLATED, "f1"):
        js.acceptance_complement(key, f.log_prob, g, complement, N)


def test_almost_flat(key):
    draw = jax.jit(lambda end: js.almost_flat(key, normal, N, domain=(-0.5, end)))
    draws, info = draw(1.5)
    assert_matches(draws, stats.truncnorm(-0.5, 1.5).cdf)
    assert info.spread == pytest.approx(np.ptp(stats.truncnorm.pdf([0, 1.5], -0.5, 1.5)), abs=1e-3)
    with fails_with(js.Status.BAD_PARAMETER, "not flat enough"):
        js.check(draw(3.0)[1])
