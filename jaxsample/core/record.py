"""Frozen dataclasses that are pytrees and print briefly."""

import dataclasses
import math
from typing import Any, Self, dataclass_transform

import jax
import numpy as np
from jax.core import Tracer


def static(**options: Any) -> Any:
    """Declare a field that is part of a record's structure rather than of its data."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field, static))
class Record:
    """Base class: each subclass becomes a frozen dataclass and is registered as a pytree."""

    def __init_subclass__(cls) -> None:
        made: Any = dataclasses.dataclass(frozen=True, repr=False, eq=False)(cls)
        fields = dataclasses.fields(made)
        fixed = [f.name for f in fields if f.metadata.get("static")]
        data = [f.name for f in fields if not f.metadata.get("static")]

        def flatten(self: Any) -> tuple[list[Any], tuple[Any, ...]]:
            get = self.__getattribute__
            return list(map(get, data)), tuple(map(get, fixed))

        def flatten_with_keys(self: Any) -> tuple[list[Any], tuple[Any, ...]]:
            children, structure = flatten(self)
            return list(zip(map(jax.tree_util.GetAttrKey, data), children, strict=True)), structure

        def unflatten(structure: Any, children: Any) -> Any:
            # JAX rebuilds pytrees around placeholders, which a constructor's checks would refuse.
            self = object.__new__(cls)
            vars(self).update(zip(fixed + data, (*structure, *children), strict=True))
            return self

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), **changes)
        return copy

    def _shown(self) -> dict[str, str]:
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        return {f.name: brief(getattr(self, f.name)) for f in fields if f.repr}

    def __repr__(self) -> str:
        inner = ", ".join(f"{name}={text}" for name, text in self._shown().items())
        return f"{type(self).__name__}({inner})"


def is_concrete(value: Any) -> bool:
    """Whether every leaf has a value that Python can read now."""
    return not tracers_in(value)


def tracers_in(tree: Any) -> list[Any]:
    """The leaves that are being traced."""
    return [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, Tracer)]


def size_of(tree: Any) -> int:
    """How many numbers the arrays of a pytree hold."""
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(tree))


def in_shape(tree: Any, shape: tuple[int, ...]) -> Any:
    """Each array of a pytree, with `shape` in place of its first axis."""
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), tree)


def by_site(tree: Any) -> dict[str, Any]:
    """The arrays of a pytree by their names; a lone one is "x"."""
    named = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator=".") or "x": x for path, x in named}


def brief(value: Any) -> str:
    """A few numbers in full, and a longer array by its type and shape."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{k!r}: {brief(v)}" for k, v in value.items()) + "}"
    if isinstance(value, tuple | list):
        return "(" + ", ".join(map(brief, value)) + ")"
    if not isinstance(value, jax.Array | np.ndarray | np.generic):
        return repr(value)
    if not is_concrete(value) or value.size > 6:
        return f"{value.dtype}[{','.join(map(str, value.shape))}]"
    return np.array2string(
        np.asarray(value), separator=", ", formatter={"float_kind": lambda x: f"{x:.7g}"}
    )
