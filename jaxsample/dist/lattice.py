"""A distribution on the integers, from its log-probability.

It rests on the density that is `pmf(origin + j)` on each `[j, j + 1)`. The origin is an exact
integer, and so are the draws: floats only choose a run of integers, and roughly where in it.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample.analysis.rounding import rounding_error
from jaxsample.core.arguments import Domain, Shape, as_domain, as_key, as_real, as_shape
from jaxsample.core.floats import limits, real, step
from jaxsample.core.integers import floor_of, integer_ends, whole
from jaxsample.core.status import Failure, Report, Status, only_if, raise_if_failed
from jaxsample.dist.numeric import Numeric
from jaxsample.envelope.measuring import warn_if_uncertified
from jaxsample.quantiles.polynomial import curve
from jaxsample.quantiles.sizing import table_of
from jaxsample.quantiles.splitting import Staircase
from jaxsample.quantiles.table import Quantiles, default_resolution
from jaxsample.tracing.compiled import compiled, stopped
from jaxsample.tracing.recipe import storable
from jaxsample.tracing.staging import Staged, one_float, spec, stage, traceably
from jaxsample.trials.bits import Stream, last_byte, to_uniform
from jaxsample.trials.weights import Alias
from jaxsample.xla.reductions import take

_SLOTS = 2**12
_MOST_BEYOND = 1e-6  # of the mass, outside the integers' range
_PROBES = 256
_FARTHEST_FROM_ZERO = 256  # a domain that starts further out is measured from its own end
_MOST_BLUR = 0.01  # the mean change in log-probability among integers that share one float
_SPARE_BITS = 7  # of a float's, so that each block of integers is reached by many floats


def from_logpmf(
    logpmf: Callable[[Array], Any], *, domain: Domain = (-np.inf, np.inf), throw: bool = True
) -> "Lattice":
    """The distribution on the integers with this unnormalised log-probability.

    The integers that hold most mass are enumerated, and the rest are integrated in runs, so the
    support may be infinite and the mass anywhere in it. Large draws keep their last digit.

    Args:
        logpmf: An integer in, its log-probability out. It is given the integer as a float, so that
            squares cannot overflow; or as an integer, if it uses it as one, say as an index.
        domain: `(lower, upper)`, ends included; either may be infinite.
        throw: Whether a failure raises, where it can.

    Raises:
        SamplingError: As `js.sample` does. `PRECISION_LOSS` for mass beyond the integer type, or
            if `logpmf` differs between integers that round to one float.

    >>> poisson = lambda k: k * jnp.log(3.0) - jax.scipy.special.gammaln(k + 1)
    >>> print(f"{js.dist.from_logpmf(poisson, domain=(0, jnp.inf)).log_normalizer:.4f}")
    3.0000
    """
    if not callable(logpmf):
        raise TypeError(f"logpmf must be a function of one integer; got {logpmf!r}")
    support = as_domain(domain, scalar=True, closed=True)
    ends = tuple(end.reshape(()) for end in integer_ends(domain))
    origin, offsets = _offsets(stopped(support), ends)
    stairs = storable(_stage_at_offset, (logpmf, origin), True)
    smooth = _stage_at_offset((logpmf, origin), False)
    warn_if_uncertified(smooth)
    table, alias = table_of(
        *stopped((Staircase(stairs, smooth), offsets)), default_resolution(), _SLOTS
    )
    exact = stage(_at_integer, logpmf, spec((), whole()))
    table, beyond = _examined(table, stopped(exact), origin, ends, floats=_takes_floats(logpmf))
    report = {"status": table.status, "point": table.point}
    numeric = Numeric(stairs, offsets, table, alias, **report)
    dist = Lattice(numeric, origin, ends, beyond, **report)
    raise_if_failed(dist, throw)
    return dist


class Lattice(Report):
    """What `from_logpmf` returns.

    Attributes:
        stairs: The law of the offsets from `origin`, each spread over its unit interval.
        origin: The integer of the domain that is nearest 0, unless that is near 0 itself.
        ends: The least and the greatest integer, within the range of their type.
        beyond: The mass outside that range.
    """

    stairs: Numeric
    origin: Array = dataclasses.field(repr=False)
    ends: tuple[Array, Array] = dataclasses.field(repr=False)
    beyond: Array = dataclasses.field(repr=False)

    is_discrete: ClassVar = True
    _messages: ClassVar = Quantiles._messages

    @property
    def support(self) -> tuple[Array, Array]:
        """The least and the greatest integer, as floats."""
        origin = self.origin.astype(real())
        return origin + jnp.ceil(self.stairs.support[0]), origin + (self.stairs.support[1] - 1)

    @property
    def u_error(self) -> Array:
        """An estimate of the largest error in the CDF."""
        return self.stairs.u_error

    @property
    def log_normalizer(self) -> Array:
        """The logarithm of the sum of exp(logpmf)."""
        return self.stairs.log_normalizer

    def sample(self, key: Array, shape: Shape = ()) -> Array:
        """Integer draws."""
        tables = stopped((self.stairs.table, self.stairs.alias))
        return _draw(
            as_key(key), *tables, self.origin, self.ends, shape=as_shape(shape, may_be_open=True)
        )

    def log_prob(self, k: Any) -> Array:
        """The normalised log-probability, elementwise."""
        x, lower, upper = jnp.asarray(as_real(k, "k")), *self.stairs.support
        outside = (jnp.floor(x) < x) | (floor_of(k) < self.ends[0]) | (floor_of(k) > self.ends[1])
        offset = jnp.clip(_within_unit(self._offset(k)), step(lower, 1), step(upper, -1))
        return jnp.where(outside | jnp.isinf(x), -jnp.inf, self.stairs.log_prob(offset))

    def cdf(self, k: Any) -> Array:
        """P(X <= k), elementwise."""
        return self.stairs.cdf(step(self._offset(k) + 1, -1))

    def icdf(self, u: Any) -> Array:
        """The least integer whose CDF reaches `u`."""
        x = stopped(self.stairs).icdf(stopped(u))
        k = jnp.clip(self.origin + floor_of(x), *self.ends)
        fixed, u = stopped(self), as_real(stopped(u), "u")  # x may have rounded across an integer
        k += (fixed.cdf(k) < u).astype(k.dtype) - ((fixed.cdf(k - 1) >= u) & (u > 0)).astype(
            k.dtype
        )
        k = jnp.clip(k, *self.ends)
        return only_if(~jnp.isnan(x) & (self.status == 0), k)

    def expect(self, fn: Callable[[Array], Any]) -> Any:
        """The mean of `fn(k)`, where `k` is an integer held as a float."""
        return self.stairs.expect(lambda x: fn(self.origin.astype(x.dtype) + jnp.floor(x)))

    def mean(self) -> Array:
        """The mean."""
        return self.origin.astype(real()) + self.stairs.expect(jnp.floor)

    def std(self) -> Array:
        """The standard deviation."""
        centre = stopped(self.stairs.expect(jnp.floor))
        first, second = self.stairs.expect(lambda x: [(jnp.floor(x) - centre) ** p for p in (1, 2)])
        return jnp.sqrt(second - first**2)

    def _offset(self, k: Any) -> Array:
        """Of the integer at or below `k`; exact wherever a float can hold it."""
        rough = jnp.floor(stopped(as_real(k, "k"))) - self.origin.astype(real())
        near = jnp.abs(rough) < 2.0 ** limits().nmant * 4
        return jnp.where(near, (floor_of(k) - self.origin).astype(real()), rough)

    def _explain(self, status: Status) -> str:
        if status != Status.PRECISION_LOSS or not self.beyond > _MOST_BEYOND:
            return super()._explain(status)
        span = np.iinfo(self.origin.dtype)
        wider = "" if span.bits == 64 else " Or enable x64, for int64."
        return (
            f"{self.beyond:.2g} of the mass lies outside the range of the integers, which for "
            f"{span.dtype} ends at {span.max:.3g}. Give a finite domain= within that range.{wider}"
        )


def _within_unit(offset: Array) -> Array:
    """Just inside `[offset, offset + 1)`, since the density's domain is open."""
    return jnp.where(step(offset, 1) < offset + 1, step(offset, 1), offset)


