"""Each density of the corpus through each sampler, against quadrature in float64.

A pass is right draws, or a message that names a true cause. It is slow, so `make fields` runs it.
"""

import functools
import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy

import jaxsample as js
from tests.fields.corpus import corpus

pytestmark = [pytest.mark.fields, pytest.mark.lenient]

IN_JAX = corpus(jnp, jax.scipy.special, jax.scipy.stats)
IN_NUMPY = corpus(np, scipy.special, scipy.stats)
N = 20_000


def singly(key, f, domain):
    draws, info = jax.vmap(lambda k: js.ars(k, f, domain=domain))(jax.random.split(key, N))
    js.check(info)
    return draws


def by_gibbs(key, f, g, domain):
    options = {"num_chains": 4000, "num_warmup": 15, "domains": {"x": domain}}
    return js.gibbs(key, lambda s: f(s["x"]), {"x": float(g.loc)}, 1, **options)[0]["x"]


SAMPLERS = {
    "sample": lambda k, f, g, d: js.sample(k, f, N, domain=d)[0],
    "table": lambda k, f, g, d: js.dist.from_logdensity(f, domain=d).sample(k, N),
    "ars": lambda k, f, g, d: js.ars(k, f, N, domain=d)[0],
    "ars singly": lambda k, f, g, d: singly(k, f, d),
    "rejection": lambda k, f, g, d: js.rejection(k, f, g, N, domain=d)[0],
    "cftp": lambda k, f, g, d: js.cftp(k, f, g, N, domain=d)[0],
    "ratio of uniforms": lambda k, f, g, d: js.ratio_of_uniforms(k, f, N, domain=d)[0],
    "sir": lambda k, f, g, d: js.sir(k, f, g, 5000, domain=d, oversample=100)[0],
    "independence": lambda k, f, g, d: js.independence(k, f, g, 1, num_chains=2000, domain=d)[0],
    "metropolis": lambda k, f, g, d: js.metropolis(k, f, g.loc, 1, num_chains=2000, domain=d)[0],
    "gibbs": by_gibbs,
}
NEED_A_BOUND = {"rejection", "cftp", "ratio of uniforms"}
PROPOSE_FAR_OUT = NEED_A_BOUND | {"sir"}
POLES = {"bathtub"}
OVERFLOWS = {"watt", "rice", "gompertz", "cox", "logistic"}  # to NaN or inf, far out in float32


@functools.cache
def reference(name):
    """The CDF, a Cauchy proposal that suits it, and whether the log-density is concave."""
    logdensity, _, grid = IN_NUMPY[name]
    with np.errstate(all="ignore"):
        values = np.array([np.ravel(logdensity(x))[0] for x in grid], float)
    finite = np.isfinite(values)
    slopes = np.diff(values[finite]) / np.diff(grid[finite])
    concave = np.all(np.diff(slopes) <= 1e-6 * np.abs(slopes[1:]))
    density = np.exp(np.where(finite, values - values[finite].max(), -np.inf))
    below = scipy.integrate.cumulative_trapezoid(density, grid, initial=0)
    first, median, last = np.interp([0.1, 0.5, 0.9], below / below[-1], grid)
    proposal = js.dist.Cauchy(median, (last - first) / 2)
    return lambda x: np.interp(x, grid, below / below[-1]), proposal, concave


def outcome(key, name, sampler, proposal):
    """The draws or the error, and any warnings."""
    logdensity, domain, _ = IN_JAX[name]
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        try:
            result = SAMPLERS[sampler](key, logdensity, proposal, domain)
        except js.SamplingError as error:
            result = error
    return result, " ".join(str(w.message) for w in caught if w.category is UserWarning)


@pytest.fixture(autouse=True)
def _release_compiled_code(sampler):
    yield
    if sampler == "gibbs":
        jax.clear_caches()


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("name", [n for n, c in IN_JAX.items() if not isinstance(c[2], str)])
def test_right_draws_or_a_true_cause(key, name, sampler):
    cdf, proposal, concave = reference(name)
    result, warned = outcome(key, name, sampler, proposal)
    assert "infinite mass" not in warned
    if not isinstance(result, js.SamplingError):
        js.testing.assert_matches(result, cdf)
    elif result.status == js.Status.NOT_LOG_CONCAVE:
        assert not concave
    elif name in POLES:
        assert result.status == js.Status.UNBOUNDED_RATIO and sampler in NEED_A_BOUND, result
    else:
        assert name == "no domain" or (name in OVERFLOWS and sampler in PROPOSE_FAR_OUT), result
        assert not IN_JAX[name][0](result.info.point) < np.inf and "domain=" in str(result)


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("name", [n for n, c in IN_JAX.items() if isinstance(c[2], str)])
def test_what_is_no_density_is_told(key, name, sampler):
    result, warned = outcome(key, name, sampler, js.dist.Cauchy(1, 1))
    assert re.search(IN_JAX[name][2], str(result) if isinstance(result, Exception) else warned)
