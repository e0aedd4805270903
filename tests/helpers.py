"""What the tests share."""

import contextlib

import jax
import numpy as np
import pytest
from scipy import integrate

import jaxsample as js

Z = 5.0  # standard errors: a two-sided false-alarm rate of 6e-7


def assert_mean(values, expected, slack=0.0):
    """The mean of independent values is within `Z` standard errors, and `slack`, of `expected`."""
    values = np.asarray(values, np.float64)
    error = values.std() / np.sqrt(values.size)
    assert abs(values.mean() - expected) <= Z * error + slack, (values.mean(), expected, error)


def assert_moments(draws, mean, sd):
    draws = np.asarray(draws, np.float64)
    assert_mean(draws, mean, slack=1e-6 * abs(mean))
    assert_mean((draws - mean) ** 2, sd**2, slack=1e-4 * sd**2)


def assert_uniform(values):
    js.testing.assert_matches(np.asarray(values, np.float64), lambda u: np.clip(u, 0, 1))


def quadrature_cdf(logdensity, lower, upper, points=200_001):
    """The CDF of a NumPy log-density, by the trapezoid rule in float64."""
    grid = np.linspace(lower, upper, points)
    with np.errstate(all="ignore"):
        values = np.nan_to_num(logdensity(grid), nan=-np.inf)
    total = integrate.cumulative_trapezoid(np.exp(values - values.max()), grid, initial=0)
    return lambda x: np.interp(x, grid, total / total[-1])


@contextlib.contextmanager
def fails_with(status, match=None):
    with pytest.raises(js.SamplingError, match=match) as caught:
        yield caught
    assert caught.value.status == status, str(caught.value)


@contextlib.contextmanager
def compilations():
    """A list that gains the name of each program that is compiled."""
    programs = []

    def listen(event, *_, fun_name="", **__):
        if "backend_compile" in event:
            programs.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield programs
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@contextlib.contextmanager
def no_compilation():
    with compilations() as programs:
        yield
    assert not programs


def statuses(info):
    return [js.Status(int(code)).name for code in np.ravel(info.status)]


def assert_chain_mean(draws, expected, slack=0.0):
    """`assert_mean` for chains, with an error from batch means."""
    draws = np.atleast_2d(np.asarray(draws, np.float64))
    assert_mean(draws.reshape(len(draws) * 50, -1).mean(1), expected, slack)
