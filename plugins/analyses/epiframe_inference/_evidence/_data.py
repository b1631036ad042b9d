"""The observations: from a file or a table to checked arrays, on the model's clock."""

import datetime
import inspect
import numbers
import os
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

import epiframe as ef
from epiframe import plotting
from epiframe_inference._evidence._elements import elements
from epiframe_inference._evidence._names import Observable, check_observe
from epiframe_inference._evidence._noise import Array

Time = float | np.datetime64


class Observations(NamedTuple):
    """The observed series, in order of time. A column with dims gives one for each element."""

    times: np.ndarray
    """Of the rows, as numbers or dates."""
    start: Time
    columns: list[str]
    values: Array
    """Column by row, with NaN in the gaps."""
    labels: list[str]
    sources: list[str]
    """The key of `observe` that each comes from."""
    quantities: list[str]

    @property
    def clock(self) -> np.ndarray:
        """The start, and then the times of the rows that follow it."""
        return np.concatenate([[self.start], self.times[self.times > self.start]])

    def at(self, column: int, row: int) -> str:
        """A cell and its value, to open a message."""
        name = self.columns[column]
        value = self.values[column, row]
        return f"The column {name!r} holds {value:g} in the row for {shown(self.times[row])}"


def read_observations(
    model: ef.Model,
    data: object,
    observe: Mapping[str, str],
    start: object,
    table: Mapping[str, Any] | None,
) -> Observations:
    """The observed columns of `data`, with the time of the model's initial state."""
    check_observe(observe)
    observables = {column: Observable.named(model.system, x) for column, x in observe.items()}
    time_unit = model.time_unit
    ds = _as_dataset(data, list(observe), table)
    _check_periods(model, ds, any(observable.incident for observable in observables.values()))
    times = read_clock(ds["time"].values, "`data`")
    order = np.argsort(times, kind="stable")
    times = times[order]
    if (again := np.flatnonzero(times[1:] == times[:-1])).size:
        raise ef.InputError(
            f"`data` has two rows for {shown(times[again[0]])}. Combine them, or remove one."
        )
    unit = str(ds["time"].attrs.get("units", time_unit))
    if times.dtype.kind == "f" and unit.removesuffix("s") != time_unit.removesuffix("s"):
        ef.warn(
            f"The data count time by the {unit} and the model by the {time_unit}; the numbers are "
            f"used as they are. Convert them, or give the model time_unit={unit!r}."
        )
    found = [
        (name, _numbers(array.values[order], name, times), plotting.label(array), column, quantity)
        for column, observable in observables.items()
        for name, array, quantity in elements(model, column, _column(ds, column), observable)
    ]
    names, values, *rest = map(list, zip(*found, strict=True))
    for name in {name for name in names if names.count(name) > 1}:
        raise ef.InputError(f"{name!r} is a column, and an element of another. Rename one.")
    return Observations(times, _start(start, times), names, np.array(values), *rest)


def _check_periods(model: ef.Model, ds: xr.Dataset, counts: bool) -> None:
    """A week or a month is dated by its first day, but a count runs up to its row's time."""
    period = ds.encoding.get("period")
    if counts and (period == "month" or (period and np.isnan(model.theta).any())):
        ef.warn(
            f"The table's {period}s are dated by their first day, and each count is taken to end "
            f"at its date, a {period} too early. Read the table with dated='end'."
        )


def _as_dataset(data: Any, columns: list[str], table: Mapping[str, Any] | None) -> xr.Dataset:
    if isinstance(data, str | os.PathLike):
        return _read_file(data, columns, table or {})
    if table:
        raise ef.InputError("`table` says how to read a file, but `data` is not a path.")
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name=data.name or columns[0])
    if isinstance(data, Mapping) and not isinstance(data, xr.Dataset):
        try:
            data = pd.DataFrame({name: np.asarray(values) for name, values in data.items()})
        except ValueError:
            raise ef.InputError("The columns of `data` must be sequences of one length.") from None
    if isinstance(data, pd.DataFrame) and data.index.nlevels > 1 and data.index.is_unique:
        data = data.to_xarray()
    if isinstance(data, pd.DataFrame):
        data = data.set_index("time") if "time" in data.columns else data
        if data.index.name or isinstance(data.index, pd.DatetimeIndex):
            series = {name: ("time", column.to_numpy()) for name, column in data.items()}
            data = xr.Dataset(series, {"time": _local(data.index).to_numpy()})
    if not isinstance(data, xr.Dataset) or "time" not in data.indexes or not data.sizes["time"]:
        raise ef.InputError(
            "`data` must be the path of a table, or a Dataset, DataFrame or mapping with rows "
            f"along `time`, but is a {type(data).__name__} without them."
        )
    return data.assign_coords(time=("time", _local(data.indexes["time"]), data["time"].attrs))


