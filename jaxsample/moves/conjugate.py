"""Exact draws from a conditional that is a normal, a gamma, a beta or a Dirichlet.

An entry that cannot take its draw, because that is outside its domain or because the gamma's two
trials both failed, stays where it is. The chance of that does not depend on where it is, so the
conditional is still invariant. If some terms are not of the family, as a half-Cauchy prior on a
scale is not, the draw is a proposal, and those terms alone decide on it. A draw that rounds onto
0 or 1 is put on the last float before it.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsample.analysis.conjugacy import Facts, coefficient, forms_of
from jaxsample.analysis.forms import LOG, LOG_COMPLEMENT, OUTSIDE
from jaxsample.analysis.terms import Conditional, Sites, terms_of
from jaxsample.core.floats import is_float, limits, real
from jaxsample.core.record import static
from jaxsample.moves.updates import Model, Noise, Site, Step, Update
from jaxsample.random import truncated_normal
from jaxsample.trials.transforms import log1p_after

_TRIALS = 2  # of a gamma: together they fail less than once in 400
_OFTEN = 0.01  # a smaller share of the mass is lost in the noise of most runs


class Conjugate(Update):
    """For a site whose entries are independent, and whose terms have a form."""

    facts: Facts = static()
    statistics: tuple[float | str, ...] = static()
    truncated: bool = static()  # by its domain or by a mask, so that draws may often be of no use
    others: tuple[int, ...] = static(default=())  # the places of the terms of no such form

    family = ""

    @property
    def label(self) -> str:
        if self.others:
            return f"{self.family} proposal"
        return f"truncated {self.family}" if self.truncated else self.family

    def needs(self, model: Model, like: Sites, warming: bool) -> tuple[int, int]:
        normals, log_uniforms = self.needs_for(x := like[self.names[0]])
        return normals, log_uniforms + x.size * bool(self.others)

    def needs_for(self, x: Any) -> tuple[int, int]:
        """For a draw shaped as `x`."""
        raise NotImplementedError

    def draw(self, natural: dict[Any, Array], site: Site, noise: Noise) -> tuple[Array, Any]:
        """From each statistic's coefficient: a draw, NaN if there is none; and if it is proper."""
        raise NotImplementedError

    def conditional(self, model: Model, state: Sites) -> Conditional:
        """A simplex's mask couples its entries, so it is left out, and tested afterwards."""
        (name,) = self.names
        return Conditional(model.joint, state, name, unmasked=model.sites[name].simplex)

    def coefficients(self, conditional: Conditional, x: Array | None = None) -> dict[Any, Array]:
        """Of each statistic, shaped as the site. Only that of `OUTSIDE` depends on `x`."""
        found = enumerate(forms_of(conditional, self.facts, x))
        forms = [None if i in self.others else form for i, form in found]
        shape = conditional.state[self.names[0]].shape
        return {s: coefficient(conditional, forms, s).reshape(shape) for s in self.statistics}

    def move(
        self, model: Model, state: Sites, noise: Noise, tuning: Any, gain: Array | None
    ) -> Step:
        (name,), conditional = self.names, self.conditional(model, state)
        old, site = state[name], model.sites[name]
        new, proper = self.draw(self.coefficients(conditional), site, noise)
        accept = site.has_room_for(new)
        if site.simplex:
            accept = jnp.all(accept, -1, keepdims=True)
        new = jnp.where(accept, new, old)
        if site.simplex:
            accept &= model.given(state, name).total({name: new}) > -jnp.inf
        if OUTSIDE in self.statistics:
            accept &= self.coefficients(conditional, new)[OUTSIDE] == 0
        if self.others:
            log_ratio = conditional.by_entry(new, self.others).reshape(old.shape)
            accept &= (noise.log_uniform(*old.shape) < log_ratio) & (log_ratio < jnp.inf)
        improper = False if self.truncated or self.others else ~jnp.all(proper)
        rate = jnp.mean(accept, dtype=real())
        return Step({name: jnp.where(accept, new, old)}, rate, 0.0, improper)

    def rounded(self, model: Model, draws: Sites) -> Any:
        """A site that holds its logarithm, such as its own shape parameter, then reads it wrong."""
        (name,), terms = self.names, terms_of(model.joint.program, self.names, False)
        felt = any(is_float(draws[other]) for other in terms.sites_in(terms.values) - {name})
        at_an_end = draws[name] == limits().tiny
        if LOG_COMPLEMENT in self.statistics:
            at_an_end |= draws[name] == 1 - limits().epsneg
        return felt and LOG in self.statistics and jnp.mean(at_an_end, dtype=real()) > _OFTEN


