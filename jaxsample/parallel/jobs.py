"""Cut a job into chunks, each with a key of its own.

A chunk's draws depend only on the key and its index, and not on where or when it is run.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import AxisType, Mesh, PartitionSpec

from jaxsample.core.arguments import as_count, as_key
from jaxsample.core.optional import require
from jaxsample.core.status import only_if, raise_if_failed, reports_in
from jaxsample.estimate.importance import ImportanceInfo, warn_if_unreliable
from jaxsample.parallel.merging import Chunks
from jaxsample.tracing.compiled import compiled
from jaxsample.tracing.staging import Staged, stage
from jaxsample.trials.bits import Stream
from jaxsample.trials.proposal import stream_spec
from jaxsample.xla.meshes import gathered

Job = Callable[[Array, int], tuple[Any, Any]]

_CHUNKS = 64
_FEWEST_WEIGHTS = 2**13  # a small chunk may have no mass, and would resample with a bias


def draw(
    key: Array,
    fn: Job,
    n: int,
    *,
    mesh: Mesh | None = None,
    chunk: int | None = None,
    throw: bool = True,
) -> tuple[Any, Any]:
    """Spread `n` draws, or `n` chains, over devices. The result does not depend on their number.

    Every chunk runs `fn` whole, so build an envelope or a table once, outside it. With several
    processes, each makes the same call and holds its own part of the draws.

    Args:
        key: A JAX key.
        fn: `fn(key, n)` returns `(draws, info)`, with `n` along the first axis of the draws.
        n: How many in all.
        mesh: The devices; by default those of `jax.set_mesh`, or else all.
        chunk: The `n` of each call of `fn`. By default there are up to 64 chunks, so give it to
            use more devices than that; a chunk of weighted draws has at least 8,192.
        throw: Whether a failure raises, where it can. One failed chunk fails them all.

    Returns:
        The draws, and one info: counts are summed, rates pooled and per-draw fields joined.

    >>> job = lambda key, n: js.inversion(key, lambda u: -jnp.log(u), n)
    >>> draws, info = js.parallel.draw(jax.random.key(0), job, 100_001)
    >>> print(draws.shape, f"{draws.mean():.1f}")
    (100001,) 1.0
    """
    key, n = as_key(key), as_count(n, "n")
    size = -(-n // _CHUNKS) if chunk is None else min(as_count(chunk, "chunk", 1), n)
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh; got {mesh!r}")
    line = _mesh_of_chunks(mesh)
    abstract = getattr(line, "abstract_mesh", line)
    inside = abstract.update_axis_types(dict.fromkeys(line.axis_names, AxisType.Manual))
    with jax.sharding.use_abstract_mesh(inside if n else jax.sharding.get_abstract_mesh()):
        job = _staged(fn, size)
        if chunk is None and any(
            isinstance(r, ImportanceInfo) for r in reports_in(job.program.result)
        ):
            size = max(size, min(n, _FEWEST_WEIGHTS))
            job = _staged(fn, size)
    if not n:
        return _run(key, job, np.uint32(0))
    with jax.sharding.use_abstract_mesh(abstract):
        draws, info = _spread(key, job, n=n, size=size, mesh=line)
    raise_if_failed(info, throw)
    if isinstance(info, ImportanceInfo):
        warn_if_unreliable(info)
    return draws, info


def stream(
    key: Array,
    fn: Job,
    n: int,
    *,
    chunk: int,
    start: int = 0,
    progress: bool = False,
    throw: bool = True,
) -> Iterator[tuple[Any, Any]]:
    """Yield `(draws, info)` for each chunk of a job that is larger than memory.

    Args:
        key: A JAX key.
        fn: As for `draw`.
        n: How many in all; it may pass 2**31.
        chunk: How many in each chunk but the last.
        start: The index of the first chunk to yield, to resume a job.
        progress: Whether to show a bar. It needs tqdm.
        throw: Whether a failed chunk raises.

    >>> job = lambda key, n: js.inversion(key, lambda u: -jnp.log(u), n)
    >>> [len(x) for x, info in js.parallel.stream(jax.random.key(0), job, 250, chunk=100)]
    [100, 100, 50]
    """
    key, size, start = as_key(key), as_count(chunk, "chunk", 1), as_count(start, "start")
    total = as_count(n, "n", most=size * (2**32 - 1))
    new_bar = require("tqdm.auto", "progress").tqdm if progress else None
    jobs = {count: _staged(fn, count) for count in {min(size, total), total % size} if count}

    def chunks() -> Iterator[tuple[Any, Any]]:
        for index in range(start, -(-total // size)):
            draws, info = _run(key, jobs[min(size, total - index * size)], np.uint32(index))
            raise_if_failed(info, throw)
            yield draws, info

    def with_bar(new_bar: Any) -> Iterator[tuple[Any, Any]]:
        with new_bar(
            total=total, initial=min(start * size, total), unit="draw", unit_scale=True
        ) as bar:
            for found in chunks():
                bar.update(min(size, total - bar.n))
                yield found

    return with_bar(new_bar) if new_bar else chunks()


def _mesh_of_chunks(mesh: Mesh | None) -> Any:
    """Under `jax.set_mesh` the draws must lie on that mesh, to be used beside other arrays."""
    current = jax.sharding.get_abstract_mesh()
    if not current.empty and (mesh is None or mesh.abstract_mesh == current):
        return current
    return Mesh(np.ravel(jax.devices() if mesh is None else mesh.devices), "chunks")


def _staged(fn: Job, size: int) -> Staged:
    if not callable(fn):
        raise TypeError(f"fn must be a function of a key and a count; got {fn!r}")
    return stage(_call, fn, stream_spec(), options=(size,))


def _call(fn: Job, stream: Stream, size: int) -> tuple[Any, Any]:
    found = fn(stream.key(), size)
    if not isinstance(found, tuple) or len(found) != 2:
        raise TypeError("fn must return (draws, info); info may be None")
    if any(jnp.shape(x)[:1] != (size,) for x in jax.tree.leaves(found[0])):
        raise ValueError(f"fn(key, {size}) must return draws whose first axis has that size")
    return found


@compiled
def _run(key: Array, job: Staged, index: Any) -> Any:
    return job(Stream.of(key).fork(index))


@compiled
def _spread(key: Array, job: Staged, *, n: int, size: int, mesh: Any) -> tuple[Any, Any]:
    count, split, whole = -(-n // size), PartitionSpec(mesh.axis_names), PartitionSpec()

    def share(index: Array, key: Array, job: Staged) -> Any:
        return lax.map(lambda i: _run(key, job, i), index)

    index = jnp.arange(count + -count % mesh.size, dtype=jnp.uint32)
    if mesh.explicit_axes:
        index = jax.sharding.reshard(index, PartitionSpec(mesh.explicit_axes))
    run = jax.shard_map(
        share, mesh=mesh, in_specs=(split, whole, whole), out_specs=split, check_vma=False
    )
    draws, info = jax.tree.map(lambda x: x[:count], gathered(run(index, key, job)))
    chunks = Chunks(n, size)
    draws, info = chunks.joined(draws), chunks.merged(info)
    for report in reports_in(info):
        draws = only_if(~jnp.any(report.status), draws)
    return draws, info
