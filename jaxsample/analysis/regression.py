"""Read a log-density as a regression: a sum of one-dimensional terms of affine predictors.

The jaxpr then has three layers. Linear operations make predictors from the point, entrywise ones
make terms from one predictor each, and linear ones sum the terms. Priors are terms like any other.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample.analysis.linearity import PRODUCTS, is_linear, keeps_order
from jaxsample.analysis.log_space import in_log_space, plain
from jaxsample.core.floats import limits, real
from jaxsample.core.record import Record
from jaxsample.interval.evaluate import ENTRYWISE_RULES
from jaxsample.tracing.compiled import compiled
from jaxsample.tracing.graph import Graph, Node, Unreadable, Value, flatten
from jaxsample.tracing.staging import Program, Staged, spec, stage


class Regression(Record):
    """log f(b) = constant + linear . b + sum(terms(matrix @ b + offset)).

    `terms` maps a vector to a vector, and each entry of its result depends on the same entry alone.
    The form holds only if it `is_finite`.
    """

    matrix: Array
    offset: Array
    linear: Array
    terms: Staged

    def predictors(self, b: Array) -> Array:
        return jnp.matmul(self.matrix, b, precision="highest") + self.offset

    def is_finite(self) -> Array:
        """It is not if missing data count in the sum, or are left out by a test of the terms."""
        return jnp.all(jnp.isfinite(self.predictors(self.linear * 0)))


def is_regression(fn: Staged) -> bool:
    """Whether a function of one vector is shown to have the form."""
    return _form(fn.program, len(fn.arrays)) is not None


@compiled
def as_regression(fn: Staged) -> Regression:
    """For a function that `is_regression`."""
    form, (point,) = _form(fn.program, len(fn.arrays)), fn.program.arguments
    assert form is not None
    zero = jnp.zeros(point.shape, point.dtype)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        total = functools.partial(form.total, fn.arrays)
        no_terms = [jnp.zeros(term.aval.shape, term.aval.dtype) for term in form.terms]
        # In reverse mode, a NaN that a mask leaves out would spoil the whole of `linear`.
        linear, weights = jax.jacfwd(total)(zero, no_terms), jax.grad(total, 1)(zero, no_terms)
        predict = functools.partial(form.predictors, fn.arrays)
        used, bends = form.has_weight(weights), jnp.zeros(0, real())
        # A row of missing data that is masked is NaN, and has no weight.
        matrix = jnp.where(used[:, None], jax.jacfwd(predict)(zero), 0)
        offset = jnp.where(used, predict(zero), 0)
        if form.has_quadratic:
            axes, bends = _principal_axes(jax.hessian(total)(zero, no_terms))
            matrix, offset = jnp.vstack([matrix, axes]), jnp.concatenate([offset, zero])
        terms = stage(_terms, (fn.arrays, weights, bends), spec(offset.shape), options=(form,))
    return Regression(matrix, offset, linear, terms)


class _Form(NamedTuple):
    graph: Graph
    terms: dict[Value, Value]  # each term, and its predictor
    has_quadratic: bool  # whether the sum holds products of two affine values, as b @ P @ b is

    @property
    def roots(self) -> list[Value]:
        return list(dict.fromkeys(self.terms.values()))

    def predictors(self, arrays: list[Any], b: Array) -> Array:
        found = self.graph.between([], self.roots).run([*arrays, b], Node.apply)
        return jnp.concatenate([b[:0], *(x.ravel().astype(real()) for x in found)])

    def total(self, arrays: list[Any], b: Array, terms: list[Array]) -> Array:
        """The log-density, as a linear function of its terms."""
        last_layer = self.graph.between(list(self.terms), self.graph.outputs)
        return last_layer.run([*arrays, b, *terms], _with_indices_clipped)[0]

    def has_weight(self, weights: list[Array]) -> Array:
        """For each predictor, whether any of its terms counts in the sum."""
        used = {root: jnp.zeros(root.aval.size, bool) for root in self.roots}
        for root, weight in zip(self.terms.values(), weights, strict=True):
            used[root] |= (weight != 0).ravel()
        return jnp.concatenate([jnp.zeros(0, bool), *used.values()])


def _with_indices_clipped(node: Node, *inputs: Any) -> Any:
    """`x[i]` reads the nearest entry if `i` is out of range, but its transpose would drop it."""
    if node.name == "gather" and node.params["mode"] == lax.GatherScatterMode.PROMISE_IN_BOUNDS:
        node = dataclasses.replace(node, params=node.params | {"mode": lax.GatherScatterMode.CLIP})
    return node.apply(*inputs)


def _terms(subject: Any, predictors: Array, form: _Form) -> Array:
    arrays, weights, bends = subject
    *parts, along_axes = jnp.split(
        predictors, np.cumsum([r.aval.size for r in form.roots], dtype=int)
    )
    given = [
        x.reshape(r.aval.shape).astype(r.aval.dtype) for x, r in zip(parts, form.roots, strict=True)
    ]
    wanted = [v for term in form.terms for v in (_squared(term) or term, *_kink_of(term))]
    values = form.graph.between(form.roots, wanted).run([*arrays, None, *given], in_log_space)
    known = dict(zip(wanted, map(plain, values), strict=True))
    sums = {root: jnp.zeros_like(x) for root, x in zip(form.roots, parts, strict=True)}
    for root, weight, value in _smoothed(form, weights, known):
        sums[root] += jnp.where(weight == 0, 0, weight * value).ravel().astype(real())
    return jnp.concatenate([*sums.values(), bends * along_axes**2 / 2])


def _smoothed(form: _Form, weights: list[Array], known: dict[Value, Any]) -> Iterator[Any]:
    """Each term's root, weight and value; but with the two kinks of a stable softplus cancelled.

    Libraries write it as max(x, 0) + log1p(exp(-|x|)). Apart, each part is loosely bounded near 0.
    """
    ramps: dict[Value, Any] = {}
    for (term, root), weight in zip(form.terms.items(), weights, strict=True):
        match _kink_of(term):
            case [x]:
                ramps[x] = ramps.get(x, 0) - weight
                yield root, weight, jnp.logaddexp(known[x], 0)
            case [x, floor]:
                ramps[x] = ramps.get(x, 0) + jnp.where(known[floor] == 0, weight, 0)
                yield root, jnp.where(known[floor] == 0, 0, weight), known[term]
            case _:
                vector = _squared(term)
                yield root, weight, known[vector] ** 2 if vector else known[term]
    for term, root in form.terms.items():
        if (kink := _kink_of(term)) and kink[0] in ramps:
            yield root, ramps.pop(kink[0]), jnp.maximum(known[kink[0]], 0)


def _kink_of(term: Value) -> list[Value]:
    """`[x, c]` if a term is max(x, c) for a fixed c; `[x]` if it is log1p(exp(-|x|))."""
    node = term.source
    if node and node.name == "max" and sum(value.moving for value in node.inputs) == 1:
        return sorted(node.inputs, key=lambda value: not value.moving)
    for name in ("log1p", "exp", "neg", "abs"):
        if term.source is None or term.source.name != name:
            return []
        term = term.source.inputs[0]
    return [term]


def _principal_axes(hessian: Array) -> tuple[Array, Array]:
    """Rows a and numbers c such that the Hessian is the sum of c a a'. Scaling keeps the digits."""
    scale = jnp.sqrt(jnp.abs(jnp.diagonal(hessian)))
    scale = jnp.where(scale > 0, scale, 1)
    bends, axes = jnp.linalg.eigh(hessian / scale[:, None] / scale[None, :])
    rounding = len(bends) * limits().eps * jnp.max(jnp.abs(bends))
    return axes.T * scale[None, :], jnp.where(jnp.abs(bends) > rounding, bends, 0)


