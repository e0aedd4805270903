"""What the chain samplers share around the driver: their length, their run and its report."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample.chains.starting import Start
from jaxsample.core.arguments import MAX_COUNT, as_count, as_key
from jaxsample.core.floats import real
from jaxsample.core.record import brief, by_site, is_concrete, static
from jaxsample.core.status import Report, Status, first_failure, only_if, raise_if_failed
from jaxsample.moves.driver import Kernel, Length, State, Tally, drive
from jaxsample.moves.improper import has_run_away
from jaxsample.moves.stuck import FEWEST_STEPS, late_draws, overflows_nearby
from jaxsample.tracing.compiled import compiled, driven, set_up, without_gradient
from jaxsample.trials.bits import Stream
from jaxsample.xla.blocks import BLOCK
from jaxsample.xla.reductions import take

DEFAULT_WARMUP = 1000
_LIGHT_WORK = 20_000  # numbers in a density; a sweep of so few is many kernels, each of little work


class ChainReport(Report):
    """The base of a chain's info."""

    _messages: ClassVar = {
        Status.NAN_DENSITY: "the log-density is NaN at the start of a chain, or an update gave NaN"
        "{at}. Give an init inside the support, and check the parameters.",
        Status.NO_MASS: "the log-density is -inf at the start of a chain{at}. Give an init inside "
        "the support and the domain, not on its end, and write the logarithm of a product as a sum "
        "of logarithms so that it cannot underflow.",
        Status.UNBOUNDED_RATIO: "a chain could never leave its start{at}: the target has a pole "
        "there, or the proposal has no mass there. Give another init.",
        Status.BAD_PARAMETER: "scale must be positive and finite, and an update must stay "
        "in its domain.",
        Status.NOT_INTEGRABLE: "a site's full conditional has infinite mass{at}. Give the site a "
        "proper prior or a finite domain, and check that the function is a logarithm, with the "
        "right sign.",
    }


class ChainInfo(ChainReport):
    """What a chain did after its warm-up.

    Attributes:
        acceptance_rate: The share of moves accepted; for `gibbs`, by site, of its best update.
        chain_acceptance: The same for each chain.
        num_nan: How many proposals were rejected for a NaN log-density. A float.
        state: The last state, which `init` takes, to go on from there.
        proposal: For a random walk, the one that was used, which `proposal=` takes.
        improper: Whether the target was seen to have infinite mass.
        stuck: Whether some continuous entry of some chain stood still for the second half of a
            run of 100 steps or more.
        overflowed: Whether the log-density is `inf` beside the draws, where no chain can go.
        rounded: Whether many of a Gibbs site's draws rounded onto 0 or 1, which can bias others.
    """

    acceptance_rate: Any
    chain_acceptance: Any = dataclasses.field(repr=False)
    num_nan: Array
    state: State = dataclasses.field(repr=False)
    proposal: Any = dataclasses.field(repr=False)
    improper: Array | None = dataclasses.field(kw_only=True, default=None, repr=False)
    stuck: Array | None = dataclasses.field(kw_only=True, default=None)
    overflowed: Array | None = dataclasses.field(kw_only=True, default=None, repr=False)
    rounded: Array | None = dataclasses.field(kw_only=True, default=None, repr=False)
    labels: tuple[tuple[Any, str], ...] = static(kw_only=True, default=(), repr=False)

    @property
    def updates(self) -> dict[Any, str]:
        """For `gibbs`: by site, the name of the update that it got."""
        return dict(self.labels)

    def __repr__(self) -> str:
        if not self.labels:
            return super().__repr__()
        shown = (f"{k}={text}" for k, text in self._shown().items() if k != "acceptance_rate")
        rows = [("site", "update", "acceptance")]
        rows += [
            (str(name), label, brief(self.acceptance_rate[name])[:5]) for name, label in self.labels
        ]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
        return "\n".join([f"{type(self).__name__}({', '.join(shown)})", *lines])


def length_of(num_draws: Any, num_warmup: Any, thin: Any, progress: bool) -> Length:
    """Check a user's arguments."""
    skip = as_count(DEFAULT_WARMUP if num_warmup is None else num_warmup, "num_warmup")
    draws, thin = as_count(num_draws, "num_draws"), as_count(thin, "thin", 1)
    as_count(skip + draws * thin, "num_warmup + num_draws * thin", most=MAX_COUNT - BLOCK)
    return Length(skip, draws, thin, "sampling" if progress else "")


def refusing(name: str, fn: Callable[..., Any], *args: Any) -> Any:
    """`fn(*args)`, whose accepted and rejected moves have no gradient."""
    return without_gradient(name, "Use a score function, or js.sample in one dimension.", fn, *args)


def run_chains(
    name: str,
    key: Any,
    kernel: Kernel,
    start: Start,
    length: Length,
    throw: bool,
    warm_up: Any = None,
) -> tuple[Any, ChainInfo]:
    """Draws and their info. `warm_up` replaces the skipped steps, and tunes the kernel."""
    light = kernel.labels() and kernel.target.work < _LIGHT_WORK
    run = functools.partial(_run if light else run_compiled, length=length, warm_up=warm_up)
    draws, info = refusing(name, run, as_key(key), kernel, start)
    if is_concrete(info):
        jax.block_until_ready(info.status)  # unlike reading it, this wait answers Ctrl-C
    raise_if_failed(info, throw)
    warn_if_astray(kernel, draws, info, length)
    return draws, info


