"""BlackJAX's NUTS at its best: one jitted scan, with the better of a diagonal and dense metric."""

from collections.abc import Callable
from typing import Any, NamedTuple

import blackjax
import jax
import numpy as np

import jaxsample as js
from benchmarks.harness import best_times

WARMUP, STEPS = 1000, 4000


class Chain(NamedTuple):
    """`run()` makes `draws`, after the warm-up."""

    run: Callable
    draws: Any
    effective: float


def least_ess(draws):
    """Of any scalar of one chain."""
    return min(float(np.min(js.diagnostics.ess(x[None]))) for x in jax.tree.leaves(draws))


def tuned(logdensity, init, dense, steps=STEPS):
    first, second = jax.random.split(jax.random.key(0))
    warm_up = blackjax.window_adaptation(
        blackjax.nuts, logdensity, is_mass_matrix_diagonal=not dense
    )
    (start, parameters), _ = warm_up.run(first, init, WARMUP)
    kernel = blackjax.nuts(logdensity, **parameters)

    def step(state, key):
        state, _ = kernel.step(key, state)
        return state, state.position

    chain = jax.jit(lambda key: jax.lax.scan(step, start, jax.random.split(key, steps))[1])
    return lambda: chain(second)


def at_its_best(logdensity, init, of_interest=lambda draws: draws):
    def chain(dense):
        run = tuned(logdensity, init, dense)
        draws = of_interest(run())
        return Chain(run, draws, least_ess(draws))

    return max(map(chain, (False, True)), key=lambda c: c.effective / best_times([c.run], 2)[0])
