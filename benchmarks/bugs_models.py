"""Models shaped as the BUGS examples, each in JAX and in JAGS, with data made from a seed."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats as st
from scipy.special import expit

POSITIVE = (0, np.inf)


class Model(NamedTuple):
    logdensity: Callable
    init: dict
    domains: dict
    of_interest: list[str]
    jags: str
    data: dict


def vague(precision):
    return st.gamma.logpdf(precision, 1e-3, scale=1e3)


def normal(x, mean, precision):
    return st.norm.logpdf(x, mean, 1 / jnp.sqrt(precision)).sum()


def binomial(successes, trials, logit):
    return st.binom.logpmf(successes, trials, jax.nn.sigmoid(logit)).sum()


def rats_data(rng, groups=30):
    x = np.arange(8.0, 37, 7)
    lines = rng.normal(242, 15, (groups, 1)) + rng.normal(6.2, 0.5, (groups, 1)) * (x - 22)
    return {"x": x, "Y": rng.normal(lines, 6)}


def rats(x, Y):
    """A growth line for each animal."""

    def logdensity(s):
        lines = s["a"][:, None] + s["b"][:, None] * (x - 22)[None]
        effects = normal(s["a"], s["ac"], s["ta"]) + normal(s["b"], s["bc"], s["tb"])
        priors = normal(s["ac"], 0, 1e-6) + normal(s["bc"], 0, 1e-6)
        return normal(Y, lines, s["tc"]) + effects + priors + sum(vague(s[t]) for t in precisions)

    precisions = dict.fromkeys(["ta", "tb", "tc"], 1.0)
    init = {"a": np.full(len(Y), 250.0), "b": np.full(len(Y), 6.0), "ac": 150.0, "bc": 10.0}
    jags = """for (i in 1:length(Y[,1])) {
        for (j in 1:5) { Y[i,j] ~ dnorm(a[i] + b[i] * (x[j] - 22), tc) }
        a[i] ~ dnorm(ac, ta); b[i] ~ dnorm(bc, tb) }
      ac ~ dnorm(0, 1e-6); bc ~ dnorm(0, 1e-6)
      ta ~ dgamma(1e-3, 1e-3); tb ~ dgamma(1e-3, 1e-3); tc ~ dgamma(1e-3, 1e-3)"""
    domains, of_interest = dict.fromkeys(precisions, POSITIVE), ["ac", "bc", *precisions]
    return Model(logdensity, init | precisions, domains, of_interest, jags, {"x": x, "Y": Y})


def seeds_data(rng, plates=21):
    x1, x2, n = np.arange(plates) // 11, np.arange(plates) // 5 % 2, rng.integers(5, 80, plates)
    logit = -0.55 + 0.1 * x1 + 1.35 * x2 - 0.8 * x1 * x2 + rng.normal(0, 0.35, plates)
    return {"r": rng.binomial(n, expit(logit)), "n": n, "x1": x1, "x2": x2}


def seeds(r, n, x1, x2):
    """A logistic regression with an effect for each plate."""

    def logdensity(s):
        logit = s["a0"] + s["a1"] * x1 + s["a2"] * x2 + s["a12"] * x1 * x2 + s["b"]
        priors = sum(st.norm.logpdf(s[a], 0, 1000) for a in coefficients)
        return binomial(r, n, logit) + st.norm.logpdf(s["b"], 0, s["sd"]).sum() + priors

    coefficients = dict.fromkeys(["a0", "a1", "a2", "a12"], 0.0)
    jags = """for (i in 1:length(n)) {
        logit(p[i]) <- a0 + a1 * x1[i] + a2 * x2[i] + a12 * x1[i] * x2[i] + b[i]
        r[i] ~ dbin(p[i], n[i]); b[i] ~ dnorm(0, 1 / sd^2) }
      a0 ~ dnorm(0, 1e-6); a1 ~ dnorm(0, 1e-6); a2 ~ dnorm(0, 1e-6); a12 ~ dnorm(0, 1e-6)
      sd ~ dunif(0, 10)"""
    init, data = {"b": np.zeros(len(n)), "sd": 1.0}, {"r": r, "n": n, "x1": x1, "x2": x2}
    return Model(
        logdensity, init | coefficients, {"sd": (0, 10)}, [*coefficients, "sd"], jags, data
    )


def blocker_data(rng, trials=22):
    n, mu = np.exp(rng.uniform(3.6, 7.6, trials)).astype(int), rng.normal(-2.2, 0.5, trials)
    treated = rng.binomial(n, expit(mu + rng.normal(-0.25, 0.11, trials)))
    return {"rc": rng.binomial(n, expit(mu)), "nc": n, "rt": treated, "nt": n}


def blocker(rc, nc, rt, nt):
    """A meta-analysis of trials."""

    def logdensity(s):
        arms = binomial(rc, nc, s["mu"]) + binomial(rt, nt, s["mu"] + s["delta"])
        effects = normal(s["mu"], 0, 1e-5) + normal(s["delta"], s["d"], s["tau"])
        return arms + effects + normal(s["d"], 0, 1e-6) + vague(s["tau"])

    jags = """for (i in 1:length(nc)) {
        rc[i] ~ dbin(pc[i], nc[i]); logit(pc[i]) <- mu[i]; mu[i] ~ dnorm(0, 1e-5)
        rt[i] ~ dbin(pt[i], nt[i]); logit(pt[i]) <- mu[i] + delta[i]; delta[i] ~ dnorm(d, tau) }
      d ~ dnorm(0, 1e-6); tau ~ dgamma(1e-3, 1e-3)"""
    init = {"mu": np.zeros(len(nc)), "delta": np.zeros(len(nc)), "d": 0.0, "tau": 1.0}
    data = {"rc": rc, "nc": nc, "rt": rt, "nt": nt}
    return Model(logdensity, init, {"tau": POSITIVE}, ["d", "tau"], jags, data)


def dyes_data(rng):
    return {"y": rng.normal(rng.normal(1527, 42, (6, 1)), 50, (6, 5))}


def dyes(y):
    """Variance between batches and within them."""

    def logdensity(s):
        levels = normal(y, s["mu"][:, None], s["within"]) + normal(s["mu"], s["m"], s["between"])
        return levels + normal(s["m"], 0, 1e-10) + vague(s["within"]) + vague(s["between"])

    jags = """for (i in 1:6) { mu[i] ~ dnorm(m, between)
        for (j in 1:5) { y[i,j] ~ dnorm(mu[i], within) } }
      m ~ dnorm(0, 1e-10); within ~ dgamma(1e-3, 1e-3); between ~ dgamma(1e-3, 1e-3)"""
    init = {"mu": np.full(6, 1500.0), "m": 1500.0, "within": 1.0, "between": 1.0}
    domains = dict.fromkeys(["within", "between"], POSITIVE)
    return Model(logdensity, init, domains, ["m", *domains], jags, {"y": y})


def salm_data(rng):
    x = np.array([0, 10, 33, 100, 333, 1000.0])
    log_rate = 2.2 + 0.31 * np.log(x + 10) - 1e-3 * x
    return {"x": x, "y": rng.poisson(np.exp(rng.normal(log_rate[:, None], 0.25, (6, 3))))}


def salm(x, y):
    """A Poisson regression with an effect for each plate."""

    def logdensity(s):
        line = s["a"] + s["b"] * np.log(x + 10) + s["g"] * x
        counts = st.poisson.logpmf(y, jnp.exp(line[:, None] + s["e"])).sum()
        priors = sum(normal(s[name], 0, 1e-6) for name in "abg") + vague(s["tau"])
        return counts + normal(s["e"], 0, s["tau"]) + priors

    jags = """for (i in 1:6) { for (j in 1:3) { y[i,j] ~ dpois(m[i,j]); e[i,j] ~ dnorm(0, tau)
        log(m[i,j]) <- a + b * log(x[i] + 10) + g * x[i] + e[i,j] } }
      a ~ dnorm(0, 1e-6); b ~ dnorm(0, 1e-6); g ~ dnorm(0, 1e-6); tau ~ dgamma(1e-3, 1e-3)"""
    init = dict.fromkeys("abg", 0.0) | {"e": np.zeros((6, 3)), "tau": 0.1}
    return Model(logdensity, init, {"tau": POSITIVE}, [*"abg", "tau"], jags, {"x": x, "y": y})


def dugongs_data(rng):
    x = np.sort(np.exp(rng.uniform(0, 3.45, 27)))
    return {"x": x, "Y": rng.normal(2.65 - 0.97 * 0.86**x, 0.1)}


def dugongs(x, Y):
    """A growth curve, which is not linear in `g`."""

    def logdensity(s):
        priors = normal(s["a"], 0, 1e-6) + normal(s["b"], 0, 1e-6) + vague(s["tau"])
        return normal(Y, s["a"] - s["b"] * s["g"] ** x, s["tau"]) + priors

    jags = """for (i in 1:length(x)) { Y[i] ~ dnorm(a - b * g^x[i], tau) }
      a ~ dnorm(0, 1e-6); b ~ dnorm(0, 1e-6); g ~ dunif(0.5, 1); tau ~ dgamma(1e-3, 1e-3)"""
    init, domains = {"a": 1.0, "b": 1.0, "g": 0.9, "tau": 1.0}, {"g": (0.5, 1), "tau": POSITIVE}
    return Model(logdensity, init, domains, list(init), jags, {"x": x, "Y": Y})


MODELS = {
    rats: rats_data,
    seeds: seeds_data,
    blocker: blocker_data,
    dyes: dyes_data,
    salm: salm_data,
    dugongs: dugongs_data,
}
