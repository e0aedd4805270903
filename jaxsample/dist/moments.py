"""The mean and the variance of each kind of distribution that has them to hand."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsample.core.floats import real
from jaxsample.dist.base import Family
from jaxsample.dist.discrete import Weighted
from jaxsample.dist.families import Cauchy, Exponential, Laplace, Normal, Uniform
from jaxsample.dist.lattice import Lattice
from jaxsample.dist.mixtures import Mixture
from jaxsample.dist.numeric import Numeric
from jaxsample.dist.shaped import Beta, Gamma, MultivariateNormal, StudentT


class Moments(NamedTuple):
    """Of each entry of a point. NaN stands for a moment that does not exist."""

    mean: Array
    variance: Array


@functools.singledispatch
def moments(dist: Any) -> Moments:
    """For ours, or for a part from another library, which may give them as methods."""
    if not hasattr(dist, "variance"):
        raise NotImplementedError(f"{type(dist).__name__} has no formula for its moments")
    return Moments(*(m() if callable(m) else m for m in (dist.mean, dist.variance)))


def _student(d: StudentT) -> tuple[Any, Any]:
    variance = jnp.where(d.df > 2, d.scale**2 * d.df / (d.df - 2), jnp.inf)
    return jnp.where(d.df > 1, d.loc, jnp.nan), jnp.where(d.df > 1, variance, jnp.nan)


_FORMULAS: dict[type, Any] = {
    Uniform: lambda d: (d.low / 2 + d.high / 2, (d.high - d.low) ** 2 / 12),
    Normal: lambda d: (d.loc, d.scale**2),
    Laplace: lambda d: (d.loc, 2 * d.scale**2),
    Cauchy: lambda d: (d.loc * jnp.nan, d.scale * jnp.nan),
    Exponential: lambda d: (1 / d.rate, 1 / d.rate**2),
    Gamma: lambda d: (d.concentration / d.rate, d.concentration / d.rate**2),
    Beta: lambda d: (d.a / (d.a + d.b), d.a * d.b / (d.a + d.b) ** 2 / (d.a + d.b + 1)),
    StudentT: _student,
}


@moments.register
def _of_family(dist: Family) -> Moments:
    shape = dist._batch_shape()
    this, _ = dist._against(jnp.zeros(shape))
    formula = next(f for family, f in _FORMULAS.items() if isinstance(dist, family))
    return Moments(*(jnp.broadcast_to(m, shape) for m in formula(this)))


@moments.register
def _of_multivariate(dist: MultivariateNormal) -> Moments:
    return Moments(*jnp.broadcast_arrays(dist.mean, jnp.diagonal(dist.cov, axis1=-2, axis2=-1)))


@moments.register
def _of_table(dist: Numeric | Lattice) -> Moments:
    return Moments(dist.mean(), dist.std() ** 2)


@moments.register
def _of_weighted(dist: Weighted) -> Moments:
    values = jnp.arange(dist.log_probs.size) if dist.values is None else dist.values
    return _pooled(dist.log_probs, Moments(values.astype(real()), jnp.zeros(values.shape)))


@moments.register
def _of_mixture(dist: Mixture) -> Moments:
    parts = zip(*map(moments, dist.components), strict=True)
    return _pooled(dist.choice.log_probs, Moments(*(jnp.array(part, real()) for part in parts)))


def _pooled(log_weights: Array, parts: Moments) -> Moments:
    """The law of total variance, over the first axis."""
    weights = jnp.exp(log_weights).reshape(-1, *[1] * (parts.mean.ndim - 1))
    mean = jnp.sum(weights * parts.mean, 0)
    return Moments(mean, jnp.sum(weights * (parts.variance + (parts.mean - mean[None]) ** 2), 0))
