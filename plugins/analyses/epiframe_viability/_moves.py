"""One move from each node under each control: where it ends, and its largest constraint.

A move is as long as the dynamics allow. Each end costs an interpolation, so few long moves are more
accurate than many short ones, until holding one control for so long loses choices. A node's moves
therefore last until the controls have pulled a few cells apart, or until the drift has carried them
across a good part of the grid.
"""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from epiframe_viability._field import Constants, Equations
from epiframe_viability._grid import Array
from epiframe_viability._interpolation import blend, padded
from epiframe_viability._path import Outcome, path
from epiframe_viability._paths import follow, rules_for
from epiframe_viability._problem import Problem
from epiframe_viability._threads import for_rows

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
# Where a shift of one cell changes a path's speed by more than this factor, stability limits steps.
STIFF = 3.0
# The share of paths that it must limit, and the fast state's lifetimes after which it is at rest.
STIFF_SHARE = 0.05
RELAXATIONS = 40


@dataclass(frozen=True)
class Moves:
    """`table[node, control, disturbance]` holds the end of a move, in cells, and then its peak.

    `duration` is None where each move lasts as long as suits it.
    """

    table: Array
    strayed: Array
    undecided: int
    duration: float | None

    def final_peaks(self, otherwise: float) -> Array:
        """At each node, the least peak of a move after which nothing can raise it."""
        final = (self.table[..., 0] == FINAL).all(axis=2)
        return self.table[..., -1].max(axis=2).min(axis=1, where=final, initial=otherwise)

    def stopped(self, nodes: Array, last: Array) -> Array:
        """For each of `nodes`, whether all its moves are stopped by the border of the grid."""
        ends = self.table[nodes, ..., :-1]
        return (((ends == 0) | (ends == last)) & (last > 0)).any(axis=(2, 3)).all(axis=1)


def lengths(problem: Problem) -> tuple[float, float]:
    """In cells: how far the controls may pull apart in one move, and how far it may go.

    Interpolating costs about dx²/h and holding a control about h, so both go as sqrt(dx).
    """
    root = np.sqrt(max(problem.grid.shape) - 1)
    return max(2.0, 0.3 * root), max(SHORTEST, 0.7 * root)


