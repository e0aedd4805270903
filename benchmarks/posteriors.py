"""Exact draws from regressions, beside NUTS's effective draws. The data are made from a seed."""

import json
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm, poisson

import jaxsample as js
from benchmarks import nuts
from benchmarks.first_calls import in_a_new_process, nanoseconds
from benchmarks.harness import best_times, report

DRAWS = 50_000


def regression(family, rows, size, scale):
    rng = np.random.default_rng(0)
    columns = rng.normal(size=(rows, size - 1)) + rng.normal(size=(rows, 1)) / 2
    x = np.column_stack([np.ones(rows), columns])
    mean = x @ (scale * rng.normal(size=size))
    if family == "logistic":
        signs = np.where(rng.random(rows) < 1 / (1 + np.exp(-mean)), 1.0, -1.0)
        likelihood = lambda b: jax.nn.log_sigmoid(signs * (x @ b))
    else:
        counts = rng.poisson(np.exp(1 + mean))
        likelihood = lambda b: poisson.logpmf(counts, jnp.exp(x @ b))
    return lambda b: likelihood(b).sum() + norm.logpdf(b, 0, 5).sum(), np.zeros(size)


MODELS = {
    "logistic, 768 x 9": ("logistic", 768, 9, 0.4),
    "logistic, 3,020 x 5": ("logistic", 3020, 5, 0.3),
    "Poisson, 500 x 8": ("poisson", 500, 8, 0.2),
    "logistic, 10,000 x 30": ("logistic", 10_000, 30, 0.15),
}


def compare(name, logdensity, init, target=None):
    key = jax.random.key(0)
    ours = lambda: js.sample(key, logdensity, DRAWS, init=init)
    draws, info = ours()
    assert info.certified
    theirs = nuts.at_its_best(logdensity, jnp.asarray(init, float))
    assert np.all(np.abs(draws.mean(0) - theirs.draws.mean(0)) < 0.15 * draws.std(0))
    seconds, peer_seconds = best_times([ours, theirs.run], 3, 10)
    each, peer_each = 1e9 * seconds / DRAWS, 1e9 * peer_seconds / theirs.effective
    report(name, "BlackJAX NUTS", each, peer_each, target, target and 10)
    print(f"  acceptance {info.acceptance_rate:.2f}")


def first_call(who):
    key, (logdensity, init) = jax.random.key(0), regression(*MODELS["logistic, 768 x 9"])
    if who == "ours":
        return nanoseconds(lambda: js.sample(key, logdensity, 10_000, init=init))
    return nanoseconds(lambda: nuts.tuned(logdensity, jnp.asarray(init), False, 10_000)())


def megabytes(rows):
    """XLA's count of the scratch memory for a whole call, beside the size of the data."""
    logdensity, init = regression("logistic", rows, 10, 0.3)
    call = jax.jit(lambda key: js.sample(key, logdensity, 10_000, init=init)[0])
    return call.lower(jax.random.key(0)).compile().memory_analysis().temp_size_in_bytes / 1e6


def run():
    if jax.config.jax_enable_x64:
        return
    for name, model in MODELS.items():
        compare(f"sample, {name}", *regression(*model), target=3 if model[1] < 10_000 else None)
    ours, theirs = (in_a_new_process(who, module=__name__) for who in ("ours", "theirs"))
    report("sample, a regression in a new process", "BlackJAX NUTS", ours, theirs, 1)
    print(f"  scratch memory at 100,000 x 10: {megabytes(100_000):.0f} MB")


if __name__ == "__main__":
    print(json.dumps(first_call(sys.argv[1])))
