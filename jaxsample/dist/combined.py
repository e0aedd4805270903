"""Distributions made from others: mixtures, and changes of variable."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample.core.arguments import Shape, as_key, as_real, as_shape
from jaxsample.core.bits import Stream
from jaxsample.core.compiled import compiled, refusing_gradient
from jaxsample.core.floats import limits, real
from jaxsample.core.proposal import log_prob_of, point_of, stage_sampler
from jaxsample.core.record import Record
from jaxsample.core.staging import Staged, spec, spec_of, stage, stage_function
from jaxsample.core.status import Report, only_if
from jaxsample.dist.base import Family
from jaxsample.dist.bisection import quantile_of
from jaxsample.dist.discrete import Weighted, from_weights


def mixture(weights: Any, components: Sequence[Any], *, throw: bool = True) -> "Mixture":
    """The law that is `components[i]` with probability in proportion to `weights[i]`.

    The components may be of any families or libraries, and each must be normalised. The draws are
    differentiable with respect to the components, but not to the weights.

    Args:
        weights: A vector of non-negative numbers.
        components: A distribution for each, or one of `js.dist`'s families with vector parameters.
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
        parts = [stage(_log_prob, c, like) for c in self.components]
        return _mixed_log_prob(self.choice.log_probs, parts, as_real(x, "x"), rank=like.ndim)

    def cdf(self, x: Any) -> Array:
        """P(X <= x), elementwise."""
        x, weights = jnp.asarray(as_real(x, "x")), jnp.exp(self.choice.log_probs)
        return sum((weights[i] * _cdf(c, x) for i, c in enumerate(self.components)), jnp.zeros_like(x))

    def icdf(self, u: Any) -> Array:
        """The quantile function, elementwise."""
        return only_if(self.status == 0, quantile_of(self, jnp.asarray(as_real(u, "u"))))


def support_of(dist: Any) -> tuple[Any, Any]:
    """`(lower, upper)` as floats; the whole line if the distribution does not say."""
    support = getattr(dist, "support", None)
    if not isinstance(support, tuple):
        support = getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
    return jnp.asarray(support[0], real()), jnp.asarray(support[1], real())


def _log_prob(dist: Any, x: Array) -> Array:
    value = log_prob_of(dist, x)
    # Other libraries may give NaN outside the support. A bad parameter of ours stays NaN.
    return value if isinstance(dist, Record) else jnp.where(jnp.isnan(value) & jnp.all(x == x), -jnp.inf, value)


def _cdf(dist: Any, x: Array) -> Array:
    return dist.cdf(x if isinstance(dist, Record) else jnp.clip(x, *support_of(dist)))


def _over(fn: Callable[[Array], Array], x: Array, rank: int) -> Array:
    """`fn` of one point with `rank` axes, at each point of `x`."""
    for _ in range(x.ndim - rank):
        fn = jax.vmap(fn)
    return fn(x)


@compiled
def _mix(key: Array, choice: Weighted, samplers: list[Staged], *, shape: Any) -> tuple[Array, Array]:
    stream = Stream.of(key)
    index = choice.sample(stream.fork(0).key(), shape)
    draws = [sampler(stream.fork(i + 1), jnp.uint32(0)) for i, sampler in enumerate(samplers)]
    if len({x.dtype for x in draws}) > 1:
        draws = [x.astype(real()) for x in draws]
    which = jax.lax.broadcast_in_dim(index, draws[0].shape, tuple(range(len(shape))))
    return only_if(choice.status == 0, jax.lax.select_n(jnp.maximum(which, 0).astype(jnp.int32), *draws)), index


@compiled
def _mixed_log_prob(log_weights: Array, parts: list[Staged], x: Array, *, rank: int) -> Array:
    def one(x: Array) -> Array:
        return jax.nn.logsumexp(log_weights + jnp.stack([part(x) for part in parts]))

    return _over(one, x, rank)


