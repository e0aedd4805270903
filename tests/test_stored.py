"""What users have pickled must open and work. `stored/` has files from 0.1.0 and 0.2.0."""

import copy
import pathlib
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsample as js
from jaxsample.testing import assert_matches
from tests.densities import normal
from tests.helpers import assert_chain_mean, fails_with


@pytest.fixture(scope="module")
def stored():
    return pickle.loads((pathlib.Path(__file__).parent / "stored" / "format1.pickle").read_bytes())


def test_everything_in_format_1_is_whole(stored):
    for value in stored.values():
        assert repr(jax.jit(lambda x: x)(value))
    js.check(stored)


def test_format_1_opens_before_jaxsample_is_imported(stored):
    program = "import pickle, sys; assert pickle.loads(sys.stdin.buffer.read()).efficiency"
    old = pickle.dumps(stored["ars"].envelope, 0).replace(b".concave.", b".envelope.")
    subprocess.run([sys.executable, "-c", program], input=old, check=True)


def test_envelopes_in_format_1_draw(key, stored):
    draws, info = js.sample(key, normal, 50_000, envelope=stored["envelope"])
    assert info.certified
    assert_matches(draws, stats.norm.cdf)
    assert_matches(js.ars(key, normal, 50_000, envelope=stored["ars"].envelope)[0], stats.norm.cdf)
    with fails_with(js.Status.BOUND_VIOLATED):
        js.sample(key, lambda x: normal(x - 3), envelope=stored["envelope"])


def test_chains_in_format_1_go_on(key, stored):
    info = stored["metropolis"]
    draws, _ = js.metropolis(key, normal, info.state, 5000, num_chains=2, proposal=info.proposal)
    assert_chain_mean(draws**2, 1)
    joint = lambda s: normal(s["a"]) + normal(s["b"] - s["a"])
    assert_chain_mean(js.gibbs(key, joint, stored["gibbs"].state, 5000)[0]["b"] ** 2, 2)


@pytest.mark.parametrize("name", ["normal", "weights", "mixture"])
def test_distributions_in_format_1_draw(key, stored, name):
    assert np.isfinite(stored[name].log_prob(stored[name].sample(key, 99))).all()


def on_shares(s):
    return jnp.log(s["p"]).sum()


def test_what_format_2_adds_draws(key):
    stored = pickle.loads(
        (pathlib.Path(__file__).parent / "stored" / "format2.pickle").read_bytes()
    )
    draws, _ = js.sample(key, on_shares, 20_000, envelope=stored["posterior"])
    assert_matches(draws["p"][:, 0], stats.beta(2, 4).cdf)
    assert stored["gibbs"].updates == {"p": "dirichlet"} and repr(stored)
    assert_matches(stored["histogram"].sample(key, 20_000), stats.uniform(0, 3).cdf)


def about(centre, x):
    return normal(x - centre)


MADE = {
    "truncate": lambda: js.dist.truncate(js.dist.Normal(1, 2), 0, 3),
    "from_logdensity": lambda: js.dist.from_logdensity(jax.tree_util.Partial(about, jnp.ones(()))),
    "under jit": lambda: jax.jit(lambda m: js.dist.truncate(js.dist.Normal(m, 2), 0, 3))(1.0),
    "transform": lambda: js.dist.transform(js.dist.Normal(), jnp.exp, jnp.log),
    "from_cdf": lambda: js.dist.from_cdf(jax.scipy.stats.norm.cdf),
    "from_logpmf": lambda: js.dist.from_logpmf(jax.tree_util.Partial(about, 2.5)),
}


@pytest.mark.parametrize("name", MADE)
def test_a_distribution_can_be_pickled_and_copied(key, name):
    law = MADE[name]()
    for other in (pickle.loads(pickle.dumps(law)), copy.deepcopy(law)):
        np.testing.assert_array_equal(other.sample(key, 9), law.sample(key, 9))
        assert other.log_prob(2) == law.log_prob(2)
