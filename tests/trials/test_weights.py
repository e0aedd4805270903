import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsample.trials.selection import largest
from jaxsample.trials.weights import Alias, Cumulative
from jaxsample.xla import reductions

WEIGHTS = st.lists(
    st.sampled_from([0.0, 1.0, 2.0]) | st.floats(2.0**-40, 1, width=32), min_size=11, max_size=11
).filter(any)


def alias_probabilities(table):
    keep = np.clip(np.asarray(table.keep, np.float64), 0, 1)
    return (keep + np.bincount(table.other, 1 - keep, keep.size)) / keep.size


def cumulative_probabilities(table):
    whole, part = table.sums.table
    sums = np.asarray(whole, np.uint64) << np.uint64(32) | np.asarray(part)
    return np.diff(sums, prepend=np.uint64(0)) / 2.0**63


@given(WEIGHTS)
def test_tables_hold_each_weight(weights):
    expected = np.array(weights) / np.sum(weights)
    weights = jnp.array(weights)
    found = alias_probabilities(jax.jit(Alias.of)(weights))
    np.testing.assert_allclose(found, np.pad(expected, (0, 5)), rtol=2e-6)
    found = cumulative_probabilities(jax.jit(Cumulative.of)(weights))
    np.testing.assert_allclose(found, expected, rtol=2e-6, atol=2e-12)
    assert not found[expected == 0].any()


@pytest.mark.parametrize("kind", ["equal", "random", "skewed"])
def test_millions_of_float32_weights(kind):
    random = np.random.default_rng(0).random(3 * 10**6)
    weights = {"equal": random > 0.3, "random": random, "skewed": random**30}[kind]
    weights = weights.astype(np.float32) * (weights > 1e-30)
    found = alias_probabilities(jax.jit(Alias.of)(weights))[: weights.size]
    np.testing.assert_allclose(found, weights / weights.sum(dtype=float), rtol=3e-5)


def test_extreme_words_never_choose_a_zero_weight():
    weights, words = jnp.array([0.0, 0.5, 0.5, 0.0, 0.0]), jnp.array([0, 2**32 - 1], jnp.uint32)
    assert Cumulative.of(weights).index(words, words).tolist() == [1, 2]
    assert set(Alias.of(weights).index(words, 0.5).tolist()) <= {1, 2}


def test_one_word_names_each_index_as_often_as_its_weight():
    weights = np.array([0, 1e-4, 3, 0.5, 1, 0, 2], np.float32)
    words = (np.arange(2**17)[:, None] << 15 | np.arange(8)).astype(np.uint32).ravel()
    index = jax.jit(lambda w: Alias.of(w).index_of_word(words))(weights)
    found = np.bincount(index, minlength=8) / words.size
    np.testing.assert_allclose(found, np.append(weights / weights.sum(), 0), atol=2**-17)
    assert not found[[0, 5, 7]].any()


@pytest.mark.parametrize("share", [0, 0.001, 0.05, 1])
@pytest.mark.parametrize(("size", "count"), [(100, 30), (2**14 + 5, 1000)])
def test_positions_and_next_true(size, count, share):
    mask = np.random.default_rng(0).random(size) < share
    true = np.append(np.flatnonzero(mask), np.full(count, size))
    found = jax.jit(reductions.positions, static_argnums=1)(mask, count)
    np.testing.assert_array_equal(found, true[:count])
    later = true[np.searchsorted(true, np.arange(size), "right")]
    np.testing.assert_array_equal(jax.jit(reductions.next_true)(mask), later)


def test_largest_is_top_k_however_the_sample_misleads():
    scores = np.tile(np.random.default_rng(0).permutation(20_000).astype(np.float32), (4, 1))
    scores[1, ::31] += 1e5  # too few pass the cut
    scores[2, ::31] -= 1e5  # too many do
    scores[3, 700:] = -np.inf
    select = jax.jit(lambda x: largest(x, 600))
    for row in scores:
        top, index = select(row)
        np.testing.assert_array_equal(top, np.sort(row)[::-1][:600])
        np.testing.assert_array_equal(row[index], top)
    np.testing.assert_array_equal(jax.vmap(select)(scores)[0], np.sort(scores)[:, ::-1][:, :600])
