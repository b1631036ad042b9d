"""Decide the kernel's edge by whole paths, where the sweeps' interpolation would blur it.

From each node beside the edge, the path under the safest control is followed until it is deep in
the kernel, settles, or is lost, and its peak replaces the swept margin. If that moves the edge, the
nodes beside the new one are followed in turn.
"""

import numpy as np

from epiframe.numerics import tell
from epiframe_viability._grid import Array
from epiframe_viability._interpolation import interpolate
from epiframe_viability._moves import FACE_OFFSET
from epiframe_viability._path import Outcome
from epiframe_viability._paths import follow
from epiframe_viability._problem import Problem

# Cells. The control changes from one cell to the next, so a step must not jump over many; and a
# control that is held for a whole step needs shorter ones still.
STRIDE = 1.5
HELD_STRIDE = 0.25
# Cells. The error allowed in a step: these paths have the last word, so less than in a move.
TOLERANCE = 3e-3
# Nodes spread over the whole grid that are followed too, in case a whole region is misjudged.
SPOT_CHECKS = 256
# If more than this share of the spot checks from deep inside fail, no depth is trusted.
MAX_FAILED_SHARE = 0.02
# Layers of nodes between the edge and the depths at which the swept margin is trusted.
DEPTH = 2
# Of the points that measure the volume, one in so many has its path followed.
SUBSAMPLING = 5


def evenly(nodes: Array, count: int) -> Array:
    """At most `count` of the nodes, with no pattern that could fall in step with the grid."""
    if len(nodes) <= count:
        return nodes
    return np.sort(np.random.default_rng(0).choice(nodes, count, replace=False))


class EdgeCorrector:
    """Follows paths under the safest controls, (m, nodes), with `margin` to say when to stop."""

    def __init__(self, problem: Problem, safest: Array, margin: Array) -> None:
        self.problem = problem
        self.safest = safest.astype(np.float32)
        self.margin = margin.copy()
        self.target_set: Array | None = None
        self.followed = self.undecided = 0

    def peaks(self, cells: Array, expected: Array) -> Array:
        """The margin at `cells` as the paths show it, where the sweeps gave `expected`."""
        found = self._follow(cells, blended=True)
        # The mean of two good controls may be a bad one. Before a start is condemned, try without.
        doubted = np.flatnonzero((found > 0) & (expected <= 0))
        found[doubted] = np.minimum(found[doubted], self._follow(cells[:, doubted], blended=False))
        return np.where(expected > 0, np.minimum(found, expected), found)

    def contains(self, cells: Array) -> Array:
        """For each of `cells`, a number whose mean over them is the share in the kernel.

        Interpolating the margin is nearly right, so a few paths suffice to measure its bias.
        """
        expected = interpolate(self.problem.grid, self.margin, cells)
        inside = (expected <= 0).astype(float)
        few = slice(None, None, SUBSAMPLING)
        inside[few] += SUBSAMPLING * ((self.peaks(cells[:, few], expected[few]) <= 0) - inside[few])
        return inside

    def correct(self) -> Array:
        """The margin, with every node beside the edge decided by its path."""
        problem = self.problem
        grid = self.problem.grid
        margin = self.margin
        allowed = (problem.excess <= 0) | problem.mixed
        checked = evenly(np.flatnonzero(allowed | (margin <= 0)), SPOT_CHECKS)
        deep = self._depths()[checked]
        margin[checked] = self.peaks(problem.starts(checked, FACE_OFFSET), margin[checked])
        failed = int((margin[checked][deep] > 0).sum())
        trusted = np.isinf(problem.horizon) and failed <= MAX_FAILED_SHARE * deep.sum()
        done = np.zeros(grid.size, bool)
        done[checked] = True
        for turn in range(grid.size):
            self.target_set = self._depths() if trusted else None
            wanted = grid.edge(margin <= 0) & ~done
            # An edge that keeps moving has far to go.
            for _ in range(turn - 2):
                wanted = grid.spread(wanted, diagonally=False)
            nodes = np.flatnonzero(wanted & ~done)
            if not len(nodes):
                break
            tell(f"following {len(nodes)} paths from the edge")
            margin[nodes] = self.peaks(problem.starts(nodes, FACE_OFFSET), margin[nodes])
            done[nodes] = True
        return margin

    def _depths(self) -> Array:
        shallow = self.margin > 0
        for _ in range(DEPTH):
            shallow = self.problem.grid.spread(shallow)
        return ~shallow

    def _follow(self, cells: Array, blended: bool) -> Array:
        problem = self.problem
        paths = follow(
            problem,
            cells,
            self.safest,
            blended=blended,
            stride=STRIDE if blended else HELD_STRIDE,
            tolerance=TOLERANCE,
            duration=problem.horizon,
            target_set=self.target_set,
        )
        unfinished = paths.ended(Outcome.UNDECIDED)
        beyond = interpolate(problem.grid, self.margin, paths.end)
        if blended:
            # A path that is given up is judged by the sweeps. If it was safe so far and they
            # condemn it, nobody knows.
            self.followed += len(unfinished)
            self.undecided += int(
                (unfinished & ~paths.strayed & (paths.peak <= 0) & (beyond > 0)).sum()
            )
        if self.target_set is not None:
            unfinished |= paths.ended(Outcome.ARRIVED)
        return np.where(unfinished, np.maximum(paths.peak, beyond), paths.peak)
