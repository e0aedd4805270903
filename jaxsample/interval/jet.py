"""What flows through a graph: bounds on a value, and bounds on its derivative."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxsample.interval.arithmetic import Interval


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Jet:
    """Bounds over a cell.

    Attributes:
        value: Holds the value at every point.
        slope: Holds every difference quotient along one direction, so it is unknown where the
            function may jump. `None` is zero, and is all that an integer or a boolean has.
    """

    value: Interval
    slope: Interval | None = None

    @staticmethod
    def of(x: Any) -> "Jet":
        return x if isinstance(x, Jet) else Jet(Interval.of(x))

    @property
    def is_float(self) -> bool:
        return bool(jnp.issubdtype(jnp.result_type(self.value.lo), jnp.floating))

    def full_slope(self) -> Interval:
        """The slope, as zeros if there is none."""
        return Interval.of(jnp.zeros_like(self.value.lo)) if self.slope is None else self.slope

    def linear(self, fn: Callable[[Any], Any]) -> "Jet":
        """The image under a linear map with no negative coefficient."""
        return Jet(self.value.rising(fn), self.slope and self.slope.rising(fn))

    def __add__(self, other: "Jet") -> "Jet":
        return Jet(self.value + other.value, total(self.slope, other.slope))

    def __neg__(self) -> "Jet":
        return Jet(-self.value, self.slope and -self.slope)

    def __sub__(self, other: "Jet") -> "Jet":
        return self + -other

    def __mul__(self, other: "Jet") -> "Jet":
        return chain(self.value * other.value, (self, other.value), (other, self.value))

    def __truediv__(self, other: "Jet") -> "Jet":
        quotient = self.value / other.value
        slope = total(self.slope, other.slope and -(quotient * other.slope))
        return Jet(quotient, slope and slope / other.value)


def total(*terms: Interval | None) -> Interval | None:
    """The sum of the terms that are not `None`."""
    present = [term for term in terms if term is not None]
    return sum(present[1:], present[0]) if present else None


def chain(value: Interval, *partials: tuple[Jet, Interval]) -> Jet:
    """The chain rule, from each input and the bounds on the partial derivative by it."""
    return Jet(value, total(*(x.slope and x.slope * partial for x, partial in partials)))


def stepwise(value: Interval) -> Jet:
    """A value that changes only by jumps: its slope is zero if it is constant, or else unknown."""
    jet = Jet(value)
    return Jet(value, jet.full_slope().unknown_if(value.lo != value.hi)) if jet.is_float else jet
