"""Choose indices by their weights (Douc, Cappé and Moulines 2005).

The running sum of the weights is kept in fixed point and scaled to end at `n`, so the schemes with
one point in each unit interval need no search: each sum tells how many points lie before it.
"""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxsample.core.arguments import as_count, as_key, as_log_weights
from jaxsample.core.status import Status, first_failure, only_if, raise_if_failed
from jaxsample.estimate.weighted import WeightsReport, status_of_weights
from jaxsample.random.choices import first_to_ring
from jaxsample.tracing.compiled import compiled, stopped
from jaxsample.trials.bits import Stream, threefry
from jaxsample.trials.weights import Cumulative, cumulate
from jaxsample.xla.blocks import BLOCK
from jaxsample.xla.reductions import running_sum


class ResampleInfo(WeightsReport):
    """Why `resample` failed."""

    _messages: ClassVar = WeightsReport._messages | {
        Status.BAD_PARAMETER: "too few weights are positive to draw so many without replacement."
    }


def resample(
    key: Array,
    log_weights: Any,
    n: int,
    *,
    method: str = "multinomial",
    replace: bool = True,
    throw: bool = True,
) -> Array:
    """`n` indices, each with an expected count in proportion to its weight; never a zero weight's.

    Args:
        key: A JAX key.
        log_weights: A vector, unnormalised.
        n: How many.
        method: "multinomial" gives independent indices. "systematic", "stratified" and "residual"
            give counts of less variance, but not in random order.
        replace: If false, each index is drawn by weight from those not yet drawn, so the counts
            are no longer in proportion. Only for "multinomial".
        throw: Whether a failure raises, where it can. Otherwise each index is the least integer.

    Raises:
        SamplingError: `NO_MASS`, `NAN_DENSITY`, `UNBOUNDED_RATIO`, or `BAD_PARAMETER`.

    >>> log_weights = jnp.log(jnp.array([1, 0, 3]))
    >>> js.resample(jax.random.key(0), log_weights, 4, method="systematic").tolist()
    [0, 2, 2, 2]
    """
    log_weights, n = as_log_weights(log_weights, "log_weights"), as_count(n, "n")
    if log_weights.ndim != 1 or not log_weights.size:
        raise ValueError(
            f"log_weights must be a non-empty vector, not of shape {log_weights.shape}"
        )
    check_method(method, replace)
    if not replace and n > log_weights.size:
        raise ValueError(f"n = {n} is more than the {log_weights.size} weights, with replace=False")
    index, status = choose_indices(
        as_key(key), stopped(log_weights), n=n, method=method, replace=replace
    )
    raise_if_failed(ResampleInfo(status=status), throw)
    return index


def check_method(method: str, replace: bool) -> None:
    if method not in _METHODS:
        raise ValueError(f"method must be one of {', '.join(_METHODS)}; got {method!r}")
    if not replace and method != "multinomial":
        raise ValueError(f"method {method!r} repeats indices, so it needs replace=True")


@compiled
def choose_indices(
    key: Array, log_weights: Array, *, n: int, method: str, replace: bool
) -> tuple[Array, Array]:
    """The indices, and a status."""
    stream, status = Stream.of(key), status_of_weights(log_weights)
    if not n:
        return jnp.zeros(0, int), status
    if replace:
        weights = jnp.where(status == 0, jnp.exp(log_weights - jnp.max(log_weights)), 1)
        index = _METHODS[method](stream, weights, n)
    else:
        index = first_to_ring(stream, log_weights, n)
        status = first_failure(status, (index[-1] < 0, Status.BAD_PARAMETER))
    return only_if(status == 0, index.astype(int)), status


def _multinomial(stream: Stream, weights: Array, n: int) -> Array:
    table = Cumulative.of(weights, n)
    return stream.fill(lambda block, count: table.index(*block.words(0, (count,))), (n,), BLOCK)


def _systematic(stream: Stream, weights: Array, n: int) -> Array:
    whole, part = cumulate(weights, n)
    return _repeated(whole + (stream.words(0)[0] < part).astype(jnp.uint32), n)


def _stratified(stream: Stream, weights: Array, n: int) -> Array:
    whole, part = cumulate(weights, n)
    # Each sum reads the word at the position of its own stratum.
    offset, _ = threefry(stream.k0, stream.k1, jnp.uint32(0), whole)
    return _repeated(whole + (offset < part).astype(jnp.uint32), n)


def _residual(stream: Stream, weights: Array, n: int) -> Array:
    sums = cumulate(weights, n)
    shares = sums.minus(sums.before())
    rest = shares.part.astype(weights.dtype) * 2.0**-32
    # A share that is whole but for rounding, as equal weights give, counts as whole.
    whole = 1 - rest < jnp.minimum(4e-6 * shares.value(weights.dtype), 1e-3)
    reached = running_sum(shares.whole + whole.astype(jnp.uint32))
    rest = jnp.where(whole, 0, rest)
    others = _multinomial(stream, jnp.where(jnp.any(rest > 0), rest, weights), n)
    return jnp.where(lax.iota(jnp.uint32, n) < reached[-1], _repeated(reached, n), others)


def _repeated(reached: Array, n: int) -> Array:
    """Each index, repeated until the count that it has reached."""
    ends = jnp.zeros(n, jnp.int32).at[reached].add(1, mode="drop", indices_are_sorted=True)
    return running_sum(ends)


_METHODS = {
    "multinomial": _multinomial,
    "systematic": _systematic,
    "stratified": _stratified,
    "residual": _residual,
}
