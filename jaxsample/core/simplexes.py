"""Sites on a simplex, for the samplers that need every coordinate to be free."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsample.core.arguments import as_real
from jaxsample.core.maps import from_simplex, is_simplex, onto_simplex


class Simplexes(NamedTuple):
    """Swaps some sites of a dict for their log-ratios. With no such site it changes nothing."""

    names: tuple[Any, ...] = ()

    @staticmethod
    def of(domain: Any, init: Any) -> "Simplexes":
        """Those that a user's `domain` names."""
        domains = domain if isinstance(domain, Mapping) else {}
        names = tuple(name for name, one in domains.items() if is_simplex(one))
        for name in names:
            row = as_real(init[name], "init") if isinstance(init, dict) and name in init else None
            if row is None or not row.ndim or row.shape[-1] < 2:
                raise ValueError(f"init must give the simplex site {name!r} two or more numbers")
        return Simplexes(names)

    def domain(self, domain: Any) -> Any:
        return {k: d for k, d in domain.items() if k not in self.names} if self.names else domain

    def freed(self, point: Any) -> Any:
        return self._each(lambda x: from_simplex(as_real(x, "init")), point)

    def placed(self, point: Any) -> Any:
        """The inverse of `freed`, with any leading axes."""
        return self._each(lambda y: onto_simplex(y)[0], point)

    def logdensity(self, logdensity: Callable[[Any], Any]) -> Callable[[Any], Any]:
        """Of the free coordinates."""

        def with_jacobian(point: Any) -> Array:
            log_jacobians = [onto_simplex(point[name])[1] for name in self.names]
            return logdensity(self.placed(point)) + jnp.sum(jnp.stack(log_jacobians))

        return with_jacobian if self.names else logdensity

    def _each(self, fn: Callable[[Any], Array], point: Any) -> Any:
        return point | {name: fn(point[name]) for name in self.names} if self.names else point
