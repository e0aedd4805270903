"""Geweke's (2004) test of each kind of update, and of that test's power.

Parameters and data are drawn together. Then the update and new data take turns. If the update is
right, the pair keeps its law.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as st
from scipy import stats

from jaxsample.analysis.terms import Conditional
from jaxsample.chains.gibbs import gibbs_kernel
from jaxsample.moves import by_scalar, carrying, conjugate
from jaxsample.moves.leaps import Leaps
from jaxsample.moves.updates import Noise, Site
from jaxsample.tracing.staging import spec_of
from jaxsample.trials.bits import Stream

pytestmark = pytest.mark.lenient

COPIES, ROUNDS, FALSE_ALARM = 20_000, 12, 1e-8
FOR_ARMS = 3000, 2  # it costs a hundred times as much, and forgets its start at once
GROUP, X = np.array([0, 2, 1, 2, 2]), np.array([[1, -0.5], [1, 0.3], [1, 1.1]])
WIDE = np.random.default_rng(0).normal(size=(2, 25))
POSITIVE = (0, np.inf)
DOMAINS = dict.fromkeys(["sd", "tau", "variance", "cut"], POSITIVE)
DOMAINS |= {
    "p": (0, 1),
    "w": "simplex",
    "v": "simplex",
    "label": (0, 2),
    "flat": (0, 3),
    "u": (0, 2),
}


def prior(rng, n):
    s = {"mean": rng.normal(size=n), "sd": abs(rng.normal(size=n)), "tau": rng.gamma(3, 0.5, n)}
    s |= {"z": rng.normal(s["mean"], s["sd"], (3, n)).T, "p": rng.beta(0.8, 3, (n, 2))}
    s |= {"w": rng.dirichlet([0.8, 1, 2], n), "v": rng.dirichlet([2, 2, 2], n)}
    s["label"] = (rng.uniform(size=(n, 4, 1)) > s["w"].cumsum(1)[:, None, :2]).sum(2)
    s |= {"b": rng.normal(size=(n, 2)), "variance": 1 / rng.gamma(3, 1, n)}
    s |= {"a0": rng.normal(size=n), "a1": rng.normal(size=n), "cut": abs(rng.normal(size=n))}
    s |= {"flat": rng.uniform(0, 3, n), "u": rng.uniform(0, 2, (n, 2))}
    return s | {
        "wide": rng.normal(size=(n, 25)),
        "odd": rng.normal(size=n),
        "level": rng.normal(size=n),
        "e": rng.normal(size=(n, 3)),
    }


def log_prior(s):
    normals = [
        s[name] for name in ("mean", "sd", "b", "a0", "a1", "cut", "wide", "odd", "level", "e")
    ]
    terms = [*map(st.norm.logpdf, normals), st.norm.logpdf(s["z"], s["mean"], s["sd"])]
    terms += [st.gamma.logpdf(s["tau"], 3, scale=0.5), st.beta.logpdf(s["p"], 0.8, 3)]
    terms += [st.dirichlet.logpdf(s["w"], np.array([0.8, 1, 2])), jnp.log(s["w"][s["label"]])]
    terms += [jnp.log(s["v"]), -4 * jnp.log(s["variance"]) - 1 / s["variance"]]
    return sum(map(jnp.sum, terms))


def means_and_sds(s):
    """Of the data, which are normal but for some coin flips."""
    return [
        (s["e"][GROUP], 1 / jnp.sqrt(s["tau"])),
        (1.0 * s["label"], 1.0),
        (X @ s["b"], jnp.sqrt(s["variance"])),
        (jnp.tanh(s["a0"] + s["a1"] * X[:, 1]), 0.5),
        (s["cut"], 1.0),
        (np.zeros(3), s["flat"]),
        (s["u"] ** 3, 1.0),
        (jnp.tanh(WIDE @ s["wide"]), 0.5),
        (s["v"] @ X[:, 1], 0.3),
        (jnp.tanh(s["level"] + s["z"]), 1.0),
        (jnp.sin(2 * s["odd"]), 0.5),
    ]


def joint(data, s):
    pairs = zip(data[1:], means_and_sds(s), strict=True)
    flips = st.bernoulli.logpmf(data[0], s["p"]).sum()
    return log_prior(s) + flips + sum(st.norm.logpdf(y, *pair).sum() for y, pair in pairs)


@jax.jit
@jax.vmap
def observe(s, noise):
    z = [part[: jnp.size(mean)] for part, (mean, _) in zip(noise, means_and_sds(s), strict=False)]
    flips = 1.0 * (jax.scipy.special.ndtr(noise[-2:, :2]) < s["p"])
    return [
        flips,
        *(m + sd * z.reshape(jnp.shape(m)) for z, (m, sd) in zip(z, means_and_sds(s), strict=True)),
    ]


def new_data(rng, s):
    return observe(s, rng.normal(size=(len(s["sd"]), 13, 5)))


def kernel_for(data, s):
    return gibbs_kernel(functools.partial(joint, data), s, spec_of(s), DOMAINS, {}, (), True)[0]


def chance_of_its_law(name, label, leaping=False):
    """The least p-value, over the sites that the update moves and the joint density itself."""
    rng, (n, rounds) = np.random.default_rng(0), FOR_ARMS if label == "arms" else (COPIES, ROUNDS)
    s, fresh = (jax.tree.map(jnp.asarray, prior(rng, n)) for _ in range(2))

    @jax.jit
    @jax.vmap
    def move(data, s, normals, log_uniforms, words):
        kernel = kernel_for(data, s)
        (update,) = [u for u in kernel.steps if name in u.names and u.label == label]
        tuning = update.first_tuning(kernel.model, s)
        if hasattr(tuning, "own_jumps"):  # so that a joint move is thought worth making
            tuning = tuning._replace(own_jumps=tuning.own_jumps + 1)
        if getattr(tuning, "bends", None) is not None:
            tuning = tuning._replace(bends=tuning.bends - 1)
        if leaping:
            tuning = tuning._replace(leaps=lopsided_leaps(tuning.last.size))
        noise = Noise(normals, log_uniforms, Stream(*words))
        return update.move(kernel.model, s, noise, tuning, None).changed

    first = s
    for _ in range(rounds):
        data, words = new_data(rng, s), rng.integers(0, 2**32, (n, 2), np.uint32)
        noise = rng.normal(size=(n, 25)), np.log(rng.uniform(size=(n, 25)))
        changed = move(data, s, *noise, words)
        s = s | changed
    assert np.mean(s[name] != first[name]) > 0.3
    pairs = [(score(data, s), score(new_data(rng, fresh), fresh))]
    pairs += [[np.reshape(x[site], (n, -1))[:, 0] for x in (s, fresh)] for site in changed]
    return min(stats.ks_2samp(*pair, method="asymp").pvalue for pair in pairs)


def lopsided_leaps(size):
    factor = np.tril(np.full((size, size), 0.5)) + 0.4 * np.eye(size)
    fit = np.full(size, 0.3), factor @ factor.T, factor, np.linalg.inv(factor), 1.0
    return Leaps(*map(jnp.asarray, fit))


score = jax.jit(jax.vmap(joint))


def patched(owner, name, change):
    return lambda patch: patch.setattr(owner, name, change(getattr(owner, name)))


WRONG_SHAPE = patched(conjugate, "_log_gamma", lambda f: lambda a, *rest: f(a + 0.3, *rest))
NO_JACOBIAN = patched(Site, "placed", lambda f: lambda site, y: (f(site, y)[0], 0.0))
WIDE_NOISE = patched(Noise, "normal", lambda f: lambda *args: 1.2 * f(*args))
EASY_TEST = patched(Noise, "log_uniform", lambda f: lambda *args: 2 * f(*args))
TEMPERED = patched(Conditional, "_changes", lambda f: lambda *args: [x / 20 for x in f(*args)])
BREAKS = {
    ("e", "normal"): WIDE_NOISE,
    ("cut", "truncated normal"): patched(
        conjugate, "truncated_normal", lambda f: lambda *args: abs(f(*args))
    ),
    ("b", "joint normal"): WIDE_NOISE,
    ("tau", "gamma"): WRONG_SHAPE,
    ("variance", "gamma"): WRONG_SHAPE,
    ("flat", "truncated gamma"): WRONG_SHAPE,
    ("sd", "gamma proposal"): patched(
        Conditional, "by_entry", lambda f: lambda *args: 0 * f(*args)
    ),
    ("p", "beta"): WRONG_SHAPE,
    ("w", "dirichlet"): WRONG_SHAPE,
    ("label", "enumerated"): patched(by_scalar, "exponential_of", lambda f: lambda *a: f(*a) ** 2),
    ("u", "walk"): NO_JACOBIAN,
    ("v", "joint walk"): NO_JACOBIAN,
    ("a0", "joint walk"): EASY_TEST,
    ("wide", "walk, in turn"): EASY_TEST,
    ("sd", "moves with z"): patched(carrying, "_log_stretch", lambda _: lambda *_: 0.0),
    ("level", "moves with z"): patched(
        carrying.Offsetting, "map", lambda f: lambda *a: lambda step, _: f(*a)(abs(step), _)
    ),
    ("odd", "arms"): TEMPERED,
}


@pytest.mark.parametrize(("name", "label"), BREAKS)
@pytest.mark.slow
def test_an_update_keeps_the_joint_law_and_a_broken_one_does_not(name, label, monkeypatch):
    assert chance_of_its_law(name, label) > FALSE_ALARM
    BREAKS[name, label](monkeypatch)
    assert chance_of_its_law(name, label) < FALSE_ALARM


@pytest.mark.parametrize(
    ("name", "label"), [("a0", "joint walk"), ("sd", "moves with z"), ("level", "moves with z")]
)
@pytest.mark.slow
def test_leaps_keep_the_joint_law_only_with_their_hastings_ratio(name, label, monkeypatch):
    assert chance_of_its_law(name, label, leaping=True) > FALSE_ALARM
    patched(Leaps, "proposal", lambda f: lambda *args: (*f(*args)[:2], 0.0))(monkeypatch)
    assert chance_of_its_law(name, label, leaping=True) < FALSE_ALARM
