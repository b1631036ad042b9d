"""The model's values for the observed series, with exact derivatives by the unknowns.

The solver is differentiated in forward mode, and one run with all its derivatives is one compiled
kernel. Only a model's structure and the names in the call shape that kernel, so new data, bounds
and parameter values compile nothing.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import epiframe as ef
from epiframe._numerics import compile_loop
from epiframe_inference._fit._names import Quantity
from epiframe_inference._fit._noise import Array

# Step sizes answer to the path alone. Where it is at rest its derivatives need steps all the same.
_FEWEST_STEPS = 64
# As shares of the start. An estimated start may be 0, where relative accuracy cannot be had; and
# a run that stalls, as at an undeclared jump, gets a second try with much less asked of it.
_ATOL_FROM_ZERO, _ATOL_RELAXED = 1e-20, 1e-12


class _Structure(NamedTuple):
    """All that shapes the kernel."""

    rates: Any
    start: Callable[..., Any] | None
    """The start as a function of the parameters, if it is one."""
    places: tuple[int, ...]
    quantities: tuple[Quantity, ...]
    from_start: bool
    """Whether the first row is at the start."""


class Predictor:
    """Call it with the unknowns, for the means (series, row) and their derivatives.

    Both are NaN if the run fails.
    """

    def __init__(
        self,
        model: ef.Model,
        problem: ef.Problem,
        solver: str | ef.Solver | None,
        places: tuple[int, ...],
        quantities: tuple[Quantity, ...],
        rows: int,
    ) -> None:
        solvers = ef.Batch.solvers(problem, solver)
        self.solvers = {name: method for name, method in solvers.items() if method.differentiable}
        if not self.solvers:
            raise ef.InputError(
                f"fit needs exact gradients, and JAX cannot differentiate the solver "
                f"{next(iter(solvers))!r}. Choose another, or leave `solver` out."
            )
        self._problem = run = problem.take(0)
        self._structure = _Structure(
            run.rates, _start_function(model), places, quantities, rows == len(run.times)
        )
        self._atol = np.maximum(run.atol, _ATOL_FROM_ZERO * np.abs(run.y0) * self._moving_starts())
        self._max_step = min(run.max_step, (run.times[-1] - run.times[0]) / _FEWEST_STEPS)
        self.rtol = run.rtol

    def _moving_starts(self) -> np.ndarray:
        places = np.arange(len(self._problem.y0)) + len(self._problem.theta)
        return np.isin(places, self._structure.places)

    def __call__(self, values: Array, rtol: float | None = None) -> tuple[Array, Array]:
        run, atol = self._problem, self._atol
        for position, solver in enumerate(self.solvers.values(), 1):
            controls = rtol or run.rtol, run.max_steps, self._max_step, position < len(self.solvers)
            solve = partial(
                _kernel, solver, self._structure, run.times, controls, run.theta, run.y0
            )
            packed, status = solve(atol, values)
            if (status := int(status)) == ef.Solution.STALLED:
                packed, status = solve(np.maximum(atol, _ATOL_RELAXED * abs(run.y0).max()), values)
            if status not in (ef.Solution.STIFF, ef.Solution.MAX_STEPS):
                break
        packed = np.asarray(packed) if status == ef.Solution.OK else np.full(packed.shape, np.nan)
        return packed[..., 0], packed[..., 1:]

    def start(self, values: Array) -> Array:
        """The whole initial state that goes with these values of the unknowns."""
        run = self._problem
        y0 = np.array(_initial(self._structure, run.theta, run.y0, values)[1])
        return y0[: run.system.states.size]


def _start_function(model: ef.Model) -> Callable[..., Any] | None:
    """A start that follows the parameters, in a form that is equal for equal models."""
    if not callable(model.arguments["initial"]):
        return None
    params, ruled = model.system.params, [model.system.params.index(n) for n in model.varying]

    def start(t: Any, y: Any, p: Any) -> Any:
        theta = jnp.concatenate([jnp.ravel(p[field.name]) for field in params] or [jnp.zeros(0)])
        for index in ruled:  # a start sees a varying parameter as the constant that it replaced
            theta = theta.at[index].set(model.theta[index])
        return model.start(theta)

    return model.system.function(start, "initial")


@partial(jax.jit, static_argnums=0)
def _initial(structure: _Structure, theta: Any, y0: Any, values: Any) -> tuple[Any, Any]:
    system, places = structure.rates.system, np.array(structure.places)
    starts = places >= len(theta)
    theta = theta.at[places[~starts]].set(values[~starts])
    if structure.start is not None:
        size = system.states.size
        y0 = y0.at[:size].set(structure.start(0.0, y0[:size], theta, jnp.zeros(system.delays.size)))
    return theta, y0.at[places[starts] - len(theta)].set(values[starts])


@partial(compile_loop, static_argnums=(0, 1))
def _kernel(
    solver: ef.Solver,
    structure: _Structure,
    times: Any,
    controls: Any,
    theta: Any,
    y0: Any,
    atol: Any,
    values: Any,
) -> tuple[Any, Any]:
    rtol, max_steps, max_step, may_yield = controls
    base = ef.Problem(structure.rates, times, y0, theta, rtol, atol, max_steps, max_step)

    def means(values: Any) -> tuple[Any, Any]:
        moved, start = _initial(structure, theta, y0, values)
        problem = replace(base, theta=moved, y0=start, may_yield=may_yield)
        solution = solver.solve(problem)
        observed = _observed(structure, problem, solution)
        return observed, (observed, solution.status)

    derivatives, (observed, status) = jax.jacfwd(means, has_aux=True)(values)
    return jnp.concatenate([observed[..., None], derivatives], axis=-1), status


def _observed(structure: _Structure, problem: ef.Problem, solution: ef.Solution) -> Any:
    system, path = problem.system, solution.y
    if any(quantity.place >= path.shape[1] for quantity in structure.quantities):
        states = path[:, : system.states.size]
        outputs = jax.vmap(system.output_values, (0, 0, None, 0))
        path = jnp.hstack([path, outputs(problem.times, states, problem.theta, solution.delayed)])
    series = [
        jnp.diff(path[:, place], prepend=0.0) if incident else path[:, place]
        for place, incident in structure.quantities
    ]
    return jnp.stack(series)[:, 0 if structure.from_start else 1 :]
