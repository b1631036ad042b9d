"""From a margin to controls at the nodes: the safest, and the least effort that stays safe.

Between nodes a control is interpolated. Inside the kernel the policy is idle. Every corner of a
cell that the edge cuts acts, so a path meets the full control before it meets the edge, and over
the cell before that the effort rises from idle by as much as is needed.
"""

from dataclasses import dataclass

import numpy as np

from epiframe_viability._grid import Array
from epiframe_viability._jit import loop
from epiframe_viability._moves import Moves, outlook
from epiframe_viability._problem import Problem

# Of a margin, or of their scale. Moves whose values differ by less are equally safe.
TIE = 1e-5


@dataclass(frozen=True)
class Steering:
    """What the moves say. Controls are given by their row in `controls`."""

    controls: Array
    safest: Array
    # (controls, nodes): the move loses nothing against the best.
    holds: Array
    # Doing nothing breaks the constraint, or leaves the grid, within one move.
    pressed: Array
    # Viable, but only by moves that leave the grid.
    astray: Array

    def table(self, choice: Array) -> Array:
        """The controls themselves, (m, nodes)."""
        return np.ascontiguousarray(self.controls.T).take(choice, axis=1)


def steer(
    problem: Problem, controls: Array, moves: Moves, margin: Array, after: Array | None
) -> Steering:
    """Rank the moves at each node by what comes `after` them, or else by `margin` at their ends."""
    size = problem.grid.size
    nodes = np.arange(size)
    blind = np.zeros(size, bool)
    if after is None:
        after = outlook(problem, moves, margin, nodes)
        blind = _blind(problem, moves, margin)
    holds = np.empty(after.shape, bool)
    safest = np.empty(size, np.int16)
    clear = np.empty(size, bool)
    astray = np.empty(size, bool)
    _rank(moves.table, after, moves.strayed, problem.scale, holds, safest, clear, astray)
    # Where controls tie, as where all is lost or all is well, follow the nearest node with a clear
    # choice: a control that changed at random from node to node would interpolate to nonsense.
    nearest = safest.copy()
    distance = np.where(clear & ~blind, 0, size).astype(np.int64)
    for axis, count in enumerate(problem.grid.shape):
        shape = (-1, count, int(np.prod(problem.grid.shape[axis + 1 :])))
        _nearest_labels(nearest.reshape(shape), distance.reshape(shape))
    as_good = after[nearest, nodes] <= after[safest, nodes] + TIE * problem.scale
    safest = np.where((holds[nearest, nodes] & as_good) | blind, nearest, safest)
    pressed = (moves.table[:, 0, -1] > 0) | moves.strayed[0]
    return Steering(controls, safest, holds, pressed, astray & (margin <= 0))


def _blind(problem: Problem, moves: Moves, margin: Array) -> Array:
    """The lost nodes whose paths may run off the grid. Their margins tell only where the border
    stopped them, and ranking moves by that would steer paths near the edge the wrong way.
    """
    exits = np.flatnonzero(problem.grid.border() & (margin > 0))
    exits = exits[moves.stopped(exits, problem.grid.last)]
    return margin >= margin[exits].min(initial=np.inf)


def least_effort(problem: Problem, steering: Steering, margin: Array) -> Array:
    """The policy at the nodes, (m, nodes)."""
    grid = problem.grid
    viable = margin <= 0
    # The grid's own border is an edge too, and a constraint on the controls may bind anywhere.
    acting = grid.spread(~viable | (steering.pressed & (grid.border() | problem.mixed)))
    choice = np.where(acting, steering.safest, 0)
    open_to_less = acting & grid.spread(viable)
    for control, holds in enumerate(steering.holds):
        # A control that loses nothing at any neighbour can be blended with theirs.
        enough = open_to_less & ~grid.spread(~holds) & (control < choice)
        choice[enough] = control
    return steering.table(choice)


@loop
def _rank(
    table: Array, after: Array, strayed: Array, scale: float, holds: Array, safest: Array,
    clear: Array, astray: Array,
) -> None:  # fmt: skip
    count = len(after)
    values = np.empty(count)
    for node in range(len(safest)):
        best = best_on_grid = np.inf
        for k in range(count):
            values[k] = max(table[node, k, -1], after[k, node])
            best = min(best, values[k])
            if not strayed[k, node]:
                best_on_grid = min(best_on_grid, values[k])
        tie = TIE * (scale + abs(best))
        stays = best_on_grid <= max(best, 0.0) + tie
        astray[node] = not stays
        # Where the peak is now, all controls tie, and the one that leads on to the least is safest.
        least = np.inf
        for k in range(count):
            if stays:
                holds[k, node] = not strayed[k, node] and values[k] <= best_on_grid + tie
            else:
                holds[k, node] = values[k] <= best + tie
            if holds[k, node]:
                least = min(least, after[k, node])
        equals = 0
        for k in range(count - 1, -1, -1):
            if holds[k, node] and after[k, node] <= least + tie:
                safest[node] = k
                equals += 1
        clear[node] = equals == 1


@loop
def _nearest_labels(labels: Array, distance: Array) -> None:
    """Along the middle axis, give each node the label of its nearest source."""
    count = labels.shape[1]
    for i in range(labels.shape[0]):
        for step in range(2 * count - 2):
            by = step if step < count - 1 else 2 * count - 2 - step
            to = by + 1 if step < count - 1 else by - 1
            for k in range(labels.shape[2]):
                if distance[i, by, k] + 1 < distance[i, to, k]:
                    distance[i, to, k] = distance[i, by, k] + 1
                    labels[i, to, k] = labels[i, by, k]
