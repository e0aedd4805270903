import jax
import jax.numpy as jnp
import numpy as np

from jaxsample.analysis.rounding import value_and_error
from jaxsample.tracing.staging import spec, stage_scalar


def test_only_a_nan_within_rounding_of_zero_is_forgiven():
    fn = stage_scalar(lambda x: jnp.log(1 - 2 * x), spec())
    values = [value_and_error(fn, jnp.float32(x))[0] for x in (0, 0.50000006, 0.50001)]
    np.testing.assert_array_equal(values, [0, -np.inf, np.nan])


def test_the_rounding_inside_a_scan_is_counted():
    y = np.full(20, 2e6, np.float32)

    def likelihood(rate):
        add = lambda total, k: (total + jax.scipy.stats.poisson.logpmf(k, rate), None)
        return jax.lax.scan(add, 0.0, y)[0]

    assert value_and_error(stage_scalar(likelihood, spec()), jnp.float32(2e6))[1] > 1
