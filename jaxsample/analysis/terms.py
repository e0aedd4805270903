"""The full conditional of some sites, read off the jaxpr of the joint log-density.

The joint is a weighted sum of terms. Those that do not involve the sites are left out, which saves
their time and their rounding.
"""

import functools
from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample.analysis.linearity import PRODUCTS, is_linear
from jaxsample.analysis.ownership import Ownership
from jaxsample.core.floats import real
from jaxsample.tracing.graph import Graph, Node, Value, flatten
from jaxsample.tracing.library import body_of, library_name
from jaxsample.tracing.staging import Program, Staged

Sites = dict[Any, Array]


class Terms:
    """What can be said of the terms that hold some sites, with no values to hand.

    If `unmasked`, a `where` that gives `-inf` outside a support is taken to be inside it.
    """

    def __init__(self, program: Program, names: tuple[Any, ...], unmasked: bool) -> None:
        every, count = sorted(program.arguments[0]), len(program.jaxpr.jaxpr.invars)
        moving = [False] * (count - len(every)) + [name in names for name in every]
        self.whole = flatten(program.jaxpr, moving, has_own_derivative, _as_sum_of_products)
        self.sites = dict(zip(every, self.whole.inputs[-len(every) :], strict=True))
        self.names, self.values = names, _last_nonlinear(self.whole.outputs[0], unmasked)
        self.graph, self.unmasked = self.whole.between([], self.values), unmasked

    @functools.cached_property
    def ownership(self) -> Ownership:
        """For one site."""
        (name,) = self.names
        return Ownership(self.graph, self.sites[name])

    @property
    def separates(self) -> bool:
        """Whether the entries of its one site are independent, given the other sites."""
        return self.ownership.separates(self.values)

    @functools.cached_property
    def is_quadratic(self) -> bool:
        """Whether every term is a polynomial of degree 2 at most, in all the sites together."""
        degree = {self.sites[name]: 1 for name in self.names}
        for node in self.graph.needed():
            if node.outputs[0].moving:
                inputs = [degree.get(value, 0) for value in node.inputs]
                degree.update(dict.fromkeys(node.outputs, _degree(node, inputs)))
        return max((degree[term] for term in self.values), default=0) == 2

    def sites_in(self, terms: list[Value]) -> set[Any]:
        """All that some terms and their weights involve, its own sites or not."""
        sums, parts = set(terms), list(terms)
        for node in self.whole.nodes:
            if sums.intersection(node.inputs) and is_linear(node):
                sums.update(node.outputs)
                if node.name in PRODUCTS | {"div"}:
                    parts += [value for value in node.inputs if not value.moving]
        used = {value for node in self.whole.between([], parts).needed() for value in node.inputs}
        return {name for name, value in self.sites.items() if value in used or value in parts}


@functools.lru_cache(1024)
def terms_of(program: Program, names: tuple[Any, ...], unmasked: bool) -> Terms:
    return Terms(program, names, unmasked)


