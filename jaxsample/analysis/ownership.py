"""Which entry of a site each number in a jaxpr depends on. It holds whatever the data are.

If each number of each term has at most one owner, the entries are independent given the rest.
A look-up such as `x[group]` gets owners of its own, which are traced back to entries at run time.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample.analysis.rearranging import ONE_ARRAY, SEVERAL_ARRAYS, rearranged
from jaxsample.core.floats import limits
from jaxsample.interval.evaluate import ENTRYWISE_RULES
from jaxsample.tracing.graph import Graph, Node, Value

NOBODY, SEVERAL = -1, -2
_REDUCING = {"reduce_sum", "reduce_prod", "reduce_max", "reduce_min", "reduce_and", "reduce_or"}
_MOST_COMPARED = 2048  # up to this, comparing every number with every entry beats a scatter


class _LookUp(NamedTuple):
    node: Node
    table: np.ndarray  # the owners of what is looked up in


class Ownership:
    """For one site of a graph. Owners past its size are the results of `look_ups` in turn."""

    def __init__(self, graph: Graph, site: Value) -> None:
        self.size = site.aval.size
        self.look_ups: list[_LookUp] = []
        self._results: dict[Any, np.ndarray] = {}
        self.owners = {site: np.arange(self.size).reshape(site.aval.shape)}
        for node in graph.needed():
            if node.outputs[0].moving:
                found = (
                    self._follow(node) if self.size > 1 else [np.zeros((), int)] * len(node.outputs)
                )
                for value, owner in zip(node.outputs, found, strict=True):
                    self.owners[value] = np.broadcast_to(owner, value.aval.shape)

    def separates(self, terms: list[Value]) -> bool:
        """Whether no number of any of these involves two entries."""
        countable = self.size <= 2 ** limits().nmant
        return countable and not any(np.any(self.owners[term] == SEVERAL) for term in terms)

    @property
    def indices(self) -> list[Value]:
        """What `entries` needs the values of."""
        return [value for look_up in self.look_ups for value in look_up.node.inputs[1:]]

    def entries(self, known: dict[Value, Any]) -> Array:
        """The entry behind each owner. One more, which is the last, stands for nobody."""
        table = jnp.arange(self.size, dtype=jnp.int32)
        for node, owners in self.look_ups:
            places = jnp.append(table, self.size)[owners].astype(node.inputs[0].aval.dtype)
            found = node.apply(places, *(known[value] for value in node.inputs[1:]))
            found = jnp.where(found >= 0, found, self.size).astype(
                jnp.int32
            )  # else it is filled in
            table = jnp.concatenate([table, found.ravel()])
        return jnp.append(table, self.size)

    def sum_by_entry(self, parts: list[tuple[Value, Array]], entries: Array) -> Array:
        """Some numbers, each shaped as a term, added up for the entries that own them."""
        alike: dict[Any, Any] = {}
        for term, x in parts:
            owners = self.owners[term]
            key = owners.shape, owners.tobytes()
            alike[key] = owners, jnp.broadcast_to(x, owners.shape) + alike.get(key, (0, 0))[1]
        sums = (self._sum(owners, x, entries) for owners, x in alike.values())
        return sum(sums, jnp.zeros(self.size))

    def _sum(self, owners: np.ndarray, x: Array, entries: Array) -> Array:
        if not owners.size:
            return jnp.zeros(self.size)
        level = tuple(i for i in range(owners.ndim) if np.all(owners == owners.take([0], i)))
        owners, x = owners.max(level).ravel(), jnp.sum(x, level).ravel()
        if np.array_equal(owners, np.arange(self.size)):
            return x
        in_a_row = np.array_equal(owners, owners[0] + np.arange(owners.size)) and owners[0] >= 0
        owner = entries[owners[0] : owners[-1] + 1] if in_a_row else entries[owners]
        if owners.size * self.size <= _MOST_COMPARED:
            return jnp.sum(
                jnp.where(
                    jnp.arange(self.size, dtype=jnp.int32)[:, None] == owner[None], x[None], 0
                ),
                1,
            )
        return jnp.zeros(self.size, x.dtype).at[owner].add(x, mode="drop")

    def _follow(self, node: Node) -> list[Any]:
        inputs = [self.owners.get(value, np.array(NOBODY)) for value in node.inputs]
        moving = [i for i, value in enumerate(node.inputs) if value.moving]
        shape = node.outputs[0].aval.shape
        if node.name in ENTRYWISE_RULES:
            return [_joined(np.stack([np.broadcast_to(inputs[i], shape) for i in moving]), (0,))]
        if node.name in ONE_ARRAY | SEVERAL_ARRAYS:
            return rearranged(node, inputs)
        if node.name in _REDUCING:
            return [_joined(inputs[0], node.params["axes"])]
        if node.name == "dot_general":
            return [_joined(np.stack([_in_product(node, i, inputs[i]) for i in moving]), (0,))]
        if node.name in ("gather", "dynamic_slice") and moving == [0]:
            return [self._looked_up(node, inputs[0])]
        if node.name in ("scatter", "scatter-add", "dynamic_update_slice") and moving == [0]:
            return [inputs[0]]
        if node.name == "gather" and moving == [1]:  # the site says where to look in a fixed table
            offsets = node.params["dimension_numbers"].offset_dims
            return [np.expand_dims(_joined(inputs[1], (-1,)), offsets)]
        everyone = _joined(np.concatenate([inputs[i].ravel() for i in moving]), (0,))
        return [everyone] * len(node.outputs)

    def _looked_up(self, node: Node, table: np.ndarray) -> Any:
        wide = node.inputs[0].aval.dtype in (limits().dtype, np.int32, np.int64)
        fills = (fill := node.params.get("fill_value")) is not None and fill >= 0
        if np.any(table == SEVERAL) or not wide or fills:
            return SEVERAL
        key = table.shape, table.tobytes(), str(node.params), *node.inputs[1:]
        if key not in self._results:
            first, out = (
                self.size + sum(x.size for x in self._results.values()),
                node.outputs[0].aval,
            )
            self._results[key] = first + np.arange(out.size).reshape(out.shape)
            self.look_ups.append(_LookUp(node, table))
        return self._results[key]


def _joined(owners: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """The owner of a function of all the numbers along some axes."""
    axes, most = tuple(axes), owners.max(tuple(axes), initial=NOBODY, keepdims=True)
    mixed = np.any((owners != most) & (owners != NOBODY), axes)
    return np.where(mixed, SEVERAL, most.reshape(mixed.shape))


def _in_product(node: Node, side: int, owners: np.ndarray) -> np.ndarray:
    """A product's axes are the batch's, then the left factor's own, then the right's."""
    summed, batch = (pair[side] for pair in node.params["dimension_numbers"])
    own = [axis for axis in range(owners.ndim) if axis not in (*summed, *batch)]
    ordered = owners.transpose(*batch, *own, *summed)
    kept, shape = len(batch) + len(own), node.outputs[0].aval.shape
    others = range(len(batch), len(shape) - len(own)) if side else range(kept, len(shape))
    spread = np.expand_dims(_joined(ordered, tuple(range(kept, owners.ndim))), tuple(others))
    return np.broadcast_to(spread, shape)
