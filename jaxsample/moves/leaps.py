"""Independence proposals for a block of a few entries, from a Student's t fitted in warm-up.

A walk needs many steps to cross a long plateau, such as a vague prior gives a precision. One
accepted leap forgets where the chain was. The fit only sets how often that happens, and a block
whose leaps are seldom accepted goes without them.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsample.core.floats import limits, real
from jaxsample.moves.small_matrices import cholesky_and_inverse, times

LARGEST = 8
"""With more entries than this, few leaps would be accepted."""

LOG_UNIFORMS = 3
"""For each step: one to choose between a leap and a walk's step, and two for a chi-squared."""

_FREEDOM = 4  # degrees: twice the sum of two exponentials
_WORTH_TAKING = 0.5  # over the root of the size: the rate at which a leap mixes as a step does
_USUALLY, _ON_TRIAL = 0.75, 0.25  # of the steps. The rest walk, which frees a chain in a far tail
_FASTEST_FORGETTING = 0.1  # for each sweep
_MEMORY = 0.01  # of the acceptance rate
_JITTER = 16  # roundings added to the diagonal


class Leaps(NamedTuple):
    """The fit, in a block's free coordinates."""

    centre: Array
    covariance: Array
    factor: Array
    inverse: Array  # of the factor
    rate: Array  # of acceptance

    @staticmethod
    def around(y: Array) -> "Leaps":
        identity = jnp.eye(y.size, dtype=y.dtype)
        return Leaps(y, identity, identity, identity, jnp.zeros((), real()))

    def fitted(self, y: Array, gain: Array) -> "Leaps":
        """With one more point of warm-up. The early ones are soon forgotten."""
        weight, offset = jnp.minimum(gain**2 / 2, _FASTEST_FORGETTING), y - self.centre
        covariance = (1 - weight) * (self.covariance + weight * jnp.outer(offset, offset))
        jitter = jnp.diag(jnp.diagonal(covariance)) * _JITTER * limits().eps
        factor, inverse = cholesky_and_inverse(covariance + jitter)
        return Leaps(self.centre + weight * offset, covariance, factor, inverse, self.rate)

    def proposal(
        self, here: Array, z: Array, log_uniforms: Array, warming: bool
    ) -> tuple[Array, Array, Array]:
        """Whether to leap; where to; and log q(here) - log q(there)."""
        share = jnp.where(self.rate > _WORTH_TAKING / z.size**0.5, _USUALLY, _ON_TRIAL * warming)
        t = z * jnp.sqrt(_FREEDOM / (-2 * (log_uniforms[1] + log_uniforms[2])))
        back = times(self.inverse, here - self.centre)
        ratio = (_FREEDOM + jnp.sum(t**2)) / (_FREEDOM + jnp.sum(back**2))
        leap = (log_uniforms[0] < jnp.log(share)) & jnp.all(jnp.isfinite(self.inverse))
        return leap, self.centre + times(self.factor, t), (_FREEDOM + z.size) / 2 * jnp.log(ratio)

    def tried(self, leap: Array, chance: Array) -> "Leaps":
        """With a step's `chance` of acceptance entered, if it was a leap."""
        return self._replace(rate=self.rate + jnp.where(leap, _MEMORY * (chance - self.rate), 0))
