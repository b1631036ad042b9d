"""SciPy's LSODA, which shares no code with the compiled solvers and so can check them."""

import itertools
import warnings

import numpy as np

import epiframe as ef

_EPS = float(np.finfo(float).eps)
# For a state at 0, LSODA picks its first step and its difference Jacobian from atol, and fails if
# that is far less.
_SMALLEST_ATOL = 1e-30


class Lsoda(ef.Solver):
    """SciPy's LSODA, for stiff and non-stiff equations; slower, and independent of the others."""

    stiff = True
    priority = 10
    features = ("varying",)

    def solve(self, problem: ef.Problem) -> ef.Solution:
        from scipy.integrate import LSODA

        times = problem.times
        y = problem.y0
        done = 1
        steps = 0
        path = np.full((len(times), len(y)), np.nan)
        path[0] = y
        floor = np.where(y > 0, 0, _SMALLEST_ATOL * (np.abs(y).max() or 1))
        atol = np.maximum(problem.atol, floor)
        trough = problem.trough
        rebound = np.zeros(len(y))
        for start, stop in itertools.pairwise([times[0], *problem.jumps, times[-1]]):
            # Rates are read strictly inside the interval, on this side of a jump at either end.
            inside = np.nextafter(start, stop), np.nextafter(stop, start)
            stepper = LSODA(
                lambda t, y, inside=inside: np.asarray(problem.rhs(np.clip(t, *inside), y)),
                start,
                y,
                stop,
                rtol=max(problem.rtol, 100 * _EPS),
                atol=atol,
                max_step=problem.max_step,
            )
            while stepper.status == "running":
                t = stepper.t
                y = stepper.y.copy()
                steps = steps + 1
                sunk = (rebound > 0) | (abs(y) < trough)
                rebound = np.where(sunk, np.maximum(rebound, abs(y) + atol), 0)
                with warnings.catch_warnings(action="ignore"):  # A failure shows in the status.
                    stepper.step()
                if stepper.status == "failed" or stepper.t <= t or not np.isfinite(stepper.y).all():
                    return ef.Solution(path, ef.Solution.STALLED, t, y, rebound=rebound)
                if steps > problem.max_steps:
                    return ef.Solution(path, ef.Solution.MAX_STEPS, t, y, rebound=rebound)
                reached = np.searchsorted(times, stepper.t, side="right")
                if reached > done:
                    path[done:reached] = stepper.dense_output()(times[done:reached]).T
                    done = reached
            y = stepper.y
        return ef.Solution(path, rebound=rebound)
