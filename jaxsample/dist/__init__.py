"""Distributions as pytrees: `.sample(key, shape)`, `.log_prob`, `.support`, `.cdf` and `.icdf`."""

from jaxsample.dist.cdf import from_cdf
from jaxsample.dist.discrete import from_weights
from jaxsample.dist.families import Cauchy, Exponential, Laplace, Normal, Uniform
from jaxsample.dist.lattice import from_logpmf
from jaxsample.dist.mixtures import mixture
from jaxsample.dist.numeric import from_logdensity
from jaxsample.dist.shaped import Beta, Gamma, MultivariateNormal, StudentT
from jaxsample.dist.tabulated import from_histogram, from_table
from jaxsample.dist.transformation import transform
from jaxsample.dist.truncation import truncate

__all__ = [
    "Beta",
    "Cauchy",
    "Exponential",
    "Gamma",
    "Laplace",
    "MultivariateNormal",
    "Normal",
    "StudentT",
    "Uniform",
    "from_cdf",
    "from_histogram",
    "from_logdensity",
    "from_logpmf",
    "from_table",
    "from_weights",
    "mixture",
    "transform",
    "truncate",
]
