"""A NumPyro model as a joint log-density of its latent sites, with their starts and domains."""

import dataclasses
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro import handlers
from numpyro.distributions import ExpandedDistribution, MaskedDistribution, biject_to, constraints

from jaxsample.core.floats import real
from jaxsample.core.integers import whole
from jaxsample.core.maps import OFF_THE_SIMPLEX, SIMPLEX
from jaxsample.core.record import is_concrete
from jaxsample.tracing.graph import flatten

Values = dict[str, Array]

_STARTS = 30  # tried in turn; each is scattered further than the last
_ORDERED = constraints.ordered_vector, constraints.positive_ordered_vector
_WRAPPERS = ExpandedDistribution, MaskedDistribution
_ANY_REALS = constraints.real, constraints.real_vector, constraints.real_matrix


@dataclasses.dataclass(frozen=True)
class NumPyroModel:
    """What `from_numpyro` gives.

    Attributes:
        logdensity: A dict of the latent sites in, their joint log-density with the data out.
        init: A value for each latent site.
        domains: For each latent site that has one, as `js.gibbs` takes them.
    """

    logdensity: Callable[[Values], Array]
    init: Values
    domains: dict[str, Any]


@dataclasses.dataclass(frozen=True, eq=False)
class _Joint:
    model: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    masked: frozenset[str] = frozenset()  # the sites whose support must be enforced

    def __call__(self, values: Values) -> Array:
        total, sites = jnp.zeros((), real()), self.sites(lambda site: values.get(site["name"]))
        for name, site in sites.items():
            if _is_latent(site):
                log_prob = self._latent_log_prob(site, sites)
            else:
                with numpyro.validation_enabled() if name in self.masked else nullcontext():
                    log_prob = site["fn"].log_prob(jax.tree.map(jnp.asarray, site["value"]))
            total += jnp.sum(log_prob if site["scale"] is None else site["scale"] * log_prob)
        return total

    def _latent_log_prob(self, site: Any, sites: dict[str, Any]) -> Array:
        law, stem = site["fn"], site["name"].removesuffix("_unobserved")
        # `obs_mask` leaves this site flat where there are data. There it becomes a prediction.
        while f"{stem}_observed" in sites and stem != site["name"] and isinstance(law, _WRAPPERS):
            law = law.base_dist
        with numpyro.validation_enabled(False):  # its masks would hide which entries are coupled
            log_prob = law.log_prob(site["value"])
        masked = site["name"] in self.masked
        return jnp.where(_is_supported(site), log_prob, -jnp.inf) if masked else log_prob

    def sites(self, value_of: Callable[[Any], Any], lenient: bool = False) -> dict[str, Any]:
        """The sample sites of a run in which each latent site gets `value_of(site)`.

        If `lenient`, a value that makes a bad parameter is no error.
        """

        def substitute(site: Any) -> Any:
            if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
                raise ValueError(f"the plate {site['name']!r} subsamples: give it all the data")
            return value_of(site) if _is_latent(site) else None

        model = handlers.substitute(handlers.seed(self.model, 0), substitute_fn=substitute)
        with numpyro.validation_enabled(False) if lenient else nullcontext():
            trace = handlers.trace(model).get_trace(*self.args, **self.kwargs)
        return {name: site for name, site in trace.items() if site["type"] == "sample"}


def read(model: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> NumPyroModel:
    joint = _Joint(model, args, kwargs)
    sites = joint.sites(lambda site: _start(site, np.random.default_rng(0), 0), True)
    init = _latent_values(sites)
    if not init:
        raise ValueError("the model has no latent site, so there is nothing to draw")
    moving = _moving_ends(joint, init)
    domains = {name: _domain(sites[name], *moving[name]) for name in init}
    masked = {name for name, ends in moving.items() if any(ends)}
    masked |= {name for name in init if _base(sites[name]) not in _ANY_REALS}
    joint = dataclasses.replace(joint, masked=frozenset(masked))
    return NumPyroModel(joint, _feasible(joint, init), {k: d for k, d in domains.items() if d})


def _is_latent(site: Any) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _latent_values(sites: dict[str, Any]) -> Values:
    return {name: site["value"] for name, site in sites.items() if _is_latent(site)}


def _base(site: Any) -> Any:
    """The support of one entry; or of one row, if its entries constrain each other."""
    support = site["fn"].support
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return support


def _ends(site: Any) -> tuple[Any, Any]:
    support = _base(site)
    if support is constraints.boolean or support is constraints.positive_ordered_vector:
        return 0, 1 if support is constraints.boolean else np.inf
    if getattr(support, "event_dim", 0) if support is not constraints.dependent else True:
        return -np.inf, np.inf
    return getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)


