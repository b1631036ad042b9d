"""Read the options that name states: `at` and `grid`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

import epiframe as ef


def read_state(model: ef.Model, at: Any) -> np.ndarray:
    """One state, from a mapping or from a row of a result. States left out of a mapping are 0."""
    states = model.system.states
    if isinstance(at, xr.Dataset):
        for field in states:
            if field.name not in at or set(at[field.name].squeeze().dims) - set(field.dims):
                raise ef.InputError(
                    f"`at` must be one state, with one value of {field.name!r}. Pick a row, "
                    "as in ds.isel(equilibrium=0)."
                )
        at = {f.name: at[f.name].transpose(..., *f.dims).values.reshape(f.shape) for f in states}
    if not isinstance(at, Mapping):
        raise ef.InputError(f"`at` must map states to values, or be a row of a result; got {at!r}.")
    y = np.zeros(states.size)
    for name, value in at.items():
        y[states.index(name)] = states.check(name, value)
    return y


def read_grid(system: ef.System, grid: Any) -> dict[str, np.ndarray]:
    """The values along each axis of a grid, by the name of a scalar state or of an element."""
    if not isinstance(grid, Mapping) or not grid:
        raise ef.InputError(f"`grid` must map states to sequences of values, but is {grid!r:.80}.")
    axes = {}
    for name, given in grid.items():
        if (place := system.states.index(name)).ndim:
            example = system.states.names[place.flat[0]]
            raise ef.InputError(f"The state {name!r} is an array: name elements, as {example!r}.")
        try:
            values = np.array(given, float)
        except (TypeError, ValueError):
            values = np.zeros(0)
        steps = np.diff(values) if values.ndim == 1 else np.zeros(0)
        if not len(steps) or not np.all((steps > 0) & np.isfinite(steps)):
            raise ef.InputError(
                f"grid[{name!r}] must be two or more finite numbers in rising order, such as "
                "numpy.linspace(0, 1, 41)."
            )
        axes[name] = values
    return axes
