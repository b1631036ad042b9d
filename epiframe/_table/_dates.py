"""Dates as people write them, read so that one order of day, month and year fits a whole column.

Dates in figures are tried in each order, and must leave one reading. Dates with a month's name,
and times of day, go to dateutil, which is never left to fill in a part that the cell lacks.
"""

import datetime as dt
import re
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from dateutil import parser
from numpy.typing import NDArray

from epiframe._errors import InputError
from epiframe._process import filtering
from epiframe._progress import counted
from epiframe._table import _weeks
from epiframe._table._cells import (
    DAY_MONTH,
    FIGURES_DATE,
    MONTHS,
    YEAR_MONTH,
    as_text,
)
from epiframe._table._sheet import Column, Groups, Places

_COMPACT = re.compile(r"(1[5-9]\d\d|2[01]\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d{1,6})?)?)?")
_CLOCK = re.compile(
    r"(?:T|,? )(\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AaPp][Mm])?(?: ?(?:Z|UTC|[-+][\d:]+))?)$"
)
_NAMED_MONTH = re.compile(r"[^\W\d]{3,}\W{1,2}\d{4}|\d{4}\W[^\W\d]{3,}")
_SEASON = re.compile(r"(\d{4})[-/](\d\d)")
_SPAN = re.compile(  # 1-7 Mar, or Mar 1-7
    r"(?i)^\d\d? ?(-|–|to) ?\d\d? [^\W\d]{3}|^[^\W\d]{3,}\.? \d\d? ?(-|–|to) ?\d\d?(,| |$)"
)
_WEEKLY = re.compile(r"(?i)week|\bwk|woche|\bkw|semaine|semana|settimana")
_MIDNIGHT = dt.datetime(2000, 1, 1)
_SERIAL_ORIGIN = np.datetime64("1899-12-30", "s")  # day 0 of Excel and LibreOffice
_NANOSECOND_YEARS = np.array(["1678", "2262"], "M8[us]")  # what xarray's usual resolution can hold
_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


class DateOptions(NamedTuple):
    """What the user has said about the dates; see `read_table`."""

    dayfirst: bool | None
    date_format: str | None
    year: int | None
    weeks: str | None
    day_zero: dt.datetime | None
    assumed: bool = False
    """Whether nothing says that numbered weeks are ISO's."""


class Times(NamedTuple):
    """The time of each row; and "W" or "M" if those stand for weeks or months."""

    values: np.ndarray
    period: str = "D"


class _NoYearError(Exception):
    """A date lacks its year, and none was given."""


def _full_year(year: int) -> int:
    """The latest year with these last two digits that is not in the future of a report."""
    latest = dt.date.today().year + 1
    return latest - (latest - year) % 100


class _Words(parser.parserinfo):
    MONTHS = [tuple(names.split()) for names in MONTHS]  # type: ignore[misc]  # noqa: RUF012
    JUMP = [*parser.parserinfo.JUMP, "de", "del", "er"]  # noqa: RUF012

    def convertyear(self, year: int, century_specified: bool = False) -> int:
        return year if century_specified or year >= 100 else _full_year(year)


_PARSER = parser.parser(_Words())


def is_compact(column: Column) -> bool:
    """Whether a column of numbers holds dates such as 19780122."""
    numbers = [text for text in map(as_text, column.sample) if text.isdecimal()]
    return bool(numbers) and all(map(_COMPACT.fullmatch, numbers))


def from_serials(days: NDArray[np.float64], day_zero: dt.datetime | None) -> NDArray[np.datetime64]:
    """Dates from the day numbers that a spreadsheet shows when a date loses its format."""
    origin = _SERIAL_ORIGIN if day_zero is None else np.datetime64(day_zero, "s")
    return (origin + np.round(days * 86400).astype("timedelta64[s]")).astype("M8[ns]")


def read_dates(column: Column, options: DateOptions) -> Times:
    """A column as dates, or an error that names the cell and the option that settles it."""
    form = options.date_format
    if form is None and column.where(lambda cell: _ISO.fullmatch(as_text(cell))).all():
        with suppress(pa.ArrowInvalid):  # Otherwise we find the cell below.
            return Times(_in_xarray(column.texts.cast(pa.timestamp("us")).to_numpy()))
    days = column.texts
    clocks = None
    if form is None and column.where(lambda cell: ":" in as_text(cell)).any():
        days, clocks = column.cut(_CLOCK)
    first, code = Groups.of(days)
    texts = list(map(as_text, replace(column, texts=days).cells(first)))
    dates, period = _distinct_dates(column, first, texts, options)
    if options.year is not None:
        _require_one_year(column, dates)
    local, offsets = (part[code] for part in _without_zones(dates))
    if clocks is not None:
        first, code = Groups.of(clocks)
        times, zones = _without_zones([_clock(column, i, clocks[i].as_py()) for i in first])
        local = local + (times - np.datetime64(_MIDNIGHT))[code]
        offsets = offsets + zones[code]
    # Local times, unless the offset changes in a table that is finer than daily: then UTC.
    if np.ptp(offsets) and np.ptp(local - local.astype("M8[D]")):
        local = local - offsets
    return Times(_in_xarray(local), period)


