"""All of `jax.random`, and some laws that it lacks: faster, and right in the tails.

`from jaxsample import random` stands in for `from jax import random`. A parameter that is out of
range gives NaN, or an integer type's minimum. The keywords `method` and `mode`, by which
`jax.random` trades accuracy for speed, change nothing here.
"""

from jaxsample.random import inherited
from jaxsample.random.augmentation import polya_gamma
from jaxsample.random.choices import bernoulli, categorical, choice
from jaxsample.random.counts import geometric, negative_binomial, poisson, zipf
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
from jaxsample.random.directions import vonmises, vonmises_fisher
from jaxsample.random.elementary import (
    double_sided_maxwell,
    gumbel,
    lognormal,
    maxwell,
    pareto,
    rayleigh,
    triangular,
    wald,
    weibull_min,
)
from jaxsample.random.gammas import beta, chisquare, dirichlet, f, gamma, loggamma, t
from jaxsample.random.inherited import *  # noqa: F403 (its names depend on the release of JAX)
from jaxsample.random.norms import ball, generalized_normal
from jaxsample.random.truncated import truncated_normal
from jaxsample.random.urns import binomial, hypergeometric, multinomial

__all__ = [
    "ball",
    "bernoulli",
    "beta",
    "binomial",
    "categorical",
    "cauchy",
    "chisquare",
    "choice",
    "dirichlet",
    "double_sided_maxwell",
    "exponential",
    "f",
    "gamma",
    "generalized_normal",
    "geometric",
    "gumbel",
    "hypergeometric",
    "laplace",
    "loggamma",
    "logistic",
    "lognormal",
    "maxwell",
    "multinomial",
    "multivariate_normal",
    "negative_binomial",
    "normal",
    "pareto",
    "poisson",
    "polya_gamma",
    "rayleigh",
    "stable",
    "t",
    "triangular",
    "truncated_normal",
    "uniform",
    "vonmises",
    "vonmises_fisher",
    "wald",
    "weibull_min",
    "zipf",
    *inherited.__all__,
]
