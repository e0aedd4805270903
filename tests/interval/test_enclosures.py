"""Every point of a cell lies inside its enclosure, and small cells have small enclosures."""

import inspect

import jax
import jax.numpy as jnp
import jax.scipy.special as sp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from jax.scipy import stats

from jaxsample.analysis.rounding import rounding_error
from jaxsample.interval import evaluate
from jaxsample.interval.bounds import centres, tighten
from jaxsample.tracing.staging import spec, stage_scalar

pytestmark = [pytest.mark.lenient, pytest.mark.usefixtures("x64")]

DATA = np.array([-1.5, 0.25, 0.0, 2.0, 0.75])
KNOTS, MATRIX = np.sort(DATA), np.array([[2.0, -0.7], [-0.7, 1.0]])

LONG, SQUARE = np.random.default_rng(0).normal(size=200), np.arange(9.0).reshape(3, 3)


@jax.custom_jvp
def lying(x):
    return jnp.sin(x)


lying.defjvp(lambda x, t: (jnp.sin(*x), 0 * t[0]))


@jax.jit
def logaddexp(x, y):
    return x * jnp.cos(y)


def pair(x):
    return jnp.stack([x, jnp.sin(x)])


def by_hand(x):
    terms = -((x - DATA) ** 2)
    return terms.max() + jnp.log(jnp.sum(jnp.exp(terms - terms.max())))


