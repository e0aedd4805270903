"""The Gibbs sampler (Geman and Geman 1984), from a joint log-density alone, as BUGS has it."""

import functools
import warnings
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample.analysis.audit import audit
from jaxsample.chains.running import ChainInfo, Start, length_of, run_chains, settled
from jaxsample.core.arguments import WHOLE_LINE, Domain, as_arrays, contains, domain_for
from jaxsample.core.floats import is_float, limits, real
from jaxsample.core.record import is_concrete
from jaxsample.core.status import Status, any_missing, first_failure
from jaxsample.moves.driver import Kernel, State, Tally
from jaxsample.moves.sites import Site, sweep
from jaxsample.moves.stuck import stands_still
from jaxsample.tracing.staging import LogDensity, spec, stage, stage_scalar
from jaxsample.trials.bits import Stream
from jaxsample.trials.proposal import stream_spec, with_key

Update = Callable[[Array, dict[Any, Array]], Any]

_MOST_CHOICES = 2**20


def gibbs(
    key: Array,
    logdensity: LogDensity,
    init: Any,
    num_draws: int,
    *,
    domains: Mapping[Any, Domain] | None = None,
    updates: Mapping[Any, Update] | None = None,
    independent: Collection[Any] = (),
    num_chains: int | None = None,
    num_warmup: int | None = None,
    thin: int = 1,
    progress: bool = False,
    throw: bool = True,
) -> tuple[dict[Any, Array], ChainInfo]:
    """Run chains that draw each scalar in turn from its full conditional.

    A continuous scalar is drawn by adaptive rejection with a Metropolis correction: exactly if its
    conditional is log-concave, and by a valid step if not. An integer with a finite domain is
    enumerated. A sweep takes arrays before scalars, and unbounded sites before bounded ones, so
    effects that start at zero have moved before their scale is drawn.

    A site is an integer if its start has an integer or boolean dtype. A Python int counts as one
    only if both ends of its domain are ints too, so write `1.0` for a continuous site on `(0, 10)`.

    Args:
        key: A JAX key.
        logdensity: A dict of sites in, the joint log-density out.
        init: A dict of starting values, scalars or arrays; a distribution of such dicts; or
            `info.state` of an earlier run.
        num_draws: How many each chain keeps.
        domains: `(lower, upper)` by site, the whole line by default. An integer may take its ends.
        updates: By site, `update(key, state)`: your own exact draw from its conditional.
        independent: Array sites whose entries are independent given the other sites, and so are
            updated in one batch. That is checked: entries that are coupled take turns, slowly.
        num_chains: As for `js.metropolis`, as are the rest.
        num_warmup: Sweeps before the first that is kept; by default 1,000.
        thin: Sweeps for each draw that is kept.
        progress: Whether to show a bar.
        throw: Whether a failure raises, where it can.

    Returns:
        A dict of draws, and a `ChainInfo` whose `acceptance_rate` is by site.

    Raises:
        SamplingError: As `js.metropolis` does, and `NOT_INTEGRABLE` for an improper conditional.

    >>> joint = lambda s: -(s["x"] - s["k"].astype(float)) ** 2 / 2
    >>> draws, info = js.gibbs(
    ...     jax.random.key(0), joint, {"x": 0.0, "k": 0}, 20_000, domains={"k": (0, 2)})
    >>> print(f"{draws['x'].mean():.1f} {info.acceptance_rate['x']:.2f}")
    1.0 1.00
    """
    start = Start.of(init, num_chains)
    kernel, point = gibbs_kernel(logdensity, init, start.point, domains, updates, independent)
    length = length_of(num_draws, num_warmup, thin, progress)
    return run_chains("js.gibbs", key, kernel, start.as_type(point), length, throw)


