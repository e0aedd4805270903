"""The standard normal on an interval: its mass, its moments and a draw, however far out or narrow.

Most intervals are inverted, so that a lattice of uniforms keeps its evenness. Those on which
inversion would lose digits are left to `js.random.truncated_normal`.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import special

from jaxsample.core.floats import limits, real
from jaxsample.random.truncated import masses, quantile, truncated_normal
from jaxsample.trials.retry import choose, in_any_lane
from jaxsample.trials.transforms import side_and_tail

NO_END = 1e15
"""It stands for an infinite end, so that no inf - inf arises. Its square fits a float32."""

_FAR = 8.0  # beyond it, the tail's mass times the least uniform would underflow in float32
_GENTLE = 0.2  # a fall of the log-density across an interval, which four nodes integrate exactly
_NODES, _WEIGHTS = (x.tolist() for x in np.polynomial.legendre.leggauss(4))
_ROOT_TWO_PI = math.sqrt(2 * math.pi)


class Moments(NamedTuple):
    """Of the standard normal on an interval."""

    log_mass: Array
    mean: Array
    variance: Array  # rough in a far tail: only Newton's steps use it


class Variate(NamedTuple):
    """A draw on an interval."""

    value: Array
    offset: Array  # from the lower end; it keeps its digits if the interval `is_thin`
    log_mass: Array


def is_thin(width: Array) -> Array:
    """Whether the log-density across an interval is a line, to within rounding."""
    return width < float(limits().eps) ** 0.5


class Interval(NamedTuple):
    """From `near` to `far`, mirrored if `side` is -1 so that `far >= abs(near)`."""

    near: Array
    far: Array
    width: Array  # given apart, since the ends' difference may have lost its digits
    side: Array

    @staticmethod
    def of(lower: Array, upper: Array, width: Array) -> "Interval":
        side = jnp.where(-lower > upper, -1, 1).astype(real())
        return Interval(jnp.maximum(lower, -upper), jnp.maximum(upper, -lower), width, side)

    def moments(self) -> Moments:
        mass, scaled, hard = masses(self.near, self.far)[1], self._scaled_mass(), self._is_hard()
        at_near = jnp.where(hard, 1 / scaled, jnp.exp(-(self.near**2) / 2) / _ROOT_TWO_PI / mass)
        mean = -at_near * jnp.expm1(-self._fall())
        variance = 1 + at_near * (self.near - self.far * jnp.exp(-self._fall())) - mean**2
        variance = jnp.where(hard, 1 / (self.near**2 + 12 / self.width**2), variance)
        log_mass = jnp.where(hard, self._log_of(scaled), jnp.log(mass))
        return Moments(log_mass, self.side * mean, jnp.clip(variance, 0, 1))

    def draw(self, words: tuple[Array, Array], key: Array) -> Variate:
        """The quantile that two random words name; or on a hard interval, a draw from `key`."""
        end, tail = side_and_tail(*words, real())
        from_far, hard = end * self.side > 0, self._is_hard()

        def where_hard(easy: Variate) -> Variate:
            return choose(hard, self._carefully(jnp.where(from_far, 1 - tail, tail), key), easy)

        value, mass = quantile(self.near, self.far, from_far, tail)
        drawn = Variate(value, jnp.zeros_like(value), jnp.log(mass))
        drawn = lax.cond(in_any_lane(jnp.any(hard)), where_hard, lambda easy: easy, drawn)
        offset = jnp.where(self.side > 0, drawn.offset, self.width - drawn.offset)
        return Variate(self.side * drawn.value, offset, drawn.log_mass)

    def _carefully(self, u: Array, key: Array) -> Variate:
        fall, thin = self._fall(), is_thin(self.width)
        share = jnp.where(fall > limits().eps, -jnp.log1p(u * jnp.expm1(-fall)) / fall, u)
        offset = self.width * share
        value = jnp.where(thin, self.near + offset, truncated_normal(key, self.near, self.far))
        return Variate(value, offset, self._log_of(self._scaled_mass()))

    def _is_hard(self) -> Array:
        """Far out the tails underflow, and on a narrow interval they cancel."""
        return (self.near > _FAR) | (self.width < float(limits().eps) ** 0.2)

    def _fall(self) -> Array:
        """Of the log-density, from one end to the other."""
        return self.width * (self.near + self.far) / 2

    def _scaled_mass(self) -> Array:
        """Of a hard interval, in units of the density at its near end."""
        near, far = (special.erfcx(abs(end) / math.sqrt(2)) for end in (self.near, self.far))
        by_tails = (near - far * jnp.exp(-self._fall())) * (_ROOT_TWO_PI / 2)
        offsets = (self.width * (1 + node) / 2 for node in _NODES)
        heights = (jnp.exp(-offset * (self.near + offset / 2)) for offset in offsets)
        by_nodes = sum(w * h for w, h in zip(_WEIGHTS, heights, strict=True)) * self.width / 2
        return jnp.where(self._fall() < _GENTLE, by_nodes, by_tails)

    def _log_of(self, scaled_mass: Array) -> Array:
        return jnp.log(scaled_mass / _ROOT_TWO_PI) - self.near**2 / 2
