"""Choose the kind of envelope for a density of any pytree: the first that is good enough.

Shells are proved for a regression, and cells for any density of a few dimensions. Where neither
serves, shells are searched for.
"""

import dataclasses
import enum
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample.analysis.regression import is_regression
from jaxsample.core.arguments import Domain
from jaxsample.core.record import is_concrete, static
from jaxsample.core.simplexes import Simplexes
from jaxsample.core.status import Failure, Report, Status, first_failure
from jaxsample.envelope import cells
from jaxsample.envelope.cells import Effort, Envelope
from jaxsample.envelope.shells.certified import certified_shells
from jaxsample.envelope.shells.climbing import MOST_DIMENSIONS, MOST_MODES
from jaxsample.envelope.shells.radial import Shells
from jaxsample.envelope.shells.searched import searched_shells
from jaxsample.envelope.target import Target
from jaxsample.interval.evaluate import operations_with_no_rule
from jaxsample.tracing.compiled import compiled, driven
from jaxsample.trials import under_hat
from jaxsample.trials.loops import if_needed
from jaxsample.trials.retry import choose

LEAST_ACCEPTANCE = 1e-3
"""Below this a chain is the quicker way, and the estimate itself is rough."""

_MOST_DIMENSIONS_OF_CELLS = 4
_LEAST_FOR_CELLS = 0.01  # of acceptance; a search would most likely be fifty times as fast


class Kind(enum.IntEnum):
    """Of an envelope."""

    CELLS = 0
    SHELLS = 1
    SEARCHED_SHELLS = 2


class Choice(Report):
    """Which kind of envelope was chosen, or else tried last.

    Attributes:
        kind_code: A `Kind`, as an integer array. `kind` is its name.
        log_acceptance: The logarithm of the acceptance that the set-up estimated.
    """

    kind_code: Any = dataclasses.field(kw_only=True, default=0, repr=False)
    log_acceptance: Any = dataclasses.field(kw_only=True, default=None, repr=False)

    @property
    def kind(self) -> Any:
        """ "cells", "shells" or "searched shells"; for a batch, an array of them."""
        names = np.array([kind.name.lower().replace("_", " ") for kind in Kind], object)
        return names[np.asarray(self.kind_code)]

    def _shown(self) -> dict[str, str]:
        readable = isinstance(self.kind_code, int | jax.Array) and is_concrete(self.kind_code)
        return ({"kind": "/".join(np.unique(self.kind))} if readable else {}) | super()._shown()

    def _explain(self, status: Status) -> str:
        if self.log_acceptance is None or status not in _REFUSALS:
            return super()._explain(status)
        log_acceptance = float(self.log_acceptance)
        estimate = f"{math.exp(log_acceptance):.1g}" if log_acceptance > -700 else "0"
        if status == Status.OUT_OF_TRIALS and log_acceptance > math.log(LEAST_ACCEPTANCE):
            return f"{_UNTRUSTED} The acceptance is estimated at {estimate}. {_USE_A_CHAIN}"
        return f"{_REFUSALS[status]} The acceptance is estimated at {estimate}. {_USE_A_CHAIN}"


_USE_A_CHAIN = (
    "For a proper posterior use a chain: js.gibbs for a hierarchical model, or js.metropolis."
)
_UNTRUSTED = (
    f"a draw used up max_trials; or the density is not seen to be a regression, and has more than "
    f"{MOST_DIMENSIONS} dimensions or {MOST_MODES} modes, which is too many to search."
)
_REFUSALS = {
    Status.OUT_OF_TRIALS: "no hat is close enough to this density, as none is to a funnel.",
    Status.NOT_INTEGRABLE: "the density does not fall off in some direction, so it is improper, or "
    "has a funnel with no end. Check the sign, and give each parameter a proper prior: a flat one "
    "fails on separated data.",
}


