"""`from_histogram` and `from_table` against SciPy and closed forms."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsample as js
from jaxsample.dist import from_histogram, from_table
from jaxsample.testing import assert_matches
from tests.helpers import fails_with, statuses

COUNTS, EDGES = [0, 3, 0, 0, 5, 1, 0], [-4, -2, -1.5, 0, 1, 4, 4.25, 6]
X, U, DRAWS = np.linspace(-5, 7, 193) + 1 / 64, np.linspace(0.001, 0.999, 193), 100_000


def assert_same_law(key, ours, theirs):
    with np.errstate(divide="ignore"):
        np.testing.assert_allclose(ours.log_prob(X), theirs.logpdf(X), atol=1e-5)
    np.testing.assert_allclose(ours.cdf(X), theirs.cdf(X), atol=1e-6)
    np.testing.assert_allclose(theirs.cdf(ours.icdf(U)), U, atol=1e-6)
    draws = ours.sample(key, DRAWS)
    assert_matches(draws, theirs.cdf)
    assert np.isfinite(ours.log_prob(draws)).all()


@pytest.mark.parametrize("density", [False, True])
def test_a_histogram_with_empty_and_uneven_bins(key, density):
    ours = from_histogram(COUNTS, EDGES, density=density)
    assert_same_law(key, ours, stats.rv_histogram((COUNTS, EDGES), density=density))
    np.testing.assert_array_equal(ours.icdf([0, 1, -0.1, np.nan]), [-2, 4.25, np.nan, np.nan])
    np.testing.assert_array_equal(ours.cdf([-np.inf, np.inf, 5, np.nan]), [0, 1, 1, np.nan])


def test_a_table_in_any_unit(key, dtype):
    ours = from_table([-4, -3, -1, 2, 5, 6], np.array([0, 0, 1, 1, 0, 0]) * 1e-70)
    assert ours.sample(key, DRAWS).dtype == dtype
    assert_same_law(key, ours, stats.trapezoid(2 / 8, 5 / 8, -3, 8))


def test_a_repeated_point_is_a_jump(key):
    ours = from_table([0, 1, 1, 2, 2, 3], [1, 1, 0, 0, 3, 3])
    assert_same_law(key, ours, stats.rv_histogram(([1, 0, 3], [0, 1, 2, 3]), density=False))


def test_a_million_bins(key):
    counts, edges = np.histogram(np.random.default_rng(0).normal(size=10**6), 10**6)
    ours, theirs = from_histogram(counts, edges), stats.rv_histogram((counts, edges), density=False)
    np.testing.assert_allclose(ours.cdf(edges), theirs.cdf(edges), rtol=1e-6)
    middles = edges[1:] / 2 + edges[:-1] / 2
    np.testing.assert_allclose(np.exp(ours.log_prob(middles)), theirs.pdf(middles), rtol=1e-5)
    draws = ours.sample(key, DRAWS)
    assert_matches(draws, theirs.cdf)
    assert counts[np.searchsorted(edges.astype(draws.dtype), draws, "right") - 1].all()


def test_lanes_of_tables_and_a_bad_one_fails_alone(key):
    def one(density):
        dist = from_table(jnp.arange(2), density)
        return dist.sample(key, DRAWS), dist.cdf(0.5), dist

    draws, below, dists = jax.jit(jax.vmap(one))(jnp.array([[0, 1], [1, 0], [1, -1], [0, 0]]))
    assert statuses(dists) == ["OK", "OK", "BAD_PARAMETER", "NO_MASS"]
    np.testing.assert_allclose(below, [0.25, 0.75, np.nan, np.nan])
    assert_matches(draws[0], stats.beta(2, 1).cdf)
    assert_matches(draws[1], stats.beta(1, 2).cdf)
    assert np.isnan(draws[2:]).all()


def test_gradients_are_right_or_refused(key):
    """The density is (1 + (h - 1) x) / ((1 + h) / 2) up to 1; and an empty bin follows."""
    table = lambda h: from_table(jnp.array([0.0, 1, 1, 2]), jnp.array([1, h, 0, 0]))

    def values(h):
        dist = table(h)
        return jnp.stack([dist.log_prob(0.25), dist.cdf(0.5), dist.icdf(0.375)])

    by_cdf = -0.5 / 4**2
    expected = [0.25 / 1.5 - 1 / 4, by_cdf, -by_cdf]
    np.testing.assert_allclose(jax.jit(jax.jacrev(values))(3.0), expected, rtol=1e-5)
    assert jax.grad(table(3.0).cdf)(0.0) == pytest.approx(0.5)
    with pytest.raises(TypeError, match="no pathwise gradient"):
        jax.jit(jax.grad(lambda h: table(h).sample(key))).trace(3.0)


def test_it_is_pickled_and_serves_as_a_proposal(key):
    proposal = pickle.loads(pickle.dumps(from_histogram([1, 3], [0, 0.5, 1])))
    draws, _ = js.rejection(key, jnp.log, proposal, 20_000, log_bound=0.001)
    assert_matches(draws, stats.beta(2, 1).cdf)


@pytest.mark.parametrize(
    "counts, edges, status",
    [
        ([1, -1], [0, 1, 2], "BAD_PARAMETER"),
        ([1, np.nan], [0, 1, 2], "BAD_PARAMETER"),
        ([1, 1], [0, 2, 1], "BAD_PARAMETER"),
        ([1, 1], [0, 1, 1], "BAD_PARAMETER"),
        ([1, 1], [0, 1, np.inf], "BAD_PARAMETER"),
        ([0, 0], [0, 1, 2], "NO_MASS"),
        ([1, 1], 1.7e9 + np.arange(3), "PRECISION_LOSS"),
    ],
)
def test_bad_data(counts, edges, status):
    with fails_with(js.Status[status]):
        from_histogram(counts, edges)


def test_bad_shapes_are_named():
    with pytest.raises(ValueError, match="2 counts need 3 edges"):
        from_histogram([1, 1], [0, 1])
    with pytest.raises(ValueError, match="equally long"):
        from_table([0, 1, 2], [1, 1])
    with pytest.raises(ValueError, match="x must be a vector"):
        from_table([0], [1])


def test_edges_that_rounding_moves_give_a_warning(recwarn):
    from_histogram(np.ones(10**5), np.linspace(0, 1, 10**5 + 1))
    assert not recwarn
    with pytest.warns(UserWarning, match="moves the CDF by up to 0.09"):
        from_histogram([1, 1, 1], 1.7e9 + 200 * np.arange(4))
    with pytest.warns(UserWarning, match="moves the CDF"):
        from_table(1.7e9 + 200 * np.arange(3), [0, 1, 0])
