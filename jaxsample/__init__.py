"""Samplers for JAX: pure functions from a key and a log-density to draws and diagnostics."""

from jaxsample import dist, testing
from jaxsample.core.proposal import Proposal
from jaxsample.core.status import SamplingError, Status, check
from jaxsample.envelope.bound import find_bound
from jaxsample.envelope.tuning import tune_proposal
from jaxsample.exact.ars import ars
from jaxsample.exact.inversion import inversion
from jaxsample.exact.rejection import rejection
from jaxsample.exact.sample import build_envelope, sample

__all__ = [
    "Proposal",
    "SamplingError",
    "Status",
    "ars",
    "build_envelope",
    "check",
    "dist",
    "find_bound",
    "inversion",
    "rejection",
    "sample",
    "testing",
    "tune_proposal",
]
