"""Elementary laws, directions and the Pólya-Gamma law, and the transforms beneath them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jaxsample import random
from jaxsample.random import augmentation
from jaxsample.testing import assert_matches
from jaxsample.trials import transforms
from tests.helpers import assert_mean, quadrature_cdf

N, NAN, INF = 65_536, np.nan, np.inf


def draw_each(sampler, key, cases, count=N):
    """A row of draws for each case, from one call."""
    columns = (np.array(column, float)[:, None] for column in zip(*cases, strict=True))
    return np.asarray(sampler(key, *columns, shape=(len(cases), count)))


LAWS = {  # SciPy's law, good parameters and bad ones
    "gumbel": (stats.gumbel_r, [()], []),
    "maxwell": (stats.maxwell, [()], []),
    "pareto": (stats.pareto, [(0.3,), (1e3,)], [(0,), (NAN,)]),
    "rayleigh": (lambda s: stats.rayleigh(0, s), [(1e-20,), (3,)], [(-1,)]),
    "lognormal": (stats.lognorm, [(1e-3,), (8,)], [(NAN,)]),
    "weibull_min": (lambda s, c: stats.weibull_min(c, 0, s), [(2, 0.2), (1, 50)], [(1, 0)]),
    "wald": (stats.invgauss, [(1e-4,), (1,), (1e8,)], [(0,), (INF,)]),
    "f": (stats.f, [(0.3, 0.8), (5, 1e6)], [(1, -1)]),
    "generalized_normal": (stats.gennorm, [(0.2,), (2,), (40,)], [(-1,)]),
    "triangular": (
        lambda a, m, b: stats.triang((m - a) / (b - a), a, b - a),
        [(0, 0, 1), (-1, 2, 2), (-1e30, 0, 3e30)],
        [(0, 2, 1), (0, 1, INF)],
    ),
}


@pytest.mark.parametrize("name", LAWS)
def test_laws(key, name):
    law, cases, bad = LAWS[name]
    draws = draw_each(getattr(random, name), key, cases + bad)
    for row, case in zip(draws, cases, strict=False):
        assert_matches(row, law(*case).cdf)
    assert np.isnan(draws[len(cases) :]).all()


def test_bernoulli_ball_and_double_sided_maxwell(key):
    assert_mean(random.bernoulli(key, 0.01, N), 0.01)
    x = random.double_sided_maxwell(key, 1, 2, N)
    assert_matches(x, lambda x: 0.5 + np.sign(x - 1) * stats.maxwell.cdf(abs(x - 1) / 2) / 2)
    p = np.array([0.5, 2, 200])
    for x, power in zip(np.asarray(random.ball(key, 3, p[:, None], (3, N)), float), p, strict=True):
        assert_matches(np.linalg.norm(x, power, -1) ** 3, stats.uniform.cdf)
        assert_mean(x[:, 0] * x[:, 1] > 0, 0.5)


def test_a_long_job_has_no_seam_and_keeps_its_gradient(key):
    a = jnp.linspace(1, 50, 3 * 50_001).reshape(3, -1)
    x, slopes = jax.value_and_grad(lambda a: random.gamma(key, a).sum())(a)
    assert_matches(stats.gamma.cdf(random.gamma(key, a), a), stats.uniform.cdf)
    assert_mean(slopes, 1)
    assert x == pytest.approx(float(a.sum()), rel=5 / float(a.sum()) ** 0.5)


def test_wald_gradient(key):
    mean = jnp.array([0.01, 1, 30])[:, None]
    x, slope = jax.jvp(lambda m: random.wald(key, m, (3, 50)), (mean,), (jnp.ones_like(mean),))
    x, mean = np.asarray(x, float), np.asarray(mean, float)
    change = stats.invgauss.cdf(x, mean * (1 + 1e-5)) - stats.invgauss.cdf(x, mean * (1 - 1e-5))
    np.testing.assert_allclose(slope, -change / (2e-5 * mean) / stats.invgauss.pdf(x, mean), 1e-3)


def angle_cdf(kappa, size):
    """Of the angle from the mode."""
    end = min(np.pi, (10 + 2 * size**0.5) / max(kappa, 1e-9) ** 0.5)
    logdensity = lambda t: special.xlogy(size - 2, np.sin(t)) - 2 * kappa * np.sin(t / 2) ** 2
    return quadrature_cdf(logdensity, 0, end, 20_001)


def test_vonmises(key, dtype):
    kappas = [0, 1e-20, 0.3, 2, 50, 1e7, 1e15, 3e38]
    cases = [(0, k) for k in [*kappas, INF]] + [(9, 2), (0, -1), (0, NAN), (INF, 1)]
    draws = draw_each(random.vonmises, key, cases)
    for row, kappa in zip(draws, kappas, strict=False):
        assert_matches(row, lambda x, k=kappa: 0.5 + np.sign(x) * angle_cdf(k, 2)(abs(x)) / 2)
    assert (draws[-5] == 0).all() and np.isnan(draws[-3:]).all()
    assert abs(draws[:-3]).max() <= dtype.type(np.pi)
    assert_matches(
        (draws[-4].astype(float) - 9 + np.pi) % (2 * np.pi) - np.pi, stats.vonmises(2).cdf
    )


@pytest.mark.parametrize("size, count", [(2, N), (3, N), (1000, 2000)])
def test_vonmises_fisher(key, size, count):
    kappas = [0, 1, size, 50 * size, 1e8]
    mode, across = np.linalg.qr(np.random.default_rng(size).normal(size=(size, 2)))[0].T
    modes = np.array([1e-30, -1, 7, 1e30, -1, 1, 0, 1])[:, None] * mode
    concentrations = np.array([*kappas, INF, 1, -1])[:, None]
    x = np.asarray(random.vonmises_fisher(key, modes[:, None], concentrations, (8, count)), float)
    np.testing.assert_allclose(np.linalg.norm(x[:6], axis=-1), 1, atol=2e-6)
    for row, direction, kappa in zip(x, modes, kappas, strict=False):
        along = row @ direction / np.linalg.norm(direction)
        aside = np.linalg.norm(row - (row @ mode)[:, None] * mode, axis=-1)
        assert_matches(np.arctan2(aside, along), angle_cdf(kappa, size))
        assert_mean(row @ across > 0, 0.5)
        if size > 2:
            assert_matches((row @ across / aside + 1) / 2, stats.beta(*[size / 2 - 1] * 2).cdf)
    np.testing.assert_allclose(x[5], np.tile(mode, (count, 1)), atol=1e-6)
    assert np.isnan(x[6:]).all()


def test_directions_have_a_gradient_in_the_mode_alone(key):
    assert jax.grad(lambda loc: random.vonmises(key, loc, 2))(3.0) == 1
    # The mean is (coth(2) - 1 / 2) times the mode, which turns as the direction moves sideways.
    draw = lambda y: random.vonmises_fisher(key, jnp.stack([0.6, y, 0.8]), 2, N)[:, 1]
    assert_mean(jax.jvp(draw, (0.0,), (1.0,))[1], 1 / np.tanh(2) - 0.5)
    for refused in (
        lambda k: random.vonmises(key, 0, k),
        lambda k: random.vonmises_fisher(key, [0, 1], k)[0],
        lambda c: random.polya_gamma(key, 1, c),
    ):
        with pytest.raises(TypeError, match="no pathwise gradient"):
            jax.eval_shape(jax.grad(refused), 2.0)


def polya_gamma_cdf(b, c):
    """By Talbot's inversion of the Laplace transform, or Gil-Pelaez's for a law near the normal."""
    log_cosh = lambda z: z + np.log1p(np.exp(-2 * z))
    log_transform = lambda s: b * (log_cosh(abs(c) / 2) - log_cosh(np.sqrt(c * c / 4 + s / 2)))

    def talbot(x, nodes=24):
        angle, r = np.arange(1, nodes) * np.pi / nodes, 0.4 * nodes / x[:, None]
        s = r * np.append(1, angle * (1 / np.tan(angle) + 1j))
        weight = np.append(0.5, 1 + 1j * (angle / np.sin(angle) ** 2 - 1 / np.tan(angle)))
        return (r / nodes * weight * np.exp(s * x[:, None] + log_transform(s)) / s).real.sum(-1)

    def gil_pelaez(x):
        t = (np.arange(400) + 0.5) * (step := 0.1 / sd)
        terms = np.exp(log_transform(-1j * t) - 1j * t * x[:, None]).imag / t
        return 0.5 - terms.sum(-1) * step / np.pi

    rates = 2 * np.pi**2 * (np.arange(200_000) + 0.5) ** 2 + c * c / 2
    mean, sd = b * (np.tanh(c / 2) / (2 * c) if c else 0.25), np.sqrt(b * np.sum(rates**-2.0))
    if sd > mean / 4:
        grid = np.geomspace(min(b * b / 400, mean / 100), mean + 40 * sd, 2001)
        return grid, talbot(grid)
    grid = mean + sd * np.linspace(-7, 9, 2001)
    return grid, gil_pelaez(grid)


def test_polya_gamma(key, dtype):
    cases = [(1, 0), (1, 2.5), (1, -12), (2, 1), (0.01, 0), (0.5, 1), (2.7, 0.1), (30, 3)]
    cases += [
        (1, 1e4),
        (1e4, 0),
        (1e4, 0.6),
        (1e7, 40),
        (33, 0),
        (300, 5),
        (1e6, 0),
        (1e7, 0),
        (1e7, 1e3),
    ]
    bad = [(-1, 0), (INF, 0), (1, NAN), (1, INF)]
    draws = draw_each(random.polya_gamma, key, [*cases, (0, 1), (1, 1e30), *bad])
    for row, (b, c) in zip(draws, cases, strict=False):
        grid, cdf = polya_gamma_cdf(b, c)
        assert_matches(row, lambda x, grid=grid, cdf=cdf: np.interp(x, grid, cdf))
        assert_mean(row, b * (np.tanh(c / 2) / (2 * c) if c else 0.25))
    assert (draws[-6] == 0).all() and np.isnan(draws[-4:]).all()
    np.testing.assert_allclose(draws[-5], 0.5e-30, rtol=1e-6)


def test_polya_gamma_bound_and_stated_error(x64):
    x = np.geomspace(1e-3, 20, 5000)
    theta = 1 + 2 * sum((-1) ** n * np.exp(-2 * n * n / x) for n in range(1, 40))
    h = np.asarray(jax.jit(augmentation.excess_rate)(x))
    np.testing.assert_allclose((1 + x * h) * np.exp(-(np.pi**2) * x / 8), theta, atol=1e-14)
    assert h.min() > 0 and h.max() < augmentation.EXCESS_BOUND

    x = np.linspace(0, 40, 400_001)
    left = np.asarray(jax.jit(augmentation.rate_left)(x))
    assert left.min() > 0 and left.max() < augmentation.LEFT_BOUND

    c = np.array([0, 0.49, 0.51, 1, 2, 3, 4, 5, 6, 7, 8, 10, 15, 30, 100])
    b = 324 * np.hypot(c, np.pi)
    matched = np.asarray(jax.jit(augmentation.matching_gamma)(c / 2)) * b
    for case, (mean, gamma_mean, a) in zip(np.stack([b, c], -1), matched.T, strict=True):
        grid, cdf = polya_gamma_cdf(*case)
        found = stats.gamma.cdf(4 * grid, a, mean - gamma_mean, gamma_mean / a)
        np.testing.assert_allclose(found, cdf, rtol=0, atol=4e-6)

    # That error falls as 1 / b. Where the gamma is used, it is the Edgeworth term of the kurtosis.
    b, (_, gamma_mean, a) = 2.2e6 * np.hypot(c, 1), jax.jit(augmentation.matching_gamma)(c / 2)
    scale = 2 / np.sqrt(c**2 + np.pi**2 - 8 * augmentation.LEFT_GROWTH)
    assert (augmentation.LEFT_BOUND * b * scale < augmentation.MOST_CANDIDATES).all()
    means = 4 / (2 * np.pi**2 * (np.arange(200_000)[:, None] + 0.5) ** 2 + c * c / 2)
    np.testing.assert_allclose(gamma_mean**2 / a, np.sum(means**2, 0), rtol=1e-9)
    np.testing.assert_allclose(gamma_mean**3 / a**2, np.sum(means**3, 0), rtol=1e-9)
    gap = 6 * np.sum(means**4, 0) / np.sum(means**2, 0) ** 2 - 6 / a
    assert (0.551 * abs(gap) / b / 24 < 1e-9).all()


def test_the_normal_quantile_is_right_in_both_tails(dtype):
    p = np.append(np.geomspace(2e-38, 0.5, 100_001), 1 - np.geomspace(1e-7, 0.5, 5001)).astype(
        dtype
    )
    found = jax.jit(transforms.normal_quantile)(p)
    np.testing.assert_allclose(found, stats.norm.ppf(p.astype(float)), 5 * np.finfo(dtype).eps)


def test_transforms_are_right_to_the_last_places(dtype):
    info = np.finfo(dtype)
    x = np.geomspace(float(info.tiny) * 2, float(info.max) / 2, 5001)
    x = np.concatenate([x, np.linspace(0, 3, 30_001), [info.max, INF, NAN, -1, -INF]]).astype(dtype)
    with np.errstate(all="ignore"):
        for ours, theirs in ((transforms.log, np.log), (transforms.atan, np.arctan)):
            np.testing.assert_allclose(jax.jit(ours)(x), theirs(x.astype(float)), 3 * info.eps)
    assert jax.grad(jax.grad(transforms.log))(dtype.type(2)) == -0.25
