"""Decide whether a function or an object is the one that was traced before.

A trace may be reused if the structure is the same and only arrays differ. Python functions also
read their closure and their module's globals, so rebinding one of those makes a new function.
"""

import functools
import itertools
import types
import zlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

_DEPTH = 3
_ENTRIES, _ITEMS = 2**22, 2**12  # the most that are compared, of an array and of a container
_VALUES = (bool, int, float, complex, str, bytes, type(None))


class Same:
    """Equal to another `Same` of the same object, or of an equal number or string."""

    def __init__(self, value: Any) -> None:
        self.value = value  # held, so that its id is not given to another object
        self.key = (type(value), value) if isinstance(value, _VALUES) else id(value)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and self.key == other.key


def is_data(leaf: Any) -> bool:
    """Arrays and floats are data. Python ints are not: they may be sizes or indices."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, jax.Array | float)


def surroundings(value: Any, depth: int = _DEPTH) -> Iterator[Any]:
    """The objects that calling `value` can read by name, a few levels deep."""
    if depth == 0 or isinstance(value, (*_VALUES, jax.Array, types.ModuleType, type)):
        return
    if isinstance(value, np.ndarray):
        # An array can change in place.
        seen = value if value.size <= _ENTRIES else value.flat[:: value.size // _ITEMS]
        yield zlib.crc32(seen.tobytes())
        return
    for part in _parts(value):
        yield part
        yield from surroundings(part, depth - 1)


def _parts(value: Any) -> list[Any]:
    if isinstance(value, types.FunctionType):
        if (value.__module__ or "").partition(".")[0] in ("jax", "jaxsample", "numpy"):
            return [v for v in _cells(value) if isinstance(v, types.FunctionType)]
        known = value.__globals__
        return _cells(value) + [known[n] for n in _names(value.__code__) if n in known]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, *value.args, *value.keywords.values()]
    if isinstance(value, dict | list | tuple):
        items = value.values() if isinstance(value, dict) else value
        return [len(value), *itertools.islice(items, _ITEMS)]
    return list(getattr(value, "__dict__", {}).values())[:64]


def _cells(function: types.FunctionType) -> list[Any]:
    unset = types.CellType()
    return [c.cell_contents for c in function.__closure__ or () if _is_set(c, unset)]


def _is_set(cell: types.CellType, unset: types.CellType) -> bool:
    return bool(cell != unset)  # comparing with an empty cell does not look at the contents


def _names(code: types.CodeType) -> list[str]:
    inner = [n for c in code.co_consts if isinstance(c, types.CodeType) for n in _names(c)]
    return [*code.co_names, *inner]
