"""SciPy's steppers, led through jumps, switches and events; and LSODA, as a check on the others."""

from abc import abstractmethod
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev

import epiframe as ef
from epiframe.numerics import Switching, Triggers, beside, compile_loop, filtering, tell

_EPS = float(np.finfo(float).eps)
# For a state at 0, LSODA picks its first step and its difference Jacobian from atol, and fails if
# that is far less.
_SMALLEST_ATOL = 1e-30
# LSODA refuses a stretch of time that is within a few roundings of none.
_SHORTEST = 100 * _EPS
_FIRST_STEP = 1e5 * _EPS
# Its dense output is a polynomial of degree 12 at most, which compiled code reads as a series.
_NODES = chebyshev.chebpts2(13)
_FIT = np.linalg.inv(chebyshev.chebvander(_NODES, 12))


class Stepped(ef.Solver):
    stiff = True
    features = ("varying", "events")

    @abstractmethod
    def stepper(self, problem: ef.Problem, rates: Any, *span: Any, **options: Any) -> Any:
        """A `scipy.integrate.OdeSolver`, from its own arguments."""

    def solve(self, problem: ef.Problem) -> ef.Solution:
        run = _Run(problem, partial(self.stepper, problem))
        status = run.status
        for jump in [*problem.jumps, problem.times[-1]]:
            # Rates are read strictly inside the interval, on this side of a jump at either end.
            inside = beside(run.t, 1), beside(jump, -1)
            while status == ef.Solution.OK and jump - run.t > _SHORTEST * abs(jump):
                status = run.until(jump, inside)
                run.write_present()
        events = run.agenda and run.agenda.times
        return ef.Solution(run.path, status, run.t, run.y, rebound=run.rebound, event_times=events)


class Lsoda(Stepped):
    """SciPy's LSODA, for stiff and non-stiff equations; slower, and independent of the others."""

    priority = 10

    def stepper(self, problem: ef.Problem, rates: Any, *span: Any, **options: Any) -> Any:
        from scipy.integrate import LSODA  # Petzold, SIAM J. Sci. Stat. Comput. 4 (1983).

        return LSODA(rates, *span, **options)


