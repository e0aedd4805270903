"""The families with a shape parameter, and the multivariate normal."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special, stats

from jaxsample import random
from jaxsample.core.arguments import Shape, as_real, as_shape
from jaxsample.core.record import Record, is_concrete
from jaxsample.dist.base import Family, positive
from jaxsample.dist.families import log1p_square


class Gamma(Family):
    """Density proportional to x**(concentration - 1) exp(-rate x)."""

    concentration: Any
    rate: Any = 1.0
    _requirement = "a finite concentration > 0 and a finite rate > 0"

    @property
    def support(self) -> tuple[Any, Any]:
        return 0.0, np.inf

    def _valid(self) -> Any:
        return positive(self.concentration) & positive(self.rate)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return random.gamma(key, self.concentration, shape) / self.rate

    def _log_prob(self, x: Array) -> Array:
        # A stand-in keeps the NaN of a point outside the support from the gradient.
        a, x = self.concentration, jnp.where(x < 0, 1, x)
        return (
            special.xlogy(a - 1, x) - self.rate * x + (a * jnp.log(self.rate) - special.gammaln(a))
        )

    def _cdf(self, x: Array) -> Array:
        return special.gammainc(self.concentration, self.rate * x)


class Beta(Family):
    """Density proportional to x**(a - 1) (1 - x)**(b - 1)."""

    a: Any
    b: Any
    _requirement = "finite a > 0 and b > 0"

    @property
    def support(self) -> tuple[Any, Any]:
        return 0.0, 1.0

    def _valid(self) -> Any:
        return positive(self.a) & positive(self.b)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return random.beta(key, self.a, self.b, shape)

    def _log_prob(self, x: Array) -> Array:
        return stats.beta.logpdf(x, self.a, self.b)

    def _cdf(self, x: Array) -> Array:
        return special.betainc(self.a, self.b, x)


class StudentT(Family):
    """Student's t with `df` degrees of freedom, shifted and scaled."""

    df: Any
    loc: Any = 0.0
    scale: Any = 1.0
    _requirement = "a finite loc, and finite df > 0 and scale > 0"

    def _valid(self) -> Any:
        return positive(self.df) & positive(self.scale) & (abs(self.loc) < np.inf)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.loc + self.scale * random.t(key, self.df, shape)

    def _log_prob(self, x: Array) -> Array:
        unit = self.scale * jnp.sqrt(self.df)
        log_area = special.betaln(self.df / 2, 0.5) + jnp.log(unit)
        return -(self.df + 1) / 2 * log1p_square((x - self.loc) / unit) - log_area

    def _cdf(self, x: Array) -> Array:
        z = (x - self.loc) / self.scale
        # Near the middle df / (df + z**2) rounds to 1, so its complement is used there.
        near = z**2 < jnp.minimum(self.df, 4)
        a, b = jnp.where(near, 0.5, self.df / 2), jnp.where(near, self.df / 2, 0.5)
        part = special.betainc(a, b, jnp.where(near, z**2, self.df) / (self.df + z**2)) / 2
        tail = jnp.where(near, 0.5 - part, part)
        return jnp.where(z < 0, tail, 1 - tail)


class MultivariateNormal(Record):
    """Normal on vectors, with a positive definite covariance."""

    mean: Any
    cov: Any

    def __post_init__(self) -> None:
        mean, cov = as_real(self.mean, "mean"), as_real(self.cov, "cov")
        if not mean.ndim or cov.shape[-2:] != 2 * mean.shape[-1:]:
            raise ValueError(
                f"mean and cov must end in (n,) and (n, n); got {mean.shape}, {cov.shape}"
            )
        if is_concrete(cov) and not (np.isfinite(cov).all() and np.linalg.eigvalsh(cov).min() > 0):
            raise ValueError("cov must be positive definite")
        vars(self).update(mean=mean, cov=cov)

    @property
    def support(self) -> tuple[Any, Any]:
        """`(lower, upper)` of each coordinate."""
        return -np.inf, np.inf

    def sample(self, key: Array, shape: Shape = ()) -> Array:
        """Draws with axes `shape`, followed by those of `mean`."""
        batch = np.broadcast_shapes(self.mean.shape[:-1], self.cov.shape[:-2])
        return random.multivariate_normal(
            key, self.mean, self.cov, as_shape(shape, may_be_open=True) + batch
        )

    def log_prob(self, x: Any) -> Array:
        """The normalised log-density."""
        with jax.numpy_rank_promotion("allow"):
            # The inverse factor is a constant, so intervals can bound the product for
            # js.find_bound.
            factor = jnp.linalg.cholesky(self.cov)
            eye = jnp.broadcast_to(jnp.eye(factor.shape[-1], dtype=factor.dtype), factor.shape)
            whiten = jax.scipy.linalg.solve_triangular(factor, eye, lower=True)
            z = jnp.einsum(
                "...ij,...j->...i", whiten, as_real(x, "x") - self.mean, precision="highest"
            )
            log_volume = (
                jnp.log(jnp.diagonal(factor, axis1=-2, axis2=-1)) + math.log(2 * math.pi) / 2
            )
            return -jnp.sum(z**2 / 2, -1) - jnp.sum(log_volume, -1)
