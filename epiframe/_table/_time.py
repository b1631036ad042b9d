"""Which column holds the time: dates first, then numbers named like a time, then even steps."""

import re

import numpy as np

from epiframe._errors import InputError, warn
from epiframe._table._cells import Column, is_value, main_kind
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
    """The index of the time column, or those of the year, month and day if they stand apart."""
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