@compiled
def _offsets(support: Domain, ends: Domain) -> tuple[Array, Domain]:
    """The origin, and the domain of the offsets from it."""
    nearest, span = jnp.clip(0, *ends), np.iinfo(whole())
    origin = jnp.where(jnp.abs(nearest.astype(real())) < _FARTHEST_FROM_ZERO, 0, nearest)

    def offset(rough: Array, exact: Array) -> Array:
        saturated = (exact == span.min) | (exact == span.max)
        return jnp.where(saturated, rough - origin.astype(real()), (exact - origin).astype(real()))

    # The density's domain is open, so it starts one float early.
    first = offset(support[0], ends[0])
    first = jnp.where(jnp.isinf(first), first, step(first, -1))
    return origin, (first, offset(support[1], ends[1]) + 1)


def _stage_at_offset(subject: tuple[Any, Array], floor: bool) -> Staged:
    return stage(_at_offset, subject, spec(), options=(floor,))


def _at_offset(subject: tuple[Any, Array], x: Array, floor: bool) -> Array:
    logpmf, origin = subject
    k = origin.astype(x.dtype) + (jnp.floor(x) if floor else x)
    return _as_it_takes(logpmf, k, lambda: origin + jnp.floor(x).astype(whole()))


def _at_integer(logpmf: Any, k: Array) -> Array:
    return _as_it_takes(logpmf, k.astype(real()), lambda: k)


