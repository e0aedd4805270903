"""Statistical assertions for tests of samplers."""

from collections.abc import Callable
from typing import Any

import numpy as np

__all__ = ["assert_matches"]


def assert_matches(draws: Any, cdf: Callable[[Any], Any], *, false_alarm: float = 1e-6) -> float:
    """Assert that independent scalar draws follow `cdf`.

    By the Dvoretzky-Kiefer-Wolfowitz inequality (Massart 1990), the empirical distribution of `n`
    right draws is further than `sqrt(log(2 / false_alarm) / (2 n))` from `cdf` with probability at
    most `false_alarm`, for any law. A float is taken to stand for the reals that round to it.

    Args:
        draws: Floats or integers, of any shape.
        cdf: Maps a NumPy array `x` to P(X <= x).
        false_alarm: The probability that right draws fail.

    Returns:
        That distance: the smallest error in the CDF that the test can see.

    Raises:
        AssertionError: The draws do not match, or one is NaN.

    >>> draws = jax.random.uniform(jax.random.key(0), (100_000,))
    >>> round(js.testing.assert_matches(draws, lambda x: x), 4)
    0.0085
    """
    draws = np.asarray(draws).ravel()
    if not 0 < false_alarm < 1:
        raise ValueError(f"false_alarm must be between 0 and 1; got {false_alarm}")
    visible = float(np.sqrt(np.log(2 / false_alarm) / (2 * max(draws.size, 1))))
    if visible >= 1:
        raise ValueError(f"draws: {draws.size} are too few for the test ever to fail")
    if np.isnan(draws).any():
        raise AssertionError(f"{np.isnan(draws).sum()} of {draws.size} draws are NaN")

    values, counts = np.unique(draws, return_counts=True)
    if values.dtype.kind == "f":
        with np.errstate(over="ignore"):
            below, above = (
                np.nextafter(values, to, dtype=values.dtype) for to in (-np.inf, np.inf)
            )
        # JAX has no denormals, so the floats next to zero stand for all that is smaller.
        tiny = np.finfo(values.dtype).tiny
        below = np.where(np.abs(values) <= tiny, np.minimum(values - tiny, below), below)
        above = np.where(np.abs(values) <= tiny, np.maximum(values + tiny, above), above)
        below, above = below.astype(np.float64), above.astype(np.float64)
    else:
        above = values.astype(np.int64)
        below = above - 1
    reached = np.cumsum(counts) / draws.size
    too_many = reached - np.asarray(cdf(above), np.float64)
    too_few = np.asarray(cdf(below), np.float64) - (reached - counts / draws.size)
    distance = np.maximum(too_many, too_few)
    if np.isnan(distance).any():
        raise AssertionError(f"cdf is NaN near x = {values[np.isnan(distance)][0]}")
    if distance.max() > visible:
        raise AssertionError(
            f"the draws' CDF is off by {distance.max():.3g} at x = {values[distance.argmax()]}. "
            f"With {draws.size} draws and a false-alarm rate of {false_alarm:g}, the smallest "
            f"error that this test can see is {visible:.3g}."
        )
    return visible
