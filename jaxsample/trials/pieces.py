"""The piecewise table that every envelope becomes.

Each piece has a hat above the density, and a squeeze below it that is a fixed fraction of the hat.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsample.core.floats import limits, step
from jaxsample.core.record import Record
from jaxsample.trials.transforms import log1p
from jaxsample.xla.fusion import unfused
from jaxsample.xla.reductions import take


class Pieces(Record):
    """Intervals or boxes, each with a hat that is constant or exponential.

    Attributes:
        lower: The least float of each piece.
        upper: The greatest.
        log_hat: The hat at its highest in the piece.
        log_squeeze: The squeeze at that same point.
        log_mass: The hat's integral.
        slope: The slope of the log-hat, or `None` if every hat is constant.
    """

    lower: Array
    upper: Array
    log_hat: Array
    log_squeeze: Array
    log_mass: Array
    slope: Array | None = None

    def at(self, index: Any) -> "Pieces":
        return take(self, index)

    def peak(self) -> Array:
        """Where the hat is highest."""
        if self.slope is None:
            return self.lower
        return jnp.where(self.slope > 0, self.upper, self.lower)

    def log_hat_at(self, x: Array) -> Array:
        return self.log_hat if self.slope is None else self.log_hat + self.slope * (x - self.peak())

    def locate(self, u: Array) -> Array:
        """In each piece, the point with a share `u` of the hat's mass further from the peak."""
        origin, scale, curve = self._inverse()
        if self.slope is None:
            x = origin + (scale * (1 - u) - curve)
        else:  # the second form keeps a small `u` apart from 0, and so reaches far into a tail
            rest = jnp.exp(-decay(self.slope, self.upper - self.lower)[0])
            depth = jnp.where(rest > 0.5, jnp.log1p((1 - u) * curve), jnp.log(u + (1 - u) * rest))
            x = origin + scale * depth
        return jnp.clip(x, self.lower, self.upper)

    def scatter(self, index: Array, u: Array) -> Array:
        """Uniforms `u` as points of the pieces `index`, in few look-ups; not for steep hats."""
        origin, scale, curve = take(unfused(Pieces._inverse, self), index)
        return origin + (scale * u - curve if self.slope is None else scale * log1p(u * curve))

    def _inverse(self) -> tuple[Array, Array, Array]:
        """Coefficients of the hat's quantile function, which stays inside a constant piece."""
        if self.slope is not None:
            fall, length = decay(self.slope, self.upper - self.lower)
            return self.peak(), jnp.where(self.slope > 0, length, -length), jnp.expm1(-fall)
        # Each float stands for the reals that round to it, so the end ones get a whole share.
        # Measuring from the end nearer zero keeps the rounding of the sum within the far end's.
        flip = jnp.abs(self.lower) > jnp.abs(self.upper)
        near, far = jnp.where(flip, self.upper, self.lower), jnp.where(flip, self.lower, self.upper)
        outward = jnp.where(flip, -1, 1).astype(int)
        before, after = (near - step(near, -outward)) / 2, (step(far, outward) - far) / 2
        shrunk = 1 - 4 * limits().eps
        length = (far - near + before + jnp.where(jnp.isinf(after), 0, after)) * shrunk
        return near, length, before * shrunk

    def squeeze_share(self) -> Array:
        """squeeze / hat in each piece."""
        return jnp.where(self.log_squeeze > -jnp.inf, jnp.exp(self.log_squeeze - self.log_hat), 0)

    def masses(self) -> Array:
        """The hats' integrals, relative to the largest."""
        return jnp.exp(self.log_mass - jnp.max(self.log_mass))

    def log_total(self) -> Array:
        """The whole hat's integral."""
        return jnp.max(self.log_mass) + jnp.log(jnp.sum(self.masses()))

    def share(self, of_each: Array) -> Array:
        """The share of the hat's mass that a share of each piece, or a mask, makes up."""
        masses = self.masses()
        return jnp.sum(masses * of_each.astype(masses.dtype)) / jnp.sum(masses)

    def efficiency(self) -> Array:
        """The squeeze's mass over the hat's: a lower bound on the acceptance rate."""
        return self.share(self.squeeze_share())


def decay(slope: Array, width: Array) -> tuple[Array, Array]:
    """How far a line falls over `width`, and the distance in which it falls by 1.

    A level line is given a fall too slight to matter, so that it needs no formula of its own.
    """
    fall, least = jnp.abs(slope) * width, limits().eps
    return jnp.maximum(fall, least), jnp.where(fall > least, 1 / jnp.abs(slope), width / least)
