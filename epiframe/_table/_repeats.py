"""Rows that share a time: what tells them apart, and how they are combined or counted."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from epiframe._errors import InputError, warn
from epiframe._numerics._memory import require_memory
from epiframe._table._cells import as_text, main_kind
from epiframe._table._dates import Times
from epiframe._table._layout import SUMMARY
from epiframe._table._sheet import Column, Groups

_IDENTIFIER = re.compile(
    r"(?i)(case|patient|person|record|row)?[ _.]?(id|no\.?|nr\.?|number|#)|case|patient"
)
_OF_A_PERSON = re.compile(r"(?i)\b(age|edad|alter|et[aà]|âge|lat\w*|lon\w*|id|code|zip)\b")
_EVERYONE = re.compile(r"(?i)(all|alle|overall|insgesamt|both|national|world)\b|0+\+$")
# Of the places that a long table's series and times make, it fills at least this share.
_FULL = 0.8
_SAME_SUM = 0.005  # A published total may hold a few cases that no part does.


def repeated_time(
    stamps: Column, moments: Groups, others: Sequence[Column], by: list[str]
) -> InputError:
    """The refusal of rows that share their time and keys, with the advice that fits the table."""
    again = int(np.flatnonzero(moments.first[moments.code] != np.arange(len(stamps)))[0])
    first = moments.first[moments.code[again]]
    return InputError(
        f"{stamps.at(again)} is repeated: row {stamps.rows[first]} has the same time. "
        + advice(moments, others, int(first), by, lines=True)
    )


def advice(moments: Groups, others: Sequence[Column], row: int, by: list[str], lines: bool) -> str:
    """What to do about repeated `moments`. Only if `lines` may the table be a line list."""
    varying = [c for c in others if len(moments.crossed(c.distinct).first) > len(moments.first)]
    if not varying and (others or not lines):
        counting = "; if each row is a case, repeated='count'" * (lines and not _measures(others))
        return f"The rows are the same. Remove one, or give repeated='first'{counting}."
    named = any(_IDENTIFIER.fullmatch(c.header) and len(c.distinct.first) == len(c) for c in others)
    keys, left = _keys(moments, varying)
    if lines and (not _measures(others) or (named and not _is_panel(moments, keys))):
        return "If each row is one case, as it seems, give repeated='count'."
    if keys and (left < 1 - _FULL or _is_panel(moments, keys)):
        headers = [column.header for column in keys]
        every = [*by, *headers]
        example = {column.header: as_text(column.cell(row)) for column in keys}
        return (
            f"The rows are told apart by {' and '.join(map(repr, headers))}. Keep one series, as "
            f"with where={example}, or all of them with by={every if every[1:] else every[0]!r}."
        )
    options = ["If the later row corrects the earlier, give repeated='last'"]
    options += ["if each row is one case, repeated='count'"] * lines
    if not keys:  # Labels might be those of totals.
        options.append("if they are parts of one count, repeated='sum'")
    return f"No column tells all such rows apart. {'; '.join(options)}."


def _measures(columns: Sequence[Column]) -> bool:
    """Whether any column may hold counts."""
    return any(
        main_kind(column.sample) == "number"
        and not _OF_A_PERSON.search(column.header.replace("_", " "))
        and not _IDENTIFIER.fullmatch(column.header)
        for column in columns
    )


def _keys(moments: Groups, varying: Sequence[Column]) -> tuple[list[Column], float]:
    """Few columns that tell the rows apart, and the share of rows that still repeat."""
    worded = [main_kind(column.sample) != "number" for column in varying]
    keys: list[Column] = []
    groups = moments
    for index in np.argsort(np.logical_not(worded), kind="stable"):
        column = varying[index]
        finer = groups.crossed(column.distinct)
        coded = worded[index] or (len(moments.first) > 1 and _is_panel(moments, [*keys, column]))
        if len(finer.first) > len(groups.first) and coded:
            keys.append(column)
            groups = finer
    for column in list(keys):
        rest = [other for other in keys if other is not column]
        if len(moments.crossed(*(other.distinct for other in rest)).first) == len(groups.first):
            keys = rest
    return keys, 1 - len(groups.first) / len(groups.code)


def _is_panel(moments: Groups, keys: Sequence[Column]) -> bool:
    """Whether nearly every series has one row at each time."""
    if not keys:
        return False
    series = keys[0].distinct.crossed(*(column.distinct for column in keys[1:]))
    filled = len(moments.crossed(series).first)
    return filled >= _FULL * max(len(series.first) * len(moments.first), len(series.code))


def combined(values: np.ndarray, moments: Groups, how: str) -> np.ndarray:
    """One value for each of the moments."""
    if how == "first":
        return values[moments.first]
    if how == "last":
        return values[_last(moments)]
    first = values[moments.first]
    if values.dtype.kind != "f":  # A label stays only if all the rows have it.
        return np.where(np.bincount(moments.code, values != first[moments.code]), "", first)
    if how == "sum":  # With a part missing it would pass for a low count, so it is a gap.
        return np.bincount(moments.code, values)
    return pd.Series(values).groupby(moments.code).mean().to_numpy()


def _last(moments: Groups) -> np.ndarray:
    last = np.zeros(len(moments.first), int)
    np.maximum.at(last, moments.code, np.arange(len(moments.code)))
    return last


def warn_of_absent(moments: Groups, labels: Sequence[Column]) -> None:
    """Warn of a sum that lacks a part, where nearly all have every one."""
    sizes = np.bincount(moments.code)
    keys = _keys(moments, labels)[0]
    if np.ptp(sizes) and _is_panel(moments, keys):
        short = moments.first[np.flatnonzero(sizes < sizes.max())]
        warn(
            f"In the table, {len(short)} sums have fewer rows than the others' {sizes.max()}, and "
            f"are too low unless the absent ones are 0. The first has row {keys[0].rows[short[0]]}."
        )


def warn_of_totals(
    moments: Groups, labels: Sequence[Column], values: Mapping[str, np.ndarray]
) -> None:
    """Warn of a sum that takes in a total beside its parts: by its name, or by its numbers."""
    counts = [np.nan_to_num(x) for x in values.values() if x.dtype.kind == "f"]
    for column in labels:
        groups = column.distinct
        if len(moments.crossed(groups).first) == len(moments.first):
            continue
        names = list(map(as_text, column.cells(groups.first)))
        totals = [i for i, name in enumerate(names) if SUMMARY.match(name) or _EVERYONE.match(name)]
        for count in counts:
            code = np.resize(groups.code, len(count))
            times = np.resize(moments.code, len(count)) + np.arange(len(count)) // len(
                column
            ) * len(moments.first)
            largest = int(np.bincount(code, count).argmax())
            own, rest = (np.bincount(times, count * m) for m in (code == largest, code != largest))
            same = np.abs(own - rest) <= _SAME_SUM * np.abs(own)
            if same.all() and len(np.unique(own)) > 1:
                totals.append(largest)
        if totals:
            warn(
                f"In the table, {column.at(groups.first[totals[0]])} seems to be a total of other "
                "rows, which the sum then counts twice. Choose the rows with where=."
            )


def every_period(times: Times) -> tuple[np.ndarray, np.ndarray]:
    """All the days, weeks or months from the first case to the last, and each case's among them."""
    values = times.values
    dated = values.dtype.kind == "M"
    unit = f"M8[{times.period.replace('W', 'D')}]"
    periods = values.astype(unit).astype(np.int64) if dated else np.floor(values)
    step = 7 if times.period == "W" else 1
    size = (periods.max() - periods.min()) // step + 1
    require_memory(32.0 * size, f"A count for each of {size:,.0f} times", "Check the times.")
    every = periods.min() + step * np.arange(int(size))
    places = ((periods - periods.min()) // step).astype(np.int64)
    return every.astype(unit).astype(values.dtype) if dated else every, places
