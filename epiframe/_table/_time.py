"""Which column holds the time: dates first, then numbers named like a time, then even steps."""

import re

import numpy as np

from epiframe._errors import InputError, warn
from epiframe._table._cells import Column, as_text, is_value, main_kind
from epiframe._table._dates import is_compact
from epiframe._table._layout import SAMPLE_ROWS, Table, is_remark, unnamed
from epiframe._table._numbers import number

_TIME_WORDS = {
    "date": "date dates datum fecha data",
    "time": "time times t zeit temps tiempo tempo",
    "hour": "hour hours",
    "day": "day days tag tage jour jours dia día dias días giorno dag",
    "week": "week weeks wk epiweek woche kw semaine semana settimana",
    "month": "month months monat mois mes mês mese maand",
    "year": "year years jahr année annee año ano anno jaar",
}
_MEANINGS = {word: meaning for meaning, words in _TIME_WORDS.items() for word in words.split()}
_QUALIFIERS = frozenset({"report", "reporting", "onset", "epi", "iso", "study", "outbreak"})
UNITS = ("hour", "day", "week", "month", "year")
# The least and the most that the last number before a turn of the calendar can be.
_CYCLES = {"day": (28, 31), "week": (50, 53), "month": (12, 12)}
_FIRST_OF_CYCLE = 3
_DAYS_IN_A_YEAR = (365, 366)
_YEAR_DOT_PART = re.compile(r"(19|20)\d\d[.,]\d\d?")
_YEAR_AND_PART = re.compile(r"(19|20)\d\d(0[1-9]|[1-4]\d|5[0-3])")
_FEWEST_STEPS = 2  # any two numbers are evenly spaced


def _words(header: str) -> list[str]:
    return [word for word in re.findall(r"[^\W_]+", header.lower()) if word not in _QUALIFIERS]


def meaning(header: str) -> str | None:
    """What a header says that its column is: ``"date"``, ``"time"``, one of `UNITS`, or None."""
    words = _words(header)
    if not words or words[0] not in _MEANINGS or (words[0] in ("t", "data") and words[1:]):
        return None
    meanings = [_MEANINGS[word] for word in words if word in _MEANINGS]
    return meanings[-1] if meanings[0] == "time" else meanings[0]  # "time (days)"


def find_time(table: Table) -> list[int]:
    """The index of the time column, or those of the year and its parts if they stand apart."""
    body = [row for row in table.body if not is_remark(row) and any(map(is_value, row.cells))]
    sample = table._replace(body=body or table.body)
    columns = {index: sample.column(index) for index in table.headers}
    kinds = {index: main_kind(column.cells[:SAMPLE_ROWS]) for index, column in columns.items()}
    numeric = [index for index in columns if kinds[index] == "number"]
    dated = [i for i in columns if kinds[i] == "date" or (i in numeric and is_compact(columns[i]))]
    named = [index for index in numeric if meaning(table.headers[index]) is not None]
    parts = {meaning(table.headers[index]): index for index in named}

    def varying(indices: list[int]) -> list[int]:
        return [index for index in indices if len(set(columns[index].cells) - {""}) > 1]

    if not varying(dated) and {"year", "month", "day"} <= parts.keys():
        return [parts["year"], parts["month"], parts["day"]]
    if not varying(dated) and "year" in parts and "day" not in parts and varying([parts["year"]]):
        for unit in ("week", "month"):
            if unit in parts and _is_part_of_year(columns[parts[unit]], unit):
                return [parts["year"], parts[unit]]
    even = [index for index in numeric if _evenly_spaced(columns[index])]
    even = [index for index in even if table.headers[index] != unnamed(index)] or even
    # "Days in hospital" is no time, though "day of outbreak" is: a longer name must count up too.
    named = [
        i for i in named if i in even or len(_words(table.headers[i])) == 1 or _rising(columns[i])
    ]
    candidates = varying(dated) or varying(named) or dated or named or even
    if len(candidates) > 1:  # a column of notes may hold a few dates; a time is in every row
        whole = [i for i in candidates if all(map(is_value, columns[i].cells))]
        candidates = whole or candidates
    if len(candidates) > 1:
        plain = [i for i in candidates if table.headers[i].lower() in ("time", "date")]
        candidates = plain or candidates
    if len(candidates) == 1:
        return candidates
    if candidates:
        headers = [table.headers[index] for index in candidates]
        raise InputError(f"any of the columns {headers} could be the time. Choose with time=.")
    first = min(columns)
    if [index for index in numeric if _rising(columns[index])] == [first]:
        warn(
            f"The table's first column, {table.headers[first]!r}, was taken as the time because "
            "it alone rises. Name the time column with time= to be sure."
        )
        return [first]
    raise InputError(
        f"none of the columns {list(table.headers.values())} holds dates or day numbers. "
        "Name the time column with time=, and give date_format= if its dates are unusual."
    )


def joined(parts: list[Column]) -> Column:
    """The columns of a year and its parts, as one column of dates."""
    if len(parts) == 2 and meaning(parts[1].header) not in ("week", "month"):
        raise InputError(
            f"column {parts[1].header!r} may count weeks or months. Name it 'week' or 'month', "
            "and give it after the year in time=."
        )
    weekly = meaning(parts[-1].header) == "week"
    rows = zip(*(part.cells for part in parts), strict=True)
    cells = [("-W" if weekly else "-").join(map(as_text, row)) for row in rows]
    return Column("-".join(part.header for part in parts), [*cells], parts[0].rows)


def require_steady_count(column: Column, times: np.ndarray) -> None:
    """Refuse numbers that follow the calendar, and so do not measure time across its turn."""
    unit = meaning(column.header)
    if unit not in ("time", "hour", "day") and all(
        _YEAR_AND_PART.fullmatch(as_text(cell)) for cell in column.cells
    ):
        raise InputError(
            f"{column.at(0)} looks like a year with a week or a month. Give date_format='%G%V' "
            "for ISO weeks, or date_format='%Y%m' for months."
        )
    if unit in ("week", "month") and all(map(_YEAR_DOT_PART.fullmatch, map(as_text, column.cells))):
        raise InputError(
            f"{column.at(0)} looks like a year with a {unit}. Give date_format="
            + ("'%G.%V' for ISO weeks." if unit == "week" else "'%Y.%m'.")
        )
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
                f"{column.at(np.arange(len(times))[order][drops[0] + 1])} seems to begin a new "
                f"{'month' if unit == 'day' and not yearly else 'year'}. Add the year, write "
                "dates, or count on past the turn. If the rows are only out of order, sort them."
            )


def _is_part_of_year(column: Column, unit: str) -> bool:
    texts = map(as_text, column.cells)
    return all(int(text) <= _CYCLES[unit][1] for text in texts if text.isdecimal())


def _steps(column: Column, ordered: bool) -> np.ndarray:
    read = (number(cell, ".") or number(cell, ",") for cell in column.cells)
    values = [value for value in read if value is not None]
    return np.diff(sorted(values) if ordered else values)


def _evenly_spaced(column: Column) -> bool:
    """Distinct numbers, most of them one step apart; a few rows may be absent."""
    steps = _steps(column, ordered=True)
    if len(steps) < max(_FEWEST_STEPS, len(column.cells) - 1) or steps.min() <= 0:
        return False
    return bool(np.isclose(steps, steps.min()).mean() > 2 / 3)


def _rising(column: Column) -> bool:
    steps = _steps(column, ordered=False)
    return len(steps) == len(column.cells) - 1 and bool((steps > 0).all())
