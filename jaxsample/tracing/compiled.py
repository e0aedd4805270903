"""The boundary of a sampler's compiled body: `jit`, `shard_map` and differentiation."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.extend.core import Primitive, get_opaque_trace_state
from jax.interpreters import ad, batching, mlir

from jaxsample.core.floats import is_float, quietly
from jaxsample.core.record import is_concrete, tracers_in
from jaxsample.tracing import shards
from jaxsample.tracing.rehearsal import is_rehearsal, rehearse, shapes_from
from jaxsample.xla.meshes import gathered
from jaxsample.xla.options import options_for_one_run, quick_options

P = ParamSpec("P")
T = TypeVar("T")

_CHEAP = 256  # numbers computed at one point: a set-up then evaluates for some milliseconds


def compiled(fn: Callable[P, T]) -> Callable[P, T]:
    """`jit`, with keyword-only arguments static, in a form that also runs inside `shard_map`."""
    return _compiled(fn, ())


def in_place(fn: Callable[P, T]) -> Callable[P, T]:
    """`compiled`, for a part that updates its first argument. That is used up, not copied."""
    return _compiled(fn, (0,))


def set_up(fn: Callable[P, T]) -> Callable[P, T]:
    """`compiled`, for a light part: compiling it is most of its cost."""
    return _with_options(fn, quick_options)


def bookkeeping(fn: Callable[P, T]) -> Callable[P, T]:
    """`compiled`, for a part so slight that optimising it would never repay."""
    return _with_options(fn, options_for_one_run)


def set_up_if_cheap(fn: Callable[P, T]) -> Callable[P, T]:
    """For a part that evaluates its first argument: `set_up`, unless that has much `work`."""
    cheap, costly = set_up(fn), compiled(fn)

    @functools.wraps(fn)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        subject: Any = args[0]
        return (cheap if subject.work <= _CHEAP else costly)(*args, **kwargs)

    return call


def _with_options(fn: Callable[P, T], options: Callable[[], Any]) -> Callable[P, T]:
    """Only a program of its own can have options, so under a trace the part has none."""
    traced, eager = compiled(fn), functools.cache(lambda: _compiled(fn, (), options()))

    @functools.wraps(fn)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        return (eager() if _is_untraced() else traced)(*args, **kwargs)

    return call


def _is_untraced() -> bool:
    """Whether an operation would run now. Inside a `jit` even one on constants does not."""
    return get_opaque_trace_state() == _eager_state()


@functools.cache
def _eager_state() -> Any:
    with jax.core.eval_context():
        return get_opaque_trace_state()


def driven(fn: Callable[P, T]) -> Callable[P, T]:
    """A body that only calls compiled parts. Python runs it in an eager call; a trace compiles it.

    Most parts do not depend on the density, so an eager call with a new one compiles only a few.
    """
    whole = compiled(fn)

    @functools.wraps(fn)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if not is_concrete(args):
            return whole(*args, **kwargs)
        if _is_untraced() and not is_rehearsal():
            rehearse(fn, args, kwargs)
        return fn(*args, **kwargs)

    return call


def _compiled(
    fn: Callable[P, T], donated: tuple[int, ...], options: dict[str, Any] | None = None
) -> Callable[P, T]:
    parameters = inspect.signature(fn).parameters.values()

    @functools.wraps(fn)
    def on_whole_arrays(*args: Any, **kwargs: Any) -> T:
        return fn(*gathered(args), **kwargs)

    static = [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]
    jitted = jax.jit(
        on_whole_arrays,
        static_argnames=static,
        donate_argnums=donated,
        compiler_options=options or None,
    )

    @functools.wraps(fn)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if jax.debug_nans.value or jax.debug_infs.value:
            with quietly():
                return call(*args, **kwargs)
        if is_rehearsal():
            return shapes_from(jitted, *args, **kwargs)
        axes = shards.varying_axes(args)
        if not axes:
            return jitted(*args, **kwargs)
        return shards.restore(jitted(*shards.forget(args, axes), **kwargs), axes)

    return call


def stopped(tree: T) -> T:
    """The tree, with no gradient through it."""
    traced = jax.core.Tracer
    return jax.tree.map(lambda x: lax.stop_gradient(x) if isinstance(x, traced) else x, tree)


def without_gradient(name: str, remedy: str, fn: Callable[..., T], *args: Any) -> T:
    """`fn(*args)`, such that using its derivative is an error that names `remedy`."""
    if is_concrete(args):
        return fn(*args)
    message = (
        f"{name} has no pathwise gradient. {remedy} To hold the result fixed on purpose, pass it "
        "through jax.lax.stop_gradient."
    )

    @jax.custom_jvp
    def call(*args: Any) -> T:
        return fn(*args)

    def refuse(primals: Any, tangents: Any) -> tuple[T, Any]:
        out = call(*primals)
        moving = [jnp.sum(t).astype(float) for t in jax.tree.leaves(tangents) if moves(t)]

        def tangent(x: Array) -> Any:
            if not moving or not is_float(x):
                return zero_from_primal(x, symbolic_zeros=True)
            spread = jnp.zeros_like(x) + functools.reduce(lax.add, moving).astype(x.dtype)
            return _refuse.bind(spread, message=message)

        return out, jax.tree.map(tangent, out)

    call.defjvp(refuse, symbolic_zeros=True)
    return call(*canonical(args))


def refusing_gradient(name: str, remedy: str, values: T, sources: Any) -> T:
    """`values`, with an error in place of a false zero gradient with respect to `sources`."""
    traced = tracers_in(sources)
    if not traced:
        return values
    zeros = without_gradient(name, remedy, _zeros_like, stopped(values), traced)
    return jax.tree.map(jnp.add, values, zeros)


def nan_gradient_if(wrong: Array, values: T, sources: Any) -> T:
    """`values`, whose gradient with respect to `sources` is NaN if it would be `wrong`."""
    traced = tracers_in(sources)
    zeros = [_spoilt(wrong, x) for x in traced if is_float(x)]
    return jax.tree.map(lambda y: y + sum(zero.astype(y.dtype) for zero in zeros), values)


@jax.custom_jvp
def _spoilt(wrong: Array, x: Array) -> Array:
    return jnp.zeros((), x.dtype)


_spoilt.defjvps(None, lambda t, _, wrong, x: nan_if(wrong, t))


def nan_if(wrong: Array, tangent: Array) -> Array:
    """A scalar that is linear in `tangent`: NaN if `wrong`, and otherwise 0."""
    return jnp.sum(tangent * jnp.where(wrong, jnp.nan, 0).astype(tangent.dtype))


def moves(tangent: Any) -> bool:
    """Whether a tangent may be other than zero."""
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def _zeros_like(values: Any, _: Any) -> Any:
    return jax.tree.map(jnp.zeros_like, values)


def jvp_of_moving(fn: Callable[..., T], primals: Any, tangents: Any) -> T:
    """The tangent of `fn(*primals)`. No derivative is taken for a tangent that is symbolic."""
    leaves, tree = jax.tree.flatten(primals)
    moving = {i: t for i, t in enumerate(jax.tree.leaves(tangents)) if moves(t)}

    def at(changed: dict[int, Array]) -> T:
        return fn(*jax.tree.unflatten(tree, [changed.get(i, x) for i, x in enumerate(leaves)]))

    return jax.jvp(at, ({i: leaves[i] for i in moving},), (moving,))[1]


def canonical(tree: T) -> T:
    """`vmap` can hand on a NumPy array as it is, which `custom_jvp` refuses; a copy is JAX's."""
    traced = jax.core.Tracer
    return jax.tree.map(lambda x: x.copy() if isinstance(x, traced) else x, tree)


def _raise(*_: Any, message: str) -> Any:
    raise TypeError(message)


def _transpose(cotangent: Any, x: Any, *, message: str) -> Any:
    return [None] if isinstance(cotangent, ad.Zero) else _raise(message=message)


# A tangent that is an error only if it is used, so that `stop_gradient(draws)` is allowed.
_refuse = Primitive("no_pathwise_gradient")
_refuse.def_impl(_raise)
_refuse.def_abstract_eval(lambda x, *, message: x)
mlir.register_lowering(_refuse, _raise)
ad.deflinear2(_refuse, _transpose)
batching.defvectorized(_refuse)
