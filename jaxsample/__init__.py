"""Samplers for JAX: pure functions from a key and a log-density to draws and diagnostics."""

from jaxsample import testing
from jaxsample.core.proposal import Proposal
from jaxsample.core.status import SamplingError, Status, check
from jaxsample.exact.ars import ars
from jaxsample.exact.rejection import rejection

__all__ = ["Proposal", "SamplingError", "Status", "ars", "check", "rejection", "testing"]