def _in_xarray(dates: np.ndarray) -> NDArray[np.datetime64]:
    in_range = _NANOSECOND_YEARS[0] <= dates.min() and dates.max() < _NANOSECOND_YEARS[1]
    return dates.astype("M8[ns]" if in_range else "M8[s]")


def _clock(column: Column, index: int, text: str) -> dt.datetime:
    with suppress(ValueError):  # It is far quicker, where it serves.
        return dt.datetime.combine(_MIDNIGHT, dt.time.fromisoformat(text or "00:00"))
    try:
        return _parse(text, _MIDNIGHT)
    except (ValueError, OverflowError):
        raise InputError(f"{column.at(index)} is not a date: no day has that time.") from None


def _distinct_dates(
    column: Column, places: Places, texts: list[str], options: DateOptions
) -> tuple[list[dt.datetime], str]:
    """The dates of the `texts`, which come first at those `places`, and their period."""
    form = options.date_format
    weeks = {}
    if form is None or _weeks.is_weekly(form):
        parsed = (_weeks.parse(text, form, options.year, bool(options.weeks)) for text in texts)
        weeks = {int(place): week for place, week in zip(places, parsed, strict=True) if week}
    known = {}
    if weeks:
        calendar = _weeks.settle_calendar(column, weeks, options.weeks, form, options.assumed)
        known = {place: _weeks.date_of(week, calendar) for place, week in weeks.items()}
    if form is None and len(known) < len(texts):
        _refuse_lookalikes(column, options)
    readings = {}
    failures = {}
    for order in _orders(texts, options):
        dates: list[dt.datetime] = []
        try:
            for place, text in zip(places, counted(texts, "dates"), strict=True):
                dates.append(known.get(place) or _date(text, order, options))
        except _NoYearError:
            raise InputError(
                f"{column.at(places[len(dates)])} has no year. Give year=, or date_format= if it "
                "has one, such as '%b-%y'."
            ) from None
        except (ValueError, OverflowError, parser.UnknownTimezoneWarning):
            failures[order] = int(places[len(dates)])
        else:
            readings[order] = dates
    if not readings:
        raise _unreadable(column, failures, options)
    weekly = len(weeks) == len(texts) and all(week.weekday is None for week in weeks.values())
    return _only_reading(column, places, readings), "W" if weekly else _period(texts, form)


def _period(texts: list[str], form: str | None) -> str:
    if form is not None:
        return "D" if re.search("%[djcxVUW]", form) else "M" if re.search("%[mbB]", form) else "Y"
    return "M" if all(YEAR_MONTH.fullmatch(t) or _NAMED_MONTH.fullmatch(t) for t in texts) else "D"


def _refuse_lookalikes(column: Column, options: DateOptions) -> None:
    """Refuse what would be read as a date, but as the wrong one."""
    seasons = [_SEASON.fullmatch(as_text(cell)) for cell in set(column.sample)]
    if len(seasons) > 1 and all(m and (int(m[1]) + 1) % 100 == int(m[2]) for m in seasons):
        raise InputError(
            f"{column.at(0)} looks like a season of two years. Write its first year or a date; or, "
            "if these are months, give date_format=, such as '%Y/%m'."
        )
    weekly = _WEEKLY.search(column.header) and not options.weeks
    for index, text in zip(column.shapes.first, map(as_text, column.examples), strict=True):
        if _SPAN.search(text):
            raise InputError(
                f"{column.at(index)} is a span of days. Write one date in each row: for counts, "
                "the last day that they cover."
            )
        if weekly and YEAR_MONTH.fullmatch(text):
            raise InputError(
                f"{column.at(index)} may be a month or, as its header suggests, a week. "
                f"{say_which('%G-%V')}; for months, date_format='%Y-%m'."
            )


def say_which(form: str) -> str:
    """The advice for what may be numbered weeks."""
    return f"For weeks, give their calendar: weeks='mmwr', or weeks='iso' (date_format={form!r})"


def _orders(texts: list[str], options: DateOptions) -> list[str]:
    if options.dayfirst is not None:
        return ["dmy" if options.dayfirst else "mdy"]
    matches = (FIGURES_DATE.fullmatch(text) or DAY_MONTH.fullmatch(text) for text in texts)
    if options.date_format or not any(m and len(m[1] or "") < 4 for m in matches):
        return ["dmy"]  # no cell depends on the order
    return list(_ORDER_NAMES)


