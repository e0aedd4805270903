"""Every sampler lowers for accelerators, with no host callback and no rounded matrix product."""

import inspect
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsample as js
from benchmarks import bugs_models
from jaxsample import dist
from tests.calls import UNIT, VARIATES, G
from tests.densities import normal

N = 1000


def with_matrices(x):
    pair, matrix = jnp.stack([x, x - 1]), np.array([[2, 1], [1, 2]], np.float32)
    return -(pair @ matrix @ pair) - pair @ jnp.linalg.solve(matrix, pair)


RATS = bugs_models.rats(**bugs_models.rats_data(np.random.default_rng(0)))
CALLS = {
    "sample": lambda k: js.sample(k, with_matrices, N),
    "ars": lambda k: (js.ars(k, normal, N), js.ars(k, normal)),
    "rejection": lambda k: js.rejection(k, normal, G, N),
    "uniform_on": lambda k: js.uniform_on(k, lambda x: x < 0.5, N, domain=UNIT),
    "ratio_of_uniforms": lambda k: js.ratio_of_uniforms(k, normal, N),
    "acceptance_complement": lambda k: js.acceptance_complement(k, G.log_prob, G, G, N),
    "almost_flat": lambda k: js.almost_flat(k, normal, N, domain=UNIT),
    "inversion": lambda k: js.inversion(k, jnp.log, N),
    "compose": lambda k: js.compose(k, G, dist.Normal, N),
    "metropolis": lambda k: js.metropolis(k, lambda x: normal(x).sum(), [0, 0], N, num_chains=2),
    "independence": lambda k: js.independence(k, normal, G, N),
    "truncated_multivariate_normal": lambda k: js.truncated_multivariate_normal(
        k, 0, np.eye(2), N, domain=UNIT
    ),
    "gibbs": lambda k: js.gibbs(k, RATS.logdensity, RATS.init, N, domains=RATS.domains),
    "perfect_metropolis": lambda k: js.perfect_metropolis(k, normal, G, N, log_bound=2),
    "cftp": lambda k: js.cftp(k, normal, G, N, log_bound=2),
    "monotone_cftp": lambda k: js.monotone_cftp(k, lambda k, _: jax.random.poisson(k, 1), 0, 1, N),
    "importance": lambda k: js.summary(js.importance(k, normal, G, N)[0], chains=True),
    "resample": lambda k: js.resample(k, np.zeros(N), N, method="residual"),
    "sir": lambda k: js.sir(k, normal, G, N),
    "dist": lambda k: [
        dist.from_logdensity(normal).sample(k, N),
        dist.from_cdf(jax.nn.sigmoid).sample(k, N),
        dist.mixture([1, 2], [G, dist.Gamma(2)]).sample(k, N),
    ],
    "random": lambda k: [draw(k, N) for draw in VARIATES.values()],
}


def test_no_sampler_is_left_out():
    functions = [name for name in js.__all__ if inspect.isfunction(getattr(js, name))]
    samplers = {
        name for name in functions if "key" in inspect.signature(getattr(js, name)).parameters
    }
    assert samplers == set(CALLS) - {"dist", "random"}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.slow
def test_export_for_cuda_and_tpu(key, name):
    run = jax.jit(lambda key: jax.tree.leaves(CALLS[name](key)))
    module = jax.export.export(run, platforms=["cuda", "tpu"])(key).mlir_module()
    assert not re.search(r"custom_call @\w*callback|stablehlo\.(send|recv|outfeed)", module)
    assert all("HIGHEST" in line for line in module.splitlines() if "stablehlo.dot_general" in line)
