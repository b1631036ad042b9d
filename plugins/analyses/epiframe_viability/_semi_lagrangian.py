"""The semi-Lagrangian scheme: V = min over moves of max(peak on the move, V where it ends).

Without a horizon the sweeps work in place and rise to the least solution. Values only rise, so
a move's last value bounds its next, and only the move that looks best is ever worked out again.
With a horizon, or a discount, all moves last equally long and each sweep is one step back in time.
"""

import numpy as np

from epiframe_viability._grid import Array
from epiframe_viability._jit import loop
from epiframe_viability._moves import Moves, afterwards, even_duration, make_moves
from epiframe_viability._problem import Problem
from epiframe_viability._progress import Progress
from epiframe_viability._threads import Team, slab_count, split

# Of a margin, or of their scale: a few roundings of single precision. A slow approach changes the
# margin little in one sweep, so nothing looser will do.
CONVERGED = 1e-6
# Sweeps for each node along the longest axis. Paths that circle for ever could take any number.
SWEEPS_PER_NODE = 100


def solve(problem: Problem, controls: Array, progress: Progress) -> tuple[Array, Moves, bool]:
    """The margin at the nodes, the moves it rests on, and whether it converged."""
    if np.isfinite(problem.horizon):
        return march(problem, controls, 0.0, progress)
    grid = problem.grid
    progress("following paths")
    moves = make_moves(problem, controls)
    bounds = moves.table[:, :, -1].copy()
    slabs = split(grid.size, slab_count(grid.size))
    # Each thread reads the others' slabs as they were before the sweep, so results repeat exactly.
    copies = np.tile(bounds.min(axis=1), (len(slabs), 1))
    with Team() as team:
        for sweep in range(SWEEPS_PER_NODE * max(grid.shape)):
            shared = (moves.table, bounds, grid.last, grid.strides, problem.scale, sweep % 2 == 1)
            tasks = [(*shared, copy, *slab) for copy, slab in zip(copies, slabs, strict=True)]
            change = max(team.each(_sweep, tasks))
            for copy, (first, stop) in zip(copies, slabs, strict=True):
                copies[:, first:stop] = copy[first:stop].copy()
            progress(f"sweep {sweep + 1}, change {change:.0e}")
            if change <= CONVERGED:
                break
    return copies[0].astype(float), moves, change <= CONVERGED


def march(
    problem: Problem, controls: Array, discount: float, progress: Progress
) -> tuple[Array, Moves, bool]:
    """As `solve`, by even steps back from the horizon."""
    grid, finite = problem.grid, np.isfinite(problem.horizon)
    duration, steps = even_duration(problem, controls), SWEEPS_PER_NODE * max(grid.shape)
    if finite:
        steps = int(np.ceil(problem.horizon / duration))
        duration = problem.horizon / steps
    progress("following paths")
    moves = make_moves(problem, controls, duration, discount)
    fading = np.exp(-discount * duration)
    # A discounted margin over all time is never negative, since the far future counts as zero.
    margin = np.full(grid.size, problem.span[0] - problem.range if finite else 0, np.float32)
    earlier = np.empty_like(margin)
    slabs = split(grid.size, slab_count(grid.size))
    with Team() as team:
        for step in range(steps):
            shared = (
                moves.table,
                grid.last,
                grid.strides,
                problem.scale,
                fading if step else 1.0,
                margin,
                earlier,
            )
            change = max(team.each(_step_back, [(*shared, *slab) for slab in slabs]))
            margin, earlier = earlier, margin
            progress(f"time {(step + 1) * duration:.4g}")
            if change <= CONVERGED / 5:
                return margin.astype(float), moves, not moves.undecided
    return margin.astype(float), moves, bool(finite) and not moves.undecided


@loop
def _sweep(
    table: Array, bounds: Array, last: Array, strides: Array, scale: float, backwards: bool,
    margin: Array, first: int, stop: int,
) -> float:  # fmt: skip
    shares, change = np.empty(len(last)), 0.0
    for i in range(stop - first):
        node = stop - 1 - i if backwards else first + i
        while True:
            best, least, second = 0, np.inf, np.inf
            for control in range(bounds.shape[1]):
                bound = bounds[node, control]
                second = min(second, max(bound, least))
                best = control if bound < least else best
                least = min(least, bound)
            value = np.float32(
                afterwards(table, node, np.int64(best), margin, last, strides, shares)
            )
            value = bounds[node, best] = max(value, bounds[node, best])
            if value <= second:
                break
        change = max(change, (value - margin[node]) / (scale + abs(value)))
        margin[node] = value
    return change


@loop
def _step_back(
    table: Array, last: Array, strides: Array, scale: float, fading: float, margin: Array,
    earlier: Array, first: int, stop: int,
) -> float:  # fmt: skip
    d = len(last)
    shares, change = np.empty(d), 0.0
    for node in range(first, stop):
        least = np.inf
        for control in range(table.shape[1]):
            peak = table[node, control, d]
            if peak < least:
                after = fading * afterwards(table, node, control, margin, last, strides, shares)
                least = min(least, max(peak, after))
        earlier[node] = least
        change = max(change, abs(earlier[node] - margin[node]) / (scale + abs(least)))
    return change