UNARY = """
abs sqrt cbrt exp exp2 expm1 log log2 log10 log1p sin cos tan arcsin arccos arctan sinh cosh
tanh arcsinh arccosh arctanh floor ceil round sign square reciprocal sinc i0 nan_to_num"""
SPECIAL = "erf erfc erfinv gammaln digamma ndtr ndtri log_ndtr expit logit i0e entr"
SPECIAL += " gamma i1 i1e erfcx"
FUNCTIONS = {
    **{name: getattr(jnp, name) for name in UNARY.split()},
    **{name: getattr(sp, name) for name in SPECIAL.split()},
    **{n: getattr(jax.nn, n) for n in ("softplus", "log_sigmoid", "relu", "elu", "gelu")},
    **{f"x**{p!r}": lambda x, p=p: x**p for p in (3, 4, -1, -2, 0.3, 2.0, -3.0, -0.5)},
    "rsqrt": lax.rsqrt,
    "2**x": lambda x: 2.0**x + 0.5**x,
    "x**x": lambda x: x**x,
    "x*x": lambda x: x * x - x * (x - 1) / (x + 2),
    "mod": lambda x: x % 0.7 + jnp.fmod(x, 1.3) + x // 0.9,
    "min max": lambda x: jnp.maximum(x, -2 * x) + jnp.minimum(x**2, 1) + lax.clamp(-1.0, x, 0.5),
    "where": lambda x: jnp.where((x > 0) & ~(x >= 2) | (x <= -1), jnp.log(jnp.abs(x)), -x),
    "indicator": lambda x: (x < 1) * x + (jnp.floor(x) == 1) + (jnp.floor(x) != x),
    "select": lambda x: jnp.select([x < 0, x < 1], [x, 2 - x], 3.0),
    "piecewise": lambda x: jnp.piecewise(x, [x < 0, x > 1], [jnp.sin, jnp.cos, 2.0]),
    "cond": lambda x: lax.cond(x > 0.5, jnp.sqrt, lambda x: x**2, x),
    "scan": lambda x: lax.scan(lambda c, d: (c / 2 + d * x, c * c), x, DATA)[1].sum(),
    "fori": lambda x: lax.fori_loop(0, 5, lambda i, c: c + jnp.cos(x * jnp.array(DATA)[i]), 0.0),
    "xlogy": lambda x: jnp.sum(sp.xlogy(DATA, x) + sp.xlog1py(DATA, x)) + sp.xlogy(x, x),
    "betaln": lambda x: sp.betaln(x, 2.5) + sp.betaln(x, 2 * x),
    "gammainc": lambda x: sp.gammainc(x, 1.0) + sp.gammaincc(2.0, x) + sp.betainc(2.0, x, 0.3),
    "logaddexp": lambda x: jnp.logaddexp(-(x**2), x) + jnp.hypot(x, 2.0),
    "logsumexp": lambda x: jax.nn.logsumexp(-((x - DATA) ** 2), b=np.abs(DATA)),
    "signed logsumexp": lambda x: jax.nn.logsumexp(pair(x), b=np.array([1.0, -0.1])),
    "rows of logsumexp": lambda x: jax.nn.logsumexp(x * np.outer(DATA, DATA[:3]), 1).sum(),
    "logsumexp by hand": by_hand,
    "softmax": lambda x: jax.nn.log_softmax(x * DATA)[1],
    "reductions": lambda x: jnp.prod(x - DATA) + jnp.min(x * DATA) + jnp.cumsum(x * DATA)[3],
    "any": lambda x: jnp.any(x < DATA) * 1.0 + jnp.all(x < DATA) + jnp.sum(x > DATA),
    "dot": lambda x: pair(x) @ MATRIX @ pair(x) + jnp.linalg.norm(x - DATA),
    "solve": lambda x: jnp.linalg.solve(MATRIX, pair(x))[0],
    "normal in two": lambda x: stats.multivariate_normal.logpdf(pair(x), DATA[:2], MATRIX),
    "rearranged": lambda x: jnp.pad(jnp.tile(pair(x), 2)[::-1], 1).reshape(2, 3).T[1, 1],
    "updates": lambda x: jnp.zeros(3).at[1].set(x).at[np.array([1, 1])].add(-pair(x)).sum(),
    "look-up": lambda x: jnp.array(DATA)[jnp.floor(x).astype(int) % 5],
    "look-ups": lambda x: jnp.array(DATA)[jnp.searchsorted(KNOTS, pair(x))].sum(),
    "out of range": lambda x: (x * DATA).at[np.array([1, 9])].get(mode="fill", fill_value=5).sum(),
    "interp": lambda x: jnp.interp(x, KNOTS, DATA) + jnp.interp(pair(x), KNOTS, DATA, 3, 4).sum(),
    "polyval": lambda x: jnp.polyval(DATA, x),
    "beta": lambda x: sp.beta(x, 2.5) + sp.beta(2 * x, x),
    "polygamma": lambda x: sp.polygamma(1, x**2) + sp.polygamma(2, x**2 + 1),
    "zeta": lambda x: sp.zeta(2 + x**2, 1.0) + sp.zeta(2.0, 0.1 + x**2),
    "arctan2": lambda x: jnp.arctan2(x, -1.0) + jnp.arctan2(jnp.sin(x), x - 1) + jnp.arctan2(0, x),
    "copysign": lambda x: jnp.copysign(x - 1, x) + jnp.copysign(2.0, jnp.sin(x)),
    "ldexp": lambda x: jnp.ldexp(x, 3) + jnp.ldexp(x - DATA, jnp.floor(x).astype(int)).sum(),
    "sort": lambda x: jnp.sort(jnp.sin(x * DATA)) @ DATA + jnp.median((x - DATA) ** 2),
    "argsort": lambda x: jnp.argsort(jnp.abs(x - DATA)) @ DATA,
    "nearest": lambda x: jnp.array(DATA)[jnp.argmin(jnp.abs(x - DATA))] + jnp.argmax(x > DATA),
    "cumprod": lambda x: jnp.cumprod(x - DATA).sum(),
    "convolve": lambda x: jnp.convolve(x * DATA, pair(x)) @ np.arange(6),
    "a long table": lambda x: jnp.array(LONG)[(40 * x).astype(int)],
    "a long line": lambda x: jnp.interp(x, np.sort(LONG), LONG, "extrapolate", 2.0),
    "a masked NaN": lambda x: jnp.nan_to_num(2 * jnp.log(x) - x, nan=-9.0),
    "missing data": lambda x: jnp.nansum(stats.norm.logpdf(np.array([1, np.nan, 2]), x)),
    "fmax": lambda x: jnp.fmax(jnp.sqrt(x) ** 1.5, -1),
    "a large remainder": lambda x: lax.rem((x * 1e7).astype(jnp.int32) + 1, jnp.int32(7)),
    "integer division": lambda x: (x * 100).astype(int) // 41 - (x * 9).astype(jnp.int8) ** 2,
    "bfloat16": lambda x: x.astype(jnp.bfloat16).astype(float) - x,
    "xlogy by rows": lambda x: jax.vmap(sp.xlogy)(jnp.array(SQUARE), (x - DATA[:3]) ** 2)[1, 2],
    "logaddexp by columns": lambda x: jax.vmap(jnp.logaddexp, (1, 0))(x * SQUARE, DATA[:3])[0, 1],
    "the slope of logaddexp": lambda x: jax.jit(jax.grad(jnp.logaddexp))(x, -x),
    "the slope of a line": lambda x: jax.grad(jnp.interp)(x, KNOTS, DATA),
    "lines": lambda x: jax.vmap(jnp.interp, (None, None, 1))(x, KNOTS[:3], SQUARE) @ DATA[:3],
    "a line at integers": lambda x: jnp.interp((3 * x).astype(int), KNOTS, DATA),
    "a sorter": lambda x: jnp.searchsorted(DATA, x, sorter=np.argsort(DATA)),
    "a derivative that lies": lambda x: lying(x) + lax.stop_gradient(x**2),
    "a divisor of -0": lambda x: jnp.cbrt(jnp.exp(x) / jnp.ceil(x + 1)),
    "0 / 0": lambda x: jnp.abs(x / jnp.abs(x)),
    "a namesake": lambda x: logaddexp(x, x),
}
for _name, _family in vars(stats).items():
    if inspect.ismodule(_family) and hasattr(_family, "logpdf"):
        _parameters = inspect.signature(_family.logpdf).parameters.values()
        _shapes = [0.6, 2.5][: sum(p.default is p.empty for p in _parameters) - 1]
        if _name not in ("dirichlet", "multivariate_normal"):
            FUNCTIONS[f"stats.{_name}"] = lambda x, f=_family, s=_shapes: f.logpdf(x, *s)
