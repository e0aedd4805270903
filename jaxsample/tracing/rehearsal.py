"""Compile the parts of an eager call side by side, before the call is made.

Left alone, a first call would trace a part, wait for XLA, run it, and only then meet the next. A
rehearsal goes through the same Python with shapes in place of values. Each part that it meets is
traced and handed to a thread, where XLA compiles it while Python traces the next. The call itself
then finds the parts in JAX's cache. A rehearsal computes nothing, so it cannot change a result.
"""

import contextlib
import contextvars
import functools
import itertools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

_MOST_THREADS = 4  # Python traces parts about as fast as so many compile them

_compiler: contextvars.ContextVar[Any] = contextvars.ContextVar("compiler", default=None)


def rehearse(body: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> None:
    """Compile the parts of `body(*args, **kwargs)`, unless a call like it has been seen."""
    leaves, tree = jax.tree.flatten(args)
    kind = tree, tuple(map(jax.typeof, leaves)), tuple(kwargs.items())
    if next(_calls_of(body, kind)) or not _shapes_tell_all(leaves):
        return
    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS))
    try:
        # It ends where the body needs a value. A true error comes again in the call itself.
        with _compiling_by(pool), contextlib.suppress(Exception):
            body(*args, **kwargs)
        pool.shutdown()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def is_rehearsal() -> bool:
    """Whether parts return shapes in place of values."""
    return _compiler.get() is not None


def shapes_from(part: Any, *args: Any, **kwargs: Any) -> Any:
    """What a jitted function would return. It is compiled in the background."""
    pool = _compiler.get()
    with _compiling_by(None):
        traced = part.trace(*args, **kwargs)
        pool.submit(traced.lower().compile)
    return traced.out_info


@contextlib.contextmanager
def _compiling_by(pool: ThreadPoolExecutor | None) -> Iterator[None]:
    token = _compiler.set(pool)
    try:
        yield
    finally:
        _compiler.reset(token)


@functools.lru_cache(256)
def _calls_of(body: Callable[..., Any], kind: Any) -> Iterator[int]:
    return itertools.count()


def _shapes_tell_all(leaves: list[Any]) -> bool:
    """A part is compiled anew for arrays that are tied to devices, which a shape does not show."""
    placed = any(isinstance(x, jax.Array) and x.committed for x in leaves)
    return not placed and jax.sharding.get_abstract_mesh().empty and not jax.config.jax_disable_jit
