"""`js.random` beside `jax.random` and NumPy's `Generator`, with a parameter for each draw."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxsample as js
from benchmarks.harness import Peer, Row, follow_each, follows

DRAWS, FEW = 10**6, 10**5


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
    values = [jnp.asarray(p) for p in parameters(count, how_many)]
    return lambda key: draw(key, *jax.lax.optimization_barrier(values))


def lanes(draw, count, how_many):
    return whole(lambda key, *p: jax.vmap(draw)(jax.random.split(key, count), *p), count, how_many)


def rows():
    rng, key = np.random.default_rng(0), jax.random.key(0)

    def jitted(fn):
        fn = jax.jit(fn)
        return lambda: fn(key)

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
                Peer("NumPy", lambda n=name, v=values: getattr(rng, n)(*v), 1, 3),
            ]
            make = lambda count, f=form, o=ours, h=how_many: f(o, count, h)
            yield Row(name + label, make, DRAWS, follows_with(family, how_many), peers)

    logits = jnp.zeros(10)
    for name, law, draw in [
        *(
            (
                n,
                getattr(stats, {"normal": "norm", "exponential": "expon"}.get(n, n)),
                lambda f, k, s: f(k, s),
            )
            for n in ("uniform", "normal", "exponential", "cauchy", "laplace", "logistic")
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
