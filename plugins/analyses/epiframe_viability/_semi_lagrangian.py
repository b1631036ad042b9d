"""The semi-Lagrangian scheme: V = min over moves of max(peak on the move, V where it ends).

Without a horizon the sweeps work in place and rise to the least solution. Values only rise, so
a move's last value bounds its next, and only the move that looks best is ever worked out again.
A slow rise starts where the paths gather, so those few nodes get extra sweeps of their own.
With a horizon, or a discount, all moves last equally long and each sweep is one step back in time.

The equation: Barron and Ishii, "The Bellman equation for minimizing the maximum cost", Nonlinear
Analysis (1989). The scheme: Falcone and Ferretti, Semi-Lagrangian Approximation Schemes for Linear
and Hamilton–Jacobi Equations (SIAM, 2014).
"""

from collections.abc import Callable
from itertools import product

import numpy as np

from epiframe.numerics import tell
from epiframe_viability._grid import Array, Grid
from epiframe_viability._interpolation import locate
from epiframe_viability._jit import loop
from epiframe_viability._moves import FINAL, Moves, afterwards
from epiframe_viability._problem import Problem
from epiframe_viability._threads import each, slab_count, split

# Of a margin, or of their scale: a few roundings of single precision. A slow approach changes the
# margin little in one sweep, so nothing looser will do.
CONVERGED = 1e-6
# Sweeps for each node along the longest axis. Paths that circle for ever could take any number.
SWEEPS_PER_NODE = 100
# After every so many sweeps, the nodes where paths gather get up to as much work again.
CORE_INTERVAL = 12
# Nodes. A sweep of fewer than these costs as much, in calling it.
MIN_SWEEP_NODES = 100


def solve(problem: Problem, moves: Moves) -> tuple[Array, bool]:
    """The margin at the nodes over all time, and whether it converged."""
    grid = problem.grid
    bounds = moves.table[:, :, -1].copy()
    nodes = np.arange(grid.size)
    slabs = split(grid.size, slab_count(grid.size))
    # Each thread reads the others' slabs as they were before the sweep, so results repeat exactly.
    copies = np.tile(bounds.min(axis=1), (len(slabs), 1))
    shared = (moves.table, bounds, grid.last, grid.strides, problem.scale)
    for sweep in range(SWEEPS_PER_NODE * max(grid.shape)):
        tasks = [
            (*shared, sweep % 2 == 1, copy, nodes[first:stop])
            for copy, (first, stop) in zip(copies, slabs, strict=True)
        ]
        change = max(each(_sweep, tasks))
        for copy, (first, stop) in zip(copies, slabs, strict=True):
            copies[:, first:stop] = copy[first:stop].copy()
        tell(f"sweep {sweep + 1}, change {change:.0e}")
        if change <= CONVERGED:
            break
        if (sweep + 1) % CORE_INTERVAL == 0:
            core = _core(moves, bounds, grid)
            for extra in range(CORE_INTERVAL * grid.size // max(len(core), MIN_SWEEP_NODES)):
                if _sweep(*shared, extra % 2 == 1, copies[0], core) <= CONVERGED / 5:
                    break
            copies[1:] = copies[0]
    return copies[0].astype(float), change <= CONVERGED


def _core(moves: Moves, bounds: Array, grid: Grid) -> Array:
    """The nodes at which the best moves, one after another, keep arriving."""
    nodes = np.arange(grid.size)
    count = np.inf
    corners = np.array(list(product((0, 1), repeat=grid.ndim))) @ grid.strides
    while len(nodes) < 0.95 * count:
        count = len(nodes)
        reached = np.zeros(grid.size, bool)
        _mark_ends(moves.table, bounds, grid.last, grid.strides, corners, nodes, reached)
        nodes = np.flatnonzero(reached)
    return nodes


def march(
    problem: Problem,
    moves: Moves,
    discount: float = 0.0,
    watch: Callable[[Array], None] | None = None,
) -> tuple[Array, bool]:
    """As `solve`, by even steps back from the horizon. `watch` sees the margin after each."""
    grid = problem.grid
    finite = np.isfinite(problem.horizon)
    duration = moves.duration
    assert duration is not None
    steps = round(problem.horizon / duration) if finite else SWEEPS_PER_NODE * max(grid.shape)
    discount_factor = np.exp(-discount * duration)
    # A discounted margin over all time is never negative, since the far future counts as zero.
    margin = np.full(grid.size, problem.span[0] - problem.range if finite else 0, np.float32)
    earlier = np.empty_like(margin)
    slabs = split(grid.size, slab_count(grid.size))
    fixed = (moves.table, grid.last, grid.strides, problem.scale)
    for step in range(steps):
        shared = (*fixed, discount_factor if step else 1.0, margin, earlier)
        change = max(each(_step_back, [(*shared, *slab) for slab in slabs]))
        margin, earlier = earlier, margin
        if watch:
            watch(margin)
        tell(f"time {(step + 1) * duration:.4g}")
        if change <= CONVERGED / 5:
            return margin.astype(float), not moves.undecided
    return margin.astype(float), bool(finite) and not moves.undecided


@loop
def _mark_ends(
    table: Array, bounds: Array, last: Array, strides: Array, corners: Array, nodes: Array,
    reached: Array,
) -> None:  # fmt: skip
    for node in nodes:
        best = 0
        at = 0
        for control in range(bounds.shape[1]):
            best = control if bounds[node, control] < bounds[node, best] else best
        if table[node, best, 0] != FINAL:
            for i in range(len(last)):
                at += locate(table[node, best, i], last[i])[0] * strides[i]
            for corner in corners:
                reached[at + corner] = True


@loop
def _sweep(
    table: Array, bounds: Array, last: Array, strides: Array, scale: float, backwards: bool,
    margin: Array, nodes: Array,
) -> float:  # fmt: skip
    shares = np.empty(len(last))
    change = 0.0
    for i in range(len(nodes)):
        node = nodes[len(nodes) - 1 - i if backwards else i]
        while True:
            best = 0
            least = np.inf
            second = np.inf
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
    table: Array, last: Array, strides: Array, scale: float, discount_factor: float, margin: Array,
    earlier: Array, first: int, stop: int,
) -> float:  # fmt: skip
    d = len(last)
    shares = np.empty(d)
    change = 0.0
    for node in range(first, stop):
        least = np.inf
        for control in range(table.shape[1]):
            peak = table[node, control, d]
            if peak < least:
                after = discount_factor * afterwards(
                    table, node, control, margin, last, strides, shares
                )
                least = min(least, max(peak, after))
        earlier[node] = least
        change = max(change, abs(earlier[node] - margin[node]) / (scale + abs(least)))
    return change
