import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsample.core.record import Record
from jaxsample.core.status import Status
from jaxsample.tracing.staging import spec
from jaxsample.trials.accept import Trial, accept_many
from jaxsample.trials.retry import rarely, retry
from jaxsample.xla.blocks import BLOCK, map_in_blocks
from jaxsample.xla.reductions import positions


@pytest.mark.parametrize("lanes", [0, 5, 5000])
def test_gathered_lanes_end_where_a_loop_would(lanes):
    def halvings(n, by):
        step = lambda s: (s[0] // by, s[1] + 1)
        return retry(lambda s: s[0] > 0, step, (n, jnp.int32(0)), shrink=(4, 4))[1]

    n = np.random.default_rng(0).geometric(0.01, lanes).astype(np.int32) ** 2
    found = jax.vmap(halvings, (0, None))(n, 2)
    assert found.tolist() == [int(k).bit_length() for k in n]


def test_rarely_serves_more_lanes_than_expected_and_nested_batches():
    x = jnp.arange(3000).reshape(3, 1000)
    fn = lambda x: rarely(x % 3 > 0, lambda s: x + s, x, share=50)
    np.testing.assert_array_equal(jax.vmap(jax.vmap(fn))(x), np.where(x % 3 > 0, 2 * x, x))


@pytest.mark.parametrize("size", [1, 33, 1000])
def test_positions(size):
    mask = np.random.default_rng(size).random(size) < 0.4
    expected = np.flatnonzero(mask).tolist()
    assert positions(jnp.array(mask), size).tolist() == expected + [size] * (size - len(expected))


def test_a_wait_past_the_largest_int32_is_out_of_trials():
    class Hopeless(Record):
        def at(self, round_, _):
            nothing = jnp.zeros(BLOCK)
            return Trial(nothing, nothing > 0, nothing, lambda pick: jnp.zeros((), int))

    out = jax.jit(lambda: accept_many(Hopeless(), spec(), 1, 2**31 - 1, block=BLOCK))()
    assert out.status == Status.OUT_OF_TRIALS and out.rounds == 2**31 // BLOCK - 1


@pytest.mark.parametrize("size", [0, 7, 4099, 10_001])
def test_blocks_cover_any_length(size):
    points = jnp.arange(size)
    np.testing.assert_array_equal(map_in_blocks(lambda x: 2 * x, points, 5000), 2 * points)
