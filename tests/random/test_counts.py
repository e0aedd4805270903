"""Counts, against SciPy and the recurrences of their probabilities."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jaxsample import random
from jaxsample.random.tables import hat
from jaxsample.random.wholes import as_whole
from jaxsample.testing import assert_matches
from tests.helpers import assert_mean

N, MOST, NAN = 200_000, 2**31 - 1, np.nan


def draw_each(sampler, key, cases, **options):
    """A row of draws for each case, from one call."""
    columns = (np.array(column)[:, None] for column in zip(*cases, strict=True))
    return np.asarray(sampler(key, *columns, (len(cases), N), **options))


def assert_counts_match(draws, cdf):
    """Pearson's test, on as many single counts as the draws allow, and the CDF's."""
    assert_matches(draws, cdf)
    edges = np.unique(np.quantile(draws, special.expit(np.linspace(-8, 8, 200)), method="lower"))
    edges = edges[edges < draws.max()]
    expected = np.diff([0, *cdf(edges), 1]) * draws.size
    seen = np.bincount(np.searchsorted(edges, draws), minlength=expected.size)
    assert not edges.size or stats.chisquare(seen, expected).pvalue > 1e-6


def hypergeometric_pmf(good, bad, sample):
    """The counts within 12 standard deviations, and their probabilities. SciPy's are too slow."""
    total = max(good + bad, 1)
    mean = good * sample / total
    reach = 30 + 12 * np.sqrt(mean * bad / total * (1 - sample / total))
    k = np.arange(max(0, sample - bad, int(mean - reach)), min(good, sample, int(mean + reach)) + 1)
    j = k[:-1].astype(float)
    ratios = (good - j) * (sample - j) / ((j + 1) * (bad - sample + j + 1))
    return k, special.softmax(np.cumsum([0, *np.log(ratios)]))


def is_missing(draws):
    return (draws == np.iinfo(draws.dtype).min).all()


def test_binomial(key, dtype):
    cases = [(0, 0.3), (1, 0.5), (19, 0.5), (20, 0.5), (25, 0.59), (1000, 0.00999), (1000, 0.01)]
    cases += [(10**8, 0.4), (MOST, 0.5), (MOST, 0.3125), (MOST, 0.96875), (MOST, 1), (MOST, 0)]
    cases += [(MOST, 1e-9), (MOST, 1e-8), (MOST, 1 - 1e-9), (MOST - 1, 1 - 1e-7)]
    bad = [(-1, 0.5), (5, -0.1), (5, 1.1), (5, NAN)]
    draws = draw_each(random.binomial, key, cases + bad, dtype=int)
    for row, (n, p) in zip(draws, cases, strict=False):
        assert_counts_match(row, stats.binom(n, p).cdf)
        if n * p * (1 - p) > 100:
            assert_mean(row % 2, 0.5)
            assert_mean((row - n * p) ** 2, n * p * (1 - p))
    assert is_missing(draws[len(cases) :])


