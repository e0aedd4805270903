import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsample as js
from jaxsample.tracing.staging import spec, stage_scalar
from jaxsample.trials import pieces, under_hat
from tests.helpers import assert_mean


def coarse(key, shape, hat=(0.6, 3.0), squeeze=(0.0, 0.45)):
    """The density x on (0, 1), under two constant pieces."""
    log_hat = jnp.log(jnp.array(hat))
    table = pieces.Pieces(
        jnp.array([1e-30, 0.5]),
        jnp.array([0.5, 1.0]),
        log_hat,
        jnp.log(jnp.array(squeeze)),
        log_hat,
    )
    density, fine = stage_scalar(jnp.log, spec()), jnp.zeros((), int)
    return under_hat.draw(key, density, table, shape, fine, js.Status.BOUND_VIOLATED, 2**22)


@pytest.mark.parametrize(("lanes", "shape"), [(1, (10**6,)), (2000, (100,)), (200_000, ())])
def test_a_very_coarse_envelope_is_still_exact(key, lanes, shape):
    out = jax.jit(jax.vmap(lambda key: coarse(key, shape)))(jax.random.split(key, lanes))
    js.testing.assert_matches(out.draws, lambda x: x**2)
    assert out.draws.size / out.proposals.sum() == pytest.approx(0.5 / 1.8, rel=0.01)
    flat = np.ravel(out.draws)
    assert_mean(flat[::2] * flat[1::2], 4 / 9)


@pytest.mark.parametrize("wrong", [{"hat": (0.6, 0.9)}, {"squeeze": (0.0, 0.6)}])
def test_a_density_outside_its_envelope_is_seen(key, wrong):
    assert jax.jit(lambda key: coarse(key, (10**4,), **wrong))(key).status == 2
