"""The standard families on the line."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special

from jaxsample import random
from jaxsample.dist.base import Family, positive


class Uniform(Family):
    """Uniform between `low` and `high`."""

    low: Any = 0.0
    high: Any = 1.0
    _requirement = "finite low < high"

    @property
    def support(self) -> tuple[Any, Any]:
        return self.low, self.high

    def _valid(self) -> Any:
        return (-np.inf < self.low) & (self.low < self.high) & (self.high < np.inf)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return random.uniform(key, shape, minval=self.low, maxval=self.high)

    def _log_prob(self, x: Array) -> Array:
        return -jnp.log(self.high - self.low)

    def _cdf(self, x: Array) -> Array:
        return (x - self.low) / (self.high - self.low)

    def _icdf(self, u: Array) -> Array:
        return self.low + u * (self.high - self.low)


class _Located(Family):
    """`loc + scale * z`, for a standard `z` that is symmetric about 0."""

    loc: Any = 0.0
    scale: Any = 1.0
    _requirement = "a finite loc and a finite scale > 0"

    def _valid(self) -> Any:
        return (abs(self.loc) < np.inf) & positive(self.scale)

    def _standard(self, x: Array) -> Array:
        return (x - self.loc) / self.scale


class Normal(_Located):
    """Normal with mean `loc` and standard deviation `scale`."""

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.loc + self.scale * random.normal(key, shape)

    def _log_prob(self, x: Array) -> Array:
        return -(self._standard(x) ** 2) / 2 - (jnp.log(self.scale) + math.log(2 * math.pi) / 2)

    def _cdf(self, x: Array) -> Array:
        return special.ndtr(self._standard(x))

    def _icdf(self, u: Array) -> Array:
        return self.loc + self.scale * special.ndtri(u)


class Laplace(_Located):
    """Density proportional to exp(-|x - loc| / scale)."""

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.loc + self.scale * random.laplace(key, shape)

    def _log_prob(self, x: Array) -> Array:
        return -jnp.abs(self._standard(x)) - jnp.log(2 * self.scale)

    def _cdf(self, x: Array) -> Array:
        z = self._standard(x)
        tail = jnp.exp(jnp.where(z < 0, z, -z)) / 2
        return jnp.where(z < 0, tail, 1 - tail)

    def _icdf(self, u: Array) -> Array:
        depth = jnp.log(2 * jnp.where(u < 0.5, u, 1 - u))
        return self.loc + self.scale * jnp.where(u < 0.5, depth, -depth)


class Cauchy(_Located):
    """Density proportional to 1 / (1 + ((x - loc) / scale)**2)."""

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.loc + self.scale * random.cauchy(key, shape)

    def _log_prob(self, x: Array) -> Array:
        return -log1p_square(self._standard(x)) - jnp.log(math.pi * self.scale)

    def _cdf(self, x: Array) -> Array:
        return jnp.arctan2(jnp.ones_like(x), -self._standard(x)) / math.pi

    def _icdf(self, u: Array) -> Array:
        size = 1 / jnp.tan(math.pi * jnp.where(u < 0.5, u, 1 - u))
        return self.loc + self.scale * jnp.where(u < 0.5, -size, size)


def log1p_square(z: Array) -> Array:
    """log(1 + z**2), with no overflow."""
    size = jnp.abs(z)
    return jnp.log1p(jnp.minimum(size, 1e15) ** 2) + 2 * jnp.log(jnp.maximum(size / 1e15, 1))


class Exponential(Family):
    """Exponential with mean 1 / `rate`."""

    rate: Any = 1.0
    _requirement = "a finite rate > 0"

    @property
    def support(self) -> tuple[Any, Any]:
        return 0.0, np.inf

    def _valid(self) -> Any:
        return positive(self.rate)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return random.exponential(key, shape) / self.rate

    def _log_prob(self, x: Array) -> Array:
        return jnp.log(self.rate) - self.rate * x

    def _cdf(self, x: Array) -> Array:
        return -jnp.expm1(-self.rate * x)

    def _icdf(self, u: Array) -> Array:
        return -jnp.log1p(-u) / self.rate
