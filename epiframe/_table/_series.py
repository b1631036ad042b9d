"""From a table's rows to series along time: a row for each time, for each series, or each case."""

import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from epiframe._errors import InputError, warn
from epiframe._numerics._memory import require_memory
from epiframe._table import _repeats, _wide
from epiframe._table._cells import as_text, main_kind
from epiframe._table._dates import DateOptions, Times
from epiframe._table._labels import Key, folded, read_key, require_filled_down, rows_with
from epiframe._table._layout import Table, timed_rows
from epiframe._table._numbers import holds_numbers
from epiframe._table._sheet import Column, Groups, Mask
from epiframe._table._time import UNITS, Candidates, joined, meaning, read_times

NumberReader = Callable[[Column], NDArray[np.float64]]


class Request(NamedTuple):
    """The options of `read_table` that choose and arrange the rows."""

    time: list[str] | None
    columns: list[str] | None
    where: dict[str, list[Any]]
    by: list[str]
    repeated: str | None


class _Records(NamedTuple):
    """Values, each with its place along the `times` and along each key."""

    clock: str
    times: Times
    keys: list[Key]
    places: list[np.ndarray]
    values: dict[str, tuple[np.ndarray, dict[str, str]]]
    absent: float = np.nan


def as_dataset(
    table: Table, request: Request, dates: DateOptions, numbers: NumberReader
) -> xr.Dataset:
    """The Dataset of a table, in whichever layout it has."""
    where = {table.find("where", name): values for name, values in request.where.items()}
    by = list(dict.fromkeys(table.find("by", name) for name in request.by))
    reader = _Reader(table, request, where, by, dates, numbers)
    if request.repeated == "count":
        return _labelled(reader.line_list())
    wide = _wide.times_across(table, dates.weeks) if request.time is None else None
    return _labelled(reader.wide(*wide) if wide else reader.long())


