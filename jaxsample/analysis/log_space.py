"""Evaluate a graph with its logarithms taken first.

`log(1 + exp(x))` overflows, and its slope on an interval is a quotient of two loose bounds.
`logaddexp(0, x)` is the same function with neither fault. So each sum, product and quotient of
exponentials carries its own logarithm, for use if the user's function takes it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr

from jaxsample.analysis.linearity import keeps_order
from jaxsample.tracing.graph import Node

_LOG_OF = {"exp": lambda x: x, "logistic": jax.nn.log_sigmoid, "ndtr": log_ndtr}
_OF_LOGS = {"mul": jnp.add, "div": jnp.subtract, "add": jnp.logaddexp}


class _Positive(NamedTuple):
    value: Array
    log: Array
    valid: Any  # where the constants in it are not negative; it does not move
    summands: tuple["_Positive", ...] = ()


def in_log_space(node: Node, *inputs: Any) -> Any:
    """A rule for `Graph.run` on entrywise operations. `plain` reads its results."""
    values, last = list(map(plain, inputs)), inputs[-1]
    value = node.apply(*values)
    if node.name in _LOG_OF:
        return _Positive(value, _LOG_OF[node.name](values[0]), True)
    if isinstance(last, _Positive) and node.name in ("log", "log1p", "xlogy", "xlog1py"):
        log = last.log if node.name in ("log", "xlogy") else jnp.logaddexp(0, last.log)
        log = log if len(inputs) == 1 else jnp.where(values[0] == 0, 0, values[0] * log)
        return jnp.where(last.valid, log, value)
    if isinstance(last, _Positive) and keeps_order(node):
        valid = jnp.broadcast_to(last.valid, last.value.shape)
        return _Positive(value, last.log.reshape(value.shape), valid.reshape(value.shape))
    pairs = zip(inputs, node.inputs, strict=True)
    if node.name in _OF_LOGS and all(isinstance(x, _Positive) or not v.moving for x, v in pairs):
        return _combined(node.name, value, *map(_as_positive, inputs))
    return value


def plain(x: Any) -> Any:
    return x.value if isinstance(x, _Positive) else x


def _as_positive(x: Any) -> _Positive:
    return x if isinstance(x, _Positive) else _Positive(x, jnp.log(x), x >= 0)


def _combined(name: str, value: Array, a: _Positive, b: _Positive) -> _Positive:
    valid = a.valid & b.valid
    if name == "div" and any(part is a for part in b.summands):  # a / (a + c), with `a` used once
        log_odds = a.log - b.summands[b.summands[0] is a].log
        share = jnp.where(valid, jax.nn.sigmoid(log_odds), value)
        return _Positive(share, jax.nn.log_sigmoid(log_odds), valid)
    return _Positive(value, _OF_LOGS[name](a.log, b.log), valid, (a, b) if name == "add" else ())