def transform(dist: Any, forward: Callable[[Array], Array], inverse: Callable[[Array], Array]) -> "Transformed":
    """The law of `forward(x)`, with the Jacobian by automatic differentiation.

    Args:
        dist: A distribution of scalars or of arrays.
        forward: One point in, one out. It must be one-to-one on the support, and monotone for
            `cdf`, `icdf` and `support`.
        inverse: Its inverse.

    >>> log_normal = js.dist.transform(js.dist.Normal(0, 1), jnp.exp, jnp.log)
    >>> print(f"{log_normal.log_prob(1.0):.4f} {log_normal.log_prob(-1.0)}")
    -0.9189 -inf
    """
    point = point_of(dist)
    there = stage_function(forward, point, name="forward")
    image = there.program.result
    if image.size != point.size:
        raise ValueError(f"forward must keep the size of a point; it maps {point.shape} to {image.shape}")
    return Transformed(dist, there, stage_function(inverse, spec(image.shape), name="inverse"))


class Transformed(Record):
    """What `transform` returns."""

    base: Any
    forward: Staged
    inverse: Staged

    @property
    def support(self) -> tuple[Any, Any]:
        """The image of the support; an end whose image is NaN becomes infinite."""
        if self.forward.program.result.shape:
            return -np.inf, np.inf
        first, last = (self._forward(end) for end in support_of(self.base))
        lower, upper = jnp.where(self._rises(), first, last), jnp.where(self._rises(), last, first)
        return jnp.fmax(lower, -jnp.inf), jnp.fmin(upper, jnp.inf)

    def sample(self, key: Array, shape: Shape = ()) -> Array:
        """Draws."""
        return _pushed(as_key(key), stage_sampler(self.base, as_shape(shape)), self.forward, rank=point_of(self.base).ndim)

    def log_prob(self, y: Any) -> Array:
        """The normalised log-density; `-inf` outside the image."""
        base = stage(_log_prob, self.base, spec_of(self.inverse.program.result))
        return _pulled(base, self.forward, self.inverse, as_real(y, "y"), like=point_of(self.base))

    def cdf(self, y: Any) -> Array:
        """P(Y <= y), elementwise."""
        y, (lower, upper) = jnp.asarray(as_real(y, "y")), self.support
        below = _cdf(self.base, _over(self.inverse, y, 0))
        return jnp.where(y <= lower, 0, jnp.where(y >= upper, 1, jnp.where(self._rises(), below, 1 - below)))

    def icdf(self, u: Any) -> Array:
        """The quantile function, elementwise."""
        u = jnp.asarray(as_real(u, "u"))
        return _over(self.forward, self.base.icdf(jnp.where(self._rises(), u, 1 - u)), 0)

    def _forward(self, x: Array) -> Array:
        return self.forward(x.astype(point_of(self.base).dtype)).astype(real())

    def _rises(self) -> Array:
        x = stage_sampler(self.base, (64,))(Stream(jnp.uint32(0), jnp.uint32(0)), jnp.uint32(0))
        return self._forward(jnp.min(x)) <= self._forward(jnp.max(x))


@compiled
def _pushed(key: Array, sampler: Staged, forward: Staged, *, rank: int) -> Array:
    return _over(forward, sampler(Stream.of(key).fork(0), jnp.uint32(0)), rank)


@compiled
def _pulled(base: Staged, forward: Staged, inverse: Staged, y: Array, *, like: Any) -> Array:
    def one(y: Array) -> Array:
        x = inverse(y)
        if not jnp.issubdtype(like.dtype, jnp.floating):  # counts have no Jacobian
            back = forward(jnp.round(x).astype(like.dtype)).astype(y.dtype)
            return jnp.where(jnp.allclose(back, y), base(jnp.round(x)), -jnp.inf)
        slopes = jax.jacfwd(inverse)(y).reshape(y.size, y.size)
        log_stretch = jnp.linalg.slogdet(slopes)[1] if y.size > 1 else jnp.log(jnp.abs(slopes[0, 0]))
        # An inverse may be defined beyond the image, as the square is for the square root.
        back, slack = jax.jvp(forward, (x,), (64 * limits().eps * jnp.abs(x),))
        outside = jnp.any(jnp.abs(back - y) > jnp.abs(y) / 2 + jnp.abs(slack) + 1e-6 * (y.size > 1))
        outside |= ~jnp.all(jnp.isfinite(x)) & ~jnp.any(jnp.isnan(y))
        return jnp.where(outside | (base(x) == -jnp.inf), -jnp.inf, base(x) + log_stretch)

    return _over(one, y, forward.program.result.ndim)
