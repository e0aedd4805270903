import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import stats

import jaxsample as js
from jaxsample.dist import Cauchy, Exponential, Laplace, Normal, Uniform
from jaxsample.testing import assert_matches
from tests.densities import INF, LINE, POSITIVE, UNIT, beta, normal
from tests.helpers import fails_with, statuses

ROOT = np.log(2 * np.pi) / 2


def gamma(a, b=1.0):
    return lambda x: (a - 1) * jnp.log(x) - b * x


def log_prob(family, *parameters):
    return lambda x: family(*parameters).log_prob(x)


UNIFORM, NORMAL, EXPONENTIAL = (
    log_prob(Uniform, 0, 1),
    log_prob(Normal, 0, 1),
    log_prob(Exponential, 1),
)
CASES = {
    "normal / laplace": (NORMAL, log_prob(Laplace, 0, 1), LINE, np.log(1.3154892)),
    "normal / cauchy": (normal, lambda x: -jnp.log1p(x**2), LINE, np.log(2) - 0.5),
    "beta / uniform": (beta(3, 5)[0], UNIFORM, LINE, np.log((1 / 3) ** 2 * (2 / 3) ** 4)),
    "a limit at 0": (beta(0.2, 3)[0], lambda x: jnp.log(0.2) - 0.8 * jnp.log(x), UNIT, np.log(5)),
    "a limit at infinity": (lambda x: jnp.log(x / (1 + x)) - x, EXPONENTIAL, POSITIVE, 0.0),
    "gamma / exponential": (gamma(3), log_prob(Exponential, 1 / 3), LINE, 3 * np.log(3) - 2),
    "equal light tails": (normal, NORMAL, LINE, ROOT),
    "equal heavy tails": (lambda x: -jnp.log1p(x**2), log_prob(Cauchy, 0, 1), LINE, np.log(np.pi)),
    "a spike": (
        lambda x: normal((x - 70.3) / 1e-3),
        log_prob(Laplace, 0, 1),
        LINE,
        70.3 + np.log(2),
    ),
    "a proposal that overflows": (
        lambda x: -3 * jnp.log(x),
        log_prob(Cauchy, 1, 0.5),
        (1, INF),
        np.log(np.pi / 2),
    ),
    "cut off": (normal, UNIFORM, (0.5, 1), -0.125),
    "poles / uniform": (beta(0.5, 0.5)[0], UNIFORM, UNIT, "UNBOUNDED_RATIO"),
    "a pole at 1": (beta(2, 0.9)[0], UNIFORM, UNIT, "UNBOUNDED_RATIO"),
    "cauchy / normal": (lambda x: -jnp.log1p(x**2), NORMAL, LINE, "UNBOUNDED_RATIO"),
    "a slightly wider normal": (lambda x: normal(x / 1.01), NORMAL, LINE, "UNBOUNDED_RATIO"),
    "pole / exponential": (gamma(0.5), log_prob(Exponential, 0.5), POSITIVE, "UNBOUNDED_RATIO"),
    "slow growth": (gamma(2), EXPONENTIAL, POSITIVE, "UNBOUNDED_RATIO"),
    "mass outside": (normal, UNIFORM, LINE, "UNBOUNDED_RATIO"),
    "nan": (gamma(3), log_prob(Cauchy, 0, 1), LINE, "NAN_DENSITY"),
    "nothing": (lambda x: jnp.full_like(x, -INF), NORMAL, LINE, "NO_MASS"),
}


@jax.jit
def bound_of_case(index):
    targets, proposals, domains, _ = zip(*CASES.values(), strict=True)
    proposal = js.Proposal(jax.random.normal, lambda x: lax.switch(index, proposals, x))
    domain = tuple(jnp.array(domains, float)[index])
    return js.find_bound(lambda x: lax.switch(index, targets, x), proposal, domain=domain)


@pytest.mark.parametrize("name", CASES)
def test_cases(dtype, name):
    bound, expected = bound_of_case(list(CASES).index(name)), CASES[name][3]
    assert statuses(bound) == [expected if isinstance(expected, str) else "OK"], bound
    if not isinstance(expected, str):
        assert bound.certified and -1e-7 <= float(bound.log_bound) - expected <= 0.01, bound


@pytest.mark.parametrize(
    ("name", "advice"),
    [
        ("cauchy / normal", "heavier tails"),
        ("poles / uniform", "pole"),
        ("mass outside", "domain="),
    ],
)
def test_an_unbounded_ratio_says_where(name, advice):
    with fails_with(js.Status.UNBOUNDED_RATIO, advice):
        js.check(bound_of_case(list(CASES).index(name)))


def test_rejection_finds_its_bound_in_each_lane(key):
    draw = lambda key, scale: js.rejection(key, normal, Normal(0, scale), 10**5)
    draws, info = jax.vmap(draw)(jax.random.split(key), jnp.array([1.5, 0.5]))
    assert statuses(info) == ["OK", "UNBOUNDED_RATIO"] and np.isnan(draws[1]).all()
    assert_matches(draws[0], stats.norm.cdf)
    assert info.acceptance_rate[0] == pytest.approx(1 / 1.5, abs=0.012)


@pytest.mark.parametrize(("size", "certified"), [(2, True), (12, False)])
def test_vectors(size, certified):
    proposal = Laplace(np.zeros(size), 1)
    bound = js.find_bound(lambda x: jnp.sum(normal(x)), proposal)
    assert bound.certified == certified
    assert 0 <= bound.log_bound - size * (0.5 + np.log(2).item()) <= 0.01
    with fails_with(js.Status.UNBOUNDED_RATIO):
        js.find_bound(lambda x: -jnp.sum(jnp.log1p(x**2)), proposal)


def test_tuning_finds_the_best_laplace_and_steps_round_unbounded_exponentials():
    tuned = js.tune_proposal(normal, lambda rate: Laplace(0, 1 / rate), 4)
    assert tuned.params == pytest.approx(1, abs=0.01)
    assert tuned.log_bound == pytest.approx(np.log(1.3154892) + ROOT, abs=0.001)
    tuned = js.tune_proposal(
        gamma(5, 2.0), lambda p: Exponential(p["rate"]), {"rate": 7.0}, domain=POSITIVE
    )
    assert tuned.proposal.rate == pytest.approx(2 / 5, abs=0.005)
    with fails_with(js.Status.UNBOUNDED_RATIO, "no member"):
        js.tune_proposal(gamma(0.5), Exponential, 1.0, domain=POSITIVE)
