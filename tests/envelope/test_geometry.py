import jax
import numpy as np
import pytest

from jaxsample.envelope.geometry import even_part

ONE = np.float32(1)


@pytest.mark.parametrize("parts", [2, 7, 32])
@pytest.mark.parametrize(
    "ends", [(1e-30, 3e38), (-5, -1e-3), (1, 1), (1, np.nextafter(ONE, 2 * ONE)), (1, 1 + 2e-6)]
)
def test_the_parts_hold_each_float_once(ends, parts):
    lower, upper = np.float32(ends)
    split = jax.vmap(lambda part: even_part(lower, upper, part, parts))
    first, last = map(np.asarray, split(np.arange(parts, dtype=np.int32)))
    first, last = first[first <= last], last[first <= last]
    assert first[0] == lower and last[-1] == upper
    np.testing.assert_array_equal(first[1:], np.nextafter(last[:-1], np.float32(np.inf)))
