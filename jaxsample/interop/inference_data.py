"""Draws for ArviZ."""

import warnings
from typing import Any

import jax
import numpy as np

from jaxsample.chains.running import ChainInfo
from jaxsample.core.arguments import is_list_of_numbers
from jaxsample.core.optional import require
from jaxsample.core.record import by_site
from jaxsample.core.status import raise_if_failed
from jaxsample.estimate.importance import ImportanceInfo


def to_arviz(draws: Any, info: Any = None, *, chains: bool | None = None) -> Any:
    """An `InferenceData` for ArviZ 0.x, or a `DataTree` for 1.x.

    Args:
        draws: An array, which is named "x", or a pytree of sites.
        info: What came with them. A failure raises, and per-draw fields become `sample_stats`.
        chains: Whether the axes are (chain, draw, ...). By default `info` tells.
    """
    arviz = require("arviz", "arviz")
    raise_if_failed(info, True)
    if chains is None:
        marker = (
            info.state.logdensity if isinstance(info, ChainInfo) else getattr(info, "status", 0)
        )
        chains = np.ndim(marker) > 0
    stats = {
        name: getattr(info, name) for name in ("trials", "coalescence_time") if hasattr(info, name)
    }
    if type(info) is ImportanceInfo:
        stats["log_weights"] = info.log_weights
        warnings.warn(
            "ArviZ ignores the weights of these draws: resample them first.", stacklevel=2
        )
    sites = jax.tree.map(np.asarray, draws, is_leaf=is_list_of_numbers)
    groups = {"posterior": by_site(sites)} | ({"sample_stats": stats} if stats else {})
    groups = jax.tree.map(lambda x: np.asarray(x) if chains else np.asarray(x)[None], groups)
    return (
        arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)
    )
