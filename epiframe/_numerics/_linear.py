"""Linear solves that can sit inside a fused loop, where LAPACK cannot be called."""

from typing import Any

import jax
import jax.numpy as jnp

# Above this size LAPACK wins, even though calling it stops the loop around it from fusing.
_LARGEST_BY_HAND = 24


def solve_linear(matrix: Any, right: Any) -> jax.Array:
    """Solve `matrix @ x = right`, for a vector or a matrix. A singular system gives inf or NaN.

    Gauss–Jordan elimination with partial pivoting.
    """
    size = len(matrix)
    if size > _LARGEST_BY_HAND:
        return jnp.linalg.solve(matrix, right)
    if not size:
        return jnp.asarray(right)
    rows = jnp.arange(size)

    def eliminate(k: Any, table: Any) -> Any:
        column = table[:, k]
        best = jnp.argmax(jnp.where(rows >= k, jnp.abs(column), -1))
        pivot = table[best] / column[best]
        table = jnp.where((rows == best)[:, None], table[k], table)
        return jnp.where((rows == k)[:, None], pivot, table - table[:, k, None] * pivot)

    table = jnp.concatenate([matrix, jnp.reshape(right, (size, -1))], axis=1)
    return jax.lax.fori_loop(0, size, eliminate, table)[:, size:].reshape(jnp.shape(right))