def test_hypergeometric(key, dtype):
    cases = [(0, 0, 0), (5, 0, 3), (3, 4, 7), (3, 4, 2), (19, 21, 20), (20, 20, 20), (70, 30, 60)]
    cases += [(30, 70, 60), (10**9, 25, 10**9 // 2), (10**9, 10**9, 30), (MOST, MOST, MOST)]
    cases += [(10**9 + 7, 7 * 10**8 + 1, 10**9 + 1), (MOST, 10**5, MOST - 10**5)]
    bad = [(-1, 5, 2), (5, -1, 2), (5, 5, -1), (5, 5, 11)]
    draws = draw_each(random.hypergeometric, key, cases + bad)
    for row, case in zip(draws, cases, strict=False):
        k, pmf = hypergeometric_pmf(*case)
        assert_counts_match(row, lambda x, k=k, pmf=pmf: np.interp(x, k, pmf.cumsum(), left=0))
        assert k[0] <= row.min() and row.max() <= k[-1]
    assert is_missing(draws[len(cases) :])


def test_the_hat_covers_all_three_laws():
    def highest_ratio(k, pmf):
        mean = k @ pmf
        variance, third = (((k - mean) ** power) @ pmf for power in (2, 3))
        a, b, area = hat(variance, third / variance)
        # The hat is lowest at the far end of a count's step, which this tail probability proposes.
        linear = np.abs(k - mean) + 0.5 + 2 * a - b / 2
        tail = (np.sqrt(linear**2 + 4 * a * b) - linear) / (2 * b)
        return np.max(pmf * (a / tail**2 + b)) / area

    rng, ratios = np.random.default_rng(0), []
    for mean, wide, tall in 1 + 10 ** rng.uniform(-2.5, [3, 2, 2], (1500, 3)):
        mean, k = 10 * mean, np.arange(max(0, int(10 * mean - 40 * mean**0.5)), 20 * mean + 50)
        n, good = int(2 * mean * wide) + 1, int(2 * mean * tall) + 1
        total = max(int(n * good / mean), 2 * n, 2 * good)
        ratios += [highest_ratio(k, stats.poisson.pmf(k, mean))]
        ratios += [highest_ratio(k, stats.binom.pmf(k, n, mean / n))]
        if n * good >= 10 * total:
            ratios += [highest_ratio(*hypergeometric_pmf(good, total - good, n))]
    assert 0.99 < max(ratios) < 1


def test_a_mean_keeps_its_last_digit():
    rng = np.random.default_rng(0)
    n, p = rng.integers(0, MOST, 1000, np.int32), rng.random(1000, np.float32)
    floor, fraction = jax.jit(lambda n, p: as_whole(n, "n").times(p))(n, p)
    found = np.asarray(floor.astype(np.int32)) + np.asarray(fraction, float)
    np.testing.assert_allclose(found, n * p.astype(float), rtol=0, atol=1e-3)


def test_negative_binomial(key, dtype):
    cases = [(0.01, 0.1), (1, 0.5), (2.5, 0.05), (5, 1), (1e6, 0.5), (3, 1e-7), (1e9, 1 - 1e-9)]
    bad = [(0, 0.5), (np.inf, 0.5), (1, 0), (1, 1.1), (NAN, 0.5)]
    draws = draw_each(random.negative_binomial, key, [*cases, (5, 1e-30), *bad])
    for row, case in zip(draws, cases, strict=False):
        assert_counts_match(row, stats.nbinom(*case).cdf)
    assert (draws[len(cases)] == np.iinfo(draws.dtype).max).all()
    assert is_missing(draws[len(cases) + 1 :])


def test_zipf(key, dtype):
    cases = [1.015625, 1.125, 1.5, 2, 4, 12, 1e30]
    draws = draw_each(random.zipf, key, [(a,) for a in [*cases, 1, NAN, np.inf]])
    most = np.iinfo(draws.dtype).max
    for row, a in zip(draws, cases[:-1], strict=False):
        beyond = lambda k, a=a: special.zeta(a, k + 1.0) / special.zeta(a)
        assert_counts_match(row, lambda k, beyond=beyond: np.where(k == most, 1, 1 - beyond(k)))
    large = draws[0][(draws[0] > most // 64) & (draws[0] < most)]
    assert_mean(large % 2, 0.5)
    assert (draws[len(cases) - 1] == 1).all() and is_missing(draws[len(cases) :])


def test_multinomial(key):
    n = np.array([5, 200, MOST, MOST, 0, 5, 5, -1])
    p = [[1, 2, 0, 5], [4, 3, 1, 0], [1, 2, 1, 4], [1, 1e-9, 2e-8, 0], [0, 0, 0, 0]]
    p = np.array([*p, [0, 0, 0, 0], [1, -1, 1, 1], [1, 1, 1, 1]])
    draws = np.asarray(random.multinomial(key, np.tile(n, (N // 4, 1)), p, dtype=int), np.int64)
    for i in range(4):
        x, shares = draws[:, i], p[i] / p[i].sum()
        assert (x.sum(-1) == n[i]).all()
        for outcomes in ([0], [1], [2], [3], [0, 2]):
            assert_matches(x[:, outcomes].sum(-1), stats.binom(n[i], shares[outcomes].sum()).cdf)
    assert (draws[:, 4] == 0).all() and (draws[:, 5:] == -MOST - 1).all()


def test_weighted_choice(key):
    p, cdf = [1e-60, 0, 3e-60, 4e-60], lambda k: np.array([0, 1, 1, 4, 8])[k + 1] / 8
    keys = jax.random.split(key, N)
    assert_matches(random.choice(key, 4, N, p=p), cdf)
    assert_matches(jax.vmap(lambda k: random.choice(k, 4, p=p))(keys), cdf)
    orders = np.asarray(jax.vmap(lambda k: random.choice(k, [0.0, 1, 2, 3], 4, False, p))(keys))
    assert_matches(orders[:, 0].astype(int), cdf)
    assert_mean(orders[orders[:, 0] == 3, 1] == 2, 0.75)
    assert (np.sort(orders[:, :3]) == [0, 2, 3]).all() and np.isnan(orders[:, 3]).all()
    assert random.choice(key, 2, p=[1, -1]) == random.choice(key, 2, p=[0, 0]) == -MOST - 1


def test_choice_does_not_wrap_large_items(key):
    with pytest.raises(OverflowError, match="a holds integers beyond int32"):
        random.choice(key, np.array([10**10, 10**10 + 1]), p=[1, 2])


def test_choice_sees_weights_that_a_float_sum_would_lose(key):
    p = np.full(2**18, 2.0**-26, np.float32)
    p[0] = 1
    assert_mean(random.choice(key, p.size, 60_000, p=p) > 0, 1 / 257)


def test_sharded_lanes_are_a_loop(key):
    keys, n = jax.random.split(key, 1000), jnp.arange(1000) // 8
    draw = lambda k, n: random.binomial(k, n, 0.7, dtype=int)
    with jax.set_mesh(jax.make_mesh((4,), ("rows",))):
        lanes = np.asarray(jax.vmap(draw)(*jax.sharding.reshard((keys, n), jax.P("rows"))))
    assert lanes[::10].tolist() == [draw(k, m) for k, m in zip(keys[::10], n[::10], strict=True)]


@pytest.mark.parametrize(
    "draw",
    [
        lambda key, p: random.binomial(key, 5, p),
        lambda key, p: random.poisson(key, p, dtype=float),
        lambda key, p: random.multinomial(key, 5, jnp.stack([p, 1 - p]))[0],
        lambda key, p: random.choice(key, [1.0, 2], p=jnp.stack([p, 1 - p])),
    ],
)
def test_counts_as_floats_refuse_a_gradient(key, draw):
    with pytest.raises(TypeError, match="no pathwise gradient"):
        jax.eval_shape(jax.grad(draw, 1), key, 0.3)
