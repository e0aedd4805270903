"""The Gibbs sampler (Geman and Geman 1984), from a joint log-density alone, as BUGS has it."""

import warnings
import weakref
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample.analysis.conjugacy import plain_numbers
from jaxsample.analysis.hoisting import hoisted_shapes
from jaxsample.analysis.terms import terms_of
from jaxsample.chains.running import ChainInfo, length_of, run_chains
from jaxsample.chains.starting import Start, settled
from jaxsample.core.arguments import WHOLE_LINE, all_integers, as_arrays, domain_for
from jaxsample.core.floats import is_float, limits
from jaxsample.core.maps import is_simplex
from jaxsample.core.record import is_concrete
from jaxsample.moves import sweep
from jaxsample.moves.audit import agrees
from jaxsample.moves.batch_walk import BatchWalk
from jaxsample.moves.block_walk import BlockWalk
from jaxsample.moves.planning import Wishes, plan
from jaxsample.moves.sweep import Sweep
from jaxsample.moves.updates import Model, Site
from jaxsample.tracing.staging import LogDensity, Program, spec, stage, stage_scalar
from jaxsample.trials.bits import Stream
from jaxsample.trials.proposal import stream_spec, with_key

Update = Callable[[Array, dict[Any, Array]], Any]

_MOST_CHOICES = 2**20
_SHORTEST_TUNING = 200  # sweeps; with less warm-up, ARMS takes the place of every walk


def gibbs(
    key: Array,
    logdensity: LogDensity,
    init: Any,
    num_draws: int,
    *,
    domains: Mapping[Any, Any] | None = None,
    updates: Mapping[Any, Update | str] | None = None,
    independent: Collection[Any] = (),
    num_chains: int | None = None,
    num_warmup: int | None = None,
    thin: int = 1,
    progress: bool = False,
    throw: bool = True,
) -> tuple[dict[Any, Array], ChainInfo]:
    """Run chains that update each site in turn, given the rest. The updates are read off the jaxpr.

    Entries that are independent given the rest are updated in one batch. A normal, gamma, beta or
    Dirichlet conditional is drawn exactly, and a finite integer is enumerated. Any other gets a
    walk that is tuned in warm-up, together with the sites that it shares a term with. The means and
    scales of a hierarchy also move together with their effects. `info.updates` names each update.

    A site is an integer if its start has an integer or boolean dtype. A Python int counts as one
    only if both ends of its domain are ints too, so write `1.0` for a continuous site on `(0, 10)`.

    Args:
        key: A JAX key.
        logdensity: A dict of sites in, the joint log-density out.
        init: A dict of starting values, scalars or arrays; a distribution of such dicts; or
            `info.state` of an earlier run.
        num_draws: How many each chain keeps.
        domains: `(lower, upper)` by site, the whole line by default. An integer may take its ends.
            "simplex" is for positive entries that sum to 1 along the last axis.
        updates: By site, `update(key, state)`: your own exact draw from its conditional. Or "arms",
            for adaptive rejection with a Metropolis correction, which can jump between modes.
        independent: Sites whose entries you expect to be independent. It warns if they seem not.
        num_chains: As for `js.metropolis`, as are the rest.
        num_warmup: Sweeps before the first that is kept; by default 1,000. With fewer than 200
            nothing is tuned, and "arms", which is far slower, takes the place of each walk.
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
    length = length_of(num_draws, num_warmup, thin, progress)
    tunes = length.skip >= _SHORTEST_TUNING
    kernel, point = gibbs_kernel(
        logdensity, init, start.point, domains, updates, independent, tunes
    )
    walks = tunes and any(isinstance(update, BatchWalk | BlockWalk) for update in kernel.steps)
    warm_up = sweep.warm_up if walks else None
    draws, info = run_chains("js.gibbs", key, kernel, start.as_type(point), length, throw, warm_up)
    starts = init if isinstance(init, dict) else {}
    guessed = [name for name, x in starts.items() if type(x) is int and kernel.sites[name].choices]
    if guessed and is_concrete(info) and np.asarray(info.num_nan) > 0:
        warnings.warn(
            f"The sites {guessed} are read as integers, and the log-density was sometimes NaN. If "
            "one is continuous, start it at a float.",
            stacklevel=2,
        )
    return draws, info


def gibbs_kernel(
    logdensity: LogDensity,
    init: Any,
    point: Any,
    domains: Any,
    updates: Any,
    independent: Any,
    tunes: bool = False,
) -> tuple[Sweep, Any]:
    """The kernel for a user's arguments, and the shape of its positions."""
    if not isinstance(point, dict) or not all(hasattr(x, "shape") for x in point.values()):
        raise TypeError(f"init must be a dict of sites, each a number or an array; got {init!r}")
    domains, updates = domains or {}, updates or {}
    independent = [independent] if isinstance(independent, str) else independent
    named = {"domains": domains, "updates": updates, "independent": independent}
    for argument, names in named.items():
        if unknown := [name for name in names if name not in point]:
            raise ValueError(f"{argument} names {unknown}, but the sites of init are {list(point)}")
    arms = frozenset(name for name, how in updates.items() if isinstance(how, str))
    if any(updates[name] != "arms" or is_simplex(domains.get(name)) for name in arms):
        raise ValueError(
            'each of updates must be a function; or "arms", unless it is for a simplex'
        )
    updates = {name: how for name, how in updates.items() if name not in arms}

    def is_integer(name: Any) -> bool:
        if is_float(point[name]):
            return False
        value = init[name] if isinstance(init, dict) else point[name]
        typed = not isinstance(value, int | list) and not getattr(value, "weak_type", False)
        domain = domains.get(name)
        declared = name in updates or (not is_simplex(domain) and all_integers(domain))
        return typed or declared or point[name].dtype == bool

    def given(point: Any) -> dict[Any, Any]:
        return {name: stage(_own_draw, fn, point, stream_spec()) for name, fn in updates.items()}

    point = {name: x if is_integer(name) else spec(x.shape) for name, x in point.items()}
    point = settled(
        "updates", lambda p: p | {name: fn.program.result for name, fn in given(p).items()}, point
    )
    own, joint = given(point), stage_scalar(logdensity, point)
    sites = {name: _site(name, x, domains.get(name), own.get(name)) for name, x in point.items()}
    by_terms, steps = _planned(
        Model(joint, sites), point, Wishes(plain_numbers(joint), arms, tunes)
    )
    if unseen := [
        n for n in independent if not (by_terms and terms_of(joint.program, (n,), False).separates)
    ]:
        warnings.warn(
            f"jaxsample cannot see that the entries of {unseen} are independent, so they are not "
            "updated in one batch. Write their terms entry by entry, or by indexing, and sum them.",
            stacklevel=3,
        )
    return Sweep(joint, sites, steps, by_terms), point


