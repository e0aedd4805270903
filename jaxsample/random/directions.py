"""Directions on the circle and the sphere.

The angle from the mode is drawn by Wood's (1994) rejection, which on the circle is that of Best and
Fisher (1979), and accepts at least 65% of its trials. It is kept as the tangent of its half, which
has all its digits at any concentration, where its cosine would round to 1.
"""

import functools
import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsample.core.arguments import as_key, as_real
from jaxsample.core.floats import limits
from jaxsample.core.status import only_if
from jaxsample.random.frame import (
    as_dtype,
    batch_shape,
    first_accepted,
    placed,
    stream_for,
    variates,
    working,
)
from jaxsample.tracing.compiled import compiled, refusing_gradient, stopped
from jaxsample.trials.bits import Stream
from jaxsample.trials.transforms import (
    atan,
    log,
    log1p_after,
    normal_of,
    side_tail_and_uniform,
    sin_pi,
)

_REMEDY = "Only the mode has one. For the concentration, use the score function of the density."
_SQUARE_DOMINATES = 1e9  # from here 1 + x**2 rounds to x**2, which would later overflow
_RADIUS_ROUNDS = 2**16  # beyond the rounds that give the angles


def vonmises(
    key: Array,
    loc: Any,
    concentration: Any,
    shape: Any = None,
    dtype: Any = None,
    *,
    out_sharding: Any = None,
) -> Array:
    """Angles in [-pi, pi], with density in proportion to exp(concentration cos(x - loc)).

    The concentration may be anything from 0 to infinity. There is a gradient in `loc` only.

    >>> print(f"{js.random.vonmises(jax.random.key(0), 0, 1e15, (100_000,)).std():.0e}")
    3e-08
    """
    kappa = as_real(concentration, "concentration")
    x = variates(
        _vonmises, key, shape, dtype, out_sharding, loops=True, loc=loc, kappa=stopped(kappa)
    )
    return refusing_gradient("vonmises", _REMEDY, x, kappa)


def _vonmises(stream: Stream, shape: Any, _: Any, loc: Array, kappa: Array) -> Array:
    x = loc + 2 * atan(_half_tangent(stream, shape, kappa, 2))
    wrapped = x - 2 * math.pi * jnp.floor(x / (2 * math.pi) + 0.5)
    # Rounding may carry a draw just past an end. Moving it back must not stop its gradient.
    return wrapped + lax.stop_gradient(jnp.clip(wrapped, -math.pi, math.pi) - wrapped)


def vonmises_fisher(
    key: Array,
    direction: Any,
    concentration: Any,
    shape: Any = None,
    dtype: Any = None,
    *,
    out_sharding: Any = None,
) -> Array:
    """Unit vectors, with density in proportion to exp(concentration mu . x).

    `mu` is `direction`, scaled to length 1. Its last axis, of two entries or more, is added to
    `shape`. The concentration may be anything from 0 to infinity. There is a gradient in
    `direction` only.

    >>> x = js.random.vonmises_fisher(jax.random.key(0), [0, 0, 1], 10, (100_000,))
    >>> print(x.shape, f"{x[:, 2].mean():.2f}")
    (100000, 3) 0.90
    """
    direction, kappa = as_real(direction, "direction"), as_real(concentration, "concentration")
    if not direction.ndim or direction.shape[-1] < 2:
        raise ValueError(f"direction must have two coordinates or more; got {direction.shape}")
    shape = batch_shape(shape, direction.shape[:-1], kappa.shape)
    x = _on_sphere(as_key(key), direction, stopped(kappa), shape=shape, dtype=as_dtype(dtype))
    return placed(refusing_gradient("vonmises_fisher", _REMEDY, x, kappa), out_sharding)


