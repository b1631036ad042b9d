"""The map that takes the state of a periodic model on by whole periods, and its derivatives.

It is the stroboscopic map (Parker and Chua, Practical Numerical Algorithms for Chaotic Systems,
1989), by the model's own solver, so it passes through switches and events as a simulation does.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import epiframe as ef
from epiframe.numerics import map_runs
from epiframe_stability._period import read_period, repeats

_RTOL = 1e-11
_MAX_STEPS = 400_000
# As shares of a positive start, which is followed through any trough; and of any other's scale.
_ATOL_POSITIVE = 1e-100
_ATOL = 1e-15
_LEAST = 1e-300
# A run that stalls is tried again with looser ones, up to this share of the scale.
_LOOSEST = 1e-12
# Step sizes answer to the path alone, and one at rest may have fast derivatives. So the steps in a
# period are made more numerous by this factor until the derivatives agree, and past the most a
# stiff solver takes over.
_FEWEST_STEPS = 64
_MORE_STEPS = 3
_MOST_STEPS = 20_000
_AGREE = 1e-8


class PeriodMap:
    """The map of a model whose rates and events repeat.

    A point `z` is the flat state, followed by any parameters that events set. `z` and the
    `parameters` have a row for each run. Periods begin at the multiples of the period, just after
    any event there. A run that fails is NaN.

    Args:
        model: A model with no delays.
        period: A number or a parameter's name; by default the longest of the events' `every`.
        who: The analysis, for messages.

    Attributes:
        period: As it was given, or found.
        scale: A typical size for each element of `z`.
    """

    def __init__(self, model: ef.Model, period: float | str | None, who: str) -> None:
        self.period = read_period(model, period, who)
        self._system = system = model.system
        batch = ef.Batch(model)
        self._problem = batch.problem([0, 1], rtol=_RTOL, max_steps=_MAX_STEPS, resumed=True)
        self._tail = self._problem.theta[0, system.params.size :]
        solvers = ef.Batch.solvers(self._problem, differentiable=True).items()
        self._solvers = {name: solver for name, solver in solvers if solver.differentiable}
        if not self._solvers:
            raise ef.InputError(f"With a period, {who} needs a solver that JAX can differentiate.")
        self._steps = _FEWEST_STEPS
        held = np.abs(model.theta[system.events.held])
        scale = system.structure.scales(self._problem.theta, batch.y0)[0]
        self.scale = np.r_[scale, np.where(held > 0, held, 1)]
        self._signed = np.r_[system.states.lower < 0, np.ones(len(held), bool)]

    def point(self, y: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """The points of states `y`, before any event has set a parameter."""
        return np.hstack([y, parameters[:, self._system.events.held]])

    def periods(self, parameters: np.ndarray) -> np.ndarray:
        """The period of each run."""
        if isinstance(self.period, str):
            return parameters[:, self._system.params.index(self.period)]
        return np.full(len(parameters), self.period)

    def repeats(self, parameters: np.ndarray) -> np.ndarray:
        """For each run, whether the model does repeat with its period."""
        scale = np.tile(self.scale[: self._system.states.size], (len(parameters), 1))
        return repeats(self._system, self._theta(parameters), self.periods(parameters), scale)

    def require_repeating(self, parameters: np.ndarray) -> None:
        """Refuse runs in which it does not."""
        if not (found := self.repeats(parameters)).all():
            period = self.periods(parameters)[np.argmin(found)]
            raise ef.InputError(
                f"The model does not repeat with the period {period:.12g}"
                + " at all of these parameter values" * bool(found.any())
                + ". Give period= in full, as a multiple of the period of every rate and event."
            )

    def paths(self, z: np.ndarray, parameters: np.ndarray, phases: np.ndarray) -> np.ndarray:
        """The points, and then the outputs, at rising `phases`, in periods. The first has `z`."""
        return self._solve(_path, z, parameters, np.asarray(phases, float))

    def linearised(
        self, z: np.ndarray, parameters: np.ndarray, count: int, directions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The points `count` periods on, and their derivatives along a last axis.

        Each row of `directions` is a change of `z` and then of the parameters. See `resolve`.
        """
        directions = np.pad(directions, [(0, 0), (0, len(self._tail))])
        found = self._solve(_linearised, z, parameters, np.array([0.0, count]), directions)
        return found[:, 0], found[:, 1:].mT

    def resolve(
        self, z: np.ndarray, parameters: np.ndarray, count: int, directions: np.ndarray, sizes: Any
    ) -> bool:
        """Shorten the steps until the derivatives, in units of `sizes`, converge; say if so."""

        def slopes(steps: int) -> tuple[np.ndarray, np.ndarray]:
            self._steps = steps
            end, found = self.linearised(z, parameters, count, directions)
            return found / np.asarray(sizes)[..., None], np.isfinite(end).all(axis=1)

        steps = self._steps
        coarse = slopes(steps)[0]
        while steps <= _MOST_STEPS:
            fine, solved = slopes(_MORE_STEPS * steps)
            size = np.abs(fine).max(axis=(1, 2), keepdims=True, initial=1)
            if (np.abs(fine - coarse) <= _AGREE * size)[solved].all():
                self._steps = steps
                return True
            steps *= _MORE_STEPS
            coarse = fine
        self._steps = _FEWEST_STEPS
        stiff = {name: solver for name, solver in self._solvers.items() if solver.stiff}
        if not stiff or stiff == self._solvers:
            return False
        self._solvers = stiff
        return self.resolve(z, parameters, count, directions, sizes)

    def _theta(self, parameters: np.ndarray) -> np.ndarray:
        return np.hstack([parameters, np.tile(self._tail, (len(parameters), 1))])

    def _solve(
        self, kernel: Any, z: np.ndarray, parameters: np.ndarray, *shared: Any
    ) -> np.ndarray:
        positive = (z > 0) & ~self._signed
        atol = np.where(positive, _ATOL_POSITIVE * z, _ATOL * self.scale).clip(_LEAST)
        problem = replace(self._problem, y0=z, theta=self._theta(parameters), atol=atol)
        place = self._system.params.index(self.period) if isinstance(self.period, str) else -1
        clock = int(place), self.periods(parameters)[0], self._steps
        values = np.empty(0)

        def attempt(_: str, solver: ef.Solver, rows: np.ndarray, part: ef.Problem) -> ef.Solution:
            nonlocal values
            controls = clock, part.max_steps, part.may_yield
            runs = part.y0, part.theta, np.minimum(part.atol, _LOOSEST * self.scale)
            found, ending = map_runs(kernel, [solver, part.rates], [controls, *shared], runs)
            values = values if values.size else np.empty((len(z), *found.shape[1:]))
            values[rows] = found
            status, t_stop, y_stop, rebound = ending
            return ef.Solution(None, status, t_stop, y_stop, rebound=rebound)

        solved = ef.Batch.retry(problem, self._solvers, attempt) == ef.Solution.OK
        return np.where(solved[:, None, None], values, np.nan)