def with_stiffness(problem: Problem) -> Problem:
    """The problem, made `stiff` if explicit steps take paths neither far nor to rest."""
    cells, values = problem.probes
    equations, constants = problem.field
    reaches = np.full(cells.shape[1], float(problem.grid.last.max()))
    shifts = FACE_OFFSET * np.eye(len(cells))
    for control in (values[:, 0], problem.idle):
        rules = rules_for(problem, control, stride=LONGEST_STRIDE, max_steps=MAX_STEPS // 2)
        ends, _, outcome, _ = for_rows(path, [equations], [constants, rules], [cells.T, reaches])
        ends = ends[outcome == Outcome.UNDECIDED]
        if len(ends) < STIFF_SHARE * len(outcome):
            continue
        rates = problem.rates(ends.T, control)[0]
        shifted = np.array([problem.rates((ends + shift).T, control)[0] for shift in shifts])
        jacobians = np.nan_to_num((shifted - rates).T / FACE_OFFSET, posinf=0, neginf=0)
        decay = np.abs(np.linalg.eigvals(jacobians)).max(axis=1)
        damped = jacobians - (1e-12 * decay + 1e-300)[:, None, None] * np.eye(len(rates))
        to_rest = np.abs(np.linalg.solve(damped, rates.T[..., None])).max(axis=(1, 2))
        # A slow orbit is unfinished too, but its steps are long; a slow approach is nearly done.
        held_back = (decay > STIFF * np.abs(rates).max(axis=0)) & (to_rest > LONGEST_STRIDE)
        if held_back.sum() > STIFF_SHARE * len(outcome):
            stiff = replace(problem, stiff=True)
            relaxed = RELAXATIONS / np.median(decay[held_back])
            calm = follow(stiff, ends[held_back].T, control, stride=1.0, duration=relaxed).end
            speeds = np.abs(problem.rates(calm, control)[0]).max(axis=0)
            return replace(stiff, dwell=SHORTEST / max(np.nanquantile(speeds, 0.75), 1e-300))
    return problem


def even_duration(problem: Problem, controls: Array) -> float:
    """One duration that suits the moves of most nodes and divides any horizon, for problems that
    must count time.
    """
    apart, far = lengths(problem)
    controls = controls.reshape(-1, controls.shape[-1])
    rates = np.array([problem.rates(problem.probes[0], control)[0] for control in controls])
    pull = np.ptp(rates, axis=0).max(axis=0)
    pull = pull[np.isfinite(pull)]
    pace = max(problem.speed / far, np.quantile(pull, 0.75) / apart if pull.size else 0.0)
    pace = min(pace, 1 / problem.dwell) if problem.dwell else pace
    if np.isinf(problem.horizon):
        return 1 / pace
    return problem.horizon / np.ceil(problem.horizon * pace)


def make_moves(problem: Problem, pairs: Array, discount: float = 0.0) -> Moves:
    """The moves under each of the `pairs`. With a horizon or a discount, all last as long."""
    controls = pairs.reshape(-1, pairs.shape[2])
    grid = problem.grid
    d = problem.grid.ndim
    timed = discount or np.isfinite(problem.horizon)
    duration = even_duration(problem, controls) if timed else None
    table = np.empty((grid.size, len(controls), d + 1), np.float32)
    strayed = np.empty((len(controls), grid.size), bool)
    undecided = 0
    equations, constants = problem.field
    options: dict[str, Any] = {"max_steps": MAX_STEPS}
    if duration is not None:
        options = {"duration": duration, "discount": discount}
    ending = duration is None, bool(problem.disturbed), problem.rounding
    for nodes in grid.chunks():
        starts = np.ascontiguousarray(problem.starts(nodes, FACE_OFFSET).T)
        reaches = np.full((len(starts), len(controls)), np.inf)
        if duration is None:
            shared = constants, grid.origin, grid.spacing, controls, lengths(problem)
            reaches = for_rows(_reaches, [equations], shared, [starts])
        for i, control in enumerate(controls):
            rules = rules_for(problem, control, stride=LONGEST_STRIDE, **options)
            end, peak, outcome, strayed[i, nodes] = for_rows(
                path, [equations], [constants, rules], [starts, reaches[:, i]]
            )
            table[nodes, i] = for_rows(
                _entry, [], [grid.last, *ending], [starts, end, peak, outcome]
            )
            undecided += int((outcome == Outcome.UNDECIDED).sum()) if timed else 0
    astray = np.asarray(strayed.reshape(*pairs.shape[:2], -1).any(axis=1))
    return Moves(table.reshape(grid.size, *pairs.shape[:2], -1), astray, undecided, duration)


def _reaches(
    equations: Equations,
    constants: Constants,
    origin: Any,
    spacing: Any,
    controls: Any,
    limits: Any,
    start: Any,
) -> jax.Array:
    """How far the move under each control may go."""
    apart, far = limits

    def rates(control: jax.Array) -> jax.Array:
        return equations.rates(constants, jnp.append(origin + spacing * start, control)) / spacing

    found = jax.lax.map(rates, controls)
    pull = (jnp.nanmax(found, axis=0) - jnp.nanmin(found, axis=0)).max()
    return jnp.fmax(jnp.fmin(abs(found).max(axis=1) * apart / pull, far), SHORTEST)


def _entry(
    last: Any, timeless: Any, disturbed: Any, rounding: Any, start: Any, *found: Any
) -> jax.Array:
    end, peak, outcome = found
    settled = outcome == Outcome.SETTLED
    moved = jnp.clip(end, 0, last) - start
    distance = abs(moved).max()
    # A move held back by the grid's edge is extended to the next node, which solves for the node's
    # own part in its value at once. Without a horizon the time taken does not matter.
    stretch = jnp.where(timeless & ~settled & (distance > 0) & (distance < 1), 1 / distance, 1.0)
    end = jnp.clip(start + stretch * moved, 0, last)
    # A disturbance need not leave a path where it has settled.
    final = (outcome == Outcome.LOST) | (timeless & settled & ~disturbed)
    end = end.at[0].set(jnp.where(final, FINAL, end[0]))
    return jnp.append(end, jnp.where(abs(peak) <= rounding, 0, peak)).astype(np.float32)


def afterwards(margin: Any, last: Any, strides: Any, move: jax.Array) -> jax.Array:
    """The margin where a move ends."""
    move = move.astype(float)
    return jnp.where(move[0] == FINAL, move[-1], blend(margin, last, strides, move[:-1]))


def outlook(problem: Problem, moves: Moves, margin: Array, nodes: Array | slice) -> Array:
    """The margin at the end of every move from `nodes`, (controls, disturbances, nodes)."""
    table = moves.table[nodes]
    shared = padded(problem.grid, margin), problem.grid.last, problem.grid.strides
    found = for_rows(afterwards, [], shared, [table.reshape(-1, table.shape[-1])], lanes=False)
    return np.ascontiguousarray(found.reshape(table.shape[:3]).transpose(1, 2, 0), np.float32)
