"""The way out: arrays get their labels and become a Dataset."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from xarray.indexes import PandasIndex

from epiframe._errors import ComputeError, FailedRuns, warn
from epiframe._model._batch import Batch
from epiframe._model._layout import Field, Layout
from epiframe._model._model import Model
from epiframe._results._schema import to_json


class Result:
    """Builds the Dataset of an analysis.

    Made from a `Batch`, it expects a first axis of runs on every array that is not `shared`,
    and turns that axis into the dims of `over`. Made from a `Model`, it expects no such axis.
    """

    def __init__(self, source: Model | Batch) -> None:
        self._batch = source if isinstance(source, Batch) else None
        self._model = source.model if isinstance(source, Batch) else source
        self._sizes = self._batch.sizes if self._batch else {}
        self._variables: dict[str, xr.Variable] = {}
        self._coords = dict(self._batch._over.coords) if self._batch else {}
        self._over_names = frozenset(self._coords)

    def name(self, name: str) -> str:
        """A name of the analysis's own; it gains a final `_` if the model uses it too."""
        system = self._model.system
        taken = (system.states, system.params, system.outputs, self._model.coords, self._over_names)
        while any(name in names for names in taken):
            name += "_"
        return name

    def axis(self, name: str, values: ArrayLike, long_name: str, units: str = "") -> str:
        """Add a dim of the analysis's own with its coordinate, and return the name it got."""
        name = self.name(name)
        self._coords[name] = _variable([name], values, self._attrs(long_name, units))
        return name

    def grid(self, name: str, values: ArrayLike) -> str:
        """Add a dim along which one of the model's own states or parameters takes `values`."""
        system = self._model.system
        field = (system.states if name in system.states else system.params)[name]
        attrs = self._attrs(field.long_name, field.units)
        self._coords[name] = _variable([name], values, attrs)
        return name

    def add(
        self,
        name: str,
        dims: Sequence[str],
        values: Any,
        long_name: str,
        units: str = "",
        *,
        shared: bool = False,
    ) -> str:
        """Add a variable of the analysis's own, and return the name it got.

        `dims` are the model's, or names that `axis` or `grid` returned. `{time}` in `units` is
        the model's time unit.
        """
        name = self.name(name)
        self._put(name, dims, values, self._attrs(long_name, units), shared)
        return name

    def add_states(
        self, dims: Sequence[str], values: ArrayLike, name: str = "{}", long_name: str = "{}"
    ) -> None:
        """Add each state from flat vectors on the last axis. `name` may be `"{}_max"`, say."""
        self._add_layout(self._model.system.states, "state", dims, values, name, long_name)

    def add_outputs(self, dims: Sequence[str], values: ArrayLike) -> None:
        """Add each output, from `system.output_values` on the last axis."""
        self._add_layout(self._model.system.outputs, "output", dims, values)

    def add_parameter(self, name: str, dims: Sequence[str], values: ArrayLike) -> None:
        """Add one of the model's parameters, under its own name."""
        self._add_field(self._model.system.params[name], name, "parameter", dims, values)

    def _add_layout(
        self,
        layout: Layout,
        role: str,
        dims: Sequence[str],
        values: ArrayLike,
        pattern: str = "{}",
        long_name: str = "{}",
    ) -> None:
        for field, part in zip(layout, layout.unpack(np.asarray(values)).values(), strict=True):
            name = field.name if pattern == "{}" else self.name(pattern.format(field.name))
            if name in self._over_names and role == "output":  # `over` set where it begins.
                name += "_"
            own = "parameter" if field.name in self._model.system.params else role
            self._add_field(field, name, own if role == "output" else role, dims, part, long_name)

    def _add_field(
        self,
        field: Field,
        name: str,
        role: str,
        dims: Sequence[str],
        values: ArrayLike,
        long_name: str = "{}",
    ) -> None:
        attrs = self._attrs(long_name.format(field.long_name), field.units)
        if name in (field.name, f"{field.name}_") or role == "flow":
            attrs["role"] = role
        self._put(name, (*dims, *field.dims), values, attrs, False)

    def _put(
        self, name: str, dims: Sequence[str], values: ArrayLike, attrs: dict[str, str], shared: bool
    ) -> None:
        values = np.asarray(values)
        if self._batch and not shared:
            values = values.reshape((*self._sizes.values(), *values.shape[1:]))
            dims = (*self._sizes, *dims)
        self._variables[name] = _variable(dims, values, attrs)

    def _attrs(self, long_name: str, units: str) -> dict[str, str]:
        units = units.replace("{time}", self._model.time_unit)
        return {"long_name": long_name} | ({"units": units} if units else {})

    def finish(self, status: ArrayLike | None = None, reason: str = "") -> xr.Dataset:
        """The Dataset. `status` has a word for each run, and `reason` explains the first failure.

        A single run that is not `"ok"` raises; in a batch, failures give one warning.
        """
        words = np.full(self._batch.size if self._batch else 1, "ok")
        words = words if status is None else np.asarray(status, str).ravel()
        failed = words[words != "ok"]
        if len(failed) and not self._sizes:
            raise ComputeError(reason or f"The computation failed: {failed[0]}.", str(failed[0]))
        coords = self._coords
        name = self.name("status")
        if self._sizes:
            words = words.reshape(tuple(self._sizes.values()))
            coords[name] = _variable(list(self._sizes), words, {"long_name": "status"})
        if len(failed):
            warn(FailedRuns.of(Counter(failed.tolist()), words.size, name, reason))
        used = {d for v in (*self._variables.values(), *coords.values()) for d in v.dims}
        for dim, labels in self._model.coords.items():
            if dim in used:
                coords[dim] = _variable([dim], labels.copy(), {"long_name": dim})
        attrs = {"over": to_json(list(self._sizes))}
        if self._batch and self._batch._run_dim:
            attrs["random_dim"] = self._batch._run_dim
        return xr.Dataset(self._variables, _indexed(coords), attrs)


def _variable(dims: Sequence[str], values: ArrayLike, attrs: dict[str, str]) -> xr.Variable:
    """xarray's checks of an array import `dask.array`, which takes longer than most results."""
    array = np.asarray(values)
    return xr.Variable(tuple(dims), array, attrs, fastpath=array.dtype.kind in "biufU")


def _indexed(coords: dict[str, xr.Variable]) -> xr.Coordinates:
    """xarray imports Dask to make an index of an array, but not to take one from pandas."""
    indexes: dict[Any, Any] = {}
    variables: dict[Any, Any] = {}
    for name, variable in coords.items():
        variables[name] = variable
        if variable.dims == (name,):
            if (
                not isinstance(values := variable.data, np.ndarray)
                or values.dtype.kind not in "iufU"
            ):
                return xr.Coordinates(coords)
            index = pd.Index(values, object if values.dtype.kind == "U" else None, name=name)
            indexes[name] = PandasIndex(index, name, values.dtype)
            variables |= indexes[name].create_variables({name: variable})
    return xr.Coordinates(variables, indexes)