@compiled
def _on_sphere(key: Array, direction: Array, kappa: Array, *, shape: Any, dtype: Any) -> Array:
    work, size = working(dtype), direction.shape[-1]
    stream, kappa = stream_for(key, shape), jnp.broadcast_to(kappa, shape if kappa.ndim else ())
    mode = jnp.expand_dims(direction, range(len(shape) + 1 - direction.ndim))
    mode = _unit(mode / lax.stop_gradient(jnp.max(jnp.abs(mode), -1, keepdims=True))).astype(work)
    tangent = _half_tangent(stream.fork(1), shape, kappa.astype(work), size)[..., None]
    if size == 2:  # the tangent's sign has chosen the side
        sideways = jnp.ones_like(tangent)
    else:
        count = math.prod(shape) * (size - 1)
        normals = stream.fork(2).fill(lambda s, n: normal_of(s, 0, (n,), work), (count,))
        sideways = _unit(normals.reshape(*shape, size - 1))
    # Past a right angle the cotangent is used, whose square cannot overflow.
    near = jnp.abs(tangent) <= 1
    t = jnp.where(near, tangent, 1 / tangent)
    cosine, sine = jnp.where(near, 1 - t * t, t * t - 1) / (1 + t * t), 2 * t / (1 + t * t)
    return (cosine * mode + sine * _at_right_angles(mode, sideways)).astype(dtype)


def _unit(x: Array) -> Array:
    return x / jnp.sqrt(jnp.maximum(jnp.sum(x * x, -1, keepdims=True), limits(x).tiny))


def _at_right_angles(mode: Array, sideways: Array) -> Array:
    """`(0, sideways)`, under the reflection that takes the first axis to the line of `mode`."""
    first, rest = mode[..., :1], mode[..., 1:]
    sign = jnp.where(first < 0, -1, 1).astype(mode.dtype)
    along = jnp.sum(rest * sideways, -1, keepdims=True)
    return jnp.concatenate([-sign * along, sideways - rest * (along / (1 + sign * first))], -1)


def _half_tangent(stream: Stream, shape: tuple[int, ...], kappa: Array, size: int) -> Array:
    """tan(angle / 2) in `size` dimensions, with a random sign. NaN for a bad `kappa`."""
    # The proposal is a uniform direction whose half-tangent is shrunk by sqrt(b), for Wood's b.
    x = jnp.where(kappa >= 0, kappa, 0) / (size - 1)
    half_root = jnp.where(x < _SQUARE_DOMINATES, jnp.sqrt(0.25 + x * x), x)
    shrink = lax.rsqrt(x / 2 + half_root / 2) / 2
    trial = functools.partial(_trial, size)
    tangent = first_accepted(trial, stream, shape, shrink**2, tries=3, share=16)
    return only_if(kappa >= 0, shrink * tangent)


def _trial(size: int, stream: Stream, round_: Any, b: Array) -> Array:
    side, tail, u = side_tail_and_uniform(stream, round_, b.dtype)
    sine, cosine = sin_pi(tail), sin_pi(0.5 - tail)
    if size == 2:
        towards, away, tangent = cosine**2, sine**2, sine / cosine
    else:
        # Ulrich's (1984) uniform direction: a radius within one plane, and an angle in that plane.
        log_rest = log(stream.uniform(round_ + _RADIUS_ROUNDS, (), b.dtype)) * (2 / (size - 2))
        radius = jnp.sqrt(-jnp.expm1(log_rest))
        gap = jnp.exp(log_rest) / (2 + 2 * radius)
        towards, away = gap + radius * cosine**2, gap + radius * sine**2
        tangent = jnp.sqrt(away / towards)
    # The density over its hat is (c exp(1 - c)) ** (size - 1), for c = 1 + excess.
    excess = (1 - b) * (away - towards) / (2 * (towards + b * away))
    if size == 2:
        ratio = (1 + excess) * jnp.exp(-excess)
    else:
        ratio = jnp.exp((size - 1) * log1p_after(excess, 1))
    return jnp.where(u < ratio, side * tangent, jnp.nan)
