"""`read_table`: the steps from a file to a Dataset, and the options that settle each doubt."""

import os
from collections.abc import Iterable, Mapping
from functools import cache
from pathlib import Path
from typing import Any, Literal

import numpy as np
import xarray as xr

from epiframe._errors import InputError
from epiframe._progress import progress
from epiframe._table._dates import DateOptions
from epiframe._table._files import read_sheet
from epiframe._table._layout import Table, find_table
from epiframe._table._numbers import Missing, decimal_mark, evident_marks, read_numbers
from epiframe._table._series import NumberReader, Request, as_dataset

_REPEATED = ("sum", "mean", "first", "last", "count")
_PERIODS = {"D": "day", "W": "week", "M": "month", "Y": "year"}


@progress("read_table")
def read_table(
    path: str | os.PathLike[str],
    *,
    time: str | Iterable[str] | None = None,
    columns: str | Iterable[str] | None = None,
    where: Mapping[str, Any] | None = None,
    by: str | Iterable[str] | None = None,
    weeks: Literal["mmwr", "iso"] | None = None,
    dated: Literal["start", "end"] | None = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    year: int | None = None,
    decimal: Literal[".", ","] | None = None,
    missing: str | float | Iterable[str | float] = (),
    repeated: Literal["sum", "mean", "first", "last", "count"] | None = None,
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
        path: The file, of at most 1 GB.
        time: The header of the time column, or those of the year and its week, or month and day.
        columns: The headers of the columns to read; by default, all.
        where: For some columns, the value that a row must have to be kept, or a list of them.
        by: The column whose labels become a dim, such as the region; or several.
        weeks: The calendar of numbered weeks. An MMWR week is dated by its Sunday.
        dated: With "end", a week or a month has the date of the next one's first day, so that its
            count ends at its time, as `fit` takes it. By default it has that of its own.
        dayfirst: Whether 01/02/1978 is the first of February.
        date_format: A `strptime` format, for unusual dates.
        year: The year of dates that have none, such as ``22 Jan``.
        decimal: The decimal mark, which settles 1,234 and 1.234.
        missing: Further cells to read as gaps, such as ``"<5"`` or ``-999``.
        repeated: How to combine rows that have the same time. "count" reads a line list: the
            variable ``cases`` has the number of rows on each day.
        separator: The character between the cells of a text file.
        encoding: The encoding of a text file.
        sheet: The name of a workbook's sheet, or its index from 0.
        header: The number of the header's row, from 1.
        skip: The numbers of rows to leave out, from 1.

    Returns:
        One variable for each column, named by its header in lower case, with NaN in the gaps.
        ``time`` holds dates or numbers in rising order. If dates run across the header, the one
        variable is ``value``.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must name a file, but is a {type(path).__name__}.")
    _require_choice("decimal", decimal, (".", ","))
    _require_choice("dayfirst", dayfirst, (True, False))
    _require_choice("repeated", repeated, _REPEATED)
    _require_choice("dated", dated, ("start", "end"))
    _require_choice("weeks", weeks, ("mmwr", "iso"))
    if not isinstance(where, Mapping | None):
        raise InputError(
            f"where={where!r} must map columns to values, as in {{'region': 'North'}}."
        )
    if separator is not None and (not isinstance(separator, str) or len(separator) != 1):
        raise InputError(f"separator={separator!r} must be one character, such as ';' or '\\t'.")
    if year is not None and year not in range(1, 10_000):
        raise InputError(f"year={year!r} must be a whole year, such as 1978.")
    conditions = {name: _listed(value) for name, value in (where or {}).items()}
    time, columns = (None if names is None else _listed(names) for names in (time, columns))
    request = Request(time, columns, conditions, [] if by is None else _listed(by), repeated)
    try:
        cells, separator, day_zero = read_sheet(Path(path).expanduser(), encoding, separator, sheet)
        cells = cells.take(cells.filled() & ~np.isin(cells.numbers, _listed(skip)))
        table = find_table(cells, header, separator, Missing(_listed(missing)))
        if len(table.headers) < 2 and repeated != "count":
            raise InputError(
                "only one column was found, but a table needs times and values. If it has "
                "several, give separator=; if each row is one case, repeated='count'."
            )
        dates = DateOptions(dayfirst, date_format, year, weeks, day_zero)
        ds = as_dataset(table, request, dates, _number_reader(table, decimal, separator))
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from None
    period = ds.encoding.pop("period")
    if dated == "end":
        ds = _at_ends(ds, period)
    elif dated is None and period in _PERIODS and period != "D":
        ds.encoding["period"] = _PERIODS[period]
    ds.encoding["source"] = os.fspath(path)
    return ds


def _at_ends(ds: xr.Dataset, period: str) -> xr.Dataset:
    times = ds["time"].values
    if times.dtype.kind != "M" or period == "D":
        raise InputError("dated='end' is for a table of numbered weeks, of months or of years.")
    unit: Any = period
    whole = times if period == "W" else times.astype(f"M8[{period}]")
    later = whole + np.timedelta64(1, unit)
    return ds.assign_coords(time=("time", later.astype(times.dtype), ds["time"].attrs))


def _require_choice(option: str, value: object, choices: tuple[object, ...]) -> None:
    if value is not None and value not in choices:
        raise InputError(f"{option}={value!r} must be one of {list(choices)}.")


def _listed(option: Any) -> list[Any]:
    several = isinstance(option, Iterable) and not isinstance(option, str)
    return list(option) if several else [option]


def _number_reader(table: Table, decimal: str | None, separator: str | None) -> NumberReader:
    if decimal is not None:
        return lambda column: read_numbers(column, decimal)
    marks = cache(lambda: evident_marks(map(table.column, table.headers)))
    return lambda column: read_numbers(column, decimal_mark(column, marks, separator))
