"""Changes of variable."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample.core.arguments import Shape, as_key, as_real, as_shape
from jaxsample.core.floats import limits, real, within_floats
from jaxsample.core.record import Record, static
from jaxsample.dist.discrete import Weighted
from jaxsample.dist.parts import at_points, cdf_anywhere, log_prob_anywhere
from jaxsample.tracing.compiled import compiled, stopped
from jaxsample.tracing.recipe import storable
from jaxsample.tracing.staging import Staged, spec, spec_of, stage, stage_function
from jaxsample.trials.bits import Stream
from jaxsample.trials.foreign import support_of
from jaxsample.trials.proposal import is_discrete, point_of, stage_sampler

_ROUNDINGS = 64  # in units of eps, by which a map and its inverse may fail to meet


def transform(
    dist: Any, forward: Callable[[Array], Array], inverse: Callable[[Array], Array]
) -> "Transformed | Weighted":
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
    there = storable(stage_function, forward, point, name="forward")
    if isinstance(dist, Weighted):
        return dist.replace(
            values=there.map(
                jnp.arange(dist.log_probs.size) if dist.values is None else dist.values
            )
        )
    image = there.program.result
    if image.size != point.size:
        raise ValueError(
            f"forward must keep the size of a point; it maps {point.shape} to {image.shape}"
        )
    return Transformed(
        dist,
        there,
        storable(stage_function, inverse, spec(image.shape), name="inverse"),
        is_discrete(dist),
    )


class Transformed(Record):
    """What `transform` returns."""

    base: Any
    forward: Staged
    inverse: Staged
    is_discrete: bool = static()

    @property
    def support(self) -> tuple[Any, Any]:
        """The image of the support."""
        if self.forward.program.result.shape:
            return -np.inf, np.inf
        lower, upper = support_of(self.base)
        ends = lower, jnp.where(upper == 0, -0.0, upper)  # as the support approaches it
        images = [jax.vmap(self._forward)(jnp.stack(pair)) for pair in (ends, within_floats(ends))]
        first, last = jnp.where(jnp.isnan(images[0]), images[1], images[0])
        lower, upper = jnp.where(self._rises(), first, last), jnp.where(self._rises(), last, first)
        return jnp.fmax(lower, -jnp.inf), jnp.fmin(upper, jnp.inf)

    def sample(self, key: Array, shape: Shape = ()) -> Array:
        """Draws."""
        return _pushed(
            as_key(key),
            stage_sampler(self.base, as_shape(shape)),
            self.forward,
            rank=point_of(self.base).ndim,
        )

    def log_prob(self, y: Any) -> Array:
        """The normalised log-density; `-inf` outside the image."""
        base = stage(log_prob_anywhere, self.base, spec_of(self.inverse.program.result))
        return _pulled(
            base,
            self.forward,
            self.inverse,
            as_real(y, "y"),
            self._some()[0],
            whole=self.is_discrete,
        )

    def cdf(self, y: Any) -> Array:
        """P(Y <= y), elementwise."""
        y, (lower, upper) = jnp.asarray(as_real(y, "y")), self.support
        x, rises = at_points(self.inverse, y, 0), self._rises()
        if self.is_discrete:
            k, is_image = _nearest_integer(self.forward, x, y)
            reached = is_image | (at_points(self._forward, k, 0) <= y)
            x = jnp.where(reached == rises, k, k - 1)
        below, before = cdf_anywhere(self.base, x), y < lower if self.is_discrete else y <= lower
        return jnp.where(before, 0, jnp.where(y >= upper, 1, jnp.where(rises, below, 1 - below)))

    def icdf(self, u: Any) -> Array:
        """The quantile function, elementwise."""
        u = jnp.asarray(as_real(u, "u"))
        return at_points(self.forward, self.base.icdf(jnp.where(self._rises(), u, 1 - u)), 0)

    def _forward(self, x: Array) -> Array:
        return self.forward(x.astype(point_of(self.base).dtype)).astype(real())

    def _some(self) -> Array:
        """Points in the support of the base."""
        return stopped(_pushed(jax.random.key(0), stage_sampler(self.base, (64,)), None, rank=0))

    def _rises(self) -> Array:
        x = self._some()
        return self._forward(jnp.min(x)) <= self._forward(jnp.max(x))


def _nearest_integer(forward: Staged, x: Array, y: Array) -> tuple[Array, Array]:
    """The integer at `x`, and whether `y` is its image: to rounding, and not the next one's."""
    (like,), k = forward.program.arguments, jnp.round(x)
    image, following = (
        at_points(forward, j.astype(like.dtype), like.ndim).astype(y.dtype) for j in (k, k + 1)
    )
    slack = jnp.fmin(_ROUNDINGS * limits().eps * jnp.abs(y), jnp.abs(following - image) / 4)
    return k, jnp.abs(image - y) <= slack


@compiled
def _pushed(key: Array, sampler: Staged, forward: Staged | None, *, rank: int) -> Array:
    x = sampler(Stream.of(key).fork(0), jnp.uint32(0))
    return x if forward is None else at_points(forward, x, rank)


@compiled
def _pulled(
    base: Staged, forward: Staged, inverse: Staged, y: Array, inner: Array, *, whole: bool
) -> Array:
    def count(y: Array) -> Array:
        k, is_image = _nearest_integer(forward, inverse(y), y)
        return jnp.where(jnp.all(is_image), base(k), -jnp.inf)

    def one(y: Array) -> Array:
        x = inverse(y)
        # An inverse may be defined beyond the image, as the square is for the square root.
        back, slack = jax.jvp(forward, (x,), (_ROUNDINGS * limits().eps * jnp.abs(x),))
        outside = jnp.any(jnp.abs(back - y) > jnp.abs(y) / 2 + jnp.abs(slack) + 1e-6 * (y.size > 1))
        outside |= (~jnp.all(jnp.isfinite(x)) & ~jnp.any(jnp.isnan(y))) | (base(x) == -jnp.inf)
        y = jnp.where(outside, stopped(forward(inner)), y)  # keeps a NaN from the gradient
        slopes = jax.jacfwd(inverse)(y).reshape(y.size, y.size)
        log_stretch = (
            jnp.linalg.slogdet(slopes)[1] if y.size > 1 else jnp.log(jnp.abs(slopes[0, 0]))
        )
        return jnp.where(outside, -jnp.inf, base(inverse(y)) + log_stretch)

    return at_points(count if whole else one, y, forward.program.result.ndim)
