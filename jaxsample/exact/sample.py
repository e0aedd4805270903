"""Exact draws from any density, by rejection under an envelope that is read off its jaxpr."""

import functools
import math
from typing import Any

import numpy as np
from jax import Array

from jaxsample.analysis.regression import is_regression
from jaxsample.core.arguments import (
    WHOLE_LINE,
    Domain,
    Shape,
    as_count,
    as_domain,
    as_key,
    as_shape,
)
from jaxsample.core.progress import showing_progress
from jaxsample.core.record import is_concrete
from jaxsample.core.simplexes import Simplexes
from jaxsample.core.status import Failure, raise_if_failed
from jaxsample.envelope import cells, posterior
from jaxsample.envelope.cells import Effort, Envelope
from jaxsample.envelope.fingerprint import fingerprint, on_its_domain
from jaxsample.envelope.measuring import warn_if_uncertified
from jaxsample.envelope.posterior import Kind, PosteriorEnvelope
from jaxsample.envelope.target import Layout, Target, checked, flattened
from jaxsample.exact.reuse import cells_for, recognised, with_hat_for
from jaxsample.exact.sample_info import SampleInfo
from jaxsample.exact.under_envelope import under_cells, under_chosen
from jaxsample.interval.evaluate import operations_with_no_rule
from jaxsample.quantiles.gradients import attach_to_draws
from jaxsample.tracing.compiled import (
    compiled,
    driven,
    refusing_gradient,
    stopped,
    without_gradient,
)
from jaxsample.tracing.staging import LogDensity, Staged, spec, stage_scalar

_MANY_ROWS = 256  # from here a regression on a box is too costly to bound cell by cell


def sample(
    key: Array,
    logdensity: LogDensity,
    shape: Shape = (),
    *,
    domain: Any = None,
    envelope: Envelope | PosteriorEnvelope | None = None,
    init: Any = None,
    max_trials: int | None = None,
    progress: bool = False,
    throw: bool = True,
) -> tuple[Any, SampleInfo]:
    """Draw exactly and independently from a density, with no bound, proposal or tuning.

    The hat is proved, and `info.certified` true, for any density in one dimension, for one in up to
    four or on a small finite box, and for a regression with tens of coefficients. No mode, tail or
    spike can then be missed. For other densities of up to about ten dimensions the hat is searched
    for, and may miss a mode that is narrow and far from the rest.

    In one dimension the draws are differentiable, with respect to what `logdensity` closes over and
    to the ends of `domain`.

    Args:
        key: A JAX key.
        logdensity: One point in, its unnormalised log-density out; `-inf` outside the support.
        shape: The shape of the batch of draws.
        domain: `(lower, upper)`, ends excluded; by default the whole space. If `init` is a dict, it
            may be a dict of such pairs, or of "simplex". With no `init`, vectors for a finite box,
            or scalars.
        envelope: From `build_envelope` for the same density, to skip the set-up. If the density is
            written otherwise or has other data, the envelope is refused or built anew.
        init: For several dimensions, any point with a finite log-density: an array or a pytree.
            It gives a draw's structure, and a place to search from. An entry of a dict is an
            integer if it starts at one and both ends of its domain, then included, are ints.
        max_trials: The budget of each draw. By default it gives up below an acceptance of about
            1e-3; for a few draws with no `init`, 1e-5.
        progress: Whether an eager call shows a bar. It needs tqdm.
        throw: Whether a failure raises, where it can. Otherwise the draws are NaN.

    Returns:
        The draws, and a `SampleInfo`, which holds the normalising constant too.

    Raises:
        SamplingError: `NAN_DENSITY`, `NO_MASS`, `NOT_INTEGRABLE`, `PRECISION_LOSS`,
            `OUT_OF_TRIALS`, `BAD_PARAMETER`, or `BOUND_VIOLATED` for another density's envelope.

    >>> two_modes = lambda x: jnp.logaddexp(-x**2, -(x - 1000) ** 2)
    >>> draws, info = js.sample(jax.random.key(0), two_modes, 10_000)
    >>> print(f"{(draws > 500).mean():.1f}", info.certified)
    0.5 True
    >>> normal = lambda b: -jnp.sum((b - 3) ** 2) / 2
    >>> draws, info = js.sample(jax.random.key(0), normal, 10_000, init=jnp.zeros(20))
    >>> print(draws.shape, f"{info.log_normalizer:.1f}", info.kind)
    (10000, 20) 18.4 shells
    """
    key, shape = as_key(key), as_shape(shape)
    budget = None if max_trials is None else as_count(max_trials, "max_trials", 1)
    if not isinstance(envelope, Envelope | PosteriorEnvelope | None):
        raise TypeError(f"envelope must come from js.build_envelope; got {envelope!r}")
    with showing_progress(progress):
        if isinstance(envelope, PosteriorEnvelope) or (envelope is None and init is not None):
            draws, info = _of_any_point(key, logdensity, shape, domain, envelope, init, budget)
        else:
            draws, info = _of_interval_or_box(key, logdensity, shape, domain, envelope, budget)
    raise_if_failed(info, throw)
    return draws, info


