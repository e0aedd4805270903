"""What every update of a Gibbs sweep is, and what it is given."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsample.analysis.hoisting import hoisted
from jaxsample.analysis.terms import Conditional, Sites
from jaxsample.core.arguments import Domain, contains
from jaxsample.core.floats import real
from jaxsample.core.maps import OFF_THE_SIMPLEX, from_domain, from_simplex, onto, onto_simplex
from jaxsample.core.record import Record, static
from jaxsample.tracing.staging import Staged
from jaxsample.trials.bits import Stream


class Site(Record):
    """Where one site may go."""

    domain: Domain
    given: Staged | None  # the user's own draw
    lower: float = static()  # the least end, and the greatest; infinite if they are traced
    upper: float = static()
    bounded: bool = static()  # whether some end may be finite
    uniform: bool = static()  # whether those two are the ends of every entry
    choices: int = static(default=0)  # of an integer site, the most values that an entry can take
    simplex: bool = static(default=False)

    def spans(self, lower: float, upper: float) -> bool:
        return self.uniform and (self.lower, self.upper) == (lower, upper)

    def ends(self, x: Array) -> Domain:
        """For each entry, flat."""
        lower, upper = (jnp.broadcast_to(end, x.shape).ravel() for end in self.domain)
        return lower, upper

    def has_room_for(self, x: Array) -> Array:
        """For each entry of a continuous site."""
        return (self.domain[0] < x) & (x < self.domain[1])

    def contains(self, x: Array) -> Array:
        sums_to_one = not self.simplex or jnp.all(jnp.abs(jnp.sum(x, -1) - 1) < OFF_THE_SIMPLEX)
        return contains(self.domain, x) & sums_to_one

    @property
    def _known_ends(self) -> Domain:
        """As constants if they can be, so that only the map for such ends is compiled."""
        ends = np.array([self.lower, self.upper], real())
        return (ends[0], ends[1]) if self.uniform else self.domain

    def freed(self, x: Array) -> Array:
        """In coordinates that take any value."""
        return (
            from_simplex(x)
            if self.simplex
            else from_domain(self._known_ends, x)
            if self.bounded
            else x
        )

    def placed(self, y: Array) -> tuple[Array, Any]:
        """The inverse, and the logarithm of its Jacobian: for each entry, or else in all."""
        return (
            onto_simplex(y)
            if self.simplex
            else onto(self._known_ends, y)
            if self.bounded
            else (y, 0.0)
        )


class Model(Record):
    """A joint log-density, and its sites."""

    joint: Staged
    sites: dict[Any, Site]
    by_terms: bool = static(default=True)  # whether the terms that lack a site can be left out

    def hoisted(self) -> "Model":
        """As the updates are planned for it, and run on it."""
        return self.replace(joint=hoisted(self.joint)) if self.by_terms else self

    def given(self, state: Sites, *names: Any) -> Any:
        """Its `total(changed)` is the log-density of some sites, less that in `state`."""
        if self.by_terms:
            return Conditional(self.joint, state, *names).prepared()
        return _Whole(self.joint, state, jnp.nan_to_num(self.joint(state), neginf=0))


class _Whole(NamedTuple):
    joint: Staged
    state: Sites
    base: Array

    def total(self, changed: Sites) -> Array:
        return self.joint(self.state | changed) - self.base


class Noise:
    """Hands out one sweep's random numbers, which were all drawn before the loop."""

    def __init__(self, normals: Array, log_uniforms: Array, stream: Stream) -> None:
        self._pools, self._used, self._stream = (normals, log_uniforms), [0, 0, 0], stream

    def normal(self, *shape: int) -> Array:
        return self._next(0, shape)

    def log_uniform(self, *shape: int) -> Array:
        return self._next(1, shape)

    def stream(self) -> Stream:
        """For an update that cannot say beforehand how many numbers it needs."""
        self._used[2] += 1
        return self._stream.fork(self._used[2])

    def _next(self, pool: int, shape: tuple[int, ...]) -> Array:
        start, self._used[pool] = self._used[pool], self._used[pool] + math.prod(shape)
        return self._pools[pool][start : self._used[pool]].reshape(shape)


class Step(NamedTuple):
    """What an update did."""

    changed: Sites
    accepted: Any  # a share; or by site, if they differ
    num_nan: Any = 0.0
    improper: Any = False
    tuning: Any = None


class Update(Record):
    """A move that leaves the conditional of some sites invariant. Its fields are all static."""

    names: tuple[Any, ...] = static()

    @property
    def label(self) -> str:
        """For `info.updates`."""
        raise NotImplementedError

    def needs(self, model: Model, like: Sites, warming: bool) -> tuple[int, int]:
        """How many normals it takes from its `Noise`, and how many log-uniforms."""
        return 0, 0

    def first_tuning(self, model: Model, state: Sites) -> Any:
        """What it learns in warm-up, before it has learnt anything."""
        return None

    def move(
        self, model: Model, state: Sites, noise: Noise, tuning: Any, gain: Array | None
    ) -> Step:
        """`gain` is how boldly to adapt in warm-up, and `None` after it."""
        raise NotImplementedError

    def improper(self, model: Model, state: Sites) -> Any:
        """A last look for infinite mass, for an update that would not itself notice."""
        return False

    def unidentified(self, model: Model, state: Sites) -> Any:
        """Whether its conditional has a ridge that is flat, as far as the floats can tell."""
        return False

    def rounded(self, model: Model, draws: Sites) -> Any:
        """Whether many of these draws rounded onto an end of the domain, to other sites' harm."""
        return False


class Given(Update):
    """The user's own draw."""

    @property
    def label(self) -> str:
        return "given"

    def move(
        self, model: Model, state: Sites, noise: Noise, tuning: Any, gain: Array | None
    ) -> Step:
        (name,) = self.names
        draw = model.sites[name].given
        assert draw is not None
        return Step({name: draw(state, noise.stream()).astype(state[name].dtype)}, 1.0)
