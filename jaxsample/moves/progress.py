"""A progress bar for a compiled loop, through a host callback."""

import functools
from typing import Any

import jax
from jax import Array

from jaxsample.core.optional import require

_bars: dict[tuple[str, int], Any] = {}


def show_progress(label: str, done: Array, total: int) -> None:
    """From inside a loop: `done` of `total` steps are done."""
    jax.debug.callback(
        functools.partial(_update, require("tqdm.auto", "progress").tqdm, label, total), done
    )


def _update(new_bar: Any, label: str, total: int, done: Any) -> None:
    name = label, total
    if name not in _bars:
        _bars[name] = new_bar(total=total, desc=label, unit="step")
    _bars[name].update(min(int(done), total) - _bars[name].n)
    if done >= total:
        _bars.pop(name).close()
