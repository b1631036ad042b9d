"""A column with dims, matched by its labels to the elements of what it observes."""

import itertools
from collections.abc import Iterator

import numpy as np
import xarray as xr

import epiframe as ef
from epiframe_inference._evidence._names import Observable


def elements(
    model: ef.Model, column: str, array: xr.DataArray, observable: Observable
) -> Iterator[tuple[str, xr.DataArray, str]]:
    """The name, the series and the quantity of each element that has data."""
    dims = [str(dim) for dim in array.dims if dim != "time"]
    if len(dims) > len(observable.dims):
        array = array.squeeze([dim for dim in dims if array.sizes[dim] == 1])
        dims = [dim for dim in dims if dim in array.dims]
    if len(dims) != len(observable.dims):
        raise _mismatch(column, dims, observable)
    if not dims:
        yield str(column), array, str(observable.names)
        return
    dims = _paired(model, array, dims, observable.dims)
    places = [
        _places(model, column, array[a], b) for a, b in zip(dims, observable.dims, strict=True)
    ]
    title = array.attrs.get("long_name", column)
    found = False
    for pairs in itertools.product(*(sorted(zip(own, itertools.count())) for own in places)):
        index, chosen = zip(*pairs, strict=True)
        labels = [str(model.coords[d][k]) for d, k in zip(observable.dims, index, strict=True)]
        series = array.isel(dict(zip(dims, chosen, strict=True)))
        if series.notnull().any():
            found = True
            series = series.assign_attrs(long_name=", ".join([title, *labels]))
            yield "_".join([str(column), *labels]), series, str(observable.names[index])
    if not found:
        raise ef.InputError(f"The column {column!r} has no values to fit.")


def _mismatch(column: str, dims: list[str], observable: Observable) -> ef.InputError:
    has = f"The column {column!r} has the dims {('time', *dims)}, but what it observes"
    if not observable.dims:
        return ef.InputError(f"{has} is one number. Select one series, or sum them.")
    return ef.InputError(
        f"{has} is an array along {observable.dims}. Give the data those dims, as by= of "
        f"read_table does; or name an element, such as {str(observable.names.flat[0])!r}; or add "
        "its sum to the model as an output or a flow."
    )


def _folded(labels: np.ndarray) -> list[str]:
    whole = labels.dtype.kind == "f" and (labels % 1 == 0).all()
    return [str(label).casefold() for label in (labels.astype(int) if whole else labels)]


def _paired(
    model: ef.Model, array: xr.DataArray, dims: list[str], own: tuple[str, ...]
) -> list[str]:
    """The data's dim for each of the model's: that of its name, or else the one with its labels."""
    paired = {dim: next((d for d in dims if d.casefold() == dim.casefold()), None) for dim in own}
    for dim in [dim for dim, found in paired.items() if found is None]:
        left = [other for other in dims if other not in paired.values()]
        labels = set(_folded(model.coords[dim]))
        fits = (
            left if len(left) == 1 else [d for d in left if set(_folded(array[d].values)) <= labels]
        )
        if len(fits) != 1:
            raise ef.InputError(
                f"The dims {dims} of the column {array.name!r} do not show which is the model's "
                f"{dim!r}. Rename them to {own}."
            )
        paired[dim] = fits[0]
    return [str(dim) for dim in paired.values()]


def _places(model: ef.Model, column: str, labels: xr.DataArray, dim: str) -> list[int]:
    """Where each of the data's labels lies along the model's dim."""
    own = model.coords[dim]
    if labels.name not in labels.indexes and len(labels) == len(own):
        return list(range(len(own)))
    exact = {str(label): k for k, label in enumerate(own)}
    alike = {label: k for k, label in enumerate(_folded(own))}
    places = []
    for label, folded in zip(labels.values, _folded(labels.values), strict=True):
        if (place := exact.get(str(label), alike.get(folded))) is None:
            error = ef.InputError.unknown(
                f"label of {dim!r} in the column {column!r}", str(label), exact
            )
            raise ef.InputError(f"{error} Leave others out, as where= of read_table does.")
        places.append(place)
    if len(set(places)) < len(places):
        raise ef.InputError(f"The column {column!r} has a label of {dim!r} twice.")
    return places
