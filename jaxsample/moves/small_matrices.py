"""Linear algebra in plain operations, which fuse into a sweep's loop as LAPACK would not."""

import jax
import jax.numpy as jnp
from jax import Array, lax

_LARGEST_BY_HAND = 16  # up to here a call of LAPACK costs more than the work that it does


def times(matrix: Array, vector: Array) -> Array:
    return jnp.sum(matrix * vector[None], 1)


def cholesky_and_inverse(matrix: Array) -> tuple[Array, Array]:
    """The lower Cholesky factor, and the inverse of that."""
    identity, places = jnp.eye(len(matrix), dtype=matrix.dtype), jnp.arange(len(matrix))
    if len(matrix) > _LARGEST_BY_HAND:
        factor = jnp.linalg.cholesky(matrix)
        return factor, jax.scipy.linalg.solve_triangular(factor, identity, lower=True)

    def eliminate(k: Array, both: Array) -> Array:
        """The row operations that make the factor also turn the identity into its inverse."""
        row = lax.dynamic_index_in_dim(both, k, keepdims=False, allow_negative_indices=False)
        row *= lax.rsqrt(jnp.sum(jnp.where(places == k, row[: len(matrix)], 0)))
        below = jnp.where(places > k, row[: len(matrix)], 0)
        return jnp.where(places[:, None] == k, row[None], both - jnp.outer(below, row))

    both = lax.fori_loop(0, len(matrix), eliminate, jnp.concatenate([matrix, identity], 1))
    return jnp.triu(both[:, : len(matrix)]).T, both[:, len(matrix) :]
