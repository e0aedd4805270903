"""Counts with no upper bound. One that its type cannot hold is that type's largest."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsample.core.arguments import as_real
from jaxsample.core.floats import is_float, limits
from jaxsample.core.status import only_if
from jaxsample.random.frame import (
    METHODS,
    NO_SLOPE,
    check_option,
    complement,
    first_accepted,
    variates,
)
from jaxsample.random.gammas import gamma_of
from jaxsample.random.tables import Table, first_cell
from jaxsample.random.wholes import Whole
from jaxsample.tracing.compiled import refusing_gradient, stopped
from jaxsample.trials.bits import Stream
from jaxsample.trials.retry import in_any_lane
from jaxsample.trials.transforms import log, log1p

_LONG_WAITS = 2.0**-13  # a geometric's rate
_UNIT_OF_A_LONG_WAIT = 4096  # trials
_BEYOND_INTEGERS = 2.0**70  # more than any integer type holds, and far from overflow


def poisson(
    key: Array,
    lam: Any,
    shape: Any = None,
    dtype: Any = None,
    *,
    method: Any = None,
    out_sharding: Any = None,
) -> Array:
    """Poisson with rate `lam`: by inversion below 10, and by transformed rejection from there.

    >>> print(f"{(js.random.poisson(jax.random.key(0), 1e8, (100_000,)) - 10**8).var() / 1e8:.1f}")
    1.0
    """
    check_option("method", method, METHODS)
    # As in JAX 0.10, the counts may be asked for as floats.
    dtype, lam = int if dtype is None else dtype, as_real(lam, "lam")
    x = variates(poisson_of, key, shape, dtype, out_sharding, Whole, loops=True, lam=stopped(lam))
    return refusing_gradient("poisson", NO_SLOPE, x, lam) if is_float(x) else x


def poisson_of(stream: Stream, shape: Any, dtype: Any, rate: Array) -> Array:
    """Poisson counts from an open stream."""
    valid, floor, one = (rate >= 0) & (rate < jnp.inf), jnp.floor(rate), jnp.ones((), rate.dtype)
    table = Table((floor,), (), rate - floor, normalizer=one, variance=rate, asymmetry=one)
    count = first_cell(stream, shape, valid, Whole.of(floor), table, lambda k: rate * (1 / k))
    return only_if(valid, count.astype(dtype))


def negative_binomial(
    key: Array, n: Any, p: Any, shape: Any = None, dtype: Any = None, *, out_sharding: Any = None
) -> Array:
    """The failures before `n` successes of probability `p`, for any real `n` > 0 and 0 < `p` <= 1.

    It is a Poisson count whose rate is a gamma variate.

    >>> print(f"{js.random.negative_binomial(jax.random.key(0), 2.5, 0.5, (100_000,)).mean():.1f}")
    2.5
    """
    parameters: dict[str, Any] = {"n": n, "p": p, "q": complement(p)}
    return variates(
        _negative_binomial, key, shape, dtype, out_sharding, int, loops=True, **parameters
    )


def _negative_binomial(stream: Stream, shape: Any, dtype: Any, *parameters: Array) -> Array:
    n, p, q = lax.stop_gradient(parameters)
    rate = jnp.minimum(gamma_of(stream.fork(1), shape, dtype, n) * q / p, _BEYOND_INTEGERS)
    valid = (n > 0) & (p > 0) & (q >= 0)
    return poisson_of(stream.fork(2), shape, dtype, jnp.where(valid, rate, jnp.nan))


def geometric(
    key: Array, p: Any, shape: Any = None, dtype: Any = None, *, out_sharding: Any = None
) -> Array:
    """The number of trials up to and including the first success, or the largest integer."""
    return variates(_geometric, key, shape, dtype, out_sharding, int, p=p)


def _geometric(stream: Stream, shape: Any, dtype: Any, p: Array) -> Array:
    rate = -log1p(-lax.stop_gradient(p))
    valid, long = (p > 0) & (p <= 1), rate < _LONG_WAITS

    def count(in_two_parts: bool) -> Array:
        u, v = stream.uniforms(0, shape, p.dtype)
        unit = jnp.where(long, _UNIT_OF_A_LONG_WAIT, 1).astype(p.dtype)
        quotient = jnp.floor(-log(u) / (rate * unit))
        if not in_two_parts:
            return only_if(valid, Whole.of(quotient + 1).astype(dtype))
        # A float cannot hold a long wait, so its quotient and remainder, which are independent,
        # are drawn apart.
        remainder = jnp.minimum(jnp.floor(-log1p(v * jnp.expm1(-rate * unit)) / rate), unit - 1)
        return only_if(valid, Whole.of(quotient * unit).plus(Whole.of(remainder + 1)).astype(dtype))

    return lax.cond(in_any_lane(jnp.any(long)), lambda: count(True), lambda: count(False))


def zipf(
    key: Array, a: Any, shape: Any = None, dtype: Any = None, *, out_sharding: Any = None
) -> Array:
    """Probability k**-a / zeta(a) for k = 1, 2, ... and `a` > 1, by Devroye's (1986) rejection.

    The type's largest integer stands for all counts from there on: in int32, 11% at `a` = 1.1.

    >>> print(f"{(js.random.zipf(jax.random.key(0), 2, (100_000,)) == 1).mean():.1f}")
    0.6
    """
    return variates(_zipf, key, shape, dtype, out_sharding, int, loops=True, a=a)


def _zipf(stream: Stream, shape: Any, dtype: Any, a: Array) -> Array:
    valid = (a > 1) & (a < jnp.inf)
    index = jnp.where(valid, lax.stop_gradient(a) - 1, 1)
    first_step = -jnp.expm1(-math.log(2) * index)
    x = first_accepted(_zipf_trial, stream, shape, index, first_step, tries=2, share=16)
    count = _with_last_bits(Whole.of(x).astype(dtype), stream.words(0, shape), limits(x).nmant // 2)
    return only_if(valid, count)


def _zipf_trial(stream: Stream, round_: Any, index: Array, first_step: Array) -> Array:
    """The floor of a Pareto variate, whose probability is k**-index times `step`."""
    u, v = stream.uniforms(round_ + 1, (), index.dtype)
    k = jnp.floor(jnp.minimum(jnp.exp(-log(u) / index), _BEYOND_INTEGERS))
    step = -jnp.expm1(-index * log1p(1 / k))
    return jnp.where(v * k * step <= first_step, k, jnp.nan)


def _with_last_bits(count: Array, words: tuple[Array, Array], kept: int) -> Array:
    """Random bits in place of all but the first `kept`: a float's rounding spoils the rest."""
    info = jnp.iinfo(count.dtype)
    random = words[0].astype(count.dtype)
    if info.bits == 64:
        random = random << 32 | words[1].astype(count.dtype)
    spare = lax.shift_right_logical(jnp.full_like(count, ~count.dtype.type(0)), lax.clz(count))
    spare = spare >> min(kept, info.bits - 1)
    return jnp.where(count == count.dtype.type(info.max), count, count & ~spare | random & spare)
