"""Samplers for JAX: pure functions from a key and a log-density to draws and diagnostics."""

from jaxsample import classic, dist, interop, parallel, plot, random, testing
from jaxsample import stored as stored
from jaxsample.chains import kernels
from jaxsample.chains.cftp import cftp
from jaxsample.chains.gibbs import gibbs
from jaxsample.chains.independence import independence
from jaxsample.chains.metropolis import metropolis
from jaxsample.chains.monotone import monotone_cftp
from jaxsample.chains.perfect import perfect_metropolis
from jaxsample.core.status import SamplingError, Status, check
from jaxsample.envelope.bound import find_bound
from jaxsample.envelope.tuning import tune_proposal
from jaxsample.estimate import diagnostics
from jaxsample.estimate.expectation import expectation
from jaxsample.estimate.importance import importance, sir
from jaxsample.estimate.resampling import resample
from jaxsample.estimate.summary import summary
from jaxsample.exact.ars import ars
from jaxsample.exact.boxes.sample import truncated_multivariate_normal
from jaxsample.exact.complement import acceptance_complement, almost_flat
from jaxsample.exact.composition import compose
from jaxsample.exact.inversion import inversion
from jaxsample.exact.regions import ratio_of_uniforms, uniform_on
from jaxsample.exact.rejection import rejection
from jaxsample.exact.sample import build_envelope, sample
from jaxsample.tracing.host import from_numpy
from jaxsample.trials.proposal import Proposal

__all__ = [
    "Proposal",
    "SamplingError",
    "Status",
    "acceptance_complement",
    "almost_flat",
    "ars",
    "build_envelope",
    "cftp",
    "check",
    "classic",
    "compose",
    "diagnostics",
    "dist",
    "expectation",
    "find_bound",
    "from_numpy",
    "gibbs",
    "importance",
    "independence",
    "interop",
    "inversion",
    "kernels",
    "metropolis",
    "monotone_cftp",
    "parallel",
    "perfect_metropolis",
    "plot",
    "random",
    "ratio_of_uniforms",
    "rejection",
    "resample",
    "sample",
    "sir",
    "summary",
    "testing",
    "truncated_multivariate_normal",
    "tune_proposal",
    "uniform_on",
]
