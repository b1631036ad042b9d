"""Schedules from a result of `optimal_control`."""

import numpy as np
import xarray as xr

import epiframe as ef


def policy(result: xr.Dataset) -> dict[str, ef.Schedule]:
    """A schedule for each control, for `model.with_params(**policy(result))`.

    Args:
        result: A result of `optimal_control`, fresh or loaded. Of a batch, select one run first.
    """
    if not isinstance(result, xr.Dataset) or result.attrs.get("analysis") != "optimal_control":
        raise ef.InputError("policy needs the Dataset that optimal_control returns.")
    schedules = {}
    for table in (table for table in result.data_vars.values() if "control" in table.attrs):
        time = table.attrs["along"]
        if table.dims[:1] != (time,):
            raise ef.InputError(
                f"policy needs one run along {time}, but {table.name} has the dims {table.dims}. "
                "Select one run first, with isel."
            )
        if not np.isfinite(table.values).all():
            raise ef.InputError("This policy holds NaN, as when its run of a batch failed.")
        steps = zip(table[time].values, table.values, strict=True)
        schedules[table.attrs["control"]] = ef.Schedule(dict(steps))
    return schedules
