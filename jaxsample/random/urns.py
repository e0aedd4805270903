"""Counts of draws from an urn, with replacement and without. They are exact at any size."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample.core.arguments import as_key, as_real, as_shape, at_least
from jaxsample.core.status import only_if
from jaxsample.random.frame import NO_SLOPE, as_dtype, batch_shape, complement, variates
from jaxsample.random.tables import Table, first_cell, margin_factor
from jaxsample.random.wholes import Whole, as_whole
from jaxsample.tracing.compiled import compiled, stopped, without_gradient
from jaxsample.trials.bits import Stream
from jaxsample.xla.blocks import BLOCK, in_blocks, rows, with_threads


def binomial(key: Array, n: Any, p: Any, shape: Any = None, dtype: Any = None) -> Array:
    """The successes in `n` trials of probability `p`. A fraction in `n` is dropped.

    The counts are floats, as in `jax.random`, unless `dtype` is an integer type. Ask for one beyond
    2**24, where a float32 cannot hold every count.

    >>> k = js.random.binomial(jax.random.key(0), 10**8, 0.4, (100_000,), int)
    >>> print(f"{(k - 4 * 10**7).var() / 2.4e7:.1f} {(k % 2).mean():.1f}")
    1.0 0.5
    """

    def draw(key: Array, n: Whole, p: Array, q: Array) -> Array:
        return variates(_binomial, key, shape, dtype, None, Whole, loops=True, n=n, p=p, q=q)

    parameters = as_whole(n, "n"), as_real(p, "p"), complement(p)
    return without_gradient("binomial", NO_SLOPE, draw, key, *parameters)


def _binomial(stream: Stream, shape: Any, dtype: Any, n: Whole, p: Array, q: Array) -> Array:
    valid, endless = (n.value >= 0) & (p >= 0) & (q >= 0), n.value == jnp.inf
    count = n.where(endless, _successes(stream, shape, valid & ~endless, n, p, q))
    return only_if(valid, count.astype(dtype))


def _successes(stream: Stream, shape: Any, valid: Array, n: Whole, p: Array, q: Array) -> Whole:
    """Counts the rarer outcome, whose probability a float holds the better."""
    rare = jnp.minimum(p, q)
    floor, fraction = n.times(rare)
    table = Table(
        rising=(floor.value,),
        falling=(n.minus(floor).value,),
        fraction=fraction,
        normalizer=margin_factor(n.value),
        variance=n.value * rare * (1 - rare),
        asymmetry=1 - 2 * rare,
    )
    trials, odds = n.value, rare / (1 - rare)
    count = first_cell(
        stream, shape, valid, floor, table, lambda k: (trials - (k - 1)) * odds * (1 / k)
    )
    return count.where(p <= q, n.minus(count))


def multinomial(
    key: Array, n: Any, p: Any, *, shape: Any = None, dtype: Any = None, unroll: int | bool = 1
) -> Array:
    """How `n` trials fall among outcomes whose weights lie along the last axis of `p`.

    The counts add up to `n`, and are floats unless `dtype` is an integer type. `shape` means what
    it does in the installed JAX: in 0.10 it ends with the outcomes' axis, and in 0.12 it does not.

    >>> print(js.random.multinomial(jax.random.key(0), 2**31 - 1, [0.2, 0.3, 0.5], dtype=int).sum())
    2147483647
    """
    n, p = as_whole(n, "n"), as_real(p, "p")
    if not p.ndim or p.shape[-1] == 0:
        raise ValueError(f"p must have outcomes along its last axis; got shape {p.shape}")
    if shape is not None and _shape_ends_with_outcomes():
        whole_shape = batch_shape(as_shape(shape, may_be_open=True), p.shape)
        shape, p = whole_shape[:-1], jnp.broadcast_to(p, p.shape[:-1] + whole_shape[-1:])
    shape, dtype = batch_shape(shape, n.shape, p.shape[:-1]), as_dtype(dtype, Whole)
    draw = functools.partial(_multinomial, shape=shape, dtype=dtype, unroll=unroll)
    return without_gradient("multinomial", NO_SLOPE, draw, as_key(key), n, p)


@functools.cache
def _shape_ends_with_outcomes() -> bool:
    def draw() -> Array:
        return jax.random.multinomial(jax.random.key(0), 1.0, np.ones(1, np.float32), shape=(1,))

    with jax.numpy_dtype_promotion("standard"):
        return jax.eval_shape(draw).ndim == 1


@compiled
def _multinomial(key: Array, n: Whole, p: Array, *, shape: Any, dtype: Any, unroll: Any) -> Array:
    stream, size = Stream.of(key), math.prod(shape)
    n = Whole(*(jnp.broadcast_to(part, shape) for part in n))
    if not at_least(size, BLOCK + 1):
        return _shared_out(stream, n, p, dtype, unroll)

    def block(start: Array, count: int) -> Array:
        def own(x: Array, *outcomes: int) -> Array:
            return rows(
                jnp.broadcast_to(x, shape + outcomes).reshape(size, *outcomes), start, count
            )

        weights = own(p, p.shape[-1]) if p.ndim > 1 else p
        return _shared_out(stream.fork(start), jax.tree.map(own, n), weights, dtype, unroll)

    return in_blocks(block, size).reshape(*shape, p.shape[-1])


def _shared_out(stream: Stream, n: Whole, p: Array, dtype: Any, unroll: Any) -> Array:
    """Each outcome in turn takes a binomial share of the trials that are left."""
    shape, top = n.shape, jnp.max(p, -1)
    valid = jnp.broadcast_to(jnp.all(p >= 0, -1) & (top < jnp.inf), shape) & (n.value >= 0)
    valid &= (n.value < jnp.inf) & (jnp.broadcast_to(top > 0, shape) | (n.value == 0))
    weights = jnp.moveaxis(p / jnp.where(top > 0, top, 1)[..., None], -1, 0)
    onward = lax.cumsum(weights, reverse=True)

    def share_out(left: Whole, outcome: Any) -> tuple[Whole, Array]:
        index, *pair = outcome
        own, later = (jnp.broadcast_to(x, shape if x.ndim else ()) for x in pair)
        total = jnp.where(own + later > 0, own + later, 1)
        count = _successes(
            stream.fork(with_threads(index)), shape, valid, left, own / total, later / total
        )
        return left.minus(count), count.astype(dtype)

    outcomes = jnp.arange(p.shape[-1] - 1), weights[:-1], onward[1:]
    left, counts = lax.scan(share_out, n, outcomes, unroll=unroll)
    counts = jnp.concatenate([counts, left.astype(dtype)[None]])
    return only_if(valid[..., None], jnp.moveaxis(counts, 0, -1))


def hypergeometric(
    key: Array,
    ngood: Any,
    nbad: Any,
    nsample: Any,
    shape: Any = None,
    dtype: Any = None,
    *,
    out_sharding: Any = None,
) -> Array:
    """The good items among `nsample` that are drawn, without replacement, from `ngood + nbad`.

    >>> print(f"{js.random.hypergeometric(jax.random.key(0), 30, 70, 50, (100_000,)).mean():.1f}")
    15.0
    """
    given = {"ngood": ngood, "nbad": nbad, "nsample": nsample}
    sizes: dict[str, Any] = {name: stopped(as_whole(x, name)) for name, x in given.items()}
    return variates(_hypergeometric, key, shape, dtype, out_sharding, int, loops=True, **sizes)


def _hypergeometric(
    stream: Stream, shape: Any, dtype: Any, good: Whole, bad: Whole, sample: Whole
) -> Array:
    total = good.plus(bad)
    unseen = total.minus(sample)
    valid = (good.value >= 0) & (bad.value >= 0) & (sample.value >= 0) & (unseen.value >= 0)
    valid &= total.value < jnp.inf
    # Count the rarer kind in the smaller part, which is the cell with the least mean.
    few_good, few_seen = good.minus(bad).value <= 0, sample.minus(unseen).value <= 0
    kind, part = good.where(few_good, bad), sample.where(few_seen, unseen)
    count = _overlap(stream, shape, valid, total, kind, part)
    count = count.where(few_seen, kind.minus(count))
    return only_if(valid, count.where(few_good, sample.minus(count)).astype(dtype))


def _overlap(
    stream: Stream, shape: Any, valid: Array, total: Whole, kind: Whole, part: Whole
) -> Whole:
    """The items that two random subsets share, each of at most half the `total`."""
    size = jnp.maximum(total.value, 1)
    p, sampled = kind.value / size, part.value / size
    # The mean is `part * p`, and the share of the items that the rounding of `p` left out.
    covered, covered_fraction = total.times(p)
    floor, fraction = part.times(p, sampled * (kind.minus(covered).value - covered_fraction))
    others, neither = total.minus(kind), total.minus(kind).minus(part)
    normalizer = margin_factor(kind.value) * margin_factor(others.value) / margin_factor(size)
    table = Table(
        rising=(floor.value, neither.plus(floor).value),
        falling=(kind.minus(floor).value, part.minus(floor).value),
        fraction=fraction,
        normalizer=normalizer * margin_factor(part.value) * margin_factor(total.minus(part).value),
        variance=part.value * p * (1 - p) * (1 - sampled) * (size / (size - 1)),
        asymmetry=(1 - 2 * p) * (1 - 2 * sampled),
    )

    def ratio(k: Any) -> Array:
        return (kind.value - (k - 1)) / (k * (neither.value + k)) * (part.value - (k - 1))

    return first_cell(stream, shape, valid, floor, table, ratio)
