"""Solve a batch of runs: choose the solver, retry what fails, and say why the rest failed."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from epiframe._errors import InputError, warn
from epiframe._model._features import handled, in_words
from epiframe._numerics._threads import in_threads
from epiframe._plugins import _registry
from epiframe._solver._retry import REGROWN, Ends, retry
from epiframe._solver._solver import OPTIONAL, Problem, Solution, Solver, takes
from epiframe._solver._tolerances import ATOL_LEAST, ATOL_SIGNED
from epiframe._solver._undefined import undefined_rate

_SIX_DIGITS = 1e-6
# So many numbers stay in the processor's cache.
_CACHED = 250_000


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
    memory: dict[str, np.ndarray]
    stages: np.ndarray | None = None
    event_times: np.ndarray | None = None
    course: np.ndarray | None = None


def candidates(
    problem: Problem, solver: str | Solver | None, differentiable: bool = False
) -> dict[str, Solver]:
    """The solvers to try, in order: the one named, or the best and then the best stiff one."""
    chance = problem.seeds is not None
    if solver is not None:
        name = solver if isinstance(solver, str) else type(solver).__name__
        chosen = solver if isinstance(solver, Solver) else _registry.find("solver", solver)
        if takes(chosen, problem.system, chance):
            return {name: chosen}
        if "chance" in handled(chosen.features) and not chance:
            raise InputError(f"The solver {name!r} is for runs with chance. Give runs=.")
    offered = _registry.everything("solver")
    able = [(n, s) for n, s in offered.items() if takes(s, problem.system, chance)]
    able.sort(
        key=lambda x: (
            differentiable and not x[1].differentiable,
            -x[1].priority_for(problem.system),
        )
    )
    if solver is not None or not able:
        who = "No installed solver can" if solver is None else f"The solver {name!r} cannot"
        features = problem.system.features | ({"chance"} if chance else set())
        usual = {*features} - {"lags"} if chance else None
        refused = features - handled(usual if solver is None else chosen.features)
        named = refused or features & {"lags", "chains"}
        why = f", which has {in_words(named)}" if named else ""
        remedy = f" Use solver=None, or one of: {', '.join(n for n, _ in able)}." if able else ""
        if chance and "lags" in features:
            remedy = " With chance, only stages can be run exactly: give its Delay stages=20 or so."
        raise InputError(f"{who} take this model{why}.{remedy}")
    stiff = [entry for entry in able if entry[1].stiff]
    return dict(able[:1] + stiff[:1])


def integrate(problem: Problem, solver: str | Solver | None = None, relax: bool = True) -> Paths:
    """Solve a batch. If `relax`, the absolute tolerances may be loosened where they cannot hold."""
    runs = _Runs(problem)
    solvers = candidates(problem, solver)
    relax &= problem.seeds is None
    ends = retry(problem, solvers, runs.attempt, relax)
    if relax:
        runs.refine(ends, solvers)
    return runs.finish(ends)


class _Runs:
    """The latest path of each run of a batch."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.reasons: dict[int, str] = {}
        self.used: dict[str, None] = {}
        self.optional: dict[str, np.ndarray] = {}
        self.memory: dict[str, np.ndarray] = {}

    def attempt(self, name: str, solver: Solver, rows: np.ndarray, part: Problem) -> Solution:
        found = solver.solve_batch(part)
        delayed = found.delayed
        if delayed is None:
            delayed = np.full((*np.shape(found.y)[:2], self.problem.system.delays.size), np.nan)
        if self.used:
            self.y[rows] = found.y
            self.delayed[rows] = delayed
        else:
            self.y: np.ndarray = np.require(found.y, float, "W")
            self.delayed: np.ndarray = np.require(delayed, float, "W")
        for field in OPTIONAL:
            if (values := getattr(found, field)) is not None:
                if field not in self.optional:
                    self.optional[field] = np.full((len(self.y), *values.shape[1:]), np.nan)
                self.optional[field][rows] = values
        self.memory = found.memory
        self.reasons |= {int(rows[row]): reason for row, reason in found.reasons.items()}
        self.used[name] = None
        return found

    def refine(self, ends: Ends, solvers: dict[str, Solver]) -> None:
        """Solve again where a state that began at 0 stays too small for the atol that it was given.

        That came from the other states' starts, which may be in far larger units.
        """
        atol = ends.problem.atol
        lowest, highest = self._range
        size = np.fmax(highest, -lowest)
        coarse = (self.problem.y0 == 0) & (size > 0) & (self.problem.rtol * size < atol)
        coarse &= (atol == self.problem.atol) & (atol <= 2 * ATOL_SIGNED * ends.scale())
        rows = np.flatnonzero(coarse.any(axis=1) & (ends.status == Solution.OK))
        if not len(rows):
            return
        finer = np.where(coarse, (ATOL_SIGNED * size).clip(ATOL_LEAST), atol)[rows]
        again = _Runs(replace(ends.problem.take(rows), atol=finer))
        solved = retry(again.problem, solvers, again.attempt, False).status == Solution.OK
        for whole, part in zip(self._arrays, again._arrays, strict=True):
            whole[rows[solved]] = part[solved]
        self.memory = again.memory if solved.all() else self.memory
        del self._range

    @property
    def _arrays(self) -> list[np.ndarray]:
        return [self.y, self.delayed, *self.optional.values()]

    @cached_property
    def _range(self) -> tuple[np.ndarray, np.ndarray]:
        rows = max(_CACHED // self.y[0].size, 1)
        blocks = (self.y[first : first + rows] for first in range(0, len(self.y), rows))
        lowest, highest = zip(
            *in_threads(lambda y: (y.min(axis=1), y.max(axis=1)), blocks), strict=True
        )
        return np.concatenate(lowest), np.concatenate(highest)

    def finish(self, ends: Ends) -> Paths:
        given = self.problem.atol
        self.problem = ends.problem
        lowest, highest = self._range
        failed = (ends.status != Solution.OK) | ~np.isfinite(lowest + highest).all(axis=1)
        words = np.full(len(failed), "ok", "U16")
        first = ""
        blown = ends.blown()
        lost = ends.regrown()
        for row in np.flatnonzero(failed)[::-1]:
            words[row], first = self._explain(ends, row, blown[row], lost[row])
        for array in (*self._arrays, lowest, highest):
            array[failed] = np.nan
        self._check_bounds(lowest, highest)
        if self.problem.system.events:
            self._check_held(lowest, highest)
        self._check_loosened(given, np.fmax(highest, -lowest))
        self._check_troughs(lowest, lost & ~failed[:, None])
        return Paths(
            self.y, self.delayed, words, first, tuple(self.used), self.memory, **self.optional
        )

    def _explain(self, ends: Ends, row: int, blown: bool, lost: np.ndarray) -> tuple[str, str]:
        problem = self.problem.take(row)
        names = self.problem.system.states.names
        status = ends.status[row]
        t = ends.t_stop[row]
        y = ends.y_stop[row]
        if status == Solution.OK:
            when = problem.times[np.argmin(np.isfinite(self.y[row]).all(axis=1))]
            return "not_finite", f"The solution is no longer finite at t = {when:.6g}."
        if status == Solution.PILED_UP:
            return "piled_up", (
                f"Events pile up without end at t = {t:.6g}: they come ever faster, or set each "
                "other off. End the run before then, or leave a gap between the thresholds at "
                "which they fire."
            )
        if problem.system.events and np.isfinite(t) and not np.isfinite(y).all():
            return "not_finite", f"An event at t = {t:.6g} gives a value that is NaN or infinite."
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
                "solver=None), or switch ever faster; or raise max_steps= or rtol=."
            )
        if status != Solution.STALLED:
            return "failed", self.reasons.get(row, "The solver failed.")
        if np.isfinite(t) and (fault := undefined_rate(problem, t, y)):
            return "not_finite", fault
        return "stalled", (
            f"The solver cannot get past t = {t:.6g}: the solution blows up there, or changes "
            "faster than the time can resolve."
        )

    def _check_loosened(self, given: np.ndarray, size: np.ndarray) -> None:
        states = self.problem.system.states
        atol = self.problem.atol
        coarse = ((atol > given) & (size > 0) & (atol > _SIX_DIGITS * size))[:, : states.size]
        if coarse.any():
            row, k = np.argwhere(coarse)[0]
            warn(
                f"The run could only be solved with an absolute tolerance of {atol[row, k]:.1g} "
                f"for {states.names[k]}, which stays below {size[row, k]:.1g}, so it has fewer "
                "than six digits. Give atol= for that state."
            )

    def _check_bounds(self, lowest: np.ndarray, highest: np.ndarray) -> None:
        states = self.problem.system.states
        problem = self.problem
        lowest = lowest[:, : states.size]
        highest = highest[:, : states.size]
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

    def _check_held(self, lowest: np.ndarray, highest: np.ndarray) -> None:
        params = self.problem.system.params
        places = self.problem.system.events.held
        held = self.problem.rates.held
        outside = (lowest[:, held] < params.lower[places]) | (
            highest[:, held] > params.upper[places]
        )
        for k in places[outside.any(axis=0)][:1]:
            warn(
                f"An event sets the parameter {params.names[k]} outside its bounds "
                f"[{params.lower[k]:g}, {params.upper[k]:g}]. It is not clipped."
            )

    def _check_troughs(self, lowest: np.ndarray, lost: np.ndarray) -> None:
        """Growth from below the absolute tolerance is growth of the solver's error."""
        states = self.problem.system.states
        problem = self.problem
        # A solver need not report its troughs, so the output times are looked at too.
        suspect = (lowest < problem.atol) & (problem.y0 > 0)
        for event in problem.system._equations.definition.events:  # It may have been seeded anew.
            for name in filter(states.__contains__, event.changes):
                suspect[:, states.index(name)] = False
        for k in np.flatnonzero(suspect[:, : states.size].any(axis=0) & (states.lower >= 0)):
            rows = np.flatnonzero(suspect[:, k])
            path = self.y[rows, :, k]
            atol = problem.atol[rows, k, None]
            # Exactly 0 is a state that a switch has emptied.
            sunk = np.logical_or.accumulate((np.abs(path) < atol) & (path != 0), axis=1)
            lost[rows, k] |= (sunk & (np.abs(path) > REGROWN * atol)).any(axis=1)
        if lost.any():
            row, k = np.argwhere(lost)[0]
            remedy = "Lower atol=" if problem.atol[row, k] > ATOL_LEAST else "Follow its logarithm"
            warn(
                f"The state {states.names[k]} falls to the absolute tolerance "
                f"({problem.atol[row, k]:.1g}) and grows again, so what follows may be wrong. "
                f"{remedy}."
            )
