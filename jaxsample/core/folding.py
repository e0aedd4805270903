"""Keep XLA from folding a density's extreme constants together.

It may rewrite `(x / 1e-20) ** 2` as `x * x * 1e40`, which in float32 is `0 * inf`.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal

from jaxsample.core.floats import is_float
from jaxsample.core.graph import body_of, library_name


def unfolded(jaxpr: Any) -> Any:
    """The jaxpr with each extreme literal behind a barrier, in its branches and loops too."""
    if isinstance(jaxpr, tuple) and jaxpr and all(hasattr(item, "eqns") for item in jaxpr):
        return tuple(map(unfolded, jaxpr))
    if not hasattr(jaxpr, "eqns"):
        return jaxpr
    if getattr(jaxpr, "jaxpr", jaxpr) is not jaxpr:
        return jaxpr.replace(jaxpr=unfolded(jaxpr.jaxpr))
    equations: list[Any] = []

    def behind_barrier(atom: Any) -> Any:
        (barrier,) = jax.make_jaxpr(lambda x: lax.optimization_barrier(x))(atom.aval).eqns
        equations.append(barrier.replace(invars=[atom]))
        return barrier.outvars[0]

    for eqn in jaxpr.eqns:
        inputs = [behind_barrier(atom) if _is_extreme(atom) else atom for atom in eqn.invars]
        params, body = eqn.params, body_of(eqn)
        if body is None or not library_name(body):  # JAX's own functions are known to be sound
            params = {name: unfolded(value) for name, value in params.items()}
        equations.append(eqn.replace(invars=inputs, params=params))
    return jaxpr.replace(eqns=equations)


def hidden(arrays: Any) -> list[Any]:
    """Scalars behind a barrier, since under an outer `jit` they may be constants too."""
    return [lax.optimization_barrier(x) if is_float(x) and not x.shape else x for x in arrays]


def _is_extreme(atom: Any) -> bool:
    aval = atom.aval
    if not isinstance(atom, Literal) or aval.shape or not is_float(aval):
        return False
    size, safe = abs(float(atom.val)), float(jnp.finfo(aval.dtype).max) ** 0.25
    return bool(0 < size < 1 / safe or safe < size < np.inf)
