"""Log-densities as people in different fields write them, careless forms included.

Each is written once, for JAX or for NumPy and SciPy. It comes with its domain, and with a grid that
holds its mass; or, if it is no density, with words that a message on the cause must hold.
"""

import math

import numpy as np

INF = np.inf
LINE, POSITIVE, UNIT = (-INF, INF), (0, INF), (0, 1)

_rng = np.random.default_rng(0)
LIFE = _rng.weibull(1.5, 30) * 1000
CENSORED, LIFE = LIFE > 1200, np.minimum(LIFE, 1200)
X = _rng.normal(size=200)
YES = (_rng.random(200) < 1 / (1 + np.exp(-1.5 * X))).astype(int)
COUNTS = _rng.poisson(np.exp(0.5 * X + 1))
RETURNS = _rng.standard_t(4, 500) * 0.01
MANY, FEW = _rng.normal(5, 2, 400), _rng.normal(5, 2, 25)
DESIGN = _rng.normal(size=(25, 3))
ENERGY, FLUX = np.array([1.0, 2, 5, 10, 20, 50]), np.array([0.0, 3, 10, 4, 1, 0])


def even(a, b, points=20_001):
    return np.linspace(a, b, points)


def wide(a, b):
    return np.geomspace(a, b, 20_001)


def tails(a, b):
    return np.sinh(even(np.arcsinh(a), np.arcsinh(b)))


def astronomy(xp, special, stats):
    log, exp, where = xp.log, xp.exp, xp.where

    def kroupa(m):
        heavy = -1.3 * np.log(0.5 / 0.08) - 2.3 * log(m / 0.5)
        return where(m < 0.08, -0.3 * log(m / 0.08), where(m < 0.5, -1.3 * log(m / 0.08), heavy))

    def band(e):
        soft, hard = (e / 100) ** -1 * exp(-e / 300), 3.9**1.3 * exp(-1.3) * (e / 100) ** -2.3
        return log(where(e < 390, soft, hard))

    def king(r):
        return log(r * (1 / xp.sqrt(1 + r**2) - 1 / xp.sqrt(1 + 30**2)) ** 2)

    planck = lambda v: 3 * log(v) - log(xp.expm1(6.626e-34 * v / (1.38e-23 * 5778)))
    parallax = lambda r: 2 * log(r) - r / 1350 - 0.5 * ((1 / r - 2e-4) / 1e-4) ** 2
    return {
        "schechter": (lambda x: -1.25 * log(x / 1e10) - x / 1e10, (1e7, INF), wide(1e7, 1e12)),
        "kroupa": (kroupa, (0.01, 150), wide(0.01, 150)),
        "salpeter in kg": (lambda m: -2.35 * log(m), (2e29, 2e32), wide(2e29, 2e32)),
        "nfw": (lambda r: log(r**2 / (r / 20 * (1 + r / 20) ** 2)), (0, 200), wide(1e-5, 200)),
        "parallax": (parallax, POSITIVE, wide(100, 1e5)),
        "planck in SI": (planck, POSITIVE, wide(1e10, 6e15)),
        "sersic": (lambda r: log(r) - 7.669 * (r / 3) ** (1 / 4), POSITIVE, wide(1e-8, 1e5)),
        "plummer": (lambda q: log(q**2 * (1 - q**2) ** 3.5), UNIT, even(0, 1)),
        "band": (band, (10, INF), wide(10, 1e8)),
        "king": (king, (0, 30), even(0, 30)),
    }


