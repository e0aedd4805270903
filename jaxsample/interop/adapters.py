"""A distribution of ours, dressed as another library's; and another's model, as ours."""

from collections.abc import Callable
from typing import Any

import jax

from jaxsample.core.optional import require
from jaxsample.trials.proposal import point_of


def to_numpyro(dist: Any) -> Any:
    """`dist` as a NumPyro distribution, with its support, so that NUTS can take it as a prior."""
    require("numpyro", "numpyro")
    from jaxsample.interop.as_numpyro import AsNumPyro

    return AsNumPyro(dist, *_shapes(dist))


def from_numpyro(model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """An unchanged NumPyro model, as `.logdensity`, `.init` and `.domains` of its latent sites.

    They feed `js.gibbs`; and if no site is an integer, `js.sample` and `js.metropolis`, whose
    argument is named `domain`. The arguments are the model's own, and its sites keep their names.

    Raises:
        ValueError: Naming a site that is not on intervals, a simplex, an ordered vector or a fixed,
            finite range of integers; or a plate that subsamples.

    >>> import numpyro, numpyro.distributions as dist
    >>> def coin(heads):
    ...     p = numpyro.sample("p", dist.Beta(1.0, 1.0))
    ...     numpyro.sample("heads", dist.Binomial(10, p), obs=heads)
    >>> m = js.interop.from_numpyro(coin, 8)
    >>> draws, info = js.gibbs(jax.random.key(0), m.logdensity, m.init, 20_000, domains=m.domains)
    >>> print(f"{draws['p'].mean():.2f}", info.updates)
    0.75 {'p': 'beta'}
    """
    require("numpyro", "numpyro")
    from jaxsample.interop.numpyro_model import read

    return read(model, args, kwargs)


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