class _Run:
    def __init__(self, problem: ef.Problem, stepper: Any) -> None:
        self.stepper = stepper
        self.rates = _plain_rates.fixing(problem.rates, problem.theta)
        self.problem = problem
        self.t = problem.times[0]
        y = problem.y0
        self.triggers: Any = Triggers.of(problem.rates, len(y), len(problem.theta))
        self.agenda: Any = None
        if self.triggers:
            self.agenda, y = _start(self.triggers, self.t, y, problem.theta)
        y = np.asarray(y)
        self.y: Any = y
        self.path = np.full((len(problem.times), len(y)), np.nan)
        self.path[0] = y
        self.done = 1
        self.steps = 0
        self.aim = np.inf
        self.rebound = np.zeros(len(y))
        self.atol = np.maximum(problem.atol, (y <= 0) * _SMALLEST_ATOL * (np.abs(y).max() or 1))
        self.switching = Switching.of(problem.rates, len(y), len(problem.theta))
        self.modes: Any = self.switching and self.switching.start(
            beside(self.t, 1), jnp.asarray(y), problem.theta
        )

    @property
    def status(self) -> int:
        return ef.Solution.PILED_UP if self.agenda and self.agenda.piled_up else ef.Solution.OK

    def write_present(self) -> None:
        """Give the output times that the run is at the state that it has now."""
        times = self.problem.times
        self.done = int(np.searchsorted(times, beside(self.t, 1), side="right"))
        self.path[np.searchsorted(times, beside(self.t, -1)) : self.done] = self.y

    def until(self, stop: float, inside: tuple[float, float]) -> int:
        """Go on to `stop`, or to the next switch on the state or event."""
        problem = self.problem

        def rates(t: float, y: np.ndarray) -> np.ndarray:
            t = min(max(float(t), inside[0]), inside[1])
            if self.switching is None:
                return self.rates(t, y)
            return np.asarray(_rates(self.switching, self.modes, t, y, problem.theta))

        floor = sum(np.asarray(part.floor) for part in (self.modes, self.agenda) if part)
        atol = np.maximum(self.atol, floor)
        rtol = max(problem.rtol, 100 * _EPS)
        # LSODA's own choice follows a state at 0 down to a step that the time cannot resolve.
        first = _FIRST_STEP * abs(self.t) or None
        stop, self.aim = (
            min(stop, self.aim, float(self.agenda.due) if self.agenda else np.inf),
            np.inf,
        )
        first = first and min(first, stop - self.t)
        stepper = self.stepper(
            rates,
            self.t,
            self.y,
            stop,
            first_step=first,
            max_step=problem.max_step,
            rtol=rtol,
            atol=atol,
        )
        while stepper.status == "running":
            self.steps += 1
            tell(f"t = {self.t:.5g}")
            sunk = ((self.rebound > 0) | (abs(self.y) < problem.trough)) & (floor == 0)
            self.rebound = np.where(sunk, np.maximum(self.rebound, abs(self.y) + atol), 0)
            with filtering(
                "ignore", module="scipy|numpy|epiframe_ode"
            ):  # A failure shows in the status.
                stepper.step()
            if (
                stepper.status == "failed"
                or stepper.t <= self.t
                or not np.isfinite(stepper.y).all()
            ):
                return ef.Solution.STALLED
            if self.steps > problem.max_steps:
                return ef.Solution.MAX_STEPS
            if not self._take(stepper, inside, atol):
                break
        return self.status

    def _take(self, stepper: Any, inside: tuple[float, float], atol: np.ndarray) -> bool:
        """Take the step, as far as no switch or event ends it; and say whether it stands whole."""
        t = stepper.t
        y = stepper.y.copy()
        whole = True
        if self.switching or self.triggers:
            h = t - self.t
            series = _FIT @ (stepper.dense_output()(self.t + h * (1 + _NODES) / 2).T - self.y)
            tolerance = atol + self.problem.rtol * np.maximum(abs(self.y), abs(y))
            step = self.t, self.y, h, series, inside, tolerance, self.problem.theta
        if self.switching:
            share, self.modes, before = _review(self.switching, self.modes, *step)
            if share < 1:
                self.y = np.array(before)
                self.aim = self.t + float(share) * h if share else np.inf
                return False
        if self.triggers:
            found = _events(self.triggers, self.agenda, *step)
            self.agenda = found.agenda
            if not (whole := found.share == 1 and not found.fired):
                self.rebound[abs(y) < self.problem.trough] = 0
                t = float(found.t)
                y = np.array(found.y)
            if found.fired and self.switching:
                fresh = self.switching.start(beside(t, 1), y, self.problem.theta)
                self.modes = fresh._replace(floor=self.modes.floor)
        reached = int(np.searchsorted(self.problem.times, t, side="right"))
        if reached > self.done:
            self.path[self.done : reached] = stepper.dense_output()(
                self.problem.times[self.done : reached]
            ).T
            self.done = reached
        self.t = t
        self.y = y
        return whole


@partial(compile_loop, statics=1)
def _plain_rates(rates: Any, theta: Array, t: Array, y: Array) -> Array:
    return rates(t, y, theta)


@partial(compile_loop, statics=1)
def _rates(switching: Switching, modes: Any, *point: Array) -> Array:
    return switching.rates(modes, *point)


_start = compile_loop(Triggers.start, 1)


@partial(compile_loop, statics=1)
def _review(switching: Switching, modes: Any, *step: Any) -> tuple[Array, Any, Array]:
    at, t, h, tolerance = _along(*step)
    return switching.review(modes, at, h, tolerance, 2 * _SHORTEST * abs(t + h))


@partial(compile_loop, statics=1)
def _events(triggers: Triggers, agenda: Any, *step: Any) -> Any:
    return triggers.review(agenda, *_along(*step))


def _along(
    t: Array,
    y: Array,
    h: Array,
    series: Array,
    inside: tuple[Array, Array],
    tolerance: Array,
    theta: Array,
) -> tuple[Any, Array, Array, Array]:
    """The arguments of the rates along a step, its start, its length and its tolerance."""

    def change(share: Any) -> Array:
        x = 2 * share - 1
        later = latest = jnp.zeros_like(y)
        for term in series[:0:-1]:
            later, latest = term + 2 * x * later - latest, later
        return x * later - latest

    def at(share: Array) -> tuple[Array, Array, Array]:
        return jnp.clip(t + share * h, *inside), y + (change(share) - change(0.0)), theta

    return at, t, h, tolerance