def physics(xp, special, stats):
    log, exp, sqrt = xp.log, xp.exp, xp.sqrt

    def crystal_ball(x):
        return xp.where(x > -1.5, -(x**2) / 2, log(8 * math.exp(-1.125) * (0.5 - x) ** -3))

    def klein_nishina(c):
        ratio = 1 / (1 + 20 * (1 - c))
        return log(ratio**2 * (ratio + 1 / ratio - 1 + c**2))

    maxwell = lambda v: log(v**2 * exp(-4.65e-26 * v**2 / (2 * 1.38e-23 * 300)))
    z_boson = lambda m: -log((m**2 - 91.1876**2) ** 2 + 91.1876**2 * 2.4952**2)
    argus = lambda m: log(m * sqrt(1 - (m / 5.29) ** 2)) - 20 * (1 - (m / 5.29) ** 2)
    decay = lambda t: log(sqrt(t**2 + 2 * t * 0.511) * (0.782 - t) ** 2 * (t + 0.511))
    rice = lambda r: log(r * exp(-(r**2 + 9) / 2) * special.i0(3 * r))
    return {
        "maxwell": (maxwell, POSITIVE, even(0, 3000)),
        "breit-wigner": (z_boson, POSITIVE, wide(1e-2, 1e5)),
        "crystal ball": (crystal_ball, LINE, tails(-3e3, 10)),
        "argus": (argus, (5.2, 5.29), even(5.2, 5.29)),
        "moyal": (lambda x: -(x + exp(-x)) / 2, LINE, even(-6, 60)),
        "klein-nishina": (klein_nishina, (-1, 1), even(-1, 1)),
        "beta decay": (decay, (0, 0.782), even(0, 0.782)),
        "cross section": (lambda s: -0.5 * ((s - 3e-20) / 1e-20) ** 2, POSITIVE, even(0, 1e-19)),
        "single slit": (lambda x: log(xp.sinc(x) ** 2), (-20, 20), even(-20, 20)),
        "watt": (lambda e: -e / 0.988 + log(xp.sinh(sqrt(2.249 * e))), POSITIVE, even(0, 50)),
        "spectrum": (lambda e: log(xp.interp(e, ENERGY, FLUX)), (1, 50), even(1, 50)),
        "fermi": (lambda e: 0.5 * log(e) - log(exp((e - 7) / 0.025) + 1), POSITIVE, even(0, 9)),
        "von mises": (lambda a: 500 * xp.cos(a - 3), (-np.pi, np.pi), even(-np.pi, np.pi)),
        "rice": (rice, POSITIVE, even(0, 12)),
    }


def finance(xp, special, stats):
    log, normal = xp.log, stats.norm

    def merton(r):
        weights = [math.exp(-0.5) * 0.5**k / math.factorial(k) for k in range(5)]
        sds = [math.sqrt(1e-4 + 0.01 * k) for k in range(5)]
        return log(sum(weights[k] * normal.pdf(r, -0.1 * k, sds[k]) for k in range(5)))

    def garch(alpha):
        variance, total = 1e-4, 0
        for r in RETURNS[:12]:
            total += -0.5 * log(variance) - r**2 / (2 * variance)
            variance = 2e-5 + alpha * r**2 + 0.6 * variance
        return total

    def vasicek(x):
        return special.ndtri(x) ** 2 / 2 - (math.sqrt(0.8) * special.ndtri(x) + 2.05) ** 2 / 0.4

    price = lambda s: -((log(s / 100) - 0.03) ** 2) / (2 * 0.04) - log(s)
    freedom = lambda nu: xp.sum(stats.t.logpdf(RETURNS, nu, 0, 0.01)) - nu / 30
    gev = lambda x: xp.where(
        x < 1 / 0.3, 7 / 3 * log(1 - 0.3 * x) - (1 - 0.3 * x) ** (10 / 3), -INF
    )
    return {
        "log-normal price": (price, POSITIVE, wide(10, 1000)),
        "degrees of freedom": (freedom, (2, INF), even(2, 30, 2001)),
        "merton": (merton, LINE, even(-2, 1.5, 3001)),
        "excess loss": (lambda x: -3.5 * log(1 + 0.4 * x / 1e6), POSITIVE, wide(0.1, 1e13)),
        "extreme value": (gev, LINE, even(-6, 1 / 0.3)),
        "vasicek": (vasicek, UNIT, wide(1e-12, 0.999)),
        "garch": (garch, (0, 0.4), even(0, 0.4, 2001)),
        "skewed": (lambda x: log(normal.pdf(x) * normal.cdf(5 * x)), LINE, even(-2, 7, 2001)),
    }


