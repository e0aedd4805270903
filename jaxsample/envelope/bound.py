"""A bound on target / proposal: proved where intervals can follow both, and else searched for."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample.core.arguments import Domain, as_scalar
from jaxsample.core.floats import is_float, limits, spread_over, within_floats
from jaxsample.core.progress import showing_progress
from jaxsample.core.record import Record, is_concrete
from jaxsample.core.status import Failure, Report, Status, first_failure, raise_if_failed
from jaxsample.envelope.branching import Supremum, blaming_overflow, branch_and_bound
from jaxsample.envelope.growth import TOLERANCE
from jaxsample.envelope.measuring import warn_if_uncertified
from jaxsample.envelope.search import STARTS, climb
from jaxsample.tracing.compiled import compiled, stopped
from jaxsample.tracing.staging import LogDensity, Staged
from jaxsample.trials.proposal import ProposalLike, stage_sampler
from jaxsample.trials.ratio import Ratio
from jaxsample.trials.retry import choose

MAX_DIMENSION = 4
_IN_A_TAIL = 1e3  # a ratio that runs away further out than this is blamed on the tails


class Bound(Report):
    """A bound on `logdensity(x) - proposal.log_prob(x)`.

    Attributes:
        log_bound: The bound; infinite or NaN after a failure.
        argmax: The point with the highest ratio that was seen.
        certified: Whether the bound is proved, up to rounding, and not only searched for.
        log_ratio: The log-ratio at `argmax`.
    """

    log_bound: Array
    argmax: Any
    certified: Array
    log_ratio: Array

    _messages: ClassVar = {Status.BAD_PARAMETER: "domain is empty, or the proposal is NaN."}

    def _explain(self, status: Status) -> str:
        if status != Status.UNBOUNDED_RATIO:
            return super()._explain(status)
        return explain_unbounded(self.point, self._where(), self.log_ratio)


def explain_unbounded(point: Any, where: str, log_ratio: Array) -> str:
    """Where a ratio has no bound, and what kind of proposal would do."""
    size = max(float(jnp.max(jnp.abs(leaf))) for leaf in jax.tree.leaves(point))
    if size > _IN_A_TAIL:
        return (
            f"target / proposal grows without bound in the tails (seen at x = {where}). Use a "
            "proposal with heavier tails, such as a Cauchy or a Student's t, or a finite domain=. "
            "If none will do, check that the target is a logarithm, with the right sign."
        )
    if log_ratio == jnp.inf:
        return (
            f"target / proposal is infinite at x = {where}: the target has a pole there, or has "
            "mass where the proposal has none. Use a proposal that covers it, or cut it off with "
            "domain=."
        )
    return (
        f"target / proposal grows without bound towards a pole or an end at x = {where}. Use a "
        "proposal with a pole at least as strong there, such as a beta or a gamma, or js.sample."
    )


def find_bound(
    logdensity: LogDensity,
    proposal: ProposalLike,
    *,
    domain: Domain | None = None,
    progress: bool = False,
    throw: bool = True,
) -> Bound:
    """A bound on `logdensity(x) - proposal.log_prob(x)`, for `js.rejection`.

    For real points of up to four dimensions it is never below the supremum, and within 0.01 of it,
    also where that is only a limit. For other points it comes from a multi-start gradient search,
    and `certified` is false. `proposal.log_prob` must be `-inf` or NaN outside the proposal's
    support, or else `domain` must lie within that support.

    Raises:
        SamplingError: `UNBOUNDED_RATIO`, `NAN_DENSITY`, `NO_MASS` or `BAD_PARAMETER`.

    >>> bound = js.find_bound(lambda x: -x**2 / 2, js.dist.Laplace(0, 1))
    >>> print(f"{bound.log_bound:.1f} {abs(bound.argmax):.1f}")
    1.2 1.0
    """
    with showing_progress(progress):
        bound = bound_of(Ratio.of(logdensity, proposal, domain), starts_from(proposal))
    raise_if_failed(bound, throw)
    return bound


def starts_from(proposal: Any) -> Callable[[], Staged]:
    """A sampler of the points from which a search starts, to be staged only if there is one."""
    return lambda: stage_sampler(proposal, (STARTS,))


def bound_of(
    ratio: Ratio, starts: Callable[[], Staged], tolerance: float = TOLERANCE, explain: bool = True
) -> Bound:
    """`find_bound` on staged arguments. To `explain` a failure compiles one more part."""
    point, ratio = ratio.point, stopped(ratio)
    plain = isinstance(point, jax.ShapeDtypeStruct) and point.dtype == limits().dtype
    small = plain and point.ndim <= 1 and point.size <= MAX_DIMENSION
    if not (small and warn_if_uncertified(ratio.target, ratio.proposal)):
        return _search(ratio, stopped(starts()))
    found = branch_and_bound(ratio, tolerance=tolerance)
    bound = _report(blaming_overflow(ratio, found) if explain else found)
    if not is_concrete(bound) or np.asarray(bound.certified) or np.asarray(bound.status):
        return bound
    searched = _search(ratio, stopped(starts()))  # the proof was left unfinished
    return searched if float(searched.log_bound) > float(bound.log_bound) else bound


def supremum(
    logdensity: Any,
    domain: Domain,
    tolerance: float = TOLERANCE,
    *,
    centre: Any = 0.0,
    power: Any = 0.0,
) -> Bound:
    """A bound on `logdensity(x) + power * log|x - centre|`, for a scalar `x`."""
    weight = _PowerLaw(centre, power, domain)
    return bound_of(Ratio.of(logdensity, weight, domain), starts_from(weight), tolerance)


class _PowerLaw(Record):
    """Stands as the proposal of a ratio. Its draws are only the starts of a search."""

    centre: Any
    power: Any
    domain: Domain

    def sample(self, _: Array, shape: tuple[int, ...]) -> Array:
        return spread_over(*within_floats(self.domain), jnp.arange(math.prod(shape))).reshape(shape)

    def log_prob(self, x: Array) -> Array:
        return jnp.where(self.power == 0, 0, -self.power * jnp.log(jnp.abs(x - self.centre)))


def given_or_found(log_bound: Any, ratio: Ratio, proposal: Any, throw: bool) -> Bound:
    """The bound that a sampler is to use, from its argument `log_bound`."""
    if log_bound is None:
        bound = bound_of(ratio, starts_from(proposal))
        raise_if_failed(bound, throw)
        return bound
    log_bound, fine = as_scalar(log_bound, "log_bound"), np.zeros((), jnp.result_type(int))
    return Bound(log_bound, None, np.False_, log_bound, status=fine)  # type: ignore[arg-type]


def status_of(bound: Bound, ratio: Ratio) -> Array:
    """Whether a sampler can use this bound."""
    unusable = ~jnp.isfinite(bound.log_bound)
    if ratio.domain:
        ordered = jnp.less if is_float(ratio.domain[0]) else jnp.less_equal
        unusable |= ~jnp.all(ordered(*ratio.domain))
    return first_failure(bound.status, (unusable, Status.BAD_PARAMETER))


def point_of_failure(bound: Bound, otherwise: Any) -> Any:
    """Where the search for the bound failed, if it did."""
    return otherwise if bound.point is None else choose(bound.status != 0, bound.point, otherwise)


@compiled
def _search(ratio: Ratio, sampler: Staged) -> Bound:
    argmax, log_ratio, status = climb(ratio, sampler)
    log_bound = log_ratio + TOLERANCE + 4 * ratio.error(argmax)
    return _report(Supremum(log_bound, argmax, log_ratio, jnp.bool(False), Failure(status, argmax)))


@compiled
def _report(found: Supremum) -> Bound:
    status, point = found.failure
    failed = jnp.where(status == int(Status.UNBOUNDED_RATIO), jnp.inf, jnp.nan)
    log_bound = jnp.where(status == 0, found.log_bound, failed)
    return Bound(
        log_bound, found.argmax, found.certified, found.log_ratio, status=status, point=point
    )