@functools.lru_cache(256)
def _form(program: Program, fixed: int) -> "_Form | None":
    try:
        graph = flatten(program.jaxpr, [False] * fixed + [True])
    except Unreadable:
        return None
    graph = _without_tests_of_finiteness(graph)
    roots, affine = _roots(graph)
    terms, has_quadratic, pending, seen = {}, False, list(graph.outputs), set(affine)
    while pending:
        value = pending.pop()
        if value in seen or not value.moving:
            continue
        seen.add(value)
        node = value.source
        assert node is not None
        if is_linear(node):
            pending += node.inputs
        elif (_squared(value) or value) in roots:
            terms[value] = roots[_squared(value) or value]
        elif node.name in PRODUCTS and affine.issuperset(node.inputs):
            has_quadratic = True
        else:
            return None
    has_rows = any(root.aval.size for root in terms.values())
    return _Form(graph, terms, has_quadratic) if has_rows or has_quadratic else None


def _without_tests_of_finiteness(graph: Graph) -> Graph:
    """A predictor is finite, so `where(isfinite(predictor), a, b)` is `a`. NumPyro writes these."""
    affine, same = {graph.inputs[-1]}, {}  # type: ignore[var-annotated]
    for node in graph.nodes:
        node.inputs = [same.get(value, value) for value in node.inputs]
        test = node.inputs[0].source if node.name == "select_n" else None
        if test and test.name == "is_finite" and test.inputs[0] in affine:
            same[node.outputs[0]] = node.inputs[-1]
        elif is_linear(node) and all(v in affine or not v.moving for v in node.inputs):
            affine.update(value for value in node.outputs if value.moving)
    return Graph(graph.inputs, graph.nodes, [same.get(value, value) for value in graph.outputs])


def _roots(graph: Graph) -> tuple[dict[Value, Value], set[Value]]:
    """The affine values; and for each entrywise function of one of them, the earliest such."""
    point = graph.inputs[-1]
    roots, affine = {point: point}, {point}
    for node in graph.needed():
        moving, out = [value for value in node.inputs if value.moving], node.outputs[0]
        if not moving:
            continue
        if is_linear(node) and affine.issuperset(moving):
            affine.update(node.outputs)
            roots.update((value, value) for value in node.outputs)
        entrywise = node.name in ENTRYWISE_RULES or keeps_order(node)
        sources = {
            roots.get(value) if value.aval.size == out.aval.size else None for value in moving
        }
        if entrywise and len(sources) == 1 and (root := sources.pop()):
            roots[out] = root
    return roots, affine


def _squared(value: Value) -> Value | None:
    """`r`, if the value is `r @ r` for a vector."""
    node = value.source
    if node and node.name == "dot_general" and node.inputs[0] is node.inputs[1]:
        return node.inputs[0] if node.inputs[0].aval.ndim == 1 and not value.aval.ndim else None
    return None
