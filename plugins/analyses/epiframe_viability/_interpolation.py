"""Multilinear interpolation on up to five axes, for Numba's loops and for arrays of points."""

import numpy as np

from epiframe_viability._grid import Array, Grid
from epiframe_viability._jit import inlined, loop


@inlined
def locate(cell: float, last: float) -> tuple[int, float]:
    """The node at or below a position on one axis, and how far beyond it the position lies.

    A position off the grid is moved to the nearest point on it: the one rule for such paths.
    """
    cell = min(cell, last) if cell > 0 else 0.0
    below = max(min(int(cell), int(last) - 1), 0)
    return below, cell - below


@inlined
def _line(values: Array, at: int, stride: int, share: float) -> float:
    # Unsigned, so that Numba does not test for an index from the end.
    low = values[np.uint64(at)]
    return low + share * (values[np.uint64(at + stride)] - low)


@inlined
def _square(values: Array, at: int, strides: Array, shares: Array) -> float:
    low = _line(values, at, strides[0], shares[0])
    return low + shares[1] * (_line(values, at + strides[1], strides[0], shares[0]) - low)


@inlined
def _cube(values: Array, at: int, strides: Array, shares: Array) -> float:
    low = _square(values, at, strides, shares)
    return low + shares[2] * (_square(values, at + strides[2], strides, shares) - low)


@inlined
def blend(values: Array, at: int, strides: Array, shares: Array) -> float:
    """The value in the cell that starts at node `at`, `shares` of the way along each axis."""
    d = len(strides)
    if d == 1:
        return _line(values, at, strides[0], shares[0])
    if d == 2:
        return _square(values, at, strides, shares)
    low = _cube(values, at, strides, shares)
    if d == 3:
        return low
    low += shares[3] * (_cube(values, at + strides[3], strides, shares) - low)
    if d == 4:
        return low
    at += strides[4]
    high = _cube(values, at, strides, shares)
    high += shares[3] * (_cube(values, at + strides[3], strides, shares) - high)
    return low + shares[4] * (high - low)


def interpolate(grid: Grid, values: Array, cells: Array) -> Array:
    """`values`, given at the nodes, at the positions `cells`, (d, n)."""
    values = np.asarray(values, np.float32)
    cells = np.ascontiguousarray(cells, float)
    return _at_points(values, cells, grid.last, grid.strides)


@loop
def _at_points(values: Array, cells: Array, last: Array, strides: Array) -> Array:
    found = np.empty(cells.shape[1])
    shares = np.empty(len(last))
    for point in range(len(found)):
        at = np.int64(0)
        for axis in range(len(last)):
            below, shares[axis] = locate(cells[axis, point], last[axis])
            at += below * strides[axis]
        found[point] = blend(values, at, strides, shares)
    return found
