"""What `js.truncated_multivariate_normal` reports."""

import dataclasses
from typing import ClassVar

from jax import Array

from jaxsample.core.status import Report, Status
from jaxsample.exact.boxes.ordering import Fault

_FAULTS = {
    Fault.NOT_FINITE: "mean or cov holds a NaN or an infinity.",
    Fault.EMPTY_BOX: "the box is empty: domain must have lower < upper in every coordinate.",
    Fault.NOT_SYMMETRIC: "cov is not symmetric. If it is a Cholesky factor L, pass L @ L.T.",
    Fault.NOT_POSITIVE_DEFINITE: "cov is not positive definite, in floats of this width. If it is "
    "nearly singular, add a little to its diagonal, or enable float64.",
}


class BoxInfo(Report):
    """What `truncated_multivariate_normal` did.

    Attributes:
        log_probability: The logarithm of the box's probability under the whole normal. It is
            estimated apart from the draws, and stands even if they ran out of trials.
        log_probability_stderr: Its standard error, which is the probability's relative error.
        log_bound: An upper bound on `log_probability`, up to rounding.
        acceptance_rate: Draws over trials. With no draws, it is the estimate of that.
    """

    log_probability: Array
    log_probability_stderr: Array
    log_bound: Array
    acceptance_rate: Array
    fault: Array = dataclasses.field(repr=False)

    _messages: ClassVar = {
        Status.OUT_OF_TRIALS: "a draw used up max_trials, at an acceptance of about "
        "{acceptance_rate}. Raise max_trials=, or use a chain: js.gibbs. For the box's probability "
        "alone, pass shape=0.",
        Status.PRECISION_LOSS: "the box is too many standard deviations from the mean, or cov too "
        "nearly singular, for floats of this width. Enable float64 with "
        "jax.config.update('jax_enable_x64', True).",
    }

    def _explain(self, status: Status) -> str:
        if status == Status.BAD_PARAMETER:
            return _FAULTS[Fault(int(self.fault))]
        return super()._explain(status)
