"""Standard variates with the signatures of `jax.random`: faster, and right in the tails.

A parameter that is out of range gives NaN, or an integer type's minimum. The keywords `method` and
`mode`, by which `jax.random` trades accuracy for speed, change nothing here.
"""

from jaxsample.random.counts import categorical, geometric, poisson
from jaxsample.random.direct import (
    cauchy,
    exponential,
    laplace,
    logistic,
    multivariate_normal,
    normal,
    stable,
    uniform,
)
from jaxsample.random.gammas import beta, chisquare, dirichlet, gamma, loggamma, t
from jaxsample.random.truncated import truncated_normal

__all__ = [
    "beta",
    "categorical",
    "cauchy",
    "chisquare",
    "dirichlet",
    "exponential",
    "gamma",
    "geometric",
    "laplace",
    "loggamma",
    "logistic",
    "multivariate_normal",
    "normal",
    "poisson",
    "stable",
    "t",
    "truncated_normal",
    "uniform",
]