def _run(
    solver: ef.Solver, rates: Any, controls: Any, phases: Any, z: Any, theta: Any, atol: Any
) -> tuple[Any, Any, Any]:
    (place, period, steps), max_steps, may_yield = controls
    events = rates.system.events
    period = jnp.where(place < 0, period, jnp.sum(theta * (np.arange(len(theta)) == place)))
    # Events that begin late have begun by then.
    first, every = events.clocks(theta)
    skipped = jax.lax.stop_gradient(jnp.ceil(jnp.max(first - every, initial=0) / period))
    times = period * (skipped + phases)
    longest = jax.lax.stop_gradient(period / steps)
    theta = events.with_held(theta, z[rates.held])
    found = solver.solve(
        ef.Problem(rates, times, z, theta, _RTOL, atol, max_steps, longest, None, may_yield)
    )
    stop = (np.nan, z * np.nan) if found.t_stop is None else (found.t_stop, found.y_stop)
    return (
        times,
        found.y,
        (jnp.asarray(found.status), *stop, jnp.broadcast_to(found.rebound, z.shape)),
    )


def _path(
    solver: ef.Solver, rates: Any, controls: Any, phases: Any, z: Any, theta: Any, atol: Any
) -> Any:
    times, path, ending = _run(solver, rates, controls, phases, z, theta, atol)
    outputs = jax.vmap(lambda t, y: rates.system.output_values(*rates.arguments(t, y, theta)))
    return jnp.hstack([path, outputs(times, path)]), ending


def _linearised(
    solver: ef.Solver,
    rates: Any,
    controls: Any,
    phases: Any,
    directions: Any,
    z: Any,
    theta: Any,
    atol: Any,
) -> Any:
    def end(x: jax.Array) -> Any:
        _, path, ending = _run(solver, rates, controls, phases, x[: len(z)], x[len(z) :], atol)
        return path[-1], ending

    along = jax.vmap(
        lambda d: jax.jvp(end, (jnp.append(z, theta),), (d,), True), out_axes=(None, 0, None)
    )
    value, slopes, ending = along(directions)
    return jnp.vstack([value, slopes]), ending
