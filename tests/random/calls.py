"""The samplers that `js.random` implements, and some parameters for each."""

import jax.numpy as jnp
import numpy as np

import jaxsample as js

OURS = sorted(set(js.random.__all__) - set(js.random.inherited.__all__))

PARAMETERS = {
    **dict.fromkeys(["gamma", "loggamma", "chisquare", "t", "poisson", "pareto", "zipf"], (2.0,)),
    **dict.fromkeys(["rayleigh", "wald", "lognormal", "generalized_normal"], (2.0,)),
    **dict.fromkeys(["beta", "f", "weibull_min", "double_sided_maxwell"], (1.0, 2.0)),
    **dict.fromkeys(["vonmises", "polya_gamma"], (1.0, 2.0)),
    **dict.fromkeys(["binomial", "negative_binomial"], (30, 0.5)),
    **dict.fromkeys(["geometric", "bernoulli"], (0.5,)),
    "ball": (2,),
    "categorical": (np.float32([0, 1]),),
    "choice": (3,),
    "dirichlet": (np.float32([1, 2]),),
    "hypergeometric": (30, 40, 35),
    "multinomial": (30.0, np.float32([0.25, 0.75])),
    "multivariate_normal": (np.zeros(2, np.float32), np.eye(2, dtype=np.float32)),
    "stable": (1, 0),
    "triangular": (0.0, 1.0, 3.0),
    "truncated_normal": (0.0, 1.0),
    "vonmises_fisher": ([0, 0, 1], 2),
}


def variate(name):
    """A function from a key and a count to that many draws."""
    draw, parameters = getattr(js.random, name), PARAMETERS.get(name, ())
    if name == "multinomial":  # whose `shape` differs between releases of JAX
        return lambda key, n: draw(key, jnp.full(n, 30), parameters[1])
    extra = {"p": [1, 2, 3]} if name == "choice" else {}
    return lambda key, n: draw(key, *parameters, shape=(n,), **extra)


VARIATES = {name: variate(name) for name in OURS}