def build_envelope(
    logdensity: LogDensity,
    *,
    domain: Any = WHOLE_LINE,
    init: Any = None,
    num_draws: int = 10**6,
    progress: bool = False,
    throw: bool = True,
) -> Any:
    """The set-up of `sample`, to be used for many calls. It can be pickled.

    Args:
        logdensity: As for `sample`.
        domain: As for `sample`. The envelope carries it.
        init: As for `sample`. The envelope carries it too.
        num_draws: About how many draws it is for, in all; fewer give a smaller table of cells.
        progress: Whether an eager call shows a bar. It needs tqdm.
        throw: Whether a failure raises, where it can.

    Returns:
        An `Envelope`; or with `init`, a `PosteriorEnvelope`.

    >>> cauchy = lambda x: -jnp.log1p(x**2)
    >>> envelope = js.build_envelope(cauchy)
    >>> print(envelope.efficiency > 0.99)
    True
    """
    count = as_count(num_draws, "num_draws")
    with showing_progress(progress):
        if init is None:
            target = _on_interval_or_box(logdensity, domain)
            effort = Effort.for_draws(count, target.size)
            envelope: Any = _build_cells(*stopped((target.fn, target.domain)), effort=effort)
        else:
            simplexes = Simplexes.of(domain, init)
            init, domain = checked(simplexes.freed(init), simplexes.domain(domain))
            target = Target.of(simplexes.logdensity(logdensity), init, domain)
            envelope = _chosen(stopped(target), stopped(init), count)
            envelope = envelope.replace(init=stopped(init), simplexes=simplexes)
    raise_if_failed(envelope, throw)
    # The gradient of a draw reaches the domain's ends through the envelope.
    return envelope.replace(domain=target.domain, fingerprint=fingerprint(stopped(target.fn)))


def _of_any_point(
    key: Array,
    logdensity: LogDensity,
    shape: tuple[int, ...],
    domain: Any,
    envelope: PosteriorEnvelope | None,
    init: Any,
    max_trials: int | None,
) -> tuple[Any, SampleInfo]:
    if envelope is None:
        simplexes = Simplexes.of(domain, init)
        init, domain = checked(simplexes.freed(init), simplexes.domain(domain))
    else:
        simplexes = envelope.simplexes
        given = None if domain is None else checked(envelope.init, simplexes.domain(domain))[1]
        envelope, init, domain = on_its_domain(envelope, given), envelope.init, envelope.domain
    assert domain is not None

    def run(key: Array, target: Target, init: Any, envelope: PosteriorEnvelope | None) -> Any:
        draw = functools.partial(under_chosen, key, target, shape=shape, max_trials=max_trials)
        if envelope is None:
            return draw(_chosen(target, init, math.prod(shape)))
        return with_hat_for(envelope, target, draw)

    target = Target.of(simplexes.logdensity(logdensity), init, domain)
    flat, info = _with_gradient(run, key, target, init, envelope)
    return simplexes.placed(_as_points(flat, layout=Layout.of(init), shape=shape)), info


