"""Run under a mesh whose axes are explicit, as `jax.make_mesh` makes them.

There an array's type says how it is sharded, and a gather or a loop must say so of its result. The
samplers work on whole arrays instead: inputs are gathered on the way in, and the lanes of a `vmap`
are spread again on the way out.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.sharding import NamedSharding, PartitionSpec

T = TypeVar("T")


def is_split(x: Any) -> bool:
    """Whether the type of an array, or an abstract value, says that it is spread over devices."""
    aval = getattr(x, "aval", x)
    sharding = getattr(aval, "sharding", None)
    return isinstance(sharding, NamedSharding) and any(axis is not None for axis in sharding.spec)


def gathered(tree: T) -> T:
    """The tree, with each array whole on every device."""
    return jax.tree.map(lambda x: _with_spec(x, x, ()) if is_split(x) else x, tree)


def split_like(x: Any, other: Any) -> Any:
    """`x`, sharded along its last axes as `other` is."""
    if not is_split(other):
        return x
    spec = tuple(getattr(other, "aval", other).sharding.spec)
    spec += (None,) * (other.ndim - len(spec))
    return _with_spec(x, other, (None,) * (x.ndim - other.ndim) + spec)


def on_whole_lanes(rule: Callable[..., Any]) -> Callable[..., Any]:
    """A rule for `custom_vmap`, made to serve lanes that are sharded."""

    def batched(size: int, is_batched: Any, *args: Any) -> Any:
        pairs = zip(jax.tree.leaves(args), jax.tree.leaves(is_batched), strict=True)
        lanes = next((x for x, has_lanes in pairs if has_lanes and is_split(x)), None)
        out, out_batched = rule(size, is_batched, *gathered(args))
        if lanes is None:
            return out, out_batched
        spec = (jax.typeof(lanes).sharding.spec[0],)
        spread = jax.tree.map(lambda y, b: _with_spec(y, lanes, spec) if b else y, out, out_batched)
        return spread, out_batched

    return batched


def with_whole_lanes(fn: Callable[..., T], in_lanes: Any = None) -> Callable[..., T]:
    """`fn`, which needs no gradient, made to serve a `vmap` whose lanes are sharded.

    Under any `vmap`, `in_lanes` runs in its place if it is given.
    """
    lanewise, each = jax.custom_batching.custom_vmap(fn), in_lanes or fn

    @lanewise.def_vmap
    @on_whole_lanes
    def batched(_: int, is_batched: Any, *args: Any) -> Any:
        leaves, tree = jax.tree.flatten(args)
        axes = [0 if b else None for b in jax.tree.leaves(is_batched)]
        out = jax.vmap(lambda xs: each(*jax.tree.unflatten(tree, xs)), (axes,))(leaves)
        return out, jax.tree.map(lambda _: True, out)

    return lanewise


def _with_spec(x: Any, on_mesh_of: Any, spec: tuple[Any, ...]) -> Any:
    concrete = isinstance(on_mesh_of, jax.Array) and not isinstance(on_mesh_of, jax.core.Tracer)
    mesh = (on_mesh_of if concrete else getattr(on_mesh_of, "aval", on_mesh_of)).sharding.mesh
    return jax.sharding.reshard(x, NamedSharding(mesh, PartitionSpec(*spec)))
