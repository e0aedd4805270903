"""Samplers for JAX: pure functions from a key and a log-density to draws and diagnostics."""

from jaxsample import classic, dist, random, testing
from jaxsample.core.proposal import Proposal
from jaxsample.core.status import SamplingError, Status, check
from jaxsample.envelope.bound import find_bound
from jaxsample.envelope.tuning import tune_proposal
from jaxsample.exact.ars import ars
from jaxsample.exact.complement import acceptance_complement, almost_flat
from jaxsample.exact.composition import compose
from jaxsample.exact.inversion import inversion
from jaxsample.exact.regions import ratio_of_uniforms, uniform_on
from jaxsample.exact.rejection import rejection
from jaxsample.exact.sample import build_envelope, sample

__all__ = [
    "Proposal",
    "SamplingError",
    "Status",
    "acceptance_complement",
    "almost_flat",
    "ars",
    "build_envelope",
    "check",
    "classic",
    "compose",
    "dist",
    "find_bound",
    "inversion",
    "random",
    "ratio_of_uniforms",
    "rejection",
    "sample",
    "testing",
    "tune_proposal",
    "uniform_on",
]
