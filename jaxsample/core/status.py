"""How a failure is named, carried out of compiled code, and explained."""

import dataclasses
import enum
from collections import Counter
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample.core.floats import quietly
from jaxsample.core.record import Record, brief, is_concrete


class Status(enum.IntEnum):
    """Why a call failed. `info.status` holds one of these as an integer array."""

    OK = 0
    OUT_OF_TRIALS = 1
    BOUND_VIOLATED = 2
    UNBOUNDED_RATIO = 3
    NOT_LOG_CONCAVE = 4
    NAN_DENSITY = 5
    NO_MASS = 6
    NOT_INTEGRABLE = 7
    PRECISION_LOSS = 8
    BAD_PARAMETER = 9


# `{at}` becomes the point where the failure showed, if there is one.
_MESSAGES = {
    Status.OUT_OF_TRIALS: "a draw used up its budget of trials. Use a proposal closer to the "
    "target or a tighter bound, or raise max_trials=.",
    Status.BOUND_VIOLATED: "the density lies outside its envelope{at}. An envelope serves only the "
    "density that it was built for: build a new one.",
    Status.UNBOUNDED_RATIO: "target / proposal has no finite bound{at}.",
    Status.NOT_LOG_CONCAVE: "the log-density is not concave{at}. js.sample takes any density; "
    "but first check that the function returns its logarithm, with the right sign.",
    Status.NAN_DENSITY: "the log-density is NaN{at}. If that is outside the support, declare the "
    "support with domain=(lower, upper) or return -inf there. Far out, an overflow may have made "
    "0 * inf or inf - inf: narrow domain=, stay in log space, and divide by a large scale before "
    "squaring. Otherwise check the parameters.",
    Status.NO_MASS: "the log-density is -inf wherever it was looked at. Check domain=, and write "
    "the logarithm of a product as a sum of logarithms so that it cannot underflow.",
    Status.NOT_INTEGRABLE: "the density has infinite mass{at}. Check that the function returns the "
    "logarithm of the density, with the right sign, or narrow domain=.",
    Status.PRECISION_LOSS: "floats of this width cannot resolve the density{at}: a step in "
    "computing it overflows or underflows, or it is lost in rounding. Keep the whole computation "
    "in log space, shift and scale the variable, or enable float64 with "
    "jax.config.update('jax_enable_x64', True).",
    Status.BAD_PARAMETER: "a parameter is NaN or out of range, or the domain is empty.",
}


class Report(Record):
    """The base of every `info` and every built table.

    Attributes:
        status: A `Status`, as an integer array.
        point: Where the failure showed; NaN if there was none, or if it has no location.
    """

    status: Array = dataclasses.field(kw_only=True)
    point: Any = dataclasses.field(kw_only=True, default=None, repr=False)

    _messages: ClassVar[Mapping[Status, str]] = {}

    def _explain(self, status: Status) -> str:
        """The cause and the remedy. A subclass's `_messages` may name its fields in braces."""
        located = any(not np.all(_is_missing(x)) for x in jax.tree.leaves(self.point))
        at = f" at x = {self._where()}" if located else ""
        return self._messages.get(status, _MESSAGES[status]).format(at=at, **self._shown())

    def _where(self) -> str:
        return brief(self.point)

    def _shown(self) -> dict[str, str]:
        shown = super()._shown()
        if isinstance(self.status, jax.Array | np.ndarray) and is_concrete(self.status):
            codes = np.asarray(self.status)
            counts = sorted(Counter(codes.ravel().tolist()).items())
            tally = ", ".join(f"{count} {Status(code).name}" for code, count in counts)
            shown["status"] = f"[{tally}]" if codes.ndim else Status(int(codes)).name
        return shown


class SamplingError(RuntimeError):
    """A call could not return right draws. `.status` names the cause; `.info` has the details."""

    def __init__(self, message: str, status: Status, info: Any) -> None:
        super().__init__(message)
        self.status, self.info = status, info

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.status, self.info)


