"""Simulation: a model's paths through time."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import xarray as xr

from epiframe._errors import InputError, PluginError, recording, warn
from epiframe._model._batch import SWEEP_INSTEAD
from epiframe._model._layout import Field
from epiframe._model._model import Model
from epiframe._model._options import checking_options
from epiframe._model._system import System
from epiframe._model._time import dates_after, is_dated, read_output_times
from epiframe._numerics._chains import FASTEST, GammaKernel
from epiframe._numerics._compile import map_runs
from epiframe._numerics._memory import require_memory
from epiframe._process import computing
from epiframe._progress import progress
from epiframe._results._result import Result
from epiframe._results._schema import stamp
from epiframe._solver._batch import Batch, read_rtol, timed_events
from epiframe._solver._earlier import remember
from epiframe._solver._history import History
from epiframe._solver._integrate import Paths, integrate
from epiframe._solver._solver import Problem, Solver

# Each size of the table of the events' times is a compilation.
_FEWEST_OCCURRENCES = 32
_MORE_OCCURRENCES = 8


@checking_options
@computing()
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
    keep_stages: bool = False,
    runs: int | None = None,
    seed: int = 0,
) -> xr.Dataset:
    """Integrate a model through time.

    Args:
        model: The model.
        time: The output times, as numbers or dates. The first is the start, unless the model has
            an earlier `initial_time`.
        initial: The whole start, in place of the model's: a mapping, whose missing states are 0,
            or a row of a result.
        history: The past of a delay model: a mapping from state to a number or a function of `t`,
            or an earlier result to go on from. States that it gives start at its last value,
            unless `initial` names them; the others are held at their start.
        over: Parameters, or `initial_<state>`, to vary: a mapping for every combination, or a
            Dataset whose dims are kept.
        solver: A solver's name. By default one is chosen, and stiffness is coped with.
        rtol: The relative tolerance of each step; by default 1e-9, for six digits in the result.
        atol: The absolute tolerance, or one for each state. The default follows the start's scale.
        max_steps: The most steps that one run may take.
        keep_stages: Also report the stages of each delay `d` that has them, as `d` along `d_stage`.
        runs: Treat each flow as a random event, in this many runs along the dim `run`. The solver
            is then `gillespie`, which is exact, or `tau_leap`, whose `rtol` is by default 0.03.
        seed: With it, a run's path depends on nothing but its place in the result.

    Returns:
        Along `time`: each state and output, and `cumulative_<name>` for each named flow.
        Along `occurrence`: `<name>_time` for each named event.
    """
    with recording() as warnings, progress("simulate"):
        times = read_output_times(time)
        asked = len(times)
        if initial is None and not isinstance(history, xr.Dataset):
            times = _from_own_start(model, times)
        past = None
        if history is not None:
            past = History(model, history, times[0], initial, read_rtol(rtol))
            model = past.model
            initial = None
        elif initial is None and model.system.delays.size and "initial_history" in model._setting:
            past = History.before(model, model._setting["initial_history"], None, times[0])
        batch = Batch(model, over, initial, runs=runs, seed=seed)
        system = model.system
        chains = _chains(system) if keep_stages else []
        width = system.states.size + system.flows.size + system.outputs.size + system.delays.size
        width += sum(length * math.prod(field.shape) for field, length in chains)
        require_memory(
            8.0 * batch.size * len(times) * width,
            f"A result of {batch.size:,} runs at {len(times):,} times",
            SWEEP_INSTEAD,
        )
        problem = batch.problem(
            times, totals="flows", rtol=rtol, atol=atol, max_steps=max_steps, history=past
        )
        if system.delays.size:
            problem = replace(
                problem,
                keep_delayed=bool(system.outputs.size),
                keep_stages=bool(chains),
                keep_memory=not batch.sizes,
            )
        _check_kernels(problem)
        paths = _with_all_events(problem, solver, relax=atol is None)
        size = system.states.size
        totals = paths.y[..., size : size + system.flows.size]
        if past is not None:
            totals += past.totals()

        result = Result(batch)
        origin = batch._origin(times[0], past)
        dims = [result.axis("time", times, "time", "" if is_dated(times) else "{time}")]
        result.add_states(dims, paths.y[..., :size])
        if system.outputs.size:
            each = paths.y, problem.theta, paths.delayed
            outputs = map_runs(_outputs, [problem.rates], [problem.times], each)
            _check_outputs(system, times, outputs, paths.status == "ok")
            outputs[paths.status != "ok"] = np.nan
            result.add_outputs(dims, outputs)
        result._add_layout(system.flows, "flow", dims, totals, "cumulative_{}")
        _add_stages(result, dims, chains, paths.stages)
        _add_events(result, model, paths.event_times, origin)
        ds = result.finish(paths.status, paths.reason)
        ds = ds.isel({dims[0]: slice(1, None)}) if asked < len(times) else ds
    ds.attrs |= remember(system, paths.memory, problem.times[-1], paths.y[0, -1, :size], origin)
    options = {"solver": ", ".join(paths.solvers), "rtol": problem.rtol, "atol": atol}
    options |= {} if history is None else {"history": history}
    options |= {} if runs is None else {"runs": runs, "seed": seed}
    return stamp(ds, batch.model, "simulate", options, warnings)


def _from_own_start(model: Model, times: np.ndarray) -> np.ndarray:
    """The output times, after that of the model's start if it has one and they are later."""
    start = model._setting.get("initial_time")
    if start is None or (is_dated(times) and not is_dated(start)):
        return times
    start = start if is_dated(times) == is_dated(start) else 0.0
    if times[0] < start:
        warn(
            f"The model's start is that of {start}, but this run takes it for that of "
            f"{times[0]}, so all comes earlier. Begin `time` there or later."
        )
    return np.append(start, times) if start < times[0] else times


