import numpy as np
import pytest
from scipy import stats

from jaxsample.testing import assert_matches

RNG = np.random.default_rng


def test_passes_right_draws_and_returns_what_it_can_see():
    assert assert_matches(RNG(0).normal(size=10**5), stats.norm.cdf) == pytest.approx(
        0.008517, 1e-3
    )
    assert_matches(RNG(0).poisson(3, 10**5), stats.poisson(3).cdf)
    assert_matches(RNG(0).poisson(3, 10**5).astype(np.float32), stats.poisson(3).cdf)
    assert_matches(RNG(0).beta(1, 0.05, 10**5).astype(np.float32), stats.beta(1, 0.05).cdf)


@pytest.mark.parametrize(
    ("draws", "cdf"),
    [
        (RNG(0).normal(0.04, 1, 10**5), stats.norm.cdf),
        (RNG(0).normal(-0.04, 1, 10**5), stats.norm.cdf),
        (RNG(0).poisson(3.1, 10**5), stats.poisson(3).cdf),
        (2 * RNG(0).integers(0, 2, 10**5), stats.randint(0, 3).cdf),
    ],
)
def test_fails_wrong_draws_and_says_what_it_can_see(draws, cdf):
    with pytest.raises(AssertionError, match="smallest error"):
        assert_matches(draws, cdf)


def test_cannot_pass_vacuously():
    with pytest.raises(AssertionError, match="NaN"):
        assert_matches(np.full(100, np.nan), stats.norm.cdf)
    with pytest.raises(AssertionError, match="NaN"):
        assert_matches(np.zeros(100), lambda x: x * np.nan)
    with pytest.raises(ValueError, match="too few"):
        assert_matches(np.zeros(3), stats.norm.cdf)
