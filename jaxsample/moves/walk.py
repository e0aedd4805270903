"""The Gaussian random walk."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxsample.core.arguments import as_arrays, as_real
from jaxsample.core.floats import real
from jaxsample.core.record import Record, is_concrete, size_of
from jaxsample.core.status import Status, first_failure
from jaxsample.dist import MultivariateNormal, Normal
from jaxsample.moves.driver import Kernel, State, Tally, accept_or_stay
from jaxsample.moves.improper import fails_to_fall
from jaxsample.trials.bits import Stream
from jaxsample.trials.transforms import normal_of
from jaxsample.xla.fusion import unfused


class Walk(Record):
    """Gaussian steps of `factor @ z` in the flattened position; a vector `factor` is a diagonal."""

    factor: Array

    @staticmethod
    def of(scale: Any, point: Any) -> "Walk":
        """From a user's scale: by default the best for a standard normal (Gelman et al. 1996)."""
        size = size_of(point)
        scale = best_scale(size) if scale is None else scale
        if isinstance(scale, int | float) or getattr(scale, "shape", None) == ():
            scale = as_real(scale, "scale")
            factor = (jnp if isinstance(scale, jax.Array) else np).full(size, scale)
        else:
            try:
                parts = jax.tree.map(
                    lambda s, x: jnp.broadcast_to(s, x.shape).astype(real()),
                    as_arrays(scale, "scale"),
                    point,
                )
            except ValueError:
                raise ValueError(
                    f"scale must be a number, or be shaped as init is: {point}"
                ) from None
            factor = ravel_pytree(parts)[0]
        if is_concrete(factor) and not np.all((np.asarray(factor) > 0) & np.isfinite(factor)):
            raise ValueError(f"scale must be positive and finite; got {scale}")
        return Walk(factor)

    @property
    def cov(self) -> Array:
        """The covariance of a step."""
        factor = self.factor if self.factor.ndim == 2 else jnp.diag(self.factor)
        return jnp.matmul(factor, factor.T, precision="highest")

    def __call__(self, x: Any) -> Any:
        """The distribution of the next point, for a position that is a scalar or a vector."""
        if jnp.ndim(x):
            return MultivariateNormal(x, self.cov)
        return Normal(x, self.factor.reshape(()))

    def steps(self, z: Array) -> Array:
        """From standard normals along the last axis."""
        if self.factor.ndim == 2:
            return jnp.matmul(z, self.factor.T, precision="highest")
        return z * jnp.broadcast_to(self.factor, z.shape)


def best_scale(size: int) -> float:
    return 2.38 / math.sqrt(max(size, 1))


def normals(stream: Stream, shape: tuple[int, ...]) -> Array:
    # Drawn flat, since XLA vectorises only the last axis, and a position's is short.
    return unfused(lambda s: normal_of(s, 1, (math.prod(shape),), real()), stream).reshape(shape)


def shifted(position: Any, step: Array) -> Any:
    flat, unravel = ravel_pytree(position)
    return unravel(flat + step)


class WalkKernel(Kernel):
    """Metropolis steps of a `Walk`."""

    walk: Walk

    def noise(self, stream: Stream, shape: tuple[int, ...], like: Any) -> Any:
        steps = self.walk.steps(normals(stream, (*shape, size_of(like))))
        return steps, stream.log_uniform(0, shape)

    def move(self, state: State, noise: Any) -> tuple[State, Tally]:
        new = shifted(state.position, noise[0])
        return accept_or_stay(state, State(new, self.target(new)), noise[1])

    def improper(self, position: Any) -> Array:
        return fails_to_fall(self.target, position)

    def status(self) -> Array:
        factor = self.walk.factor
        sizes = jnp.diagonal(factor) if factor.ndim == 2 else factor
        return first_failure((~jnp.all((sizes > 0) & (sizes < jnp.inf)), Status.BAD_PARAMETER))
