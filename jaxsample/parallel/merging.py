"""One info from those of several chunks. A field's name says how, since it means one thing."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsample.chains.running import ChainInfo
from jaxsample.core.status import Report
from jaxsample.estimate.importance import ImportanceInfo, SirInfo, count_distinct, weighed
from jaxsample.exact.complement import ComplementInfo
from jaxsample.exact.regions import RegionInfo
from jaxsample.exact.rejection import RejectionInfo
from jaxsample.exact.sample_info import SampleInfo

_PER_DRAW = {"trials", "coalescence_time", "latent", "accepted"}
_SIGNS = ("improper", "stuck", "overflowed")
_COUNTS = {"evaluations", "num_nan"}


class Chunks(NamedTuple):
    """`n` draws, made `size` at a time. The last chunk's surplus is dropped."""

    n: int
    size: int

    def joined(self, tree: Any) -> Any:
        """Arrays with a value for each draw lose their axis of chunks; any others keep it."""

        def join(x: Array) -> Array:
            return jax.lax.collapse(x, 0, 2)[: self.n] if x.shape[1:2] == (self.size,) else x

        return jax.tree.map(join, tree)

    def merged(self, info: Any) -> Any:
        """`info` has a first axis of chunks."""

        def merge(node: Any) -> Any:
            return (
                self._report(node)
                if isinstance(node, Report) and node.status.ndim == 1
                else self.joined(node)
            )

        return jax.tree.map(merge, info, is_leaf=lambda node: isinstance(node, Report))

    def _report(self, parts: Any) -> Report:
        fields = vars(parts)
        # What is not merged, such as a bound or an envelope, is that of the first chunk to fail.
        info = jax.tree.map(lambda x: x[jnp.argmax(parts.status != 0)], parts)
        info = info.replace(**{name: self.joined(fields[name]) for name in _PER_DRAW & set(fields)})
        info = info.replace(**{name: jnp.sum(fields[name]) for name in _COUNTS & set(fields)})
        if "certified" in fields:
            info = info.replace(certified=jnp.all(parts.certified))
        if isinstance(info, ChainInfo):
            return self._chains(info, parts)
        if isinstance(info, ImportanceInfo):
            return self._weights(info, parts)
        if isinstance(info, ComplementInfo):
            return info.replace(
                acceptance_rate=jnp.mean(info.accepted, dtype=parts.acceptance_rate.dtype)
            )
        return self._trials(info, parts) if "acceptance_rate" in fields else info

    def _trials(self, info: Any, parts: Any) -> Report:
        rate = 1 / jnp.mean(1 / parts.acceptance_rate)
        if isinstance(info, RejectionInfo):
            info = info.replace(log_normalizer=info.log_bound + jnp.log(rate))
        if isinstance(info, SampleInfo):  # trials for each draw are what is unbiased
            count = len(parts.status)
            info = info.replace(
                log_normalizer=-jax.nn.logsumexp(-parts.log_normalizer, b=1 / count),
                log_normalizer_stderr=jnp.linalg.norm(parts.log_normalizer_stderr) / count,
            )
        if isinstance(info, RegionInfo):
            volume = info.volume * rate / info.acceptance_rate
            info = info.replace(volume=volume, volume_stderr=volume * jnp.sqrt((1 - rate) / self.n))
        return info.replace(acceptance_rate=rate)

    def _chains(self, info: ChainInfo, parts: ChainInfo) -> Report:
        rates, state = parts.chain_acceptance, parts.state
        if state.logdensity.ndim > 1:  # otherwise each chunk was one chain
            rates, state = self.joined((rates, state))
        signs = {name: jax.tree.map(jnp.any, getattr(parts, name)) for name in _SIGNS}
        info = info.replace(state=state, **signs)
        return info.replace(acceptance_rate=jax.tree.map(jnp.mean, rates), chain_acceptance=rates)

    def _weights(self, info: ImportanceInfo, parts: Any) -> Report:
        log_weights = self.joined(parts.log_weights).ravel()
        if isinstance(info, SirInfo):
            count, each = parts.log_weights.shape
            first = jax.lax.broadcast_in_dim(each * jnp.arange(count), parts.indices.shape, (0,))
            log_weights, indices = parts.log_weights.ravel(), self.joined(parts.indices + first)
            info = info.replace(
                indices=indices, num_distinct=count_distinct(indices, log_weights.size)
            )
        return info.replace(**vars(weighed(log_weights, info.status, info.point)))
