import jax
import numpy as np
import pytest
from scipy import stats

from jaxsample import classic
from jaxsample.testing import assert_matches

N = 100_000
LAWS = {
    "exponential": ((2,), stats.expon(0, 0.5)),
    "cauchy": ((), stats.cauchy),
    "geometric": ((0.2,), stats.geom(0.2)),
    "box_muller": ((), stats.norm),
    "gamma_from_sum": ((3,), stats.gamma(3)),
    "beta_from_gammas": ((0.5, 2), stats.beta(0.5, 2)),
    "poisson": ((120,), stats.poisson(120)),
    "normal_from_laplace": ((), stats.norm, 0.7602),
    "normal_from_cauchy": ((), stats.norm, 0.6577),
    "beta_from_uniform": ((2, 3), stats.beta(2, 3), 9 / 16),
    "beta_from_power": ((0.5, 2), stats.beta(0.5, 2), 2 / 3),
    "gamma_from_exponential": ((2,), stats.gamma(2), np.e / 4),
    "gamma_below_one": ((0.5,), stats.gamma(0.5), np.pi**0.5 / (2 + 1 / np.e)),
    "cauchy_from_half_disc": ((), stats.cauchy, np.pi / 4),
    "cauchy_by_complement": ((), stats.cauchy),
}


@pytest.mark.parametrize("name", LAWS)
def test_laws(key, name):
    parameters, law, *rate = LAWS[name]
    draws = jax.jit(lambda key: getattr(classic, name)(key, *parameters, N))(key)
    if rate:
        draws, info = draws
        assert info.acceptance_rate == pytest.approx(rate[0], abs=0.007)
    assert_matches(draws, law.cdf)


def test_multivariate_normal(key):
    x = classic.multivariate_normal(key, [1, 2], [[2, 1], [1, 3]], N)
    assert_matches(x.sum(1), stats.norm(3, 7**0.5).cdf)


@pytest.mark.parametrize("a, c, m", [(1103515245, 12345, 2**32), (48271, 7, 2**32 - 5), (5, 3, 16)])
def test_the_jumps_of_an_lcg_are_its_steps(a, c, m):
    states = [2**32 - 7]
    for _ in range(20):
        states.append((a * states[-1] + c) % m)
    assert classic.lcg(states[0], 20, a=a, c=c, m=m).tolist() == states[1:]


def test_hull_dobell_against_enumeration():
    for m in (8, 9, 12, 18):
        for a, c in np.ndindex(m, m):
            x, seen = 0, set()
            for _ in range(m):
                seen.add(x := (a * x + c) % m)
            assert classic.has_full_period(a, c, m) == (len(seen) == m)
    assert classic.has_full_period()
