"""Keep XLA from folding a density's extreme constants together.

It may rewrite `(x / 1e-20) ** 2` as `x * x * 1e40`, which in float32 is `0 * inf`.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal


def evaluate_unfolded(jaxpr: Any, consts: list[Any], *args: Any) -> list[Any]:
    """`eval_jaxpr`, with each extreme literal behind a barrier."""

    if not any(_is_extreme(atom) for eqn in jaxpr.eqns for atom in eqn.invars):
        return jax.core.eval_jaxpr(jaxpr, consts, *args)
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *args], strict=True))

    def read(atom: Any) -> Any:
        if not isinstance(atom, Literal):
            return known[atom]
        return lax.optimization_barrier(atom.val) if _is_extreme(atom) else atom.val

    for eqn in jaxpr.eqns:
        out = eqn.primitive.bind(
            *map(read, eqn.invars), **eqn.primitive.get_bind_params(eqn.params)
        )
        known.update(
            zip(eqn.outvars, out if eqn.primitive.multiple_results else [out], strict=True)
        )
    return [read(atom) for atom in jaxpr.outvars]


def hidden(arrays: list[Any]) -> list[Any]:
    """Scalars behind a barrier, since under an outer `jit` they may be constants too."""
    return [lax.optimization_barrier(x) if _is_float(jax.typeof(x)) else x for x in arrays]


def _is_float(aval: Any) -> bool:
    return not aval.shape and bool(jnp.issubdtype(aval.dtype, jnp.floating))


def _is_extreme(atom: Any) -> bool:
    if not isinstance(atom, Literal) or not _is_float(atom.aval):
        return False
    aval: Any = atom.aval
    size, safe = abs(float(atom.val)), float(jnp.finfo(aval.dtype).max) ** 0.25
    return bool(0 < size < 1 / safe or safe < size < np.inf)
