"""Choose, from a family of proposals, the one that makes rejection sampling cheapest."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsample.core.arguments import Domain, as_real, domain_for
from jaxsample.core.progress import Meter, reporter, showing_progress
from jaxsample.core.record import is_concrete
from jaxsample.core.status import Report, Status, raise_if_failed
from jaxsample.envelope.bound import Bound, bound_of, starts_from
from jaxsample.tracing.compiled import compiled
from jaxsample.tracing.staging import LogDensity, Staged, spec, stage, stage_scalar
from jaxsample.trials.proposal import point_of, stage_log_prob
from jaxsample.trials.ratio import Ratio

_REACHES = (0.5, 0.1)  # of a simplex: the restart frees one that has collapsed against a wall
_DOUBLINGS = (1, 2, 3, 5, 8, 12, 20)  # tried each way, from a start that has no finite bound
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
    progress: bool = False,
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
        progress: Whether to show a count of the members tried. It needs tqdm.
        throw: Whether a failure raises.

    >>> tuned = js.tune_proposal(lambda x: -x**2 / 2, lambda b: js.dist.Laplace(0, b), 3.0)
    >>> print(f"{tuned.params:.1f}")
    1.0
    """
    if not is_concrete(init):
        raise TypeError(
            "init is traced, but js.tune_proposal runs on the host: call it outside jit"
        )
    leaves = jax.tree.map(lambda x: np.asarray(as_real(x, "init")), init)
    start = np.concatenate([x.ravel() for x in jax.tree.leaves(leaves)])
    unit = np.where(start == 0, 1, np.abs(start.astype(float)))
    members = stage(_member, family, spec(start.shape), options=(leaves,))
    point = members.program.result[0].program.arguments[0]
    target, domain = stage_scalar(logdensity, point), domain_for(point, domain)

    def bound_at(scaled: np.ndarray, explain: bool = True) -> Bound:
        log_prob, starts = _call(members, (scaled * unit).astype(start.dtype))
        return bound_of(Ratio(target, log_prob, domain), lambda: starts, _FINE, explain)

    with showing_progress(progress), reporter(Meter("tuning", "member")) as report:
        tried = SimpleNamespace(done=0)

        def cost(scaled: np.ndarray) -> float:
            with showing_progress(False):
                bound = jax.device_get(bound_at(scaled, explain=False))
            tried.done += 1
            report(tried)
            return (
                float(bound.log_bound)
                if not bound.status and np.isfinite(bound.log_bound)
                else np.inf
            )

        best = _minimum(cost, start / unit)
    bound = bound_at(best)
    params = jax.device_put(_unravel(leaves, (best * unit).astype(start.dtype)))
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


def _member(family: Any, flat: Array, like: Any) -> tuple[Staged, Staged]:
    proposal = family(_unravel(like, flat))
    return stage_log_prob(proposal, point_of(proposal)), starts_from(proposal)()


@compiled
def _call(fn: Staged, flat: Array) -> Any:
    return fn(flat)


def _unravel(like: Any, flat: Any) -> Any:
    leaves, structure = jax.tree.flatten(like)
    stops = np.cumsum([x.size for x in leaves])
    parts = (
        flat[stop - x.size : stop].reshape(x.shape) for x, stop in zip(leaves, stops, strict=True)
    )
    return jax.tree.unflatten(structure, parts)


def _minimum(cost: Callable[[np.ndarray], float], start: np.ndarray) -> np.ndarray:
    from scipy import optimize  # JAX depends on SciPy, but it is slow to import

    best = next((x for x in _around(start) if cost(x) < np.inf), None)
    if best is None:
        return start
    for reach in _REACHES:
        simplex = np.vstack([best, best + reach * np.diag(np.where(best == 0, 1, best))])
        options = {"initial_simplex": simplex, "xatol": 1e-3, "fatol": 5 * _FINE}
        best = optimize.minimize(cost, best, method="Nelder-Mead", options=options).x
    return best


def _around(start: np.ndarray) -> list[np.ndarray]:
    """The start, then ever further rescalings and shifts of each parameter and of all together."""
    which = np.unique(np.vstack([np.eye(start.size), np.ones(start.size)]), axis=0)
    points = [start]
    for k in (sign * size for size in _DOUBLINGS for sign in (1, -1)):
        points += [start * 2.0 ** (k * mask) for mask in which]
        points += [start + k * mask for mask in which]
    return points
