"""Draw under an envelope of any kind. All of it is made of compiled parts."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsample.core.status import Failure, Status, first_failure
from jaxsample.envelope.cells import Envelope
from jaxsample.envelope.posterior import LEAST_ACCEPTANCE, Kind, PosteriorEnvelope
from jaxsample.envelope.shells import drawing
from jaxsample.envelope.shells.radial import Shells
from jaxsample.envelope.target import Target
from jaxsample.exact.sample_info import Hat, SampleInfo, conclude
from jaxsample.tracing.compiled import compiled, driven
from jaxsample.tracing.staging import Staged
from jaxsample.trials import under_hat
from jaxsample.trials.loops import if_needed
from jaxsample.trials.retry import choose

# For fewer than so many draws, so many trials for each: a hopeless call is refused in seconds.
_MAX_TRIALS_IN_CELLS = ((under_hat.BULK, 2**20), (10**5, 2**14), (math.inf, 2**10))
_MAX_TRIALS_IN_SHELLS = int(64 / LEAST_ACCEPTANCE)

Shape = tuple[int, ...]


def under_cells(
    key: Array, fn: Staged, cells: Envelope, failure: Failure, shape: Shape, max_trials: int | None
) -> tuple[Array, SampleInfo]:
    """Nothing is drawn after a `failure`."""
    budget = max_trials or next(n for most, n in _MAX_TRIALS_IN_CELLS if math.prod(shape) < most)
    out = under_hat.draw(
        key, fn, cells.pieces, shape, failure.status, Status.BOUND_VIOLATED, budget
    )
    hat = Hat(failure, cells.certified, cells.efficiency, cells.log_mass)
    each = under_hat.trials_in_a_round(shape, cells.pieces)
    return conclude(out.draws, out._replace(draws=None), hat, shape=shape, each=each)


@driven
def under_chosen(
    key: Array, target: Target, envelope: PosteriorEnvelope, *, shape: Shape, max_trials: int | None
) -> tuple[Array, SampleInfo]:
    """Flat draws. Under a trace the choice is a value, so each kind that was tried has a branch."""
    choice, result = envelope.replace(hats={}, init=None, domain=None, fingerprint=None), None
    for kind, hat in envelope.hats.items():
        chosen, failure = _if_chosen(choice, kind=kind)

        def draw(kind: int = kind, hat: Any = hat, failure: Failure = failure) -> Any:
            if kind == Kind.CELLS:
                return under_cells(key, target.fn, hat, failure, shape, max_trials)
            hat = hat.replace(status=failure.status, point=failure.point)
            return _under_shells(key, target, hat, shape, max_trials, kind == Kind.SEARCHED_SHELLS)

        if (found := if_needed(chosen, draw)) is not None:
            result = found if result is None else _either(chosen, found, result)
    assert result is not None
    return result[0], result[1].replace(
        kind_code=envelope.kind_code, log_acceptance=envelope.log_acceptance
    )


@compiled
def _if_chosen(choice: PosteriorEnvelope, *, kind: int) -> tuple[Array, Failure]:
    """A lane that chose another kind is given a failure, so that it draws nothing."""
    chosen = choice.kind_code == kind
    return chosen, Failure(first_failure(choice.status, (~chosen, Status.NO_MASS)), choice.point)


_either = compiled(choose)


def _under_shells(
    key: Array, target: Target, shells: Shells, shape: Shape, max_trials: int | None, searched: bool
) -> tuple[Array, SampleInfo]:
    budget = max_trials or _MAX_TRIALS_IN_SHELLS
    out, shells, *_ = drawing.draw(key, target, shells, math.prod(shape), budget, searched=searched)
    hat = _hat_of(shells, certified=not searched)
    return conclude(out.draws, out._replace(draws=None, trials=None), hat, shape=shape, each=0)


@compiled
def _hat_of(shells: Shells, *, certified: bool) -> Hat:
    return Hat(Failure.of(shells), jnp.bool(certified), shells.pieces.efficiency(), shells.log_mass)
