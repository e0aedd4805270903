"""What NumPyro, distrax and TFP each say in their own way about a distribution."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsample.core.floats import real

_DISCRETE = {"DiscreteDistributionMixin", "Bernoulli", "Categorical", "Multinomial", "Quantized"}


def has_atoms(dist: Any) -> bool:
    """Whether a distribution says that it is discrete, though it may draw floats."""
    named = any(base.__name__ in _DISCRETE for base in type(dist).__mro__)
    return named or getattr(dist, "is_discrete", False) is True


def support_of(dist: Any) -> tuple[Any, Any]:
    """`(lower, upper)` as floats; the whole line if the distribution does not say."""
    support = getattr(dist, "support", None)
    if not isinstance(support, tuple):
        support = _ends_in_tfp(dist) or (
            getattr(support, "lower_bound", -np.inf),
            getattr(support, "upper_bound", np.inf),
        )
    return jnp.asarray(support[0], real()), jnp.asarray(support[1], real())


def within_support(dist: Any, x: Any) -> Any:
    """NumPyro and TFP may give a finite log-density outside the support."""
    if callable(support := getattr(dist, "support", None)) and hasattr(support, "event_dim"):
        return support(x)
    ends = _ends_in_tfp(dist)
    return True if ends is None else ~((x < ends[0]) | (x > ends[1]))


def _ends_in_tfp(dist: Any) -> tuple[Any, Any] | None:
    try:
        onto = dist.experimental_default_event_space_bijector()
    except (AttributeError, NotImplementedError):
        return None
    if onto is None or dist.event_shape != () or onto.name == "identity":
        return None
    ends = [onto.forward(jnp.full(dist.batch_shape, end, dist.dtype)) for end in (-np.inf, np.inf)]
    lower, upper = jax.lax.stop_gradient((jnp.minimum(*ends), jnp.maximum(*ends)))
    return jnp.fmax(lower, -np.inf), jnp.fmin(upper, np.inf)
