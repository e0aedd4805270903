"""Keep XLA on CPU from fusing what runs better apart.

It fuses a cheap producer into each of its consumers, and so computes it several times; and one
look-up in a fused loop can stop the whole loop from vectorising. It drops an optimisation barrier
before it fuses, but it never fuses across a conditional.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

T = TypeVar("T")


def apart(fn: Callable[..., T], *args: Any) -> T:
    """`fn(*args)`, with its results written to memory on CPU."""
    fn = jax.jit(fn)

    def never(*args: Any) -> T:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(fn, *args))

    def behind_a_conditional(*args: Any) -> T:
        return lax.cond(lax.optimization_barrier(jnp.bool(True)), fn, never, *args)

    return lax.platform_dependent(*args, cpu=behind_a_conditional, default=fn)
