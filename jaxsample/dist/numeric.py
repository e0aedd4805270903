"""A whole distribution from a log-density, by numerical inversion on certified cells."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsample.analysis.rounding import tolerance
from jaxsample.concave.tangents import tangent
from jaxsample.core.arguments import WHOLE_LINE, Domain, Shape, as_domain, as_key, as_real, as_shape
from jaxsample.core.floats import halfway, limits
from jaxsample.core.progress import showing_progress
from jaxsample.core.status import Report, raise_if_failed
from jaxsample.envelope.measuring import warn_if_uncertified
from jaxsample.quantiles.gradients import Motion, attach, with_label
from jaxsample.quantiles.sizing import table_of
from jaxsample.quantiles.splitting import Tabulated
from jaxsample.quantiles.table import Quantiles, default_resolution
from jaxsample.tracing.compiled import compiled, stopped, without_gradient
from jaxsample.tracing.recipe import storable
from jaxsample.tracing.staging import LogDensity, Staged, spec, stage_function, stage_scalar
from jaxsample.trials.bits import Stream, last_byte, to_uniform
from jaxsample.trials.weights import Alias
from jaxsample.xla.reductions import take


def from_logdensity(
    logdensity: LogDensity,
    *,
    domain: Domain = WHOLE_LINE,
    u_resolution: float | None = None,
    progress: bool = False,
    throw: bool = True,
) -> "Numeric":
    """The distribution with this unnormalised log-density, for any that `js.sample` takes in 1-D.

    Its draws, quantiles, CDF, normaliser and moments are all differentiable, once, with respect to
    what `logdensity` closes over and to the ends of `domain`.

    Args:
        logdensity: A scalar in, its unnormalised log-density out.
        domain: `(lower, upper)`, ends excluded.
        u_resolution: The largest |F(icdf(u)) - u| wanted: by default 1e-6 in float32 and 1e-10 in
            float64. `.u_error` says what was reached, which rounding may limit. An eager call
            enlarges the table as needed, and warns if even the largest is too small.
        progress: Whether an eager call shows a bar. It needs tqdm.
        throw: Whether a failure raises, where it can. Otherwise every result is NaN.

    Raises:
        SamplingError: As `js.sample` does.

    >>> linkage = lambda t: 69 * jnp.log(2 + t) + 20 * jnp.log1p(-t) + 11 * jnp.log(t)
    >>> posterior = js.dist.from_logdensity(linkage, domain=(0, 1))
    >>> print(f"{posterior.mean():.5f} {posterior.std():.5f} {posterior.mode():.5f}")
    0.56014 0.07915 0.56760
    """
    staged, domain = storable(stage_scalar, logdensity, spec()), as_domain(domain, scalar=True)
    resolution = default_resolution() if u_resolution is None else float(u_resolution)
    if not 0 < resolution < 1:
        raise ValueError(f"u_resolution must be between 0 and 1; got {u_resolution}")
    warn_if_uncertified(staged)
    with showing_progress(progress):
        table, alias = table_of(
            *stopped((Tabulated(staged), domain)), resolution, _slots(resolution)
        )
    dist = Numeric(staged, domain, table, alias, status=table.status, point=table.point)
    raise_if_failed(dist, throw)
    return dist


def _slots(resolution: float) -> int:
    """Room for an ordinary density. The cells of float64 have a higher degree, and go further."""
    return 2**10 if resolution >= 1e-6 else 2**11 if resolution == default_resolution() else 2**12


@compiled
def draw_from_table(key: Array, table: Quantiles, alias: Alias, *, shape: tuple[int, ...]) -> Array:
    """Choosing the cell first, with bits of its own, reaches tails that one float `u` cannot."""

    def draw(stream: Stream, count: int) -> Array:
        first, second = stream.words(0, (count,))
        if limits().bits == 64:
            return table.place(alias.index(first, to_uniform(second)), stream.uniform(1, (count,)))
        return table.place(alias.index(first, to_uniform(last_byte(second))), to_uniform(second))

    return Stream.of(key).fill(draw, shape)


class Numeric(Report):
    """What `from_logdensity` returns."""

    logdensity: Staged = dataclasses.field(repr=False)
    support: Domain
    table: Quantiles = dataclasses.field(repr=False)
    alias: Alias = dataclasses.field(repr=False)

    _messages: ClassVar = Quantiles._messages

    @property
    def u_error(self) -> Array:
        """An estimate of the largest |F(icdf(u)) - u|, rounding included."""
        return self.table.u_error

    @property
    def certified(self) -> Array:
        """Whether it is proved that no mass was missed."""
        return self.table.certified

    @property
    def log_normalizer(self) -> Array:
        """The logarithm of the integral of exp(logdensity)."""
        return self._with(stopped(self.table.log_normalizer), Motion.log_normalizer)

    def sample(self, key: Array, shape: Shape = ()) -> Array:
        """Draws, within `u_error` of exact."""
        x = draw_from_table(
            as_key(key), *stopped((self.table, self.alias)), shape=as_shape(shape, may_be_open=True)
        )
        return self._with(x, Motion.quantile, x)

    def log_prob(self, x: Any) -> Array:
        """The normalised log-density, elementwise."""
        return _log_density(self.logdensity, self.support, as_real(x, "x")) - self.log_normalizer

    def cdf(self, x: Any) -> Array:
        """P(X <= x), elementwise."""
        x = jnp.asarray(as_real(x, "x"))
        return self._with(_cdf_or_icdf(True, x, stopped(self)), Motion.cdf, x)

    def icdf(self, u: Any) -> Array:
        """The quantile function, elementwise. It never falls, so it suits quasi-random `u`."""
        x = _cdf_or_icdf(False, jnp.asarray(as_real(u, "u")), stopped(self))
        return self._with(x, Motion.quantile, x)

    def expect(self, fn: Callable[[Array], Any]) -> Any:
        """The mean of `fn(x)`, which may be a pytree. For a probability, use `cdf`.

        It is NaN if it rests on tails so far out that the table leaves them off.
        The gradient is refused if `fn` has a jump or a sharp step that moves.
        """
        staged = stage_function(fn, spec(), name="fn")
        return self._with(_expect(stopped(self.table), staged), Motion.expect, staged)

    def mean(self) -> Array:
        """The mean; NaN if the tails are too heavy to have one."""
        centre, unit = self._centre_and_unit()
        return centre + unit * self.expect(jax.tree_util.Partial(_moments, centre, unit))[0]

    def std(self) -> Array:
        """The standard deviation; NaN if the tails are too heavy to have one."""
        centre, unit = self._centre_and_unit()
        first, second = self.expect(jax.tree_util.Partial(_moments, centre, unit))
        return unit * jnp.sqrt(second - first**2)

    def median(self) -> Array:
        """The median."""
        return self.icdf(0.5)

    def mode(self) -> Array:
        """Where the density is highest."""
        remedy = "Differentiate the mean or the median."
        return without_gradient("The mode", remedy, _mode, self.table, self.logdensity)

    def _centre_and_unit(self) -> tuple[Array, Array]:
        first, middle, third = _look_up(
            jnp.array([0.01, 0.5, 0.99]), stopped(self.table), forward=False
        )
        return middle, jnp.maximum(third - first, limits().tiny)

    def _with(self, value: Any, rule: Any, *args: Any) -> Any:
        return attach(value, rule, self.logdensity, self.support, self.table, *args)

    def _shown(self) -> dict[str, str]:
        table = self.table._shown()
        return super()._shown() | {name: table[name] for name in ("log_normalizer", "u_error")}


def _moments(centre: Array, unit: Array, x: Array) -> tuple[Array, Array]:
    return (x - centre) / unit, ((x - centre) / unit) ** 2


@compiled
def _expect(table: Quantiles, fn: Staged) -> Any:
    return table.expect(fn)


@compiled
def _log_density(logdensity: Staged, domain: Domain, x: Array) -> Array:
    outside = (x <= domain[0]) | (x >= domain[1])
    # A stand-in keeps the NaN of a point outside the domain out of the gradient.
    safe = jnp.where(outside, halfway(*stopped(domain)), x)
    values = logdensity.map(safe.ravel()).reshape(x.shape) if x.shape else logdensity(safe)
    return jnp.where(outside, -math.inf, values)


@compiled
def _look_up(at: Array, table: Quantiles, *, forward: bool) -> Array:
    return table.cdf(at) if forward else table.icdf(at)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _cdf_or_icdf(forward: bool, at: Array, dist: Numeric) -> Array:
    return with_label(_look_up(at, dist.table, forward=forward), "look-up", dist.logdensity)


@_cdf_or_icdf.defjvp
def _cdf_or_icdf_jvp(forward: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    at, dist = primals
    value = _cdf_or_icdf(forward, at, dist)
    density = jnp.exp(dist.log_prob(at if forward else value))
    return value, tangents[0] * (density if forward else 1 / density)


@compiled
def _mode(table: Quantiles, logdensity: Staged) -> Array:
    """The best of the table's points, then bisection on the slope in the cells around it."""
    live = table.mass > 0
    points = jnp.column_stack([table.nodes()[0], table.lower, table.upper])
    values = logdensity.map(points.ravel()).reshape(points.shape)
    best = jnp.argmax(jnp.where(live[:, None] & (values < jnp.inf), values, -jnp.inf))
    cell, last = best // points.shape[1], jnp.sum(live) - 1

    def halve(_: Any, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = halfway(*ends)
        rising = tangent(logdensity, middle).slope > 0
        return jnp.where(rising, middle, ends[0]), jnp.where(rising, ends[1], middle)

    around = take(table.lower, cell - 2), take(table.upper, jnp.minimum(cell + 2, last))
    found = lax.fori_loop(0, limits().bits, halve, around)[0]
    highest = values.ravel()[best]
    as_high = logdensity(found) >= highest - tolerance(2 * limits().eps * jnp.abs(highest))
    return jnp.where(table.status == 0, jnp.where(as_high, found, points.ravel()[best]), jnp.nan)
