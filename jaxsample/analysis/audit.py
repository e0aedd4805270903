"""Check the conditionals that were read off a jaxpr against the joint log-density itself."""

import weakref
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample.analysis.terms import Conditional
from jaxsample.core.arguments import Domain
from jaxsample.core.floats import is_float, limits, quietly
from jaxsample.core.record import is_concrete
from jaxsample.tracing.staging import Program, Staged

_STATES = 4
_ROUNDINGS = 1000  # of the joint's value, by which two ways of summing it may differ


class Reading(NamedTuple):
    """What may be read off the jaxpr for a site. Otherwise the whole joint is evaluated."""

    terms: bool
    entries: bool


_audited: "weakref.WeakKeyDictionary[Program, dict[Any, Any]]" = weakref.WeakKeyDictionary()


def audit(joint: Staged, domains: dict[Any, Domain], batched: frozenset[Any]) -> dict[Any, Reading]:
    """For each site. A wrong reading is a fault of the program, so each is checked once."""
    known = _audited.setdefault(joint.program, {})
    if batched not in known:
        rng, (point,) = np.random.default_rng(0), joint.program.arguments
        old, new = (
            {name: _inside(rng, x, domains[name]) for name, x in point.items()} for _ in range(2)
        )
        arrays = [x if is_concrete(x) else np.ones(x.shape, x.dtype) for x in joint.arrays]
        with jax.core.eval_context(), quietly():
            compare = jax.jit(_readings, static_argnums=3)
            found = jax.device_get(compare(joint.replace(arrays=arrays), old, new, batched))
        known[batched] = {name: Reading(*map(bool, pair)) for name, pair in found.items()}
    return known[batched]


def _inside(rng: np.random.Generator, like: Any, domain: Domain) -> np.ndarray:
    """Random values of a site, within its domain if that is known."""
    lower, upper = (np.asarray(end, float) for end in (domain if is_concrete(domain) else (0, 1)))
    lower = np.where(np.isfinite(lower), lower, np.minimum(upper, 1) - 2)
    upper = np.minimum(upper, lower + 2 * np.maximum(np.abs(lower), 1))
    values = rng.uniform(lower, upper, (_STATES, *like.shape))
    return (values if is_float(like) else np.round(values)).astype(like.dtype)


def _readings(joint: Staged, old: Any, new: Any, batched: frozenset[Any]) -> dict[Any, Any]:
    def passes(test: Any, name: Any) -> Any:
        try:
            return jnp.all(jax.vmap(lambda state, x: test(joint, state, name, x))(old, new[name]))
        except Exception:  # JAX can run the joint, so the general path can
            return False

    return {
        name: (passes(_terms_agree, name), name in batched and passes(_entries_agree, name))
        for name in old
    }


def _terms_agree(joint: Staged, state: Any, name: Any, x: Array) -> Array:
    conditional = Conditional(joint, state, name)
    change = conditional.total(x) - conditional.total(state[name])
    return _is_change_of_joint(change, joint, state, {name: x})


def _entries_agree(joint: Staged, state: Any, name: Any, x: Array) -> Any:
    """Moving every other entry changes the joint by the sum of what each entry's own move does."""
    conditional = Conditional(joint, state, name)
    if not conditional.can_follow():
        return False
    owners, coupled = conditional.owners()
    changes = conditional.by_entry(x, owners) - conditional.by_entry(state[name], owners)
    moved = np.arange(x.size) % 2 == 0
    partly = {name: jnp.where(moved.reshape(x.shape), x, state[name])}
    return coupled | _is_change_of_joint(jnp.sum(changes, where=moved), joint, state, partly)


def _is_change_of_joint(change: Array, joint: Staged, state: Any, moved: Any) -> Array:
    before, after = joint(state), joint(state | moved)
    slack = _ROUNDINGS * limits().eps * (jnp.abs(before) + jnp.abs(after) + 10)
    return ~jnp.isfinite(after - before) | (jnp.abs(after - before - change) <= slack)
