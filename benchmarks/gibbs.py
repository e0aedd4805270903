"""Effective draws a second of `js.gibbs`, beside JAGS and NUTS; and how a sweep scales."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxsample as js
from benchmarks import bugs_models, jags, nuts
from benchmarks.harness import best_times, report
from jaxsample.core.maps import from_domain, onto

SWEEPS = 40_000


def columns(model, draws):
    return np.column_stack([draws[name] for name in model.of_interest])


def chain(model, sweeps):
    run = jax.jit(
        lambda key: js.gibbs(key, model.logdensity, model.init, sweeps, domains=model.domains)[0]
    )
    return lambda: run(jax.random.key(0))


def by_gibbs(model, sweeps=SWEEPS):
    """The draws of interest, and their seconds: the time of a run with one draw is taken off."""
    runs = [chain(model, sweeps), chain(model, 1)]
    draws, _ = (run() for run in runs)
    whole, warm_up = best_times(runs, 5)
    return columns(model, draws), whole - warm_up


def by_nuts(model):
    """In coordinates that take any value."""
    ends = {name: tuple(map(jnp.asarray, np.array(e, float))) for name, e in model.domains.items()}

    def placed(y):
        return y | {name: onto(e, y[name])[0] for name, e in ends.items()}

    def logdensity(y):
        return model.logdensity(placed(y)) + sum(onto(e, y[n])[1].sum() for n, e in ends.items())

    init = jax.tree.map(jnp.asarray, model.init)
    init |= {name: from_domain(e, init[name]) for name, e in ends.items()}
    best = nuts.at_its_best(logdensity, init, lambda y: columns(model, placed(y)))
    return best.draws, best_times([best.run], 3)[0]


def nanoseconds_each(draws, seconds):
    return 1e9 * seconds / nuts.least_ess(draws)


def assert_agree(ours, theirs):
    """On the medians, which exist for a vague precision too."""
    shares = np.mean(ours < np.median(theirs, 0), 0)
    error = 0.5 * np.sqrt(1 / nuts.least_ess(ours) + 1 / nuts.least_ess(theirs))
    assert np.all(np.abs(shares - 0.5) < 6 * error), shares


def run():
    if jax.config.jax_enable_x64:
        return
    if not jags.is_installed():
        print("JAGS is not installed, so it is left out.")
    for make, data in bugs_models.MODELS.items():
        model = make(**data(np.random.default_rng(0)))
        ours, peers = by_gibbs(model), {"BlackJAX NUTS": by_nuts(model)}
        if jags.is_installed():
            both = [jags.run(model, glm) for glm in (False, True)]
            peers["JAGS"] = min(both, key=lambda run: nanoseconds_each(*run))
        assert_agree(ours[0], max((draws for draws, _ in peers.values()), key=nuts.least_ess))
        for name, theirs in peers.items():
            work = f"gibbs on {make.__name__}, an effective draw"
            report(work, name, nanoseconds_each(*ours), nanoseconds_each(*theirs), 1, 10)
        jax.clear_caches()

    def for_each_group(groups):
        model = bugs_models.rats(**bugs_models.rats_data(np.random.default_rng(0), groups))
        return 1e9 * by_gibbs(model, 2000)[1] / (2000 * groups)

    few = for_each_group(1000)
    report("gibbs on 10,000 rats, a sweep of one", "1,000 rats", for_each_group(10_000), few)
