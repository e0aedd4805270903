"""The distrax side of `to_distrax`."""

from typing import Any

import distrax
from jax import Array


class AsDistrax(distrax.Distribution):
    """A jaxsample distribution."""

    def __init__(
        self, dist: Any, batch_shape: tuple[int, ...], event_shape: tuple[int, ...]
    ) -> None:
        self.dist, self._shapes = dist, (batch_shape, event_shape)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self._shapes[0]

    @property
    def event_shape(self) -> tuple[int, ...]:
        return self._shapes[1]

    def _sample_n(self, key: Any, n: int) -> Array:
        return self.dist.sample(key, (n,))

    def log_prob(self, value: Any) -> Array:
        return self.dist.log_prob(value)

    def cdf(self, value: Any) -> Array:
        return self.dist.cdf(value)

    def median(self) -> Array:
        return self.dist.icdf(0.5)
