"""An even grid, and what needs nothing but the grid: neighbours, faces and volume.

Positions are measured in cells from the first node, so no scheme sees the model's units.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
# For each axis, the index at which a face of the grid is pinned, or None where it is free.
Face = tuple[int | None, ...]

CHUNK = 1 << 16


@dataclass(frozen=True)
class Grid:
    """Nodes at `origin + spacing * index`. Arrays over the nodes are flat, in C order."""

    origin: Array
    spacing: Array
    shape: tuple[int, ...]
    whole: int = 0
    """For a face, the size of the grid that it is part of."""

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def frame(self) -> Array:
        return np.stack([self.origin, self.spacing])

    @property
    def last(self) -> Array:
        """The position of the last node on each axis."""
        return np.array(self.shape, dtype=float) - 1

    @property
    def strides(self) -> Array:
        """The flat distance to the next node on each axis; 0 on an axis of one node."""
        after = [prod(self.shape[i + 1 :]) if n > 1 else 0 for i, n in enumerate(self.shape)]
        return np.array(after, dtype=np.int64)

    def chunks(self) -> list[slice]:
        """The nodes in whole layers, few enough at a time to bound the memory for work on them."""
        layer = prod(self.shape[1:])
        step = layer * max(1, CHUNK // layer)
        return [slice(at, min(at + step, self.size)) for at in range(0, self.size, step)]

    def cells(self, nodes: Array | slice | None = None) -> Array:
        """The positions, (d, n), of all nodes, of one of the `chunks`, or of those listed."""
        if not isinstance(nodes, np.ndarray):
            layer = prod(self.shape[1:])
            first, stop, _ = (nodes or slice(None)).indices(self.size)
            cells = np.indices(((stop - first) // layer, *self.shape[1:]), dtype=float)
            cells[0] += first // layer
            return cells.reshape(self.ndim, -1)
        return np.array(np.unravel_index(nodes, self.shape), dtype=float)

    def face(self, pins: Face) -> tuple["Grid", Array]:
        """A face as a grid of its own, and its nodes in this one."""
        index = [np.arange(n) if i is None else [i] for i, n in zip(pins, self.shape, strict=True)]
        origin = self.origin + self.spacing * np.array([pin or 0 for pin in pins])
        nodes = np.ravel_multi_index(np.ix_(*index), self.shape)
        return Grid(origin, self.spacing, nodes.shape, self.size), nodes.ravel()

    def spread(self, marked: Array, diagonally: bool = True) -> Array:
        """The nodes that are marked or next to one that is."""
        source = marked.reshape(self.shape)
        grown = source.copy()
        for axis in range(self.ndim):
            if diagonally:
                source = grown.copy()
            to = np.moveaxis(grown, axis, 0)
            by = np.moveaxis(source, axis, 0)
            to[1:] |= by[:-1]
            to[:-1] |= by[1:]
        return grown.ravel()

    def border(self) -> Array:
        """The nodes on the outside of the grid."""
        border = np.ones(self.shape, bool)
        border[tuple(slice(1, -1) if n > 1 else slice(None) for n in self.shape)] = False
        return border.ravel()

    def edge(self, inside: Array) -> Array:
        """The nodes on either side of the boundary of a set."""
        return self.spread(inside, diagonally=False) & self.spread(~inside, diagonally=False)

    def volume(self, inside: Array, contains: Callable[[Array], Array], samples: int) -> float:
        """The volume of a set: its whole cells, and a sample of those that its boundary cuts."""
        every = some = inside.reshape(self.shape)
        for axis in range(self.ndim):
            lower = (slice(None),) * axis + (slice(None, -1),)
            upper = (slice(None),) * axis + (slice(1, None),)
            every = every[lower] & every[upper]
            some = some[lower] | some[upper]
        cut = np.array(np.nonzero(some & ~every))
        cells = float(every.sum())
        count = cut.shape[1]
        if count:
            # More than this in each cell would resolve it better than the paths are known.
            samples = min(samples, 512 * count)
            chosen = ((np.arange(samples) + 0.5) * count / samples).astype(int)
            cells += count * float(
                contains(cut[:, chosen] + roberts_points(self.ndim, samples)).mean()
            )
        return cells * float(np.prod(self.spacing))


def roberts_points(ndim: int, count: int) -> Array:
    """Points spread evenly over the unit cube, (ndim, count), by Roberts's additive recurrence.

    Its steps are powers of the generalised golden ratio, unlike those of `numerics.scatter`.
    """
    root = 2.0
    for _ in range(50):
        root = (1 + root) ** (1 / (ndim + 1))
    return (0.5 + np.outer(root ** -np.arange(1.0, ndim + 1), np.arange(1, count + 1))) % 1
