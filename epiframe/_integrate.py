"""Solve a batch of runs: choose the solver, retry what fails, and say why the rest failed."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from epiframe import _registry
from epiframe._errors import InputError, warn
from epiframe._solver import Problem, Solution, Solver

RTOL = 1e-9
"""Local errors add up and are amplified along a path; this leaves six digits over long runs."""
MAX_STEPS = 2_000_000

# Default absolute tolerances, as shares of the start. A positive state is followed to relative
# accuracy through any trough, since an epidemic regrows from there. One that starts at 0 needs a
# floor to get going, and one that changes sign cannot be known better than round-off.
_ATOL_POSITIVE, _ATOL_FROM_ZERO, _ATOL_SIGNED = 1e-100, 1e-20, 1e-14
# Where those ask for more than floating point can give, as at an undeclared jump.
_ATOL_RELAXED = 1e-12
# A state that rises to this many times its atol, after sinking below it, has regrown from error.
# The run is then tried again at the least atol that floating point allows.
_REGROWN, _ATOL_LEAST = 1e4, 1e-300
# A run that stalls after growing by this factor has met a singularity.
_BLOW_UP = 1e4
# An implicit step costs this many explicit ones, so a stiff solver gets fewer.
_IMPLICIT_COST = 10


@dataclass(frozen=True)
class Paths:
    """The solved runs of a batch. Those that failed are NaN."""

    y: np.ndarray
    delayed: np.ndarray
    status: np.ndarray
    """A word for each run: "ok", or how it failed."""
    reason: str
    """The cause of the first failure."""
    solvers: tuple[str, ...]
    stages: np.ndarray | None
    memory: dict[str, np.ndarray]


def default_atol(y0: np.ndarray, signed: np.ndarray) -> np.ndarray:
    """Absolute tolerances that follow the scale of each run's start."""
    size = np.abs(y0)
    smallest = np.where(size > 0, size, np.inf).min(axis=-1, keepdims=True)
    scale = np.where(size > 0, size, np.where(np.isfinite(smallest), smallest, 1.0))
    share = np.where(signed, _ATOL_SIGNED, np.where(size > 0, _ATOL_POSITIVE, _ATOL_FROM_ZERO))
    return np.maximum(share * scale, 1e-300)


def candidates(problem: Problem, solver: str | Solver | None) -> dict[str, Solver]:
    """The solvers to try, in order: the one named, or the best and then the best stiff one."""
    if solver is not None:
        name = solver if isinstance(solver, str) else type(solver).__name__
        chosen = solver if isinstance(solver, Solver) else _registry.find("solver", solver)
        if chosen.accepts(problem.system):
            return {name: chosen}
    offered = _registry.everything("solver")
    able = [(n, s) for n, s in offered.items() if s.accepts(problem.system)]
    able.sort(key=lambda entry: -entry[1].priority)
    if solver is not None or not able:
        who = "No installed solver can" if solver is None else f"The solver {name!r} cannot"
        why = ", which has delays" if problem.system.delays.size else ""
        remedy = f" Use solver=None, or one of: {', '.join(n for n, _ in able)}." if able else ""
        raise InputError(f"{who} take this model{why}.{remedy}")
    stiff = [entry for entry in able if entry[1].stiff]
    return dict(able[:1] + stiff[:1])


def integrate(problem: Problem, solver: str | Solver | None = None, relax: bool = True) -> Paths:
    """Solve a batch. If `relax`, the absolute tolerances may be loosened where they cannot hold."""
    solvers = candidates(problem, solver)
    runs = _Runs(replace(problem, atol=np.array(problem.atol)))
    for position, (name, method) in enumerate(solvers.items()):
        last = position == len(solvers) - 1
        steps = problem.max_steps // _IMPLICIT_COST if position else problem.max_steps
        options = {"may_yield": not last, "max_steps": max(steps, 1)}
        runs.attempt(name, method, runs.unsolved(), options)
        if relax:
            # An implicit method damps what it does not resolve, so there nothing need regrow.
            lost = runs.regrown(0 if method.stiff else _REGROWN)
            lost &= runs.problem.atol <= _ATOL_POSITIVE * problem.y0
            lost &= runs.problem.atol > _ATOL_LEAST
            runs.problem.atol[lost] = _ATOL_LEAST
            runs.attempt(name, method, np.flatnonzero(lost.any(axis=1)), options)
        if relax and len(rows := runs.unsolved(Solution.STALLED, Solution.MAX_STEPS)):
            strict = runs.problem.atol[rows]
            scale = np.abs(problem.y0[rows]).max(axis=1, keepdims=True)
            runs.problem.atol[rows] = np.maximum(strict, _ATOL_RELAXED * np.where(scale, scale, 1))
            runs.attempt(name, method, rows, options)
            failed = runs.status[rows] != Solution.OK
            runs.problem.atol[rows[failed]] = strict[failed]
    return runs.finish()


