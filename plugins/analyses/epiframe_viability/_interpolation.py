"""Multilinear interpolation on up to five axes, inside kernels and for arrays of points."""

from itertools import product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from epiframe_viability._grid import Array, Grid
from epiframe_viability._threads import for_rows

# Each length of a table is a compilation, so lengths are this times a power of 2.
SHORTEST_TABLE = 1 << 15


def padded(grid: Grid, values: Array, dtype: Any = np.float32) -> Array:
    """Values at the nodes, on the first axis, as a table for a kernel."""
    size = max(grid.size, grid.whole)
    table = np.zeros((max(1 << (size - 1).bit_length(), SHORTEST_TABLE), *values.shape[1:]), dtype)
    table[: grid.size] = values
    return table


def look_up(table: jax.Array, index: jax.Array) -> jax.Array:
    return jax.lax.dynamic_index_in_dim(table, index, keepdims=False, allow_negative_indices=False)


def locate(cells: Any, last: Any, xp: Any = jnp) -> tuple[Any, Any]:
    """The node at or below a position on each axis, and how far beyond it the position lies.

    A position off the grid is moved to the nearest point on it: the one rule for such paths.
    """
    cells = xp.where(cells > 0, xp.minimum(cells, last), 0.0)
    below = xp.maximum(xp.minimum(xp.floor(cells), last - 1), 0)
    return below, cells - below


def corners(strides: Any) -> Any:
    """The flat distance from a cell's first node to each of its corners."""
    return np.array(list(product((0, 1), repeat=len(strides)))) @ strides


def blend(values: jax.Array, last: jax.Array, strides: jax.Array, cells: jax.Array) -> jax.Array:
    """The value at a position."""
    below, shares = locate(cells, last)
    first = (below @ strides.astype(float)).astype(int)
    found = jax.vmap(look_up, (None, 0))(values, first + corners(strides)).astype(float)
    for axis in range(len(cells)):
        low, high = jnp.split(found, 2)
        found = low + shares[axis] * (high - low)
    return found[0]


def interpolate(grid: Grid, values: Array, cells: Array) -> Array:
    """`values`, given at the nodes, at the positions `cells`, (d, n)."""
    return for_rows(
        blend, [], [padded(grid, values), grid.last, grid.strides], [cells.T], lanes=False
    )
