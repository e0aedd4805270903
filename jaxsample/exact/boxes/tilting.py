"""Choose the tilt of the proposal that gives the least bound on its weights.

A coordinate is proposed from a normal on its interval, with a mean s = coupling @ z + tilt. The
logarithm P(s) of that interval's mass is concave, so it lies under its tangent at any shift t. With
the tangents' slopes m, and tilt = coupling' m, the terms in z cancel from the log-weight:

    log weight = log_bound + sum(P(s) - P(t) - m (s - t)) <= log_bound.

So the bound holds whether or not Newton's method has converged. It is convex in m, and least at
Botev's saddle point, where t = (covariance - I) m.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample.core.floats import limits, real
from jaxsample.envelope.shells.radial import product
from jaxsample.exact.boxes.ordering import Box
from jaxsample.trials.retry import retry
from jaxsample.xla.reductions import take

_MOST_STEPS = 100
_STRIDES = 2.0 ** -np.arange(16)  # of Newton's step
_CONVERGED = 1e-4  # a step that lowers the bound by less gains that share of the trials


class Tangents(NamedTuple):
    """To each coordinate's log-mass, as a function of its mean; and the proposal that they give."""

    shift: Array
    log_mass: Array
    slope: Array
    variance: Array  # 1 plus the second derivative
    tilt: Array
    log_bound: Array

    @staticmethod
    def at(box: Box, shift: Array) -> "Tangents":
        log_mass, slope, variance = box.interval(shift).moments()
        tilt = product(slope, box.coupling)
        log_bound = jnp.sum(log_mass + slope * (tilt - shift) + tilt**2 / 2)
        return Tangents(shift, log_mass, slope, variance, tilt, log_bound)

    def of_coordinate(self, index: Array) -> "Tangents":
        return jax.tree.map(lambda x: take(x, index) if x.ndim else x, self)

    @property
    def rounding(self) -> Array:
        """About how far it moves a log-weight."""
        sizes = 1 + abs(self.log_mass) + abs(self.slope * self.shift) + self.tilt**2
        return limits().eps * jnp.sqrt(jnp.sum(sizes**2))


class _Search(NamedTuple):
    best: Tangents
    gain: Array
    steps: Array


def minimax(box: Box, start: Array) -> Tangents:
    """By Newton's method with a line search, from the shifts `start`."""
    eye = jnp.eye(len(start), dtype=real())
    excess = product(box.coupling, box.coupling.T) + box.coupling + box.coupling.T

    def improve(now: _Search) -> _Search:
        old = now.best
        residual = product(excess, old.slope) - old.shift
        step = jnp.linalg.solve(eye + excess * (1 - old.variance)[None], residual)
        shifts = old.shift[None] + _STRIDES.astype(real())[:, None] * step[None]
        tried = jax.vmap(Tangents.at, (None, 0))(box, jnp.concatenate([old.shift[None], shifts]))
        bounds = jnp.where(jnp.isfinite(tried.log_bound), tried.log_bound, jnp.inf)
        new = take(tried, jnp.argmin(bounds))
        return _Search(new, old.log_bound - new.log_bound, now.steps + 1)

    def pending(now: _Search) -> Array:
        return (now.gain > _CONVERGED) & (now.steps < _MOST_STEPS)

    first = _Search(Tangents.at(box, start), jnp.array(jnp.inf, real()), jnp.int32(0))
    return retry(pending, improve, first).best
