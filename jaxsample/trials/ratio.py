"""The ratio of a target to a proposal, which rejection, importance and coupling all rest on."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsample.analysis.rounding import rounding_error, tolerance, value_and_error
from jaxsample.core.arguments import Domain, contains, domain_for
from jaxsample.core.record import Record
from jaxsample.core.status import Failure, Status, first_failure, missing, only_if
from jaxsample.tracing.staging import LogDensity, Staged, spec_of, stage_scalar
from jaxsample.trials.proposal import point_of, stage_log_prob
from jaxsample.xla.reductions import take


class Ratio(Record):
    """target / proposal, for a target that is zero outside `domain`."""

    target: Staged
    proposal: Staged
    domain: Domain | None

    @staticmethod
    def of(logdensity: LogDensity, proposal: Any, domain: Any = None) -> "Ratio":
        """Check and stage a user's arguments."""
        point = point_of(proposal)
        domain = domain_for(point, domain)
        return Ratio(stage_scalar(logdensity, point), stage_log_prob(proposal, point), domain)

    @property
    def point(self) -> Any:
        """The shape of one point."""
        return self.target.program.arguments[0]

    def log(self, x: Any) -> Array:
        """The log-ratio at a point that the proposal drew."""
        log_target, log_proposal = self.target(x), self.proposal(x)
        # A proposal can round onto its own pole or the end of its support; neither has mass.
        at_edge = jnp.isinf(log_proposal) & ((log_proposal > 0) | (log_target == -jnp.inf))
        return jnp.where(contains(self.domain, x) & ~at_edge, log_target - log_proposal, -jnp.inf)

    def error(self, x: Any) -> Array:
        """The rounding error of `log(x)`."""
        return rounding_error(self.target, x) + rounding_error(self.proposal, x)

    def map(self, points: Any, fn: Any) -> Any:
        """`vmap(fn)`, in bounded memory."""
        return max(self.target, self.proposal, key=lambda f: f.program.width).map(points, fn)

    def judge(self, x: Any, excess: Array) -> Array:
        """The failure shown by a point whose log-ratio is `excess` above the bound."""
        rounded = value_and_error(self.target, x)[0] == -jnp.inf
        return first_failure(
            (jnp.isnan(excess) & ~rounded, Status.NAN_DENSITY),
            (excess > tolerance(self.error(x)), Status.BOUND_VIOLATED),
        )

    def judge_worst(self, points: Any, excess: Array) -> Failure:
        """`judge`, for the highest of a vector."""
        if not excess.size:
            return Failure(jnp.zeros((), int), missing(spec_of(points, drop=1)))
        point, highest = take((points, excess), jnp.argmax(excess))
        status = self.judge(point, highest)
        return Failure(status, only_if(status != 0, point))
