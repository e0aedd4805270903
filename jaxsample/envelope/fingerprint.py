"""Tell whether an envelope was built for this very density, with these very numbers."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample.core.arguments import as_domain
from jaxsample.core.record import is_concrete
from jaxsample.core.status import Status, first_failure
from jaxsample.tracing.compiled import compiled
from jaxsample.tracing.staging import Staged
from jaxsample.trials.bits import threefry


@compiled
def fingerprint(logdensity: Staged) -> Array:
    """64 bits of its program and its arrays. Two densities share them with probability 2**-64."""
    program = np.frombuffer(logdensity.program.digest, np.uint32)
    words = jnp.concatenate([program, *map(_words, logdensity.arrays)])
    hashes = threefry(program[0], program[1], words, lax.iota(jnp.uint32, words.size))
    return jnp.sum(jnp.stack(hashes), 1, dtype=jnp.uint32)


def on_its_domain(envelope: Any, domain: Any) -> Any:
    """The envelope; failed, or an error, if `domain` is given and is not its own."""
    if domain is None:
        return envelope
    both = as_domain(domain), envelope.domain
    if is_concrete(both):
        if not np.array_equal(*both):
            raise ValueError(f"domain {domain} is not the one that the envelope was built on")
        return envelope
    other = jnp.any(jnp.array(both[0]) != jnp.array(both[1]))
    return envelope.replace(status=first_failure(envelope.status, (other, Status.BOUND_VIOLATED)))


def _words(x: Array) -> Array:
    if jnp.issubdtype(x.dtype, jax.dtypes.prng_key):
        x = jax.random.key_data(x)
    if jnp.issubdtype(x.dtype, jnp.complexfloating):
        x = jnp.stack([x.real, x.imag])
    if x.dtype.itemsize < 4:
        x = x.astype(jnp.float32)
    return lax.bitcast_convert_type(x, jnp.uint32).ravel()
