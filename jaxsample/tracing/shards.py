"""Run inside `shard_map`.

There, each array's type says over which mesh axes it varies, and a loop's carry or a traced
function's argument must match exactly. A sampler does nothing across devices, so its inputs drop
those marks on the way in, and its outputs take all of them on the way out.
"""

from typing import Any

import jax
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import NamedSharding

from jaxsample.core.record import tracers_in

_retag = Primitive("retag")  # the identity, with a new type
_retag.def_impl(lambda x, **_: x)
mlir.register_lowering(_retag, lambda ctx, x, **_: [x])
ad.deflinear2(
    _retag, lambda ct, x, *, new, old, mesh: [_retag.bind(ct, new=old, old=new, mesh=mesh)]
)
batching.defvectorized(_retag)


@_retag.def_abstract_eval
def _retagged(x: Any, *, new: Any, old: Any, mesh: Any) -> Any:
    return x.update(sharding=x.sharding.update(mesh=mesh), manual_axis_type=new)


def _marks(x: Any) -> Any:
    return jax.typeof(x).manual_axis_type


def _mark(x: Any, axes: frozenset[Any]) -> Any:
    old = _marks(x)
    if old.varying == axes:
        return x
    mesh = jax.sharding.get_abstract_mesh()
    return _retag.bind(x, new=old.update(varying=axes), old=old, mesh=mesh)


def varying_axes(tree: Any) -> frozenset[Any]:
    """The mesh axes over which some leaf varies."""
    if not jax.sharding.get_abstract_mesh().manual_axes:  # which is quicker to ask than each leaf
        return frozenset()
    return frozenset().union(*(_marks(x).varying for x in tracers_in(tree)))


def retag(x: Any, aval: Any) -> Any:
    """`x`, marked as an abstract value is."""
    return _mark(x, aval.manual_axis_type.varying)


def forget(tree: Any, axes: frozenset[Any] = frozenset()) -> Any:
    """Drop the marks. Leaves are first spread over `axes`, so that their gradients are summed."""

    def one(x: Any) -> Any:
        absent = tuple(axes - _marks(x).varying)
        if absent and isinstance(x, jax.core.Tracer):
            x = lax.pcast(x, absent, to="varying")
        return _mark(x, frozenset())

    return jax.tree.map(one, tree)


def restore(tree: Any, axes: frozenset[Any]) -> Any:
    """Mark every leaf as varying over `axes`."""
    return jax.tree.map(lambda x: _mark(x, axes), tree)


def unsharded(params: dict[str, Any]) -> dict[str, Any]:
    """An operation's parameters, with its result left on every device."""
    return {
        k: None if k in ("sharding", "out_sharding") and isinstance(v, NamedSharding) else v
        for k, v in params.items()
    }
