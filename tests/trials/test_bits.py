import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32

import jaxsample as js
from jaxsample.trials.bits import SCRAMBLE, Stream, to_uniform
from tests.helpers import assert_mean, assert_uniform


@pytest.mark.parametrize("shape", [(), (1,), (1001,), (7, 9)])
def test_the_bits_are_those_of_jax_s_threefry_at_permuted_counters(shape):
    k0, k1 = jax.random.key_data(key := jax.random.key(1234567))
    position = jnp.arange(np.prod(shape, dtype=int), dtype=jnp.uint32).reshape(shape)
    counter = [((x + k) ^ SCRAMBLE) - k for x, k in ((0 * position + 3, k0), (position, k1))]
    expected = threefry_2x32((k0, k1), jnp.stack(counter))
    np.testing.assert_array_equal(Stream.of(key).words(3, shape), expected)


def test_extreme_words_give_uniforms_inside_the_interval(dtype):
    words = jnp.array([0, 2**32 - 1], jnp.uint32)
    for u in (to_uniform(words), to_uniform(words, words)):
        assert u.dtype == dtype and 0 < u[0] < 1e-9 and 1 - 1e-6 < u[1] < 1


def test_uniforms_resolve_probabilities_far_below_the_floats_epsilon(dtype):
    u = to_uniform(jnp.zeros(2, jnp.uint32), jnp.array([2**20 - 64, 2**20 + 64], jnp.uint32))
    assert (jnp.log(u) < -44 * np.log(2).item()).tolist() == [True, False]


@pytest.mark.parametrize("impl", ["threefry2x32", "rbg", "unsafe_rbg", "philox4x32"])
def test_rounds_and_forks_are_independent_and_lanes_match_a_loop(impl):
    keys = jax.random.split(jax.random.key(3, impl=impl), 2)

    def draw(key):
        stream = Stream.of(key)
        return jnp.stack([s.uniform(r, (10**5,)) for s in (stream, stream.fork(0)) for r in (0, 1)])

    both = jax.vmap(draw)(keys)
    np.testing.assert_array_equal(both[1], draw(keys[1]))
    rows = np.asarray(both).reshape(8, -1)
    assert_uniform(rows)
    for other in rows[1:]:
        assert_mean(rows[0] * other, 0.25)


def test_stored_words_keep_every_bit(key):
    """As floats, some of these are NaNs and denormals."""
    stream = Stream.of(key)
    stored = jax.jit(lambda s: s.stored().words(3, (10**5,)))(stream)
    np.testing.assert_array_equal(stored, stream.words(3, (10**5,)))


def test_a_large_fill_repeats_no_block(key):
    def draw(stream, count):
        return jnp.stack(stream.words(0, (count,)), 1)

    pairs = np.ascontiguousarray(Stream.of(key).fill(draw, (7, 300_001)))
    assert pairs.shape == (7, 300_001, 2) and np.unique(pairs.view(np.uint64)).size == 2_100_007


@pytest.mark.parametrize("impl", ["threefry2x32", "rbg", "philox2x32", "philox4x32"])
def test_a_legacy_key_of_any_width_draws_as_its_typed_key_does(impl):
    key = jax.random.key(3, impl=impl)
    legacy = jax.random.key_data(key)
    np.testing.assert_array_equal(js.random.normal(legacy, 5), js.random.normal(key, 5))


def test_a_counter_never_wraps_round(key):
    with pytest.raises(ValueError, match="several calls"):
        jax.eval_shape(lambda key: Stream.of(key).words(0, (2**17, 2**16)), key)
    with pytest.raises(ValueError, match="several calls"):
        jax.eval_shape(lambda key: js.random.normal(key, (2**17, 2**16)), key)