class _Runs:
    """The latest attempt at each run of a batch."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.status = np.full(len(problem.y0), Solution.FAILED)
        self.t_stop = np.full(len(problem.y0), np.nan)
        self.y_stop = np.full(problem.y0.shape, np.nan)
        self.rebound = np.zeros(problem.y0.shape)
        self.reasons: dict[int, str] = {}
        self.used: dict[str, None] = {}
        self.stages: np.ndarray | None = None
        self.memory: dict[str, np.ndarray] = {}

    def attempt(self, name: str, solver: Solver, rows: np.ndarray, options: dict[str, Any]) -> None:
        if not len(rows):
            return
        found = solver.solve_batch(replace(self.problem.take(rows), **options))
        delayed = found.delayed
        if delayed is None:
            delayed = np.full((*np.shape(found.y)[:2], self.problem.system.delays.size), np.nan)
        if self.used:
            self.y[rows], self.delayed[rows] = found.y, delayed
        else:
            self.y: np.ndarray = np.require(found.y, float, "W")
            self.delayed: np.ndarray = np.require(delayed, float, "W")
        if found.stages is not None:
            if self.stages is None:
                self.stages = np.full((len(self.status), *found.stages.shape[1:]), np.nan)
            self.stages[rows] = found.stages
        self.status[rows], self.rebound[rows] = found.status, found.rebound
        self.memory = found.memory
        if found.t_stop is not None:
            self.t_stop[rows], self.y_stop[rows] = found.t_stop, found.y_stop
        self.reasons |= {int(rows[row]): reason for row, reason in found.reasons.items()}
        self.used[name] = None

    def regrown(self, factor: float = _REGROWN) -> np.ndarray:
        """The positive states of each run that sank below their tolerance and rose again."""
        states, problem = self.problem.system.states, self.problem
        positive = np.pad(states.lower >= 0, (0, problem.y0.shape[1] - states.size))
        trough = problem.trough
        return positive & (problem.y0 > trough) & (self.rebound > factor * trough)

    def _blown(self) -> np.ndarray:
        """The runs that stalled on their way to infinity; no other solver would do better."""
        stalled = self.status == Solution.STALLED
        if not stalled.any():
            return stalled
        scale = np.abs(self.problem.y0).max(axis=1)
        return stalled & (np.abs(self.y_stop).max(axis=1) > _BLOW_UP * np.where(scale, scale, 1))

    def unsolved(self, *statuses: int) -> np.ndarray:
        open_ = (self.status != Solution.OK) & ~self._blown()
        if statuses and open_.any():
            open_ &= np.isin(self.status, statuses)
        return np.flatnonzero(open_)

    def finish(self) -> Paths:
        lowest, highest = self.y.min(axis=1), self.y.max(axis=1)
        failed = (self.status != Solution.OK) | ~np.isfinite(lowest + highest).all(axis=1)
        words, first, blown = np.full(len(failed), "ok", "U16"), "", self._blown()
        lost = self.regrown()
        for row in np.flatnonzero(failed)[::-1]:
            words[row], first = self._explain(row, blown[row], lost[row])
        self.y[failed], self.delayed[failed] = np.nan, np.nan
        lowest[failed] = highest[failed] = np.nan
        if self.stages is not None:
            self.stages[failed] = np.nan
        self._check_bounds(lowest, highest)
        self._check_troughs(lowest, lost & ~failed[:, None])
        return Paths(self.y, self.delayed, words, first, tuple(self.used), self.stages, self.memory)

    def _explain(self, row: int, blown: bool, lost: np.ndarray) -> tuple[str, str]:
        problem, names = self.problem.take(row), self.problem.system.states.names
        status, t, y = self.status[row], self.t_stop[row], self.y_stop[row]
        if status == Solution.OK:
            when = problem.times[np.argmin(np.isfinite(self.y[row]).all(axis=1))]
            return "not_finite", f"The solution is no longer finite at t = {when:.6g}."
        if blown and (lost & (y < 0)).any():
            return "trough", (
                f"The state {names[np.argmax(lost & (y < 0))]} falls below the absolute tolerance, "
                f"turns negative and runs away by t = {t:.6g}. Lower atol=, or follow its "
                "logarithm instead."
            )
        if blown:
            k = np.argmax(np.abs(y[: len(names)]))
            return "blow_up", (
                f"The solution blows up at t = {t:.6g}, where {names[k]} reaches {y[k]:.3g}. "
                "End the run before then, or check the signs in the equations."
            )
        if status == Solution.MAX_STEPS:
            return "max_steps", (
                f"The solver ran out of steps at t = {t:.6g}. The equations may be stiff (use "
                "solver=None), or switch back and forth on a state; or raise max_steps= or rtol=."
            )
        if status != Solution.STALLED:
            return "failed", self.reasons.get(row, "The solver failed.")
        if not problem.system.delays.size and np.isfinite(t):
            rates = np.asarray(problem.rhs(t, y))[: len(names)]
            if bad := [names[k] for k in np.flatnonzero(~np.isfinite(rates))]:
                return "not_finite", (
                    f"The rate of {', '.join(bad)} is NaN or infinite at t = {t:.6g}. Look for a "
                    "division by zero, or a root or logarithm of a negative number."
                )
        return "stalled", (
            f"The solver cannot get past t = {t:.6g}: the solution blows up there, or the rates "
            "become NaN or jump. Declare a jump in time with Model(jumps=...)."
        )

    def _check_bounds(self, lowest: np.ndarray, highest: np.ndarray) -> None:
        states, problem = self.problem.system.states, self.problem
        lowest, highest = lowest[:, : states.size], highest[:, : states.size]
        # A path that only touches a bound may cross it by the error of the solver.
        slack = 100 * (problem.atol[:, : states.size] + problem.rtol * np.fmax(highest, -lowest))
        outside = (lowest < states.lower - slack) | (highest > states.upper + slack)
        if outside.any():
            row, k = np.argwhere(outside)[0]
            value = lowest[row, k] if lowest[row, k] < states.lower[k] else highest[row, k]
            warn(
                f"The state {states.names[k]} leaves its bounds [{states.lower[k]:g}, "
                f"{states.upper[k]:g}], reaching {value:.3g}. It is not clipped. Check the "
                "equations, or declare wider bounds with ef.State(bounds=...)."
            )

    def _check_troughs(self, lowest: np.ndarray, lost: np.ndarray) -> None:
        """Growth from below the absolute tolerance is growth of the solver's error."""
        states, problem = self.problem.system.states, self.problem
        # A solver need not report its troughs, so the output times are looked at too.
        suspect = (lowest < problem.atol) & (problem.y0 > 0)
        for k in np.flatnonzero(suspect[:, : states.size].any(axis=0) & (states.lower >= 0)):
            rows = np.flatnonzero(suspect[:, k])
            path, atol = self.y[rows, :, k], problem.atol[rows, k, None]
            sunk = np.logical_or.accumulate(np.abs(path) < atol, axis=1)
            lost[rows, k] |= (sunk & (np.abs(path) > _REGROWN * atol)).any(axis=1)
        if lost.any():
            row, k = np.argwhere(lost)[0]
            remedy = "Lower atol=" if problem.atol[row, k] > _ATOL_LEAST else "Follow its logarithm"
            warn(
                f"The state {states.names[k]} falls to the absolute tolerance "
                f"({problem.atol[row, k]:.1g}) and grows again, so what follows may be wrong. "
                f"{remedy}."
            )
