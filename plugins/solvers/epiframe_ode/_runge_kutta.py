"""Runge–Kutta methods as solvers: one kernel for a run, looped over a batch."""

from typing import Any

import epiframe as ef
from epiframe.numerics import compile_loop, map_runs
from epiframe_ode._driver import Controls, integrate

# Longer states fill the processor's vectors by themselves.
_MOST_IN_LANES = 32
# Fewer runs are not worth a second kernel.
_WORTH_LANES = 256

_integrate_one = compile_loop(integrate, 2)


def _time_last(*arguments: Any) -> tuple[Any, ...]:
    """Each state's path in one stretch of memory, where it is checked and saved far faster."""
    y, *rest = integrate(*arguments)
    return y.T, *rest


class RungeKutta(ef.Solver):
    differentiable = True
    features = ("varying", "events")

    def __init__(self, method: str, priority: float, summary: str, stiff: bool = False) -> None:
        self._method = self._identity = method
        self.priority = priority
        self.__doc__ = summary
        self.stiff = stiff

    def solve(self, problem: ef.Problem) -> ef.Solution:
        static, shared, run = self._arguments(problem)
        y, status, t_stop, y_stop, rebound, events = _integrate_one(*static, *shared, *run)
        return ef.Solution(y, status, t_stop, y_stop, rebound=rebound, event_times=events)

    def solve_batch(self, problem: ef.Problem) -> ef.Solution:
        count, size = problem.y0.shape
        lanes = count >= _WORTH_LANES and size <= _MOST_IN_LANES and not self.stiff
        found = map_runs(_time_last, *self._arguments(problem), lanes=lanes)
        y, status, t_stop, y_stop, rebound, events = found
        return ef.Solution(
            y.swapaxes(1, 2), status, t_stop, y_stop, rebound=rebound, event_times=events
        )

    def _arguments(self, problem: ef.Problem) -> tuple[Any, Any, Any]:
        controls = Controls(problem.rtol, problem.max_step, problem.max_steps, problem.may_yield)
        run = problem.y0, problem.theta, problem.atol, problem.trough
        return (self._method, problem.rates), (problem.times, controls), run
