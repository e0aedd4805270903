"""What the distributions share."""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample.core.arguments import Shape, as_key, as_real, as_shape
from jaxsample.core.record import Record, is_concrete
from jaxsample.dist.bisection import quantile_of


class Family(Record):
    """A distribution whose fields are its parameters, which broadcast against each other.

    An invalid parameter raises `ValueError` if it is concrete, and gives NaN if it is traced.
    """

    _requirement: ClassVar[str]

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            vars(self)[field.name] = as_real(getattr(self, field.name), field.name)
        if is_concrete(self):
            on_host = self.replace(**{name: np.asarray(x) for name, x in vars(self).items()})
            if not np.all(on_host._valid()):
                raise ValueError(f"{self!r} needs {self._requirement}")

    def sample(self, key: Array, shape: Shape = ()) -> Array:
        """Draws with axes `shape`, followed by those of the parameters."""
        shape = as_shape(shape, may_be_open=True) + self._batch_shape()
        this, _ = self._against(jnp.zeros((1,) * len(shape)))
        return jnp.where(this._valid(), this._sample(as_key(key), shape), jnp.nan)

    def log_prob(self, x: Any) -> Array:
        """The normalised log-density; `-inf` outside the support."""
        this, x = self._against(x)
        lower, upper = this.support
        value = jnp.where((x < lower) | (x > upper), -jnp.inf, this._log_prob(x))
        return jnp.where(this._valid(), value, jnp.nan)

    def cdf(self, x: Any) -> Array:
        """P(X <= x)."""
        this, x = self._against(x)
        return jnp.where(this._valid(), this._cdf(jnp.clip(x, *this.support)), jnp.nan)

    def icdf(self, u: Any) -> Array:
        """The quantile function."""
        this, u = self._against(u)
        return jnp.where(this._valid() & (u >= 0) & (u <= 1), this._icdf(u), jnp.nan)

    @property
    def support(self) -> tuple[Any, Any]:
        """`(lower, upper)`."""
        return -np.inf, np.inf

    def _batch_shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(*(x.shape for x in vars(self).values()))

    def _against(self, x: Any) -> tuple[Any, Array]:
        """This distribution and `x`, with one rank."""
        x = jnp.asarray(as_real(x, "x"))
        rank = max(x.ndim, len(self._batch_shape()))

        def raised(a: Any) -> Array:
            return jnp.asarray(a).reshape((1,) * (rank - a.ndim if a.ndim else 0) + a.shape)

        return self.replace(**{name: raised(a) for name, a in vars(self).items()}), raised(x)

    def _valid(self) -> Any:
        raise NotImplementedError

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        raise NotImplementedError

    def _log_prob(self, x: Array) -> Array:
        raise NotImplementedError

    def _cdf(self, x: Array) -> Array:
        raise NotImplementedError

    def _icdf(self, u: Array) -> Array:
        shape = np.broadcast_shapes(u.shape, self._batch_shape())
        lower, upper = self.support
        inside = quantile_of(self, jnp.broadcast_to(u, shape))
        return jnp.where(u == 0, lower, jnp.where(u == 1, upper, inside))


def positive(x: Any) -> Any:
    """Whether a parameter is positive and finite."""
    return (x > 0) & (x < np.inf)
