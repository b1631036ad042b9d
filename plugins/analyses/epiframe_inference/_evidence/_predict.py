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
from epiframe_inference._evidence._noise import Array

# Step sizes answer to the path alone. Where it is at rest its derivatives need steps all the same.
_FEWEST_STEPS = 64
_FEWEST_QUICK_STEPS = 8
# As a share of the start. An estimated start may be 0, where relative accuracy cannot be had.
_ATOL_FROM_ZERO = 1e-20


class Structure(NamedTuple):
    """All that shapes a kernel, beside the solver."""

    rates: Any
    observed: tuple[int, ...]
    """Places among the states, then the totals of the named flows, then the outputs."""
    history: ef.History | None
    start: Any
    """The start as a function of the parameters, if it is one."""


class Run(NamedTuple):
    """The numbers that a kernel needs, beside the unknowns."""

    times: Any
    since: Any
    inputs: Any
    """The parameters and then the start."""
    unknown: Any
    """For each input, which unknown it is, or -1."""
    atol: Any
    rtol: Any
    max_steps: Any
    max_step: Any
    may_yield: Any


class Predictor:
    """Call it with the unknowns, for the means (series, row) and their derivatives.

    Both are NaN if the run fails. `solver` and `run` are those of the latest call.
    """

    def __init__(
        self,
        model: ef.Model,
        problem: ef.Problem,
        solver: str | ef.Solver | None,
        places: tuple[int, ...],
        observed: tuple[int, ...],
        since: np.ndarray,
    ) -> None:
        solvers = ef.Batch.solvers(problem, solver, differentiable=True)
        self.solvers = {name: method for name, method in solvers.items() if method.differentiable}
        if not self.solvers:
            raise ef.InputError(
                f"Inference needs exact gradients, and JAX cannot differentiate the solver "
                f"{next(iter(solvers))!r}. Choose another, or leave `solver` out."
            )
        run = problem.take(0)
        self.structure = Structure(run.rates, observed, run.history, start_function(model))
        self._since = since
        self._inputs = np.concatenate([run.theta, run.y0])
        self._unknown = np.full(len(self._inputs), -1)
        self._unknown[list(places)] = np.arange(len(places))
        moving = self._unknown[len(run.theta) :] >= 0
        self._batch = replace(
            problem,
            atol=np.maximum(problem.atol, _ATOL_FROM_ZERO * np.abs(run.y0) * moving),
            max_step=min(run.max_step, (run.times[-1] - run.times[0]) / _FEWEST_STEPS),
        )
        self._longest_step = min(run.max_step, (run.times[-1] - run.times[0]) / _FEWEST_QUICK_STEPS)
        self.rtol = run.rtol

    def __call__(
        self, values: Array, rtol: float | None = None, quick: bool = False
    ) -> tuple[Array, Array]:
        """If `quick`, the steps need only serve the means, and not their derivatives."""
        packed = np.empty(0)

        def attempt(_: str, solver: ef.Solver, rows: Array, part: ef.Problem) -> ef.Solution:
            nonlocal packed
            longest = self._longest_step if quick else part.max_step
            controls = rtol or part.rtol, part.max_steps, longest, part.may_yield
            self.solver = solver
            self.run = Run(
                part.times, self._since, self._inputs, self._unknown, part.atol[0], *controls
            )
            packed, ending = _kernel(solver, self.structure, self.run, values)
            y_stop, rebound = ending[2:].reshape(2, -1)
            return ef.Solution(None, ending[0], ending[1], y_stop, rebound=rebound)

        (status,) = ef.Batch.retry(self._batch, self.solvers, attempt)
        packed = packed if status == ef.Solution.OK else np.full(packed.shape, np.nan)
        return packed[0], packed[1:].transpose(1, 2, 0)


def inputs_at(structure: Structure, run: Run, values: Any) -> tuple[jax.Array, jax.Array]:
    """The parameter vector and the start that go with values of the unknowns."""
    inputs = jnp.where(run.unknown >= 0, values[jnp.maximum(run.unknown, 0)], run.inputs)
    count = len(inputs) - len(run.atol)
    theta, y0 = inputs[:count], inputs[count:]
    if structure.start is None:
        return theta, y0
    start = structure.start(theta)
    given = run.unknown[count:][: len(start)] >= 0  # An estimated start replaces the function's.
    return theta, jnp.concatenate([jnp.where(given, y0[: len(start)], start), y0[len(start) :]])


def solved(solver: ef.Solver, structure: Structure, run: Run, values: Any) -> tuple[Any, Any]:
    """The means, and the solver's account of the run."""
    theta, y0 = inputs_at(structure, run, values)
    controls = run.rtol, run.atol, run.max_steps, run.max_step, structure.history, run.may_yield
    solution = solver.solve(ef.Problem(structure.rates, run.times, y0, theta, *controls))
    shape = structure.rates, structure.observed
    return means_of(*shape, run.times, run.since, solution.y, theta, solution.delayed), solution


def means_of(
    rates: Any,
    observed: tuple[int, ...],
    times: Any,
    since: Any,
    path: Any,
    theta: Any,
    delayed: Any,
) -> jax.Array:
    """What is observed of a path at its last times, less its value at the places `since`."""
    system = rates.system
    first_output = system.states.size + system.flows.size
    if max(observed) >= first_output:

        def outputs(t: jax.Array, y: jax.Array, delayed: Any) -> jax.Array:
            return system.output_values(*rates.arguments(t, y, theta, delayed))

        path = jnp.hstack([path[:, :first_output], jax.vmap(outputs)(times, path, delayed)])
    levels = path[:, np.array(observed)].T
    before = jnp.take_along_axis(levels, jnp.maximum(since, 0), 1, mode="promise_in_bounds")
    return levels[:, len(times) - since.shape[1] :] - jnp.where(since >= 0, before, 0)


def with_slopes(function: Callable[..., Any], at: jax.Array) -> Any:
    """A function's value, its derivatives along a first axis, and what else it gives."""
    along = lambda seed: jax.jvp(function, (at,), (seed,), has_aux=True)  # noqa: E731
    return jax.vmap(along, out_axes=(None, 0, None))(np.eye(len(at)))


@partial(compile_loop, statics=2)
def _kernel(solver: ef.Solver, structure: Structure, run: Run, values: Any) -> tuple[Any, Any]:
    def means(values: jax.Array) -> tuple[Any, Any]:
        found, solution = solved(solver, structure, run, values)
        # One array, since each result of a kernel costs about as much as a short run.
        stop = solution.t_stop, solution.y_stop
        stop = (np.nan, run.atol * np.nan) if solution.t_stop is None else stop
        rebound = jnp.broadcast_to(solution.rebound, run.atol.shape)
        return found, jnp.hstack([solution.status, *stop, rebound])

    observed, slopes, ending = with_slopes(means, values)
    return jnp.concatenate([observed[None], slopes]), ending
