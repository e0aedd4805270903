"""Build a table: split cells until their polynomials fit, sum them, and judge the error."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample.core.arguments import Domain
from jaxsample.core.floats import limits, real
from jaxsample.core.status import Failure, Status
from jaxsample.envelope.cells import Envelope, evenly_cut, with_atoms
from jaxsample.envelope.float_range import ends_of, kept_range
from jaxsample.envelope.geometry import log_volume
from jaxsample.envelope.splitting import Facts
from jaxsample.envelope.subdivide import subdivide
from jaxsample.quantiles.polynomial import CELL_ROUNDING, Fit, shortfall
from jaxsample.quantiles.splitting import Staircase, StaircaseRule, TableRule, Tabulated
from jaxsample.quantiles.table import Quantiles
from jaxsample.tracing.compiled import driven, set_up
from jaxsample.trials.weights import Alias, Fixed, cumulate
from jaxsample.xla.reductions import ascending, take

_MOST_UNRESOLVED = 1e-2  # a cell that may have more of the mass wrong fails the table


@driven
def tabulate(
    density: Tabulated, domain: Domain, *, resolution: float, size: int
) -> tuple[Quantiles, Alias]:
    """The table of a density, in `size` slots; and an alias table of its cells."""
    on_integers = isinstance(density, Staircase)
    atoms, batch = (8, 32) if size < 2**11 else (32, max(size // 64, 64))
    aim = domain, np.asarray(resolution / 2, real()), density.has_rules
    rule = (StaircaseRule if on_integers else TableRule)(size - atoms, batch, *aim)
    kept = kept_range(density.fn, domain, rule.probes)
    done = subdivide(
        density, rule, *(ends_of(kept) if on_integers else evenly_cut(kept, parts=batch))
    )
    envelope, facts = with_atoms(density.fn, done, rule, atoms)
    cells, accuracy = _judged(
        envelope, facts, np.asarray(resolution, real()), on_integers=on_integers
    )
    table = _assemble(cells, accuracy, on_integers=on_integers)
    return table, _alias_of(table.mass)


class _Fitted(NamedTuple):
    """An envelope's cells and atoms, each with its polynomial and its probability."""

    envelope: Envelope
    fit: Fit
    noise: Array  # the density's rounding
    is_atom: Array
    mass: Array
    log_normalizer: Array

    @staticmethod
    def of(envelope: Envelope, facts: Facts) -> "_Fitted":
        pieces, atoms = envelope.pieces, envelope.powers.size
        flat = Fit.of_atoms(pieces.log_hat[-atoms:])
        fit = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), facts.fit, flat)
        is_atom = jnp.arange(len(pieces.lower)) >= len(facts.error)
        log_mass = jnp.concatenate(
            [facts.fit.log_mean + facts.log_volume, pieces.log_mass[-atoms:]]
        )
        log_mass = jnp.where(pieces.log_mass > -jnp.inf, log_mass, -jnp.inf)
        relative = jnp.exp(log_mass - jnp.max(log_mass))
        total, noise = jnp.sum(relative), jnp.pad(facts.error, (0, atoms))
        return _Fitted(
            envelope, fit, noise, is_atom, relative / total, jnp.max(log_mass) + jnp.log(total)
        )

    @property
    def live(self) -> Array:
        return self.envelope.pieces.log_mass > -jnp.inf

    def share(self, log_mass: Array) -> Array:
        """Some mass in each cell, as a probability."""
        return jnp.where(self.live, jnp.exp(log_mass - self.log_normalizer), 0)


class _Accuracy(NamedTuple):
    u_error: Array
    fit_error: Array
    unresolved: Array  # for each cell


