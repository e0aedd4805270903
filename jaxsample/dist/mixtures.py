"""Finite mixtures."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsample.core.arguments import Shape, as_key, as_real, as_shape
from jaxsample.core.floats import real
from jaxsample.core.status import Report, only_if
from jaxsample.dist.base import Family
from jaxsample.dist.bisection import quantile_of
from jaxsample.dist.discrete import Weighted, from_weights
from jaxsample.dist.parts import at_points, cdf_anywhere, log_prob_anywhere
from jaxsample.tracing.compiled import compiled, refusing_gradient
from jaxsample.tracing.staging import Staged, spec, stage
from jaxsample.trials.bits import Stream
from jaxsample.trials.foreign import support_of
from jaxsample.trials.proposal import is_discrete, point_of, stage_sampler


def mixture(weights: Any, components: Sequence[Any], *, throw: bool = True) -> "Mixture":
    """The law that is `components[i]` with probability in proportion to `weights[i]`.

    The components may be of any families or libraries, and each must be normalised. The draws are
    differentiable with respect to the components, but not to the weights.

    Args:
        weights: A vector of non-negative numbers.
        components: A distribution for each, or a scalar family of `js.dist` with vector parameters.
        throw: Whether bad weights raise, where they can.

    >>> both = js.dist.mixture([1, 3], [js.dist.Normal(-5, 1), js.dist.Exponential(1)])
    >>> print(f"{both.cdf(0):.2f}")
    0.25
    """
    choice = from_weights(weights, throw=throw)
    if isinstance(components, Family):
        batch = components._batch_shape()
        whole = jax.tree.map(lambda x: jnp.broadcast_to(x, batch), components)
        components = [jax.tree.map(lambda x, i=i: x[i], whole) for i in range((*batch, 1)[0])]
    if not isinstance(components, Sequence):
        raise TypeError(f"components must be a list of distributions; got {components!r}")
    if len(components) != choice.log_probs.size:
        raise ValueError(f"components: {len(components)} given for {choice.log_probs.size} weights")
    if len({point_of(component).shape for component in components}) > 1:
        raise ValueError("components must all draw points of one shape")
    return Mixture(choice, tuple(components), status=choice.status)


class Mixture(Report):
    """What `mixture` returns."""

    choice: Weighted
    components: tuple[Any, ...]

    _messages = Weighted._messages

    @property
    def is_discrete(self) -> bool:
        """Whether every component is."""
        return all(map(is_discrete, self.components))

    @property
    def support(self) -> tuple[Any, Any]:
        """An interval that holds all the components."""
        lowers, uppers = zip(*map(support_of, self.components), strict=True)
        return functools.reduce(jnp.minimum, lowers), functools.reduce(jnp.maximum, uppers)

    def sample(self, key: Array, shape: Shape = ()) -> Array:
        """Draws. Each component is drawn from in full, so the time grows with their number."""
        return self.sample_with_component(key, shape)[0]

    def sample_with_component(self, key: Array, shape: Shape = ()) -> tuple[Array, Array]:
        """Draws, and the index of the component that gave each."""
        shape = as_shape(shape)
        samplers = [stage_sampler(component, shape) for component in self.components]
        x, index = _mix(as_key(key), self.choice, samplers, shape=shape)
        remedy = "Sum over the components, or use a score function."
        return refusing_gradient("A mixture's weight", remedy, x, self.choice.log_probs), index

    def log_prob(self, x: Any) -> Array:
        """The normalised log-density."""
        like = spec(point_of(self.components[0]).shape)
        parts = [stage(log_prob_anywhere, c, like) for c in self.components]
        return _mixed_log_prob(self.choice.log_probs, parts, as_real(x, "x"), rank=like.ndim)

    def cdf(self, x: Any) -> Array:
        """P(X <= x), elementwise."""
        x, weights = jnp.asarray(as_real(x, "x")), jnp.exp(self.choice.log_probs)
        return sum(
            (weights[i] * cdf_anywhere(c, x) for i, c in enumerate(self.components)),
            jnp.zeros_like(x),
        )

    def icdf(self, u: Any) -> Array:
        """The quantile function, elementwise."""
        return only_if(self.status == 0, quantile_of(self, jnp.asarray(as_real(u, "u"))))


@compiled
def _mix(
    key: Array, choice: Weighted, samplers: list[Staged], *, shape: Any
) -> tuple[Array, Array]:
    stream = Stream.of(key)
    index = choice.sample(stream.fork(0).key(), shape)
    draws = [sampler(stream.fork(i + 1), jnp.uint32(0)) for i, sampler in enumerate(samplers)]
    if len({x.dtype for x in draws}) > 1:
        draws = [x.astype(real()) for x in draws]
    which = jax.lax.broadcast_in_dim(index, draws[0].shape, tuple(range(len(shape))))
    mixed = jax.lax.select_n(jnp.maximum(which, 0).astype(jnp.int32), *draws)
    return only_if(choice.status == 0, mixed), index


@compiled
def _mixed_log_prob(log_weights: Array, parts: list[Staged], x: Array, *, rank: int) -> Array:
    def one(x: Array) -> Array:
        return jax.nn.logsumexp(log_weights + jnp.stack([part(x) for part in parts]))

    return at_points(one, x, rank)
