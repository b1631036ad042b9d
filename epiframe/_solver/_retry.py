"""What is tried when a run fails: another tolerance, and then another solver."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from epiframe._solver._solver import Problem, Solution, Solver
from epiframe._solver._tolerances import ATOL_LEAST, ATOL_POSITIVE, ATOL_RELAXED

REGROWN = 1e4
"""A state that sinks below its atol, and rises to this many times that, has regrown from error."""
# A run that stalls after growing by this factor has met a singularity.
_BLOW_UP = 1e4
# An implicit step costs this many explicit ones, so a stiff solver gets fewer.
_IMPLICIT_COST = 10

Attempt = Callable[[str, Solver, np.ndarray, Problem], Solution]


class Ends:
    """How the latest attempt at each run ended. `problem` has the tolerances that stand."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.status = np.full(len(problem.y0), Solution.FAILED)
        self.t_stop = np.full(len(problem.y0), np.nan)
        self.y_stop = np.full(problem.y0.shape, np.nan)
        self.rebound = np.zeros(problem.y0.shape)

    def record(self, rows: np.ndarray, found: Solution) -> None:
        self.status[rows] = found.status
        self.rebound[rows] = found.rebound
        if found.t_stop is not None:
            self.t_stop[rows] = found.t_stop
            self.y_stop[rows] = found.y_stop

    def regrown(self, factor: float = REGROWN) -> np.ndarray:
        """The positive states of each run that sank below their tolerance and rose again."""
        states = self.problem.system.states
        trough = self.problem.trough
        lost = (self.problem.y0 > trough) & (self.rebound > factor * trough)
        lost[:, : states.size] &= states.lower >= 0
        lost[:, states.size :] = False
        return lost

    def scale(self) -> np.ndarray:
        """The largest starting value of each run, as a column."""
        largest = np.abs(self.problem.y0).max(axis=1, keepdims=True)
        return np.where(largest > 0, largest, 1)

    def relaxed(self, faint_only: bool) -> np.ndarray:
        """Absolute tolerances that floating point can meet, each for the state's own size."""
        reached = np.abs(np.nan_to_num(self.y_stop))
        own = np.maximum(np.abs(self.problem.y0), reached)
        faint = reached <= ATOL_RELAXED * np.where(self.problem.y0 != 0, own, self.scale())
        stalled = (self.status == Solution.STALLED)[:, None]
        looser = ATOL_RELAXED * np.where(faint & (self.problem.y0 == 0), self.scale(), own)
        return np.where(faint & stalled, looser, 0) if faint_only else looser

    def blown(self) -> np.ndarray:
        """The runs that stalled on their way to infinity; no other solver would do better."""
        stalled = self.status == Solution.STALLED
        if not stalled.any():
            return stalled
        return stalled & (np.abs(self.y_stop) > _BLOW_UP * self.scale()).any(axis=1)


def retry(
    problem: Problem, solvers: Mapping[str, Solver], attempt: Attempt, relax: bool = True
) -> Ends:
    """Try each solver on the runs that are left. If `relax`, the absolute tolerances may change."""
    atol = np.array(problem.atol)
    ends = Ends(replace(problem, atol=atol, may_yield=len(solvers) > 1))
    left = np.arange(len(atol))
    for position, (name, solver) in enumerate(solvers.items()):
        whole = ends.problem
        if position:
            steps = max(problem.max_steps // _IMPLICIT_COST, 1)
            whole = replace(whole, may_yield=position < len(solvers) - 1, max_steps=steps)

        def run(rows: np.ndarray, name: str = name, whole: Problem = whole) -> None:
            if len(rows):
                part = whole if len(rows) == len(atol) else whole.take(rows)
                ends.record(rows, attempt(name, solvers[name], rows, part))

        run(left)
        if relax and ends.rebound[problem.y0 > 0].any():
            # An implicit method damps what it does not resolve, so there nothing need regrow.
            lost = ends.regrown(0 if solver.stiff else REGROWN)
            lost &= (atol <= ATOL_POSITIVE * problem.y0) & (atol > ATOL_LEAST)
            atol[lost] = ATOL_LEAST
            run(np.flatnonzero(lost.any(axis=1)))
        if (ends.status == Solution.OK).all():
            break
        # The states that are as good as 0 where a run stopped come first, then all of them.
        for faint_only in (True, False) if relax else ():
            stuck = np.isin(ends.status, (Solution.STALLED, Solution.MAX_STEPS)) & ~ends.blown()
            looser = ends.relaxed(faint_only)
            rows = np.flatnonzero(stuck & (looser > atol).any(axis=1))
            strict = atol[rows]
            atol[rows] = np.maximum(strict, looser[rows])
            run(rows)
            failed = ends.status[rows] != Solution.OK
            atol[rows[failed]] = strict[failed]
        left = np.flatnonzero(
            ~np.isin(ends.status, (Solution.OK, Solution.PILED_UP)) & ~ends.blown()
        )
    return ends
