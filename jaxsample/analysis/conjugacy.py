"""Follow a site through its terms as a sum of coefficient times statistic (Hoffman et al. 2018).

A term that leaves that form, by an `abs` or a `where` or anything else, has no form, and the site
is then not conjugate.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample.analysis.forms import (
    LOG,
    OUTSIDE,
    Form,
    absolute,
    added,
    is_known,
    is_zero,
    logarithm,
    multiplied,
    pruned,
    raised,
    scaled,
    sign_of,
)
from jaxsample.analysis.linearity import is_linear
from jaxsample.analysis.rearranging import ONE_ARRAY, SEVERAL_ARRAYS, rearranged
from jaxsample.analysis.terms import Conditional, weighted
from jaxsample.core.floats import is_float
from jaxsample.tracing.graph import Node, Value
from jaxsample.tracing.staging import Staged

_PLAIN = (0, 0.5, 1, 2)  # only such numbers are read, so that changing any other compiles nothing
_TINY, _ALMOST_ONE = 1e-30, 1 - 3e-7  # a clip that is no tighter only keeps a logarithm finite
_ADDITIVE = {"add", "add_any", "sub", "select_n", "pad", *SEVERAL_ARRAYS}
_ADDITIVE |= {"scatter", "scatter-add", "dynamic_update_slice"}
_ON_KNOWN = {"neg": np.negative, "add": np.add, "sub": np.subtract, "mul": np.multiply}
_ON_KNOWN |= {"div": np.divide, "and": np.logical_and, "or": np.logical_or, "not": np.logical_not}
_COMPARISONS = {"lt": np.less, "le": np.less, "gt": np.greater, "ge": np.greater}
_COMPARISONS |= {"eq": np.equal, "ne": np.not_equal}


class Facts(NamedTuple):
    """What is known while tracing: a site's range, and some of the joint's numbers by place."""

    lower: float
    upper: float
    numbers: tuple[tuple[int, float], ...]


def plain_numbers(joint: Staged) -> tuple[tuple[int, float], ...]:
    """The literals on which a form may rest, such as the 1 of `1 - p`."""
    numbers = ((i, joint.arrays[i]) for i in joint.program.literals)
    known = ((i, float(x)) for i, x in numbers if isinstance(x, np.ndarray))
    return tuple((i, x) for i, x in known if abs(x) in _PLAIN or _is_a_guard(x))


def _is_a_guard(x: Any) -> Any:
    return (abs(x) < _TINY) | (x < -1 / _TINY) | ((x > _ALMOST_ONE) & (x < 1))


def forms_of(conditional: Conditional, facts: Facts, x: Array | None = None) -> list[Form | None]:
    """Of each term of one site. Only the coefficient of `OUTSIDE` depends on its value `x`."""
    (name,) = conditional.terms.names
    x = conditional.state[name] if x is None else x
    reader = _Reader(facts, conditional.terms.whole.inputs)
    site: Any = _Followed(x, {1.0: np.ones((), x.dtype)})
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        return [x.form for x in conditional.run(conditional.terms.graph, {name: site}, reader)]


def coefficient(
    conditional: Conditional, forms: list[Form | None], statistic: float | str
) -> Array:
    """For each entry, in the sum of the terms that have a form."""
    found = zip(conditional.terms.values, conditional.weights, forms, strict=True)
    parts = [
        (term, weighted(w, form[statistic]))
        for term, w, form in found
        if form and statistic in form
    ]
    return conditional.sum_by_entry([(v, abs(x) if statistic == OUTSIDE else x) for v, x in parts])


class _Followed(NamedTuple):
    value: Any
    form: Form | None = None
    truth: Any = None  # of a condition that is the same all over the site's range
    cases: Any = None  # of a `where` on a steady condition: its node and its inputs


class _Reader:
    """A rule for `Graph.run`."""

    def __init__(self, facts: Facts, inputs: list[Value]) -> None:
        self.facts = facts
        self.numbers = {inputs[i]: np.array(x, inputs[i].aval.dtype) for i, x in facts.numbers}

    def __call__(self, node: Node, *inputs: Any) -> list[_Followed]:
        followed = [
            x if isinstance(x, _Followed) else self._fixed(v, x)
            for v, x in zip(node.inputs, inputs, strict=True)
        ]
        out = node.apply(*(x.value for x in followed))
        values = out if isinstance(out, list) else [out]
        if all(map(_is_steady, followed)) and any(x.truth is None for x in followed):
            return [_Followed(x, {0.0: x}) for x in values]
        if node.outputs[0].aval.dtype == bool:
            return [self._condition(node, followed, x) for x in values]
        forms = (
            self._forms(node, followed) if is_float(node.outputs[0].aval) else [None] * len(values)
        )
        cases = (node, followed) if node.name == "select_n" and _is_steady(followed[0]) else None
        return [_Followed(x, pruned(f), None, cases) for x, f in zip(values, forms, strict=True)]

    def _fixed(self, value: Value, x: Any) -> _Followed:
        known = self._known(value)
        return _Followed(x, {0.0: jnp.asarray(x) if known is None else known}, known)

    def _known(self, value: Value) -> Any:
        """The one number that fills a fixed value, if that is known."""
        node = value.source
        if node is None:
            constant = value.constant if isinstance(value.constant, np.ndarray) else None
            return self.numbers.get(value, None if value.aval.shape else constant)
        if node.name not in {
            *_ON_KNOWN,
            *ONE_ARRAY,
            "convert_element_type",
            "optimization_barrier",
        }:
            return None
        inputs = list(map(self._known, node.inputs))
        if any(x is None for x in inputs):
            return None
        if node.name == "div" and not is_float(value.aval):
            return None
        with np.errstate(all="ignore"):
            return np.asarray(_ON_KNOWN.get(node.name, np.asarray)(*inputs)).astype(
                value.aval.dtype
            )

    def _condition(self, node: Node, inputs: list[_Followed], value: Array) -> _Followed:
        truth, forms = self._truth(node, inputs), [x.form for x in inputs]
        if truth is not None:
            return _Followed(jnp.full_like(value, truth), None, truth)
        if any(form is None or OUTSIDE in form for form in forms):
            return _Followed(value)
        if node.name == "is_finite" or (
            node.name in ("eq", "ne") and node.inputs[0] is node.inputs[1]
        ):
            return _Followed(value, {0.0: value})  # only a coefficient can make a form NaN
        if node.name not in ("eq", "ne"):
            return _Followed(value)
        steady = jnp.broadcast_to(is_zero(_gap(*forms)) == (node.name == "eq"), value.shape)
        return _Followed(steady, {0.0: steady})

    def _truth(self, node: Node, inputs: list[_Followed]) -> Any:
        truths, forms = [x.truth for x in inputs], [x.form for x in inputs]
        if node.name in {"and", "or", "not", "reduce_and", "reduce_or", *ONE_ARRAY}:
            decided = all(truth is not None for truth in truths)
            return _ON_KNOWN.get(node.name, np.asarray)(*truths) if decided else None
        if any(form is None or OUTSIDE in form for form in forms):
            return None
        sign = sign_of(_gap(forms[0], forms[-1]), self.facts.lower, self.facts.upper)
        return _COMPARISONS[node.name](sign, 0) if sign and node.name in _COMPARISONS else None

    def _forms(self, node: Node, inputs: list[_Followed]) -> list[Form | None]:
        if node.name == "select_n":
            return [_selected(node, inputs)]
        forms: Any = [x.form for x in inputs]
        if any(form is None for form in forms):
            return [None] * len(node.outputs)
        if node.name in ("mul", "square"):
            return [multiplied(forms[0], forms[-1])]
        if node.name == "div":
            return [multiplied(forms[0], raised(forms[1], -1, self.facts.lower))]
        if is_linear(node):
            return _linear(node, inputs)
        if node.name == "dot_general":
            return [multiplied(*forms, lambda *pair: _applied(node, list(pair), [True] * 2)[0])]  # type: ignore[call-arg]
        return [self._of_function(node, inputs, forms)] * len(node.outputs)

    def _of_function(self, node: Node, inputs: list[_Followed], forms: list[Form]) -> Form | None:
        lower = self.facts.lower
        exponent = {"sqrt": 0.5, "rsqrt": -0.5, "integer_pow": node.params.get("y")}.get(node.name)
        if node.name == "pow" and inputs[1].truth is not None:
            exponent = float(inputs[1].truth)
        if exponent is not None:
            return raised(forms[0], exponent, lower)
        if node.name == "abs":
            return absolute(forms[0], lower)
        if node.name in ("log", "log1p", "xlogy", "xlog1py"):
            log = self._log(inputs[-1], np.float32(node.name in ("log1p", "xlog1py")))
            return log if len(forms) == 1 else multiplied(forms[0], log)
        return self._unguarded(node, inputs)

    def _log(self, x: _Followed, shift: Any) -> Form | None:
        """That of a `where` is taken case by case, as for the two rates of a change point."""
        if x.cases is None:
            inside = None if x.form is None else pruned(added(x.form, {0.0: shift}))
            return logarithm(inside, self.facts.lower, self.facts.upper)
        node, (condition, *cases) = x.cases
        return _selected(
            node, [condition, *(_Followed(c.value, self._log(c, shift)) for c in cases)]
        )

    def _unguarded(self, node: Node, inputs: list[_Followed]) -> Form | None:
        """A probability, or its logarithm, that is clipped only at the limits of the floats."""
        if node.name not in ("max", "min") or self.facts.lower < 0 or self.facts.upper > 1:
            return None
        x, limit = inputs if node.inputs[0].moving else inputs[::-1]
        if limit.truth is None or not _is_a_guard(limit.truth) or x.form is None:
            return None
        statistics = set(x.form) - {0.0} if LOG in x.form else set(x.form)
        if limit.truth < -1:
            return x.form if node.name == "max" and statistics == {LOG} else None
        unit = statistics == {1.0} and is_known(x.form[1.0]) and np.all(x.form[1.0] == 1)
        return x.form if unit and (node.name == "min") == (limit.truth > 0.5) else None


def _is_steady(x: _Followed) -> bool:
    """Whether it is the same at almost every value of the site."""
    return x.truth is not None or (x.form is not None and set(x.form) <= {0.0})


def _gap(a: Any, b: Any) -> Form:
    return pruned(added(a, scaled(b, np.float32(-1)))) or {}


def _selected(node: Node, inputs: list[_Followed]) -> Form | None:
    """By a condition that is decided, or steady, or only masks out a region."""
    condition, *cases = inputs
    if condition.form is not None and all(x.form is not None for x in cases):
        return _linear(node, inputs)[0]
    if condition.truth is not None:
        return cases[int(condition.truth)].form
    masks = [x.truth is not None and not x.truth > -np.inf for x in cases]
    if len(cases) != 2 or sum(masks) != 1 or (kept := cases[masks[0]].form) is None:
        return None
    return added(kept, {OUTSIDE: (condition.value ^ masks[0]).astype(jnp.float32)})


def _linear(node: Node, inputs: list[_Followed]) -> list[Form | None]:
    """A linear operation acts on the coefficients of each statistic in turn."""
    forms: Any = [x.form for x in inputs]
    if node.name in ("add", "add_any", "sub", "neg"):
        last = scaled(forms[-1], np.float32(-1)) if node.name in ("sub", "neg") else forms[-1]
        return [added(forms[0], last) if len(forms) > 1 else last]
    summed = [is_float(v.aval) and (v.moving or node.name in _ADDITIVE) for v in node.inputs]
    results: Any = [{} for _ in node.outputs]
    for statistic in {k: None for form, s in zip(forms, summed, strict=True) if s for k in form}:
        parts = [
            form.get(statistic, np.float32(0)) if s else x.value
            for form, s, x in zip(forms, summed, inputs, strict=True)
        ]
        for result, part in zip(results, _applied(node, parts, summed), strict=True):
            result[statistic] = part
    return results


def _applied(node: Node, parts: list[Any], summed: list[bool]) -> list[Any]:
    picks = node.name in ONE_ARRAY | {"convert_element_type", "gather", "dynamic_slice"}
    if picks and not np.ndim(parts[0]):
        return [parts[0]] * len(node.outputs)
    if node.name in ONE_ARRAY | SEVERAL_ARRAYS and all(map(is_known, parts)):
        return rearranged(node, parts)
    if node.name == "reduce_sum" and is_known(parts[0]):
        return [np.broadcast_to(parts[0], node.inputs[0].aval.shape).sum(node.params["axes"])]
    full = [
        jnp.broadcast_to(jnp.asarray(x, v.aval.dtype), v.aval.shape) if s else x
        for x, v, s in zip(parts, node.inputs, summed, strict=True)
    ]
    out = node.apply(*full)
    return out if isinstance(out, list) else [out]