class Normal(Conjugate):
    """The statistics x and x**2."""

    family = "normal"

    def needs_for(self, x: Any) -> tuple[int, int]:
        return x.size, 0

    def draw(self, natural: dict[Any, Array], site: Site, noise: Noise) -> tuple[Array, Any]:
        precision = -2 * natural[2.0]
        mean, sd = natural[1.0] / precision, lax.rsqrt(precision)
        if not site.bounded:
            return mean + sd * noise.normal(*mean.shape), ~(precision <= 0)
        lower, upper = ((end - mean) / sd for end in site.domain)
        return mean + sd * truncated_normal(noise.stream().key(), lower, upper), True


class Gamma(Conjugate):
    """The statistics x**p and log x: a gamma in x**p, as for a precision, a variance or an sd."""

    family = "gamma"

    def needs_for(self, x: Any) -> tuple[int, int]:
        return _for_gammas(x.size)

    def draw(self, natural: dict[Any, Array], site: Site, noise: Noise) -> tuple[Array, Any]:
        power: Any = self.statistics[0]
        shape, rate = (natural[LOG] + 1) / power, -natural[power]
        log_draw = _log_gamma(shape, noise) - jnp.log(rate)
        # A rate of exactly zero is that of effects that have not yet left their start.
        x = jnp.exp(log_draw / power)
        return jnp.maximum(x, limits().tiny) if power == 1 else x, ~((shape <= 0) | (rate < 0))


class Beta(Conjugate):
    """The statistics log x and log(1 - x)."""

    family = "beta"

    def needs_for(self, x: Any) -> tuple[int, int]:
        return _for_gammas(2 * x.size)

    def draw(self, natural: dict[Any, Array], site: Site, noise: Noise) -> tuple[Array, Any]:
        shapes = jnp.stack([natural[LOG], natural[LOG_COMPLEMENT]]) + 1
        first, second = _log_gamma(shapes, noise)
        return jnp.clip(jax.nn.sigmoid(first - second), limits().tiny, 1 - limits().epsneg), ~(
            shapes <= 0
        )


class Dirichlet(Conjugate):
    """The statistic log x, on a simplex."""

    family = "dirichlet"

    def needs_for(self, x: Any) -> tuple[int, int]:
        return _for_gammas(x.size, self._trials(x))

    def draw(self, natural: dict[Any, Array], site: Site, noise: Noise) -> tuple[Array, Any]:
        shapes = natural[LOG] + 1
        shares = jax.nn.softmax(_log_gamma(shapes, noise, self._trials(shapes)))
        return jnp.maximum(shares, limits().tiny), ~(shapes <= 0)

    @staticmethod
    def _trials(x: Any) -> int:
        """A row needs all its gammas, and each trial divides their failures by 20."""
        return _TRIALS + x.shape[-1].bit_length() // 4


def _for_gammas(count: int, trials: int = _TRIALS) -> tuple[int, int]:
    return trials * count, (trials + 1) * count


def _log_gamma(shape: Array, noise: Noise, trials: int = _TRIALS) -> Array:
    """By Marsaglia and Tsang (2000), with a fixed number of trials; NaN if they all fail."""
    d = jnp.where(shape < 1, shape + 2 / 3, shape - 1 / 3)
    cube_root = jnp.full_like(d, jnp.nan)
    for _ in range(trials):
        y = noise.normal(*d.shape) * lax.rsqrt(9 * d)
        cube_root = jnp.where(
            noise.log_uniform(*d.shape) < 3 * d * log1p_after(y, 3), 1 + y, cube_root
        )
    boost = jnp.where(shape < 1, noise.log_uniform(*d.shape) / shape, 0)
    return jnp.where(shape > 0, jnp.log(d * cube_root**3) + boost, jnp.nan)
