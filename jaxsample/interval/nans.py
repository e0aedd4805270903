"""Follow the entries that are NaN all over a cell, so that a test for NaN can be decided.

Bounds say only that a value may be NaN. `where(isnan(v), -inf, v)` needs to know that it is.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsample.core.floats import is_float
from jaxsample.interval.arithmetic import Interval
from jaxsample.interval.jet import Jet
from jaxsample.interval.rules import is_one_value
from jaxsample.tracing.graph import Graph, Node, Value

# What each test gives if an input is NaN.
_TESTS = {
    "eq": False,
    "ne": True,
    "lt": False,
    "le": False,
    "gt": False,
    "ge": False,
    "is_finite": False,
}
_COPIES = {"broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "slice", "tile"}
_COPIES |= {"concatenate", "stack", "unstack", "split"}
_REDUCTIONS = {"reduce_sum", "reduce_prod"}
_SPREADING = {
    *("add", "add_any", "sub", "neg", "mul", "div", "rem", "abs", "square", "max", "min", "sign"),
    *("sqrt", "rsqrt", "cbrt", "exp", "exp2", "expm1", "log", "log2", "log1p", "logistic"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "acosh"),
    *("atanh", "erf", "erfc", "erf_inv", "lgamma", "floor", "ceil", "round", "logaddexp"),
    *("convert_element_type", "ndtr", "log_ndtr", "integer_pow", "pow", "xlogy", "xlog1py"),
}


def _outside(least: float, most: float = jnp.inf) -> Callable[..., Any]:
    return lambda x: (x.hi < least) | (x.lo > most)


def _excludes_zero(x: Interval) -> Any:
    return (x.lo > 0) | (x.hi < 0)


_UNDEFINED: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("log", "log2", "sqrt", "rsqrt"), _outside(0)),
    **dict.fromkeys(("asin", "acos", "atanh", "erf_inv"), _outside(-1, 1)),
    "log1p": _outside(-1),
    "acosh": _outside(1),
    "pow": lambda x, y: (x.hi < 0) & (x.lo > -jnp.inf) & (jnp.ceil(y.lo) > y.hi),
    "xlogy": lambda x, y: _excludes_zero(x) & (y.hi < 0),
    "xlog1py": lambda x, y: _excludes_zero(x) & (y.hi < -1),
}


class SureNans:
    """For one run of a graph: a mask for each value that some test reads."""

    def __init__(self, graph: Graph) -> None:
        self.masks: dict[Value, Array] = {}
        self.tested: set[Value] = set()
        for node in reversed(graph.nodes):
            if node.name in _TESTS or self.tested.intersection(node.outputs):
                self.tested.update(value for value in node.inputs if is_float(value.aval))

    def refined(self, node: Node, inputs: list[Jet], outputs: list[Jet]) -> list[Jet]:
        """A node's jets, with a test decided where it reads a NaN. It notes the node's own NaNs."""
        if node.name not in _TESTS and not self.tested.intersection(node.outputs):
            return outputs
        masks = [self._mask(*pair) for pair in zip(node.inputs, inputs, strict=True)]
        if node.name in _TESTS:
            nan = functools.reduce(jnp.logical_or, masks)
            return [Jet(outputs[0].value.rising(lambda v: jnp.where(nan, _TESTS[node.name], v)))]
        for value, mask in zip(node.outputs, _nans(node, inputs, masks, outputs[0]), strict=False):
            self.masks[value] = jnp.broadcast_to(mask, value.aval.shape)
        return outputs

    def _mask(self, value: Value, jet: Jet) -> Array:
        if not value.moving and is_float(value.aval):
            return jnp.isnan(jet.value.lo)
        return self.masks.get(value, jnp.zeros(value.aval.shape, bool))


def _nans(node: Node, inputs: list[Jet], masks: list[Array], out: Jet) -> list[Any]:
    if node.name in _COPIES:
        copied = node.apply(*masks)
        return copied if isinstance(copied, list) else [copied]
    if node.name in _REDUCTIONS:
        return [jnp.any(masks[0], node.params["axes"])]
    if node.name == "select_n":
        first, last = (
            jnp.asarray(end).astype(int) for end in (inputs[0].value.lo, inputs[0].value.hi)
        )
        cases = (nan | (i < first) | (i > last) for i, nan in enumerate(masks[1:]))
        return [functools.reduce(jnp.logical_and, cases)]
    if node.name not in _SPREADING or node.params.get("y") == 0:
        return []
    values = [x.value for x in inputs]
    if node.name == "pow":  # x**0 and 1**y are 1
        masks = [masks[0] & _excludes_zero(values[1])]
    if node.name in ("xlogy", "xlog1py"):
        masks = [masks[0], masks[1] & _excludes_zero(values[0])]
    nan = functools.reduce(jnp.logical_or, masks)
    if node.name in ("add", "sub", "mul"):  # inf - inf and 0 * inf
        nan |= is_one_value(inputs[0]) & is_one_value(inputs[1]) & jnp.isnan(out.value.lo)
    return [nan | _UNDEFINED[node.name](*values) if node.name in _UNDEFINED else nan]
