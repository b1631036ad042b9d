"""A batch as a problem for a solver."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from epiframe._errors import InputError
from epiframe._model import _batch, _chance
from epiframe._model._layout import as_floats
from epiframe._model._system import System
from epiframe._model._time import elapsed, is_dated, read_output_times, read_times
from epiframe._solver import _integrate, _tolerances
from epiframe._solver._history import History
from epiframe._solver._retry import Attempt, retry
from epiframe._solver._solver import Problem, Solver, _Rates

# Rates that read `t` are sampled at each output time, but within these counts over a run.
_FEWEST_STEPS = 64
_MOST_FORCED_STEPS = 10_000


class Batch(_batch.Batch):
    """The runs that `over` asks of a model, as arrays with a row for each, and how to solve them.

    Args:
        model: The model.
        over: Parameters or starting values to vary, as in `simulate`. None is one run.
        initial: The whole start, in place of the model's.
        runs, seed: For runs with chance, as in `simulate`.
    """

    def problem(
        self,
        time: Any,
        *,
        totals: str | None = None,
        rtol: float | None = None,
        atol: Any = None,
        max_steps: int | None = None,
        history: History | None = None,
        resumed: bool = False,
    ) -> Problem:
        """The batch as a problem for a solver, with `time` in numbers or dates.

        `totals` adds running totals after the states: `"flows"` those of the named flows, and
        `"infections"` the new infections of each infected element. With a `history`, the batch is
        of its `model`. A run that is `resumed` fires no event at its start, and nor does one that
        goes on from an earlier result.
        """
        model = self.model
        system = self.model.system
        times = read_output_times(time)
        seeds = None if self.seeds is None else _chance.begun_at(self.seeds, times[0])
        origin = self._origin(times[0], history)
        resumed |= self._goes_on(times[0]) or (history is not None and history._earlier is not None)
        if origin is not None:
            times = elapsed(times, origin, model.time_unit)
        rates = _Rates(system, totals)
        y0 = np.zeros((self.size, rates.size))
        y0[:, : system.states.size] = self.y0
        span = times[-1] - times[0]
        longest = np.clip(np.diff(times).max(), span / _MOST_FORCED_STEPS, span / _FEWEST_STEPS)
        theta = model._rules.anchor(self.theta, times[0], origin, model.time_unit)
        model._rules.check_ends(theta[0], times[-1])
        chance = self.seeds is not None
        most = _tolerances.MAX_EVENTS if chance else _tolerances.MAX_STEPS
        steps = int(_number("max_steps", max_steps, most, 1, 1e15))
        if system.events:
            theta = np.c_[theta[:, :-1], np.full(len(theta), float(resumed))]
            if (count := timed_events(system, theta, times).max(initial=0)) > steps:
                raise InputError(
                    f"An event fires {count:.3g} times in a run of at most {steps:,} steps. "
                    "Check the units of every=, or write it as a flow, or raise max_steps=."
                )
        return Problem(
            rates,
            times,
            y0,
            theta,
            _tolerances.LEAP if chance and rtol is None else read_rtol(rtol),
            self._atol(atol, y0, history),
            steps,
            math.inf if system.autonomous else float(longest),
            history,
            seeds=seeds,
        )

    def _goes_on(self, start: Any) -> bool:
        return self._row is not None and np.array_equal(self._row["time"], start)

    def _origin(self, start: Any, history: History | None) -> Any:
        """The date of t = 0, if the run has dates. The clock of an earlier run's events goes on."""
        if not is_dated(start):
            return None
        if history is not None and history.origin is not None:
            return history.origin
        if self.model.system.events and self._goes_on(start):
            return read_times(self._row.attrs.get("time_origin", start), "origin")[()]
        return start

    def _atol(self, atol: Any, y0: np.ndarray, history: History | None) -> np.ndarray:
        states = self.model.system.states
        if atol is not None and not isinstance(atol, Mapping):
            return np.full(
                y0.shape, max(_number("atol", atol, 0, 0, math.inf), _tolerances.ATOL_LEAST)
            )
        signed = np.zeros(y0.shape[1], bool)
        signed[: states.size] = states.lower < 0
        tolerances = _tolerances.default_atol(y0, signed)
        if history is not None and (empty := ~y0.any(axis=1)).any():
            tolerances[empty] = np.maximum(
                tolerances[empty] * history._size(self.theta), _tolerances.ATOL_LEAST
            )
        for name, value in (atol or {}).items():
            tolerances[:, states.index(name)] = max(
                _number("atol", value, 0, 0, math.inf), _tolerances.ATOL_LEAST
            )
        return tolerances

    @staticmethod
    def solvers(
        problem: Problem, solver: str | Solver | None = None, *, differentiable: bool = False
    ) -> dict[str, Solver]:
        """The solvers that `solve` tries, by name and in order; or those for derivatives."""
        return _integrate.candidates(problem, solver, differentiable)

    @staticmethod
    def solve(problem: Problem, solver: str | Solver | None = None) -> _integrate.Paths:
        """Solve a batch as `simulate` does, coping with stiffness.

        The result has `y` of shape (runs, times, elements), `delayed`, a word for each run in
        `status`, and the `reason` for the first failure. Failed runs are NaN; nothing is raised.
        """
        return _integrate.integrate(problem, solver)

    @staticmethod
    def retry(problem: Problem, solvers: Mapping[str, Solver], attempt: Attempt) -> np.ndarray:
        """Cope with failures as `solve` does, for one who calls the solvers in a way of their own.

        `attempt(name, solver, rows, part)` solves the batch `part`, which is those `rows` of
        `problem`, and returns a `Solution`. The result is each run's last `Solution.status`.
        """
        return retry(problem, solvers, attempt).status


def timed_events(system: System, theta: np.ndarray, times: np.ndarray) -> np.ndarray:
    """For each event, no fewer than the times that it has in any run of a batch."""
    first, period = system.events.clocks(theta)
    span = (times[-1] - np.maximum(first, times[0])).clip(0)
    counts = (1 + span / np.where(period > 0, period, np.inf)).max(axis=0)
    return np.bincount(system.events.owners, counts, len(system.events))


def read_rtol(rtol: object) -> float:
    return _number("rtol", rtol, _tolerances.RTOL, *_tolerances.RTOL_RANGE)


def _number(name: str, value: Any, default: float, low: float, high: float) -> float:
    if value is None:
        return default
    number = as_floats(value, f"argument `{name}`")
    if number.ndim or not low <= number <= high:
        raise InputError(f"`{name}` must be one number from {low:g} to {high:g}, but is {value!r}.")
    return float(number)
