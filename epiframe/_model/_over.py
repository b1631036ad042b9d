"""Read `over=`: which values vary, along which dims."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from epiframe._errors import InputError
from epiframe._model._layout import Layout, as_floats
from epiframe._model._model import Model
from epiframe._numerics._arguments import require_few


@dataclass(frozen=True)
class Varied:
    """One key of `over`: its values have the axes `dims`, then those of the name itself."""

    layout: Layout
    name: str
    dims: tuple[str, ...]
    values: np.ndarray


@dataclass(frozen=True)
class Over:
    sizes: dict[str, int]
    coords: dict[str, xr.Variable]
    varied: dict[str, Varied]


def read_over(model: Model, over: Any) -> Over:
    """Check `over` against the model. Nothing of the size of the whole grid is built."""
    require_few("over", over)
    if isinstance(over, xr.DataArray) and over.name is not None:
        over = (
            xr.Dataset({over.name: over.variable}) if over.name in over.dims else over.to_dataset()
        )
    if isinstance(over, xr.Dataset):
        found = _from_dataset(model, over)
    elif over is None or isinstance(over, Mapping):
        found = _from_mapping(model, over or {})
    else:
        raise InputError(
            f"`over` takes a mapping such as {{'beta': [0.3, 0.5]}} or a Dataset; got {over!r:.80}."
        )
    seen: dict[tuple[Layout, int], str] = {}
    for key, varied in found.varied.items():
        for place in varied.layout.index(varied.name).flat:
            if (other := seen.setdefault((varied.layout, int(place)), key)) != key:
                raise InputError(f"`over` sets one value twice, as {other!r} and as {key!r}.")
    outputs = [name for name in model.system.outputs.names if name not in model.system.params]
    for dim, size in found.sizes.items():
        if not size:
            raise InputError(f"`over` has no values along {dim!r}.")
        if dim in ("time", *model.coords, *model.states, *outputs):
            raise InputError(f"The dim {dim!r} of `over` is a name of the model too. Rename it.")
    return found


def _attrs(model: Model, layout: Layout, name: str) -> dict[str, str]:
    field = layout[name]
    prefix = "initial " if layout is model.system.states else ""
    return {"long_name": prefix + field.long_name} | ({"units": field.units} if field.units else {})


def _from_mapping(model: Model, over: Mapping[str, Any]) -> Over:
    found = Over({}, {}, {})
    for key, given in over.items():
        layout, name = model.system.locate(key, "over")
        values = as_floats(layout.arrange(name, given), f"values of {key!r} in `over`")
        if not values.ndim:
            raise InputError(
                f"over[{key!r}] must be a sequence, but is {given!r}. Set one value with "
                "with_params or with_initial."
            )
        checked = layout.check(name, values, values.shape[:1])
        attrs = _attrs(model, layout, name)
        found.sizes[key] = len(values)
        found.varied[key] = Varied(layout, name, (key,), checked)
        if values.ndim == 1:
            found.coords[key] = xr.Variable(key, values, attrs)
        else:
            label = {"long_name": f"{attrs['long_name']}, case"}
            found.coords[key] = xr.Variable(key, np.arange(len(values)), label)
            found.coords[f"{key}_values"] = xr.Variable((key, *layout[name].dims), values, attrs)
    return found


def _from_dataset(model: Model, over: xr.Dataset) -> Over:
    found = Over({}, {}, {})
    for dim in set(over.dims) & set(model.coords) & set(over.coords):
        labels = model.coords[str(dim)].tolist()
        if set(over[dim].values.tolist()) != set(labels):
            raise InputError(f"The labels of {dim!r} in `over` must be the model's: {labels}.")
        over = over.sel({dim: labels})
    for key, variable in over.variables.items():
        target = (
            model.system.locate(key, "over")
            if key in over.data_vars or model.system._names_input(key)
            else None
        )
        if key in model.coords:
            continue
        attrs = {"long_name": str(key)}
        if target:
            layout, name = target
            own = [dim for dim in layout[name].dims if dim in variable.dims]
            dims = tuple(str(dim) for dim in variable.dims if dim not in own)
            values = variable.transpose(*dims, *own).values
            checked = layout.check(name, values, values.shape[: len(dims)])
            found.varied[str(key)] = Varied(layout, name, dims, checked)
            found.sizes.update({dim: over.sizes[dim] for dim in dims})
            attrs = _attrs(model, layout, name)
        found.coords[str(key)] = xr.Variable(variable.dims, variable.values, attrs | variable.attrs)
    if not found.varied:
        raise InputError("The Dataset given as `over` holds no parameter and no initial_<state>.")
    for key, variable in list(found.coords.items()):
        if not variable.dims or not set(variable.dims) <= {*found.sizes, *model.coords}:
            del found.coords[key]
    for dim, size in found.sizes.items():
        found.coords.setdefault(dim, xr.Variable(dim, np.arange(size), {"long_name": dim}))
    return found
