"""A distribution on a finite set."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample.core.arguments import (
    Domain,
    Shape,
    as_domain,
    as_key,
    as_log_weights,
    as_real,
    as_shape,
)
from jaxsample.core.floats import limits, real
from jaxsample.core.integers import floor_of, integer_ends, require_in_range, whole
from jaxsample.core.status import Report, Status, only_if, raise_if_failed
from jaxsample.dist.lattice import Lattice, from_logpmf
from jaxsample.tracing.compiled import compiled, refusing_gradient, stopped
from jaxsample.trials.bits import Stream, to_uniform
from jaxsample.trials.weights import Alias, cumulate, relative_weights
from jaxsample.xla.reductions import take

__all__ = ["Lattice", "Weighted", "from_logpmf", "from_weights"]

_REMEDY = "Use a score function: log_prob is differentiable."


def from_weights(
    weights: Any = None, *, log_weights: Any = None, values: Any = None, throw: bool = True
) -> "Weighted":
    """The distribution that gives `values[i]`, or else `i`, in proportion to `weights[i]`.

    An alias table makes each draw take constant time. It is right in float32 for ten million
    weights, and for weights many orders of magnitude apart; a zero weight is never drawn.

    Args:
        weights: A vector of non-negative numbers.
        log_weights: Their logarithms, in place of `weights`.
        values: An array, or a pytree of arrays, with one row for each weight.
        throw: Whether a failure raises, where it can.

    Raises:
        SamplingError: `BAD_PARAMETER` for a negative, infinite or NaN weight; `NO_MASS`;
            `PRECISION_LOSS` if the weights have begun to underflow.

    >>> die = js.dist.from_weights([1, 0, 3], values=[10, 20, 30])
    >>> print(die.cdf(25))
    0.25
    """
    if (weights is None) == (log_weights is None):
        raise TypeError("give either weights or log_weights")
    name = "weights" if log_weights is None else "log_weights"
    given = as_real(weights, name) if log_weights is None else as_log_weights(log_weights, name)
    if given.ndim != 1 or not given.size:
        raise ValueError(
            f"{name} must be a vector with at least one entry, not of shape {given.shape}"
        )
    if values is not None:
        is_array = isinstance(values, list | range) or (
            isinstance(values, tuple) and np.isscalar(values[0])
        )
        values = jnp.asarray(values) if is_array else values
        values = jax.tree.map(lambda x: jnp.asarray(require_in_range(x, "values")), values)
        if any(leaf.shape[:1] != given.shape for leaf in jax.tree.leaves(values)):
            raise ValueError(f"values must have one row for each of the {given.size} weights")
    dist = _weighted(given, values, logs=log_weights is not None)
    raise_if_failed(dist, throw)
    return dist


@compiled
def _weighted(given: Array, values: Any, *, logs: bool) -> "Weighted":
    weights, status = relative_weights(stopped(given), logs)
    top = stopped(jnp.max(given))
    if logs:
        log_probs = given - top - jnp.log(jnp.sum(jnp.exp(given - top)))
    else:  # the stand-in keeps a zero weight's infinite slope out of the gradient
        log_probs = jnp.log(jnp.where(given == 0, top, given) / top) - jnp.log(jnp.sum(given / top))
        log_probs = jnp.where(given == 0, -jnp.inf, log_probs)
    return Weighted(only_if(status == 0, log_probs), values, Alias.of(weights), status=status)


class Weighted(Report):
    """What `from_weights` returns.

    Attributes:
        log_probs: The normalised log-weights.
        values: What they are the weights of; `None` for their own indices.
    """

    log_probs: Array
    values: Any
    alias: Alias = dataclasses.field(repr=False)

    is_discrete: ClassVar = True
    _messages: ClassVar = {
        Status.BAD_PARAMETER: "a weight is negative, infinite or NaN.",
        Status.NO_MASS: "every weight is zero. Pass log_weights= if they have underflowed.",
        Status.PRECISION_LOSS: "some weights are too small for the floats. Pass log_weights=.",
    }

    @property
    def support(self) -> tuple[Any, Any]:
        """The least and the greatest value."""
        if self.values is None:
            return 0, self.log_probs.shape[-1] - 1
        return jax.tree.map(jnp.min, self.values), jax.tree.map(jnp.max, self.values)

    def sample(self, key: Array, shape: Shape = ()) -> Any:
        """Draws, in constant time each."""
        return self._rows(
            _index(as_key(key), stopped(self.alias), shape=as_shape(shape, may_be_open=True))
        )

    def log_prob(self, x: Any) -> Array:
        """The log-probability of each `x`. With `values`, it takes time in proportion to them."""
        if self.values is None:
            return _log_prob_of_index(self.log_probs, jnp.asarray(x))
        return _log_prob_of_value(
            self.log_probs, self.values, jnp.asarray(x) if isinstance(x, list) else x
        )

    def cdf(self, x: Any) -> Array:
        """P(X <= x), for scalar values."""
        _, values, below = _in_order(self.log_probs, self._scalars())
        rough = jnp.asarray(as_real(x, "x"))
        values, x = (values, floor_of(x)) if _is_whole(values) else (values.astype(real()), rough)
        return jnp.where(jnp.isnan(rough), rough, below[jnp.searchsorted(values, x, side="right")])

    def icdf(self, u: Any) -> Array:
        """The least value whose CDF reaches `u`."""
        order, _, below = stopped(_in_order(self.log_probs, self._scalars()))
        u = jnp.asarray(as_real(u, "u"))
        rank = jnp.searchsorted(below[1:], jnp.maximum(u, limits().tiny), side="left")
        return only_if((u >= 0) & (u <= 1), self._rows(take(order, rank)))

    def _scalars(self) -> Array:
        values = jnp.arange(self.log_probs.size) if self.values is None else self.values
        if getattr(values, "ndim", None) != 1:
            raise TypeError("values must be scalars to be put in order")
        return values

    def _rows(self, index: Array) -> Any:
        if self.values is None:
            return only_if(self.status == 0, index.astype(int))
        rows = take(self.values, index)
        # Moving a value moves its draws; moving a weight does not, and must not pass for zero.
        rows = refusing_gradient("A draw from weights", _REMEDY, rows, self.log_probs)
        return only_if(self.status == 0, rows)

    def _truncated(self, domain: Domain, throw: bool) -> "Weighted":
        values = self._scalars()
        if _is_whole(values):
            lower, upper = integer_ends(domain)
        else:
            values, (lower, upper) = values.astype(real()), as_domain(domain, closed=True)
        kept = jnp.where((lower <= values) & (values <= upper), self.log_probs, -jnp.inf)
        return from_weights(log_weights=kept, values=self.values, throw=throw)


def _is_whole(values: Array) -> bool:
    return values.dtype == whole()


@compiled
def _index(key: Array, alias: Alias, *, shape: tuple[int, ...]) -> Array:
    def draw(stream: Stream, count: int) -> Array:
        first, second = stream.words(0, (count,))
        return alias.index(first, to_uniform(second))

    return Stream.of(key).fill(draw, shape)


@compiled
def _log_prob_of_index(log_probs: Array, x: Array) -> Array:
    index = x.astype(int)
    known = (index >= 0) & (index < log_probs.size) & (index.astype(x.dtype) == x)
    return jnp.where(known, take(log_probs, index), -jnp.inf)


@compiled
def _log_prob_of_value(log_probs: Array, values: Any, x: Any) -> Array:
    def matches(leaf: Array, point: Array) -> Array:
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            same = jnp.expand_dims(point, point.ndim - leaf.ndim + 1) == leaf
        return jnp.all(same, axis=range(1 - leaf.ndim, 0))

    same = jax.tree.reduce(jnp.logical_and, jax.tree.map(matches, values, x))
    return jax.nn.logsumexp(jnp.broadcast_to(log_probs, same.shape), axis=-1, where=same)


@compiled
def _in_order(log_probs: Array, values: Array) -> tuple[Array, Array, Array]:
    order = jnp.argsort(values)
    probs = jnp.exp(log_probs[order])
    exact = cumulate(stopped(probs), 2**31).value(probs.dtype) * 2.0**-31
    # The fixed-point sum gives the value, and the float sum only the gradient.
    return order, values[order], jnp.pad(exact + jnp.cumsum(probs - stopped(probs)), (1, 0))
