"""The exact margin of a cooperative system, by the comparison theorem.

If each state can only raise the rates of the others, one control lowers every rate the most, and
the constraint never falls as a state rises, then no policy beats holding that control. A node's
margin is the peak of that one path. Order also ends most paths early: once all states fall they
fall for ever, and below the equilibrium that the lowest start reaches, a path can only rise to it.

The theorem is Kamke and Müller's: see Smith, Monotone Dynamical Systems (AMS, 1995).
"""

from collections.abc import Sequence

import numpy as np

import epiframe as ef
from epiframe_viability._grid import Array
from epiframe_viability._moves import FACE_OFFSET
from epiframe_viability._path import Outcome
from epiframe_viability._paths import follow
from epiframe_viability._problem import Problem

# Of the largest rate on an axis. A fall smaller than this is rounding.
ROUNDING = 1e-10
# Cells: the error allowed in a step, and its length.
TOLERANCE = 1e-3
STRIDE = 2.0
# Steps. A path near a threshold approaches its equilibrium very slowly.
MAX_STEPS = 1 << 16


def best_control(problem: Problem, pairs: Array, names: Sequence[str]) -> Array:
    """The control and disturbance to hold. Refuses if an assumption fails at a node."""
    grid = problem.grid
    cells = problem.grid.cells()

    def refuse(reason: str, node: int | np.integer) -> ef.EpiframeError:
        point = grid.origin + grid.spacing * cells[:, node]
        where = ", ".join(f"{name} = {x:.4g}" for name, x in zip(names, point, strict=True))
        return ef.InputError(
            f"scheme='comparison' needs a cooperative system, but {reason} at {where}. "
            "Use scheme='semi_lagrangian', which assumes nothing of the kind."
        )

    def first_fall(values: Array, axis: int) -> int | None:
        values = values.reshape(grid.shape)
        falls = ~(np.diff(values, axis=axis) >= -ROUNDING * np.nanmax(np.abs(values)))
        if not falls.any():
            return None
        return int(np.ravel_multi_index(np.unravel_index(falls.argmax(), falls.shape), grid.shape))

    totals = np.array(
        [[problem.rates(problem.probes[0], x)[0].sum() for x in row] for row in pairs]
    )
    ours = totals.max(axis=1).argmin()
    theirs = totals[ours].argmax()
    best = pairs[ours, theirs]
    rates, excess = problem.rates(cells, best)
    for j, cause in enumerate(names):
        for i, effect in enumerate(names):
            if i != j and (node := first_fall(rates[i], j)) is not None:
                raise refuse(f"the rate of {effect} falls as {cause} rises", node)
        if (node := first_fall(excess, j)) is not None:
            raise refuse(f"the constraint eases as {cause} rises", node)
    slack = ROUNDING * np.abs(rates).max(axis=1, keepdims=True)
    for other in np.delete(pairs[ours], theirs, axis=0):
        if (higher := (problem.rates(cells, other)[0] > rates + slack).any(axis=0)).any():
            raise refuse("no one disturbance raises every rate most", higher.argmax())
    for control in pairs[:, theirs]:
        beaten = problem.rates(cells, control)[0] < rates - slack
        if beaten.any():
            i, at = np.unravel_index(beaten.argmax(), beaten.shape)
            raise refuse(
                f"no one control lowers every rate most: {control.tolist()} beats "
                f"{best.tolist()} for {names[i]}",
                at,
            )
    return best


class Comparison:
    """Margins under the best control."""

    def __init__(self, problem: Problem, control: Array) -> None:
        self.problem = problem
        self.control = control
        self.rest = np.full(problem.grid.ndim, -np.inf)
        self.least = -np.inf
        self.converged = True
        self.strayed = np.zeros(0, bool)
        if np.isinf(problem.horizon):
            lowest = problem.starts(np.array([0]), FACE_OFFSET)
            path = follow(
                problem,
                lowest,
                control,
                stride=STRIDE,
                tolerance=TOLERANCE / 1000,
                max_steps=MAX_STEPS,
            )
            self.least = float(path.peak[0])
            if path.ended(Outcome.SETTLED)[0]:
                self.rest = path.end[:, 0]

    def peaks(self, cells: Array) -> Array:
        """The margin at `cells`, (d, n)."""
        problem = self.problem
        if self.least >= problem.ceiling:
            self.strayed = np.zeros(cells.shape[1], bool)
            return np.full(cells.shape[1], problem.ceiling)
        paths = follow(
            problem,
            cells,
            self.control,
            stride=STRIDE,
            duration=problem.horizon,
            rest=self.rest,
            tolerance=TOLERANCE,
            max_steps=MAX_STEPS,
        )
        self.converged &= not (paths.ended(Outcome.UNDECIDED) & (paths.peak <= 0)).any()
        self.strayed = paths.strayed
        return np.maximum(paths.peak, self.least)

    def contains(self, cells: Array) -> Array:
        """Whether each of `cells` is in the kernel."""
        return self.peaks(cells) <= 0

    def holds_everywhere(self) -> bool | None:
        """Whether all the constraint set is viable, as the path from its top corner shows.

        None if the set is not a box, and has no such corner.
        """
        problem = self.problem
        d = self.problem.grid.ndim
        low = np.zeros(d)
        high = problem.grid.last
        for _ in range(60):
            middle = (low + high) / 2
            allowed = problem.rates(np.diag(middle), self.control)[1] <= 0
            low = np.where(allowed, middle, low)
            high = np.where(allowed, high, middle)
        if problem.snapped(problem.rates(low[:, None], self.control)[1])[0] > 0:
            return None
        return bool(self.contains(low[:, None])[0])
