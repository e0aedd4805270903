"""Derivatives of a one-dimensional law with respect to its parameters and its domain's ends.

A draw keeps its quantile as the parameters move, so dx = -dF(x) / f(x) (Figurnov, Mohamed and
Mnih 2018), and dF is an integral of the score, taken here on a table of quantiles. All of it runs
inside `custom_jvp` rules, so it costs nothing unless a derivative is asked for.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxsample.concave.tangents import with_slope
from jaxsample.core.arguments import Domain
from jaxsample.core.floats import NEAR_ZERO, limits, step
from jaxsample.core.record import Record, is_concrete
from jaxsample.core.status import first_failure
from jaxsample.envelope.edges import LEVER, log_lacking
from jaxsample.quantiles.building import tabulate
from jaxsample.quantiles.gradient_checks import OBSTACLES, obstacle_in_density, obstacle_in_mean
from jaxsample.quantiles.splitting import Tabulated
from jaxsample.quantiles.table import (
    PANELS,
    Quantiles,
    default_resolution,
    gauss,
    weighted_sum,
)
from jaxsample.tracing.compiled import canonical, compiled, moves, nan_if, without_gradient
from jaxsample.tracing.labels import labelled
from jaxsample.tracing.staging import Staged
from jaxsample.xla.reductions import take


class Motion(Record):
    """A law, and a direction in which its parameters and ends move. Linear in that direction."""

    table: Quantiles
    logdensity: Staged
    domain: Domain
    arrays: list[Array | None]  # the tangents of the density's arrays; `None` is zero
    ends: list[Array | None]

    def score(self, x: Array) -> Array:
        """The derivative of the unnormalised log-density at fixed points."""
        moving = {i: t for i, t in enumerate(self.arrays) if t is not None}

        def at(changed: dict[int, Array]) -> Array:
            fn = self.logdensity.with_arrays(changed)
            return fn.map(x.ravel(), jax.checkpoint(fn)).reshape(x.shape)

        return jax.jvp(at, ({i: self.logdensity.arrays[i] for i in moving},), (moving,))[1]

    def density(self, x: Array) -> Array:
        value = self.logdensity.map(x.ravel()).reshape(x.shape)
        return jnp.exp(value - self.table.log_normalizer)

    def scores(self, panels: int = 1) -> tuple[Array, Array, Array]:
        """The table's nodes, their weights within a cell, and the score at each."""
        table = self.table
        x, weights = table.nodes(panels)
        # The mass of an atom lies nearer its pole than any float, where the score goes on growing
        # as the logarithm of the distance; its mean follows from the score a little further in.
        atom, here = (table.power > 0) & (table.mass > 0), x[:, 0]
        # An atom comes before the cell that starts at its float; that may be its only float.
        after = step(here, 1)
        goes_on = (jnp.roll(table.upper, -1) >= after) | (jnp.roll(table.lower, -2) == after)
        inward = jnp.where((jnp.roll(table.lower, -1) == here) & goes_on, 1, -1).astype(int)
        at_zero = jnp.abs(here) < NEAR_ZERO
        further = jnp.where(at_zero, here * LEVER, step(here, (int(LEVER) - 1) * inward))
        score = self.score(jnp.column_stack([x, jnp.where(atom, further, here)]))
        _, slope = with_slope(lambda p: log_lacking(p, at_zero), jnp.where(atom, table.power, 1))
        lever = jnp.where(atom, -slope / math.log(LEVER), 0)
        return x, weights, score[:, :-1] + (lever * (score[:, 0] - score[:, -1]))[:, None]

    def inflows(self) -> list[tuple[Array, Array]]:
        """For each end, a point beside it and the probability that comes in as it moves."""
        safe, flows = self.table.icdf(jnp.full((), 0.5, limits().dtype)), []
        for end, tangent, inward in zip(self.domain, self.ends, (1, -1), strict=True):
            density = self.density(step(end, inward))
            counts = jnp.isfinite(end) & jnp.isfinite(density) & (density > 0)
            rate = -inward * jnp.where(counts, density, 0)
            flow = 0 * safe if tangent is None else rate * tangent
            flows.append((jnp.where(counts, step(end, inward), safe), flow))
        return flows

    def log_normalizer(self) -> Array:
        _, weights, score = self.scores()
        inside = jnp.sum(self.table.mass[:, None] * weights[None, :] * score)
        return inside + sum(flow for _, flow in self.inflows())

    def cdf(self, x: Array) -> Array:
        table, (_, weights, score) = self.table, self.scores()
        (_, from_below), (_, from_above) = self.inflows()
        change = table.mass[:, None] * (score - self.log_normalizer())
        cells = jnp.sum(change * weights[None, :], axis=1)
        # Each tail is summed from its own end, so that it keeps its relative precision.
        left = from_below + jnp.pad(jnp.cumsum(cells), (1, 0))[:-1]
        right = -from_above - lax.cumsum(cells, reverse=True)
        cell, v = table.find(x)
        total = take(jnp.where(table.below[:-1] < 0.5, left, right), cell)
        for k, weight in enumerate(_partial_weights()):
            total += jnp.polyval(weight, 2 * v - 1) * take(change[:, k], cell)
        return jnp.where((self.domain[0] < x) & (x < self.domain[1]), 1, 0).astype(x.dtype) * total

    def quantile(self, x: Array) -> Array:
        return -self.cdf(x) / self.density(x)

    def expect(self, fn: Callable[[Array], Any]) -> Any:
        (x, weights, score), mean = self.scores(PANELS), self.table.expect(fn)
        flows = self.inflows()
        points = jnp.concatenate([x.ravel(), jnp.stack([point for point, _ in flows])])
        inside = (self.table.mass[:, None] * weights[None, :] * score).ravel()
        change = jnp.concatenate([inside, jnp.stack([flow for _, flow in flows])])
        centred = jax.tree.map(lambda y, m: y.astype(m.dtype) - m[None], jax.vmap(fn)(points), mean)
        return jax.tree.map(lambda y: weighted_sum(change, y), centred)


