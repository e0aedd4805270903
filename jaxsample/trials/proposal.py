"""What a proposal is, and how one from any library is called."""

import inspect
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxsample.core.floats import is_float
from jaxsample.core.record import Record
from jaxsample.tracing.compiled import refusing_gradient
from jaxsample.tracing.staging import Staged, one_float, spec, spec_of, stage
from jaxsample.trials.bits import Stream
from jaxsample.trials.foreign import has_atoms, within_support


class ProposalLike(Protocol):
    """Anything with `sample(key, shape)` and `log_prob(x)`; distrax and TFP spell it their way."""

    def sample(self, *args: Any, **kwargs: Any) -> Any: ...

    def log_prob(self, x: Any, /) -> Any: ...


class Proposal(Record):
    """A proposal made of two functions.

    Attributes:
        sample: `sample(key, shape)` returns points with leading axes `shape`.
        log_prob: `log_prob(x)` is the log-density of one point, up to a constant.

    >>> cauchy = js.Proposal(jax.random.cauchy, lambda x: -jnp.log1p(x**2))
    >>> cauchy.sample(jax.random.key(0), (3,)).shape
    (3,)
    """

    sample: Callable[..., Any]
    log_prob: Callable[..., Any]


def draw_from(proposal: Any, key: Array, shape: tuple[int, ...]) -> Any:
    """`proposal.sample`, whichever library it is from."""
    try:
        names = set(inspect.signature(proposal.sample).parameters)
    except (TypeError, ValueError):
        names = set()
    if {"seed", "sample_shape"} <= names:
        points = proposal.sample(seed=key, sample_shape=shape)
    else:
        points = proposal.sample(key, shape)
    points = jax.tree.map(jnp.asarray, points)
    for leaf in jax.tree.leaves(points):
        if leaf.shape[: len(shape)] != shape:
            raise ValueError(
                f"proposal.sample(key, {shape}) must return arrays whose shape starts with "
                f"{shape}, not {leaf.shape}"
            )
    if has_atoms(proposal) and not isinstance(proposal, Record):
        return refusing_gradient("A discrete draw", "Use a score function.", points, proposal)
    return points


def is_discrete(proposal: Any) -> bool:
    """Whether any part of a point takes only separate values."""
    leaves = jax.tree.leaves(point_of(proposal))
    return has_atoms(proposal) or not all(is_float(x) for x in leaves)


def log_prob_of(proposal: Any, x: Any) -> Array:
    """`proposal.log_prob` of one point. A batch of distributions counts as their product."""
    log_prob, inside = proposal.log_prob(x), within_support(proposal, x)
    if inside is not True:
        log_prob = jnp.where(inside, log_prob, -jnp.inf)
    if jnp.ndim(log_prob) and jnp.shape(log_prob) == getattr(x, "shape", ())[: jnp.ndim(log_prob)]:
        log_prob = jnp.sum(log_prob)
    return one_float(log_prob, "proposal.log_prob")


def draw_at(proposal: Any, stream: Stream, round_: Array, shape: tuple[int, ...]) -> Any:
    """`draw_from`, with the key of one round of a stream."""
    return with_key(lambda key: draw_from(proposal, key, shape), stream, round_)


def with_key(fn: Callable[[Array], Any], stream: Stream, round_: Any) -> Any:
    """Call a user's function with a key whose bits fuse, if it takes one."""
    # Some samplers, such as `jax.random.poisson`, insist on JAX's own kind of key.
    try:
        return fn(stream.key(round_, fused=True))
    except (NotImplementedError, TypeError, ValueError):
        return fn(stream.key(round_))


def stream_spec() -> Any:
    """The shape of a `Stream`, for staging."""
    word: Any = spec((), jnp.uint32)
    return Stream(word, word)


def stage_sampler(proposal: Any, shape: tuple[int, ...]) -> Staged:
    """`(stream, round) -> points` with leading axes `shape`."""
    if not all(callable(getattr(proposal, name, None)) for name in ("sample", "log_prob")):
        raise TypeError(
            "proposal must have sample(key, shape) and log_prob(x), as js.Proposal(sample, "
            f"log_prob) does; got {proposal!r}"
        )
    return stage(draw_at, proposal, stream_spec(), spec((), jnp.uint32), options=(shape,))


def point_of(proposal: Any) -> Any:
    """The shape of one point of the proposal."""
    return spec_of(stage_sampler(proposal, (1,)).program.result, drop=1)


def stage_log_prob(proposal: Any, point: Any) -> Staged:
    """`point -> log_prob`."""
    return stage(log_prob_of, proposal, point)
