"""One move from each node under each control: where it ends, and its largest constraint.

A move is as long as the dynamics allow. Each end costs an interpolation, so few long moves are more
accurate than many short ones, until holding one control for so long loses choices. A node's moves
therefore last until the controls have pulled a few cells apart, or until the drift has carried them
across a good part of the grid.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from epiframe_viability._grid import Array
from epiframe_viability._interpolation import blend, locate
from epiframe_viability._jit import inlined, loop
from epiframe_viability._lanes import Outcome
from epiframe_viability._paths import follow
from epiframe_viability._problem import Problem
from epiframe_viability._threads import each, slab_count, split

# Cells. How far the nodes of an invariant face are moved inside; see `Problem.faces`.
FACE_OFFSET = 1e-3
# Cells. A move that ended in its node's own cell would make the node depend on itself.
SHORTEST = 1.5
# Cells. The constraint is read eight times in a step, so nothing a cell wide is jumped over.
LONGEST_STRIDE = 5.0
# Steps. A move that is cut short is still a move, so there is no need to wait long.
MAX_STEPS = 1100
# In place of an end: nothing that follows the move can raise its peak.
FINAL = -1.0


@dataclass(frozen=True)
class Moves:
    """`table[node, control]` holds the end of a move, in cells, and then its peak.

    `duration` is None where each move lasts as long as suits it.
    """

    table: Array
    strayed: Array
    undecided: int
    duration: float | None

    def final_peaks(self, otherwise: float) -> Array:
        """At each node, the least peak of a move after which nothing can raise it."""
        final = self.table[:, :, 0] == FINAL
        return self.table[:, :, -1].min(axis=1, where=final, initial=otherwise)

    def stopped(self, nodes: Array, last: Array) -> Array:
        """For each of `nodes`, whether all its moves are stopped by the border of the grid."""
        ends = self.table[nodes, :, :-1]
        return (((ends == 0) | (ends == last)) & (last > 0)).any(axis=2).all(axis=1)


def lengths(problem: Problem) -> tuple[float, float]:
    """In cells: how far the controls may pull apart in one move, and how far it may go.

    Interpolating costs about dx²/h and holding a control about h, so both go as sqrt(dx).
    """
    root = np.sqrt(max(problem.grid.shape) - 1)
    return max(2.0, 0.3 * root), max(SHORTEST, 0.7 * root)


def even_duration(problem: Problem, controls: Array) -> float:
    """One duration that suits the moves of most nodes and divides any horizon, for problems that
    must count time.
    """
    apart, far = lengths(problem)
    rates = np.array([problem.rates(problem.probes[0], control)[0] for control in controls])
    pull = np.ptp(rates, axis=0).max(axis=0)
    pull = pull[np.isfinite(pull)]
    pace = max(problem.speed / far, np.quantile(pull, 0.75) / apart if pull.size else 0.0)
    if np.isinf(problem.horizon):
        return 1 / pace
    return problem.horizon / np.ceil(problem.horizon * pace)


def make_moves(problem: Problem, controls: Array, discount: float = 0.0) -> Moves:
    """The moves under each row of `controls`. With a horizon or a discount, all last as long."""
    grid = problem.grid
    d = problem.grid.ndim
    timed = discount or np.isfinite(problem.horizon)
    duration = even_duration(problem, controls) if timed else None
    table = np.empty((grid.size, len(controls), d + 1), np.float32)
    strayed = np.empty((len(controls), grid.size), bool)
    undecided = 0
    for nodes in grid.chunks():
        starts = problem.starts(nodes, FACE_OFFSET)
        reaches = _reaches(problem, starts, controls) if duration is None else None
        for i, control in enumerate(controls):
            limits: dict[str, Any] = {"duration": duration, "discount": discount}
            if reaches is not None:
                limits = {"reach": reaches[i], "max_steps": MAX_STEPS}
            paths = follow(problem, starts, control, stride=LONGEST_STRIDE, **limits)
            if timed:
                undecided += int(paths.ended(Outcome.UNDECIDED).sum())
            results = (paths.end, paths.peak, paths.outcome)
            _record(starts, *results, grid.last, duration is None, table[nodes], i)
            strayed[i, nodes] = paths.strayed
    return Moves(table, strayed, undecided, duration)


def _reaches(problem: Problem, starts: Array, controls: Array) -> Array:
    apart, far = lengths(problem)
    speeds = np.empty((len(controls), starts.shape[1]))
    low = np.full_like(starts, np.inf)
    high = np.full_like(starts, -np.inf)
    for speed, control in zip(speeds, controls, strict=True):
        rates = problem.rates(starts, control)[0]
        np.fmin(low, rates, out=low)
        np.fmax(high, rates, out=high)
        np.abs(rates, out=rates).max(axis=0, out=speed)
    with np.errstate(all="ignore"):
        speeds *= apart / (high - low).max(axis=0)
    return np.fmax(np.fmin(speeds, far), SHORTEST)


@loop
def _record(
    starts: Array, ends: Array, peaks: Array, outcomes: Array, last: Array, timeless: bool,
    table: Array, control: int,
) -> None:  # fmt: skip
    d = len(last)
    for n in range(len(peaks)):
        distance = 0.0
        for i in range(d):
            distance = max(distance, abs(min(max(ends[i, n], 0.0), last[i]) - starts[i, n]))
        # A move held back by the grid's edge is extended to the next node, which solves for the
        # node's own part in its value at once. Without a horizon the time taken does not matter.
        stretch = 1 / distance if timeless and 0 < distance < 1 else 1.0
        for i in range(d):
            moved = min(max(ends[i, n], 0.0), last[i]) - starts[i, n]
            table[n, control, i] = min(max(starts[i, n] + stretch * moved, 0.0), last[i])
        table[n, control, d] = peaks[n]
        if outcomes[n] == Outcome.LOST or (timeless and outcomes[n] == Outcome.SETTLED):
            table[n, control, 0] = FINAL


@inlined
def afterwards(
    table: Array, node: int, control: int, margin: Array, last: Array, strides: Array, shares: Array
) -> float:
    """The margin where a move ends."""
    if table[node, control, 0] == FINAL:
        return table[node, control, len(last)]
    at = np.int64(0)
    for i in range(len(last)):
        below, shares[i] = locate(table[node, control, i], last[i])
        at += below * strides[i]
    return blend(margin, at, strides, shares)


def outlook(problem: Problem, moves: Moves, margin: Array, nodes: Array) -> Array:
    """The margin at the end of every move from `nodes`, (controls, nodes)."""
    grid = problem.grid
    count = len(nodes)
    found = np.empty((len(moves.strayed), count), np.float32)
    shared = (moves.table, margin.astype(np.float32), grid.last, grid.strides, nodes, found)
    each(_look, [(*shared, *part) for part in split(count, slab_count(count))])
    return found


@loop
def _look(
    table: Array, margin: Array, last: Array, strides: Array, nodes: Array, found: Array,
    first: int, stop: int,
) -> None:  # fmt: skip
    shares = np.empty(len(last))
    for i in range(first, stop):
        for control in range(len(found)):
            found[control, i] = afterwards(table, nodes[i], control, margin, last, strides, shares)
