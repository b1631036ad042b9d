"""`read_table`: the steps from a file to a Dataset, and the options that settle each doubt."""

import os
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from epiframe._errors import InputError, warn
from epiframe._progress import progress
from epiframe._table._cells import Column, Row, as_text, kind, main_kind, tidy
from epiframe._table._dates import DateOptions, from_serials, is_compact, read_dates
from epiframe._table._files import read_rows
from epiframe._table._layout import Table, find_table, timed_rows
from epiframe._table._numbers import decimal_mark, evident_marks, number, read_numbers
from epiframe._table._time import UNITS, find_time, joined, meaning, require_steady_count

_REPEATED = ("sum", "mean", "first", "last")
_SERIALS = (10_000, 80_000)  # 1927 to 2119: under "date", these are not days of an outbreak

_NumberReader = Callable[[Column], NDArray[np.float64]]


@progress("read_table")
def read_table(
    path: str | os.PathLike[str],
    *,
    time: str | Iterable[str] | None = None,
    columns: str | Iterable[str] | None = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    year: int | None = None,
    decimal: Literal[".", ","] | None = None,
    missing: str | float | Iterable[str | float] = (),
    repeated: Literal["sum", "mean", "first", "last"] | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    header: int | None = None,
    skip: int | Iterable[int] = (),
) -> xr.Dataset:
    """Read a CSV, TSV or xlsx table into a Dataset along ``time``.

    The encoding, separator, header, time column and the spelling of numbers and dates are found
    from the content. Where it leaves a doubt, the error names the option that settles it.

    Args:
        path: The file, of at most 32 MB.
        time: The header of the time column, or those of the year and its week, or month and day.
        columns: The headers of the columns to read; by default, all.
        dayfirst: Whether 01/02/1978 is the first of February.
        date_format: A `strptime` format, for unusual dates.
        year: The year of dates that have none, such as ``22 Jan``.
        decimal: The decimal mark, which settles 1,234 and 1.234.
        missing: Further cells to read as gaps, such as ``"<5"`` or ``-999``.
        repeated: How to combine rows that have the same time.
        separator: The character between the cells of a text file.
        encoding: The encoding of a text file.
        sheet: The name of a workbook's sheet, or its index from 0.
        header: The number of the header's row, from 1.
        skip: The numbers of rows to leave out, from 1.

    Returns:
        One variable for each column, named by its header in lower case, with NaN in the gaps.
        ``time`` holds dates or numbers in rising order.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must name a file, but is a {type(path).__name__}.")
    _require_choice("decimal", decimal, (".", ","))
    _require_choice("dayfirst", dayfirst, (True, False))
    _require_choice("repeated", repeated, _REPEATED)
    if separator is not None and (not isinstance(separator, str) or len(separator) != 1):
        raise InputError(f"separator={separator!r} must be one character, such as ';' or '\\t'.")
    if year is not None and year not in range(1, 10_000):
        raise InputError(f"year={year!r} must be a whole year, such as 1978.")
    try:
        rows, separator, day_zero = read_rows(Path(path).expanduser(), encoding, separator, sheet)
        rows = _as_told(rows, set(_listed(skip)), _listed(missing))
        table = find_table(rows, header, separator)
        clock = _clock(table, time)
        table = timed_rows(table, clock[-1])
        if not table.body:
            raise InputError(f"column {table.headers[clock[-1]]!r} holds no times. Give time=.")
        wanted = table.headers
        if columns is not None:
            wanted = {
                i: wanted[i] for i in (_lookup(table, "columns", c) for c in _listed(columns))
            }
        names = _variable_names({i: text for i, text in wanted.items() if i not in clock})
        numbers = _number_reader(table, decimal, separator)
        stamps = _time_column(table, clock)
        times = _read_times(stamps, DateOptions(dayfirst, date_format, year, day_zero), numbers)
        values = {name: _read_values(table.column(i), numbers) for i, name in names.items()}
        frame = _in_order(pd.DataFrame(values, index=times), stamps, repeated)
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from None
    ds = _labelled(frame, table, names, stamps.header)
    ds.encoding["source"] = os.fspath(path)
    return ds


def _require_choice(option: str, value: object, choices: tuple[object, ...]) -> None:
    if value is not None and value not in choices:
        raise InputError(f"{option}={value!r} must be one of {list(choices)}.")


def _listed(option: Any) -> list[Any]:
    several = isinstance(option, Iterable) and not isinstance(option, str)
    return list(option) if several else [option]


def _as_told(rows: list[Row], skip: set[int], missing: list[str | float]) -> list[Row]:
    """The rows without those to skip, and with the user's own marks for a gap made usual."""
    rows = [row for row in rows if row.number not in skip]
    if not missing:
        return rows
    marks = {tidy(as_text(mark)).lower() for mark in missing}
    codes = {number(mark, ".") for mark in marks} - {None}

    def is_gap(text: str) -> bool:
        return text.lower() in marks or bool(codes and number(text, ".") in codes)

    return [Row(n, ["NA" if is_gap(as_text(c)) else c for c in cells]) for n, cells in rows]


