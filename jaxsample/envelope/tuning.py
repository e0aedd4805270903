"""Choose, from a family of proposals, the one that makes rejection sampling cheapest."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxsample.core.arguments import Domain, as_real
from jaxsample.core.record import is_concrete
from jaxsample.core.status import Report, Status, raise_if_failed
from jaxsample.envelope.bound import Bound, bound_of
from jaxsample.tracing.staging import LogDensity
from jaxsample.trials.ratio import Ratio

_FINE = 2e-5  # near its minimum the bound is flat, so the parameters need it to many digits


class Tuned(Report):
    """The best proposal that was found.

    Attributes:
        params: Its parameters, in the structure of `init`.
        log_bound: Its bound, for `js.rejection`.
        proposal: `family(params)`.
        certified: Whether the bound is proved.
    """

    params: Any
    log_bound: Array
    proposal: Any
    certified: Array

    def _explain(self, status: Status) -> str:
        if status != Status.UNBOUNDED_RATIO:
            return super()._explain(status)
        return (
            "no member of the family that was tried has a finite bound. Use a family with heavier "
            "tails, or with the target's poles, or js.sample."
        )


def tune_proposal(
    logdensity: LogDensity,
    family: Callable[[Any], Any],
    init: Any,
    *,
    domain: Domain | None = None,
    throw: bool = True,
) -> Tuned:
    """The parameters for which `js.rejection` from `family(params)` needs the fewest trials.

    It runs on the host, by the Nelder-Mead method, so it cannot be traced. Parameters that are
    invalid or give no finite bound are stepped round, at the start too.

    Args:
        logdensity: The target.
        family: Parameters in, a proposal out. Its `log_prob` must be normalised, or off by a
            constant that does not depend on the parameters.
        init: Parameters to start from: a number, an array or a pytree of them.
        domain: As for `js.find_bound`.
        throw: Whether a failure raises.

    >>> tuned = js.tune_proposal(lambda x: -x**2 / 2, lambda b: js.dist.Laplace(0, b), 3.0)
    >>> print(f"{tuned.params:.1f}")
    1.0
    """
    from scipy import optimize  # JAX depends on SciPy, but it is slow to import

    if not is_concrete(init):
        raise TypeError(
            "init is traced, but js.tune_proposal runs on the host: call it outside jit"
        )
    start, unravel = ravel_pytree(jax.tree.map(lambda x: as_real(x, "init"), init))
    unit = np.where(start == 0, 1, np.abs(np.asarray(start, float)))

    @jax.jit
    def bound_at(flat: Array) -> Bound:
        proposal = family(unravel(flat))
        return bound_of(Ratio.of(logdensity, proposal, domain), proposal, _FINE)

    def cost(scaled: np.ndarray) -> float:
        bound = bound_at((scaled * unit).astype(start.dtype))
        return (
            float(bound.log_bound) if bound.status == 0 and np.isfinite(bound.log_bound) else np.inf
        )

    best = np.asarray(start) / unit
    best = next((x for x in _around(best) if cost(x) < np.inf), best)
    if cost(best) < np.inf:
        for reach in (0.5, 0.1):  # a restart frees a simplex that has collapsed against a wall
            simplex = np.vstack([best, best + reach * np.diag(np.where(best == 0, 1, best))])
            options = {"initial_simplex": simplex, "xatol": 1e-3, "fatol": 5 * _FINE}
            best = optimize.minimize(cost, best, method="Nelder-Mead", options=options).x
    flat = jax.numpy.asarray(best * unit, start.dtype)
    bound, params = bound_at(flat), unravel(flat)
    tuned = Tuned(
        params,
        bound.log_bound,
        family(params),
        bound.certified,
        status=bound.status,
        point=bound.point,
    )
    raise_if_failed(tuned, throw)
    return tuned


def _around(start: np.ndarray) -> list[np.ndarray]:
    """The start, then ever further rescalings and shifts of each parameter and of all together."""
    which = np.unique(np.vstack([np.eye(start.size), np.ones(start.size)]), axis=0)
    points = [start]
    for k in (1, -1, 2, -2, 3, -3, 5, -5, 8, -8, 12, -12, 20, -20):
        points += [start * 2.0 ** (k * mask) for mask in which]
        points += [start + k * mask for mask in which]
    return points
