"""Cutting a grid of runs into rectangular chunks, by arithmetic alone."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Blocks:
    """A grid of some `shape`, tiled by blocks of shape `block`, numbered in row-major order."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    block: tuple[int, ...]

    @classmethod
    def of_at_most(cls, runs: int, dims: tuple[str, ...], shape: tuple[int, ...]) -> Blocks:
        """Tile with blocks that take whole trailing dims for as long as they fit."""
        block: list[int] = []
        for size in reversed(shape):
            pieces = math.ceil(size / runs)
            block.insert(0, math.ceil(size / pieces))  # even pieces leave no sliver at the end
            runs //= block[0]
        return cls(dims, shape, tuple(block))

    @property
    def counts(self) -> tuple[int, ...]:
        """The number of blocks along each dim."""
        return tuple(-(-size // step) for size, step in zip(self.shape, self.block, strict=True))

    def __len__(self) -> int:
        return math.prod(self.counts)

    def position(self, number: int) -> dict[str, int]:
        places = np.unravel_index(number, self.counts)
        return {dim: int(place) for dim, place in zip(self.dims, places, strict=True)}

    def region(self, number: int) -> dict[str, slice]:
        places = self.position(number)
        return {
            dim: slice(places[dim] * step, min((places[dim] + 1) * step, size))
            for dim, size, step in zip(self.dims, self.shape, self.block, strict=True)
        }

    def order(self, first: int) -> Iterator[int]:
        """Every block's number, beginning with `first` of them spread from end to end."""
        spread = dict.fromkeys((len(self) - 1) * k // (first - 1) for k in range(first))
        yield from spread
        yield from (number for number in range(len(self)) if number not in spread)

    def runs(self, number: int) -> int:
        return math.prod(part.stop - part.start for part in self.region(number).values())

    def lengths(self, dim: str) -> tuple[int, ...]:
        """The length of each block along `dim`."""
        axis = self.dims.index(dim)
        whole, rest = divmod(self.shape[axis], self.block[axis])
        return (self.block[axis],) * whole + ((rest,) if rest else ())
