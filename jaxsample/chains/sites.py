"""The ways in which a Gibbs sweep updates one site."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsample.chains.arms import Evaluate, Moved, arms
from jaxsample.chains.conditional import Conditional
from jaxsample.core.arguments import Domain
from jaxsample.core.bits import Stream
from jaxsample.core.floats import real
from jaxsample.core.record import Record, static
from jaxsample.core.staging import Staged

_AT_ONCE = 2**21  # numbers in an intermediate array, when the values of an integer are tried


class Site(Record):
    """How to update one site: by the user's function, by enumeration, or else by ARMS."""

    domain: Domain | None
    given: Staged | None
    choices: int = static()  # of an integer site, the most values that an entry can take
    independent: bool = static()

    def update(self, stream: Stream, joint: Staged, state: dict[Any, Array], name: Any) -> Moved:
        """The new value, the share of its entries accepted, and the count of NaN proposals."""
        x, zero = state[name], jnp.zeros((), real())
        if self.given is not None or not x.size:
            new = self.given(state, stream) if self.given else x
            return Moved(new.astype(x.dtype), zero + 1, zero)
        assert self.domain is not None
        conditional = Conditional(joint, state, name)
        ends = [jnp.broadcast_to(end, x.shape).ravel() for end in self.domain]
        found = conditional.owners() if self.independent and conditional.can_follow() else None

        def one_entry(i: Array, now: Moved) -> Moved:
            def logdensity(entry: Array) -> Array:
                whole = lax.dynamic_update_slice(now.x, entry, (i,)) if x.size > 1 else entry
                return conditional.total(whole.reshape(x.shape))[None]

            lower, upper, entry = (lax.dynamic_slice(a, (i,), (1,)) for a in (*ends, now.x))
            new = self._draw(stream.fork(i), logdensity, (lower, upper), entry, joint)
            return Moved(
                lax.dynamic_update_slice(now.x, new.x, (i,)),
                now.accepted + new.accepted[0].astype(real()),
                now.num_nan + new.num_nan[0],
            )

        def all_entries(i: Array, now: Moved) -> Moved:
            # If the entries turn out to be coupled, they take turns: slowly, but rightly.
            owners, coupled = found  # type: ignore[misc]
            active = ~coupled | (jnp.arange(x.size, dtype=jnp.int32) == i)
            owners = [jnp.where(coupled, i, owner) for owner in owners]

            def logdensity(entries: Array) -> Array:
                values = conditional.by_entry(
                    jnp.where(active, entries, now.x).reshape(x.shape), owners
                )
                return jnp.where(active, values, -jnp.abs(entries.astype(real())))

            new = self._draw(stream.fork(i), logdensity, (ends[0], ends[1]), now.x, joint)
            accepted, num_nan = (jnp.sum(a, where=active, dtype=real()) for a in new[1:])
            return Moved(
                jnp.where(active, new.x, now.x), now.accepted + accepted, now.num_nan + num_nan
            )

        turns = x.size if found is None else jnp.where(found[1], x.size, 1)
        body = one_entry if found is None else all_entries
        out = lax.fori_loop(jnp.int32(0), jnp.int32(turns), body, Moved(x.ravel(), zero, zero))
        return Moved(out.x.reshape(x.shape), out.accepted / x.size, out.num_nan)

    def _draw(
        self, stream: Stream, logdensity: Evaluate, domain: Domain, x: Array, joint: Staged
    ) -> Moved:
        if not self.choices:
            return arms(stream, logdensity, domain, x)

        def score(k: Array) -> tuple[Array, Array]:
            value = jnp.ceil(domain[0]).astype(int) + k
            found = logdensity(value.astype(x.dtype))
            return jnp.where(value.astype(real()) <= domain[1], found, -jnp.inf), value

        batch = max(_AT_ONCE // joint.program.width, 1)
        scores, values = lax.map(
            score, jnp.arange(self.choices), batch_size=min(batch, self.choices)
        )
        nan = jnp.isnan(scores)
        scores = jnp.where(nan, -jnp.inf, scores)
        # A race of exponential clocks, each running at its value's probability.
        clocks = -jnp.log1p(-stream.uniform(0, scores.shape))
        winner = jnp.argmax(scores - jnp.max(scores, 0, keepdims=True) - jnp.log(clocks), 0)
        found = jnp.any(scores > -jnp.inf, 0)
        new = jnp.take_along_axis(values, winner[None], 0)[0].astype(x.dtype)
        return Moved(jnp.where(found, new, x), found, jnp.sum(nan, 0, dtype=real()))