class _Reader(NamedTuple):
    table: Table
    request: Request
    where: dict[int, list[Any]]
    by: list[int]
    dates: DateOptions
    numbers: NumberReader

    def long(self) -> _Records:
        """A row for each time of each series."""
        table, clock, dates = self._timed()
        for index in (*self.where, *self.by):
            require_filled_down(table.written(index))
        table = self._chosen(table, table.column(clock[-1]))
        spare = [i for i in table.headers if i not in (*clock, *self.where, *self.by)]
        wanted = spare
        if self.request.columns is not None:
            wanted = [table.find("columns", name) for name in self.request.columns]
        names = _variable_names({i: table.headers[i] for i in wanted if i not in clock + self.by})
        stamps = joined([table.column(index) for index in clock], dates.weeks)
        each, period = read_times(stamps, dates, self.numbers)
        times, place = np.unique(each, return_inverse=True)
        moments = Groups.of(place)
        keys = [self._key(table, index, moments) for index in self.by]
        moments = moments.crossed(*(key.groups for key in keys))
        several = [index for index, values in self.where.items() if len(values) > 1]
        others = [table.written(index) for index in (*several, *spare)]
        repeats = len(moments.first) < len(place)
        if repeats and self.request.repeated is None:
            raise _repeats.repeated_time(stamps, moments, others, self.request.by)
        found = {name: self._values(table.column(index)) for index, name in names.items()}
        places = [place, *(key.groups.code for key in keys)]
        if repeats:
            found = self._combined(found, moments, moments, others)
            places = [codes[moments.first] for codes in places]
        values = {name: (found[name], self._attrs(index)) for index, name in names.items()}
        return _Records(stamps.header, Times(times, period), keys, places, values)

    def wide(self, across: list[int], stamps: Column) -> _Records:
        """A row for each series, and a column for each time."""
        if self.request.columns not in (None, ["value"]):
            raise InputError(
                "its times run across the header, so its one variable is 'value'. Leave out "
                "columns=, and choose rows with where=."
            )
        table = self._chosen(_wide.series_rows(self.table, across, self.by), None)
        times, period = read_times(stamps, self.dates, self.numbers)
        if len((moments := Groups.of(times)).first) < len(times):
            again = int(np.flatnonzero(moments.code != np.arange(len(times)))[0])
            raise InputError(f"{stamps.at(again)} is repeated in the header. Remove one.")
        series = Groups.of(np.zeros(len(table.body), int))
        keys = [self._key(table, index, series) for index in self.by]
        series = series.crossed(*(key.groups for key in keys))
        others = [table.written(index) for index in table.headers if index not in across]
        if len(series.first) < len(series.code) and self.request.repeated is None:
            row = int(np.bincount(series.code).argmax())
            raise InputError(
                "its times run across the header, and several rows have values for them. "
                + _repeats.advice(
                    series, others, int(series.first[row]), self.request.by, lines=False
                )
            )
        found = {"value": self.numbers(_wide.stacked(table, across))}
        place = np.repeat(np.argsort(np.argsort(times)), len(series.code))
        places = [place, *(np.tile(key.groups.code, len(times)) for key in keys)]
        if len(series.first) < len(series.code):
            moments = Groups.of(place).crossed(Groups.of(np.tile(series.code, len(times))))
            found = self._combined(found, moments, series, others)
            places = [codes[moments.first] for codes in places]
        values = {"value": (found["value"], {"long_name": "value"})}
        return _Records(stamps.header, Times(np.sort(times), period), keys, places, values)

    def line_list(self) -> _Records:
        """A row for each case."""
        if self.request.columns not in (None, ["cases"]):
            raise InputError("repeated='count' gives the one variable 'cases'. Leave out columns=.")
        table, clock, dates = self._timed()
        table = self._chosen(table, None)
        undated = np.any([table.column(index).of_kind("gap") for index in clock], axis=0)
        if undated.all():
            raise InputError(f"the rows have no time in column {table.headers[clock[-1]]!r}.")
        if undated.any():
            warn(
                f"Of the table's {len(undated):,} cases, {undated.sum():,} have no time in column "
                f"{table.headers[clock[-1]]!r}, and are not counted. The first is in row "
                f"{table.body.numbers[undated.argmax()]}."
            )
        table = table.take(~undated)
        stamps = joined([table.column(index) for index in clock], dates.weeks)
        each = read_times(stamps, dates, self.numbers)
        times, place = _repeats.every_period(each)
        keys = [self._key(table, index, None) for index in self.by]
        moments = Groups.of(place).crossed(*(key.groups for key in keys))
        places = [codes[moments.first] for codes in (place, *(key.groups.code for key in keys))]
        values = {"cases": (np.bincount(moments.code).astype(float), {"long_name": "cases"})}
        return _Records(stamps.header, Times(times, each.period), keys, places, values, absent=0)

    def _timed(self) -> tuple[Table, list[int], DateOptions]:
        """The rows without notes, the columns that make up the time, and how to read those."""
        table = self.table
        dates = self.dates
        if (names := self.request.time) is not None:
            if not 1 <= len(names) <= 3:
                raise InputError(f"time={names!r} must name a column, or a year's and its parts'.")
            clock = [table.find("time", name) for name in names]
        else:
            series = self._kept(table, None)
            for column in map(table.written, self.by):
                series &= column.distinct.code == column.distinct.code[series.argmax()]
            candidates = Candidates(table, set(self.by))
            clock = candidates.choose(series, dates.weeks, self.request.repeated == "count")
            dates = dates._replace(assumed=len(clock) == 2)
        for index in set(clock) & set(self.by):
            raise InputError(
                f"column {table.headers[index]!r} is the time, so it cannot be in by=."
            )
        if not len((table := timed_rows(table, clock[-1])).body):
            raise InputError(f"column {table.headers[clock[-1]]!r} holds no times. Give time=.")
        return table, clock, dates

    def _key(self, table: Table, index: int, times: Groups | None) -> Key:
        others = (table.written(i).distinct for i in {*self.where, *self.by} - {index})
        return read_key(table.written(index), lambda: times and times.crossed(*others))

    def _kept(self, table: Table, stamps: Column | None) -> Mask:
        kept = np.ones(len(table.body), bool)
        for index, values in self.where.items():
            column = table.written(index)
            key = self._key(table, index, stamps.distinct if stamps else None)
            cased = len({folded(str(label)) for label in key.labels}) < len(key.labels)
            kept &= rows_with(column, values, cased)
        return kept

    def _chosen(self, table: Table, stamps: Column | None) -> Table:
        if not (kept := self._kept(table, stamps)).any():
            raise InputError(f"no row has all of where={self.request.where}.")
        return table.take(kept)

    def _values(self, column: Column) -> np.ndarray:
        if holds_numbers(column):
            return self.numbers(column)
        texts = list(map(as_text, column.cells(column.distinct.first)))
        size = 4.0 * len(column) * max(map(len, texts))
        require_memory(size, f"The text of column {column.header!r}", "Leave it out with columns=.")
        return np.array(texts, str)[column.distinct.code]

    def _attrs(self, index: int) -> dict[str, str]:
        units = {"units": self.table.units[index]} if index in self.table.units else {}
        return {"long_name": self.table.headers[index]} | units

    def _combined(
        self, found: dict[str, np.ndarray], moments: Groups, rows: Groups, others: list[Column]
    ) -> dict[str, np.ndarray]:
        """`rows` groups the table's rows, as `moments` does the values."""
        how = self.request.repeated or ""
        if how == "sum":
            labels = [column for column in others if main_kind(column.sample) == "text"]
            _repeats.warn_of_absent(rows, labels)
            _repeats.warn_of_totals(rows, labels, found)
        return {name: _repeats.combined(values, moments, how) for name, values in found.items()}


def _variable_names(headers: dict[int, str]) -> dict[int, str]:
    """Lower-case names that netCDF accepts. Case stays where it alone tells two columns apart."""
    lower = [header.lower() for header in headers.values()]
    names: dict[int, str] = {}
    for index, header in headers.items():
        name = header.lower() if lower.count(header.lower()) == 1 else header
        name = re.sub(r"^(?=\W)|[/\x00-\x1f]", "_", name)
        name = "time_" if name == "time" else name
        if name in names.values():
            raise InputError(
                f"two columns have the header {header!r}. Rename one, or leave both out "
                "with columns=."
            )
        names[index] = name
    return names


def _labelled(records: _Records) -> xr.Dataset:
    times, period = records.times
    ds = xr.Dataset(coords={"time": ("time", times, {"long_name": "time"})})
    ds.encoding["period"] = period
    if times.dtype.kind == "f" and meaning(records.clock) in UNITS:
        ds["time"].attrs["units"] = meaning(records.clock)
    names = _variable_names(dict(enumerate(key.header for key in records.keys))).values()
    dims = [name + "_" * (name in records.values) for name in names]
    for dim, key in zip(dims, records.keys, strict=True):
        ds.coords[dim] = dim, key.labels, {"long_name": key.header}
    shape = len(times), *(len(key.labels) for key in records.keys)
    size = math.prod(shape) * float(sum(x.itemsize for x, _ in records.values.values()))
    require_memory(size, f"A table of the shape {shape}", "Give fewer columns in by=.")
    for name, (values, attrs) in records.values.items():
        whole = np.full(shape, records.absent if values.dtype.kind == "f" else "", values.dtype)
        whole[tuple(records.places)] = values
        ds[name] = ("time", *dims), whole, attrs
    return ds