def _partial_weights() -> list[np.ndarray]:
    """For each Gauss point, its weight in an integral from 0 to `v`, as a polynomial in 2v - 1."""
    z = 2 * gauss()[0].astype(float) - 1
    integrals = [np.polyint(basis) / 2 for basis in np.linalg.inv(np.vander(z)).T]
    return [np.polyadd(p, [-np.polyval(p, -1)]).astype(limits().dtype) for p in integrals]


def attach(
    value: Any,
    rule: Callable[..., Any],
    logdensity: Staged,
    domain: Domain,
    table: Quantiles | None,
    *args: Any,
) -> Any:
    """`value`, with the derivative `rule(motion, *args)`. A `table` is built if none is given."""
    if is_concrete((logdensity, domain, args if rule is Motion.expect else ())):
        return value
    return _attach(rule, *canonical((value, logdensity, domain, table, args)))


def attach_to_draws(x: Array, logdensity: Staged, domain: Domain) -> Array:
    """Draws, with their implicit gradient."""
    return attach(x, Motion.quantile, logdensity, domain, None, x)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach(
    rule: Any, value: Any, logdensity: Staged, domain: Domain, table: Any, args: Any
) -> Any:
    return with_label(value, rule.__name__, logdensity)


def with_label(value: Any, rule: str, logdensity: Staged) -> Any:
    """A value whose derivative rests on a density that does not itself appear in the jaxpr."""
    return labelled(value, f"{rule} of {logdensity.program.label}")


def _attach_jvp(rule: Any, primals: Any, tangents: Any) -> tuple[Any, Any]:
    value, logdensity, domain, table, args = primals

    arrays, ends = (
        [t if moves(t) else None for t in ts] for ts in (tangents[1].arrays, tangents[2])
    )
    moving, draws = tuple(t is not None for t in arrays), rule is Motion.quantile

    def prepare(logdensity: Staged, domain: Domain, table: Any) -> tuple[Quantiles, Array]:
        if table is None:
            resolution = default_resolution() ** 0.8
            table, _ = tabulate(Tabulated(logdensity), domain, resolution=resolution, size=512)
        moves_ends = tuple(t is not None for t in ends)
        return table, obstacle_in_density(
            table, logdensity, domain, moving=moving, ends=moves_ends, draws=draws
        )

    remedy = "Only first derivatives are implemented."
    table, obstacle = without_gradient(
        "The gradient of a draw", remedy, prepare, logdensity, domain, table
    )
    if rule is Motion.expect and not table.on_integers:
        own_moving = tuple(map(moves, tangents[4][0].arrays))
        if any(own_moving):
            examine = functools.partial(obstacle_in_mean, moving=own_moving)
            in_fn = without_gradient(
                "The gradient of a mean", remedy, examine, table, args[0], domain
            )
            obstacle = first_failure(obstacle, in_fn)
    if is_concrete(obstacle) and obstacle != 0 and int(obstacle) in OBSTACLES:
        raise ValueError(OBSTACLES[int(obstacle)])
    own = jax.tree.map(
        lambda t, y: jnp.zeros_like(y) if isinstance(t, SymbolicZero) else t, tangents[0], value
    )
    spoiling = [t for t in jax.tree.leaves(tangents[4]) if rule is Motion.expect and moves(t)]
    change = _change(
        Motion(table, logdensity, domain, arrays, ends), args, obstacle, spoiling, rule=rule
    )
    return _attach(rule, *primals), jax.tree.map(jnp.add, own, change)


_attach.defjvp(_attach_jvp, symbolic_zeros=True)


@compiled
def _change(motion: Motion, args: Any, obstacle: Array, others: list[Array], *, rule: Any) -> Any:
    # The NaN rides on every tangent, since the formula may not even involve the one at fault.
    tangents = jax.tree.leaves((motion.arrays, motion.ends, others))
    spoilt = sum(nan_if(obstacle != 0, t).astype(limits().dtype) for t in tangents)
    return jax.tree.map(lambda t: t + spoilt, rule(motion, *args))
