"""The effective reproduction number along a simulation.

At each time it is the radius of the next-generation matrix of that instant, with the rates per
case as they are then: how many cases one would cause if all stayed so. This is Fraser's
instantaneous number (PLoS ONE 2, 2007).
"""

import json
from typing import Any

import numpy as np
import xarray as xr

import epiframe as ef
from epiframe.numerics import require_memory
from epiframe_stability._invasion import reason_for
from epiframe_stability._next_generation import next_generation


def effective(model: ef.Model, run: xr.Dataset, over: Any) -> xr.Dataset:
    """The result of `r0` for `at=` a simulation, or a batch of them."""
    system = model.system
    system.require_infections("r0")
    batch = _batch(model, run, over)
    times = run["time"].values
    count = batch.size * len(times)
    require_memory(96.0 * count * system.states.size**2, f"R at {count:,} states", "Ask for less.")
    theta, clock = _clock(batch, run)
    y = np.concatenate([_column(batch, run, field, field.name) for field in system.states], axis=1)
    scale = system.structure.scales(theta, np.nan_to_num(np.abs(y[:: len(times)])))
    theta, scale = (rows.repeat(len(times), axis=0) for rows in (theta, scale))
    for field in system.params:
        if (places := system.params.index(field.name).ravel())[0] in system.events.held:
            name = field.name + "_" * (field.name in run.coords)
            theta[:, places] = _column(batch, run, field, name)
    found = next_generation(system.at_rest, y, theta, scale, np.tile(clock, batch.size))
    if len(faults := np.flatnonzero((found.status != "ok") & np.isfinite(y).all(axis=1))):
        reason = reason_for(system, found.status[faults], found.undeclared[faults])
        if not np.isfinite(found.number).any():
            raise ef.InputError(reason)
        ef.warn(
            f"The reproduction number is NaN at {len(faults)} times, first at "
            f"{times[faults[0] % len(times)]}. {reason}"
        )
    result = ef.Result(batch)
    dims = [result.axis("time", times, "time", run["time"].attrs.get("units", ""))]
    numbers = found.number.reshape(batch.size, -1)
    result.add("reproduction_number", dims, numbers, "effective reproduction number")
    return result.finish()


def _batch(model: ef.Model, run: xr.Dataset, over: Any) -> ef.Batch:
    """The runs of the simulation, with the values that its own `over` gave them."""
    params = model.system.params
    given = {
        str(name): run.coords.get(f"{name}_values", run[name]).variable
        for name in run.coords
        if name in params or str(name).removeprefix("initial_") in model.system.states
    }
    varied = {n: v for n, v in given.items() if set(v.dims) - set(model.coords)}
    fixed = {n: v.values for n, v in given.items() if n not in varied and n in params}
    if varied and over is not None:
        raise ef.InputError("`at` holds a batch of simulations, so `over` cannot be given too.")
    if run.attrs.get("model") == model.name:
        then = json.loads(run.attrs.get("parameters", "{}"))
        other = [
            name
            for name, value in then.items()
            if name in model.params.keys() - model.varying.keys() - given.keys()
            and not model.system.derived[params.index(name)].any()
            and not np.array_equal(value, model.params[name])
        ]
        if other:
            ef.warn(
                f"The simulation given as `at` had other values of {', '.join(other)}. The number "
                "is for its states under this model's values."
            )
    if varied:
        # A dim that has the name of an array parameter only numbers its cases.
        over = xr.Dataset({n: v for n, v in varied.items() if n not in v.dims or v.ndim == 1})
        if cases := {n: v.values for n, v in varied.items() if n not in over.variables}:
            over = {n: v.values for n, v in varied.items()} | cases
        else:
            over = over.assign_coords({d: run[d].variable for d in over.dims if d in run.coords})
    return ef.Batch(model.with_params(**fixed), over)


def _clock(batch: ef.Batch, run: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """The parameter vectors, and the model's time at each output."""
    times = run["time"].values
    origin = times[0]
    if times.dtype.kind == "M":
        origin = np.datetime64(run.attrs.get("time_origin", origin))
    every = np.union1d(
        [origin, times.max() + (np.timedelta64(1, "D") if times.dtype.kind == "M" else 1)], times
    )
    problem = batch.problem(every)
    return problem.theta, problem.times[np.searchsorted(every, times)]


def _column(batch: ef.Batch, run: xr.Dataset, field: Any, name: str) -> np.ndarray:
    """One variable, with a row for each run and time."""
    dims = {**batch.sizes, "time": run.sizes["time"]}
    if name not in run.data_vars or not set(field.dims) <= set(run[name].dims) <= {
        *dims,
        *field.dims,
    }:
        raise ef.InputError(
            f"`at` does not hold {field.name!r} as the model {batch.model.name!r} has it. Give a "
            "simulation of this model."
        )
    array = run[name].sel({d: batch.model.coords[d] for d in field.dims if d in run.coords})
    values = array.variable.set_dims(dims | dict(zip(field.dims, field.shape, strict=True))).values
    return values.reshape(batch.size * run.sizes["time"], -1).astype(float)
