"""What the plots share."""

from typing import Any

import numpy as np

from jaxsample.core.optional import require
from jaxsample.tracing.staging import spec, stage_scalar

INK, BLUE, ORANGE, GREEN, GREY = "#222222", "#0072b2", "#d55e00", "#009e73", "#999999"


def axes(ax: Any, xlabel: str, ylabel: str) -> Any:
    """The user's axes, or new ones."""
    if ax is None:
        _, ax = require("matplotlib.pyplot", "plot").subplots(
            figsize=(6.4, 3.4), layout="constrained"
        )
        ax.spines[["top", "right"]].set_visible(False)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax


def log_values(logdensity: Any, x: np.ndarray) -> np.ndarray:
    """A log-density, or a distribution's, at some points; `-inf` where it has no value."""
    fn = stage_scalar(getattr(logdensity, "log_prob", logdensity), spec())
    return np.nan_to_num(
        np.asarray(fn.map(x.astype(spec().dtype)), float),
        nan=-np.inf,
        posinf=-np.inf,
        neginf=-np.inf,
    )


def window(x: np.ndarray, weights: Any = None) -> tuple[float, float]:
    """An interval that shows the bulk of some draws, and not the far reaches of heavy tails."""
    levels = [0.0005, 0.1, 0.9, 0.9995]
    first, low, high, last = np.quantile(x, levels, weights=weights, method="inverted_cdf")
    return max(first, low - 2 * (high - low)), min(last, high + 2 * (high - low))
