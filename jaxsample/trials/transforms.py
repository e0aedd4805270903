"""Short polynomials and transforms of random words, accurate at both ends and quick to fuse."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsample.core.floats import limits
from jaxsample.trials.bits import Stream, to_uniform


def polynomial(coefficients: Sequence[Any], x: Array) -> Any:
    """By Horner's rule; the constant term comes first."""
    return functools.reduce(lambda total, c: total * x + c, coefficients[::-1])


def sin_pi(x: Array) -> Array:
    """sin(pi x) for |x| <= 1/2. On CPU `jnp.sin` does not vectorise."""
    terms = range(7 if limits(x).bits == 32 else 12)
    series = [(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in terms]
    return x * polynomial(series, x * x)


def log1p_after(y: Array, terms: int) -> Array:
    """log(1 + y), less the first `terms` of its series, with no cancellation."""
    series = [(-1) ** (k + 1) / k for k in range(1, terms + 7)]
    near = y ** (terms + 1) * polynomial(series[terms:], y)
    far = jnp.log(1 + y) - y * polynomial(series[:terms], y)
    return jnp.where(jnp.abs(y) < float(limits(y).eps) ** (1 / 7), near, far)


def log1p(y: Array, one_plus_y: Array | None = None) -> Array:
    """log(1 + y), in about half the time of XLA's. Give `one_plus_y` if it is known better."""
    near = y * polynomial([(-1) ** k / (k + 1) for k in range(7)], y)
    far = jnp.log(1 + y if one_plus_y is None else one_plus_y)
    return jnp.where(jnp.abs(y) < float(limits(y).eps) ** (1 / 7), near, far)


def side_and_tail(high: Array, low: Array, dtype: Any) -> tuple[Array, Array]:
    """A uniform as a sign and its distance from the nearer end, so that both tails reach 2**-64."""
    side = jnp.where(low & 1 == 0, 1, -1).astype(dtype)
    return side, to_uniform(high, low >> 1 << 1, dtype=dtype) / 2


def exponential_of(high: Array, low: Array, dtype: Any) -> Array:
    side, tail = side_and_tail(high, low, dtype)
    return -log1p(jnp.where(side > 0, -1, -tail), jnp.where(side > 0, tail, 1 - tail))


def normal_of(stream: Stream, round_: Any, shape: tuple[int, ...], dtype: Any) -> Array:
    """By Box and Muller (1958), with enough bits in the radius to pass 7.5 standard deviations."""
    radius, angle = stream.uniforms(round_, shape, dtype)
    return jnp.sqrt(-2 * jnp.log(radius)) * sin_pi(angle - 0.5)
