"""Certified shells hold the density, however the regression is written and however far out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.nn import log_sigmoid, sigmoid
from jax.scipy import stats as st
from numpyro import distributions

from jaxsample.analysis.regression import as_regression, is_regression
from jaxsample.envelope.shells import certified
from jaxsample.envelope.shells.certified import certified_shells
from jaxsample.envelope.shells.radial import RADII, Profile, as_pieces, log_jacobian
from jaxsample.envelope.target import Target, checked
from jaxsample.tracing.staging import spec, stage_scalar

pytestmark = pytest.mark.lenient
ROWS, SIZE = 150, 3
MODELS = {
    "logistic, Laplace": (
        lambda rng, mean: rng.random(ROWS) < 1 / (1 + np.exp(-mean)),
        lambda y, mean, b: (y * mean - jnp.log(1 + jnp.exp(mean))).sum() - jnp.abs(b).sum(),
    ),
    "probit, Student": (
        lambda rng, mean: rng.normal(mean) > 0,
        lambda y, mean, b: st.norm.logcdf((2 * y - 1) * mean).sum() + st.t.logpdf(b, 3).sum(),
    ),
    "Poisson, normal": (
        lambda rng, mean: rng.poisson(np.exp(mean)),
        lambda y, mean, b: st.poisson.logpmf(y, jnp.exp(mean)).sum() - b @ b / 50,
    ),
    "negative binomial, flat": (
        lambda rng, mean: rng.negative_binomial(4, 4 / (4 + np.exp(mean))),
        lambda y, mean, b: (y * mean - (y + 4) * jnp.log(4 + jnp.exp(mean))).sum(),
    ),
    "robust, normal": (
        lambda rng, mean: mean + rng.standard_t(3, ROWS) + 30 * (rng.random(ROWS) < 0.05),
        lambda y, mean, b: st.t.logpdf(y, 4, mean).sum() - b @ b / 50,
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_hat_is_above_and_the_squeeze_below_on_random_regressions(name):
    simulate, model = MODELS[name]
    exact = jax.jit(jax.vmap(lambda b, x, y: model(y, x @ b, b), (0, None, None)))
    for seed in range(12):
        rng = np.random.default_rng(seed)
        scales = np.exp(rng.normal(size=SIZE))
        x = (rng.standard_t(6, (ROWS, SIZE)) + rng.normal(size=SIZE)) * scales
        y = simulate(rng, x @ (0.3 * rng.normal(size=SIZE) / scales)).astype(float)
        init, domain = checked(np.zeros(SIZE), None)
        target = Target.of(lambda b, x=x, y=y: model(y, x @ b, b), init, domain)
        shells = certified_shells(target, init)
        assert shells.status == 0 and shells.log_acceptance > np.log(0.01), seed

        piece = shells.pieces.at(jnp.arange(4, 400).repeat(100))
        shells, piece = jax.device_get((shells, piece))
        log_radius = np.float32(rng.uniform(piece.lower, piece.upper))
        z = rng.normal(size=(len(log_radius), SIZE))
        z *= (np.exp(log_radius) / np.linalg.norm(z, axis=1))[:, None]
        with jax.enable_x64(True):
            values = np.asarray(exact(shells.modes.centre[0] + z @ shells.modes.factor[0].T, x, y))
        values = (
            values - shells.log_height + log_jacobian(log_radius, shells.modes.log_volume[0], SIZE)
        )
        excess, counts = values - np.asarray(piece.log_hat_at(log_radius)), np.isfinite(values)
        assert excess[counts].max() <= 0, seed
        assert np.all((excess >= np.asarray(piece.log_squeeze - piece.log_hat))[counts]), seed


X, Y = np.random.default_rng(0).normal(size=(7, 3)), np.array([0.0, 1, 1, 0, 1, 0, 1])
GROUP, P = np.array([0, 1, 1, 0, 0, 1, 0]), np.eye(3) + 0.3
HOLES, BEYOND = np.where(Y[:, None] > 0, X, np.nan), np.array([0, 1, 2, 5])


def by_hand(b):
    p = jnp.exp(X @ b) / (1 + jnp.exp(X @ b))
    return jnp.sum(Y * jnp.log(p) + (1 - Y) * jnp.log(1 - p))


REGRESSIONS = {
    "einsum": lambda b: log_sigmoid(jnp.einsum("ij,j->i", X, b)).sum(),
    "vmap": lambda b: jax.vmap(lambda x, y: st.bernoulli.logpmf(y, sigmoid(x @ b)))(X, Y).sum(),
    "columns": lambda b: log_sigmoid(b[0] + b[1] * X[:, 1] + b[2] * X[:, 2]).mean() * 7,
    "weights and offsets": lambda b: (Y + 1) @ st.poisson.logpmf(Y, 2 * jnp.exp(X @ b + GROUP)),
    "groups": lambda b: st.t.logpdf(Y, 3, b[GROUP] + b[2] * X[:, 0]).sum(),
    "a column vector": lambda b: jnp.log(sigmoid(X @ b[:, None]).squeeze()).sum(),
    "by hand": by_hand,
    "quadratic": lambda b: -b @ P @ b - (Y - X @ b) @ (Y - X @ b),
    "missing data": lambda b: jnp.where(Y > 0, -((np.where(Y, Y, np.nan) - X @ b) ** 2), 0).sum(),
    "masked rows of NaN": lambda b: jnp.where(Y > 0, HOLES @ b - jnp.exp(HOLES @ b), 0).sum(),
    "an index out of range": lambda b: b[BEYOND].sum() - jnp.exp(b)[BEYOND].sum(),
    "the same, in a product": lambda b: -b[BEYOND] @ b[BEYOND[::-1]] - b @ b,
    "NumPyro": lambda b: distributions.Bernoulli(logits=X @ b).log_prob(Y).sum(),
}
OTHERS = {
    "an unknown scale": lambda b: st.norm.logpdf(Y, X[:, :2] @ b[:2], jnp.exp(b[2])).sum(),
    "a function of a sum": lambda b: -jnp.log1p(jnp.sum(b**2)),
    "a product of terms": lambda b: jnp.sum(jnp.sin(X @ b) * jnp.cos(X[::-1] @ b)),
    "a cubic": lambda b: b[0] * b[1] * b[2],
    "no rows": lambda b: log_sigmoid(X[:0] @ b).sum(),
    "a moving index": lambda b: jnp.sum(jnp.sort(b) * np.arange(3)),
}


@pytest.mark.parametrize("name", REGRESSIONS)
def test_the_form_that_is_read_is_the_function(name):
    fn = stage_scalar(REGRESSIONS[name], spec((3,)))
    assert is_regression(fn)
    model, points = as_regression(fn), np.random.default_rng(1).normal(size=(9, 3)).astype("f")
    read = lambda b: model.linear @ b + model.terms(model.predictors(b)).sum()
    assert np.ptp(jax.jit(jax.vmap(lambda b: fn(b) - read(b)))(points)) < 1e-4


@pytest.mark.parametrize("name", OTHERS)
def test_nothing_else_is_taken_for_a_regression(name):
    assert not is_regression(stage_scalar(OTHERS[name], spec((3,))))


def test_rows_of_nan_that_have_weight_give_up_the_form():
    fn = stage_scalar(lambda b: -jnp.nansum((Y - HOLES @ b) ** 2), spec((3,)))
    assert is_regression(fn) and not as_regression(fn).is_finite()


def test_a_misreading_that_shows_only_far_out_gives_up_the_proof(monkeypatch):
    near = lambda b: -jnp.sum(b**2) / 2
    heavy = lambda b: jnp.maximum(near(b), -100 - jnp.abs(b).sum())
    init, domain = checked(np.zeros(SIZE), None)
    model = as_regression(Target.of(near, init, domain).fn)
    monkeypatch.setattr(certified, "as_regression", lambda _: model)
    assert certified_shells(Target.of(near, init, domain), init).status == 0
    assert certified_shells(Target.of(heavy, init, domain), init).status != 0


def test_the_table_is_above_its_profile_in_the_wide_parts_near_the_centre():
    flat, steep = jnp.zeros(len(RADII)), jnp.full(len(RADII), 100.0)
    piece = as_pieces(Profile(flat, flat, steep), None, 0.0, 2).at(jnp.arange(4).repeat(200))
    log_radius = piece.lower + (piece.upper - piece.lower) * np.tile(np.linspace(0, 1, 200), 4)
    profile = -100 * (np.exp(log_radius) / RADII[0]) ** 2 + log_jacobian(log_radius, 0.0, 2)
    assert np.all(piece.log_hat_at(log_radius) >= profile - 1e-4)
