"""Steer the kernels that XLA makes on CPU. Other devices get the plain form.

XLA fuses a cheap producer into each of its consumers, and so computes it several times; and one
look-up in a fused loop can stop the whole loop from vectorising. It drops an optimisation barrier
before it fuses, but it never fuses across a conditional.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxsample.xla.meshes import with_whole_lanes

T = TypeVar("T")


def unfused(fn: Callable[..., T], *args: Any) -> T:
    """`fn(*args)`, with its results written to memory on CPU."""
    fn = jax.jit(fn)

    def never(*args: Any) -> T:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(fn, *args))

    def behind_a_conditional(*args: Any) -> T:
        return lax.cond(lax.optimization_barrier(jnp.bool(True)), fn, never, *args)

    return lax.platform_dependent(*args, cpu=behind_a_conditional, default=fn)


def loop_on_cpu(loop: Callable[..., T], parallel: Callable[..., T], *args: Any) -> T:
    """`loop(*args)` on CPU; `parallel(*args)`, which gives the same, elsewhere and under `vmap`.

    A loop over a few scalars is one kernel on CPU, and takes a nanosecond or two a step. Its
    parallel form is ten or more, each a pass over memory. A body of more than a few dozen
    operations is dispatched one operation at a time, and is a hundred times slower.
    """

    def either(*args: Any) -> T:
        return lax.platform_dependent(*args, cpu=loop, default=parallel)

    return with_whole_lanes(either, parallel)(*args)
