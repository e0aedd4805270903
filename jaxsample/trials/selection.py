"""The largest few of a long vector. On CPU `top_k` keeps a heap, which is slow for thousands."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxsample.core.arguments import at_least
from jaxsample.xla.fusion import loop_on_cpu
from jaxsample.xla.reductions import positions, take

_STRIDE = 31  # of the sample. It is odd, so as to meet every column of data that came in rows
_MARGIN = 4  # standard deviations of the sample's count
_MANY, _SPARSE = 512, 8  # so many are wanted, and they are at most one in so many


def largest(scores: Array, count: int) -> tuple[Array, Array]:
    """`lax.top_k`, for scores that are never NaN and need no gradient.

    A sample of the scores gives a cut that a few more than `count` should pass, and only those are
    ranked. If too few pass it, or too many, all are.
    """
    if scores.ndim > 1 or not (at_least(count, _MANY) and at_least(len(scores), _SPARSE * count)):
        return lax.top_k(scores, count)
    scores = lax.stop_gradient(scores)
    return loop_on_cpu(lambda x: _above_a_cut(x, count), lambda x: _among_all(x, count), scores)


def _among_all(scores: Array, count: int) -> tuple[Array, Array]:
    top, index = lax.top_k(scores, count)
    return top, index


def _above_a_cut(scores: Array, count: int) -> tuple[Array, Array]:
    margin = _MARGIN * math.sqrt(count / _STRIDE)
    # With a slice in place of `min`, JAX 0.10 would sort the whole sample.
    cut = lax.top_k(scores[::_STRIDE], math.ceil(count / _STRIDE + margin))[0].min()
    passes, room = scores >= cut, count + math.ceil(2.5 * margin * _STRIDE)
    index = positions(passes, room + 1)

    def among_those() -> tuple[Array, Array]:
        top, rank = lax.top_k(jnp.where(index < len(scores), take(scores, index), -jnp.inf), count)
        return top, take(index, rank)

    fits = (index[count - 1] < len(scores)) & (index[room] == len(scores))
    return lax.cond(fits, among_those, lambda: _among_all(scores, count))
