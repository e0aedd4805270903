"""Sums of coefficient times statistic, and their algebra. `None` stands for any other function.

A statistic is a power of a site, its logarithm, or that of one minus it. A coefficient is a NumPy
array if it is known while tracing, and otherwise a JAX array.
"""

import functools
import operator
from typing import Any

import jax.numpy as jnp
import numpy as np

LOG, LOG_COMPLEMENT = "log x", "log(1 - x)"
OUTSIDE = "outside"  # its coefficient is not zero where a mask makes the term -inf
Form = dict[float | str, Any]


def is_known(x: Any) -> bool:
    return isinstance(x, np.ndarray | np.generic)


def pruned(form: Form | None) -> Form | None:
    return form and {k: c for k, c in form.items() if not is_known(c) or np.any(c != 0)}


def added(a: Form, b: Form) -> Form:
    return {k: a[k] + b[k] if k in a and k in b else (a | b)[k] for k in a | b}


def scaled(form: Form, factor: Any) -> Form:
    return {statistic: c * factor for statistic, c in form.items()}


def multiplied(a: Form | None, b: Form | None, times: Any = operator.mul) -> Form | None:
    if a is None or b is None:
        return None
    parts: list[Form] = [{}]
    for (p, c), (q, d) in ((first, second) for first in a.items() for second in b.items()):
        if p != 0 and q != 0 and (isinstance(p, str) or isinstance(q, str)):
            return None
        parts.append({q if p == 0 else p if q == 0 else operator.add(p, q): times(c, d)})
    return functools.reduce(added, parts)


def raised(form: Form, exponent: float, lower: float) -> Form | None:
    """For a site that is at least `lower`."""
    if exponent == 2:
        return multiplied(form, form)
    if len(form) != 1 or isinstance(power := next(iter(form)), str):
        return None
    if power and exponent % 1 and lower < 0:
        return None
    with np.errstate(all="ignore"):
        return {
            power * exponent + 0.0: form[power] ** (exponent if exponent % 1 else int(exponent))
        }


def absolute(form: Form, lower: float) -> Form | None:
    if len(form) != 1 or isinstance(power := next(iter(form)), str) or lower < 0:
        return None
    return {power: abs(form[power])}


def logarithm(form: Form | None, lower: float, upper: float) -> Form | None:
    """Of one power; or, entry by entry, of x or of 1 - x."""
    if not form or any(isinstance(statistic, str) for statistic in form):
        return None
    if len(form) == 1:
        ((power, factor),) = form.items()
        return {0.0: jnp.log(factor), LOG: np.float32(power)} if not power or lower >= 0 else None
    if set(form) != {0.0, 1.0} or not all(map(is_known, form.values())):
        return None
    plain, complement = form[0.0] == 0, (form[0.0] == -form[1.0]) & (form[0.0] > 0)
    if not np.all(plain | complement) or lower < 0 or upper > 1:
        return None
    logs: Form = {LOG: plain.astype(np.float32), LOG_COMPLEMENT: complement.astype(np.float32)}
    return {0.0: jnp.log(np.abs(form[1.0])), **logs}


def sign_of(form: Form, lower: float, upper: float) -> int | None:
    """If it is known to be the same all over an open range."""
    offset, moving = form.get(0.0, np.zeros(())), {k: c for k, c in form.items() if k != 0}
    if len(moving) != 1 or not all(map(is_known, form.values())):
        return None
    ((power, slope),) = moving.items()
    if isinstance(power, str) or (power != 1 and lower < 0) or np.any(slope == 0):
        return None
    with np.errstate(all="ignore"):
        ends = [offset + slope * np.float64(end) ** power for end in (lower, upper)]
    values = np.where(np.isinf(offset), offset, np.array(ends))
    return 1 if np.all(values >= 0) else -1 if np.all(values <= 0) else None


def is_zero(form: Form) -> Any:
    """Entry by entry. Unless it is so for every value of the site, it is so with probability 0."""
    return functools.reduce(operator.and_, (c == 0 for c in form.values()), np.True_)
