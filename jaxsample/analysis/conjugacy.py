"""Follow a site through its terms as a sum of coefficient times statistic (Hoffman et al. 2018).

A statistic is a power of the site, its logarithm, or that of one minus it. A term that leaves that
form, by an `abs` or a `where` or anything else, has no form, and the site is then not conjugate.
A coefficient is a NumPy array if it is known while tracing, and otherwise a JAX array.
"""

import functools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample.analysis.linearity import is_linear
from jaxsample.analysis.rearranging import ONE_ARRAY, SEVERAL_ARRAYS, rearranged
from jaxsample.analysis.terms import Conditional, weighted
from jaxsample.core.floats import is_float
from jaxsample.tracing.graph import Node, Value
from jaxsample.tracing.staging import Staged

LOG, LOG_COMPLEMENT = "log x", "log(1 - x)"
OUTSIDE = "outside"  # its coefficient is not zero where a mask makes the term -inf
Form = dict[float | str, Any]

_PLAIN = (0, 0.5, 1, 2)  # only such numbers are read, so that changing any other compiles nothing
_TINY, _ALMOST_ONE = 1e-30, 1 - 3e-7  # a clip that is no tighter only keeps a logarithm finite
_ADDITIVE = {"add", "add_any", "sub", "select_n", "pad", *SEVERAL_ARRAYS}
_ON_KNOWN = {"neg": np.negative, "add": np.add, "sub": np.subtract, "mul": np.multiply}
_ON_KNOWN |= {"div": np.divide, "and": np.logical_and, "or": np.logical_or, "not": np.logical_not}
_COMPARISONS = {"lt": np.less, "le": np.less, "gt": np.greater, "ge": np.greater}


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
        (term, weighted(w, form[statistic])) for term, w, form in found if statistic in (form or {})
    ]
    return conditional.sum_by_entry([(v, abs(x) if statistic == OUTSIDE else x) for v, x in parts])


class _Followed(NamedTuple):
    value: Any
    form: Form | None = None
    truth: Any = None  # of a condition that is the same all over the site's range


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
        if not is_float(node.outputs[0].aval):
            forms, truth = [None] * len(node.outputs), self._truth(node, followed)
        else:
            forms, truth = self._forms(node, followed), None
        values = out if isinstance(out, list) else [out]
        return [_Followed(v, _pruned(form), truth) for v, form in zip(values, forms, strict=True)]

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

    def _truth(self, node: Node, inputs: list[_Followed]) -> Any:
        truths, forms = [x.truth for x in inputs], [x.form for x in inputs]
        if node.name in {"and", "or", "not", "reduce_and", "reduce_or", *ONE_ARRAY}:
            decided = node.inputs[0].aval.dtype == bool and all(t is not None for t in truths)
            return _ON_KNOWN.get(node.name, np.asarray)(*truths) if decided else None
        if any(form is None or set(form) - {0.0, 1.0} for form in forms):
            return None
        if node.name == "is_finite" or node.inputs[0] is node.inputs[-1]:
            return np.bool_(node.name != "ne") if node.name in ("is_finite", "eq", "ne") else None
        gap = _sum(forms[0], _scaled(forms[-1], np.float32(-1)))  # type: ignore[arg-type]
        offset, slope = gap.get(0.0, np.zeros(())), gap.get(1.0)
        if not (_is_known(offset) and _is_known(slope) and np.all(slope != 0)):
            return None
        if node.name in ("eq", "ne"):  # a continuous site is never at one point
            return np.bool_(node.name == "ne")
        with np.errstate(all="ignore"):
            ends = np.array([offset + slope * end for end in (self.facts.lower, self.facts.upper)])
        ends = np.where(np.isinf(offset), offset, ends)
        sign = 1 if np.all(ends >= 0) else -1 if np.all(ends <= 0) else None
        return _COMPARISONS[node.name](sign, 0) if sign and node.name in _COMPARISONS else None

    def _forms(self, node: Node, inputs: list[_Followed]) -> list[Form | None]:
        if node.name == "select_n" and node.inputs[0].moving:
            return [_selected(*inputs)]
        forms: Any = [x.form for x in inputs]
        if any(form is None for form in forms):
            return [None] * len(node.outputs)
        if node.name in ("mul", "square") or node.params.get("y") == 2:
            return [_product(forms[0], forms[-1])]
        if node.name == "div":
            return [_product(forms[0], self._power(forms[1], -1))]
        if is_linear(node):
            return _linear(node, inputs)
        exponent = {"sqrt": 0.5, "rsqrt": -0.5, "integer_pow": node.params.get("y")}.get(node.name)
        if node.name == "pow" and inputs[1].truth is not None:
            exponent = float(inputs[1].truth)
        if exponent is not None:
            return [
                _product(forms[0], forms[0]) if exponent == 2 else self._power(forms[0], exponent)
            ]
        if node.name in ("log", "log1p", "xlogy", "xlog1py"):
            inside = _sum(forms[-1], {0.0: np.float32(node.name in ("log1p", "xlog1py"))})
            log = self._log(_pruned(inside))
            return [log if len(forms) == 1 else _product(forms[0], log)]
        return [self._unguarded(node, inputs)] * len(node.outputs)

    def _power(self, form: Form, exponent: float) -> Form | None:
        if len(form) != 1 or isinstance(power := next(iter(form)), str):
            return None
        if power and exponent % 1 and self.facts.lower < 0:
            return None
        with np.errstate(all="ignore"):
            raised = form[power] ** (exponent if exponent % 1 else int(exponent))
        return {power * exponent + 0.0: raised}

    def _log(self, form: Form | None) -> Form | None:
        if not form or any(isinstance(statistic, str) for statistic in form):
            return None
        if len(form) == 1:
            ((power, factor),) = form.items()
            positive = not power or self.facts.lower >= 0
            return {0.0: jnp.log(factor), LOG: np.float32(power)} if positive else None
        if set(form) != {0.0, 1.0} or not all(map(_is_known, form.values())):
            return None
        plain, complement = form[0.0] == 0, (form[0.0] == -form[1.0]) & (form[0.0] > 0)
        if not np.all(plain | complement) or self.facts.lower < 0 or self.facts.upper > 1:
            return None
        logs = {LOG: plain.astype(np.float32), LOG_COMPLEMENT: complement.astype(np.float32)}
        return {0.0: jnp.log(np.abs(form[1.0])), **logs}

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
        unit = statistics == {1.0} and _is_known(x.form[1.0]) and np.all(x.form[1.0] == 1)
        return x.form if unit and (node.name == "min") == (limit.truth > 0.5) else None