def check(info: Any) -> None:
    """Raise `SamplingError` if an info, a table, or any of a batch or pytree of them has failed.

    Compiled code cannot raise, so call this on what it returns.

    >>> def draw(key, mean):
    ...     return js.ars(key, lambda x: -(x - mean) ** 2)
    >>> draws, info = jax.vmap(draw, (None, 0))(jax.random.key(0), jnp.array([0.0, jnp.nan]))
    >>> js.check(info)
    Traceback (most recent call last):
    jaxsample.core.status.SamplingError: NAN_DENSITY in 1 of 2 lanes, first in lane 1: ...
    """
    reports = reports_in(info)
    if not reports:
        raise TypeError(f"info must be what a sampler returned, not {type(info).__name__}")
    for report in reports:
        if not is_concrete(report.status):
            raise TypeError("info is traced: return it from jit or vmap and call js.check outside")
        codes = np.asarray(report.status)
        if codes.any():
            raise _error(report, codes)


def reports_in(tree: Any) -> list[Report]:
    if isinstance(tree, Report):
        return [tree]
    leaves = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Report))
    return [leaf for leaf in leaves if isinstance(leaf, Report)]


def _error(report: Report, codes: np.ndarray) -> SamplingError:
    lane = tuple(np.argwhere(codes)[0].tolist())
    status, first, where = Status(int(codes[lane])), report, ""
    if lane:
        batched = codes.shape
        first = jax.tree.map(lambda x: x[lane] if x.shape[: len(lane)] == batched else x, report)
        where = f" in {np.sum(codes == status)} of {codes.size} lanes, first in lane "
        where += ", ".join(map(str, lane))
    return SamplingError(f"{status.name}{where}: {first._explain(status)}", status, report)


def first_failure(*checks: tuple[Any, Any] | Array) -> Array:
    """The status of the first check that fails. A check is `(failed, status)` or a status."""
    status = jnp.zeros((), int)
    for item in reversed(checks):
        failed, code = item if isinstance(item, tuple) else (item != 0, item)
        status = jnp.where(failed, int(code) if isinstance(code, Status) else code, status)
    return status


class Failure(NamedTuple):
    """A status, and the point where it showed."""

    status: Array
    point: Any

    @staticmethod
    def of(report: Any) -> "Failure":
        return Failure(report.status, report.point)

    def or_if(self, failed: Any, status: Status, point: Any) -> "Failure":
        """This failure if it is one, or else the given one if `failed`."""
        return self.or_else(first_failure((failed, status)), point)

    def or_else(self, status: Array, point: Any) -> "Failure":
        """This failure if it is one, or else the given one."""
        failed, point = self.status != 0, only_if(status != 0, point)
        return jax.tree.map(lambda a, b: jnp.where(failed, a, b), self, Failure(status, point))


def worst(statuses: Array, points: Array) -> Failure:
    """The highest of a vector of statuses, and its point."""
    index = jnp.argmax(statuses)
    return Failure(statuses[index], only_if(statuses[index] != 0, points[index]))


def _filler(dtype: Any) -> Any:
    if jnp.issubdtype(dtype, jnp.inexact):
        return np.nan
    return False if dtype == np.bool_ else jnp.iinfo(dtype).min


def _is_missing(x: Any) -> Any:
    return np.isnan(x) | (np.asarray(x) == _filler(x.dtype))


def missing(like: Any, shape: tuple[int, ...] = ()) -> Any:
    """Stand-ins for draws that could not be made: NaN, or an integer type's minimum."""
    return jax.tree.map(lambda x: jnp.full(shape + x.shape, _filler(x.dtype), x.dtype), like)


def any_missing(values: Any) -> Array:
    """Whether any of some draws is a stand-in. No unsigned integer or boolean counts as one."""
    signed = [x for x in jax.tree.leaves(values) if x.dtype.kind not in "ub"]
    return jnp.any(jnp.array([jnp.any((x != x) | (x == _filler(x.dtype))) for x in signed], bool))


def only_if(keep: Array, values: Any) -> Any:
    """`values`, or `missing` ones where `keep` is false."""
    with quietly():
        return jax.tree.map(
            lambda x: jnp.where(keep, x, jnp.array(_filler(x.dtype), x.dtype)), values
        )


def raise_if_failed(info: Any, throw: bool) -> None:
    """`check`, where that was asked for and the status can be read."""
    for report in reports_in(info):
        if throw and is_concrete(report.status) and (codes := np.asarray(report.status)).any():
            raise _error(report, codes)
