import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import jaxsample as js
from tests.densities import normal

rng = np.random.default_rng(0)


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    plt.close(figure)


@pytest.mark.parametrize(
    "how", [{}, {"proposal": js.dist.Cauchy(), "log_bound": 1.34}], ids=["cells", "proposal"]
)
def test_the_density_lies_under_its_hat_and_parts_the_trials(ax, how):
    assert js.plot.envelope(normal, ax=ax, **how) is ax
    hat, density, *squeeze = (line.get_ydata() for line in ax.lines)
    assert (hat >= density).all() and all((each <= density).all() for each in squeeze)
    for points, side in zip(ax.collections, (1, -1), strict=True):
        x, y = points.get_offsets().T
        assert x.size > 20 and (side * (np.exp(normal(x)) - y) > -1e-3).all()


def test_a_histogram_and_its_curve_are_both_normalised(ax):
    js.plot.histogram(rng.standard_normal(10**5), lambda x: normal(x) + 50, ax=ax)
    x, y = ax.lines[0].get_data()
    np.testing.assert_allclose(y, stats.norm.pdf(x), rtol=2e-3)
    assert ax.patches[0].get_data().values.max() == pytest.approx(0.399, abs=0.03)


def test_waiting_times(ax):
    js.plot.waiting_times(rng.geometric(0.2, 10**5), ax=ax)
    np.testing.assert_allclose(
        ax.patches[0].get_data().values[:9], ax.lines[0].get_ydata()[:9], atol=0.007
    )


def test_traces(ax):
    js.plot.trace({"a": rng.random((3, 50)), "b": rng.random((3, 50, 2))}, ax=ax)
    assert len(ax.lines) == 9 and ax.get_legend_handles_labels()[1] == ["a", "b[0]", "b[1]"]


def test_coalescence(key, ax):
    step = lambda key, k: jnp.clip(k + jax.random.rademacher(key, ()), 0, 3)
    js.plot.coalescence(key, step, range(4), 64, statistic=abs, ax=ax)
    paths = np.array([line.get_ydata() for line in ax.lines[:4]])
    assert paths[:, 0].tolist() == [0, 1, 2, 3] and np.ptp(paths[:, -1]) == 0


def test_weights(ax):
    js.plot.weights(np.log([1, 3, 4, 8]), ax=ax)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), [2, 1, 0.75, 0.25])


def test_pairs():
    draws = {"a": rng.normal(size=300), "b": rng.normal(size=(300, 2))}
    ax = js.plot.pairs(draws)
    plt.close(ax[0, 0].figure)
    assert np.array_equal([[each.get_visible() for each in row] for row in ax], np.tri(3))
    assert [each.get_xlabel() for each in ax[-1]] == ["a", "b[0]", "b[1]"]
    expected = np.column_stack([draws["a"], draws["b"][:, 1]])
    np.testing.assert_allclose(ax[2, 0].collections[0].get_offsets(), expected, rtol=1e-6)
    assert all(ax[i, i].patches for i in range(3))
