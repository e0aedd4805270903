"""Keep the detail of draws that float32 would round away, such as dates near 59,000."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxsample.core.arguments import is_list_of_numbers
from jaxsample.core.floats import real
from jaxsample.core.record import is_concrete

T = TypeVar("T")

_HARMLESS = 1e-4  # rounding, as a share of the draws' spread


def in_enough_precision(compute: Callable[[], T], draws: Any, axes: int, others: Any = ()) -> T:
    """`compute()`; in float64, and as NumPy arrays, if the default float would blur the draws.

    The draws lie along the first `axes` axes. `others` is all else that `compute` reads.
    """
    leaves = jax.tree.leaves(draws, is_list_of_numbers)
    wide = real() != np.float64 and is_concrete((draws, others))
    if not (wide and any(_is_blurred(leaf, axes) for leaf in leaves)):
        return compute()
    with jax.ensure_compile_time_eval(), jax.enable_x64(True), jax.default_device("cpu"):
        result = compute()
    return jax.device_get(result) if is_concrete(result) else compute()


def _is_blurred(leaf: Any, axes: int) -> bool:
    if isinstance(leaf, jax.Array) and leaf.dtype.kind not in "iu":
        return False
    x = np.asarray(leaf)
    if x.dtype.kind not in "iuf" or x.dtype == np.float32 or not x.size or not x.ndim:
        return False
    x = x.reshape(-1, *x.shape[axes:]).astype(np.float64)
    with np.errstate(all="ignore"):
        error = np.where(np.isfinite(x), np.abs(x.astype(np.float32) - x), 0).max(0)
        if not error.any():
            return False
        x = np.where(np.isfinite(x), x, 0)
        return bool(np.any(error > _HARMLESS * np.median(np.abs(x - np.median(x, 0)), 0)))
