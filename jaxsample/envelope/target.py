"""A density of any pytree, as one of a flat vector."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample.core.arguments import (
    Domain,
    all_integers,
    as_arrays,
    as_domain,
    as_real,
    is_list_of_numbers,
)
from jaxsample.core.floats import is_float, real
from jaxsample.core.integers import whole
from jaxsample.core.record import Record, is_concrete
from jaxsample.tracing.staging import LogDensity, Staged, one_float, spec, stage, traceably

_LARGEST_INTEGER = 2**12  # each integer must be many floats wide


class Target(Record):
    """A log-density of a vector, or of a scalar if a point is one number; and its open domain."""

    fn: Staged
    domain: Domain

    @staticmethod
    def of(logdensity: LogDensity, like: Any, domain: Domain) -> "Target":
        """For points shaped as `like`, and a flat domain."""
        if not callable(logdensity):
            raise TypeError(f"logdensity must be a function of one point; got {logdensity!r}")
        options = (Layout.of(like),)
        return Target(stage(_on_flat, logdensity, spec(domain[0].shape), options=options), domain)

    @property
    def size(self) -> int:
        return self.domain[0].size

    def within(self, x: Array, values: Array) -> Array:
        """The `values` at rows of points, and `-inf` for a point outside the domain."""
        inside = jnp.all((self.domain[0][None] < x) & (x < self.domain[1][None]), axis=1)
        return jnp.where(inside, values, -jnp.inf)


class Layout(NamedTuple):
    """Where the arrays of a point lie in a flat vector. An integer k stands for [k, k + 1)."""

    structure: Any
    leaves: tuple[jax.ShapeDtypeStruct, ...]

    @staticmethod
    def of(like: Any) -> "Layout":
        leaves, structure = jax.tree.flatten(like)
        return Layout(structure, tuple(spec(x.shape, x.dtype) for x in leaves))

    def points(self, flat: Array, batch: tuple[int, ...] = ()) -> Any:
        """From flat points along the leading axes `batch`."""
        stops = np.cumsum([leaf.size for leaf in self.leaves])
        parts = jnp.split(flat.reshape(*batch, stops[-1]), stops[:-1], axis=-1)

        def restored(x: Array, leaf: jax.ShapeDtypeStruct) -> Array:
            if not is_float(leaf):
                x = jnp.where(
                    jnp.isnan(x), jnp.iinfo(leaf.dtype).min, jnp.floor(x).astype(leaf.dtype)
                )
            return x.reshape(batch + leaf.shape)

        return jax.tree.unflatten(self.structure, map(restored, parts, self.leaves))


def _on_flat(logdensity: LogDensity, flat: Array, layout: Layout) -> Array:
    return one_float(traceably(logdensity, layout.points(flat), name="logdensity"), "logdensity")


def checked(init: Any, domain: Any) -> tuple[Any, Domain]:
    """A user's `init` as floats, or as integers where `domain` says so; and the flat domain."""
    as_arrays(init, "init")
    if not isinstance(domain, Mapping):
        parts = [_part(init, domain, "domain", False)]
        point = parts[0].point
    elif not isinstance(init, dict) or set(domain) - set(init):
        raise ValueError(
            f"domain names {list(domain)}, which init must have as keys; got {init!r:.200}"
        )
    else:
        named = {k: _part(init[k], domain.get(k), f"domain[{k!r}]", True) for k in init}
        point = {name: part.point for name, part in named.items()}
        parts = [named[name] for name in sorted(named)]
    lower, upper = (flattened([getattr(part, end) for part in parts]) for end in ("lower", "upper"))
    if not lower.size:
        raise ValueError("init must hold at least one number")
    return point, (lower, upper)


def flattened(tree: Any) -> Any:
    """A vector of floats; a scalar if there is only one. Host values stay on the host."""
    leaves = jax.tree.leaves(tree)
    xp: Any = np if is_concrete(leaves) else jnp
    flat = xp.concatenate([xp.asarray(x).ravel().astype(real()) for x in leaves])
    return flat.reshape(()) if flat.size == 1 else flat


class _Part(NamedTuple):
    point: Any
    lower: Any
    upper: Any


def _part(init: Any, domain: Any, name: str, may_be_whole: bool) -> _Part:
    integer = may_be_whole and all_integers(init) and all_integers(domain)
    lower, upper = as_domain(domain, closed=integer)
    point = jax.tree.map(lambda x: as_real(x, "init"), init, is_leaf=is_list_of_numbers)
    if any(lower.shape not in ((), x.shape) for x in jax.tree.leaves(point)):
        raise ValueError(f"the ends of {name} have shape {lower.shape}, which init does not have")
    if integer and not (is_concrete(domain) and np.max(np.abs([lower, upper])) < _LARGEST_INTEGER):
        raise ValueError(
            f"{name} is of integers, so its ends must be known and within +-{_LARGEST_INTEGER}. If "
            "the site is continuous, start it at a float."
        )
    xp: Any = np if is_concrete((lower, upper)) else jnp
    ends = (
        [xp.broadcast_to(end, x.shape) for x in jax.tree.leaves(point)]
        for end in (lower, upper + 1 if integer else upper)
    )
    return _Part(jax.tree.map(lambda x: x.astype(whole()), point) if integer else point, *ends)