def _date(text: str, order: str, options: DateOptions) -> dt.datetime:
    if (form := options.date_format) is not None:
        if not re.search("%[YyGcx]", form):
            text = f"{_given_year(options)} {text}"
            form = f"%Y {form}"
        if _weeks.is_weekly(form):  # It would have been read as a week.
            raise ValueError(text)
        return dt.datetime.strptime(text, form)
    if match := FIGURES_DATE.fullmatch(text) or _COMPACT.fullmatch(text):
        part = dict(zip("ymd" if len(match[1]) == 4 else order, match.groups(), strict=False))
        if len(part["y"]) == 1:
            raise ValueError(text)
        year = int(part["y"]) if len(part["y"]) == 4 else _full_year(int(part["y"]))
        day = dt.datetime(year, int(part["m"]), int(part["d"]))
        clock = match.groups()[3:]
        return _parse(clock[0], day) if any(clock) else day
    if match := YEAR_MONTH.fullmatch(text):
        return dt.datetime(int(match["y"] or match["y2"]), int(match["m"] or match["m2"]), 1)
    if (match := DAY_MONTH.fullmatch(text)) and order != "ymd":
        part = dict(zip(order, filter(None, match.groups()), strict=False))
        return dt.datetime(_given_year(options), int(part["m"]), int(part["d"]))
    return _named_date(text, options)


def _named_date(text: str, options: DateOptions) -> dt.datetime:
    # A part that follows the default is one that the text lacks. Both years are leap years.
    one, other = (_parse(text, dt.datetime(y, m, 1)) for y, m in ((2000, 1), (2004, 3)))
    if one.month != other.month or not re.search(r"[^\W\d]{3}", text):
        raise ValueError(text)
    return one if one.year == other.year else one.replace(year=_given_year(options))


def _parse(text: str, default: dt.datetime) -> dt.datetime:
    with filtering("error", parser.UnknownTimezoneWarning):
        return _PARSER.parse(text, default=default)


def _given_year(options: DateOptions) -> int:
    if options.year is None:
        raise _NoYearError
    return options.year


def _only_reading(
    column: Column, places: Places, readings: dict[str, list[dt.datetime]]
) -> list[dt.datetime]:
    # Taken year first, 15/03/20 and 16/03/20 would lie a year apart: no rival to a daily series.
    years = {order: len({date.year for date in dates}) for order, dates in readings.items()}
    if years.get("ymd", 0) > min(years.values()):
        del readings["ymd"]
    (order, dates), *rivals = readings.items()
    for rival, others in rivals:
        for index, date, other in zip(places, dates, others, strict=True):
            if date != other:
                remedy = "dayfirst=True or dayfirst=False"
                remedy += ", or date_format= such as '%y-%m-%d'" if "ymd" in readings else ""
                raise InputError(
                    f"{column.at(index)} is ambiguous: it is {date.date()} with the "
                    f"{_ORDER_NAMES[order]} and {other.date()} with the {_ORDER_NAMES[rival]}, "
                    f"and no other row settles it. Give {remedy}."
                )
    return dates


def _unreadable(column: Column, failures: dict[str, int], options: DateOptions) -> InputError:
    order = max(failures, key=lambda name: failures[name])
    index = failures[order]
    if column.cell(index) == "":
        return InputError(f"row {column.rows[index]} has no time in column {column.header!r}.")
    if options.date_format:
        how = f" in date_format={options.date_format!r}"
    elif options.dayfirst is not None:
        how = f" with dayfirst={options.dayfirst}"
    elif len(set(failures.values())) > 1:
        how = f" with the {_ORDER_NAMES[order]}, as in the rows above"
    else:
        how = ""
    return InputError(
        f"{column.at(index)} is not a date{how}. Correct it, leave the row out with skip=, "
        "or give date_format=."
    )


def _without_zones(dates: list[dt.datetime]) -> tuple[np.ndarray, np.ndarray]:
    """The local times, and their offsets from UTC."""
    local = pa.array([date.replace(tzinfo=None) for date in dates], pa.timestamp("us"))
    offsets = pa.array([date.utcoffset() or dt.timedelta() for date in dates], pa.duration("us"))
    return local.to_numpy(), offsets.to_numpy()


def _require_one_year(column: Column, dates: list[dt.datetime]) -> None:
    """A winter's dates put into one year leave a hole longer than the way round by New Year."""
    if len({date.year for date in dates}) > 1 or len(dates) < 2:
        return
    days = np.sort([date.toordinal() for date in dates])
    round_the_year = 366 - (days[-1] - days[0])
    if np.diff(days).max() > max(round_the_year, 31):
        raise InputError(
            f"the dates in column {column.header!r} seem to run over New Year, so year= cannot "
            "complete them. Write the year in each."
        )
