"""The distrax side of `to_distrax`."""

import math
from collections.abc import Callable
from typing import Any

import distrax
import jax
import jax.numpy as jnp
from jax import Array

from jaxsample.dist.moments import moments


class AsDistrax(distrax.Distribution):
    """A jaxsample distribution. One that `vmap` returns has its lanes as leading batch axes."""

    def __init__(
        self, dist: Any, batch_shape: tuple[int, ...], event_shape: tuple[int, ...]
    ) -> None:
        self.dist, self._shapes = dist, (batch_shape, event_shape)
        self._marker = jnp.zeros(())  # takes the shape of the lanes

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self._marker.shape + self._shapes[0]

    @property
    def event_shape(self) -> tuple[int, ...]:
        return self._shapes[1]

    def _sample_n(self, key: Any, n: int) -> Array:
        lanes = self._marker.shape
        keys = jax.random.split(key, lanes) if lanes else key
        draws = self._in_each_lane(lambda dist, key: dist.sample(key, (n,)), keys)
        return jnp.moveaxis(draws, len(lanes), 0)

    def log_prob(self, value: Any) -> Array:
        return self._at(lambda dist, x: dist.log_prob(x), value)

    def cdf(self, value: Any) -> Array:
        return self._at(lambda dist, x: dist.cdf(x), value)

    def median(self) -> Array:
        return self._in_each_lane(lambda dist: dist.icdf(0.5))

    def mean(self) -> Array:
        return self._in_each_lane(moments).mean

    def variance(self) -> Array:
        return self._in_each_lane(moments).variance

    def _in_each_lane(self, fn: Callable[..., Any], *args: Any) -> Any:
        for _ in self._marker.shape:
            fn = jax.vmap(fn)
        return fn(self.dist, *args)

    def _at(self, fn: Callable[[Any, Any], Array], value: Any) -> Array:
        lanes, one = self._marker.shape, self.batch_shape + self.event_shape
        if not lanes:
            return fn(self.dist, value)
        shape = jnp.broadcast_shapes(jnp.shape(value), one)
        leading = shape[: len(shape) - len(one)]
        points = jnp.broadcast_to(jnp.asarray(value), shape).reshape(math.prod(leading), *one)
        found = self._in_each_lane(fn, jnp.moveaxis(points, 0, len(lanes)))
        return jnp.moveaxis(found, len(lanes), 0).reshape(leading + self.batch_shape)