_plans: "weakref.WeakKeyDictionary[Program, dict[Any, Any]]" = weakref.WeakKeyDictionary()


def _planned(model: Model, like: Any, wishes: Wishes) -> tuple[bool, Any]:
    """Whether the jaxpr can be read, and the updates. If not, each evaluates the whole joint."""
    known, key = (
        _plans.setdefault(model.joint.program, {}),
        (jax.tree.structure(model.sites), wishes),
    )
    if key not in known:
        try:
            updates = plan(model.replace(joint=hoisted_shapes(model.joint)), like, wishes)
            readable = agrees(model, like, updates)
        except Exception:  # JAX can run the joint, so the general path can
            readable = False
        updates = updates if readable else plan(model.replace(by_terms=False), like, wishes)
        known[key] = readable, sweep.frozen(updates)
    return known[key]


def _own_draw(update: Update, state: Any, stream: Stream) -> Array:
    result = with_key(lambda key: update(key, dict(state)), stream, 0)
    return as_arrays(result, "an update's result")


def _site(name: Any, x: Any, domain: Any, given: Any) -> Site:
    integer, choices, simplex = not is_float(x), 0, is_simplex(domain)
    if simplex and (integer or not x.ndim or x.shape[-1] < 2):
        raise ValueError(
            f"the simplex site {name!r} must start at two or more floats that sum to 1"
        )
    try:
        domain = (0.0, 1 + limits().eps) if simplex else domain  # an entry may round to 1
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
    lower, upper = (
        np.asarray(end, float) for end in (domain if is_concrete(domain) else WHOLE_LINE)
    )
    bounded = not is_concrete(domain) or bool(np.any(np.isfinite([lower, upper])))
    uniform = is_concrete(domain) and not (
        np.any(lower != lower.min(initial=np.inf)) or np.any(upper != upper.max(initial=-np.inf))
    )
    least, most = (
        float(lower.min(initial=np.inf)),
        1.0 if simplex else float(upper.max(initial=-np.inf)),
    )
    return Site(domain, given, least, most, bounded, uniform, choices, simplex)