class PosteriorEnvelope(Choice):
    """What `js.build_envelope` returns if it is given `init`; `js.sample` takes it as `envelope=`.

    Attributes:
        certified: Whether the hat is proved, up to rounding, on the range that was kept.
        hats: By `Kind`, the `Envelope` of cells or the `Shells`. An eager call keeps only its own.
        init: A point, which gives the draws their structure.
        domain: Its ends, flat.
        fingerprint: Of the density's program and data. With any other, the hat is built anew.
        simplexes: The sites that `init` and `domain` hold as log-ratios.
    """

    certified: Array
    hats: dict[int, Any] = dataclasses.field(repr=False)
    init: Any = dataclasses.field(repr=False, default=None)
    domain: Any = dataclasses.field(repr=False, default=None)
    fingerprint: Any = dataclasses.field(repr=False, default=None)
    simplexes: Simplexes = static(repr=False, default=Simplexes())


def kinds_for(target: Target) -> tuple[Kind, ...]:
    """Those that are worth a try, in order."""
    if target.size == 1:
        return (Kind.CELLS,)
    readable = not target.fn.program.calls_host and not operations_with_no_rule(target.fn)
    few = target.size <= _MOST_DIMENSIONS_OF_CELLS
    regression = readable and is_regression(target.fn)
    worth = {
        Kind.SHELLS: regression,
        Kind.CELLS: readable and few and cells.can_do_with_no_box(target.fn),
        Kind.SEARCHED_SHELLS: not regression or target.size <= MOST_DIMENSIONS,
    }
    return tuple(kind for kind in worth if worth[kind])


@driven
def build(
    target: Target, start: Array, *, kinds: tuple[Kind, ...], effort: Effort, boxed: bool = False
) -> PosteriorEnvelope:
    """Try each kind in turn. Cells keep to the domain as it is, if that is known to be `boxed`."""
    makers: dict[Kind, Callable[[], Any]] = {
        Kind.SHELLS: lambda: certified_shells(target, start),
        Kind.SEARCHED_SHELLS: lambda: searched_shells(target, start),
        Kind.CELLS: lambda: (
            cells.build(target.fn, target.domain, effort)
            if boxed or target.size == 1
            else cells.build_with_no_box(target.fn, target.domain)
        ),
    }
    hats, best = {}, None
    needed: bool | Array = True
    for kind in kinds:
        if (hat := if_needed(needed, makers[kind])) is None:
            break
        hats[int(kind)] = hat
        best, needed = _judged(
            best, _as_choice(hat, target, kind, kind == kinds[-1]), target.domain
        )
    assert best is not None
    if is_concrete(best):
        hats = {int(best.kind_code): hats[int(best.kind_code)]}
    return best.replace(hats=hats)


def _as_choice(hat: Envelope | Shells, target: Target, kind: Kind, last: bool) -> "_Tried":
    proved: bool | Array
    if isinstance(hat, Shells):
        proved, log_acceptance, least = kind == Kind.SHELLS, hat.log_acceptance, LEAST_ACCEPTANCE
    elif target.size == 1:
        proved, log_acceptance, least = hat.certified, None, 0.0
    else:
        proved, least = hat.certified, 0.0 if last else _LEAST_FOR_CELLS
        log_acceptance = under_hat.log_acceptance(target.fn, hat.pieces)
    return _Tried(Failure.of(hat), int(kind), proved, log_acceptance, least)


class _Tried(NamedTuple):
    failure: Failure
    kind: Any
    certified: Any
    log_acceptance: Array | None
    least_acceptance: Any


@compiled
def _judged(
    earlier: PosteriorEnvelope | None, new: _Tried, domain: Domain
) -> tuple[PosteriorEnvelope, Array]:
    """The choice so far, and whether to go on."""
    hopeless = new.log_acceptance is not None and ~(
        jnp.exp(new.log_acceptance) >= new.least_acceptance
    )
    status = first_failure(
        (~jnp.all(domain[0] < domain[1]), Status.BAD_PARAMETER),
        new.failure.status,
        (hopeless, Status.OUT_OF_TRIALS),
    )
    best = PosteriorEnvelope(
        new.certified,
        {},
        kind_code=new.kind.astype(int),
        log_acceptance=new.log_acceptance,
        status=status,
        point=new.failure.point,
    )
    best = best if earlier is None else choose(earlier.status == 0, earlier, best)
    return best, best.status != 0
