"""A log-density written with NumPy or SciPy, called on the host."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxsample.core.floats import real
from jaxsample.tracing.labels import labelled
from jaxsample.tracing.staging import LogDensity, Staged

_LABEL = "from_numpy"
_BATCH = 4096  # points in one call, which bounds the memory of a likelihood of many rows
_SPOT_CHECKS = 4  # points of a batch that are evaluated alone as well
_STEP = 1e-6  # of a central difference, relative to the point


def from_numpy(fn: Callable[[Any], Any]) -> LogDensity:
    """A NumPy or SciPy log-density, in a form that the samplers take, under `jit` and `vmap` too.

    `fn` is called on the host in float64. It is given many points at once if it then returns the
    same values as it does for one at a time. Its insides cannot be read, so bounds on it come from
    a search that can miss a narrow peak, and `certified` is false. Its slope is a difference.

    Args:
        fn: One point in, its unnormalised log-density out, and no side effects.

    >>> from scipy import stats
    >>> logdensity = js.from_numpy(stats.gamma(3).logpdf)
    >>> draws, info = js.sample(jax.random.key(0), logdensity, 100_000)
    >>> print(f"{draws.mean():.1f}", info.certified)
    3.0 False
    """
    if not callable(fn):
        raise TypeError(f"fn must be a log-density, such as a distribution's logpdf; got {fn!r}")
    return HostDensity(fn)


@dataclasses.dataclass(frozen=True)
class HostDensity:
    """What `from_numpy` returns."""

    fn: Callable[[Any], Any]

    def __call__(self, x: Any) -> Array:
        leaves, tree = jax.tree.flatten(jax.tree.map(jnp.asarray, x))
        layout = tuple(
            (leaf.shape, not jnp.issubdtype(leaf.dtype, jnp.floating)) for leaf in leaves
        )
        call = _Call(self.fn, tree, layout, real())
        call.check_result()

        @jax.custom_jvp
        def value(flat: Array) -> Array:
            return _on_host(call, flat, ())

        @value.defjvp
        def slope(primals: Any, tangents: Any) -> tuple[Array, Array]:
            gradient = _on_host(
                dataclasses.replace(call, slopes=True), primals[0], tangents[0].shape
            )
            return value(*primals), jnp.sum(gradient * tangents[0])

        return labelled(value(ravel_pytree([leaf.astype(real()) for leaf in leaves])[0]), _LABEL)


def is_from_numpy(fn: Staged) -> bool:
    """Whether a function calls one that its user has declared to be on the host."""
    return _LABEL in fn.program.labels


def _on_host(call: "_Call", flat: Array, shape: tuple[int, ...]) -> Array:
    # Floats travel as words, since the thread of a callback may not share the caller's x64 setting.
    words = lax.bitcast_convert_type(flat, jnp.uint32).reshape(-1)
    like = jax.ShapeDtypeStruct((np.prod(shape, dtype=int) * flat.dtype.itemsize // 4,), jnp.uint32)
    out = jax.pure_callback(call, like, words, vmap_method="expand_dims")
    return out.view(flat.dtype).reshape(shape)


@dataclasses.dataclass(frozen=True)
class _Call:
    """The host's side: rows of flat points in, their values or slopes out."""

    fn: Callable[[Any], Any]
    tree: Any
    layout: tuple[tuple[tuple[int, ...], bool], ...]  # each leaf's shape, and if it is an integer
    dtype: np.dtype
    slopes: bool = False

    def __call__(self, words: Any) -> np.ndarray:
        points = np.array(words).view(self.dtype)
        rows = points.reshape(-1, points.shape[-1]).astype(np.float64)
        with np.errstate(all="ignore"):
            found = self._gradients(rows) if self.slopes else self._values(rows)[:, None]
            return (
                found.astype(self.dtype)
                .reshape(*points.shape[:-1], found.shape[-1])
                .view(np.uint32)
            )

    def check_result(self) -> None:
        """Raise now, and not from inside compiled code, if it does not return one number."""
        try:
            with np.errstate(all="ignore"):
                size = sum(np.prod(shape, dtype=int) for shape, _ in self.layout)
                value = self.fn(self._points(np.full(size, 0.5)))
        except Exception:  # the point may lie outside its support
            return
        if value is None or np.size(value) != 1:
            raise ValueError(f"fn must return a scalar for one point; got {value!r}")

    def _values(self, rows: np.ndarray) -> np.ndarray:
        values, usable = np.full(len(rows), np.nan), np.flatnonzero(np.isfinite(rows).all(1))
        for start in range(0, usable.size, _BATCH):
            index = usable[start : start + _BATCH]
            found = self._together(rows[index]) if index.size > _SPOT_CHECKS else None
            values[index] = list(map(self._alone, rows[index])) if found is None else found
        return values

    def _together(self, rows: np.ndarray) -> np.ndarray | None:
        """With the points along the first axis, or the last; `None` if it can take neither."""
        for last in (False, True)[: 1 + any(shape for shape, _ in self.layout)]:
            try:
                values = np.asarray(self.fn(self._points(rows, last)), np.float64)
            except Exception:
                continue
            if values.shape == rows.shape[:1] and self._agrees(rows, values):
                return values
        return None

    def _agrees(self, rows: np.ndarray, values: np.ndarray) -> bool:
        """At the highest, the lowest and some between: NaN and `-inf` alone would show little."""
        order = np.argsort(-values)
        spots = np.linspace(0, max(int(np.sum(values > -np.inf)) - 1, 0), _SPOT_CHECKS - 1).astype(
            int
        )
        spots = np.unique(
            order[[*spots, -1]] if values[order[0]] > -np.inf else np.arange(len(rows))
        )
        alone = [self._alone(row) for row in rows[spots]]
        return np.allclose(values[spots], alone, 1e-9, 1e-9, equal_nan=True)

    def _alone(self, row: np.ndarray) -> float:
        try:
            return np.asarray(self.fn(self._points(row)), np.float64).item()
        except (ArithmeticError, np.linalg.LinAlgError):  # where NumPy would give NaN
            return np.nan
        except ValueError as error:
            if not str(error).startswith(("math domain", "expected a ")):
                raise
            return np.nan

    def _gradients(self, rows: np.ndarray) -> np.ndarray:
        steps = _STEP * np.where(rows == 0, 1, np.abs(rows))
        here, slopes = self._values(rows), []
        for step, axis in zip(steps.T, np.eye(rows.shape[1]), strict=True):
            ahead, behind = (self._values(rows + s * np.outer(step, axis)) for s in (1, -1))
            # At an end of the support the difference is taken on the one side.
            sides = np.ma.masked_invalid([ahead - here, here - behind])
            slopes.append(sides.mean(0).filled(np.nan) / step)
        whole = np.concatenate([np.full(shape, flag).ravel() for shape, flag in self.layout])
        return np.where(whole, 0, np.stack(slopes, 1))

    def _points(self, flat: np.ndarray, last: bool = False) -> Any:
        leaves, start = [], 0
        for shape, whole in self.layout:
            stop = start + np.prod(shape, dtype=int)
            leaf = flat[..., start:stop].reshape(flat.shape[:-1] + shape)
            leaf = leaf.astype(np.int64 if whole else np.float64)
            leaves.append(np.moveaxis(leaf, 0, -1) if last else leaf[()])
            start = stop
        return self.tree.unflatten(leaves)
