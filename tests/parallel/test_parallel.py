import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh
from scipy import stats

import jaxsample as js
from jaxsample.testing import assert_matches
from tests.densities import normal
from tests.helpers import fails_with, no_compilation

N = 100_003


def job(key, n):
    return js.rejection(key, normal, js.dist.Laplace(), n, log_bound=1.2)


def test_the_draws_do_not_depend_on_the_devices(key):
    draws, info = js.parallel.draw(key, job, N)
    assert_matches(draws, stats.norm.cdf)
    assert (
        info.trials.shape == (N,) and info.status.shape == () and np.unique(draws).size > 0.99 * N
    )
    assert info.acceptance_rate == pytest.approx(1 / float(info.trials.mean()), abs=1e-3)
    with no_compilation():
        js.parallel.draw(key, job, N)
    few = Mesh(jax.devices()[:3], "x")
    np.testing.assert_array_equal(js.parallel.draw(key, job, N, mesh=few)[0], draws)
    with jax.set_mesh(square := jax.make_mesh((2, 2), ("x", "y"))):
        np.testing.assert_array_equal(js.parallel.draw(key, job, N, mesh=square)[0], draws)


def test_chains_are_sharded(key):
    def chains(key, n):
        return js.metropolis(key, normal, 0, 50, num_chains=n, num_warmup=200)

    draws, info = js.parallel.draw(key, chains, 1024)
    assert {shard.data.shape for shard in draws.addressable_shards} == {(256, 50)}
    assert_matches(draws[:, 0], stats.norm.cdf)
    assert info.state.position.shape == info.chain_acceptance.shape == (1024,)


def test_weights_are_merged(key):
    def weigh(key, n):
        return js.importance(key, normal, js.dist.Cauchy(), n)

    _, info = js.parallel.draw(key, weigh, N)
    w = np.exp(np.asarray(info.log_weights, float))
    assert w.size == N and info.ess == pytest.approx(w.sum() ** 2 / np.sum(w**2), rel=1e-4)


def test_one_failed_chunk_fails_the_job(key):
    def rarely_nan(key, n):
        return js.inversion(key, lambda u: jnp.log(u - 3e-4), n)

    with fails_with(js.Status.NAN_DENSITY):
        js.parallel.draw(key, rarely_nan, N)
    assert np.isnan(js.parallel.draw(key, rarely_nan, N, throw=False)[0]).all()
    with fails_with(js.Status.NAN_DENSITY):
        list(js.parallel.stream(key, rarely_nan, N, chunk=1000))


def test_a_stream_resumes_and_passes_two_to_the_31(key, capsys):
    chunks = [x for x, _ in js.parallel.stream(key, job, 3000, chunk=1000, progress=True)]
    assert "3.00k/3.00k" in capsys.readouterr().err and not np.array_equal(*chunks[:2])
    ((resumed, _),) = js.parallel.stream(key, job, 3000, chunk=1000, start=2)
    np.testing.assert_array_equal(resumed, chunks[2])
    assert len(list(js.parallel.stream(key, job, 10**10, chunk=1000, start=10**7 - 2))) == 2


def test_a_billion_draws_in_constant_memory(key):
    def uniforms(key, n):
        return js.random.uniform(key, n), None

    count, held = 0, []
    for x, _ in js.parallel.stream(key, uniforms, 10**9, chunk=10**7):
        count += np.count_nonzero(np.asarray(x) < 1e-6)
        held.append(sum(a.nbytes for a in jax.live_arrays()))
    assert abs(count - 1000) < 5 * 1000**0.5 and max(held) < held[0] + 5e7


PROCESS = """
import sys, jax, numpy as np
address = f"127.0.0.1:{sys.argv[1]}"
jax.distributed.initialize(
    address, 2, int(sys.argv[2]), coordinator_bind_address=address,
    cluster_detection_method="deactivate",
)
import jaxsample as js
from jax.experimental.multihost_utils import process_allgather
job = lambda key, n: js.rejection(key, lambda x: -x**2 / 2, js.dist.Laplace(), n, log_bound=1.2)
draws, info = js.parallel.draw(jax.random.key(0), job, 1024)
assert sum(shard.data.size for shard in draws.addressable_shards) == 512 and info.status == 0
np.save(sys.argv[3], process_allgather(draws, tiled=True))
"""


def test_two_processes_on_loopback(key, tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    files = [tmp_path / f"{rank}.npy" for rank in range(2)]
    commands = [[sys.executable, "-c", PROCESS, str(port), str(i), files[i]] for i in range(2)]
    processes = [subprocess.Popen(command) for command in commands]
    try:
        assert [process.wait(180) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    for file in files:
        np.testing.assert_array_equal(np.load(file), js.parallel.draw(key, job, 1024)[0])


def test_a_small_job_is_resampled_from_all_its_proposals(key):
    def far(key, n):
        return js.sir(key, lambda x: normal((x - 2.5) / 0.3), js.dist.Normal(), n, oversample=30)

    assert js.parallel.draw(key, far, 128)[0].mean() == pytest.approx(2.5, abs=0.25)
