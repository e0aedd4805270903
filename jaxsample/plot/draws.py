"""Plots of what a sampler returned."""

import itertools
from typing import Any

import numpy as np

from jaxsample.core.arguments import as_arrays
from jaxsample.core.optional import require
from jaxsample.core.record import by_site
from jaxsample.estimate.pareto import pareto_k
from jaxsample.plot.canvas import BLUE, GREY, INK, axes, log_values, window

_MOST_TRACES = 10
_MOST_DOTS = 3000


def histogram(
    draws: Any, logdensity: Any = None, *, log_weights: Any = None, bins: int = 80, ax: Any = None
) -> Any:
    """Scalar draws, against an unnormalised log-density or a distribution."""
    x = np.asarray(draws).ravel()
    if not x.size or np.isnan(x).any():
        raise ValueError("draws must be scalars with no NaN, and at least one")
    shares = np.ones(x.size) if log_weights is None else _shares(log_weights)
    lower, upper = window(x, shares)
    whole = x.dtype.kind != "f"
    step = -(-(upper - lower + 1) // bins) if whole else (upper - lower) / bins or 1
    edges = (
        np.arange(lower - 0.5, upper + step, step) if whole else lower + step * np.arange(bins + 1)
    )
    heights = np.histogram(x, edges, weights=shares / shares.sum())[0]
    ax = axes(ax, "x", "probability" if whole else "density")
    ax.stairs(heights / step, edges, fill=True, color=BLUE, alpha=0.45, label="draws")
    if logdensity is not None:
        grid = (
            np.arange(lower, upper + 1, -(-step // 50))
            if whole
            else np.linspace(lower, upper, 2001)
        )
        grid = grid if whole else (grid[1:] + grid[:-1]) / 2
        values = log_values(logdensity, grid)
        curve = np.exp(values - values.max())
        curve *= heights.sum() / (curve.sum() * (grid[1] - grid[0] if grid.size > 1 else 1))
        ax.plot(grid, curve, "." if whole else "-", color=INK, label="target")
        ax.set_ylim(0, 1.15 * min(max(curve.max(), heights.max() / step), 2 * heights.max() / step))
        ax.legend(frameon=False)
    return ax


def waiting_times(info: Any, *, mean: float | None = None, ax: Any = None) -> Any:
    """The trials of `js.rejection` or `js.cftp`, against a geometric law of that mean."""
    times = np.asarray(getattr(info, "trials", info)).ravel()
    if times.dtype.kind not in "iu" or not times.size:
        raise TypeError(
            f"info must be that of js.rejection or js.cftp, or its trials; got {info!r}"
        )
    mean = float(times.mean()) if mean is None else mean
    ax = histogram(times, ax=ax)
    k = np.unique(np.linspace(1, window(times)[1], 60).round())
    ax.plot(
        k,
        (1 - 1 / mean) ** (k - 1) / mean,
        ".-",
        color=INK,
        linewidth=0.8,
        label=f"geometric, mean {mean:.3g}",
    )
    ax.set_xlabel("trials for one draw")
    ax.legend(frameon=False)
    return ax


def trace(draws: Any, *, chains: bool | None = None, ax: Any = None) -> Any:
    """Each scalar of a chain against time, up to ten; several chains are overlaid.

    By default the axes are (chain, draw, ...) if the second is longer than the first in every site.
    """
    sites = {name: np.asarray(x) for name, x in by_site(as_arrays(draws, "draws")).items()}
    if chains is None:
        chains = all(x.ndim > 1 and x.shape[1] > x.shape[0] for x in sites.values())
    shown = _scalars({name: x if chains else x[None] for name, x in sites.items()})
    ax = axes(ax, "draw", shown[0][0] if len(shown) == 1 else "value")
    for i, (name, x) in enumerate(shown):
        lines = ax.plot(
            x[:_MOST_TRACES].T, linewidth=0.6, alpha=0.8, color=f"C{i}" if len(shown) > 1 else None
        )
        lines[0].set_label(name)
    if len(shown) > 1:
        ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def pairs(draws: Any, *, chains: bool = False, ax: Any = None) -> Any:
    """Each two scalars of some draws against each other, up to ten, with their own histograms.

    `ax` is a square array of axes. With `chains`, the draws' axes are (chain, draw, ...).
    """
    sites = by_site(as_arrays(draws, "draws"))
    shown = _scalars({name: np.asarray(x if chains else x[None]) for name, x in sites.items()})
    size, columns = len(shown), [x.ravel() for _, x in shown]
    if ax is None:
        side = min(1.7 * size + 0.6, 12)
        _, ax = require("matplotlib.pyplot", "plot").subplots(
            size, size, figsize=(side, side), layout="constrained", squeeze=False
        )
    for i, j in np.ndindex(size, size):
        here = ax[i][j]
        here.set_visible(j <= i)
        here.spines[["top", "right"]].set_visible(False)
        if i == j:
            histogram(columns[i], bins=40, ax=here).set_yticks([])
        elif j < i:
            some = slice(None, None, max(columns[i].size // _MOST_DOTS, 1))
            here.scatter(
                columns[j][some], columns[i][some], s=3, color=BLUE, alpha=0.3, linewidths=0
            )
            here.set(xlim=window(columns[j]), ylim=window(columns[i]))
        here.set(
            xlabel=shown[j][0] if i == size - 1 else "", ylabel="" if j or not i else shown[i][0]
        )
        here.tick_params(labelbottom=i == size - 1, labelleft=j == 0)
    return ax


def _scalars(sites: dict[str, np.ndarray]) -> list[tuple[str, np.ndarray]]:
    """The first few by name, each with axes (chain, draw)."""
    scalars = (
        (f"{name}{list(i) or ''}", x[:, :, *i])
        for name, x in sites.items()
        for i in np.ndindex(x.shape[2:])
    )
    return list(itertools.islice(scalars, _MOST_TRACES))


def weights(info: Any, *, ax: Any = None) -> Any:
    """Importance weights from the largest down, given the info or the log-weights."""
    log_weights = np.asarray(getattr(info, "log_weights", info)).ravel()
    shares = np.sort(_shares(log_weights))[::-1]
    ranks = np.unique(np.geomspace(1, np.count_nonzero(shares), 400).round()).astype(int)
    ax = axes(ax, "rank", "weight, over the mean")
    ess, k = 1 / np.sum(shares**2), float(pareto_k(log_weights))
    label = f"ESS {ess:,.0f} of {shares.size:,}; Pareto k {k:.2f}"
    ax.loglog(ranks, shares[ranks - 1] * shares.size, ".-", color=BLUE, linewidth=0.8, label=label)
    ax.axhline(1, color=GREY, linewidth=0.8)
    ax.set_ylim(max(ax.get_ylim()[0], 1e-3), 3 * shares[0] * shares.size)
    ax.legend(frameon=False)
    return ax


def _shares(log_weights: Any) -> np.ndarray:
    log_weights = np.asarray(log_weights, float).ravel()
    relative = np.exp(log_weights - log_weights.max())
    return relative / relative.sum()
