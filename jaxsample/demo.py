"""`python -m jaxsample.demo`: a million exact draws from two posteriors of real data."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxsample as js

DRAWS = 1_000_000

# Launch temperatures of 23 space shuttles, in degrees F (Dalal, Fowlkes and Hoadley 1989).
DAMAGED = np.array([53, 57, 58, 63, 70, 70, 75], float)
INTACT = np.array([66, 67, 67, 67, 68, 69, 70, 70, 72, 73, 75, 76, 76, 78, 79, 81], float)

LINKAGE_LOG_MAXIMUM = 42.067236


def linkage(t: Array) -> Array:
    """The posterior of a recombination parameter from counts (69, 9, 11, 11), with a flat prior."""
    return 69 * jnp.log(2 + t) + 20 * jnp.log1p(-t) + 11 * jnp.log(t)


def o_ring(intercept: Any, slope: Any) -> Array:
    """The log-likelihood of logit P(damage) = intercept + slope * temperature."""
    damaged = jax.nn.log_sigmoid(intercept + slope * jnp.asarray(DAMAGED))
    intact = jax.nn.log_sigmoid(-(intercept + slope * jnp.asarray(INTACT)))
    return jnp.sum(damaged) + jnp.sum(intact)


def o_ring_slope(slope: Array) -> Array:
    """The posterior of the slope, with the logit fixed at -1.2 at 70 F."""
    return o_ring(-1.2 - 70 * slope, slope)


def main() -> None:
    uniform = js.Proposal(jax.random.uniform, jnp.zeros_like)
    jobs: dict[str, Callable[[Array], Any]] = {
        "linkage, rejection": lambda key: js.rejection(
            key, linkage, uniform, DRAWS, log_bound=LINKAGE_LOG_MAXIMUM
        ),
        "linkage, ars": lambda key: js.ars(key, linkage, DRAWS, domain=(0, 1)),
        "linkage, sample": lambda key: js.sample(key, linkage, DRAWS, domain=(0, 1)),
        "O-ring slope, ars": lambda key: js.ars(key, o_ring_slope, DRAWS),
        "O-ring slope, sample": lambda key: js.sample(key, o_ring_slope, DRAWS),
    }
    print(f"{DRAWS:,} exact draws each on {jax.default_backend()}, timed after compilation\n")
    print(f"{'':22}{'mean':>10}{'sd':>10}{'acceptance':>12}{'draws a second':>17}")
    for name, job in jobs.items():
        jax.block_until_ready(job(jax.random.key(0)))
        start = time.perf_counter()
        draws, info = jax.block_until_ready(job(jax.random.key(1)))
        speed = DRAWS / (time.perf_counter() - start)
        mean, sd, rate = draws.mean(), draws.std(), info.acceptance_rate
        print(f"{name:22}{mean:10.4f}{sd:10.4f}{rate:12.4f}{speed:17,.0f}")


if __name__ == "__main__":
    main()
