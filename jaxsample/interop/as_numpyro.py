"""The NumPyro side of `to_numpyro`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, biject_to, constraints, transforms

from jaxsample.core.integers import is_integer
from jaxsample.core.record import is_concrete
from jaxsample.dist.cdf import Inverted
from jaxsample.dist.discrete import Weighted
from jaxsample.dist.mixtures import Mixture
from jaxsample.dist.moments import moments
from jaxsample.dist.transformation import Transformed
from jaxsample.tracing.compiled import stopped
from jaxsample.trials.foreign import support_of
from jaxsample.trials.proposal import is_discrete, point_of

_MOST_CHOICES = 2**20


class AsNumPyro(Distribution):
    """A jaxsample distribution."""

    pytree_data_fields = ("dist",)
    pytree_aux_fields = ("_choices",)

    def __init__(
        self, dist: Any, batch_shape: tuple[int, ...], event_shape: tuple[int, ...]
    ) -> None:
        self.dist, self._choices = dist, None if event_shape else _choices(dist)
        super().__init__(batch_shape, event_shape, validate_args=False)

    @constraints.dependent_property
    def support(self) -> Any:
        ends = (
            self.dist.support
            if isinstance(getattr(self.dist, "support", None), tuple)
            else support_of(self.dist)
        )
        scalar = _constraint(
            ends[0], ends[1], whole=not jnp.issubdtype(point_of(self.dist).dtype, jnp.floating)
        )
        return (
            constraints.independent(scalar, len(self.event_shape)) if self.event_shape else scalar
        )

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        if self.has_rsample:
            return self.dist.sample(key, sample_shape)
        # The score function carries the gradient, except that of a value that is drawn by weight.
        if isinstance(self.dist, Weighted):
            return stopped(self.dist).replace(values=self.dist.values).sample(key, sample_shape)
        return stopped(self.dist.sample(key, sample_shape))

    @property
    def has_rsample(self) -> bool:
        return _is_pathwise(self.dist)

    @property
    def has_enumerate_support(self) -> bool:  # type: ignore[override]
        return self._choices is not None

    def enumerate_support(self, expand: bool = True) -> Array:
        if self._choices is None:
            raise NotImplementedError("only a finite set of integers from 0 up can be enumerated")
        values = jnp.arange(self._choices).reshape(-1, *[1] * len(self.batch_shape))
        return jnp.broadcast_to(values, (self._choices, *self.batch_shape)) if expand else values

    @property
    def mean(self) -> Array:
        return moments(self.dist).mean

    @property
    def variance(self) -> Array:
        return moments(self.dist).variance

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        return self.dist.log_prob(value)

    def cdf(self, value: Any) -> Array:
        return self.dist.cdf(value)

    def icdf(self, q: Any) -> Array:
        return self.dist.icdf(q)


def _is_pathwise(dist: Any) -> bool:
    if isinstance(dist, Transformed):
        return _is_pathwise(dist.base)
    jumps = isinstance(dist, Mixture | Inverted) or is_discrete(dist)
    return not jumps and getattr(dist, "has_rsample", True)


def _choices(dist: Any) -> int | None:
    """NumPyro takes the values that it enumerates to be 0, 1, ..., so it is given those."""
    if not is_integer(point_of(dist)):
        return None
    ends = getattr(dist, "ends", getattr(dist, "support", None))
    if not isinstance(ends, tuple) or not is_concrete(ends):
        return None
    return int(ends[1]) + 1 if 0 <= np.min(ends) <= np.max(ends) < _MOST_CHOICES else None


def _constraint(lower: Any, upper: Any, whole: bool) -> Any:
    if whole:
        return constraints.integer_interval(lower, upper)
    if is_concrete((lower, upper)):
        below, above = np.isfinite(lower), np.isfinite(upper)
        if np.all(below) and np.all(above):
            return constraints.interval(lower, upper)
        if not np.any(above) and np.all(below):
            return constraints.greater_than(lower)
        if not np.any(below):
            if np.all(above):
                return constraints.less_than(upper)
            if not np.any(above):
                return constraints.real
    return _Between(lower, upper)


class _Ends:
    def __init__(self, lower: Any, upper: Any) -> None:
        self.lower, self.upper = lower, upper

    def tree_flatten(self) -> Any:
        return (self.lower, self.upper), (("lower", "upper"), {})


class _Between(_Ends, constraints.Constraint):
    """An interval whose ends are traced, so that either may turn out to be infinite."""

    def __call__(self, x: Any) -> Any:
        return (self.lower < x) & (x < self.upper)

    def feasible_like(self, prototype: Any) -> Any:
        return _Onto(self.lower, self.upper)(jnp.zeros_like(prototype))


class _Onto(_Ends, transforms.Transform):
    """From the line onto such an interval."""

    @property
    def codomain(self) -> Any:  # type: ignore[override]
        return _Between(self.lower, self.upper)

    def _by_kind(self, x: Any, both: Any, one: Any, neither: Any) -> Array:
        """`both(x, lower, width)`, `one(x, end, inward)` or `neither(x)`, on harmless stand-ins."""
        below, above = jnp.isfinite(self.lower), jnp.isfinite(self.upper)
        lower, upper = jnp.where(below, self.lower, 0.0), jnp.where(above, self.upper, 0.0)
        between = both(
            jnp.where(below & above, x, 0.5),
            jnp.where(above, lower, 0),
            jnp.where(below & above, upper - lower, 1),
        )
        beyond = one(
            jnp.where(below ^ above, x, 1.0),
            jnp.where(below ^ above, lower + upper, 0),
            jnp.where(above & ~below, -1.0, 1.0),
        )
        return jnp.where(below & above, between, jnp.where(below ^ above, beyond, neither(x)))

    def __call__(self, x: Any) -> Array:
        return self._by_kind(
            x,
            lambda x, a, w: a + w * jax.nn.sigmoid(x),
            lambda x, end, s: end + s * jnp.exp(x),
            jnp.asarray,
        )

    def _inverse(self, y: Any) -> Array:
        logit = jax.scipy.special.logit
        return self._by_kind(
            y,
            lambda y, a, w: logit((y - a) / w),
            lambda y, end, s: jnp.log(s * (y - end)),
            jnp.asarray,
        )

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        return self._by_kind(
            x,
            lambda x, _, w: jnp.log(w) - jax.nn.softplus(x) - jax.nn.softplus(-x),
            lambda x, *_: x,
            jnp.zeros_like,
        )


biject_to.register(_Between, lambda between: _Onto(between.lower, between.upper))
