"""Pickle a staged function.

A jaxpr cannot be stored, so the user's function is, and is traced again when it is loaded.
"""

import dataclasses
import pickle
import pkgutil
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsample.core.floats import quietly
from jaxsample.core.record import tracers_in
from jaxsample.tracing.staging import Staged

_PROBES = np.outer([1, -1], np.geomspace(1e-3, 1e3, 16)).ravel()


def storable(stager: Callable[..., Staged], fn: Any, *args: Any, **options: Any) -> Staged:
    """`stager(fn, *args, **options)`, in a form that pickles if `fn` does."""
    staged = stager(fn, *args, **options)
    places = {id(array): _Place(i) for i, array in enumerate(staged.arrays)}
    if {id(x) for x in tracers_in(staged)} != {id(x) for x in tracers_in(fn)}:
        return staged
    if tracers_in(fn):
        fn = jax.tree.map(lambda x: places[id(x)] if tracers_in(x) else x, fn)
    return staged.replace(recipe=_Recipe(stager, fn, args, options))


@dataclasses.dataclass(frozen=True)
class _Place:
    """Stands for a traced leaf of the function, which is this one of the staged arrays."""

    index: int


@dataclasses.dataclass(frozen=True, eq=False)
class _Recipe:
    """All recipes are equal, so that a new function of the same structure compiles nothing."""

    stager: Callable[..., Staged]
    fn: Any
    args: tuple[Any, ...]
    options: dict[str, Any]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Recipe)

    def __hash__(self) -> int:
        return 0

    def reduce(self, staged: Staged) -> tuple[Any, ...]:
        one, fn = _first_lane(staged), self.fn
        if any(isinstance(leaf, _Place) for leaf in jax.tree.leaves(fn)):
            fn = jax.tree.map(lambda x: one.arrays[x.index] if isinstance(x, _Place) else x, fn)
        rest = self.args, self.options, staged.program.digest, staged.arrays, _probed(one)
        restore(self.stager, fn, *rest)  # what would not load is not written
        return restore, (self.stager, _ByName.of(fn), *rest)


@dataclasses.dataclass(frozen=True)
class _ByName:
    """A jitted function, such as `jnp.exp`, does not pickle by its name as a plain one does."""

    name: str

    @staticmethod
    def of(fn: Any) -> Any:
        name = f"{getattr(fn, '__module__', '')}:{getattr(fn, '__qualname__', '')}"
        try:
            return (
                _ByName(name) if hasattr(fn, "lower") and pkgutil.resolve_name(name) is fn else fn
            )
        except (ImportError, AttributeError, ValueError):
            return fn

    def __reduce__(self) -> tuple[Any, ...]:
        return pkgutil.resolve_name, (self.name,)


def restore(
    stager: Callable[..., Staged],
    fn: Any,
    args: tuple[Any, ...],
    options: dict[str, Any],
    digest: bytes,
    arrays: list[Any],
    probed: np.ndarray,
) -> Staged:
    """The function as it was stored. Pickles name this, so its place and arguments are fixed."""
    staged = storable(stager, fn, *args, **options)
    stored = staged.replace(arrays=arrays)
    if staged.program.digest == digest:
        return stored
    # Another version of JAX may trace the same function in other steps, or to other arrays.
    for candidate in (stored, staged):
        if _fits(candidate) and np.allclose(_probed(candidate), probed, 1e-4, 1e-4, equal_nan=True):
            return candidate
    raise pickle.PickleError(f"{fn!r} is no longer the function that this was built from")


def _fits(staged: Staged) -> bool:
    *inputs, _ = staged.program.jaxpr.jaxpr.invars
    return [(x.shape, x.dtype) for x in staged.arrays] == [
        (v.aval.shape, v.aval.dtype) for v in inputs
    ]


def _first_lane(staged: Staged) -> Staged:
    pairs = zip(staged.arrays, staged.program.jaxpr.jaxpr.invars, strict=False)
    return staged.replace(arrays=[x[(0,) * (x.ndim - v.aval.ndim)] for x, v in pairs])


def _probed(staged: Staged) -> np.ndarray:
    (point,) = staged.program.arguments
    points = np.multiply.outer(_PROBES, np.ones(point.shape)).astype(point.dtype)
    with quietly():
        return np.asarray(jax.jit(Staged.map)(staged, jnp.asarray(points)))
