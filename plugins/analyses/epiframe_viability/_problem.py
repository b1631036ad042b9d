"""A viability problem on plain arrays: the equations, the grid, the controls and the horizon."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from epiframe_viability._field import Field
from epiframe_viability._grid import Array, Face, Grid, roberts_points

# Points at which the equations are probed for their scales and their invariant faces.
PROBES = 256
# Cells in the time the fastest probe takes to cross one. A slower drift off a face is rounding.
ON_FACE = 1e-12
# Of the margin's scale. A node that is meant to lie on a cap is within this of it.
ON_CONSTRAINT = 1e-10
# Of the constraint's range. The least scale, so that tolerances stay above rounding.
LEAST_SCALE = 1e-9


@dataclass(frozen=True)
class Problem:
    """Keep `constraint <= 0` until `horizon`, with controls between `lower` and `upper`.

    `field` maps the states, then the controls, to the rates, then the constraint. `idle` is the
    control that costs no effort, and `mixed` says that the constraint reads the controls. The
    last so many of those are `disturbed`: they are set against us, by one who sees the others.
    """

    field: Field
    grid: Grid
    lower: Array
    upper: Array
    idle: Array
    horizon: float
    mixed: bool
    disturbed: int = 0
    # Whether paths take implicit steps.
    stiff: bool = False
    # The least time of a move. A fast state alone would end it before the others had stirred.
    dwell: float = 0.0
    # The constraint at the nodes under the idle control, and its range on the whole grid.
    excess: Array = dataclasses.field(default_factory=lambda: np.empty(0))
    span: tuple[float, float] = (0, 0)
    # Faces, as (axis, index), whose nodes stand for their limit from inside. See `faces`.
    opened: tuple[tuple[int, int], ...] = ()

    def measured(self) -> "Problem":
        """The problem with its `excess` and `span`, which are read on the whole grid."""
        excess = np.empty(self.grid.size)
        for nodes in self.grid.chunks():
            excess[nodes] = self.rates(self.grid.cells(nodes), self.idle)[1]
        seen = np.concatenate([excess, self.rates(*self.probes)[1]])
        seen = seen[np.isfinite(seen)]
        bare = replace(self, span=(float(seen.min()), float(seen.max())) if len(seen) else (0, 0))
        return replace(bare, excess=bare.snapped(excess))

    @property
    def range(self) -> float:
        """How much the constraint varies over the grid."""
        return self.span[1] - self.span[0] or abs(self.span[1]) or 1.0

    @property
    def scale(self) -> float:
        """The size of a viable margin, by which tolerances are scaled. It may be far less than
        the range, as with caps on states of unlike size.
        """
        return (
            min(max(-self.span[0], LEAST_SCALE * self.range), self.range)
            if self.span[0] < 0
            else self.range
        )

    @property
    def ceiling(self) -> float:
        """The cap on margins: far enough above zero that its kink does not move the edge."""
        return max(self.span[1], 0.0) + self.range

    @property
    def rounding(self) -> float:
        return ON_CONSTRAINT * self.scale

    def snapped(self, excess: Array) -> Array:
        """The constraint's values, with zero where rounding alone makes them differ from it."""
        return np.where(np.abs(excess) <= self.rounding, 0.0, excess)

    def rates(self, cells: Array, controls: Array) -> tuple[Array, Array]:
        """Rates in cells per unit of time, (d, n), and the constraint, (n,), at `cells`, (d, n).

        `controls` is one vector, or one column for each point.
        """
        grid = self.grid
        d = self.grid.ndim
        points = np.empty((d + len(controls), cells.shape[1]))
        np.multiply(cells, grid.spacing[:, None], out=points[:d])
        points[:d] += grid.origin[:, None]
        points[d:] = controls.reshape(len(controls), -1)
        results = self.field(points)
        results[:d] /= grid.spacing[:, None]
        return results[:d], results[d]

    @cached_property
    def probes(self) -> tuple[Array, Array]:
        """Positions and controls, spread over the grid and the box."""
        unit = roberts_points(self.grid.ndim + len(self.lower), PROBES)
        d = self.grid.ndim
        controls = self.lower[:, None] + unit[d:] * (self.upper - self.lower)[:, None]
        return unit[:d] * self.grid.last[:, None], controls

    @cached_property
    def speed(self) -> float:
        """A brisk speed for these equations, in cells per unit of time."""
        speeds = np.abs(self.rates(*self.probes)[0]).max(axis=0)
        speeds = speeds[np.isfinite(speeds) & (speeds > 0)]
        return float(np.quantile(speeds, 0.75)) if speeds.size else 1.0

    def starts(self, nodes: Array | slice | None, offset: float) -> Array:
        """The positions of nodes, those on an opened face moved `offset` cells inside."""
        cells = self.grid.cells(nodes)
        for axis, index in self.opened:
            row = cells[axis]
            row[row == index] += -offset if index else offset
        return cells

    def faces(self) -> Iterator[tuple["Problem", Array]]:
        """The problem on the whole grid, then on each invariant face, with the nodes of each.

        With nobody infected nothing happens, and with one case an epidemic may: over an infinite
        horizon the margin jumps at such a face. Interpolating across the jump would call unsafe
        states safe. So each problem moves the nodes of its invariant faces just inside, and those
        faces follow, larger before smaller, as problems of their own that overwrite them.
        """
        whole: Face = (None,) * self.grid.ndim
        found = [whole]
        if np.isinf(self.horizon):
            choices = product(*[(None, 0, n - 1) for n in self.grid.shape])
            found = [pins for pins in choices if self._is_invariant(pins)]
            found.sort(key=lambda pins: -pins.count(None))
        for pins in found:
            grid, nodes = self.grid.face(pins)
            opened = {
                (axis, index)
                for other in found
                if all(a is None or a == b for a, b in zip(pins, other, strict=True))
                for axis, index in enumerate(other)
                if index is not None and pins[axis] is None
            }
            yield (
                replace(self, grid=grid, excess=self.excess[nodes], opened=tuple(sorted(opened))),
                nodes,
            )

    def _is_invariant(self, pins: Face) -> bool:
        cells, controls = self.probes
        axes = [axis for axis, index in enumerate(pins) if index is not None]
        cells = cells.copy()
        cells[axes] = np.array([pins[axis] for axis in axes], dtype=float)[:, None]
        return bool((np.abs(self.rates(cells, controls)[0][axes]) <= ON_FACE * self.speed).all())
