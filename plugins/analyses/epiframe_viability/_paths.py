"""Follow many paths, each with steps of its own, and keep the largest constraint on each.

Every scheme gets its paths here, under a held control or a feedback table. The loop is in `_path`.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from epiframe_viability._grid import Array
from epiframe_viability._interpolation import padded
from epiframe_viability._path import Outcome, Rules, path
from epiframe_viability._problem import Problem
from epiframe_viability._threads import for_rows

# Cells. The error allowed in one step; the estimate is of third order and the step of fourth.
TOLERANCE = 0.01
# A path that has neither arrived nor settled after this many steps is given up.
MAX_STEPS = 4096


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


def rules_for(
    problem: Problem,
    controls: Array,
    *,
    stride: float,
    blended: bool = True,
    duration: float = np.inf,
    target_set: Array | None = None,
    rest: Array | None = None,
    discount: float = 0.0,
    tolerance: float = TOLERANCE,
    max_steps: int = MAX_STEPS,
) -> Rules:
    """For steps of at most about `stride` cells.

    `controls` is one vector to hold, or a table, (m, nodes), for feedback: interpolated if
    `blended`, or else the nearest node's, held for a step. A path ends when it settles or breaks
    the problem's ceiling, or when it arrives: after `duration`, or under feedback at a node of the
    `target_set`. Giving `rest` declares the flow cooperative, and a path then also arrives when
    every state is falling, or when it is below `rest`.
    """
    grid = problem.grid
    if feedback := controls.ndim == 2:
        target_set = np.zeros(grid.size, bool) if target_set is None else target_set
        target_set = padded(grid, target_set, bool)
    return Rules(
        grid.origin,
        grid.spacing,
        grid.last,
        grid.strides if feedback else None,
        padded(grid, controls.T) if feedback else np.asarray(controls, float),
        blended,
        target_set,
        np.full(grid.ndim, np.nan) if rest is None else rest,
        float(stride),
        float(duration),
        float(problem.ceiling),
        float(discount) or None,
        tolerance,
        stride / problem.speed * 4,
        max_steps,
        problem.dwell if problem.stiff else None,
    )


def follow(
    problem: Problem, starts: Array, controls: Array, *, stride: float, **options: Any
) -> Paths:
    """Follow paths from `starts`, (d, n), by `rules_for`."""
    rules = rules_for(problem, controls, stride=stride, **options)
    reaches = np.full(starts.shape[1], np.inf)
    equations, constants = problem.field
    end, peak, *rest = for_rows(path, [equations], [constants, rules], [starts.T, reaches])
    return Paths(end.T, problem.snapped(peak), *rest)