def warn_if_astray(kernel: Kernel, draws: Any, info: ChainInfo, length: Length) -> None:
    """In an eager call, say if the chains are seen not to follow the target."""
    if not is_concrete(info) or np.asarray(info.status):
        return
    rates = jax.tree.leaves(info.acceptance_rate)
    if np.asarray(info.improper):
        message = (
            "The target has infinite mass: its log-density does not fall off far from the chain. "
            "Check that it is the logarithm of a density, with the right sign, and that the prior "
            "is proper. Nearly collinear columns look the same: centre them, or drop one."
        )
    elif np.asarray(info.rounded):
        message = (
            "Many draws of a beta, a gamma or a Dirichlet site round onto 0 or 1, which biases the "
            "sites that its shape depends on. Integrate it out, or keep its shape away from 0."
        )
    elif np.asarray(info.overflowed):
        message = (
            "The log-density overflows to inf beside the draws, and the chains keep out of there. "
            "Stay in log space: write log(i0e(x)) + x for log(i0(x)), and gammaln for log(gamma)."
        )
    elif length.draws * length.thin >= FEWEST_STEPS and not all(map(np.asarray, rates)):
        message = (
            f"No move was accepted, so the chains are stuck: acceptance_rate is "
            f"{brief(info.acceptance_rate)}. Check the scale or the proposal, and write a "
            "constraint such as a simplex in free coordinates."
        )
    elif np.asarray(info.stuck):
        chains = draws if info.state.logdensity.ndim else jax.tree.map(lambda x: x[None], draws)
        names = [name for name, still in by_site(kernel.stuck(late_draws(chains))).items() if still]
        message = (
            f"A chain is stuck: some entry of {', '.join(names)} kept one value for the second "
            "half of the run. Start elsewhere; if a scale has collapsed, write its effects as the "
            "scale times standard normals."
        )
    else:
        return
    warnings.warn(message, stacklevel=4)


def status_of_start(score: Array) -> Array:
    return first_failure(
        (jnp.isnan(score), Status.NAN_DENSITY),
        (score == -jnp.inf, Status.NO_MASS),
        (score == jnp.inf, Status.UNBOUNDED_RATIO),
    )


@driven
def _run(
    key: Array, kernel: Kernel, start: Start, *, length: Length, warm_up: Any
) -> tuple[Any, ChainInfo]:
    chains = _started(key, kernel, start)
    if warm_up:
        chains = _warmed(chains, length=length, warm_up=warm_up)
        length = length._replace(skip=0)
    run = _driven(chains, length=length)
    return _concluded(chains, *run, length=length, batched=start.chains is not None)


run_compiled = compiled(_run)


class _Chains(NamedTuple):
    stream: Stream
    kernel: Kernel
    states: State
    statuses: Array


@set_up
def _started(key: Array, kernel: Kernel, start: Start) -> _Chains:
    stream, kernel = Stream.of(key), kernel.for_a_loop()
    positions = start.positions(stream.fork(0), kernel)
    states = State(positions, jax.vmap(kernel.score)(positions))
    statuses = first_failure(kernel.status(), status_of_start(states.logdensity))
    return _Chains(stream, kernel, states, statuses)


@set_up
def _warmed(chains: _Chains, *, length: Length, warm_up: Any) -> _Chains:
    stream, kernel, states, statuses = chains
    kernel, states = warm_up(kernel, states, stream.fork(1), length, ~jnp.any(statuses))
    return _Chains(stream, kernel, states, statuses)


@set_up
def _driven(chains: _Chains, *, length: Length) -> tuple[State, Any, Tally]:
    stream, kernel, states, statuses = chains
    return drive(kernel, states, stream.fork(2), length, ~jnp.any(statuses))[1:]


@set_up
def _concluded(
    chains: _Chains, states: State, draws: Any, tally: Tally, *, length: Length, batched: bool
) -> tuple[Any, ChainInfo]:
    _, kernel, _, statuses = chains
    statuses = statuses if tally.status is None else first_failure(statuses, tally.status)
    statuses = first_failure(statuses, kernel.last_status(take(states.position, 0)))
    status, where = jax.tree.map(lambda x: x[jnp.argmax(statuses)], (statuses, states.position))
    steps = jnp.asarray(length.draws * length.thin, real())
    rates = jax.tree.map(lambda x: x / steps, tally.accepted)
    last = State(states.position, jax.vmap(kernel.target)(states.position))
    improper = kernel.improper(take(last.position, 0)) | has_run_away(last.logdensity)
    stuck = overflowed = rounded = jnp.bool(False)
    if length.draws > 2 and length.draws * length.thin >= FEWEST_STEPS:
        late = late_draws(draws)
        stuck = jnp.any(jnp.array(jax.tree.leaves(kernel.stuck(late)), bool))
        overflowed, rounded = overflows_nearby(kernel.log_target, late), kernel.rounded(draws)
    draws, rates, last = only_if(status == 0, (draws, rates, last))
    if not batched:
        draws, rates, last = jax.tree.map(lambda x: x[0], (draws, rates, last))
    return draws, ChainInfo(
        acceptance_rate=jax.tree.map(jnp.mean, rates),
        chain_acceptance=rates,
        num_nan=jnp.sum(tally.num_nan),
        state=last,
        proposal=getattr(kernel, "walk", None),
        improper=improper,
        stuck=stuck,
        overflowed=overflowed,
        rounded=rounded,
        labels=kernel.labels(),
        status=status,
        point=only_if(status != 0, where),
    )
