"""The result schema: the attributes and labels that every Dataset carries."""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from epiframe._model._declare import Schedule
from epiframe._model._document import equations_attribute
from epiframe._model._formula import Formula
from epiframe._model._model import Model
from epiframe._version import __version__

SCHEMA = 1
# Longer arrays among the options are described, not copied: they are in the result's coordinates.
_LONGEST_OPTION = 1_000


def stamp(
    ds: xr.Dataset, model: Model, analysis: str, options: Mapping[str, Any], warnings: list[str]
) -> xr.Dataset:
    """Record in `ds` where it came from, and fill in the labels that its maker left out."""
    if bare := [dim for dim in ds.sizes if dim not in ds.variables]:
        ds = ds.assign_coords({d: model.coords.get(str(d), np.arange(ds.sizes[d])) for d in bare})
    for name, variable in ds.variables.items():
        variable.attrs.setdefault("long_name", str(name).replace("_", " ").strip())
        if isinstance(units := variable.attrs.get("units"), str):
            variable.attrs["units"] = units.replace("{time}", model.time_unit)
    ds.attrs.setdefault("over", "[]")
    ds.attrs["equations"] = equations_attribute(model)
    ds.attrs.update(
        epiframe_schema=SCHEMA,
        epiframe_version=__version__,
        model=model.name,
        description=model.description,
        time_unit=model.time_unit,
        analysis=analysis,
        parameters=to_json(model.params),
        initial=to_json(model.initial),
        options=to_json(options, _LONGEST_OPTION),
        warnings=to_json(warnings),
    )
    return ds


def over_dims(ds: xr.Dataset) -> list[str]:
    """The dims that `over=` added, of those that `ds` still has."""
    return [dim for dim in json.loads(ds.attrs.get("over", "[]")) if dim in ds.dims]


def to_json(value: object, longest: float = math.inf) -> str:
    """Strict JSON that describes `value`; functions and objects appear by name."""
    return json.dumps(_plain(value, longest), ensure_ascii=False)


def _plain(value: object, longest: float) -> object:
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, xr.Dataset):
        return f"Dataset of {', '.join(map(str, value.data_vars))}"
    if isinstance(value, Schedule):
        return {"schedule": _plain(value.values, longest), "linear": value.linear}
    if isinstance(value, Mapping):
        return {str(key): _plain(part, longest) for key, part in value.items()}
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        if array.size > longest:
            return f"array of shape {array.shape}"
        return _plain((array.astype(str) if array.dtype.kind in "Mmc" else array).tolist(), longest)
    if isinstance(value, list | tuple | range):
        if len(value) > longest:
            return f"sequence of length {len(value)}"
        return [_plain(part, longest) for part in value]
    if isinstance(value, Formula):
        return str(value)
    if callable(value):
        return f"function {getattr(value, '__name__', type(value).__name__)}"
    return type(value).__name__ if type(value).__repr__ is object.__repr__ else str(value)
