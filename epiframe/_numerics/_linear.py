"""Linear algebra that LAPACK does not offer: small enough for a kernel, and free of units."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

# Above this size LAPACK wins, though it takes a fifth of a second to import.
_LARGEST_BY_HAND = 48
# What is left of terms that cancel, as a share of their size: a few dozen roundings.
_CANCELLED = 1e-14


def factorised(matrix: jax.Array | np.ndarray) -> Callable[[jax.Array], jax.Array]:
    """A function that solves systems with this matrix, for one that serves many times."""
    if len(matrix) <= _LARGEST_BY_HAND:
        inverse = solve_linear(matrix, np.eye(len(matrix)))
        return lambda right: inverse @ right
    factors = jax.scipy.linalg.lu_factor(matrix)
    return lambda right: jax.scipy.linalg.lu_solve(factors, right)


def solve_linear(matrix: jax.Array | np.ndarray, right: jax.Array | np.ndarray) -> jax.Array:
    """Solve `matrix @ x = right`, for a vector or a matrix. A singular system gives inf or NaN.

    Gauss–Jordan elimination with partial pivoting.
    """
    size = len(matrix)
    if size > _LARGEST_BY_HAND:
        return jnp.linalg.solve(matrix, right)
    if not size:
        return jnp.asarray(right)
    rows = jnp.arange(size)

    def eliminate(k: jax.Array, table: jax.Array) -> Any:
        column = table[:, k]
        best = jnp.argmax(jnp.where(rows >= k, jnp.abs(column), -1))
        pivot = table[best] / column[best]
        table = jnp.where((rows == best)[:, None], table[k], table)
        return jnp.where((rows == k)[:, None], pivot, table - table[:, k, None] * pivot)

    table = jnp.concatenate([matrix, jnp.reshape(right, (size, -1))], axis=1)
    return jax.lax.fori_loop(0, size, eliminate, table)[:, size:].reshape(jnp.shape(right))


def null_space(matrices: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """For each of a stack of matrices, rows that span its null space, padded with rows of 0.

    Gauss–Jordan elimination with a running error bound (Higham, Accuracy and Stability of
    Numerical Algorithms, section 3.3). `sizes` are those of the terms that make up each entry. An
    entry is 0 only if it is round-off beside them, so no scaling of rows or columns can matter.
    """
    matrices = np.where(np.abs(matrices) <= _CANCELLED * sizes, 0, matrices)
    count, height, width = matrices.shape
    # An equation in one unknown makes it 0. For most matrices that settles them all.
    live = np.ones((count, width), bool)
    while True:
        pattern = (matrices != 0) & live[:, None]
        if not (zero := (pattern & (pattern.sum(axis=2) == 1)[..., None]).any(axis=1)).any():
            break
        live &= ~zero
    matrices *= pattern
    sizes = sizes * pattern
    pivots = np.full((count, width), -1)
    unused = np.ones((count, height), bool)
    for column in np.flatnonzero(matrices.any(axis=(0, 1))):
        entries = matrices[:, :, column]
        accuracy = unused * np.abs(entries) / np.where(entries != 0, sizes[:, :, column], 1)
        runs = np.flatnonzero(accuracy.any(axis=1))
        best = accuracy[runs].argmax(axis=1)
        pivot = entries[runs, best, None]
        doubt = sizes[runs, best, column, None] / np.abs(pivot)
        row = matrices[runs, best] / pivot
        row_sizes = np.maximum(sizes[runs, best] / np.abs(pivot), doubt * np.abs(row))
        block: Any = np.ix_(runs, entries[runs].any(axis=0))
        factors = matrices[block][..., column, None]
        moved = np.maximum(
            sizes[block][..., column, None] * np.abs(row)[:, None],
            np.abs(factors) * row_sizes[:, None],
        )
        new = matrices[block] - factors * row[:, None]
        new[np.abs(new) <= _CANCELLED * (sizes[block] + moved)] = 0
        matrices[block] = new
        sizes[block] = (sizes[block] + moved) * (new != 0)
        matrices[runs, best] = row
        sizes[runs, best] = row_sizes
        pivots[runs, column] = best
        unused[runs, best] = False
    free = live & (pivots < 0)
    run, own = np.nonzero(free)
    basis = np.zeros((count, free.sum(axis=1).max(initial=0), width))
    vectors = (np.arange(width) == own[:, None]).astype(float)
    if height:
        vectors -= np.where(pivots[run] >= 0, matrices[run[:, None], pivots[run], own[:, None]], 0)
    basis[run, np.cumsum(free, axis=1)[run, own] - 1] = vectors
    return basis
