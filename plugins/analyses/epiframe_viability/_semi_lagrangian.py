"""The semi-Lagrangian scheme: V = min over moves of max(peak on the move, V where it ends).

A control's value is that of its worst move, of one for each value of the disturbances.

Without a horizon the sweeps work in place and rise to the least solution. Values only rise, so
a move's last value bounds its next, and only the move that looks best is ever worked out again.
A slow rise starts where the paths gather, so those few nodes get extra sweeps of their own.
With a horizon, or a discount, all moves last equally long and each sweep is one step back in time.

The equation: Barron and Ishii, "The Bellman equation for minimizing the maximum cost", Nonlinear
Analysis (1989). The scheme: Falcone and Ferretti, Semi-Lagrangian Approximation Schemes for Linear
and Hamilton–Jacobi Equations (SIAM, 2014).
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from epiframe.numerics import compile_loop, tell
from epiframe_viability._grid import Array, Grid
from epiframe_viability._interpolation import corners, locate, look_up, padded
from epiframe_viability._moves import FINAL, Moves, afterwards
from epiframe_viability._problem import Problem
from epiframe_viability._threads import each, for_rows, slab_count, split

# Of a margin, or of their scale: a few roundings of single precision. A slow approach changes the
# margin little in one sweep, so nothing looser will do.
CONVERGED = 1e-6
# Sweeps for each node along the longest axis. Paths that circle for ever could take any number.
SWEEPS_PER_NODE = 100
# After every so many sweeps, the nodes where paths gather get up to as much work again.
CORE_INTERVAL = 12
# Nodes. Fewer than these get no more extra sweeps.
MIN_SWEEP_NODES = 100


def solve(problem: Problem, moves: Moves) -> tuple[Array, bool]:
    """The margin at the nodes over all time, and whether it converged."""
    grid = problem.grid
    bounds = moves.table[..., -1].max(axis=2)
    nodes = np.arange(grid.size)
    slabs = split(grid.size, slab_count(grid.size))
    # Each thread reads the others' slabs as they were before the sweep, so results repeat exactly.
    margin = bounds.min(axis=1)
    room = max(stop - first for first, stop in slabs)

    def sweeps(margin: Array, nodes: Array, backwards: bool, most: int = 1) -> tuple[Array, float]:
        own = np.pad(nodes, (0, (room if len(nodes) <= room else grid.size) - len(nodes)))
        shared = moves.table, grid.last, grid.strides, problem.scale
        found, margin, change = _sweeps(
            *shared, own, bounds.take(own, 0), margin, len(nodes), backwards, most
        )
        whole = nodes[-1] - nodes[0] == len(nodes) - 1
        bounds[slice(nodes[0], nodes[-1] + 1) if whole else nodes] = found[: len(nodes)]
        return margin, float(change)

    for sweep in range(SWEEPS_PER_NODE * max(grid.shape)):
        found = each(sweeps, [(margin, nodes[slice(*slab)], sweep % 2 == 1) for slab in slabs])
        margin = np.concatenate(
            [x[slice(*slab)] for (x, _), slab in zip(found, slabs, strict=True)]
        )
        change = max(change for _, change in found)
        tell(f"sweep {sweep + 1}, change {change:.0e}")
        if change <= CONVERGED:
            break
        if (sweep + 1) % CORE_INTERVAL == 0 and len(core := _core(moves, bounds, grid)):
            extra = CORE_INTERVAL * grid.size // max(len(core), MIN_SWEEP_NODES)
            margin = sweeps(margin, core, False, extra)[0]
    return margin.astype(float), change <= CONVERGED


def _core(moves: Moves, bounds: Array, grid: Grid) -> Array:
    """The nodes at which the best moves, one after another, keep arriving."""
    nodes = np.arange(grid.size)
    count = np.inf
    while len(nodes) < 0.95 * count:
        count = len(nodes)
        ends = moves.table[nodes, bounds[nodes].argmin(axis=1), :, :-1].reshape(-1, grid.ndim)
        cells, reached = np.zeros((2, grid.size), bool)
        cells[(locate(ends[ends[:, 0] != FINAL], grid.last, np)[0] @ grid.strides).astype(int)] = (
            True
        )
        reached[np.flatnonzero(cells)[:, None] + corners(grid.strides)] = True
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
    for step in range(steps):
        shared = padded(grid, margin), grid.last, grid.strides, discount_factor if step else 1.0
        earlier = for_rows(_step_back, [], shared, [moves.table], lanes=False)
        change = np.max(np.abs(earlier - margin) / (problem.scale + np.abs(earlier)))
        margin = earlier
        if watch:
            watch(margin)
        tell(f"time {(step + 1) * duration:.4g}")
        if change <= CONVERGED / 5:
            return margin.astype(float), not moves.undecided
    return margin.astype(float), bool(finite) and not moves.undecided


@compile_loop
def _sweeps(
    table: Any,
    last: Any,
    strides: Any,
    scale: Any,
    nodes: Any,
    bounds: Any,
    margin: Any,
    count: Any,
    backwards: Any,
    most: Any,
) -> tuple[Any, ...]:
    """Up to `most` sweeps, to and fro, over the first `count` of `nodes`, with their `bounds`."""

    def put(array: jax.Array, values: Any, index: jax.Array) -> jax.Array:
        new = values.astype(np.float32)
        return lax.dynamic_update_index_in_dim(array, new, index, 0, allow_negative_indices=False)

    def visit(k: jax.Array, bounds: jax.Array, margin: jax.Array, change: jax.Array) -> Any:
        node = look_up(nodes, k)

        def improve(state: Any) -> Any:
            own = state[0]
            best = own.argmin()
            chosen = np.arange(len(own)) == best
            moves = lax.dynamic_slice(
                table, (node, best, 0, 0), (1, 1, *table.shape[2:]), allow_negative_indices=False
            )
            value = _worst(margin, last, strides, moves[0, 0]).astype(np.float32).astype(float)
            value = jnp.maximum(value, own.min())
            return (
                jnp.where(chosen, value, own),
                value,
                value > jnp.where(chosen, np.inf, own).min(),
            )

        first = look_up(bounds, k).astype(float), 0.0, True
        own, value, _ = lax.while_loop(lambda state: state[2], improve, first)
        change = jnp.maximum(
            change, (value - look_up(margin, node).astype(float)) / (scale + abs(value))
        )
        return put(bounds, own, k), put(margin, value, node), change

    def sweep(state: Any) -> Any:
        done, bounds, margin, _ = state
        back = (done % 2 == 1) != backwards
        return done + 1, *lax.fori_loop(
            0,
            count,
            lambda i, x: visit(jnp.where(back, count - 1 - i, i), *x),
            (bounds, margin, 0.0),
        )

    going = lambda state: (state[0] < most) & (state[3] > CONVERGED / 5)  # noqa: E731
    return lax.while_loop(going, sweep, (0, bounds, margin, np.inf))[1:]


def _worst(margin: Any, last: Any, strides: Any, moves: jax.Array) -> jax.Array:
    if len(moves) == 1:
        return afterwards(margin, last, strides, moves[0])
    return jax.vmap(afterwards, (None, None, None, 0))(margin, last, strides, moves).max()


def _step_back(margin: Any, last: Any, strides: Any, discount_factor: Any, moves: Any) -> jax.Array:
    def better(least: jax.Array, move: jax.Array) -> tuple[jax.Array, None]:
        peak = move[:, -1].astype(float).max()

        def value() -> jax.Array:
            return jnp.maximum(peak, discount_factor * _worst(margin, last, strides, move))

        return jnp.minimum(least, lax.cond(peak < least, value, lambda: least)), None

    return lax.scan(better, jnp.array(np.inf, float), moves)[0].astype(np.float32)