FUNCTIONS["parameters"] = lambda x: stats.t.logpdf(1.0, x) + stats.gamma.logpdf(2.0, x, scale=x)


def check(fn, tight=True):
    staged = stage_scalar(fn, spec())
    assert not evaluate.operations_with_no_rule(staged)
    rng = np.random.default_rng(0)
    centre = np.concatenate([rng.normal(0, 1.5, 900), rng.integers(-3, 4, 100)])
    radius = 10.0 ** rng.uniform(-6, 1, 1000)
    points = centre[:, None] + radius[:, None] * np.linspace(-1, 1, 17)

    def cell(x):
        jet = evaluate.enclose(staged, x[0], x[-1])
        points = centres(jet, x[0], x[-1])
        seen = jax.vmap(lambda x: (staged(x), rounding_error(staged, x)))(points)
        bounds = tighten(jet, x[0], x[-1], points, *seen)
        return jet, bounds.lo, bounds.hi, jax.vmap(staged)(x)

    jet, lo, hi, values = jax.tree.map(np.asarray, jax.jit(lambda x: staged.map(x, cell))(points))
    with np.errstate(invalid="ignore"):
        slack = 1e-11 * (1 + np.nan_to_num(np.abs(values), posinf=0))
        for low, high in ((lo, hi), (jet.value.lo, jet.value.hi)):
            outside = (values < low[:, None] - slack) | (values > high[:, None] + slack)
            assert not outside.any(), points[outside.any(1)][0, [0, -1]]
        assert (lo[np.isnan(values).any(1)] == -np.inf).all(), "a squeeze over a NaN"
        rise, run = np.diff(values), np.diff(points)
        slack = 2 * slack.max(1, keepdims=True) + 1e-9 * np.abs(rise)
        wrong = (rise < jet.slope.lo[:, None] * run - slack) | (
            rise > jet.slope.hi[:, None] * run + slack
        )
        assert not (wrong & np.isfinite(rise)).any(), points[wrong.any(1)][0, [0, -1]]
        small = (radius < 1e-4) & np.isfinite(values).all(1)
        assert not tight or np.median((hi - lo)[small] - np.ptp(values[small], axis=1)) < 1e-4


# These jump within all but the very least of cells.
ROUGH = ("a large remainder", "bfloat16")


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.slow
def test_each_rule(name):
    check(FUNCTIONS[name], tight=name not in ROUGH)


@pytest.mark.parametrize(
    "family",
    [
        "Normal(0.5,2)",
        "Cauchy(0,1)",
        "Laplace(0,1)",
        "Exponential(2)",
        "Gamma(0.5,2)",
        "Beta(0.5,2)",
        "StudentT(3)",
        "LogNormal(0,1)",
        "HalfNormal(1)",
        "HalfCauchy(1)",
        "InverseGamma(2,1)",
        "Weibull(1,2)",
        "Gumbel(0,1)",
        "Logistic(0,1)",
        "Pareto(1,2)",
        "Uniform(0,1)",
        "Chi2(3)",
        "VonMises(0,2)",
        "Kumaraswamy(2,3)",
    ],
)
@pytest.mark.slow
def test_numpyro(family):
    name, arguments = family.rstrip(")").split("(")
    module = pytest.importorskip("numpyro.distributions")
    check(getattr(module, name)(*map(float, arguments.split(",")), validate_args=False).log_prob)


def composed(parts):
    unary = st.sampled_from([*UNARY.split(), *SPECIAL.split()]).map(FUNCTIONS.get)
    binary = st.sampled_from([jnp.add, jnp.subtract, jnp.multiply, jnp.divide, jnp.maximum])
    return st.builds(lambda f, a: lambda x: f(a(x)), unary, parts) | st.builds(
        lambda f, a, b: lambda x: f(a(x), b(x)), binary, parts, parts
    )


LINES = st.builds(lambda a, b: lambda x: a * x + b, *[st.sampled_from([1.0, -0.7, 0.3])] * 2)


@settings(max_examples=30)
@given(composed(composed(LINES | composed(LINES))))
@pytest.mark.slow
def test_random_compositions(fn):
    check(fn, tight=False)


@pytest.mark.parametrize("fn", [by_hand, FUNCTIONS["logsumexp"]])
def test_logsumexp_is_bounded_tightly_on_a_wide_cell(fn):
    jet = evaluate.enclose(stage_scalar(fn, spec()), jnp.array(30.0), jnp.array(1e6))
    assert float(jet.value.hi) == pytest.approx(float(fn(30.0)))


def test_an_operation_with_no_rule_is_named():
    staged = stage_scalar(lambda x: sp.expi(x) + sp.expn(2, 1.0), spec())
    assert evaluate.operations_with_no_rule(staged) == ["while"]
