"""Check what was read off a jaxpr against the joint log-density itself, at a few random states."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample.analysis.forms import LOG, OUTSIDE
from jaxsample.analysis.terms import Conditional, Sites
from jaxsample.core.floats import is_float, limits, quietly
from jaxsample.core.record import is_concrete
from jaxsample.moves.conjugate import Conjugate
from jaxsample.moves.updates import Given, Model, Site, Update
from jaxsample.tracing.staging import Staged
from jaxsample.xla.options import options_for_one_run

_STATES = 3
_ROUNDINGS = 1000  # of the joint's value, by which two ways of summing it may differ


def agrees(model: Model, like: Sites, updates: tuple[Update, ...]) -> bool:
    """Whether moving some entries of each site changes the joint as its terms and its form say."""
    rng, joint = np.random.default_rng(0), model.joint
    old, new = ({n: _inside(rng, x, model.sites[n]) for n, x in like.items()} for _ in range(2))
    arrays = [x if is_concrete(x) else np.ones(x.shape, x.dtype) for x in joint.arrays]
    exact = {update.names[0]: update for update in updates if isinstance(update, Conjugate)}
    names = {name for update in updates if not isinstance(update, Given) for name in update.names}

    def compare(joint: Staged, old: Sites, new: Sites) -> Array:
        moved = {name: _partly(old[name], new[name], model.sites[name]) for name in names}
        states = [old, *(old | {name: x} for name, x in moved.items())]
        before, *after = jax.vmap(joint)(jax.tree.map(lambda *x: jnp.stack(x), *states))
        read = model.replace(joint=joint).hoisted()
        errors = [
            jnp.where(jnp.isfinite(value - before), jnp.abs(value - before - change), 0)
            / (jnp.abs(jnp.nan_to_num(before)) + jnp.abs(jnp.nan_to_num(value)) + 10)
            for value, (name, x) in zip(after, moved.items(), strict=True)
            for change in _changes(read, old, name, new[name], x, exact.get(name))
        ]
        return jnp.all(jnp.array(errors) <= _ROUNDINGS * limits().eps)

    with jax.core.eval_context(), quietly():
        run = jax.jit(jax.vmap(compare, (None, 0, 0)), compiler_options=options_for_one_run())
        return bool(np.all(run(joint.replace(arrays=arrays), old, new)))


def _inside(rng: np.random.Generator, like: Any, site: Site) -> np.ndarray:
    """Random values of a site, within its domain if that is known."""
    ends = site.domain if is_concrete(site.domain) else (0, 1)
    lower, upper = (np.asarray(end, float) for end in ends)
    lower = np.where(np.isfinite(lower), lower, np.minimum(upper, 1) - 2)
    upper = np.minimum(upper, lower + 2 * np.maximum(np.abs(lower), 1))
    values = rng.uniform(lower, upper, (_STATES, *like.shape))
    values /= values.sum(-1, keepdims=True) if site.simplex else 1
    return (values if is_float(like) else np.round(values)).astype(like.dtype)


def _partly(old: Array, new: Array, site: Site) -> Array:
    return jnp.where((np.arange(old.size).reshape(old.shape) % 2 == 0) | site.simplex, new, old)


def _changes(
    model: Model, state: Sites, name: Any, new: Array, moved: Array, exact: Conjugate | None
) -> list[Array]:
    """Each reading's figure for the move to `moved`. By entry, what else moves must not matter."""
    old, conditional = state[name], Conditional(model.joint, state, name)
    if conditional.terms.separates:
        changes = [jnp.sum(conditional.by_entry(new), where=(moved != old).ravel())]
    else:
        changes = [conditional.total({name: moved})]
    if exact:
        change = jnp.sum(conditional.by_entry(moved, exact.others)) if exact.others else 0
        for statistic, factor in exact.coefficients(exact.conditional(model, state)).items():
            if statistic != OUTSIDE:
                change += jnp.sum(factor * (_value(statistic, moved) - _value(statistic, old)))
        changes.append(jnp.asarray(change))
    return changes


def _value(statistic: float | str, x: Array) -> Array:
    if isinstance(statistic, str):
        return jnp.log(x) if statistic == LOG else jnp.log1p(-x)
    return x**statistic