def _is_supported(site: Any) -> Array:
    """For each number of the site's log-probability."""
    support, x = _base(site), site["value"]
    if support is constraints.simplex:
        inside = jnp.all(x > 0, -1) & (jnp.abs(jnp.sum(x, -1) - 1) < OFF_THE_SIMPLEX)
    elif support in _ORDERED:
        inside = support(x)
    else:
        inside = (x >= _ends(site)[0]) & (x <= _ends(site)[1])
    return jnp.all(inside, tuple(range(support.event_dim - site["fn"].event_dim, 0)))


def _start(site: Any, rng: np.random.Generator, spread: float) -> Array:
    """The middle of a support, or a point about `spread` from it in free coordinates."""
    support, (lower, upper) = _base(site), _ends(site)
    shape = site["kwargs"]["sample_shape"] + site["fn"].shape()
    if support is constraints.simplex or support in _ORDERED:
        onto = biject_to(support)
        return onto(jnp.asarray(spread * rng.normal(size=onto.inverse_shape(shape)), real()))
    has_ends = hasattr(support, "lower_bound") or hasattr(support, "upper_bound")
    if not (has_ends or support in (constraints.real, constraints.boolean)) or support.event_dim:
        raise ValueError(
            f"the site {site['name']!r} has the support {support}, which jaxsample cannot serve. "
            "Write it as a function of sites on intervals or simplexes."
        )
    if not support.is_discrete:
        return biject_to(support)(jnp.asarray(spread * rng.normal(size=shape), real()))
    if not hasattr(support, "upper_bound") and support is not constraints.boolean:
        raise ValueError(
            f"the site {site['name']!r} is an integer with no greatest value, so it cannot be "
            "enumerated. Give it a prior on a finite range."
        )
    share = rng.uniform(size=shape) if spread else np.full(shape, 0.5)
    return jnp.floor(lower + (upper - lower + 1) * share).astype(whole())


def _moving_ends(joint: _Joint, init: Values) -> dict[str, tuple[bool, bool]]:
    """For each site, whether each end of its support depends on a latent site."""

    def ends(values: Values) -> Any:
        sites = joint.sites(lambda site: values.get(site["name"]))
        return {name: tuple(map(jnp.asarray, _ends(site))) for name, site in sites.items()}

    jaxpr, like = jax.make_jaxpr(ends, return_shape=True)(init)
    outputs = flatten(jaxpr, [True] * len(init)).outputs
    return jax.tree.unflatten(jax.tree.structure(like), [value.moving for value in outputs])


def _domain(site: Any, lower_moves: bool, upper_moves: bool) -> Any:
    """An end that moves is left infinite, and the joint's mask stands for it."""
    if _base(site) is constraints.simplex:
        return SIMPLEX
    discrete, (lower, upper) = _base(site).is_discrete, _ends(site)
    if discrete and (lower_moves or upper_moves):
        raise ValueError(
            f"the range of the integer site {site['name']!r} depends on another latent site, so it "
            "cannot be enumerated"
        )
    ends = -np.inf if lower_moves else lower, np.inf if upper_moves else upper
    if not is_concrete(ends):
        return tuple(jnp.broadcast_to(end, site["value"].shape) for end in ends)
    if not np.any(np.isfinite(ends[0]) | np.isfinite(ends[1])):
        return None
    kind = int if discrete else float
    if all(np.all(end == np.ravel(end)[0]) for end in map(np.asarray, ends)):
        return tuple(kind(np.ravel(end)[0]) for end in ends)
    return tuple(np.broadcast_to(np.asarray(end, kind), site["value"].shape) for end in ends)


def _feasible(joint: _Joint, first: Values) -> Values:
    """The first start that the data allow. If there is none, the sampler will say so."""
    rng, start = np.random.default_rng(0), first
    for spread in np.linspace(0.5, 8, _STARTS):
        value = jax.jit(joint)(start)
        if not is_concrete(value) or np.isfinite(value):
            return start
        start = _latent_values(joint.sites(lambda site, s=spread: _start(site, rng, s), True))  # type: ignore[misc]
    return first