def _takes_floats(logpmf: Any) -> bool:
    try:
        jax.eval_shape(lambda k: logpmf(k), spec())
    except (TypeError, IndexError):
        return False
    return True


def _as_it_takes(logpmf: Any, as_float: Array, as_integer: Callable[[], Array]) -> Array:
    try:
        return one_float(logpmf(as_float), "logpmf")
    except (TypeError, IndexError):
        return one_float(traceably(logpmf, as_integer(), name="logpmf"), "logpmf")


@compiled
def _examined(
    table: Quantiles, logpmf: Staged, origin: Array, ends: Domain, *, floats: bool
) -> tuple[Quantiles, Array]:
    """The table, failed if integers or floats cannot hold it; and the mass beyond the integers."""
    shift, most = origin.astype(real()), float(np.iinfo(whole()).max)
    outside = jnp.maximum(jnp.abs(shift + table.lower), jnp.abs(shift + table.upper)) > most
    beyond = jnp.sum(table.mass, where=outside & (table.mass > 0))
    failure = Failure.of(table).or_if(beyond > _MOST_BEYOND, Status.PRECISION_LOSS, jnp.nan * shift)
    offsets = table.icdf((jnp.arange(_PROBES, dtype=real()) + 0.5) / _PROBES)
    blur = logpmf.map(
        origin + floor_of(offsets), lambda k: _blur(logpmf, k, k if floats else k - origin, ends)
    )
    where = shift + offsets[jnp.argmax(blur)]
    status, point = failure.or_if(jnp.mean(blur) > _MOST_BLUR, Status.PRECISION_LOSS, where)
    return table.replace(status=status, point=point), beyond


def _blur(logpmf: Staged, k: Array, rounded: Array, ends: Domain) -> Array:
    """How much the log-probability may differ near `k`, among the integers that share a float.

    What is `rounded` to a float is `k`; or only its offset, if `logpmf` takes integers.
    """
    size = jnp.abs(rounded.astype(real()))
    spacing = (step(size, 1) - size).astype(whole())
    others = jnp.stack([k, k + 1, k + spacing, k - spacing])
    values = logpmf.map(jnp.clip(others, *ends))
    change = jnp.minimum(jnp.max(jnp.abs(values - values[0])) - rounding_error(logpmf, k), 1)
    # A remainder can be the same at every float, and yet not at every integer.
    return jnp.where(spacing > 1, 1 if "rem" in logpmf.program.uses else jnp.nan_to_num(change), 0)


@compiled
def _draw(
    key: Array, table: Quantiles, alias: Alias, origin: Array, ends: Domain, *, shape: Any
) -> Array:
    """A run of integers, a block within it by the table's curve, and one of the block evenly."""
    first = jnp.floor(table.lower)
    length = jnp.maximum(jnp.ceil(step(table.upper, 1)) - first, 1)
    block = 2 ** jnp.maximum(jnp.ceil(jnp.log2(length)) - (limits().nmant - _SPARE_BITS), 0)
    runs = origin + floor_of(first), length, jnp.round(block), table.bend

    def draw(stream: Stream, count: int) -> Array:
        which, where = stream.words(0, (count,))
        finer, last = stream.words(1, (count,))
        start, length, block, bend = take(runs, alias.index(which, to_uniform(last_byte(where))))
        along = jnp.minimum(curve(bend, to_uniform(where, finer)), 1 - limits().eps)
        passed = jnp.floor(along * length / block) * block
        within = to_uniform(last) * jnp.minimum(block, length - passed)
        return jnp.clip(start + passed.astype(whole()) + within.astype(whole()), *ends)

    return only_if(table.status == 0, Stream.of(key).fill(draw, shape))
