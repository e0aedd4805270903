"""The usual point estimates, interval and diagnostics of some draws, as a table."""

import dataclasses
import html
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample.core.floats import is_float, limits, real
from jaxsample.core.integers import from_nearest_zero
from jaxsample.core.record import by_site, is_concrete, static
from jaxsample.core.status import only_if, raise_if_failed
from jaxsample.estimate import diagnostics
from jaxsample.estimate.expectation import by_column, mean_and_error
from jaxsample.estimate.precision import in_enough_precision
from jaxsample.estimate.weighted import WeightsReport, as_sample, effective_size, status_of_weights
from jaxsample.tracing.compiled import compiled, stopped
from jaxsample.trials.weights import cumulate
from jaxsample.xla.reductions import take

_COLUMNS = ("mean", "sd", "median", "mode", "lower", "upper", "stderr", "ess", "rhat")
_MOST_ROWS = 60
_BINS = 256
_QUARTER = 25  # percentiles
_MARGIN = 3  # times that interval's width on each side: past 2 sd of a normal


class Summary(WeightsReport):
    """What `summary` returns. Each field is shaped as one draw; `summary[site]` picks one site.

    Attributes:
        mean: The mean.
        sd: The standard deviation.
        median: The median.
        mode: The commonest integer, or the peak of a kernel density estimate.
        lower: The lower end of the equal-tailed interval.
        upper: Its upper end.
        stderr: The standard error of the mean.
        ess: The effective sample size; for chains, the bulk one.
        rhat: For chains, R-hat; otherwise `None`.
        prob: The probability of the interval.
    """

    mean: Any
    sd: Any
    median: Any
    mode: Any
    lower: Any
    upper: Any
    stderr: Any
    ess: Any
    rhat: Any
    prob: float = static()

    def __getitem__(self, site: Any) -> "Summary":
        columns = {name: getattr(self, name) for name in _COLUMNS}
        return dataclasses.replace(
            self, **{k: v[site] for k, v in columns.items() if v is not None}
        )

    def _table(self) -> list[list[str]]:
        names = [name for name in _COLUMNS if getattr(self, name) is not None]
        ends = {"lower": f"{50 * (1 - self.prob):g}%", "upper": f"{50 * (1 + self.prob):g}%"}
        formats = {"sd": ".5g", "stderr": ".2g", "ess": ".0f", "rhat": ".3f"}
        rows = [["", *(ends.get(name, name) for name in names)]]
        columns = [jax.tree.leaves(jax.device_get(getattr(self, name))) for name in names]
        for (site, leaf), *values in zip(by_site(self.mean).items(), *columns, strict=True):
            for index in np.ndindex(leaf.shape):
                if len(rows) > _MOST_ROWS:
                    return [*rows, ["...", *[""] * len(names)]]
                with np.errstate(all="ignore"):  # enough digits to show the spread
                    depth = np.nan_to_num(
                        np.log10(abs(values[0][index] / values[1][index])), posinf=0
                    )
                digits = f".{int(np.clip(depth + 4, 5, 15))}g"
                cells = (
                    format(v[index], formats.get(n, digits))
                    for n, v in zip(names, values, strict=True)
                )
                rows.append([f"{site}{list(index) or ''}", *cells])
        return rows

    def __repr__(self) -> str:
        if not is_concrete(self):
            return super().__repr__()
        rows = self._table()
        first, *rest = (max(map(len, column)) for column in zip(*rows, strict=True))
        return "\n".join(
            "  ".join([row[0].ljust(first), *map(str.rjust, row[1:], rest)]) for row in rows
        )

    def _repr_html_(self) -> str:
        def line(row: list[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"

        head, *body = self._table()
        return f"<table>{line(head, 'th')}{''.join(line(row, 'td') for row in body)}</table>"


def summary(
    draws: Any,
    *,
    log_weights: Any = None,
    chains: bool = False,
    prob: float = 0.95,
    throw: bool = True,
) -> Summary:
    """Summarise each scalar of some draws. The result prints as a table.

    Draws that float32 would blur, such as NumPy's `59000 + 1e-4 * z`, are summarised in float64.

    Args:
        draws: An array, or a pytree of sites, with the draws along the first axis.
        log_weights: One for each draw.
        chains: Whether the axes are (chain, draw, ...).
        prob: The probability of the credible interval.
        throw: Whether bad weights raise, where they can.

    >>> table = js.summary({"rate": js.random.gamma(jax.random.key(0), 3.0, (100_000,))})
    >>> print(f"{table['rate'].mean:.1f} {table['rate'].mode:.0f}")
    3.0 2
    """
    if not 0 < prob < 1:
        raise ValueError(f"prob must be between 0 and 1; got {prob}")

    def compute() -> Summary:
        sample = stopped(as_sample(draws, log_weights, chains))
        if not all(np.prod(x.shape[:2]) for x in jax.tree.leaves(sample[0])):
            raise ValueError("draws must hold at least one draw")
        if not chains and any(map(_looks_like_chains, jax.tree.leaves(draws))):
            warnings.warn(
                "These draws look like a few chains. If so, pass chains=True.", stacklevel=4
            )
        return _summary(*sample, chains=chains, prob=float(prob))

    table = in_enough_precision(compute, draws, 1 + chains, log_weights)
    raise_if_failed(table, throw)
    return table


def _looks_like_chains(x: Any) -> bool:
    """Few along the first axis, and a hundred times as many along the second."""
    shape: tuple[int, ...] = getattr(x, "shape", ())
    return len(shape) > 1 and shape[1] >= 100 * shape[0]


@compiled
def _summary(draws: Any, log_weights: Array | None, *, chains: bool, prob: float) -> Summary:
    weighted = log_weights is not None
    if log_weights is None:
        log_weights = jnp.zeros(jax.tree.leaves(draws)[0].shape[:2], real())
    status, size = status_of_weights(log_weights), effective_size(log_weights)
    weights = jnp.exp(log_weights - jnp.max(log_weights)).ravel()

    def one(column: Array) -> Any:
        origin, x = from_nearest_zero(column)
        mean, stderr = mean_and_error(x, log_weights, True, chains)
        distance = jnp.where(weights > 0, x.ravel() - mean, 0)
        unit = jnp.maximum(jnp.max(jnp.abs(distance)), limits().tiny)
        sd = unit * jnp.sqrt(jnp.average((distance / unit) ** 2, weights=weights) / (1 - 1 / size))
        ordered, masses = lax.sort(
            (jnp.where(weights > 0, x.ravel(), jnp.inf), weights), num_keys=1
        )
        below = jnp.pad(cumulate(masses, 2**31).value(x.dtype) * 2.0**-31, (1, 0))
        levels = jnp.array([0.5, (1 - prob) / 2, (1 + prob) / 2], x.dtype)
        median, lower, upper = (
            _quantile(ordered, below, levels) if weighted else _between(ordered, levels)
        )
        smooth = is_float(column)
        mode = _peak(ordered, below, size) if smooth else _commonest(ordered, below)
        ess, rhat = (
            (diagnostics.ess(x) * size / x.size, diagnostics.rhat(x)) if chains else (size, size)
        )
        mean, median, mode, lower, upper = (origin + a for a in (mean, median, mode, lower, upper))
        found = mean, sd, median, mode, lower, upper, stderr, ess, rhat
        return only_if((status == 0) & ~jnp.isnan(mean), found)

    columns = dict(zip(_COLUMNS, by_column(one, draws, axes=2, results=len(_COLUMNS)), strict=True))
    return Summary(**columns | ({} if chains else {"rhat": None}), prob=prob, status=status)


def _between(ordered: Array, levels: Array) -> Array:
    """Quantiles by linear interpolation, as NumPy's are."""
    whole, part = jnp.divmod(levels * (ordered.size - 1), 1)
    low, high = (take(ordered, whole.astype(int) + i) for i in range(2))
    return low + part * (high - low)


def _quantile(ordered: Array, below: Array, levels: Array) -> Array:
    return take(ordered, jnp.searchsorted(below[1:], levels))


def _commonest(ordered: Array, below: Array) -> Array:
    first, end = (jnp.searchsorted(ordered, ordered, side=side) for side in ("left", "right"))
    return ordered[jnp.argmax(below[end] - below[first])]


def _peak(ordered: Array, below: Array, size: Array) -> Array:
    """Of a smoothed histogram around the shortest interval that holds a quarter of the mass."""
    grid = _quantile(ordered, below, jnp.linspace(0, 1, 101, dtype=ordered.dtype))
    start = jnp.argmin(grid[_QUARTER:] - grid[:-_QUARTER])
    width = grid[start + _QUARTER] - grid[start]
    ends = (
        jnp.maximum(grid[start] - _MARGIN * width, grid[0]),
        jnp.minimum(grid[start] + (1 + _MARGIN) * width, grid[-1]),
    )
    edges = jnp.linspace(*ends, _BINS + 1)
    masses = jnp.diff(below[jnp.searchsorted(ordered, edges, side="right")])
    # The bandwidth shrinks as suits a mode. Dividing by the kernel's own sum mends the two ends.
    bandwidth = 1.2 * size ** (-1 / 7) * _BINS * width / (ends[1] - ends[0])
    bins = jnp.arange(_BINS, dtype=ordered.dtype)
    kernel = jnp.exp(-(((bins[:, None] - bins[None]) / bandwidth) ** 2) / 2)
    best = jnp.argmax(jnp.sum(kernel * masses[None], 1) / jnp.sum(kernel, 1))
    return jnp.where(width > 0, edges[best] / 2 + edges[best + 1] / 2, grid[start])
