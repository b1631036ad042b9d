"""Read the option `grid`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

import epiframe as ef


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
