"""The way in: a model and `over=` become arrays with one row for each run."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from epiframe import _integrate
from epiframe._errors import InputError
from epiframe._history import History
from epiframe._layout import Layout, as_floats
from epiframe._model import Model, check_lags, require_model
from epiframe._numerics import require_memory
from epiframe._over import read_over
from epiframe._solver import Problem, Solver, _Rates
from epiframe._time import elapsed, is_dated, read_output_times

SWEEP_INSTEAD = "Ask for less, or use ef.sweep, which works in chunks and stores them on disk."
# Rates that read `t` are sampled at each output time, but within these counts over a run.
_FEWEST_STEPS, _MOST_FORCED_STEPS = 64, 10_000


class Batch:
    """The runs that `over` asks of a model: one, if it is None. `initial` replaces the start.

    Attributes:
        model: The model, with its start.
        size: The number of runs.
        sizes: The length of each dim that `over` adds; runs are in C order along them.
    """

    def __init__(
        self, model: Model, over: Any = None, initial: Mapping[str, Any] | None = None
    ) -> None:
        require_model(model)
        if initial is not None:
            model = model.with_initial(**model.system.states._by_name(initial, "initial"))
        self.model = model
        self._over = read_over(model, over)
        self.sizes = self._over.sizes
        self.size = math.prod(self.sizes.values())
        width = model.theta.size + model.system.states.size
        require_memory(16.0 * self.size * width, f"A batch of {self.size:,} runs", SWEEP_INSTEAD)

    @cached_property
    def theta(self) -> np.ndarray:
        """The parameter vector of each run."""
        theta = self._fill(self.model.system.params, self.model.theta)
        if self.sizes:
            check_lags(self.model.system, theta)
        return theta

    @cached_property
    def y0(self) -> np.ndarray:
        """The start of each run. One that is a function of the parameters follows them."""
        model, states = self.model, self.model.system.states
        if not callable(model._initial) or (self.theta == model.theta).all():
            return self._fill(states, model.start())
        starts = self._fill(states, model.start(self.theta))
        for name in model.states:
            states.check(name, starts[:, states.index(name)], (self.size,))
        return starts

    def _fill(self, layout: Layout, base: np.ndarray) -> np.ndarray:
        rows = np.array(np.broadcast_to(base, (self.size, base.shape[-1])))
        grid, dims = rows.reshape(*self.sizes.values(), base.shape[-1]), list(self.sizes)
        for varied in self._over.varied.values():
            if varied.layout is layout:
                axes = [dims.index(dim) for dim in varied.dims]
                values = varied.values.reshape(*varied.values.shape[: len(axes)], -1)
                values = values.reshape(*values.shape[:-1], *[1] * (len(dims) - len(axes)), -1)
                values = np.moveaxis(values, range(len(axes)), axes)
                grid[..., layout.index(varied.name).ravel()] = values
        return rows

    def _with_params(self, row: int) -> Model:
        params = self.model.system.params
        names = [v.name for v in self._over.varied.values() if v.layout is params]
        return self.model.with_params(**{n: self.theta[row, params.index(n)] for n in names})

    def run(self, row: int) -> Model:
        """The model of one run."""
        model, states = self._with_params(row), self.model.system.states
        if all(varied.layout is not states for varied in self._over.varied.values()):
            return model
        return model.with_initial(**states.unpack(self.y0[row]))

    def problem(
        self,
        time: Any,
        *,
        totals: str | None = None,
        rtol: float | None = None,
        atol: Any = None,
        max_steps: int | None = None,
        history: History | None = None,
    ) -> Problem:
        """The batch as a problem for a solver, with `time` in numbers or dates.

        `totals` adds running totals after the states: `"flows"` those of the named flows, and
        `"infections"` the new infections of each infected element. With a `history`, the batch is
        of its `model`.
        """
        model, system = self.model, self.model.system
        times, origin = read_output_times(time), None
        if is_dated(times):
            origin = times[0] if history is None or history.origin is None else history.origin
            times = elapsed(times, origin, model.time_unit)
        rates = _Rates(system, totals)
        y0 = np.zeros((self.size, rates.size))
        y0[:, : system.states.size] = self.y0
        span = times[-1] - times[0]
        longest = np.clip(np.diff(times).max(), span / _MOST_FORCED_STEPS, span / _FEWEST_STEPS)
        return Problem(
            rates,
            times,
            y0,
            model._rules.anchor(self.theta, times[0], origin, model.time_unit),
            _number("rtol", rtol, _integrate.RTOL, 1e-14, 0.1),
            self._atol(atol, y0, history),
            int(_number("max_steps", max_steps, _integrate.MAX_STEPS, 1, 1e15)),
            math.inf if system.autonomous else float(longest),
            history,
        )

    def _atol(self, atol: Any, y0: np.ndarray, history: History | None) -> np.ndarray:
        states = self.model.system.states
        if atol is not None and not isinstance(atol, Mapping):
            return np.full(y0.shape, max(_number("atol", atol, 0, 0, math.inf), 1e-300))
        signed = np.zeros(y0.shape[1], bool)
        signed[: states.size] = states.lower < 0
        tolerances = _integrate.default_atol(y0, signed)
        if history is not None and (empty := ~y0.any(axis=1)).any():
            tolerances[empty] = np.maximum(tolerances[empty] * history._size(self.theta), 1e-300)
        for name, value in (atol or {}).items():
            tolerances[:, states.index(name)] = max(_number("atol", value, 0, 0, math.inf), 1e-300)
        return tolerances

    @staticmethod
    def solvers(problem: Problem, solver: str | Solver | None = None) -> dict[str, Solver]:
        """The solvers that `solve` tries, by name and in order."""
        return _integrate.candidates(problem, solver)

    @staticmethod
    def solve(problem: Problem, solver: str | Solver | None = None) -> _integrate.Paths:
        """Solve a batch as `simulate` does, coping with stiffness.

        The result has `y` of shape (runs, times, elements), `delayed`, a word for each run in
        `status`, and the `reason` for the first failure. Failed runs are NaN; nothing is raised.
        """
        return _integrate.integrate(problem, solver)


def _number(name: str, value: Any, default: float, low: float, high: float) -> float:
    if value is None:
        return default
    number = as_floats(value, f"argument `{name}`")
    if number.ndim or not low <= number <= high:
        raise InputError(f"`{name}` must be one number from {low:g} to {high:g}, but is {value!r}.")
    return float(number)
