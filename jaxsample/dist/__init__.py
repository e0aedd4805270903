"""Distributions as pytrees: `.sample(key, shape)`, `.log_prob`, `.support`, `.cdf` and `.icdf`."""

from jaxsample.dist.families import Cauchy, Exponential, Laplace, Normal, Uniform

__all__ = ["Cauchy", "Exponential", "Laplace", "Normal", "Uniform"]
