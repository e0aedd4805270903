"""One small call of every sampler: `CALLS[name](key, n)` gives draws, with `n` along some axis."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxsample as js
from jaxsample import dist
from tests.densities import normal
from tests.random.calls import VARIATES

G, UNIT = dist.Laplace(), (0, 1)


def walk(key, k):
    return jnp.clip(k + jax.random.rademacher(key, (), k.dtype), 0, 3)


def logistic(b):
    rows = np.sin(np.arange(100.0) ** 2).reshape(20, 5).astype(b.dtype)
    return jax.nn.log_sigmoid(jnp.matmul(rows, b, precision="highest")).sum() + normal(b).sum()


DISTRIBUTIONS = {
    "from_logdensity": lambda k, n: dist.from_logdensity(normal).sample(k, n),
    "from_logpmf": lambda k, n: dist.from_logpmf(normal).sample(k, n),
    "from_weights": lambda k, n: dist.from_weights([1, 2, 3]).sample(k, n),
    "from_histogram": lambda k, n: dist.from_histogram([1, 0, 3], [0, 1, 2, 4]).sample(k, n),
    "from_table": lambda k, n: dist.from_table([0, 1, 2], [0, 5, 1]).sample(k, n),
    "from_cdf": lambda k, n: dist.from_cdf(jax.nn.sigmoid).sample(k, n),
    "Gamma": lambda k, n: dist.Gamma(2).sample(k, n),
}
SAMPLERS = {
    "sample": lambda k, n: js.sample(k, normal, n),
    "posterior": lambda k, n: js.sample(k, logistic, n, init=np.zeros(5)),
    "box": lambda k, n: js.truncated_multivariate_normal(k, 0, np.eye(2) + 1, n, domain=UNIT),
    "ars": lambda k, n: js.ars(k, normal, n),
    "rejection": lambda k, n: js.rejection(k, normal, G, n),
    "uniform_on": lambda k, n: js.uniform_on(k, lambda x: x < 0.5, n, domain=UNIT),
    "ratio_of_uniforms": lambda k, n: js.ratio_of_uniforms(k, normal, n),
    "acceptance_complement": lambda k, n: js.acceptance_complement(k, G.log_prob, G, G, n),
    "almost_flat": lambda k, n: js.almost_flat(k, normal, n, domain=UNIT),
    "inversion": lambda k, n: js.inversion(k, lambda u: -jnp.log(u), n),
    "compose": lambda k, n: js.compose(k, G, dist.Normal, n),
    "metropolis": lambda k, n: js.metropolis(k, normal, 0.0, n),
    "independence": lambda k, n: js.independence(k, normal, G, n),
    "gibbs": lambda k, n: js.gibbs(k, lambda s: normal(s["x"]), {"x": 0.0}, n, num_warmup=9),
    "perfect_metropolis": lambda k, n: js.perfect_metropolis(k, normal, G, n, log_bound=2),
    "cftp": lambda k, n: js.cftp(k, normal, G, n, log_bound=2),
    "monotone_cftp": lambda k, n: js.monotone_cftp(k, walk, 0, 3, n),
    "importance": lambda k, n: js.importance(k, normal, G, n),
    "sir": lambda k, n: js.sir(k, normal, G, n),
}
"""These return `(draws, info)`."""

CALLS = {name: lambda k, n, call=call: call(k, n)[0] for name, call in SAMPLERS.items()}
CALLS |= DISTRIBUTIONS | VARIATES
CALLS["resample"] = lambda k, n: js.resample(k, np.zeros(5), n, method="residual")
CALLS["mixture"] = lambda k, n: dist.mixture(
    [1, 2], [G, dist.transform(G, jnp.exp, jnp.log)]
).sample(k, n)
