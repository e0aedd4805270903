"""Effective draws a second of `js.gibbs`, beside JAGS and NUTS; and how a sweep scales."""

import json

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import biject_to, constraints

import jaxsample as js
from benchmarks import bugs_models, jags, nuts
from benchmarks.first_calls import DRAWS, PROCESSES, in_a_new_process, nanoseconds
from benchmarks.harness import best_times, report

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
    maps = {
        name: biject_to(constraints.interval(*ends) if ends[1] < np.inf else constraints.positive)
        for name, ends in model.domains.items()
    }

    def placed(y):
        return y | {name: onto(y[name]) for name, onto in maps.items()}

    def logdensity(y):
        x = placed(y)
        log_jacobians = (onto.log_abs_det_jacobian(y[n], x[n]).sum() for n, onto in maps.items())
        return model.logdensity(x) + sum(log_jacobians)

    init = jax.tree.map(jnp.asarray, model.init)
    init |= {name: onto.inv(init[name]) for name, onto in maps.items()}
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
    first_call()


def first_call():
    times = zip(*(in_a_new_process("", module=__name__) for _ in range(PROCESSES)), strict=True)
    yardstick, first = map(min, times)
    peer = "first call of jax.random.beta"
    report("gibbs on rats, in a new process", peer, first, yardstick, 1 / 4)


if __name__ == "__main__":
    key, rats = (
        jax.random.key(0),
        bugs_models.rats(**bugs_models.rats_data(np.random.default_rng(0))),
    )
    calls = [
        lambda: jax.random.beta(key, 2.0, 3.0, (DRAWS,)),
        lambda: js.gibbs(key, rats.logdensity, rats.init, 10_000, domains=rats.domains),
    ]
    print(json.dumps(list(map(nanoseconds, calls))))
