"""`from jaxsample import random` stands in for `from jax import random`."""

import inspect
import pathlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsample import random
from tests.random.calls import OURS, PARAMETERS

THEIRS = [name for name in dir(jax.random) if not name.startswith("_")]
SHARED = [name for name in OURS if name in THEIRS]


def test_every_name_of_jax_is_here():
    assert set(THEIRS) <= set(random.__all__) <= set(dir(random))
    for name in random.inherited.__all__:
        assert getattr(random, name) is getattr(jax.random, name)
    assert all(getattr(random, name).__module__.startswith("jaxsample") for name in OURS)


def test_the_manual_lists_every_name():
    page = (pathlib.Path(__file__).parents[2] / "docs/random.md").read_text()
    assert set(random.__all__) <= set(re.findall(r"`(\w+)[`(]", page))


@pytest.mark.parametrize("name", SHARED)
def test_signatures(name):
    ours, theirs = (inspect.signature(getattr(m, name)).parameters for m in (random, jax.random))
    assert [p for p in ours if p in theirs] == list(theirs)
    assert all(ours[p].kind == theirs[p].kind for p in theirs)
    assert all(ours[p].default == theirs[p].default for p in theirs if p not in ("mode", "method"))
    assert all(ours[p].kind == ours[p].KEYWORD_ONLY for p in ours if p not in theirs)


def outline(module, name, *parameters, **options):
    """The shape and dtype of a call's result."""
    out = jax.eval_shape(lambda: getattr(module, name)(module.key(0), *parameters, **options))
    return out.shape, out.dtype


@pytest.mark.lenient
@pytest.mark.parametrize("name", SHARED)
def test_shapes_and_dtypes(name, x64):
    scalars = PARAMETERS.get(name, ())
    arrays = [x if np.ndim(x) or name in ("ball", "choice") else np.full(2, x) for x in scalars]
    narrow = jnp.int16 if name in ("poisson", "geometric") else jnp.float32
    calls = [(scalars, {}), (arrays, {"shape": (0, 2)}), (arrays, {"dtype": narrow})]
    compared = 0
    for parameters, options in calls:
        try:
            expected = outline(jax.random, name, *parameters, **options)
        except (TypeError, ValueError):
            continue  # we take more than JAX does
        assert outline(random, name, *parameters, **options) == expected, options
        compared += 1
    assert compared


@pytest.mark.lenient
@pytest.mark.parametrize(
    "name, parameters, options",
    [
        ("double_sided_maxwell", (np.zeros(2), 1.0), {"shape": (3,)}),
        ("weibull_min", (np.ones(2), 1.0), {"shape": (3, 1)}),
        ("lognormal", (), {"shape": (3,), "dtype": jnp.complex64}),
        ("multinomial", (np.ones(3), np.full((3, 2), 0.5)), {"dtype": int}),
        ("multinomial", (5.0, np.full(2, 0.5)), {"shape": (3, 2)}),
        ("choice", (np.ones((2, 3, 4)), (5, 6)), {"p": np.ones(3), "axis": -2}),
        ("choice", (np.ones((2, 3), bool), (2,), False), {"p": np.ones(3), "axis": 1}),
        ("choice", (0, (0,)), {"p": np.ones(0)}),
    ],
)
def test_unusual_calls(name, parameters, options):
    ours, theirs = (outline(m, name, *parameters, **options) for m in (random, jax.random))
    assert ours == theirs


@pytest.mark.lenient
def test_edges_that_leave_nothing_to_chance(key):
    n = jnp.array([0, 7.9, 7, 1e12, jnp.inf, -1, jnp.nan, 7, 7, 7])
    p = jnp.array([0.5, 1, 0, 1, 0.5, 0.5, 0.5, -0.1, 1.1, jnp.nan])
    for call in (
        lambda r: r.binomial(key, n, p),
        lambda r: r.bernoulli(key, jnp.array([-1, 0, 1, 2, jnp.nan])),
        lambda r: r.triangular(key, 2.0, 2.0, 2.0),
        lambda r: r.rayleigh(key, 0.0),
        lambda r: r.lognormal(key, 0.0),
        lambda r: r.choice(key, jnp.array([4, 5, 6]), p=jnp.array([0, 2, 0])),
        lambda r: r.choice(key, 10, (4,), replace=False),
    ):
        np.testing.assert_array_equal(call(random), call(jax.random))


@pytest.mark.parametrize(
    "call",
    [
        lambda r, key: r.choice(key, 3, (4,), False, jnp.ones(3)),
        lambda r, key: r.choice(key, 3, p=jnp.ones(2)),
        lambda r, key: r.choice(key, 0, p=jnp.ones(0)),
        lambda r, key: r.bernoulli(key, mode="highest"),
        lambda r, key: r.gumbel(key, mode="x"),
        lambda r, key: r.pareto(key, 1.0, dtype=int),
        lambda r, key: r.binomial(key, jnp.ones(3), 0.5, (2,)),
    ],
)
def test_mistakes_are_refused_alike(key, call):
    for module in (random, jax.random):
        with pytest.raises(ValueError):
            call(module, key)
