"""The result of `cycles`."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import xarray as xr

import epiframe as ef

from ._table import MOST_PANELS, Table, leading_quantities

# A cycle has left a bound if it is this far past it, in scaled states.
_OUTSIDE = 1e-8


def cycle_dataset(
    table: Table,
    periods: Sequence[float],
    phases: np.ndarray,
    orbits: np.ndarray,
    extremes: np.ndarray,
    scale: np.ndarray,
) -> xr.Dataset:
    """`orbits` has each point's states and outputs at `phases`, and `extremes` their range."""
    result = table.result
    system = table.model.system
    states = system.states
    own = states.size
    period = table.add("period", periods, "period", "{time}")
    table.add("stable", table.fact("stable"), "asymptotically stable")
    table.add_modes("multiplier", "multipliers")
    table.add_lyapunov_coefficient()
    dims = [*table.rows, result.axis("phase", phases, "share of the period")]
    result.add_states(dims, orbits[..., :own])
    result.add_outputs(dims, orbits[..., own:])
    if table.names[0] in system.outputs:  # An event sets it, and the branch varies where it begins.
        result.add_parameter(table.names[0], table.rows, table.params[:, 0])
    lows, highs = extremes.swapaxes(0, 1)
    extreme_of = {}
    for end, word, values in (("min", "least", lows), ("max", "greatest", highs)):
        parts = states.unpack(values[:, :own]) | system.outputs.unpack(values[:, own:])
        for field in (*states, *system.outputs):
            text = f"{word} {field.long_name}"
            dims = [*table.rows, *field.dims]
            name = result.add(f"{field.name}_{end}", dims, parts[field.name], text, field.units)
            extreme_of[name] = field.name

    slack = _OUTSIDE * scale[:own]
    outside = (lows[:, :own] < states.lower - slack) | (highs[:, :own] > states.upper + slack)
    if outside.any():
        names = ", ".join(np.array(states.names)[outside.any(axis=0)])
        ef.warn(f"Some cycles leave the bounds of {names}. They are reported as they are.")
    ds = table.finish([*leading_quantities(system, MOST_PANELS - 1), period], scale)
    for name, whole in extreme_of.items():
        ds[name].attrs["extreme_of"] = whole
    return ds
