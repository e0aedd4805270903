import arviz
import jax
import numpy as np
import pytest
from scipy import signal

from jaxsample import diagnostics

rng = np.random.default_rng(0)


def autoregressive(rho, draws=1001):
    return signal.lfilter([1], [1, -rho], rng.standard_normal((4, draws)))


LONG = {
    "independent": autoregressive(0),
    "slow": autoregressive(0.99),
    "antithetic": autoregressive(-0.9),
    "one chain stuck": autoregressive(0.5) * np.array([[1], [1], [1], [0]]),
    "apart": autoregressive(0.5) + np.arange(4)[:, None],
    "heavy tails": np.exp(3 * autoregressive(0.5)),
    "counts": np.round(2 * autoregressive(0.8)),
    "far out": 1e20 * (1000 + autoregressive(0.5)),
}
CHAINS = LONG | {f"{n} draws": autoregressive(0.5, n) for n in (9, 20)}


@jax.jit
def ours(x):
    sizes = [diagnostics.ess(x, method=method) for method in ("bulk", "tail", "mean")]
    return *sizes, diagnostics.rhat(x), diagnostics.mcse(x)


@pytest.mark.parametrize("name", CHAINS)
def test_agreement_with_arviz(name):
    x = CHAINS[name].astype(np.float32).astype(float)
    tail = min(arviz.ess(x, method="quantile", prob=p) for p in (0.05, 0.95))
    sizes = arviz.ess(x, method="bulk"), tail, arviz.ess(x, method="mean")
    np.testing.assert_allclose(ours(x), [*sizes, arviz.rhat(x), arviz.mcse(x)], rtol=0.005)


def test_constant_broken_and_very_short_chains_are_nan():
    broken = LONG["slow"].copy()
    broken[2, 5] = np.nan
    for x in (np.full((4, 1001), 0.1), broken, autoregressive(0, 3)):
        assert np.isnan(ours(x)).all()


def test_sites_events_and_lists():
    x = np.stack([LONG["slow"], LONG["apart"]], -1)
    expected = [ours(x[..., i])[0] for i in range(2)]
    np.testing.assert_allclose(diagnostics.ess({"a": x.tolist()})["a"], expected, rtol=1e-4)


def test_autocorrelation():
    x = LONG["antithetic"]
    centred = x[1] - x[1].mean()
    expected = np.correlate(centred, centred, "full")[1000:] / np.sum(centred**2)
    np.testing.assert_allclose(diagnostics.autocorrelation(x)[1], expected, atol=1e-5)


@pytest.mark.parametrize("size", [100, 4000])
def test_pareto_k_against_arviz(size):
    z = np.random.default_rng(1).standard_normal(size)
    for log_weights in (0.2 * z**2, 0.45 * z**2, -(z**2) - 3 * z, 40 * z):
        if hasattr(arviz, "psislw"):
            expected = arviz.psislw(log_weights.copy())[1]
        else:
            from arviz_stats.base import array_stats

            expected = array_stats.psislw(-log_weights)[1]
        assert diagnostics.pareto_k(log_weights) == pytest.approx(expected, rel=0.02, abs=0.005)
    assert diagnostics.pareto_k(0 * z) <= 0 and np.isnan(diagnostics.pareto_k(z + np.nan))
