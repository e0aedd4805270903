"""An eager call compiles only what depends on the density, and gives what `jit` gives."""

import collections
import os
import signal
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsample as js
from jaxsample.testing import assert_matches
from jaxsample.tracing import rehearsal
from jaxsample.trials import loops, under_hat
from tests.helpers import compilations, no_compilation

CAUCHY, COUNT = js.dist.Cauchy(0, 2), 100_000
# Each call, and the most programs that a new density and a new count of draws may compile.
CALLS = {
    "sample": (lambda k, f, n: js.sample(k, f, n)[0], 3, 3),
    "from_logdensity": (lambda k, f, n: js.dist.from_logdensity(f).sample(k, n), 3, 1),
    "rejection": (lambda k, f, n: js.rejection(k, f, CAUCHY, n)[0], 4, 3),
    "ars": (lambda k, f, n: js.ars(k, f, n)[0], 4, 3),
    "build_envelope": (lambda k, f, n: js.build_envelope(f, num_draws=n).efficiency, 3, 0),
    "find_bound": (lambda k, f, n: js.find_bound(f, CAUCHY).log_bound, 2, 0),
}


def posterior(data, scale):
    return lambda x: -jnp.sum((np.float32(data) - x) ** 2) / scale


@pytest.mark.parametrize("name", CALLS)
def test_an_edit_compiles_little(key, name):
    call, for_density, for_count = CALLS[name]
    call(key, posterior([1, 2], 2.0), COUNT)
    with no_compilation():
        call(key, posterior([3, -7], 5.0), COUNT)
    with compilations() as seen:
        call(key, posterior([1, 2], 2.0), COUNT + 20_000)
    assert len(seen) <= for_count, seen
    jitter = list(CALLS).index(name)  # a structure that no other case has compiled
    with compilations() as seen:
        call(key, lambda x: -(x**2) - x ** (4 + 2 * jitter), COUNT)
    assert 0 < len(seen) <= for_density, seen


@pytest.mark.parametrize("name", ["sample", "from_logdensity", "rejection", "ars"])
def test_an_eager_call_gives_the_draws_of_jit(key, name):
    call = lambda key: CALLS[name][0](key, posterior([1, 2], 2.0), COUNT)
    np.testing.assert_array_max_ulp(call(key), jax.jit(call)(key), 2)  # kernels fuse differently


def test_a_rehearsal_compiles_in_other_threads_and_leaves_the_call_nothing(key):
    jax.clear_caches()
    rehearsal._calls_of.cache_clear()
    threads = collections.defaultdict(list)

    def listen(event, *_, fun_name="", **__):
        if "backend_compile" in event:
            threads[fun_name].append(threading.current_thread() is threading.main_thread())

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        js.sample(key, posterior([1, 2], 2.0), COUNT)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    rehearsed = [in_main for in_main in threads.values() if not all(in_main)]
    assert len(rehearsed) >= 5 and not any(map(any, rehearsed)), threads


def test_tuning_another_density_compiles_little():
    family = lambda scale: js.dist.Cauchy(0, scale)
    js.tune_proposal(posterior([1, 2], 2.0), family, 1.0)
    with no_compilation():
        js.tune_proposal(posterior([0, 1], 3.0), family, 2.0)


def test_a_long_loop_is_compiled_and_gives_the_same_draws(key, monkeypatch):
    call = lambda: js.rejection(key, lambda x: -(x**2) / 2, CAUCHY, 20, log_bound=7.0)
    draws, info = call()
    monkeypatch.setattr(loops, "_ROUNDS_IN_PYTHON", 3)
    assert info.trials.sum() > 32 * 3
    np.testing.assert_array_equal(call()[0], draws)


def test_a_long_fill_goes_in_parts(key, monkeypatch):
    monkeypatch.setattr(under_hat, "_LONGEST_FILL", 2**15)
    draws, _ = js.sample(key, posterior([1, 2], 2.0), COUNT + 1)
    assert_matches(draws, stats.norm(1.5, 0.5**0.5).cdf)
    assert np.unique(draws).size > 0.95 * COUNT


@pytest.fixture
def ctrl_c():
    """A shell's background job ignores the signal, unless it asks for it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT))
    signal.signal(signal.SIGINT, before)


def test_ctrl_c_stops_a_call_that_would_run_for_hours(key, ctrl_c):
    hopeless = lambda bound: js.rejection(
        key, lambda x: -(x**2) / 2, CAUCHY, 10**6, log_bound=bound, max_trials=2**30
    )
    hopeless(2.0)
    ctrl_c.start()
    with pytest.raises(KeyboardInterrupt):
        hopeless(16.0)
        time.sleep(5)
    assert np.isfinite(hopeless(2.0)[0]).all()  # nothing is left running before it


def test_progress_shows_the_set_up_and_the_draws(key, capsys):
    js.sample(key, posterior([1, 2], 2.0), COUNT, progress=True)
    shown = capsys.readouterr().err
    assert "set-up" in shown and f"{COUNT}/{COUNT}" in shown
    js.sample(key, posterior([1, 2], 2.0), COUNT)
    assert not capsys.readouterr().err
