"""Factor the covariance, with the most constrained coordinate first at each step (Genz 1992).

The order bears only on the acceptance, not on the law of the draws.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsample.core.arguments import Domain
from jaxsample.core.floats import limits
from jaxsample.core.status import first_failure
from jaxsample.envelope.shells.radial import product
from jaxsample.exact.boxes.intervals import NO_END, Interval, is_thin
from jaxsample.xla.reductions import take

_LEAST_VARIANCE = 8  # in eps, of a coordinate given the earlier ones; less may be all rounding
_MOST_ASYMMETRY = 1e-3  # of a correlation: an inverse in float32 may have that much


class Fault(enum.IntEnum):
    """What is wrong with the parameters."""

    NONE = 0
    NOT_FINITE = 1
    EMPTY_BOX = 2
    NOT_SYMMETRIC = 3
    NOT_POSITIVE_DEFINITE = 4


class Box(NamedTuple):
    """For standard normals z, each entry of `z + coupling @ z` lies between `lower` and `upper`."""

    coupling: Array  # strictly lower triangular
    lower: Array
    upper: Array
    width: Array

    def interval(self, shift: Array) -> Interval:
        """Those of the coordinates, when each has a mean of `shift`."""
        return Interval.of(self.lower - shift, self.upper - shift, self.width)


class Placement(NamedTuple):
    """From the coordinates of a `Box` back to the user's."""

    rank: Array  # of each of the user's coordinates, in the order of drawing
    origin: Array  # its mean; or if its interval `is_thin`, its lower end
    scale: Array
    domain: Domain

    def points(self, columns: Array) -> Array:
        """A row for each column. Rounding does not take one out of the open box."""
        lower, upper = self.domain
        x = self.origin[:, None] + self.scale[:, None] * take(columns, self.rank)
        first, last = _inward(lower, upper), _inward(upper, lower)
        return jnp.clip(x, first[:, None], last[:, None]).T


def _inward(end: Array, other: Array) -> Array:
    """The next float; from 0, the next that is not flushed to 0."""
    return jnp.where(end == 0, jnp.sign(other) * limits().tiny, jnp.nextafter(end, other))


class Factored(NamedTuple):
    """A problem in standard form."""

    box: Box
    placement: Placement
    shift: Array  # of each coordinate's mean, if the earlier ones are at their own
    fault: Array


def factored(mean: Array, cov: Array, domain: Domain) -> Factored:
    """Standardise, order and factor. If there is a `fault`, the rest means nothing."""
    (lower, upper), sd = domain, jnp.sqrt(jnp.diagonal(cov))
    correlation = cov / sd[:, None] / sd[None]
    ends = (lower - mean) / sd, (upper - mean) / sd, (upper - lower) / sd
    done = _cholesky((correlation + correlation.T) / 2, ends)

    factor = take(done.columns.T, done.order)
    pivots = jnp.diagonal(factor)
    box = Box(jnp.tril(factor / pivots[:, None], -1), *_in_units(take(ends, done.order), pivots))
    rank = jnp.zeros_like(done.order).at[done.order].set(lax.iota(jnp.int32, len(mean)))
    origin = jnp.where(take(is_thin(box.width), rank), lower, mean)
    fault = first_failure(
        (~(jnp.all(jnp.isfinite(mean)) & jnp.all(jnp.isfinite(cov))), int(Fault.NOT_FINITE)),
        (~jnp.all(lower < upper), int(Fault.EMPTY_BOX)),
        (jnp.any(abs(correlation - correlation.T) > _MOST_ASYMMETRY), int(Fault.NOT_SYMMETRIC)),
        (~jnp.all(pivots**2 > _LEAST_VARIANCE * limits().eps), int(Fault.NOT_POSITIVE_DEFINITE)),
    )
    placement = Placement(rank, origin, sd * take(pivots, rank), domain)
    return Factored(box, placement, take(done.mean, done.order) / pivots, fault)


def _in_units(lengths: tuple[Array, ...], unit: Array) -> list[Array]:
    return [jnp.clip(x / unit, -NO_END, NO_END) for x in lengths]


class _Factoring(NamedTuple):
    columns: Array  # of the factor, each as a row, in the user's order of coordinates
    order: Array
    left: Array  # whether each coordinate is still to be taken
    mean: Array  # of each, given that those before it are at their own truncated means
    variance: Array


def _cholesky(correlation: Array, ends: tuple[Array, Array, Array]) -> _Factoring:
    lower, upper, width = ends

    def take_one(step: Array, now: _Factoring) -> _Factoring:
        sd = jnp.sqrt(now.variance)
        given = Interval.of(*_in_units((lower - now.mean, upper - now.mean, width), sd)).moments()
        pivot = lax.argmin(jnp.where(now.left, given.log_mass, jnp.inf), 0, jnp.int32)
        covariances = correlation[pivot] - product(now.columns[:, pivot], now.columns)
        left = now.left.at[pivot].set(False)
        column = jnp.where(left, covariances / sd[pivot], 0)
        return _Factoring(
            now.columns.at[step].set(column.at[pivot].set(sd[pivot])),
            now.order.at[step].set(pivot),
            left,
            now.mean + column * given.mean[pivot],
            now.variance - column**2,
        )

    size, zeros = len(lower), jnp.zeros_like(lower)
    order, left = jnp.zeros(size, jnp.int32), jnp.ones(size, bool)
    start = _Factoring(jnp.zeros_like(correlation), order, left, zeros, jnp.diagonal(correlation))
    return lax.fori_loop(0, size, take_one, start)
