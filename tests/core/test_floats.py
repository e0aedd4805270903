import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsample.core import floats

NORMAL = st.floats(width=32, allow_nan=False, allow_subnormal=False)


@given(NORMAL, NORMAL)
def test_ordinals_keep_order_and_halfway_lies_between(a, b):
    x, y = jnp.float32(min(a, b)), jnp.float32(max(a, b))
    assert floats.from_ordinal(floats.ordinal(x)) == x
    assert (floats.ordinal(x) < floats.ordinal(y)) == (x < y)
    assert x <= floats.halfway(x, y) <= y


def test_steps_leave_out_denormals(dtype):
    info = np.finfo(dtype)
    assert floats.step(jnp.zeros((), dtype), 1) == info.tiny
    assert floats.step(jnp.array(np.inf, dtype), -1) == info.max
    assert floats.step(jnp.ones((), dtype), 1) == 1 + info.eps


@pytest.mark.parametrize(("a", "b"), [(2e-38, 2.1e-38), (-3e38, 3e38), (0.25, 0.75), (5.0, 1e6)])
def test_log_distance(a, b):
    assert floats.log_distance(jnp.float32(a), jnp.float32(b)) == pytest.approx(np.log(b - a), 1e-6)
