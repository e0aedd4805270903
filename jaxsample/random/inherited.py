"""The names that are `jax.random`'s own: keys, bits, and samplers that need no improvement."""

import jax.random
from jax.random import (
    PRNGKey,
    bits,
    clone,
    fold_in,
    key,
    key_data,
    key_dtype,
    key_impl,
    orthogonal,
    permutation,
    rademacher,
    randint,
    random_gamma_p,
    split,
    wrap_key_data,
)

__all__ = [
    "PRNGKey",
    "bits",
    "clone",
    "fold_in",
    "key",
    "key_data",
    "key_dtype",
    "key_impl",
    "orthogonal",
    "permutation",
    "rademacher",
    "randint",
    "random_gamma_p",
    "split",
    "wrap_key_data",
]

if hasattr(jax.random, "Key"):  # JAX 0.10 has none
    Key = jax.random.Key
    __all__ += ["Key"]
