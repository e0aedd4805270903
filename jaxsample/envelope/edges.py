"""The range of floats on which a density can be evaluated, and the mass beyond its edges.

Cells hold floats, so they miss three kinds of mass: between a pole and the float next to it, past
the largest float, and wherever the density's own arithmetic overflows or underflows. At each edge
of the cells a power law is fitted to the density. A pole's mass is then kept, as an atom on the
last float; mass lost in the other ways is an error unless it is negligible.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsample.analysis.overflow import spills
from jaxsample.core.arguments import Domain
from jaxsample.core.floats import from_ordinal, limits, ordinal, step
from jaxsample.core.status import Failure, Status, first_failure, worst
from jaxsample.envelope.subdivide import log_volume
from jaxsample.tracing.staging import Staged
from jaxsample.trials.pieces import Pieces
from jaxsample.trials.retry import retry
from jaxsample.xla.reductions import take

NEGLIGIBLE = 1e-4
"""The largest share of the mass that may lie where the density cannot be evaluated."""

WEAKEST_POLE = 0.98
"""Where the mass within a distance d goes as a lower power of d than this, there is a pole."""

_PROBES = 32
_FAR = 1e9
_POLE_FLOATS = 64  # a pole may be infinite on so many floats
_FEW_GRAINS = 1000  # times the mass on one float at the peak, which is about `NEGLIGIBLE`
LEVER = 16.0


def kept_range(logdensity: Staged, domain: Domain) -> tuple[Array, Array]:
    """The negative and the positive floats of a domain, less the overflow at their ends.

    A box is kept whole, as one cell.
    """
    first, last = step(domain[0], 1), step(domain[1], -1)
    if first.ndim:
        return first[None], last[None]
    lower = jnp.stack([first, jnp.maximum(first, limits().tiny)])
    upper = jnp.stack([jnp.minimum(last, -limits().tiny), last])

    def sound(x: Array) -> Array:
        value = logdensity(x)
        return (value != jnp.inf) & ~(jnp.isnan(value) & (spills(logdensity, x).indeterminate > 0))

    inner, outer = jnp.concatenate([upper, lower]), jnp.concatenate([lower, upper])
    ends = _frontier(logdensity, sound, inner, outer, jnp.tile(lower <= upper, 2))
    return ends[:2], ends[2:]


def overflow_in_mass(
    logdensity: Staged, kept: tuple[Array, Array], domain: Domain, log_grain: Array
) -> Failure:
    """Fail if `kept_range` ends short of the domain, at an ordinary float where there is mass."""
    x = jnp.stack([kept[0][0], kept[1][1], kept[1][0], kept[0][1]])
    beyond = step(x, jnp.array([-1, 1, 1, -1], int) * _POLE_FLOATS)
    short = (domain[0] < beyond) & (beyond < domain[1]) & (domain[0] < x) & (x < domain[1])
    ordinary = (jnp.abs(x) < _FAR) & (jnp.abs(x) > 1 / _FAR)
    heavy = jax.vmap(logdensity)(x) + jnp.log(jnp.abs(x) / 10) > log_grain + math.log(_FEW_GRAINS)
    return worst(first_failure((short & ordinary & heavy, Status.PRECISION_LOSS)), x)


def past_the_rim(lower: Array, upper: Array, values: Array, most: Array) -> tuple[Array, Array]:
    """Whether a cell is so far out that a NaN in it is an overflow; and whether to drop it.

    `kept_range` alone is not enough: `a * x - exp(x)` is NaN in one kernel and `-inf` in another,
    as the multiplication is fused or not. `settle_edges` checks that what is dropped has no mass.
    """
    if lower.ndim:
        return jnp.bool(False), jnp.bool(False)
    sizes = jnp.abs(lower), jnp.abs(upper)
    near, far = jnp.minimum(*sizes), jnp.maximum(*sizes)
    unknown = jnp.all(jnp.isnan(values)) | (~(most < jnp.inf) & ~jnp.any(values > -jnp.inf))
    return near > _FAR, (near > _FAR) & (far / 2 < near) & unknown


def _frontier(
    fn: Staged, good: Callable[[Array], Array], inner: Array, outer: Array, wanted: Array
) -> Array:
    """The good float nearest each `outer`, on the way from `inner`; `outer` itself if none is."""

    def narrow(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        near, far, pending = state
        index = jnp.arange(_PROBES, dtype=near.dtype)[None, :]
        span = (far - near)[:, None]
        stride = jnp.sign(span) * (lax.div(jnp.abs(span), jnp.full_like(span, _PROBES - 1)) + 1)
        # Counted back from the far end, so that the first good probe is the answer so far.
        ranks = far[:, None] - jnp.where(index <= lax.div(span, stride), index * stride, span)
        passed = fn.map(from_ordinal(ranks).ravel(), good).reshape(ranks.shape)
        best = jnp.argmax(passed, axis=1)[:, None]
        found, beyond = (
            jnp.take_along_axis(ranks, jnp.maximum(i, 0), axis=1)[:, 0] for i in (best, best - 1)
        )
        beyond -= jnp.sign(beyond - found)
        near, far = jnp.where(pending, found, far), jnp.where(pending, beyond, far)
        return near, far, pending & (near != far)

    start = ordinal(inner), ordinal(outer), wanted & (inner != outer)
    return from_ordinal(retry(lambda s: jnp.any(s[2]), narrow, start)[1])


def settle_edges(
    logdensity: Staged, cells: Pieces, domain: Domain, log_total: Array, count: int
) -> tuple[Pieces, Array, Failure]:
    """Atoms for the `count` heaviest edges of sorted cells, their power laws, and any failure."""
    live = cells.log_mass > -jnp.inf
    joined = (step(cells.upper[:-1], 1) == cells.lower[1:]) & live[1:]
    inside = jnp.concatenate([jnp.pad(joined, (1, 0)), jnp.pad(joined, (0, 1))])
    is_edge = jnp.tile(live, 2) & ~inside
    outer = jnp.concatenate([cells.lower, cells.upper])
    weight = jnp.tile(cells.log_hat, 2) + jnp.log(jnp.abs(outer)) - log_total
    weight = jnp.where(is_edge, jnp.nan_to_num(jnp.clip(weight, -1e4, 1e4)), -jnp.inf)
    weight, index = lax.top_k(weight.astype(jnp.float32), count)
    valid, outward = weight > -jnp.inf, jnp.where(index < live.size, -1, 1).astype(int)
    inner = take(jnp.concatenate([cells.upper, cells.lower]), index)
    x = _frontier(
        logdensity, lambda x: jnp.isfinite(logdensity(x)), inner, take(outer, index), valid
    )
    peak = take(cells.lower, jnp.argmax(cells.log_mass))

    def settle(edge: tuple[Array, Array]) -> tuple[Array, Array, Array, Array]:
        return _settle(logdensity, *edge, domain, peak, log_total)

    value, log_mass, power, status = logdensity.map((x, outward), settle)
    valid &= jnp.isfinite(value)
    value, log_mass = (
        jnp.where(valid & (log_mass > -jnp.inf), a, -jnp.inf) for a in (value, log_mass)
    )
    return Pieces(x, x, value, value, log_mass), power, worst(jnp.where(valid, status, 0), x)


def _settle(
    logdensity: Staged, x: Array, outward: Array, domain: Domain, peak: Array, log_total: Array
) -> tuple[Array, Array, Array, Array]:
    beyond, side = step(x, outward), outward.astype(x.dtype)
    inside = (domain[0] < beyond) & (beyond < domain[1]) & (beyond != 0)
    evaluate = jax.vmap(lambda x: (logdensity(x), spills(logdensity, x).lost))
    (value, next_value), lost = evaluate(jnp.stack([x, beyond]))
    broken = inside & ~jnp.isfinite(next_value)
    spilled = broken & ((lost[1] > lost[0]) | jnp.isnan(next_value))

    # The distance from where the law is singular: zero, infinity, or the next float.
    to_zero = (beyond == 0) | (spilled & (side * x < 0) & (jnp.abs(x) < 1e-12))
    to_infinity = jnp.isinf(beyond) | (spilled & (side * x > 0) & (jnp.abs(x) > _FAR))
    levers = jnp.array([LEVER, LEVER**2], x.dtype)
    points = jnp.where(to_infinity, x / levers, beyond + (x - beyond) * levers)
    near, far = jax.vmap(logdensity)(jnp.where(to_zero, x * levers, points))
    # The mass within a distance d goes as d**power, and in a tail the mass beyond d as d**-power.
    rough, power = (
        jnp.where(to_infinity, -1, 1) + rise / math.log(LEVER)
        for rise in (near - value, far - near)
    )
    lawful = jnp.abs(rough - power) < 0.25
    log_distance = jnp.where(to_zero | to_infinity, jnp.log(jnp.abs(x)), log_volume(x, x))
    log_distance = jnp.where(
        to_zero | to_infinity | (jnp.abs(x) < 1e-20), log_distance, jnp.log(jnp.abs(x - beyond))
    )
    log_beyond = value + log_distance + log_lacking(power, to_zero | to_infinity)

    pole = lawful & ~to_infinity & (to_zero | (power < WEAKEST_POLE))
    endless = (pole | (to_infinity & (lawful | jnp.isinf(beyond)))) & ~(power > 2e-5)
    endless &= value + log_distance >= log_total - 40
    unsure = pole & ~to_zero & (power < 0.03) & (jnp.abs(rough - power) > power / 100)
    guess = value + jnp.log(jnp.minimum(jnp.abs(x - peak), jnp.abs(x)) / 10)
    cut_off = (spilled | jnp.isinf(beyond) | (broken & (next_value > 0))) & ~pole
    log_lost = jnp.where(to_infinity & lawful, log_beyond, guess)
    heavy = cut_off & (log_lost >= log_total + math.log(NEGLIGIBLE))
    status = first_failure(
        (endless | (heavy & inside & (next_value > 0)), Status.NOT_INTEGRABLE),
        (heavy & inside & jnp.isnan(next_value), Status.NAN_DENSITY),
        (heavy | unsure, Status.PRECISION_LOSS),
    )
    return value, jnp.where(pole & (power > 0), log_beyond, -jnp.inf), power, status


def log_lacking(power: Array, smooth: Array) -> Array:
    """The mass beyond an edge, over the density there times the distance to the singularity."""
    # Next to a float, the floats' sum stands for the integral; Euler-Maclaurin gives what it lacks.
    return jnp.log(1 / power + jnp.where(smooth, 0, 0.0772 * power - 0.5772))
