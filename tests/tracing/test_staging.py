import dataclasses
import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsample as js
from jaxsample.analysis.rounding import rounding_error
from jaxsample.tracing.staging import spec, stage_scalar
from tests.helpers import assert_moments, no_compilation


def test_a_pytree_callable_passes_its_arrays_as_data():
    shift = lambda by, x: x + by
    first, second = (stage_scalar(jax.tree_util.Partial(shift, by), spec()) for by in (1.0, 2.0))
    assert first.program is second.program
    assert second(jnp.float32(1)) == 3


def test_what_a_function_reads_is_never_stale():
    class Model:
        mean = 0.0

        def logdensity(self, x):
            return x - self.mean - shift - data[0] - settings["by"]

    model, shift, data, settings = Model(), 0.0, np.zeros(2, np.float32), {"by": 0.0}
    zero = jnp.float32(0)
    staged = functools.partial(stage_scalar, point=spec())
    assert staged(model.logdensity).program is staged(model.logdensity).program
    model.mean = 1.0
    assert staged(model.logdensity)(zero) == -1
    shift = 1.0
    assert staged(model.logdensity)(zero) == -2
    data[0] = 1
    assert staged(model.logdensity)(zero) == -3
    settings["by"] = 1.0
    assert staged(model.logdensity)(zero) == -4


MU, MODULE, NESTED = 0.0, types.ModuleType("settings"), {"prior": {"mean": np.zeros(1)}}


@dataclasses.dataclass(slots=True)
class Slotted:
    own: float = 0.0

    def logdensity(self, x):
        return self.inner(x - self.own)

    def inner(self, x, default=0.0):
        return -((x - MU - MODULE.mean - Shared.mean - default - nested() - replaced()) ** 2) / 2


class Shared:
    mean = 0.0


def nested():
    return NESTED["prior"]["mean"][0].item()


def replaced():
    return 0.0


CHANGES = {
    "global": lambda patch, _: patch.setitem(globals(), "MU", 5.0),
    "module": lambda patch, _: patch.setattr(MODULE, "mean", 5.0),
    "class": lambda patch, _: patch.setattr(Shared, "mean", 5.0),
    "slot": lambda patch, model: patch.setattr(model, "own", 5.0),
    "default": lambda patch, _: patch.setattr(Slotted.inner, "__defaults__", (5.0,)),
    "nested": lambda patch, _: patch.setitem(NESTED["prior"], "mean", np.full(1, 5.0)),
    "code": lambda patch, _: patch.setattr(replaced, "__code__", (lambda: 5.0).__code__),
}


@pytest.mark.parametrize("name", CHANGES)
def test_draws_follow_the_density_as_it_is_now_with_no_compilation(key, monkeypatch, name):
    model, MODULE.mean = Slotted(), 0.0
    assert_moments(js.sample(key, model.logdensity, 1000)[0], 0, 1)
    CHANGES[name](monkeypatch, model)
    with no_compilation():
        draws, _ = js.sample(key, model.logdensity, 1000)
    assert_moments(draws, 5, 1)


def test_one_changed_entry_of_long_data_is_seen():
    array, values = np.zeros(100_000, np.float32), [0.0] * 1000
    total = lambda x: x + array.sum() + sum(values)
    found = lambda: stage_scalar(total, spec())(jnp.float32(0))
    assert found() == 0
    array[17] = 1
    assert found() == 1
    values[500] = 1.0
    assert found() == 2
    values.append(1.0)
    assert found() == 3


def tiny(x):
    return -0.5 * ((x - 3e-20) / 1e-20) ** 2


@pytest.mark.parametrize(
    "fn",
    [
        jax.jit(tiny),
        lambda x: jax.lax.cond(x > 0, tiny, lambda x: x, x),
        lambda x: jax.lax.scan(lambda total, _: (total + tiny(x) / 2, None), 0.0, length=2)[0],
    ],
    ids=["jit", "cond", "scan"],
)
def test_extreme_constants_are_not_folded_in_an_inner_function(fn):
    assert jax.jit(stage_scalar(fn, spec()).__call__)(jnp.float32(5e-20)) == pytest.approx(-2)


def test_no_tracer_is_kept():
    with jax.checking_leaks():
        assert jax.jit(lambda m: stage_scalar(lambda x: x * m, spec())(m))(jnp.float32(3)) == 9


def test_batches_cover_every_point():
    data = jnp.ones(10**6)
    staged = stage_scalar(lambda x: jnp.max(data * x), spec())
    np.testing.assert_array_equal(staged.map(jnp.arange(5.0)), np.arange(5.0))


@pytest.mark.parametrize(
    ("fn", "error", "match"),
    [
        (lambda x: jnp.ones(2) * x, ValueError, "logdensity must return a scalar"),
        (lambda x: None, TypeError, "logdensity must return one number"),
        (lambda x: 0.0 if x > 0 else -1.0, TypeError, "jnp.where"),
        (lambda x: np.log(x), TypeError, "jax.numpy"),
        (3.0, TypeError, "logdensity must be a function"),
    ],
)
def test_mistakes_name_the_argument(fn, error, match):
    with pytest.raises(error, match=match):
        stage_scalar(fn, spec())


def test_rounding_error_sees_cancellation_and_not_exact_shifts():
    def error(fn):
        return rounding_error(stage_scalar(fn, spec()), jnp.float32(1e6 + 1))

    assert error(lambda x: 999999 * jnp.log(x) - x - 12815504.0) > 0.5
    assert error(lambda x: -((x - 1e6) ** 2)) < 1e-6
