"""Simulation: a model's paths through time."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import xarray as xr

from epiframe._batch import SWEEP_INSTEAD, Batch
from epiframe._errors import InputError, recording
from epiframe._integrate import integrate
from epiframe._model import Model
from epiframe._numerics import map_runs, require_memory
from epiframe._result import Result
from epiframe._schema import stamp
from epiframe._solver import Solver
from epiframe._system import System
from epiframe._time import is_dated, read_output_times


def simulate(
    model: Model,
    time: Any,
    initial: Mapping[str, Any] | None = None,
    *,
    history: Any = None,
    over: Any = None,
    solver: str | Solver | None = None,
    rtol: float | None = None,
    atol: float | Mapping[str, float] | None = None,
    max_steps: int | None = None,
) -> xr.Dataset:
    """Integrate a model through time.

    Args:
        model: The model.
        time: The output times, as numbers or dates. The first is the start.
        initial: The whole start, in place of the model's. States left out are 0.
        history: The past of a delay model.
        over: Parameters, or `initial_<state>`, to vary: a mapping for every combination, or a
            Dataset whose dims are kept.
        solver: A solver's name. By default one is chosen, and stiffness is coped with.
        rtol: The relative tolerance of each step; by default 1e-9, for six digits in the result.
        atol: The absolute tolerance, or one for each state. The default follows the start's scale.
        max_steps: The most steps that one run may take.

    Returns:
        Along `time`: each state and output, and `cumulative_<name>` for each named flow.
    """
    with recording() as warnings:
        batch, times = Batch(model, over, initial), read_output_times(time)
        system = model.system
        if history is not None and not system.delays.size:
            raise InputError("`history` is the past of a delay model, and this model has no delay.")
        width = system.states.size + system.flows.size + system.outputs.size + system.delays.size
        require_memory(
            8.0 * batch.size * len(times) * width,
            f"A result of {batch.size:,} runs at {len(times):,} times",
            SWEEP_INSTEAD,
        )
        problem = batch.problem(times, totals="flows", rtol=rtol, atol=atol, max_steps=max_steps)
        paths = integrate(problem, solver, relax=atol is None)

        result, size = Result(batch), system.states.size
        dims = [result.axis("time", times, "time", "" if is_dated(times) else "{time}")]
        result.add_states(dims, paths.y[..., :size])
        if system.outputs.size:
            runs = paths.y[..., :size], problem.theta, paths.delayed
            outputs = map_runs(_outputs, [system], [problem.times], runs)
            outputs[paths.status != "ok"] = np.nan
            result.add_outputs(dims, outputs)
        result._add_layout(system.flows, "flow", dims, paths.y[..., size:], "cumulative_{}")
        ds = result.finish(paths.status, paths.reason)
    options = {"solver": ", ".join(paths.solvers), "rtol": problem.rtol, "atol": atol}
    return stamp(ds, batch.model, "simulate", options, warnings)


def _outputs(system: System, times: Any, y: Any, theta: Any, delayed: Any) -> jax.Array:
    return jax.vmap(system.output_values, (0, 0, None, 0))(times, y, theta, delayed)