class Conditional:
    """The log-density of some sites, less its value in `state`."""

    def __init__(self, joint: Staged, state: Sites, *names: Any, unmasked: bool = False) -> None:
        self.joint, self.state = joint, state
        self.terms = terms_of(joint.program, names, unmasked)

    def run(self, graph: Graph, changed: Sites, rule: Callable[..., Any] = Node.apply) -> list[Any]:
        """Part of the jaxpr, with some sites changed."""
        state = self.state | changed
        return graph.run([*self.joint.arrays, *(state[name] for name in sorted(state))], rule)

    @functools.cached_property
    def weights(self) -> list[Array]:
        """Of each number of each term, in the joint. They may depend on the other sites."""
        whole, values = self.terms.whole, self.terms.values
        args = [*self.joint.arrays, *jax.tree.leaves(self.state)]

        def total(terms: list[Array]) -> Array:
            return whole.between(values, whole.outputs).run([*args, *terms], Node.apply)[0]

        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            if self.terms.unmasked:  # a mask may read a term
                return jax.grad(total)(self.run(self.terms.graph, {}))
            return jax.grad(total)([jnp.zeros(v.aval.shape, v.aval.dtype) for v in values])

    def total(self, changed: Sites) -> Array:
        return sum(map(jnp.sum, self._changes(changed)), jnp.zeros((), real()))

    def by_entry(self, x: Array, only: Collection[int] | None = None) -> Array:
        """For one site whose terms separate: what each entry's own move to `x` does, flat.

        `only` gives the places of the terms that count, if not all do.
        """
        parts = enumerate(
            zip(self.terms.values, self._changes({self.terms.names[0]: x}), strict=True)
        )
        return self.sum_by_entry([part for i, part in parts if only is None or i in only])

    def sum_by_entry(self, parts: list[tuple[Value, Array]]) -> Array:
        return self.terms.ownership.sum_by_entry(parts, self._entries)

    def prepared(self) -> "Conditional":
        """With all that it shares worked out, so that it can be evaluated inside a loop."""
        _ = self.weights, self._bases, len(self.terms.names) == 1 and self._entries
        return self

    @functools.cached_property
    def _entries(self) -> Array:
        indices = self.terms.ownership.indices
        values = self.run(self.terms.whole.between([], indices), {})
        return self.terms.ownership.entries(dict(zip(indices, values, strict=True)))

    @functools.cached_property
    def _bases(self) -> list[Array]:
        return [jnp.where(jnp.isfinite(x), x, 0) for x in self.run(self.terms.graph, {})]

    def _changes(self, changed: Sites) -> list[Array]:
        """Differences are taken number by number, since a large sum would round them away."""
        parts = zip(self.weights, self.run(self.terms.graph, changed), self._bases, strict=True)
        return [weighted(weight, new - old) for weight, new, old in parts]


def weighted(weight: Array, x: Any) -> Array:
    """A weight of zero hides a NaN, as the `where` that it comes from does."""
    x = jnp.broadcast_to(jnp.asarray(x, weight.dtype), weight.shape)
    return jnp.where(weight == 0, 0, weight * x).astype(real())


def has_own_derivative(eqn: Any) -> bool:
    """A user's own rule is kept."""
    return eqn.primitive.name == "custom_jvp_call" and not library_name(body_of(eqn))


def _as_sum_of_products(eqn: Any) -> Any:
    """An inner product, such as `r @ r`, is a sum of many terms."""
    if eqn.primitive.name != "dot_general":
        return None
    (summed, summed_too), (batch, batch_too) = eqn.params["dimension_numbers"]
    a, b = (jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in eqn.invars)
    aligned = summed == summed_too and batch == batch_too and list(batch) == sorted(batch)
    whole = a == b and len(summed) + len(batch) == a.ndim and a.dtype == eqn.outvars[0].aval.dtype
    return (
        jax.make_jaxpr(lambda a, b: jnp.sum(a * b, summed, a.dtype))(a, b)
        if aligned and whole
        else None
    )


def _last_nonlinear(total: Value, unmasked: bool) -> list[Value]:
    """The values that `total` is a linear function of. None is in a narrower float than it is."""
    terms, seen, pending = [], set(), [total]
    while pending:
        if (value := pending.pop()).moving and value not in seen:
            seen.add(value)
            if (
                value.source
                and is_linear(value.source)
                and value.source.name != "convert_element_type"
            ):
                pending += value.source.inputs
            elif value.source and unmasked and _is_a_mask(value.source):
                pending += value.source.inputs[1:]
            else:
                terms.append(value)
    return terms


def _is_a_mask(node: Node) -> bool:
    def is_minus_infinity(value: Value) -> bool:
        while value.source and value.source.name in ("broadcast_in_dim", "convert_element_type"):
            value = value.source.inputs[0]
        return isinstance(value.constant, np.ndarray) and bool(np.all(value.constant == -np.inf))

    cases = node.inputs[1:]
    return node.name == "select_n" and len(cases) == 2 and any(map(is_minus_infinity, cases))


def _degree(node: Node, inputs: list[int]) -> int:
    """3 stands for anything higher, and for what is no polynomial."""
    if is_linear(node):
        return max(inputs)
    if node.name in PRODUCTS:
        return min(sum(inputs), 3)
    squares = node.name == "square" or (node.name == "integer_pow" and node.params["y"] == 2)
    return min(2 * inputs[0], 3) if squares else 3