def _is_known(x: Any) -> bool:
    return isinstance(x, np.ndarray | np.generic)


def _pruned(form: Form | None) -> Form | None:
    return form and {k: c for k, c in form.items() if not _is_known(c) or np.any(c != 0)}


def _sum(a: Form, b: Form) -> Form:
    return {k: a[k] + b[k] if k in a and k in b else (a | b)[k] for k in a | b}


def _scaled(form: Form, factor: Any) -> Form:
    return {statistic: c * factor for statistic, c in form.items()}


def _product(a: Form | None, b: Form | None) -> Form | None:
    if a is None or b is None:
        return None
    parts = []
    for (p, c), (q, d) in ((first, second) for first in a.items() for second in b.items()):
        if p != 0 and q != 0 and (isinstance(p, str) or isinstance(q, str)):
            return None
        parts.append({q if p == 0 else p if q == 0 else operator.add(p, q): c * d})
    return functools.reduce(_sum, parts, {})


def _selected(condition: _Followed, *cases: _Followed) -> Form | None:
    """By a condition on the site: one that is decided, or one that only masks out a region."""
    if condition.truth is not None:
        return cases[int(condition.truth)].form
    masks = [x.truth is not None and not x.truth > -np.inf for x in cases]
    if len(cases) != 2 or sum(masks) != 1 or (kept := cases[masks[0]].form) is None:
        return None
    return _sum(kept, {OUTSIDE: (condition.value ^ masks[0]).astype(jnp.float32)})


def _linear(node: Node, inputs: list[_Followed]) -> list[Form | None]:
    """A linear operation acts on the coefficients of each statistic in turn."""
    forms: Any = [x.form for x in inputs]
    if node.name in ("add", "add_any", "sub", "neg"):
        last = _scaled(forms[-1], np.float32(-1)) if node.name in ("sub", "neg") else forms[-1]
        return [_sum(forms[0], last) if len(forms) > 1 else last]
    summed = [v.moving or (node.name in _ADDITIVE and is_float(v.aval)) for v in node.inputs]
    if "scatter" in node.name or node.name == "dynamic_update_slice":
        return [None]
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
    if node.name in ONE_ARRAY | SEVERAL_ARRAYS and all(map(_is_known, parts)):
        return rearranged(node, parts)
    full = [
        jnp.broadcast_to(jnp.asarray(x, v.aval.dtype), v.aval.shape) if s else x
        for x, v, s in zip(parts, node.inputs, summed, strict=True)
    ]
    out = node.apply(*full)
    return out if isinstance(out, list) else [out]
