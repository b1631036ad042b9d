"""A grid over some of the states, and the values that the other states take on it."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

import epiframe as ef
from epiframe.numerics import require_memory
from epiframe_stability._newton import Region, whole_region


class Section(NamedTuple):
    """The states `origin + (point - origin[axes]) @ basis`, for points along the grid's axes."""

    axes: np.ndarray
    origin: np.ndarray
    basis: np.ndarray
    held: np.ndarray
    """The states that stay at their start, because no conserved total determines them."""
    region: Region

    def states(self, points: np.ndarray) -> np.ndarray:
        states = self.origin + (points - self.origin[self.axes]) @ self.basis
        states[..., self.axes] = points
        return states


def section(model: ef.Model, grid: Mapping[str, np.ndarray]) -> Section:
    """The other states follow from the conserved totals if those fix them all, or else are held."""
    system = model.system
    start = np.array(model.start())
    axes = np.array([int(system.states.index(name)) for name in grid])
    region = whole_region(system.at_rest, model.theta[None], start[None], kept=axes)
    weights = region.part.weights[0, region.part.replaced[0]]
    others = np.setdiff1d(np.arange(len(start)), axes)
    basis = np.eye(len(start))[axes]
    if len(others) and len(weights) == len(others) == np.linalg.matrix_rank(weights[:, others]):
        basis[:, others] = -np.linalg.solve(weights[:, others], weights[:, axes]).T
        others = others[:0]
    return Section(axes, start, basis, others, region)


def nodes(grid: Mapping[str, np.ndarray], size: int) -> np.ndarray:
    """The grid's nodes, with their coordinates on the last axis."""
    count = np.prod([float(len(values)) for values in grid.values()])
    require_memory(64 * count * size, f"A grid of {count:,.0f} nodes", "Use fewer.")
    return np.stack(np.meshgrid(*grid.values(), indexing="ij"), axis=-1)
