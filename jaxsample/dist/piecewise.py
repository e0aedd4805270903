"""Densities that are data: a histogram's steps, and a table's straight lines, in closed form."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxsample.core.arguments import Shape, as_key, as_real, as_shape
from jaxsample.core.floats import limits, step
from jaxsample.core.status import Report, Status, only_if
from jaxsample.tracing.compiled import compiled, refusing_gradient, stopped
from jaxsample.trials.bits import Stream, to_uniform
from jaxsample.trials.weights import Alias
from jaxsample.xla.reductions import take

_REMEDY = "icdf of a uniform has one, which is unbiased if the density has no gaps."


class Piecewise(Report):
    """What `from_histogram` and `from_table` return.

    Attributes:
        edges: Of the bins.
        masses: Each bin's probability.
        below: The CDF at each edge.
        heights: Each bin's mean density.
        slants: The density at each bin's two ends, over its mean; `None` for level bins.
    """

    edges: Array
    masses: Array
    below: Array = dataclasses.field(repr=False)
    heights: Array = dataclasses.field(repr=False)
    slants: tuple[Array, Array] | None = dataclasses.field(repr=False)
    alias: Alias = dataclasses.field(repr=False)

    _messages: ClassVar = {
        Status.BAD_PARAMETER: "a count or a density is negative, infinite or NaN; or the edges, or "
        "the points x, are not finite and increasing.",
        Status.NO_MASS: "every bin is empty.",
        Status.PRECISION_LOSS: "floats of this width cannot tell a bin's two edges apart, or hold "
        "its weight. Shift and scale the data, or enable float64 with "
        "jax.config.update('jax_enable_x64', True).",
    }

    @property
    def support(self) -> tuple[Array, Array]:
        """The first edge and the last."""
        return self.edges[..., 0], self.edges[..., -1]

    def sample(self, key: Array, shape: Shape = ()) -> Array:
        """Draws, in constant time each. None is in an empty bin."""
        draws = _sample(as_key(key), stopped(self._one()), shape=as_shape(shape, may_be_open=True))
        sources = self.edges, self.masses, self.slants
        return refusing_gradient("A draw from a histogram or a table", _REMEDY, draws, sources)

    def log_prob(self, x: Any) -> Array:
        """The normalised log-density. An edge belongs to the bin on its right, but for the last."""
        return _log_prob(self._one(), as_real(x, "x"))

    def cdf(self, x: Any) -> Array:
        """P(X <= x)."""
        return _cdf(self._one(), as_real(x, "x"))

    def icdf(self, u: Any) -> Array:
        """The least point whose CDF reaches `u`; for 0, where the mass starts."""
        return _icdf(self._one(), as_real(u, "u"))

    def _one(self) -> "Piecewise":
        if self.masses.ndim > 1:
            raise ValueError("this is a batch of distributions: call its methods under jax.vmap")
        return self

    def _ends(self, index: Array) -> tuple[Array, Array]:
        return take(self.edges, index), take(self.edges, index + 1)

    def _locate(self, x: Array) -> tuple[Array, Array]:
        """The nearest bin, and how far along it `x` is."""
        index = jnp.searchsorted(self.edges, x, side="right") - 1
        index = jnp.clip(index, 0, len(self.masses) - 1)
        left, right = self._ends(index)
        return index, (_clipped(x, left, right) - left) / jnp.where(right > left, right - left, 1)

    def _quantile_in(self, index: Array, share: Array) -> Array:
        """The point with that share of its bin's mass below it."""
        (left, right), along = self._ends(index), share
        if self.slants is not None:
            # This root of the quadratic does not cancel when the bin is nearly level.
            first, last = take(self.slants, index)
            square = first**2 * (1 - share) + last**2 * share
            along = 2 * share / (first + jnp.sqrt(jnp.where(square > 0, square, limits().tiny)))
        return _clipped(left + along * (right - left), left, right)


@compiled
def _sample(key: Array, dist: Piecewise, *, shape: tuple[int, ...]) -> Array:
    def draw(stream: Stream, count: int) -> Array:
        first, second = stream.words(0, (count,))
        index = dist.alias.index(first, to_uniform(second))
        x, (left, right) = dist._quantile_in(index, stream.uniform(1, (count,))), dist._ends(index)
        # Rounding must not put a draw on an edge where the density is 0.
        return jnp.minimum(
            x if dist.slants is None else jnp.maximum(x, step(left, 1)), step(right, -1)
        )

    return only_if(dist.status == 0, Stream.of(key).fill(draw, shape))


@compiled
def _log_prob(dist: Piecewise, x: Array) -> Array:
    index, along = dist._locate(x)
    density = take(dist.heights, index)
    if dist.slants is not None:
        first, last = take(dist.slants, index)
        density *= first * (1 - along) + last * along
    # The stand-in keeps an empty bin's infinite slope out of the gradient.
    empty = (x < dist.edges[0]) | (x > dist.edges[-1]) | (density <= 0)
    value = jnp.where(empty, -jnp.inf, jnp.log(jnp.where(empty, 1, density)))
    return only_if((dist.status == 0) & ~jnp.isnan(x), value)


@compiled
def _cdf(dist: Piecewise, x: Array) -> Array:
    index, share = dist._locate(x)
    if dist.slants is not None:
        first, last = take(dist.slants, index)
        share *= first * (1 - share / 2) + last * share / 2
    value = take(dist.below, index) + take(dist.masses, index) * share
    value -= stopped(jnp.maximum(value - take(dist.below, index + 1), 0))  # so it never falls
    return only_if(dist.status == 0, jnp.where(x >= dist.edges[-1], 1, value))


@compiled
def _icdf(dist: Piecewise, u: Array) -> Array:
    index = jnp.searchsorted(dist.below[1:], jnp.maximum(u, limits().tiny), side="left")
    # The CDF may round to 1 before the mass ends.
    last = len(dist.masses) - 1 - jax.lax.argmax(dist.masses[::-1] > 0, 0, index.dtype)
    index = jnp.where(u >= 1, last, index)
    share = jnp.where(u >= 1, 1, (u - take(dist.below, index)) / take(dist.masses, index))
    x = dist._quantile_in(index, _clipped(share, 0, 1))
    return only_if((dist.status == 0) & (u >= 0) & (u <= 1), x)


def _clipped(x: Array, lower: Any, upper: Any) -> Array:
    """`jnp.clip` would halve the gradient at an end."""
    return jnp.where(x < lower, lower, jnp.where(x > upper, upper, x))