def _accuracy(cells: _Fitted, resolution: Array, on_integers: bool) -> _Accuracy:
    pieces, fit = cells.envelope.pieces, cells.fit
    lower, upper, middle = pieces.lower, pieces.upper, pieces.lower / 2 + pieces.upper / 2
    at_most = cells.share(fit.highest + jax.vmap(log_volume)(lower, upper))
    log_float = jax.vmap(log_volume)(middle, middle)

    # A pole's atom puts all its mass on one float, and any other float has its own share.
    on_one_float = jnp.where(
        cells.is_atom, cells.mass, 0 if on_integers else cells.share(fit.highest + log_float)
    )
    u_error = jnp.max((fit.error + CELL_ROUNDING * limits().eps) * at_most + on_one_float)
    u_error += limits().eps + _in_quadrature(cells.mass * cells.noise) / 3
    if not on_integers:
        u_error += _shift_of_jumps(cells, log_float)

    # The margins of a search show nothing.
    missed = shortfall(fit, pieces.log_hat, pieces.log_squeeze, cells.noise) * cells.share(
        pieces.log_mass
    )
    missed = jnp.where(cells.envelope.certified, missed, fit.error * at_most)
    splits = jnp.floor(lower) < jnp.floor(upper) if on_integers else lower < upper
    excess = jnp.where(splits, jnp.fmax(missed - 4 * on_one_float, 0), 0)

    # What the nodes missed of each cell's mass moves the CDF in all the cells after it.
    summed = _in_quadrature(jnp.where(splits, fit.beyond_rounding(cells.noise) * at_most, 0))
    summed += jnp.sum(jnp.where(excess > 2 * resolution, excess, 0)) / math.sqrt(lower.size)
    unresolved = (lower < upper) & (missed > _MOST_UNRESOLVED + 8 * on_one_float)
    worst = jnp.max(excess)
    return _Accuracy(jnp.maximum(u_error, worst) + summed, worst + summed, unresolved)


def _in_quadrature(errors: Array) -> Array:
    """The size of a sum of errors whose signs are unrelated."""
    return jnp.sqrt(jnp.sum(errors**2))


def _shift_of_jumps(cells: _Fitted, log_float: Array) -> Array:
    """The density's own rounding of x moves each of its jumps by about a float."""
    here, following = (cells.share(jnp.roll(cells.fit.log_mean, i) + log_float) for i in (0, -1))
    has_next = jnp.roll(cells.live & ~cells.is_atom, -1)
    return _in_quadrature(jnp.where(has_next, jnp.nan_to_num(following - here), 0)) / 2


@set_up
def _judged(
    envelope: Envelope, facts: Facts, resolution: Any, *, on_integers: bool
) -> tuple[_Fitted, _Accuracy]:
    cells = _Fitted.of(envelope, facts)
    return cells, _accuracy(cells, resolution, on_integers)


@set_up
def _assemble(cells: _Fitted, accuracy: _Accuracy, *, on_integers: bool) -> Quantiles:
    envelope, (u_error, fit_error, unresolved) = cells.envelope, accuracy
    pieces, atoms = envelope.pieces, envelope.powers.size
    where = take(pieces.lower, jnp.argmax(unresolved))
    status, point = Failure.of(envelope).or_if(jnp.any(unresolved), Status.OUT_OF_TRIALS, where)

    lower, upper = (jnp.where(cells.mass > 0, end, jnp.inf) for end in (pieces.lower, pieces.upper))
    power = jnp.where(cells.live, jnp.pad(envelope.powers, (len(lower) - atoms, 0)), 0)
    # An atom goes before a cell that starts at the same float, so the atoms are put first.
    columns = [jnp.roll(a, atoms) for a in (lower, upper, cells.mass, power, *cells.fit.bend)]
    lower, upper, mass, power, *bend = take(columns, ascending(columns[0], columns[2] > 0, atoms))

    sums, failed = cumulate(mass, 2**31), jnp.where(status == 0, 0, math.nan).astype(real())
    below = jnp.pad(sums.value(real()), (1, 0)) * 2.0**-31
    above = Fixed(jnp.uint32(2**31), jnp.uint32(0)).minus(sums).value(real()) * 2.0**-31
    width = jnp.where(
        mass > 0, (upper - lower) * (1 - 8 * limits().eps), 0
    )  # no point may pass upper
    return Quantiles(
        lower=lower,
        upper=upper,
        width=width + failed,
        bend=tuple(bend),
        mass=mass,
        below=below + failed,
        above=above,
        power=power,
        log_normalizer=cells.log_normalizer + failed,
        u_error=u_error + failed,
        certified=envelope.certified,
        fit_error=fit_error,
        on_integers=on_integers,
        status=status,
        point=point,
    )


@set_up
def _alias_of(mass: Array) -> Alias:
    return Alias.of(mass)
