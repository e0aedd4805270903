"""Random walks beside BlackJAX's, coupling beside rejection, and Gibbs beside NUTS."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import gamma, poisson
from numpyro.infer import NUTS
from scipy import stats

import jaxsample as js
from benchmarks.harness import Peer, Row, follows
from benchmarks.rejection import DRAWS, LAPLACE, normal

FAILURES = np.array([5, 1, 5, 14, 3, 19, 1, 1, 4, 22], float)
TIMES = np.array([94.3, 15.7, 62.9, 126, 5.24, 31.4, 1.05, 1.05, 2.1, 10.5])
PUMPS_INIT = {"alpha": np.ones(()), "beta": np.ones(()), "theta": np.ones(10)}
SCALE, WARMUP, SWEEPS = 0.75, 500, 5000


def ten_normals(x):
    return -jnp.sum(x**2) / 2


def has_unit_variance(draws):
    assert abs(np.var(draws) - 1) < 0.03


def with_blackjax(chains, steps):
    walk = blackjax.additive_step_random_walk.normal_random_walk(ten_normals, jnp.full(10, SCALE))

    def chain(key):
        def step(state, key):
            state, _ = walk.step(key, state)
            return state, state.position

        return jax.lax.scan(step, walk.init(jnp.zeros(10)), jax.random.split(key, steps))[1]

    return jax.jit(
        lambda key: jax.vmap(chain)(jax.random.split(key, chains)) if chains > 1 else chain(key)
    )


def pumps(s):
    rates = gamma.logpdf(s["theta"], s["alpha"], scale=1 / s["beta"])
    counts = poisson.logpmf(FAILURES, s["theta"] * TIMES)
    return -s["alpha"] + gamma.logpdf(s["beta"], 0.1) + rates.sum() + counts.sum()


def pumps_by_gibbs(key, sweeps=SWEEPS):
    domains = dict.fromkeys(PUMPS_INIT, (0, np.inf))
    return js.gibbs(
        key, pumps, PUMPS_INIT, sweeps, domains=domains, independent=["theta"], num_warmup=WARMUP
    )[0]


def pumps_by_nuts(key):
    """On logarithms, and in one compiled loop."""
    nuts = NUTS(
        potential_fn=lambda s: -pumps(jax.tree.map(jnp.exp, s)) - sum(map(jnp.sum, s.values()))
    )
    start = nuts.init(key, WARMUP, jax.tree.map(jnp.log, PUMPS_INIT), (), {})

    def step(state, _):
        state = nuts.sample(state, (), {})
        return state, state.z

    return jax.tree.map(
        lambda x: jnp.exp(x[WARMUP:]), jax.lax.scan(step, start, length=WARMUP + SWEEPS)[1]
    )


def least_ess(draws):
    assert abs(draws["alpha"].mean() - 0.69717) < 0.04
    return int(min(js.diagnostics.ess(x[None]).min() for x in draws.values()))


def rows():
    key = jax.random.key(0)
    for chains, steps, target, aim in [(1, 10**5, 5, 10), (4, 10**5, 3, 10), (1024, 1000, 2, 5)]:

        def ours(count, chains=chains):
            options = {
                "num_chains": chains if chains > 1 else None,
                "num_warmup": 0,
                "scale": SCALE,
            }
            return lambda key: js.metropolis(
                key, ten_normals, np.zeros(10), count // chains, **options
            )[0]

        theirs = with_blackjax(chains, steps)
        peer = Peer("BlackJAX", lambda theirs=theirs: theirs(key), target, aim)
        yield Row(f"10-d walk, chains: {chains:,}", ours, chains * steps, has_unit_variance, [peer])

    def exact(method):
        return lambda count: lambda key: method(key, normal, LAPLACE, count, log_bound=2.0)[0]

    rejection = jax.jit(exact(js.rejection)(DRAWS))
    peer = Peer("`js.rejection`", lambda: rejection(key), 0.33)
    yield Row("cftp, acceptance 0.17", exact(js.cftp), DRAWS, follows(stats.norm.cdf), [peer])

    nuts, effective = jax.jit(pumps_by_nuts), least_ess(pumps_by_gibbs(key))
    yield Row(
        "gibbs on the pumps, an effective draw",
        lambda _: pumps_by_gibbs,
        effective,
        least_ess,
        [Peer("NumPyro NUTS", lambda: nuts(key), count=least_ess(nuts(key)))],
        scales=False,
    )