def _with_all_events(problem: Problem, solver: str | Solver | None, relax: bool) -> Paths:
    """Solve a batch, with ever more room for the times of its named events until all fit."""
    system = problem.system
    if not (named := [k for k, name in enumerate(system.events.names) if name is not None]):
        return integrate(problem, solver, relax)
    room = _FEWEST_OCCURRENCES
    needed = timed_events(system, problem.theta, problem.times)[named].max() + 1
    while True:
        while room <= needed:
            room *= _MORE_OCCURRENCES
        require_memory(
            24.0 * len(problem.y0) * len(named) * room, "The events' times", SWEEP_INSTEAD
        )
        with recording(quiet=True) as warnings:
            paths = integrate(
                replace(problem, rates=replace(problem.rates, occurrences=room)), solver, relax
            )
        if paths.event_times is None:
            raise PluginError("A solver that handles events must report `Solution.event_times`.")
        if np.isnan(paths.event_times[..., -1]).all():
            for warning in warnings:
                warn(warning)
            return paths
        needed = room


def _add_events(result: Result, model: Model, times: np.ndarray | None, origin: Any) -> None:
    if not (names := [name for name in model.system.events.names if name is not None]):
        return
    assert times is not None
    count = max(int(np.isfinite(times).sum(axis=-1).max()), 1)
    dim = result.axis("occurrence", np.arange(count), "occurrence")
    for k, name in enumerate(names):
        own = times[:, k, :count]
        if origin is not None:
            own = dates_after(origin, own, model.time_unit)
        result.add(f"{name}_time", [dim], own, f"time of {name}", "{time}" * (origin is None))


def _check_outputs(
    system: System, times: np.ndarray, outputs: np.ndarray, solved: np.ndarray
) -> None:
    undefined = (np.isnan(outputs) & solved[:, None, None]).any(axis=0)
    for field in system.outputs:
        own = undefined[:, system.outputs.index(field.name).ravel()].any(axis=1)
        if own.any():
            warn(
                f"The output {field.name!r} is NaN at {own.sum()} of the times, first at "
                f"{times[own.argmax()]}. Look for 0/0, or a root or logarithm of a negative number."
            )


def _check_kernels(problem: Problem) -> None:
    """Warn of output times that are closer than the stages of a shape below 1 can tell apart."""
    system = problem.system
    for k, (field, shape) in enumerate(zip(system.delays, system.stages, strict=True)):
        if shape and shape < 1:
            means = np.asarray(jax.vmap(system.lags)(problem.theta)[0])[:, k]
            if np.diff(problem.times).min() < (shortest := means.max() / shape / FASTEST):
                warn(
                    f"The kernel of the delay {field.name!r}, of shape {shape:g}, is not resolved "
                    f"to five digits within a time of {shortest:.2g} after a jump in its source."
                )


def _chains(system: System) -> list[tuple[Field, int]]:
    """Each delay that has stages, with their number."""
    return [
        (field, GammaKernel(k).size)
        for field, k in zip(system.delays, system.stages, strict=True)
        if k
    ]


def _add_stages(
    result: Result, dims: list[str], chains: list[tuple[Field, int]], flat: Any
) -> None:
    if chains and flat is None:
        raise InputError("This solver does not report stages. Leave out `solver` or `keep_stages`.")
    for field, length in chains:
        size = length * math.prod(field.shape)
        values = flat[..., :size].reshape(*flat.shape[:2], length, *field.shape)
        flat = flat[..., size:]
        stage = result.axis(f"{field.name}_stage", np.arange(1, length + 1), "stage")
        result.add(field.name, [*dims, stage, *field.dims], values, field.long_name, field.units)


def _outputs(rates: Any, times: Any, y: Any, theta: Any, delayed: Any) -> jax.Array:
    def at(t: Any, y: Any, delayed: Any) -> jax.Array:
        return rates.system.output_values(*rates.arguments(t, y, theta, delayed))

    return jax.vmap(at)(times, y, delayed)
