"""Composition: draw y, then x given y. The law of x is the mixture over y."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxsample.core.arguments import Shape, as_key, as_shape
from jaxsample.core.record import in_shape
from jaxsample.core.status import (
    Report,
    Status,
    any_missing,
    first_failure,
    only_if,
    raise_if_failed,
)
from jaxsample.tracing.compiled import compiled, refusing_gradient
from jaxsample.tracing.staging import Staged, stage
from jaxsample.trials.bits import Stream
from jaxsample.trials.proposal import (
    ProposalLike,
    draw_at,
    is_discrete,
    point_of,
    stage_sampler,
    stream_spec,
)


class ComposeInfo(Report):
    """What `compose` did.

    Attributes:
        latent: The `y` behind each draw.
    """

    latent: Any

    _messages: ClassVar = {
        Status.BAD_PARAMETER: "a draw is NaN: latent, or conditional(y) for some y, has a "
        "parameter that is out of range."
    }


def compose(
    key: Array,
    latent: ProposalLike,
    conditional: Callable[[Any], Any],
    shape: Shape = (),
    *,
    throw: bool = True,
) -> tuple[Any, ComposeInfo]:
    """Draw `y` from `latent`, and then one point from `conditional(y)`.

    The draws are differentiable wherever both steps are; through a discrete `y` they are not.

    Args:
        key: A JAX key.
        latent: A distribution.
        conditional: One `y` in, a distribution out.
        shape: The shape of the batch of draws.
        throw: Whether a failure raises, where it can.

    Raises:
        SamplingError: `BAD_PARAMETER`, or the status of a table that `conditional` builds.

    >>> scaled = lambda precision: js.dist.Normal(0, precision**-0.5)
    >>> student, info = js.compose(jax.random.key(0), js.dist.Gamma(5, 5), scaled, 100_000)
    >>> print(f"{student.std():.1f}", info.latent.shape)
    1.1 (100000,)
    """
    if not callable(conditional):
        raise TypeError(
            f"conditional must be a function that returns a distribution; got {conditional!r}"
        )
    shape, point = as_shape(shape), point_of(latent)
    first = stage_sampler(latent, (math.prod(shape),))
    second = stage(_given, conditional, point, stream_spec())
    draws, info = _compose(as_key(key), first, second, shape=shape)
    if is_discrete(latent):
        remedy = "Sum over the latent's values, or use a score function."
        draws = refusing_gradient("A discrete latent", remedy, draws, first)
    raise_if_failed(info, throw)
    return draws, info


def _given(conditional: Any, y: Any, stream: Stream) -> tuple[Any, Array]:
    dist = conditional(y)
    if not callable(getattr(dist, "sample", None)):
        raise TypeError(f"conditional must return a distribution; got {dist!r}")
    status = dist.status if isinstance(dist, Report) else jnp.zeros((), int)
    return draw_at(dist, stream, jnp.uint32(0), ()), status


@compiled
def _compose(
    key: Array, latent: Staged, conditional: Staged, *, shape: Any
) -> tuple[Any, ComposeInfo]:
    stream = Stream.of(key)
    y = latent(stream.fork(0), jnp.uint32(0))
    streams = jax.vmap(stream.fork(1).fork)(jnp.arange(math.prod(shape)))
    x, statuses = conditional.map((y, streams), lambda pair: conditional(*pair))
    status = first_failure(
        jnp.max(statuses, initial=0), (any_missing((x, y)), Status.BAD_PARAMETER)
    )
    x, y = in_shape((x, y), shape)
    return only_if(status == 0, x), ComposeInfo(y, status=status)
