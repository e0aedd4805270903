"""Uniform points in a region: any set inside a box, and the region of the ratio of uniforms."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample.core.arguments import WHOLE_LINE, Domain, Shape, as_domain, as_key, as_shape
from jaxsample.core.floats import limits
from jaxsample.core.record import Record, is_concrete
from jaxsample.core.status import Failure, Report, Status, only_if, raise_if_failed
from jaxsample.envelope.bound import supremum
from jaxsample.exact.rejection import rejection
from jaxsample.random import uniform
from jaxsample.tracing.compiled import compiled, without_gradient
from jaxsample.tracing.staging import LogDensity, Staged, spec, stage_scalar
from jaxsample.trials.accept import DEFAULT_MAX_TRIALS
from jaxsample.trials.bits import Stream


class RegionInfo(Report):
    """What `uniform_on` did.

    Attributes:
        volume: An estimate of the set's volume, from the acceptance.
        volume_stderr: Its standard error.
        acceptance_rate: Draws over trials.
        trials: Each draw's waiting time.
    """

    volume: Array
    volume_stderr: Array
    acceptance_rate: Array
    trials: Array

    _messages: ClassVar = {
        Status.OUT_OF_TRIALS: "almost no point of the box is inside. Narrow domain=, or give "
        "js.sample the log-density jnp.where(inside(x), 0, -jnp.inf), which finds a small set.",
        Status.NAN_DENSITY: "domain is not a finite box.",
    }


def uniform_on(
    key: Array,
    inside: Callable[[Array], Any],
    shape: Shape = (),
    *,
    domain: Domain,
    max_trials: int = DEFAULT_MAX_TRIALS,
    throw: bool = True,
) -> tuple[Array, RegionInfo]:
    """Draw uniformly from the part of a finite box where `inside` is true.

    Args:
        key: A JAX key.
        inside: One point in, a boolean out.
        shape: The shape of the batch of draws.
        domain: `(lower, upper)`, the corners of the box.
        max_trials: The budget of each draw.
        throw: Whether a failure raises, where it can.

    >>> disc = lambda x: jnp.sum(x**2) < 1
    >>> draws, info = js.uniform_on(jax.random.key(0), disc, 100_000, domain=([-1, -1], [1, 1]))
    >>> print(f"{info.volume:.1f}")
    3.1
    """
    box = _Box(*as_domain(domain))
    if is_concrete(box) and not np.all(np.isfinite([box.lower, box.upper])):
        raise ValueError(f"domain must be a finite box; got {domain}")
    indicator = jax.tree_util.Partial(
        _log_indicator, stage_scalar(inside, spec(box.lower.shape), "inside")
    )
    draws, found = rejection(
        key, indicator, box, shape, log_bound=0, domain=domain, max_trials=max_trials, throw=False
    )
    rate = found.acceptance_rate
    volume = jnp.exp(jnp.sum(jnp.log(box.upper - box.lower)) + jnp.log(rate))
    stderr = volume * jnp.sqrt((1 - rate) / found.trials.size)
    info = RegionInfo(volume, stderr, rate, found.trials, status=found.status, point=found.point)
    raise_if_failed(info, throw)
    return draws, info


def _log_indicator(inside: Staged, x: Array) -> Array:
    return jnp.where(jnp.any(jnp.isnan(x)), jnp.nan, jnp.where(inside(x) > 0, 0, -jnp.inf))


class _Box(Record):
    lower: Array
    upper: Array

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return uniform(key, shape + self.lower.shape, None, self.lower, self.upper)

    def log_prob(self, x: Array) -> float:
        return 0.0


class RatioInfo(Report):
    """What `ratio_of_uniforms` did.

    Attributes:
        mode: The shift.
        log_height: The logarithm of the density there, rounded up.
        widths: How far the rectangle reaches to the left and right, over its height.
        certified: Whether the rectangle is proved to hold the region.
        acceptance_rate: Draws over trials.
        trials: Each draw's waiting time.
    """

    mode: Array
    log_height: Array
    widths: Array
    certified: Array
    acceptance_rate: Array
    trials: Array

    _messages: ClassVar = {
        Status.UNBOUNDED_RATIO: "no rectangle holds the region: the density has a pole, or a tail "
        "heavier than 1 / x**2{at}. js.sample takes both; but first check that the function "
        "returns a logarithm, with the right sign.",
        Status.BOUND_VIOLATED: "the log-density overflows{at}, or has a peak there that the search "
        "missed. Cut it off with domain=, or use js.sample.",
        Status.OUT_OF_TRIALS: "the region fills almost none of its rectangle. Use js.sample.",
    }


def ratio_of_uniforms(
    key: Array,
    logdensity: LogDensity,
    shape: Shape = (),
    *,
    domain: Domain = WHOLE_LINE,
    throw: bool = True,
) -> tuple[Array, RatioInfo]:
    """Draw by the ratio of uniforms (Kinderman and Monahan 1977), shifted to the mode m.

    If (u, v) is uniform on the region u**2 <= f(m + v / u), then m + v / u has density f. The
    enclosing rectangle is found as by `js.find_bound`. There is one if f and x**2 f are bounded.

    Args:
        key: A JAX key.
        logdensity: A scalar in, its unnormalised log-density out.
        shape: The shape of the batch of draws.
        domain: `(lower, upper)`, ends excluded.
        throw: Whether a failure raises, where it can.

    Raises:
        SamplingError: `UNBOUNDED_RATIO`, and those of `js.rejection`.

    >>> draws, info = js.ratio_of_uniforms(jax.random.key(0), lambda x: -(x - 50) ** 2 / 2, 100_000)
    >>> print(f"{draws.mean():.1f} {info.acceptance_rate:.1f}")
    50.0 0.7
    """
    arguments = as_key(key), stage_scalar(logdensity, spec()), as_domain(domain, scalar=True)
    run = functools.partial(_ratio_of_uniforms, shape=as_shape(shape))
    draws, info = without_gradient("js.ratio_of_uniforms", "js.sample has one.", run, *arguments)
    raise_if_failed(info, throw)
    return draws, info


class _Rectangle(Record):
    """As a proposal for m + v / u, whose density is level in the middle and then 1 / (x - m)**2."""

    mode: Array
    widths: Array

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        u, v = Stream.of(key).uniforms(0, shape, self.mode.dtype)
        return self.mode + (v * self.widths[1] - (1 - v) * self.widths[0]) / u

    def log_prob(self, x: Array) -> Array:
        width = jnp.where(x < self.mode, self.widths[0], self.widths[1])
        return 2 * jnp.log(jnp.fmin(width / jnp.abs(x - self.mode), 1))


@compiled
def _ratio_of_uniforms(
    key: Array, logdensity: Staged, domain: Domain, *, shape: Any
) -> tuple[Array, RatioInfo]:
    def search(mode: Array, side: Array) -> Any:  # in a scan, the three searches compile once
        part = jnp.where(side > 0, mode, domain[0]), jnp.where(side < 0, mode, domain[1])
        bound = supremum(logdensity, part, centre=mode, power=2 * jnp.abs(side))
        return jnp.where(side == 0, bound.argmax, mode), bound

    mode, bounds = lax.scan(
        search, jnp.zeros_like(domain[0]), jnp.array([0, -1, 1], domain[0].dtype)
    )
    empty = (bounds.status == int(Status.NO_MASS)) | (bounds.status == int(Status.BAD_PARAMETER))
    statuses = jnp.where(empty.at[0].set(False), 0, bounds.status)
    first = jnp.argmax(statuses != 0)
    failure = Failure(statuses[first], only_if(statuses[first] != 0, bounds.point[first]))

    log_height = bounds.log_bound[0]
    widths = jnp.where(empty[1:], 0, jnp.exp((bounds.log_bound[1:] - log_height) / 2))
    overflows = jnp.abs(mode) + jnp.max(widths) > limits().max / 16
    failure = failure.or_if(overflows, Status.UNBOUNDED_RATIO, mode)
    usable = only_if(failure.status == 0, log_height)
    draws, found = rejection(
        key, logdensity, _Rectangle(mode, widths), shape, log_bound=usable, domain=domain
    )
    status, point = failure.or_else(found.status, found.point)
    certified = jnp.all(bounds.certified | empty)
    return draws, RatioInfo(
        mode,
        log_height,
        widths,
        certified,
        found.acceptance_rate,
        found.trials,
        status=status,
        point=point,
    )
