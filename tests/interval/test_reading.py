"""Densities whose jaxprs are easy to misread, end to end."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.stats as st
import numpy as np
import pytest
from jax import lax
from scipy import stats

import jaxsample as js
from jaxsample.analysis.terms import Conditional
from jaxsample.interval.arithmetic import Interval
from jaxsample.interval.evaluate import RULES
from jaxsample.interval.jet import Jet
from jaxsample.testing import assert_matches
from tests.densities import normal
from tests.helpers import assert_chain_mean, assert_mean, assert_moments, quadrature_cdf

pytestmark = pytest.mark.lenient
N = 50_000
COUNTS, PLACES = np.array([[31, 24, 20], [1, 0, 1], [52, 42, 52]]), np.array([3.0, 8, 16])


@pytest.mark.parametrize("columns", [3, 2])
def test_a_likelihood_under_vmap(key, columns):
    def rates(x, xp):
        return 1 + 50 * xp.exp(-(((x[..., None] - PLACES) / 0.1) ** 2))

    y = COUNTS[:, :columns]
    posterior = lambda x: jax.vmap(st.poisson.logpmf)(y, rates(x, jnp)).sum()
    draws, info = js.sample(key, posterior, N, domain=(0, 20))
    exact = lambda x: stats.poisson.logpmf(y, rates(x, np)[..., None]).sum((1, 2))
    assert info.certified
    assert_matches(draws, quadrature_cdf(exact, 0, 20))
    if columns == 3:
        assert (draws.mean(), draws.std()) == pytest.approx((16, 0.0243), abs=6e-4)


def test_conditionals_under_vmap(key):
    y = np.repeat([1, 1, 0, 0], 4).reshape(4, 4)
    joint = lambda s: jax.vmap(st.bernoulli.logpmf)(y, s["p"]).sum()
    how = {"domains": {"p": (0, 1)}, "independent": ["p"], "num_warmup": 1}
    draws, _ = js.gibbs(key, joint, {"p": np.full(4, 0.5)}, 5000, **how)
    for column, mean in zip(draws["p"].T, [5 / 6, 5 / 6, 1 / 6, 1 / 6], strict=True):
        assert_mean(column, mean)


def test_a_wrong_interval_rule_is_caught_at_run_time(key, monkeypatch):
    monkeypatch.setitem(RULES, "asinh", lambda node, x: Jet(Interval.of(0.0)))
    logdensity = lambda x: normal(x) + 3 * jnp.arcsinh(x)
    draws, info = js.sample(key, logdensity, N)
    assert not info.certified
    assert_matches(draws, quadrature_cdf(lambda x: normal(x) + 3 * np.arcsinh(x), -9, 9))


@pytest.mark.parametrize("broken", ["total", "by_entry"])
def test_a_wrong_conditional_is_caught_at_run_time(key, monkeypatch, broken):
    right = getattr(Conditional, broken)
    monkeypatch.setattr(Conditional, broken, lambda *args: right(*args) / 4)
    joint = {  # `total` serves coupled entries, and `by_entry` independent ones
        "total": lambda s: normal(s["x"][0] - 1) + normal(s["x"].sum() - 2),
        "by_entry": lambda s: normal(s["x"] - 1).sum(),
    }[broken]
    with pytest.warns(UserWarning, match="not updated in one batch"):
        draws, info = js.gibbs(key, joint, {"x": np.zeros(2)}, 20_000, independent=["x"])
    assert info.updates["x"] == "joint walk"
    assert_chain_mean(draws["x"][:, 0], 1)
    assert_chain_mean(draws["x"][:, 0] ** 2, 2)


def masked(x):
    value = 2 * jnp.log(x) - x
    return jnp.where(jnp.isnan(value), -jnp.inf, value)


@pytest.mark.parametrize(
    "logdensity", [masked, lambda x: jnp.nan_to_num(2 * jnp.log(x) - x, nan=-jnp.inf)]
)
def test_a_nan_that_is_masked(key, logdensity):
    assert_matches(js.sample(key, logdensity, N)[0], stats.gamma(3).cdf)


XS, YS, ORDER = np.array([0.0, 1, 2, 3]), np.array([0, 0.2, 0.9, 1]), np.array([2, 0, 3, 1])
TABLES = np.stack([YS, YS[::-1]], 1) + 0.1
LOOK_UPS = {
    "slope": lambda x: jnp.log(jax.grad(jnp.interp)(x, XS, YS)),
    "sorter": lambda x: jnp.searchsorted(XS[ORDER], x, sorter=np.argsort(ORDER)) * 1.0,
    "integers": lambda x: jnp.interp(x.astype(int), np.arange(4), YS),
    "tables": lambda x: jnp.log(jax.vmap(jnp.interp, (None, None, 1))(x, XS, TABLES)).sum(),
}


@pytest.mark.parametrize("name", LOOK_UPS)
def test_look_ups_in_unusual_forms(key, name):
    draws, _ = js.sample(key, LOOK_UPS[name], N, domain=(0, 3))
    exact = lambda x: np.asarray(jax.vmap(LOOK_UPS[name])(x), float)
    assert_matches(draws, quadrature_cdf(exact, 0, 3))


class Shifted(eqx.Module):
    key: jax.Array
    scale: float

    def __call__(self, x):
        return shifted(self.key, self.scale, x)


def shifted(key, scale, x):
    return normal((x - jax.random.normal(key)) / (scale if scale > 0 else 1))


@pytest.mark.parametrize("make", [Shifted, functools.partial(jax.tree_util.Partial, shifted)])
def test_a_pytree_that_holds_a_key_and_a_float_that_python_reads(key, make):
    own = jax.random.key(7)
    assert_moments(js.sample(key, make(own, 2.0), N)[0], float(jax.random.normal(own)), 2)


def by_callback(x):
    return jax.pure_callback(lambda x: -(x**2) / np.float32(2), x, x, vmap_method="expand_dims")


def by_loop(x):
    return lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] - x**2 / 4), (0, 0.0))[1]


@pytest.mark.parametrize("logdensity", [by_callback, by_loop])
def test_a_table_of_a_function_that_cannot_be_read(logdensity):
    with pytest.warns(UserWarning, match="no interval rule"):
        table = js.dist.from_logdensity(logdensity)
    assert not table.certified
    np.testing.assert_allclose(table.cdf([-2, 0.3]), stats.norm.cdf([-2, 0.3]), atol=3e-6)


def test_a_scipy_density(key):
    law = stats.gamma(3)
    logdensity = js.from_numpy(law.logpdf)
    draws, info = js.sample(key, logdensity, N)
    assert not info.certified
    assert_matches(draws, law.cdf)
    assert js.dist.from_logdensity(logdensity).mean() == pytest.approx(3, abs=1e-4)
    draws, info = js.rejection(key, logdensity, js.dist.Exponential(1 / 3), N)
    assert not info.certified
    assert_matches(draws, law.cdf)
    assert_chain_mean(js.metropolis(key, logdensity, 1.0, 2000, num_chains=4, num_warmup=200)[0], 3)
    joint = js.from_numpy(lambda s: law.logpdf(s["x"]))
    how = {"domains": {"x": (0, np.inf)}, "num_chains": 500, "num_warmup": 3}
    assert_matches(js.gibbs(key, joint, {"x": 1.0}, 1, **how)[0]["x"], law.cdf)
    with pytest.raises(TypeError, match=r"js\.from_numpy"):
        js.sample(key, law.logpdf)


def test_a_numpy_density_is_computed_in_float64_and_read_anew(key):
    centre = [1e-4]
    logdensity = js.from_numpy(lambda x: -0.5 * (((1e4 + x) - 1e4 - centre[0]) / 1e-5) ** 2)
    assert_moments(js.sample(key, logdensity, N, domain=(0, 1e-3))[0], 1e-4, 1e-5)
    centre[0] = 5e-4
    assert_moments(js.sample(key, logdensity, N, domain=(0, 1e-3))[0], 5e-4, 1e-5)