def reliability(xp, special, stats):
    log, sqrt = xp.log, xp.sqrt

    def weibull(k):
        hazards = log(k / 1000) + (k - 1) * np.log(LIFE / 1000)
        return xp.sum((1 - CENSORED) * hazards - (LIFE / 1000) ** k)

    def change_point(t):
        rate = xp.where(np.arange(20) < t, 2.0, 4.0)
        return xp.sum(COUNTS[:20] * log(rate) - rate)

    bathtub = lambda t: log(0.05 / sqrt(t) + 3 * t**2 / 1e6) - 0.1 * sqrt(t) - (t / 100) ** 3
    fatigue = lambda t: log(sqrt(t) + 1 / sqrt(t)) - log(t) - (t + 1 / t - 2) / 0.5
    gompertz = lambda t: log(1e-4 * xp.exp(0.09 * t)) - 1e-4 / 0.09 * (xp.exp(0.09 * t) - 1)
    return {
        "weibull shape": (weibull, POSITIVE, even(0.1, 6)),
        "bathtub": (bathtub, POSITIVE, wide(1e-12, 500)),
        "fatigue": (fatigue, POSITIVE, wide(1e-2, 100)),
        "failure rate": (lambda r: 3 * log(r) - r * 2_000_000_000, POSITIVE, wide(1e-12, 3e-8)),
        "gompertz": (gompertz, POSITIVE, even(0, 130)),
        "change point": (change_point, (0, 20), even(0, 20)),
    }


def regression(xp, special, stats):
    log, exp = xp.log, xp.exp

    def logistic(b):
        p = 1 / (1 + exp(-b * X))
        return xp.sum(YES * log(p) + (1 - YES) * log(1 - p))

    def dispersion(r):
        choose = special.gammaln(COUNTS + r) - special.gammaln(r)
        return xp.sum(choose + r * log(r / (r + 3)) + COUNTS * log(3 / (r + 3))) - r / 10

    probit = lambda b: xp.sum(stats.norm.logcdf((2 * YES - 1) * b * X)) - b**2 / 200
    cox = lambda b: xp.sum(b * X[:30] - log(xp.cumsum(exp(b * X[:30]))))
    linear = lambda b: -xp.sum((FEW - DESIGN @ xp.array([b, 1, 2])) ** 2) / 50
    return {
        "logistic": (logistic, LINE, even(0, 4)),
        "probit": (probit, LINE, even(0, 3, 2001)),
        "poisson": (lambda b: xp.sum(COUNTS * (b * X + 1) - exp(b * X + 1)), LINE, even(0, 1)),
        "dispersion": (dispersion, POSITIVE, even(0.5, 30, 2001)),
        "cox": (cox, LINE, even(-3, 3)),
        "linear": (linear, LINE, even(-10, 10)),
        "separation": (lambda b: -xp.sum(xp.log1p(exp(-b * abs(X)))), LINE, "mass|tail"),
    }


def careless(xp, special, stats):
    log, exp, where, pdf = xp.log, xp.exp, xp.where, stats.norm.pdf
    return {
        "shape (1,)": (lambda x: -((x - np.array([3])) ** 2), LINE, even(-3, 9)),
        "python ints": (lambda p: 7 * log(p) + 3 * log(1 - p), (0, 1), even(0, 1)),
        "an int": (lambda x: 0, (2, 5), even(2, 5)),
        "numpy scalars": (lambda x: -np.float64(2) * abs(x - np.int64(3)), LINE, even(-9, 15)),
        "a small product": (lambda m: log(xp.prod(pdf(FEW, m, 2))), LINE, even(1, 9, 2001)),
        "a product that underflows": (lambda m: log(xp.prod(pdf(MANY, m, 2))), LINE, "underflow"),
        "a constant that underflows": (lambda x: log(1e-50 * exp(-x)), POSITIVE, "underflow"),
        "not a logarithm": (pdf, LINE, "right sign"),
        "the wrong sign": (lambda m: xp.sum((FEW - m) ** 2) / 8, LINE, "right sign"),
        "a NaN branch": (lambda x: where(x > 0, 2 * log(x) - x, -INF), LINE, even(0, 40)),
        "a NaN root": (lambda x: where(x > 0, -xp.sqrt(x), x), LINE, tails(-40, 2000)),
        "a mask": (lambda x: log((x > 0) * exp(-x)), LINE, even(0, 30)),
        "scale 1e20": (lambda x: -0.5 * ((x - 3e20) / 1e20) ** 2, LINE, even(-4e20, 1e21)),
        "scale 1e-20": (lambda x: -abs(x) / 1e-20, LINE, even(-3e-19, 3e-19)),
        "no domain": (lambda s: -26 * log(s) - 50 / s**2, LINE, even(0.5, 8)),
    }


def corpus(xp, special, stats):
    fields = astronomy, physics, finance, reliability, regression, careless
    return {name: case for field in fields for name, case in field(xp, special, stats).items()}
