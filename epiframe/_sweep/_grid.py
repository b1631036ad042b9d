"""The runs that `over` asks for, handed out a block at a time and never built whole."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from epiframe._errors import InputError
from epiframe._model._chance import read_runs, run_dim
from epiframe._model._model import Model
from epiframe._model._over import read_over
from epiframe._sweep._blocks import Blocks
from epiframe._sweep._options import digest

Values = xr.Dataset | dict[str, np.ndarray]

# The values of a Dataset are checked this many runs at a time.
_CHECKED_AT_ONCE = 1 << 16


class Grid:
    """A checked `over`.

    Attributes:
        dims, shape: The dims that it adds to a result, and their lengths.
        numbered: The dims without labels of their own, which each chunk counts from 0.
        run_dim: That of runs with chance, which is the last; or None.
    """

    def __init__(self, model: Model, over: Any, runs: Any = None) -> None:
        if isinstance(over, xr.DataArray) and over.name is not None:
            named = {over.name: over.variable}
            over = xr.Dataset(named) if over.name in over.dims else over.to_dataset()
        self._over: Values
        if isinstance(over, xr.Dataset):
            corner = over.isel({dim: slice(1) for dim in over.dims if dim not in model.coords})
            self._over = over
            sizes = {dim: over.sizes[dim] for dim in read_over(model, corner).sizes}
            self.numbered = tuple(dim for dim in sizes if dim not in over.coords)
        else:
            found = read_over(model, over)
            sizes = found.sizes
            self._over = {
                key: np.asarray(varied.layout.arrange(varied.name, over[key]))
                for key, varied in found.varied.items()
            }
            self.numbered = tuple(key for key in sizes if self._over[key].ndim > 1)
        self.run_dim = None if runs is None else run_dim(model, self._over)
        if self.run_dim is not None:
            sizes[self.run_dim] = read_runs(runs)
            self.numbered += (self.run_dim,)
        if not sizes:
            raise InputError(
                "A sweep needs values to run over, as in over={'beta': [0.3, 0.5]} or "
                "over=ef.sample(...). For one run, use ef.simulate or ef.analyse."
            )
        self.dims = tuple(sizes)
        self.shape = tuple(sizes.values())
        if isinstance(over, xr.Dataset):
            own = slice(None if runs is None else -1)
            blocks = Blocks.of_at_most(_CHECKED_AT_ONCE, self.dims[own], self.shape[own])
            for number in range(len(blocks)):
                read_over(model, self.take(blocks.region(number)))

    def take(self, region: Mapping[str, slice]) -> Values:
        """The `over` of one block."""
        if isinstance(self._over, xr.Dataset):
            return self._over.isel({d: x for d, x in region.items() if d != self.run_dim}).compute()
        return {key: values[region[key]] for key, values in self._over.items()}

    def identity(self) -> dict[str, Any]:
        """The dims and a hash of each variable."""
        if isinstance(self._over, xr.Dataset):
            variables = self._over.variables.items()
            return {str(name): [list(v.dims), digest(v)] for name, v in variables}
        return {key: [[key], digest(values)] for key, values in self._over.items()}
