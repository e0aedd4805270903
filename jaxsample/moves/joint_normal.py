"""One draw of several entries whose conditional is a multivariate normal."""

from collections import OrderedDict
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxsample.analysis.terms import Conditional, Sites
from jaxsample.core.floats import is_float, limits, real
from jaxsample.core.record import size_of
from jaxsample.moves.small_matrices import cholesky_and_inverse, times
from jaxsample.moves.updates import Model, Noise, Step, Update

_JITTER = 4  # roundings added to the diagonal, so that nearly collinear columns have a factor
_MOSTLY_JITTER = 0.25  # its share of the precision in the flattest direction


class JointNormal(Update):
    """For sites on the whole line whose terms are quadratic in all their entries together."""

    @property
    def label(self) -> str:
        return "joint normal"

    def needs(self, model: Model, like: Sites, warming: bool) -> tuple[int, int]:
        return size_of([like[name] for name in self.names]), 1

    def move(
        self, model: Model, state: Sites, noise: Noise, tuning: Any, gain: Array | None
    ) -> Step:
        old, unravel = self._flat(state)
        slope, precision, factor, inverse = self._normal(model, state)
        forth = noise.normal(old.size)
        new = old + times(inverse.T, times(inverse, slope) + forth)

        # For a nearly singular precision the factor is rounded, so this is only a proposal.
        back = times(inverse, slope - times(precision, new - old)) + times(factor.T, new - old)
        change = model.given(state, *self.names).total(dict(unravel(new)))
        accept = noise.log_uniform() < change + jnp.sum(forth**2 - back**2) / 2
        flat = jnp.any(jnp.diagonal(precision) <= 0)
        return Step(dict(unravel(jnp.where(accept, new, old))), accept.astype(real()), 0.0, flat)

    def unidentified(self, model: Model, state: Sites) -> Array:
        _, precision, _, inverse = self._normal(model, state)
        variance_inflation = jnp.sum(inverse**2 * jnp.diagonal(precision)[None])
        return ~(variance_inflation * _JITTER * limits().eps < _MOSTLY_JITTER)

    def _flat(self, state: Sites) -> tuple[Array, Any]:
        return ravel_pytree(OrderedDict((name, state[name]) for name in self.names))

    def _normal(self, model: Model, state: Sites) -> tuple[Array, Array, Array, Array]:
        """The slope here, the precision, its Cholesky factor, and the inverse of that."""
        # A `where` hides missing data from the value, but not from the gradient.
        arrays = [
            jnp.where(x == x, x, 0) if is_float(x) and x.shape else x for x in model.joint.arrays
        ]
        conditional = Conditional(model.joint.replace(arrays=arrays), state, *self.names).prepared()
        here, unravel = self._flat(state)
        gradient = jax.grad(lambda x: conditional.total(dict(unravel(x))))
        slope, change_of_slope = jax.linearize(gradient, here)
        precision = -jax.vmap(change_of_slope)(jnp.eye(here.size, dtype=here.dtype))
        jitter = jnp.diag(jnp.diagonal(precision)) * _JITTER * limits().eps
        return slope, precision, *cholesky_and_inverse(precision + jitter)
