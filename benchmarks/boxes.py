"""A box's probability under a normal, beside SciPy's `multivariate_normal.cdf` at the same error.

SciPy gets a fixed number of points. We get the least power of 2 whose error is no greater. An error
is the standard deviation of the log-probability over seeds, so neither side's error bar is trusted.
"""

import jax
import numpy as np
from scipy import stats

import jaxsample as js
from benchmarks.harness import best_times, report

SEEDS = 24
SCIPY_POINTS = 30_000


def equicorrelated(size):
    return (np.eye(size) + 1) / 2


def autoregressive(size):
    return 0.7 ** abs(np.arange(size)[:, None] - np.arange(size))


BOXES = {
    "an orthant": (equicorrelated, 0, np.inf),
    "a central box": (autoregressive, -1, 2),
    "a tail": (autoregressive, 1, np.inf),
}


def by_scipy(cov, lower, upper):
    def estimate(seed):
        normal = stats.multivariate_normal(cov=cov, seed=seed, maxpts=SCIPY_POINTS, abseps=0)
        return np.log(normal.cdf(upper, lower_limit=lower))

    return estimate


def by_tilting(cov, lower, upper, points):
    @jax.jit
    def run(seed, cov, domain):
        key = jax.random.key(seed)
        _, info = js.truncated_multivariate_normal(key, 0, cov, 0, domain=domain, num_points=points)
        return info.log_probability

    return lambda seed: run(seed, cov, (lower, upper))


def over_seeds(estimate):
    values = np.array([estimate(seed) for seed in range(SEEDS)], float)
    return values.mean(), values.std(ddof=1)


def compare(name, cov, lower, upper):
    theirs = by_scipy(cov, lower, upper)
    peer_value, peer_error = over_seeds(theirs)
    for points in (2**power for power in range(8, 23)):
        ours = by_tilting(cov, lower, upper, points)
        value, error = over_seeds(ours)
        if error <= peer_error:
            break
    assert error <= peer_error and abs(value - peer_value) < 5 * peer_error
    seconds, peer_seconds = best_times([lambda: ours(0), lambda: theirs(0)])
    report(name, "SciPy multivariate_normal.cdf", 1e9 * seconds, 1e9 * peer_seconds, 2)
    print(f"  relative error {error:.1e} from {points} points; SciPy's {peer_error:.1e}")


def run():
    for size in (10, 50):
        for name, (covariance, *ends) in BOXES.items():
            lower, upper = (np.full(size, end, float) for end in ends)
            compare(f"probability of {name}, {size} dimensions", covariance(size), lower, upper)