def _chosen(target: Target, init: Any, count: int) -> PosteriorEnvelope:
    if target.size == 1:
        warn_if_uncertified(target.fn)
    kinds, effort = posterior.kinds_for(target), Effort.for_draws(count, target.size)
    return posterior.build(target, flattened(init), kinds=kinds, effort=effort)


@compiled
def _as_points(flat: Array, *, layout: Layout, shape: tuple[int, ...]) -> Any:
    return layout.points(flat, shape)


def _of_interval_or_box(
    key: Array,
    logdensity: LogDensity,
    shape: tuple[int, ...],
    domain: Any,
    envelope: Envelope | None,
    max_trials: int | None,
) -> tuple[Array, SampleInfo]:
    if envelope is None:
        target = _on_interval_or_box(logdensity, domain)
    else:
        envelope = on_its_domain(envelope, domain)
        target = Target(stage_scalar(logdensity, spec(envelope.domain[0].shape)), envelope.domain)
        envelope = cells_for(*stopped((envelope, target.fn)))
    run = functools.partial(_in_cells, shape=shape, max_trials=max_trials)
    return _with_gradient(run, key, target, envelope)


def _on_interval_or_box(logdensity: LogDensity, domain: Any) -> Target:
    lower, upper = domain = as_domain(domain)
    if lower.ndim > 1 or not lower.size:
        raise ValueError(f"the ends of domain must be scalars or vectors, not {lower.shape}")
    if lower.ndim and is_concrete(domain) and not np.all(np.isfinite([lower, upper])):
        raise ValueError("domain must be a finite box, unless init= gives a point to start from")
    try:
        staged = stage_scalar(logdensity, spec(lower.shape))
    except (IndexError, KeyError, TypeError, ValueError) as error:
        if not lower.ndim:
            error.add_note("If a point is a vector or a pytree, give one as init=.")
        raise
    warn_if_uncertified(staged)
    return Target(staged, domain)


@driven
def _build_cells(logdensity: Staged, domain: Domain, *, effort: Effort) -> Envelope:
    return cells.build(logdensity, domain, effort)


@driven
def _in_cells(
    key: Array,
    target: Target,
    envelope: Envelope | None,
    *,
    shape: tuple[int, ...],
    max_trials: int | None,
) -> tuple[Array, SampleInfo]:
    fn, effort = target.fn, Effort.for_draws(math.prod(shape), target.size)
    if envelope is not None:
        failure = recognised(fn, Failure.of(envelope), *envelope.reference_point)
        return under_cells(key, fn, envelope, failure, shape, max_trials)
    costly = target.size > 1 and fn.program.width >= _MANY_ROWS and not operations_with_no_rule(fn)
    if costly and is_regression(fn):
        kinds, start = (Kind.SHELLS, Kind.CELLS), _middle(target.domain)
        chosen = posterior.build(target, start, kinds=kinds, effort=effort, boxed=True)
        return under_chosen(key, target, chosen, shape=shape, max_trials=max_trials)
    envelope = cells.build(fn, target.domain, effort)
    return under_cells(key, fn, envelope, Failure.of(envelope), shape, max_trials)


@compiled
def _middle(domain: Domain) -> Array:
    return domain[0] / 2 + domain[1] / 2


def _with_gradient(run: Any, key: Array, target: Target, *rest: Any) -> tuple[Array, SampleInfo]:
    """`run`, whose draws have a gradient in one dimension. Any other gradient is an error."""
    if target.domain[0].ndim:
        remedy = "Draw one coordinate at a time, or use a score function."
        return without_gradient("js.sample in several dimensions", remedy, run, key, target, *rest)
    draws, info = run(key, *stopped((target, *rest)))
    remedy = "That of js.dist.from_logdensity has one."
    evidence = refusing_gradient("info.log_normalizer", remedy, info.log_normalizer, target)
    return attach_to_draws(draws, target.fn, target.domain), info.replace(log_normalizer=evidence)
