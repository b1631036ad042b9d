"""The solver for stiff models of many states: a kernel, or SciPy's with sparse algebra."""

from typing import Any

import numpy as np

import epiframe as ef
from epiframe.numerics import SparseJacobian, map_runs
from epiframe_ode._differences import LEAST_RTOL, TIGHTER, integrate
from epiframe_ode._driver import Controls
from epiframe_ode._scipy import Stepped

# For fewer states Kværnø's method is quick enough, and it is A-stable.
_MANY = 16
_SPARSE = 150
_PREFERRED = 45


class Bdf(Stepped):
    """Backward differences, for stiff equations of many states; sparse, for very many."""

    priority = 30

    def priority_for(self, system: ef.System) -> float:
        size = system.states.size
        return (
            _PREFERRED if size > _SPARSE or (size > _MANY and _is_plain(system)) else self.priority
        )

    def solve_batch(self, problem: ef.Problem) -> ef.Solution:
        system = problem.system
        if system.states.size > _SPARSE or not _is_plain(system):
            return super().solve_batch(problem)
        # Nothing reads the running totals; but the stages of a delay come after them.
        read = problem.y0.shape[1] if system.delays.size else system.states.size
        controls = Controls(problem.rtol, problem.max_step, problem.max_steps, False)
        runs = problem.y0, problem.theta, problem.atol, problem.trough
        y, status, t_stop, y_stop, rebound = map_runs(
            integrate, [problem.rates, read], [problem.times, controls], runs
        )
        return ef.Solution(y.swapaxes(1, 2), status, t_stop, y_stop, rebound=rebound)

    def stepper(self, problem: ef.Problem, rates: Any, *span: Any, **options: Any) -> Any:
        from scipy.integrate import BDF
        from scipy.sparse import csc_matrix

        shapes = problem.y0.shape, (), problem.theta.shape
        slopes = SparseJacobian.of(_by_state, [problem.rates], *shapes)

        def jacobian(t: float, y: np.ndarray) -> Any:
            entries = slopes(y, float(t), problem.theta)[1]
            return csc_matrix(slopes.matrix(np.where(np.isfinite(entries), entries, 0)))

        rtol = max(TIGHTER * options["rtol"], LEAST_RTOL)
        options |= {"rtol": rtol, "atol": options["atol"] * rtol / options["rtol"]}
        return BDF(rates, *span, jac=jacobian, **options)


def _by_state(rates: Any, y: Any, t: Any, theta: Any) -> Any:
    return rates(t, y, theta)


def _is_plain(system: ef.System) -> bool:
    return not system.features & {"varying", "events"} and not system.structure.switches
