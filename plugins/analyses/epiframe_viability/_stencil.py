"""One stage of the WENO scheme, in single precision, on a grid padded with ghost nodes.

The gradients are in Jiang and Peng's form, a central difference plus a correction, in which the two
sides share their work. Every inner loop runs over contiguous memory, so that it vectorises.

See Jiang and Peng, "Weighted ENO schemes for Hamilton–Jacobi equations", SIAM J. Sci. Comput.
(2000).
"""

from math import prod
from typing import Any

import numpy as np

from epiframe_viability._grid import Array, Grid
from epiframe_viability._jit import fast_helper, fast_loop, loop
from epiframe_viability._threads import slab_count, split

GHOSTS = 3
# The most numbers in one run of the inner loops; their scratch must fit the first cache.
RUN = 2048
# Jiang and Peng's ε, added to each smoothness indicator so that no weight divides by zero.
EPSILON = 1e-6

f32 = np.float32


class Layout:
    """The grid with ghost nodes round it, cut into equal runs that are contiguous in memory."""

    def __init__(self, grid: Grid) -> None:
        padded = tuple(n + 2 * GHOSTS for n in grid.shape)
        self.size = prod(padded)
        self.axes = [axis for axis, n in enumerate(grid.shape) if n > 1]
        self.strides = np.array([prod(padded[axis + 1 :]) for axis in self.axes], dtype=np.int64)
        places = np.ravel_multi_index(np.ix_(*[np.arange(n) + GHOSTS for n in grid.shape]), padded)
        self.nodes = places.ravel()
        # A row alone is too short to vectorise well, so a run takes a plane, ghosts and all.
        plane = grid.ndim > 2 and grid.shape[-2] * padded[-1] <= RUN
        runs = places.reshape(-1, prod(grid.shape[-2 if plane else -1 :]))
        self.starts = runs[:, 0].copy()
        self.within = runs[0] - runs[0, 0]
        # Each thread fills the ghosts beside its own nodes, for which it needs two layers.
        parts = min(slab_count(grid.size), grid.shape[0] // 2) if grid.ndim > 1 else 1
        self.slabs: list[tuple[Any, ...]] = []
        for first, stop in split(grid.shape[0], parts):
            borders = [np.empty((0, 2), np.int64)]
            for axis, stride in zip(self.axes, self.strides, strict=True):
                for index, outwards in ((0, -stride), (-1, stride)):
                    face = places.take([index], axis)
                    if axis > 0 or (first == 0 if index == 0 else stop == grid.shape[0]):
                        face = (face[first:stop] if axis > 0 else face).ravel()
                        borders.append(np.column_stack([face, np.full_like(face, outwards)]))
            ends = [len(runs) * layer // grid.shape[0] for layer in (first, stop)]
            self.slabs.append((*ends, np.concatenate(borders)))

    def in_runs(self, values: Array) -> Array:
        """Values at the nodes as (runs, length), with zeros at the ghosts."""
        runs = np.zeros((len(self.starts), self.within[-1] + 1), f32)
        runs[:, self.within] = values.reshape(len(runs), -1)
        return runs


@fast_helper
def _correction(a: f32, b: f32, c: f32, d: f32) -> f32:
    """What WENO adds to the central gradient, from four second differences, farthest first."""
    epsilon = f32(EPSILON)
    thirteen = f32(13)
    two = f32(2)
    three = f32(3)
    six = f32(6)
    far = epsilon + thirteen * (a - b) * (a - b) + three * (a - three * b) * (a - three * b)
    middle = epsilon + thirteen * (b - c) * (b - c) + three * (b + c) * (b + c)
    near = epsilon + thirteen * (c - d) * (c - d) + three * (three * c - d) * (three * c - d)
    far = far * far
    middle = middle * middle
    near = near * near
    w0 = middle * near
    w1 = six * far * near
    w2 = three * far * middle
    share = f32(1) / (w0 + w1 + w2)
    third = a - two * b + c
    fourth = b - two * c + d
    return (two * (w0 * share) * third + (w2 * share - f32(0.5)) * fourth) * f32(1 / 6)


@fast_helper
def _gradient(v: Array, start: int, stride: int, mean: Array, gap: Array) -> None:
    """Along one axis: the mean of the two one-sided gradients, and half their difference."""
    v0 = v[start - 3 * stride :]
    v1 = v[start - 2 * stride :]
    v2 = v[start - stride :]
    v3 = v[start:]
    v4 = v[start + stride :]
    v5 = v[start + 2 * stride :]
    v6 = v[start + 3 * stride :]
    for j in range(len(mean)):
        d0 = v1[j] - v0[j]
        d1 = v2[j] - v1[j]
        d2 = v3[j] - v2[j]
        d3 = v4[j] - v3[j]
        d4 = v5[j] - v4[j]
        d5 = v6[j] - v5[j]
        left = _correction(d1 - d0, d2 - d1, d3 - d2, d4 - d3)
        right = _correction(d5 - d4, d4 - d3, d3 - d2, d2 - d1)
        mean[j] = (f32(7) * (d2 + d3) - d1 - d4) * f32(1 / 12) + f32(0.5) * (right - left)
        gap[j] = f32(0.5) * (right + left)


@loop
def extend(v: Array, border: Array) -> None:
    for i in range(len(border)):
        node = border[i, 0]
        outwards = border[i, 1]
        slope = v[node] - v[node - outwards]
        for ghost in range(1, GHOSTS + 1):
            v[node + ghost * outwards] = v[node] + f32(ghost) * slope


@fast_loop
def stage(
    source: Array, target: Array, kept: f32, starts: Array, strides: Array, rates: Array,
    dt: Array, floor: Array, ceiling: Array, discount: f32, first: int, stop: int,
    border: Array,
) -> None:  # fmt: skip
    """An Euler step from `source`, averaged into `target`, of which a share is `kept`."""
    length = dt.shape[1]
    mean = np.empty((len(strides), length), f32)
    gap = np.empty((len(strides), length), f32)
    least = np.empty(length, f32)
    along = np.empty(length, f32)
    for run in range(first, stop):
        for i in range(len(strides)):
            _gradient(source, starts[run], strides[i], mean[i], gap[i])
        least[:] = 1e30
        for k in range(rates.shape[1]):
            along[:] = 0
            for i in range(len(strides)):
                for j in range(length):
                    rate = rates[run, k, i, j]
                    along[j] += rate * mean[i, j] + abs(rate) * gap[i, j]
            for j in range(length):
                least[j] = min(least[j], along[j])
        old = source[starts[run] :]
        new = target[starts[run] :]
        for j in range(length):
            stepped = old[j] + dt[run, j] * (least[j] - discount * old[j])
            stepped = new[j] + (f32(1) - kept) * (stepped - new[j]) if kept else stepped
            new[j] = min(max(stepped, floor[run, j]), ceiling[run, j])
    extend(target, border)
