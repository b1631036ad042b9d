"""Which column holds the time: dates first, then numbers named like a time, then even steps."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from epiframe._errors import InputError, warn
from epiframe._table._cells import as_text, main_kind
from epiframe._table._dates import (
    DateOptions,
    Times,
    from_serials,
    is_compact,
    read_dates,
    say_which,
)
from epiframe._table._layout import Table, unnamed
from epiframe._table._numbers import values
from epiframe._table._sheet import TEXT, Column, Mask

_TIME_WORDS = {
    "date": "date dates datum fecha data",
    "time": "time times t zeit temps tiempo tempo",
    "hour": "hour hours",
    "day": "day days tag tage jour jours dia día dias días giorno dag",
    "week": "week weeks wk woche kw semaine semana settimana",
    "month": "month months monat mois mes mês mese maand",
    "year": "year years jahr année annee año ano anno jaar",
}
_MEANINGS = {word: meaning for meaning, words in _TIME_WORDS.items() for word in words.split()}
_QUALIFIERS = {"report", "reporting", "onset", "study", "outbreak", "current", ""}
UNITS = ("hour", "day", "week", "month", "year")
# The least and the most that the last number before a turn of the calendar can be.
_CYCLES = {"day": (28, 31), "week": (50, 53), "month": (12, 12)}
_FIRST_OF_CYCLE = 3
_DAYS_IN_A_YEAR = (365, 366)
_YEAR_DOT_PART = r"(19|20)\d\d[.,]\d\d?"
_YEAR_AND_PART = r"(19|20)\d\d(0[1-9]|[1-4]\d|5[0-3])"
_SERIALS = (10_000, 80_000)  # 1927 to 2119: under "date", these are not days of an outbreak
_SAMPLE_ROWS = 200
_FEWEST_STEPS = 2  # any two numbers are evenly spaced


def _words(header: str) -> list[str]:
    words = (re.sub("^(mmwr|iso|epi)", "", word) for word in re.findall(r"[^\W_]+", header.lower()))
    return [word for word in words if word not in _QUALIFIERS]


def meaning(header: str) -> str | None:
    """What a header says that its column is: ``"date"``, ``"time"``, one of `UNITS`, or None."""
    words = _words(header)
    if not words or words[0] not in _MEANINGS or (words[0] in ("t", "data") and words[1:]):
        return None
    meanings = [_MEANINGS[word] for word in words if word in _MEANINGS]
    return meanings[-1] if meanings[0] == "time" else meanings[0]  # "time (days)"


class Candidates:
    """The columns that may be the time. Those in `keys` tell series apart, and are not."""

    def __init__(self, table: Table, keys: set[int]) -> None:
        notes = table.notes()
        self._rows = ~notes if not notes.all() else notes
        self._table = table
        self.column = cache(lambda index: table.column(index).take(self._rows))
        places = np.flatnonzero(self._rows)
        places = places[:: len(places) // _SAMPLE_ROWS + 1]
        free = [index for index in table.headers if index not in keys]
        kinds = {index: main_kind(table.column(index).cells(places)) for index in free}
        self.numeric = [index for index in free if kinds[index] == "number"]
        self.dated = [
            index
            for index in free
            if kinds[index] == "date"
            or (kinds[index] == "number" and is_compact(table.column(index)))
        ]
        self.named = [index for index in self.numeric if meaning(table.headers[index])]

    def varying(self, indices: list[int]) -> list[int]:
        def varies(column: Column) -> bool:
            if len(set(column.sample) - {""}) > 1:
                return True
            return len(set(column.cells(column.distinct.first[:3])) - {""}) > 1

        return [index for index in indices if varies(self.column(index))]

    def any_even(self) -> bool:
        return any(_evenly_spaced(self.column(index)) for index in self.numeric)

    def choose(self, series: Mask, weeks: str | None, line_list: bool) -> list[int]:
        """The time column, or those of the year and its parts. `series` marks the rows of one."""
        headers = self._table.headers
        if not (dated := self.varying(self.dated)) and (parts := self._calendar(weeks)):
            return parts
        steps = cache(lambda index: self.column(index).take(series[self._rows]))
        # "Days in hospital" is no time, though "day of outbreak" is: a longer name must count up.
        named = [
            index
            for index in (self.named if not dated else ())
            if len(_words(headers[index])) == 1
            or _holds_serials(self.column(index))
            or _evenly_spaced(steps(index))
            or _rising(steps(index))
        ]
        candidates = dated or self.varying(named) or self.dated or named
        if not candidates and not line_list:  # A line list's even column numbers its cases.
            even = [index for index in self.numeric if _evenly_spaced(steps(index))]
            candidates = [index for index in even if headers[index] != unnamed(index)] or even
        if candidates:
            return [self._one_of(candidates, line_list)]
        first = min(headers)
        if not line_list and [i for i in self.numeric if _rising(steps(i))] == [first]:
            warn(
                f"The table's first column, {headers[first]!r}, was taken as the time because "
                "it alone rises. Name the time column with time= to be sure."
            )
            return [first]
        raise InputError(
            f"none of the columns {list(headers.values())} holds dates or day numbers. "
            "Name the time column with time=, and give date_format= if its dates are unusual."
        )

    def _one_of(self, candidates: list[int], line_list: bool) -> int:
        headers = self._table.headers
        # A column of notes may hold a few dates; a time is in every row, except in a line list.
        if len(candidates) > 1 and not line_list:
            whole = [i for i in candidates if self.column(i).of_kind("number", "date").all()]
            candidates = whole or candidates
        plain = [i for i in candidates if headers[i].lower() in ("time", "date")]
        if len(candidates := plain or candidates) > 1:
            names = [headers[index] for index in candidates]
            raise InputError(f"any of the columns {names} could be the time. Choose with time=.")
        return candidates[0]

    def _calendar(self, weeks: str | None) -> list[int]:
        """The columns of the year and its parts, if they make the date."""
        parts = {meaning(self._table.headers[index]): index for index in self.named}
        if "year" not in parts:
            return []
        year = parts["year"]
        if weeks and "week" in parts and self._is_part_of_year(parts["week"], "week"):
            return [year, parts["week"]]
        units = ["month", "day"] if "day" in parts else ["week" if "week" in parts else "month"]
        if not parts.keys() >= set(units):
            return []
        clock = [year, *(parts[unit] for unit in units)]
        if "day" not in parts:
            told = "mmwr" in self._table.headers[clock[1]].lower()
            if not (told or self.varying([year])) or not self._is_part_of_year(clock[1], units[0]):
                return []
        unsure = units == ["week"] or not self.column(year).matches(r"\d{4}").all()
        if unsure and "time" in parts and self._follows(parts["time"], clock):
            return [parts["time"]]
        return clock

    def _is_part_of_year(self, index: int, unit: str) -> bool:
        return not (values(self.column(index), ".") > _CYCLES[unit][1]).any()

    def _follows(self, index: int, clock: list[int]) -> bool:
        """Whether a column rises with the calendar, and only with it."""
        time, *parts = (_either_way(self.column(i)) for i in (index, *clock))
        order = np.lexsort(parts[::-1])
        later = np.diff(np.array(parts)[:, order]).any(axis=0)
        return bool((np.sign(np.diff(time[order])) == later).all())


def joined(parts: list[Column], weeks: str | None) -> Column:
    """The columns of a year and its parts, as one column of dates."""
    if len(parts) == 1:
        return parts[0]
    unit = meaning(parts[1].header)
    if len(parts) == 2 and not weeks and unit not in ("week", "month"):
        raise InputError(
            f"column {parts[1].header!r} may count weeks or months. Name it 'week' or 'month', "
            "and give it after the year in time=. For quarters, add a column of dates."
        )
    if len(parts) == 2 and (short := parts[0].matches(r"\d\d?")).any():
        raise InputError(f"{parts[0].at(int(short.argmax()))} is no whole year. Write it in full.")
    weekly = len(parts) == 2 and unit != "month"
    # A spreadsheet may have written 2020 as 2020.0 or 2,020.
    whole = [
        pc.replace_substring_regex(part.texts, r"[.,]0{1,2}$|^(\d)[.,' ](\d{3})$", r"\1\2")
        if not part.where(lambda cell: as_text(cell).isdecimal()).all()
        else part.texts
        for part in parts
    ]
    texts = pc.binary_join_element_wise(*whole, pa.scalar("-W" if weekly else "-", TEXT))
    return replace(parts[0], header="-".join(part.header for part in parts), texts=texts)


def _holds_serials(column: Column) -> bool:
    if meaning(column.header) != "date":
        return False
    serial = column.where(lambda cell: re.fullmatch(r"\d{5}([.,]\d*)?", as_text(cell)))
    return bool((serial | column.of_kind("gap")).all())


def read_times(
    column: Column, options: DateOptions, numbers: Callable[[Column], np.ndarray]
) -> Times:
    """The dates or the numbers in a column."""
    if (gaps := column.of_kind("gap")).any():
        raise InputError(
            f"row {column.rows[gaps.argmax()]} has no time in column {column.header!r}. "
            "Fill it in, or leave the row out with skip=."
        )
    if options.weeks and options.year is None and column.matches(r"\d\d?").all():
        raise InputError(f"{column.at(0)} is a week without its year. Give year=.")
    dated = options.date_format or options.weeks or column.main_kind != "number"
    if (dated and not (options.weeks and _holds_serials(column))) or is_compact(column):
        if options.weeks and options.year and column.matches(r"\d\d?").all():
            _require_steady_count(replace(column, header="week"), numbers(column))
        return read_dates(column, options)
    if (slips := ~column.of_kind("number")).any():
        raise InputError(
            f"{column.at(int(slips.argmax()))} is not a number, as the other times are. "
            "Correct it, or leave the row out with skip=."
        )
    days = numbers(column)
    if meaning(column.header) == "date" and _SERIALS[0] <= days.min() <= days.max() <= _SERIALS[1]:
        return Times(from_serials(days, options.day_zero))
    _require_steady_count(column, days)
    return Times(days)


def _require_steady_count(column: Column, times: np.ndarray) -> None:
    """Refuse numbers that follow the calendar, and so do not measure time across its turn."""
    unit = meaning(column.header)
    if unit not in ("time", "hour", "day") and column.all_match(_YEAR_AND_PART):
        raise InputError(
            f"{column.at(0)} looks like a year with a week or a month. {say_which('%G%V')}; "
            "for months, date_format='%Y%m'."
        )
    if unit in ("week", "month") and column.all_match(_YEAR_DOT_PART):
        advice = say_which("%G.%V") if unit == "week" else "Give date_format='%Y.%m'"
        if not column.matches(r".*\d\d").all():
            advice = f"Its {unit} has lost a figure, so 1 may be 10. Write it with two"
        raise InputError(f"{column.at(0)} looks like a year with a {unit}. {advice}.")
    # Each series of a long table has the same times.
    places = np.sort(np.unique(times, return_index=True)[1]) if unit in _CYCLES else slice(None)
    rows = np.arange(len(times))[places]
    times = times[places]
    yearly = unit == "day" and times.max() in _DAYS_IN_A_YEAR
    if unit not in _CYCLES or not (yearly or _CYCLES[unit][0] <= times.max() <= _CYCLES[unit][1]):
        return
    for order in (slice(None), slice(None, None, -1)):  # the newest row may come first
        ordered = times[order]
        drops = np.flatnonzero(np.diff(ordered) < 0)
        if len(drops) != 1 or ordered[-1] >= ordered[0]:
            continue
        # Rows that are merely out of order leave no hole between the last and the first.
        hole = ordered[0] - ordered[-1] > np.diff(ordered).max(initial=1)
        if ordered[drops[0] + 1] <= _FIRST_OF_CYCLE and (hole or unit != "day"):
            raise InputError(
                f"{column.at(rows[order][drops[0] + 1])} seems to begin a new "
                f"{'month' if unit == 'day' and not yearly else 'year'}. Add the year, write "
                "dates, or count on past the turn. If the rows are only out of order, sort them."
            )


def _either_way(column: Column) -> np.ndarray:
    point = values(column, ".")
    return np.where(np.isnan(point), values(column, ","), point) if np.isnan(point).any() else point


def _steps(column: Column, ordered: bool) -> np.ndarray:
    found = _either_way(column)
    found = found[~np.isnan(found)]
    return np.diff(np.sort(found) if ordered else found)


def _evenly_spaced(column: Column) -> bool:
    """Distinct numbers, most of them one step apart; a few rows may be absent."""
    steps = _steps(column, ordered=True)
    if len(steps) < max(_FEWEST_STEPS, len(column) - 1) or steps.min() <= 0:
        return False
    return bool(np.isclose(steps, steps.min()).mean() > 2 / 3)


def _rising(column: Column) -> bool:
    steps = _steps(column, ordered=False)
    return len(steps) == len(column) - 1 and bool((steps > 0).all())
