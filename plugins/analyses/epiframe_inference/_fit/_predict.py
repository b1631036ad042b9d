"""The model's values for the observed series, with exact derivatives by the unknowns.

The solver is differentiated in forward mode, and one run with all its derivatives is one compiled
kernel. Only the model's structure, what is observed and the counts of rows and unknowns shape
it, so new data, bounds and parameter values compile nothing.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import epiframe as ef
from epiframe.numerics import compile_loop, start_function
from epiframe_inference._fit._names import Quantity
from epiframe_inference._fit._noise import Array

# Step sizes answer to the path alone. Where it is at rest its derivatives need steps all the same.
_FEWEST_STEPS = 64
# As a share of the start. An estimated start may be 0, where relative accuracy cannot be had.
_ATOL_FROM_ZERO = 1e-20


class _Structure(NamedTuple):
    """All that shapes the kernel."""

    rates: Any
    quantities: tuple[Quantity, ...]
    history: ef.History | None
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
        solvers = ef.Batch.solvers(problem, solver, differentiable=True)
        self.solvers = {name: method for name, method in solvers.items() if method.differentiable}
        if not self.solvers:
            raise ef.InputError(
                f"fit needs exact gradients, and JAX cannot differentiate the solver "
                f"{next(iter(solvers))!r}. Choose another, or leave `solver` out."
            )
        self._problem = run = problem.take(0)
        self._structure = _Structure(run.rates, quantities, run.history, rows == len(run.times))
        self._start = start_function(model)
        self._places = np.array(places)
        # The inputs of a run are its parameters and then its start; these are their derivatives.
        self._seeds = np.equal.outer(places, np.arange(len(run.theta) + len(run.y0))).astype(float)
        moving = self._seeds[:, len(run.theta) :].any(axis=0)
        self._batch = replace(
            problem,
            atol=np.maximum(problem.atol, _ATOL_FROM_ZERO * np.abs(run.y0) * moving),
            max_step=min(run.max_step, (run.times[-1] - run.times[0]) / _FEWEST_STEPS),
        )
        self.rtol = run.rtol

    def __call__(self, values: Array, rtol: float | None = None) -> tuple[Array, Array]:
        inputs = self._inputs(values)
        packed = np.empty(0)

        def attempt(_: str, solver: ef.Solver, rows: Array, part: ef.Problem) -> ef.Solution:
            nonlocal packed
            controls = rtol or part.rtol, part.max_steps, part.max_step, part.may_yield
            found = _kernel(solver, self._structure, part.times, controls, *inputs, part.atol[0])
            packed, ending = map(np.asarray, found)
            y_stop, rebound = ending[2:].reshape(2, -1)
            return ef.Solution(None, ending[0], ending[1], y_stop, rebound=rebound)

        (status,) = ef.Batch.retry(self._batch, self.solvers, attempt)
        packed = packed if status == ef.Solution.OK else np.full(packed.shape, np.nan)
        return packed[0], packed[1:].transpose(*range(1, packed.ndim), 0)

    def start(self, values: Array) -> Array:
        """The whole initial state that goes with these values of the unknowns."""
        run = self._problem
        return self._inputs(values)[0][len(run.theta) :][: run.system.states.size]

    def _inputs(self, values: Array) -> tuple[Array, Array]:
        run = self._problem
        seeds = self._seeds
        inputs = np.concatenate([run.theta, run.y0])
        count = len(run.theta)
        inputs[self._places] = values
        if self._start is not None:
            start, slopes = _start_and_slopes(self._start, inputs[:count], seeds)
            states = slice(count, count + len(start))
            seeds = seeds.copy()
            follows = ~seeds[:, states].any(axis=0)  # an estimated start replaces the function's
            inputs[states] = np.where(follows, start, inputs[states])
            seeds[:, states] = np.where(follows, slopes, seeds[:, states])
        return inputs, seeds


@partial(compile_loop, statics=1)
def _start_and_slopes(start: Any, theta: jax.Array, seeds: jax.Array) -> tuple[Any, Any]:
    return _with_slopes(start, theta, seeds[:, : len(theta)])


def _with_slopes(
    function: Callable[..., Any], at: jax.Array, seeds: jax.Array, has_aux: bool = False
) -> Any:
    """A function's value, and its derivative along each of the `seeds`."""
    axes = (None, 0, None) if has_aux else (None, 0)
    return jax.vmap(lambda seed: jax.jvp(function, (at,), (seed,), has_aux), out_axes=axes)(seeds)


@partial(compile_loop, statics=2)
def _kernel(
    solver: ef.Solver,
    structure: _Structure,
    times: jax.Array,
    controls: Any,
    inputs: jax.Array,
    seeds: jax.Array,
    atol: jax.Array,
) -> tuple[Any, Any]:
    rtol, max_steps, max_step, may_yield = controls

    def means(inputs: jax.Array) -> tuple[Any, Any]:
        theta = inputs[: -len(atol)]
        y0 = inputs[-len(atol) :]
        problem = ef.Problem(
            structure.rates,
            times,
            y0,
            theta,
            rtol,
            atol,
            max_steps,
            max_step,
            structure.history,
            may_yield,
        )
        solution = solver.solve(problem)
        # One array, since each result of a kernel costs about as much as a short run.
        stop = (
            (np.nan, y0 * np.nan) if solution.t_stop is None else (solution.t_stop, solution.y_stop)
        )
        ending = jnp.hstack([solution.status, *stop, jnp.broadcast_to(solution.rebound, y0.shape)])
        return _observed(structure, problem, solution), ending

    observed, slopes, ending = _with_slopes(means, inputs, seeds, has_aux=True)
    return jnp.concatenate([observed[None], slopes]), ending


def _observed(structure: _Structure, problem: ef.Problem, solution: ef.Solution) -> Any:
    system = problem.system
    path = solution.y
    first_output = system.states.size + system.flows.size
    if any(quantity.place >= first_output for quantity in structure.quantities):

        def outputs(t: jax.Array, y: jax.Array, delayed: Any) -> jax.Array:
            return system.output_values(*problem.rates.arguments(t, y, problem.theta, delayed))

        values = jax.vmap(outputs)(problem.times, path, solution.delayed)
        path = jnp.hstack([path[:, :first_output], values])
    series = [
        jnp.diff(path[:, place], prepend=0.0) if incident else path[:, place]
        for place, incident in structure.quantities
    ]
    return jnp.stack(series)[:, 0 if structure.from_start else 1 :]