def _key(header: str) -> str:
    return re.sub(r"[\s_/]+", " ", tidy(header).casefold()).strip()


def _lookup(table: Table, option: str, name: object) -> int:
    exact = [index for index, header in table.headers.items() if header == name]
    alike = [index for index, header in table.headers.items() if _key(header) == _key(str(name))]
    if len(found := exact or alike) == 1:
        return found[0]
    headers = list(table.headers.values())
    if found:
        raise InputError(f"{option}: {name!r} fits several of the columns {headers}. Rename one.")
    raise InputError.unknown("column", name, headers)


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


def _number_reader(table: Table, decimal: str | None, separator: str | None) -> _NumberReader:
    if decimal is not None:
        return lambda column: read_numbers(column, decimal)
    marks = evident_marks(cell for row in table.body for cell in row.cells)
    return lambda column: read_numbers(column, decimal_mark(column, marks, separator))


def _clock(table: Table, time: object) -> list[int]:
    """The time column, or the columns that make it up."""
    if time is not None:
        if not 1 <= len(names := _listed(time)) <= 3:
            raise InputError(f"time={time!r} must name a column, or a year's and its parts'.")
        return [_lookup(table, "time", name) for name in names]
    clock = find_time(table)
    headers = [table.headers[index] for index in clock]
    if len(clock) == 2 and meaning(headers[1]) == "week":
        warn(
            f"The table's {headers[1]!r} was read as the ISO week, which begins on Monday. Give "
            f"time={headers} to confirm that, or add a column of dates."
        )
    return clock


def _time_column(table: Table, clock: list[int]) -> Column:
    if len(clock) == 1:
        return table.column(clock[0])
    return joined([table.column(index) for index in clock])


def _read_times(column: Column, options: DateOptions, numbers: _NumberReader) -> NDArray[Any]:
    kinds = [kind(cell) for cell in column.cells]
    if "gap" in kinds:
        raise InputError(
            f"row {column.rows[kinds.index('gap')]} has no time in column {column.header!r}. "
            "Fill it in, or leave the row out with skip=."
        )
    if options.date_format or main_kind(column.cells) != "number" or is_compact(column):
        return read_dates(column, options)
    if slips := [index for index, found in enumerate(kinds) if found != "number"]:
        raise InputError(
            f"{column.at(slips[0])} is not a number, as the other times are. Correct it, "
            "or leave the row out with skip=."
        )
    days = numbers(column)
    if meaning(column.header) == "date" and _SERIALS[0] <= days.min() <= days.max() <= _SERIALS[1]:
        return from_serials(days, options.day_zero)
    require_steady_count(column, days)
    return days


def _read_values(column: Column, numbers: _NumberReader) -> NDArray[Any]:
    if main_kind(column.cells) in ("number", "gap"):
        return numbers(column)
    return np.array([as_text(cell) for cell in column.cells], dtype=object)


def _in_order(frame: pd.DataFrame, stamps: Column, repeated: str | None) -> pd.DataFrame:
    if not (again := np.flatnonzero(frame.index.duplicated())).size:
        return frame.sort_index()
    if repeated is None:
        first = np.flatnonzero(frame.index == frame.index[again[0]])[0]
        raise InputError(
            f"{stamps.at(again[0])} is repeated: row {stamps.rows[first]} has the same time. "
            f"Remove one, or combine such rows with repeated= one of {list(_REPEATED)}."
        )
    groups = frame.groupby(level=0)
    if repeated in ("first", "last"):
        return frame[~frame.index.duplicated(keep=repeated)].sort_index()
    combined = groups.first()
    for name in frame.select_dtypes(float):
        if repeated == "mean":
            combined[name] = groups[name].mean()
        else:  # a sum with a part missing would pass for a low count
            combined[name] = groups[name].sum().where(groups[name].count() == groups.size())
    return combined


def _labelled(frame: pd.DataFrame, table: Table, names: dict[int, str], clock: str) -> xr.Dataset:
    times = frame.index.to_numpy()
    ds = xr.Dataset(coords={"time": ("time", times, {"long_name": "time"})})
    if times.dtype.kind == "f" and meaning(clock) in UNITS:
        ds["time"].attrs["units"] = meaning(clock)
    for index, name in names.items():
        values = frame[name].to_numpy()
        values = values.astype(float if values.dtype.kind == "f" else str)
        ds[name] = ("time", values, {"long_name": table.headers[index]})
        if index in table.units:
            ds[name].attrs["units"] = table.units[index]
    return ds
