"""From a margin to controls at the nodes: the safest, and the least effort that stays safe.

Between nodes a control is interpolated. Inside the kernel the policy is idle. Every corner of a
cell that the edge cuts acts, so a path meets the full control before it meets the edge, and over
the cell before that the effort rises from idle by as much as is needed.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from epiframe_viability._grid import Array
from epiframe_viability._interpolation import interpolate
from epiframe_viability._moves import FACE_OFFSET, Moves, outlook
from epiframe_viability._problem import Problem
from epiframe_viability._threads import for_rows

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
    # (controls, nodes): the disturbance that does most harm; None if there is no choice.
    worst: Array | None

    def table(self, choice: Array) -> Array:
        """The controls themselves, with the worst disturbances for them, (m, nodes)."""
        if self.worst is not None:
            choice = choice * self.controls.shape[1] + self.worst[choice, np.arange(len(choice))]
        values = self.controls.reshape(-1, self.controls.shape[2])
        return np.ascontiguousarray(values.T).take(choice, axis=1)


def steer(
    problem: Problem, controls: Array, moves: Moves, margin: Array, after: Array | None
) -> Steering:
    """Rank the moves at each node by what comes `after` them, or else by `margin` at their ends."""
    size = problem.grid.size
    nodes = np.arange(size)
    blind = np.zeros(size, bool)
    harms: Any = after
    if after is None:
        after = outlook(problem, moves, margin, slice(None))
        blind = _blind(problem, moves, margin)
        harms = (_glimpses(problem, pairs, margin) for pairs in controls)
    worst = None
    if controls.shape[1] > 1:
        each = zip(controls, harms, strict=True)
        worst = np.array([_most_harmful(problem, pairs, harm, blind) for pairs, harm in each])
    peaks, after = moves.table[..., -1].max(axis=2), after.max(axis=1)
    holds, safest, clear, astray = for_rows(
        _rank, [], [problem.scale], [peaks, after.T, moves.strayed.T], lanes=False
    )
    holds = np.ascontiguousarray(holds.T)
    # Where controls tie, as where all is lost or all is well, follow the nearest node with a clear
    # choice: a control that changed at random from node to node would interpolate to nonsense.
    nearest = _filled(problem, safest, clear & ~blind)
    as_good = after[nearest, nodes] <= after[safest, nodes] + TIE * problem.scale
    safest = np.where((holds[nearest, nodes] & as_good) | blind, nearest, safest)
    pressed = (peaks[:, 0] > 0) | moves.strayed[0]
    return Steering(controls, safest, holds, pressed, astray & (margin <= 0), worst)


def _glimpses(problem: Problem, pairs: Array, margin: Array) -> Array:
    """The margin a moment later, under each disturbance. Their moves last unequally long."""
    cells = problem.starts(None, FACE_OFFSET)
    rates = np.nan_to_num([problem.rates(cells, pair)[0] for pair in pairs], posinf=0, neginf=0)
    moment = 1 / np.abs(rates).max(axis=(0, 1)).clip(1e-300)
    return np.array([interpolate(problem.grid, margin, cells + moment * rate) for rate in rates])


def _most_harmful(problem: Problem, pairs: Array, harms: Array, blind: Array) -> Array:
    """At each node, the disturbance that leads to the highest margin."""
    if problem.mixed:
        harms = np.fmax(harms, [problem.rates(problem.grid.cells(), pair)[1] for pair in pairs])
    equals = harms >= harms.max(axis=0) - TIE * problem.scale
    worst = harms.argmax(axis=0).astype(np.int16)
    nearest = _filled(problem, worst, (equals.sum(axis=0) == 1) & ~blind)
    return np.where(equals[nearest, np.arange(len(worst))] | blind, nearest, worst)


def _filled(problem: Problem, labels: Array, clear: Array) -> Array:
    """For each node, the label of the nearest one that is `clear`."""
    nearest = labels.copy()
    distance = np.where(clear, 0, problem.grid.size).astype(np.int32)
    shape = (*problem.grid.shape, 1)
    for axis in range(problem.grid.ndim):
        _nearest_labels(*(np.moveaxis(x.reshape(shape), axis, 0) for x in (nearest, distance)))
    return nearest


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


def _rank(scale: Any, peaks: Any, after: Any, strayed: Any) -> tuple[jax.Array, ...]:
    """At one node: the moves that hold, the safest, whether it is clear, and whether all stray."""
    after = after.astype(float)
    values = jnp.maximum(peaks.astype(float), after)
    best, best_on_grid = values.min(), jnp.where(strayed, np.inf, values).min()
    tie = TIE * (scale + abs(best))
    stays = best_on_grid <= jnp.maximum(best, 0.0) + tie
    holds = jnp.where(stays, ~strayed & (values <= best_on_grid + tie), values <= best + tie)
    # Where the peak is now, all controls tie, and the one that leads on to the least is safest.
    equals = holds & (after <= jnp.where(holds, after, np.inf).min() + tie)
    return holds, equals.argmax().astype(np.int16), equals.sum() == 1, ~stays


def _nearest_labels(labels: Array, distance: Array) -> None:
    """Along the first axis, give each node the label of its nearest source."""
    onward = list(pairwise(range(len(labels))))
    for by, to in onward + [(to, by) for by, to in onward[::-1]]:
        farther = distance[by] + 1
        np.copyto(labels[to], labels[by], where=farther < distance[to])
        np.minimum(distance[to], farther, out=distance[to])
