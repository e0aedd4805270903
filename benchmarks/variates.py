"""`js.random` beside `jax.random` and NumPy's `Generator`, with a parameter for each draw."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jaxsample as js
from benchmarks.harness import Peer, Row, follow_each, follows

DRAWS, FEW = 10**6, 10**5
TARGET, AIM = 1.5, 3  # over NumPy, in float32
TARGET_IN_FLOAT64 = 1.2  # for gamma, beta and Poisson


def spread(count, low=0.3, high=30.0):
    return np.exp(np.random.default_rng(1).uniform(np.log(low), np.log(high), count))


def follows_with(family, count_of_parameters):
    def check(draws):
        draws = np.asarray(draws, float)
        law = family(*parameters(draws.size, count_of_parameters))
        # A count's place within its own step of the CDF is filled in at random.
        step = (
            law.pmf(draws) * np.random.default_rng(2).random(draws.size)
            if hasattr(law, "pmf")
            else 0
        )
        follow_each(lambda x: law.cdf(x) - step)(draws)

    return check


def parameters(count, how_many):
    return [spread(count), spread(count, 1.0)[::-1].copy()][:how_many]


def whole(draw, count, how_many):
    return given(draw, parameters(count, how_many))


def lanes(draw, count, how_many):
    return whole(lambda key, *p: jax.vmap(draw)(jax.random.split(key, count), *p), count, how_many)


def jitted(fn):
    fn, key = jax.jit(fn), jax.random.key(0)
    return lambda: fn(key)


def numpy_peer(run):
    return Peer("NumPy", run, *(() if jax.config.jax_enable_x64 else (TARGET, AIM)))


def sizes(count, low=1.0, high=1000.0):
    return spread(count, low, high).astype(np.int32)


def shares(count):
    return np.random.default_rng(3).uniform(0.05, 0.95, count)


def zipf_cdf(k, a):
    return np.where(k < 2**31 - 1, 1 - special.zeta(a, np.maximum(k, 0) + 1) / special.zeta(a), 1)


def numpy_named(name):
    return lambda rng, *values: getattr(rng, name)(*values)


# For each law: its parameters for a count of draws, its CDF, and NumPy's sampler.
LAWS = {
    "binomial": (lambda n: [sizes(n), shares(n)], stats.binom.cdf, numpy_named("binomial")),
    "negative_binomial": (
        lambda n: [spread(n), shares(n)],
        stats.nbinom.cdf,
        numpy_named("negative_binomial"),
    ),
    "hypergeometric": (
        lambda n: [sizes(n, 5), sizes(n, 5)[::-1], (sizes(n, 5) * shares(n)).astype(np.int32)],
        lambda k, good, bad, sample: stats.hypergeom.cdf(k, good + bad, good, sample),
        numpy_named("hypergeometric"),
    ),
    "zipf": (lambda n: [1 + spread(n, 0.7, 3)], zipf_cdf, numpy_named("zipf")),
    "vonmises": (
        lambda n: [np.zeros(n), spread(n)],
        lambda x, loc, kappa: stats.vonmises.cdf(x, kappa),
        numpy_named("vonmises"),
    ),
    "f": (lambda n: parameters(n, 2), stats.f.cdf, numpy_named("f")),
    "wald": (lambda n: [spread(n)], stats.invgauss.cdf, lambda rng, mean: rng.wald(mean, 1)),
    "pareto": (lambda n: [spread(n)], stats.pareto.cdf, lambda rng, b: 1 + rng.pareto(b)),
    "lognormal": (lambda n: [shares(n)], stats.lognorm.cdf, lambda rng, s: rng.lognormal(0, s)),
    "rayleigh": (
        lambda n: [spread(n)],
        lambda x, scale: stats.rayleigh.cdf(x / scale),
        numpy_named("rayleigh"),
    ),
    "weibull_min": (
        lambda n: [np.ones(n), spread(n)],
        lambda x, scale, power: stats.weibull_min.cdf(x, power),
        lambda rng, scale, power: rng.weibull(power),
    ),
    "triangular": (
        lambda n: [np.zeros(n), shares(n), np.ones(n)],
        lambda x, left, mode, right: stats.triang.cdf(x, mode),
        numpy_named("triangular"),
    ),
    "bernoulli": (lambda n: [shares(n)], stats.bernoulli.cdf, lambda r, p: r.random(p.size) < p),
}
COUNTS = {"binomial", "negative_binomial", "hypergeometric", "zipf", "bernoulli"}


def given(draw, values):
    values = [jnp.asarray(x) for x in values]
    return lambda key: draw(key, *jax.lax.optimization_barrier(values))


def follows_its_own(cdf, make_parameters, is_count):
    """The first draws, each against the law of its own parameters."""

    def check(draws):
        values = [x[:FEW] for x in make_parameters(len(draws))]
        x = np.asarray(draws, float)[:FEW]
        level = cdf(x, *values)
        if is_count:
            level -= (level - cdf(x - 1, *values)) * np.random.default_rng(2).random(x.size)
        js.testing.assert_matches(level, lambda u: u)

    return check


def has_mean(expected, statistic=lambda draws: draws):
    def check(draws):
        errors = statistic(np.asarray(draws, float)) - expected(len(draws))
        assert abs(errors.mean()) < 5 * errors.std() / np.sqrt(errors.size)

    return check


def rows_by_law(rng):
    for name, (make_parameters, cdf, numpy_draw) in LAWS.items():

        def make(count, module=js.random, name=name, make_parameters=make_parameters):
            return given(getattr(module, name), make_parameters(count))

        peers = [numpy_peer(functools.partial(numpy_draw, rng, *make_parameters(DRAWS)))]
        if name == "weibull_min":  # JAX's shares one uniform among the parameters, unless told
            theirs = functools.partial(jax.random.weibull_min, shape=(DRAWS,))
            peers += [Peer("`jax.random`", jitted(given(theirs, make_parameters(DRAWS))), 1)]
        elif hasattr(jax.random, name):
            count = FEW if name in ("binomial", "f") else DRAWS
            peers += [Peer("`jax.random`", jitted(make(count, jax.random)), 1, count=count)]
        yield Row(name, make, DRAWS, follows_its_own(cdf, make_parameters, name in COUNTS), peers)


def rows_of_choices(rng):
    def urns(count):
        p = shares(count)
        return [sizes(count), np.stack([p / 2, p / 2, (1 - p) / 2, (1 - p) / 2], -1)]

    own = follows_its_own(lambda k, n, p: stats.binom.cdf(k, n, p[:, 2]), urns, True)
    peers = [
        numpy_peer(functools.partial(rng.multinomial, *urns(DRAWS))),
        Peer("`jax.random`", jitted(given(jax.random.multinomial, urns(FEW))), 1, count=FEW),
    ]
    make = lambda count: given(js.random.multinomial, urns(count))
    yield Row("multinomial, 4 outcomes", make, DRAWS, lambda draws: own(draws[:, 2]), peers)

    for name, size, count, replace in [
        ("choice, 1e3 weights", 1000, DRAWS, True),
        ("choice, 1e6 weights", DRAWS, DRAWS, True),
        ("choice, 1e4 of 1e6 without replacement", DRAWS, 10**4, False),
    ]:
        p = spread(size) / spread(size).sum()

        def make(count, module=js.random, p=p, replace=replace):
            return given(lambda key, p: module.choice(key, p.size, (count,), replace, p), [p])

        # So few are taken without replacement that the weights left keep their CDF.
        check = follows(lambda k, p=p: np.append(0, p.cumsum())[k + 1])
        peers = [
            numpy_peer(functools.partial(rng.choice, size, count, replace, p)),
            Peer("`jax.random`", jitted(make(count, jax.random)), 1),
        ]
        yield Row(name, make, count, check, peers, scales=replace)


def rows_that_numpy_lacks(rng):
    def by_series(c, terms=200):
        rates = 2 * np.pi**2 * (np.arange(terms) + 0.5) ** 2 + c[:, None] ** 2 / 2
        return (rng.standard_exponential(rates.shape) / rates).sum(-1)

    tilts = functools.partial(spread, low=0.1, high=10)
    check = has_mean(lambda count: np.tanh(tilts(count) / 2) / (2 * tilts(count)))
    make = lambda count: given(js.random.polya_gamma, [np.ones(count), tilts(count)])
    series = Peer("NumPy, 200 terms", functools.partial(by_series, tilts(10**4)), count=10**4)
    yield Row("polya_gamma, b = 1", make, DRAWS, check, [series])

    for size, count in [(3, DRAWS), (1000, 1000)]:
        mode, cosine = (
            np.eye(size)[-1],
            special.ive(size / 2, size) / special.ive(size / 2 - 1, size),
        )

        def make(count, mode=mode):
            return given(js.random.vonmises_fisher, [mode, np.full(count, float(mode.size))])

        check = has_mean(lambda _, cosine=cosine: cosine, lambda x: x[:, -1])
        peer = Peer("SciPy", functools.partial(stats.vonmises_fisher(mode, size).rvs, count, rng))
        yield Row(f"vonmises_fisher, {size} dimensions", make, count, check, [peer])


def rows():
    rng = np.random.default_rng(0)
    target_over_numpy = TARGET_IN_FLOAT64 if jax.config.jax_enable_x64 else TARGET

    for name, family, how_many, target, aim in [
        ("gamma", stats.gamma, 1, 10, 40),
        ("beta", stats.beta, 2, 10, 40),
        ("poisson", stats.poisson, 1, 3, None),
    ]:
        ours, theirs, values = (
            getattr(js.random, name),
            getattr(jax.random, name),
            parameters(DRAWS, how_many),
        )
        for label, form in [("", whole), (", 1e6 lanes", lanes)]:
            peers = [
                Peer("`jax.random`", jitted(form(theirs, FEW, how_many)), target, aim, FEW),
                Peer("NumPy", lambda n=name, v=values: getattr(rng, n)(*v), target_over_numpy, AIM),
            ]
            make = lambda count, f=form, o=ours, h=how_many: f(o, count, h)
            yield Row(name + label, make, DRAWS, follows_with(family, how_many), peers)

    yield from rows_by_law(rng)
    yield from rows_of_choices(rng)
    yield from rows_that_numpy_lacks(rng)

    logits = jnp.zeros(10)
    scipy_names = {"normal": "norm", "exponential": "expon", "gumbel": "gumbel_r"}
    for name, law, draw in [
        *(
            (
                n,
                getattr(stats, scipy_names.get(n, n)),
                lambda f, k, s: f(k, s),
            )
            for n in ("uniform", "normal", "exponential", "cauchy", "laplace", "logistic", "gumbel")
        ),
        ("truncated_normal", stats.truncnorm(-2, 2), lambda f, k, s: f(k, -2.0, 2.0, s)),
        ("geometric", stats.geom(0.1), lambda f, k, s: f(k, 0.1, s)),
        ("categorical", stats.randint(0, 10), lambda f, k, s: f(k, logits, shape=s)),
    ]:
        for label, form in [
            ("", lambda one, count: lambda key: one(key, (count,))),
            (
                ", 1e6 lanes",
                lambda one, count: (
                    lambda key: jax.vmap(lambda k: one(k, ()))(jax.random.split(key, count))
                ),
            ),
        ]:
            ours, theirs = (
                functools.partial(draw, getattr(m, name)) for m in (js.random, jax.random)
            )
            peer = Peer("`jax.random`", jitted(form(theirs, DRAWS)), 1)
            yield Row(
                name + label,
                lambda count, f=form, o=ours: f(o, count),
                DRAWS,
                follows(law.cdf),
                [peer],
            )

    # A length that threads cannot share evenly.
    odd = DRAWS + 1
    yield Row(
        "normal, 1,000,001 draws",
        lambda count: lambda key: js.random.normal(key, count),
        odd,
        follows(stats.norm.cdf),
        [Peer("`jax.random`", jitted(lambda key: jax.random.normal(key, (odd,))), 1)],
    )
