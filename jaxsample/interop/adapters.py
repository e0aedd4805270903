"""A distribution of ours, dressed as another library's."""

from typing import Any

import jax

from jaxsample.core.optional import require
from jaxsample.trials.proposal import point_of


def to_numpyro(dist: Any) -> Any:
    """`dist` as a NumPyro distribution, with its support, so that NUTS can take it as a prior."""
    require("numpyro", "numpyro")
    from jaxsample.interop.as_numpyro import AsNumPyro

    return AsNumPyro(dist, *_shapes(dist))


def to_distrax(dist: Any) -> Any:
    """`dist` as a distrax distribution."""
    require("distrax", "distrax")
    from jaxsample.interop.as_distrax import AsDistrax

    return AsDistrax(dist, *_shapes(dist))


def _shapes(dist: Any) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Of the batch, and of one event."""
    point = point_of(dist)
    if not hasattr(point, "shape"):
        raise TypeError(f"dist must draw arrays, not {point}")
    batch = jax.eval_shape(lambda x: dist.log_prob(x), point).shape
    return batch, point.shape[len(batch) :]
