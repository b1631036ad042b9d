"""Follow many paths, each with steps of its own, and keep the largest constraint on each.

Every scheme gets its paths here, under a held control or a feedback table. The loop is in `_lanes`.
"""

from dataclasses import dataclass

import numpy as np

from epiframe_viability._grid import Array
from epiframe_viability._lanes import Outcome, run_lanes
from epiframe_viability._problem import Problem
from epiframe_viability._runge_kutta import Block, Rules
from epiframe_viability._threads import each, split, workers

# Cells. The error allowed in one step; the estimate is of third order and the step of fourth.
TOLERANCE = 0.01
# A path that has neither arrived nor settled after this many steps is given up.
MAX_STEPS = 4096
# Paths in one task, per lane: a task's last few paths leave most of its lanes idle.
ROUNDS = 128


@dataclass(frozen=True)
class Paths:
    """Where each path ended, (d, n), its largest constraint, and why it ended.

    `strayed` marks paths that left the grid before they broke the constraint.
    """

    end: Array
    peak: Array
    outcome: Array
    strayed: Array

    def ended(self, outcome: Outcome) -> Array:
        return self.outcome == outcome


def follow(
    problem: Problem,
    starts: Array,
    controls: Array,
    *,
    stride: float,
    blended: bool = True,
    duration: float = np.inf,
    reach: Array | None = None,
    target_set: Array | None = None,
    rest: Array | None = None,
    ceiling: float | None = None,
    discount: float = 0.0,
    tolerance: float = TOLERANCE,
    max_steps: int = MAX_STEPS,
) -> Paths:
    """Follow paths from `starts`, (d, n), in steps of at most about `stride` cells.

    `controls` is one vector to hold, or a table, (m, nodes), for feedback: interpolated if
    `blended`, or else the nearest node's, held for a step. A path ends when it settles or breaks
    `ceiling`, or when it arrives: after `duration`, `reach` cells from its start, or at a node of
    the `target_set`. Giving `rest` declares the flow cooperative, and a path then also arrives when
    every state is falling, or when it is below `rest`.
    """
    grid = problem.grid
    field = problem.field
    count = starts.shape[1]
    rules = Rules(
        stride=float(stride),
        duration=float(duration),
        ceiling=float(problem.ceiling if ceiling is None else ceiling),
        discount=float(discount),
        tolerance=float(tolerance),
        first_step=stride / problem.speed * 4,
        max_steps=max_steps,
        feedback=controls.ndim == 2,
        blended=blended,
    )
    paths = Paths(
        np.empty((grid.ndim, count)),
        np.empty(count),
        np.empty(count, np.int8),
        np.empty(count, bool),
    )
    goals = (
        np.empty(0) if reach is None else np.ascontiguousarray(reach, float),
        np.empty(0, bool) if target_set is None else target_set,
        np.empty(0) if rest is None else np.array(rest, float),
    )
    shared = (
        field.entries,
        (grid.origin, grid.spacing, grid.last, grid.strides),
        rules,
        np.ascontiguousarray(starts, float),
        np.ascontiguousarray(controls if rules.feedback else np.empty((0, 0)), np.float32),
        goals,
        (paths.end, paths.peak, paths.outcome, paths.strayed),
    )
    held = controls[:, 0] if rules.feedback else controls

    def work(first: int, stop: int) -> None:
        run_lanes(*shared, Block.empty(grid.ndim, held, field.width), first, stop)

    # A few paths are still worth sharing out, since they may be long.
    tasks = max(count // (ROUNDS * field.width), min(count // (2 * field.width), workers()))
    each(work, split(count, tasks))
    field.raise_failure()
    paths.peak[:] = problem.snapped(paths.peak)
    return paths
