"""Densities on the line with their laws, and ones that must fail with their statuses."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import stats as jstats
from scipy import stats

from tests.helpers import quadrature_cdf

INF = np.inf
LINE, POSITIVE, UNIT = (-INF, INF), (0, INF), (0, 1)


def normal(x):
    return -(x**2) / 2


def by_quadrature(fn, domain, lower, upper):
    return lambda x: fn(x, jnp), domain, quadrature_cdf(lambda x: fn(x, np), lower, upper)


def beta(a, b):
    return lambda x: (a - 1) * jnp.log(x) + (b - 1) * jnp.log1p(-x), UNIT, stats.beta(a, b).cdf


def modes(x):
    return jnp.stack([normal(x), normal((x - 1000) / 0.05) - np.log(0.05).item()])


def modes_cdf(x):
    return (stats.norm.cdf(x) + stats.norm.cdf(x, 1000, 0.05)) / 2


def strong_pole_cdf(x):
    """`x / 3` is flushed to zero below three times the least float, so the pole's atom is there."""
    return np.where(
        x < 3 * float(jnp.finfo(jnp.result_type(float)).tiny), 0, stats.gamma.cdf(x, 0.02, scale=3)
    )


GOOD = {
    "normal": (normal, LINE, stats.norm.cdf),
    "cauchy": (lambda x: -jnp.log1p(x * x), LINE, stats.cauchy.cdf),
    "heavier": (lambda x: -1.25 * jnp.log(x), (1, INF), stats.pareto(0.25).cdf),
    "tiny": (lambda x: normal(x / 1e-20 - 3), LINE, stats.norm(3e-20, 1e-20).cdf),
    "huge": (lambda x: normal(x / 1e20 + 3), LINE, stats.norm(-3e20, 1e20).cdf),
    "a slope that overflows": (lambda x: jnp.log(0.5 / jnp.sqrt(x)), UNIT, stats.beta(0.5, 1).cdf),
    "far spike": (lambda x: normal(x - 1e6), LINE, stats.norm(1e6).cdf),
    "far tail": (normal, (8, 9), stats.truncnorm(8, 9).cdf),
    "pole at 0": beta(0.2, 1.1),
    "pole at 1": beta(1.1, 0.2),
    "two poles": beta(0.5, 0.5),
    "strong pole": (
        lambda x: jstats.gamma.logpdf(x, 0.02, scale=3),
        LINE,
        strong_pole_cdf,
    ),
    "undeclared pole": (lambda x: jstats.beta.logpdf(x, 1.1, 0.2), LINE, stats.beta(1.1, 0.2).cdf),
    "inner pole": (
        lambda x: -0.8 * jnp.log(jnp.abs(x - 3)) - jnp.abs(x - 3),
        LINE,
        stats.dgamma(0.2, 3).cdf,
    ),
    "logaddexp": (lambda x: jnp.logaddexp(*modes(x)), LINE, modes_cdf),
    "logsumexp": (lambda x: jax.nn.logsumexp(modes(x)), LINE, modes_cdf),
    "log of a sum": (lambda x: jnp.log(jnp.sum(jnp.exp(modes(x)))), LINE, modes_cdf),
    "flat": (lambda x: 0.0 * x, UNIT, stats.uniform.cdf),
    "exponential": (lambda x: -x, POSITIVE, stats.expon.cdf),
    "inf - inf": by_quadrature(lambda x, np: x**2 - x**4, LINE, -4, 4),
    "both rims": by_quadrature(lambda x, np: -2 * np.log(x) - 1 / x - x, POSITIVE, 0, 30),
    "poisson regression": by_quadrature(
        lambda b, np: sum(y * b * x - np.exp(b * x) for x, y in [(0.5, 9), (-0.3, 0), (1.5, 30)]),
        LINE,
        0,
        4,
    ),
    "planck": by_quadrature(lambda x, np: np.log(x**3 / (np.exp(x) - 1)), POSITIVE, 0, 40),
    "oscillating": by_quadrature(
        lambda x, np: normal(x) + np.log(1.1 + np.sin(9 * x)), LINE, -8, 8
    ),
    "gap and jump": by_quadrature(
        lambda x, np: np.where(np.abs(x) > 0.7, normal(x) + np.where(x > 1.3, 1.0, 0.0), -INF),
        LINE,
        -8,
        8,
    ),
    "steep": by_quadrature(
        lambda v, np: 600 * v - 550 * np.log(np.exp(v) + 0.5) - 2 * np.sqrt(0.5 + np.exp(v)),
        LINE,
        5,
        10,
    ),
}
BAD = {
    "nan": (lambda x: x * jnp.nan, LINE, "NAN_DENSITY"),
    "log of a negative": (lambda x: jnp.log(x) - x, LINE, "NAN_DENSITY"),
    "nan past an end": (lambda x: jnp.log(1 - x), POSITIVE, "NAN_DENSITY"),
    "nothing": (lambda x: jnp.full_like(x, -INF), LINE, "NO_MASS"),
    "level": (lambda x: 0 * x, LINE, "NOT_INTEGRABLE"),
    "not a logarithm": (lambda x: jnp.exp(normal(x)), LINE, "NOT_INTEGRABLE"),
    "wrong sign": (lambda x: x**2, LINE, "NOT_INTEGRABLE"),
    "rising": (lambda x: x, POSITIVE, "NOT_INTEGRABLE"),
    "1 / x tail": (lambda x: -jnp.log(x), (1, INF), "NOT_INTEGRABLE"),
    "1 / x pole": (lambda x: -jnp.log(x), UNIT, "NOT_INTEGRABLE"),
    "1 / x pole at 1": (lambda x: -jnp.log1p(-x), UNIT, "NOT_INTEGRABLE"),
    "a tail hidden by overflow": (lambda x: -jnp.log1p(x**2) / 2, LINE, "NOT_INTEGRABLE"),
    "tails lost to underflow": (
        lambda x: jnp.log(2 * jnp.exp(normal(x) + np.log(jnp.finfo(x.dtype).tiny).item() + 3)),
        LINE,
        "PRECISION_LOSS",
    ),
    "narrower than a float": (lambda x: normal((x - 1e6) * 1e12), LINE, "PRECISION_LOSS"),
    "empty": (normal, (1, 0), "BAD_PARAMETER"),
}
CASES = GOOD | BAD


def switched(cases, index):
    """The case at a traced index, so that all the cases share one compilation."""
    functions, domains, _ = zip(*cases.values(), strict=True)
    return lambda x: lax.switch(index, functions, x), tuple(jnp.array(domains, float)[index])