def _local(index: pd.Index) -> pd.Index:
    """Dates by their local clock, as in a table."""
    return index.tz_localize(None) if getattr(index, "tz", None) else index


def _read_file(
    path: str | os.PathLike[str], columns: list[str], table: Mapping[str, Any]
) -> xr.Dataset:
    known = list(inspect.signature(ef.read_table).parameters)[1:]
    if not isinstance(table, Mapping):
        raise ef.InputError(f"`table` must be a mapping of read_table's options, not {table!r}.")
    for option in table.keys() - set(known):
        raise ef.InputError.unknown("option in `table`", option, known)
    try:
        return ef.read_table(path, **{"columns": columns, **table})
    except ef.InputError as error:
        hint = "Here, options of read_table go in `table`, as in table={'dayfirst': ...}."
        raise ef.InputError(f"{error} {hint}") from None


def shown(time: Time) -> str:
    if isinstance(time, np.datetime64):
        return str(np.datetime_as_string(time, "auto"))
    return f"time {time:g}"


def read_clock(values: np.ndarray, what: str) -> np.ndarray:
    """Times as floats or as dates."""
    try:
        if values.dtype.kind == "m":
            raise TypeError
        if values.dtype.kind in "OU" and not all(map(_is_date, values)):
            raise TypeError
        times = values.astype(float if values.dtype.kind in "iuf" else "datetime64[us]")
    except (TypeError, ValueError):
        raise ef.InputError(
            f"The times of {what} must be numbers or dates, but begin with {values[0]!r}. "
            "ef.read_table reads dates in other spellings."
        ) from None
    if (bad := np.flatnonzero(~np.isfinite(times))).size:
        raise ef.InputError(f"Row {bad[0] + 1} of {what} has no time. Fill it in or remove it.")
    return times


def _is_date(value: object) -> bool:
    if isinstance(value, str):
        return bool(re.match(r"\d{4}-\d\d", value))
    return isinstance(value, datetime.date | np.datetime64)


def _start(start: Any, times: np.ndarray) -> Time:
    dated = times.dtype.kind == "M"
    if start is None:
        start = times[0]
    try:
        start = start.values[()] if isinstance(start, xr.DataArray) else start
        if not (_is_date(start) if dated else isinstance(start, numbers.Real)):
            raise ValueError
        start = start.replace(tzinfo=None) if isinstance(start, datetime.datetime) else start
        start = np.datetime64(start, "us") if dated else float(start)
        if not np.isfinite(start):
            raise ValueError
    except ValueError:
        wanted = f"a date, such as {shown(times[0])!r}" if dated else "a number"
        raise ef.InputError(
            f"`start` must be {wanted}, as the times of `data` are, but is {start!r}."
        ) from None
    if times[0] < start:
        raise ef.InputError(
            f"`data` has a row for {shown(times[0])}, before `start` ({shown(start)}). "
            "Start earlier, or leave out the rows before it."
        )
    if times[-1] == start:
        raise ef.InputError("`data` has no row after the start. Give an earlier `start`.")
    return start


def _key(name: object) -> str:
    return re.sub(r"[\s_/]+", " ", str(name).casefold()).strip()


def _column(ds: xr.Dataset, name: str) -> xr.DataArray:
    found = [name] if name in ds.data_vars else [v for v in ds.data_vars if _key(v) == _key(name)]
    if not found:
        raise ef.InputError.unknown("column", name, map(str, ds.data_vars))
    if len(found) > 1:
        raise ef.InputError(f"{name!r} fits the columns {found}. Write it exactly as one of them.")
    if "time" not in (array := ds[found[0]]).dims:
        raise ef.InputError(f"The column {name!r} must lie along `time`, but has {array.dims}.")
    return array


def _numbers(cells: np.ndarray, name: object, times: np.ndarray) -> Array:
    if cells.dtype.kind in "Mmc":
        raise ef.InputError(f"The column {name!r} holds {cells.dtype}, not real numbers.")
    values = np.asarray(pd.to_numeric(cells, errors="coerce"), float)
    bad = np.isinf(values) | (np.isnan(values) & ~pd.isna(cells))
    if cells.dtype.kind in "OU":
        bad &= [str(cell) != "" for cell in cells]
    if bad.any():
        row = int(np.argmax(bad))
        raise ef.InputError(
            f"The column {name!r} holds {str(cells[row])!r} in the row for {shown(times[row])}. "
            "Correct it to a finite number, or leave a gap."
        )
    return values
