"""Progress bars for the loops that an eager call drives from Python."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from jaxsample.core.optional import require

_new_bar: contextvars.ContextVar[Any] = contextvars.ContextVar("new_bar", default=None)


class Meter(NamedTuple):
    """How a loop's progress is shown."""

    label: str
    unit: str
    total: int | None = None


@contextlib.contextmanager
def showing_progress(wanted: bool) -> Iterator[None]:
    """If `wanted`, each loop in this context that has a `Meter` shows a bar."""
    token = _new_bar.set(require("tqdm.auto", "progress").tqdm if wanted else None)
    try:
        yield
    finally:
        _new_bar.reset(token)


@contextlib.contextmanager
def reporter(meter: Meter | None) -> Iterator[Callable[[Any], None]]:
    """A function that shows how far a loop's state has got: its field `done`."""
    if meter is None or (new_bar := _new_bar.get()) is None:
        yield lambda state: None
        return
    with new_bar(desc=meter.label, unit=meter.unit, total=meter.total) as bar:
        yield lambda state: bar.update(int(state.done) - bar.n)
