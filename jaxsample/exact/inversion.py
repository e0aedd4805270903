"""Inversion: if U is uniform on (0, 1), the quantile function at U has the law of X."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxsample.core.arguments import Shape, as_key, as_shape
from jaxsample.core.record import in_shape
from jaxsample.core.status import Report, Status, first_failure, only_if, raise_if_failed
from jaxsample.interval.jumps import may_move_a_jump
from jaxsample.tracing.compiled import compiled, stopped, without_gradient
from jaxsample.tracing.staging import Staged, spec, stage_function
from jaxsample.trials.bits import Stream


class InversionInfo(Report):
    """What `inversion` did. After a failure, `point` is the uniform at which it showed."""

    _messages: ClassVar = {Status.NAN_DENSITY: "icdf is NaN{at}. Check its parameters."}


def inversion(
    key: Array, icdf: Callable[[Array], Any], shape: Shape = (), *, throw: bool = True
) -> tuple[Array, InversionInfo]:
    """Draw by applying a quantile function to uniforms.

    The uniforms are never 0 or 1. They come as close to 0 as 2**-65, but to 1 only as close as the
    floats do, so write a function of `1 - u` as one of `u` if its far tail matters. The draws are
    differentiable unless `icdf` compares or rounds something that depends on a parameter.

    Args:
        key: A JAX key.
        icdf: One uniform in, its quantile out.
        shape: The shape of the batch of draws.
        throw: Whether a failure raises, where it can.

    Raises:
        SamplingError: `NAN_DENSITY`.

    >>> draws, _ = js.inversion(jax.random.key(0), lambda u: -jnp.log(u), 100_000)
    >>> print(f"{draws.mean():.1f}")
    1.0
    """
    staged = stage_function(icdf, spec(), name="icdf")
    run = functools.partial(_invert, shape=as_shape(shape))
    if may_move_a_jump(staged, [isinstance(a, jax.core.Tracer) for a in staged.arrays]):
        remedy = "This icdf may jump as its parameters move: use a score function."
        draws, info = without_gradient("js.inversion", remedy, run, as_key(key), staged)
    else:
        draws, info = run(as_key(key), staged)
    raise_if_failed(info, throw)
    return draws, info


@compiled
def _invert(key: Array, icdf: Staged, *, shape: tuple[int, ...]) -> tuple[Array, InversionInfo]:
    u = Stream.of(key).uniform(0, shape).ravel()
    x = icdf.map(u)
    nan = jnp.any(stopped(x != x), axis=range(1, x.ndim))
    status = first_failure((jnp.any(nan), Status.NAN_DENSITY))
    info = InversionInfo(
        status=status, point=only_if(status != 0, jnp.max(u, where=nan, initial=0))
    )
    return only_if(status == 0, in_shape(x, shape)), info