def gibbs_kernel(
    logdensity: LogDensity, init: Any, point: Any, domains: Any, updates: Any, independent: Any
) -> tuple[Kernel, Any]:
    """The kernel for a user's arguments, and the shape of its positions."""
    if not isinstance(point, dict) or not all(hasattr(x, "shape") for x in point.values()):
        raise TypeError(f"init must be a dict of sites, each a number or an array; got {init!r}")
    domains, updates = domains or {}, updates or {}
    independent = [independent] if isinstance(independent, str) else independent
    named = {"domains": domains, "updates": updates, "independent": independent}
    for argument, names in named.items():
        if unknown := [name for name in names if name not in point]:
            raise ValueError(f"{argument} names {unknown}, but the sites of init are {list(point)}")

    def is_integer(name: Any) -> bool:
        if is_float(point[name]):
            return False
        value = init[name] if isinstance(init, dict) else point[name]
        typed = not isinstance(value, int | list) and not getattr(value, "weak_type", False)
        declared = name in updates or _has_whole_ends(domains.get(name))
        return typed or declared or point[name].dtype == bool

    def given(point: Any) -> dict[Any, Any]:
        return {name: stage(_own_draw, fn, point, stream_spec()) for name, fn in updates.items()}

    point = {name: x if is_integer(name) else spec(x.shape) for name, x in point.items()}
    point = settled(
        "updates", lambda p: p | {name: fn.program.result for name, fn in given(p).items()}, point
    )
    own, joint = given(point), stage_scalar(logdensity, point)
    sites = {name: _site(name, x, domains.get(name), own.get(name)) for name, x in point.items()}
    readings = audit(joint, {n: site.domain for n, site in sites.items()}, frozenset(independent))
    if unseen := {name for name in independent if not all(readings[name])}:
        warnings.warn(
            f"jaxsample cannot see that the entries of {unseen} are independent, so they take "
            "turns. Write their terms entry by entry, or by indexing, and then sum them.",
            stacklevel=3,
        )
    for name, reading in readings.items():
        sites[name] = sites[name].replace(by_terms=reading.terms, batched=all(reading))
    return _Gibbs(joint, sites), point


def _has_whole_ends(domain: Any) -> bool:
    ends = jax.tree.leaves(domain, is_leaf=lambda end: end is None)
    return all(
        end is not None and jnp.issubdtype(jnp.result_type(end), jnp.integer) for end in ends
    )


def _own_draw(update: Update, state: Any, stream: Stream) -> Array:
    result = with_key(lambda key: update(key, dict(state)), stream, 0)
    return as_arrays(result, "an update's result")


def _site(name: Any, x: Any, domain: Any, given: Any) -> Site:
    integer, choices = not is_float(x), 0
    try:
        domain = domain if domain is not None else (0, 1) if x.dtype == bool else WHOLE_LINE
        domain = domain_for(x if given else spec(x.shape), domain)
    except (TypeError, ValueError) as error:
        raise type(error)(f"domains[{name!r}]: {error}") from None
    if integer and given is None:
        assert domain is not None
        span = np.max(np.floor(domain[1]) - np.ceil(domain[0])) if is_concrete(domain) else np.inf
        if not span < _MOST_CHOICES:
            raise ValueError(
                f"the integer site {name!r} needs a finite domain in domains=, known while tracing "
                f"and of at most {_MOST_CHOICES} values, or its own draw in updates=. If it is "
                "continuous, start it at a float."
            )
        most = min(2 ** (limits().nmant + 1) - 1, 1 if x.dtype == bool else jnp.iinfo(x.dtype).max)
        if np.max(np.abs(domain)) > most:
            raise ValueError(f"the domain of the {x.dtype} site {name!r} must lie within +-{most}")
        choices = int(span) + 1
    assert domain is not None
    bounded = not is_concrete(domain) or bool(np.any(np.isfinite(domain)))
    return Site(domain, given, choices, bounded)


class _Gibbs(Kernel):
    sites: dict[Any, Site]

    def score(self, position: Any) -> Array:
        inside = [contains(site.domain, position[name]) for name, site in self.sites.items()]
        return jnp.where(functools.reduce(jnp.logical_and, inside), self.target(position), -jnp.inf)

    def stuck(self, late: Any) -> Any:
        return {n: stands_still(x) for n, x in late.items() if not self.sites[n].given}

    def no_tally(self) -> Tally:
        zero = jnp.zeros((), real())
        return Tally(dict.fromkeys(self.sites, zero), zero, jnp.zeros((), int))

    def noise(self, stream: Stream, shape: tuple[int, ...], like: Any) -> Stream:
        return Stream(*stream.words(0, shape))

    def move(self, state: State, noise: Stream) -> tuple[State, Tally]:
        position, accepted, num_nan, improper = sweep(
            noise, self.target, self.sites, state.position
        )
        # A user's draw may round onto an end of its domain.
        given = [(site.domain, position[name]) for name, site in self.sites.items() if site.given]
        strayed = [~contains(domain, x, closed=True) for domain, x in given]
        status = first_failure(
            (any_missing(position), Status.NAN_DENSITY),
            (improper, Status.NOT_INTEGRABLE),
            (jnp.any(jnp.array(strayed, bool)), Status.BAD_PARAMETER),
        )
        # No step reads the cached log-density, so it is not kept up.
        return State(position, state.logdensity), Tally(accepted, num_nan, status)
