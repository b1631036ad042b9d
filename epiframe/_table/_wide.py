"""A table whose times run across the header, with a row for each series."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa

from epiframe._errors import InputError
from epiframe._table._cells import kind
from epiframe._table._layout import Table, is_remark, numbered_periods
from epiframe._table._sheet import TEXT, Column
from epiframe._table._time import UNITS, Candidates, meaning

# R makes X1.22.20 of the header 1/22/20, and the World Bank writes 2000 [YR2000].
_TRIMMINGS = re.compile(r"^X(?=\d+\.\d+\.\d+$|\d{4}$)| \[YR\d{4}\]$")
_COUNTED = re.compile(r"([^\W\d]+)[ _.]?(\d+)")  # Week 3
_FEWEST_COUNTED = 3


def times_across(table: Table, weeks: str | None) -> tuple[list[int], Column] | None:
    """The columns whose headers are times, and those times; unless a column holds the time."""
    indices = list(table.headers)
    texts = [_TRIMMINGS.sub("", header) for header in table.headers.values()]
    places = [i for i, text in enumerate(texts) if kind(text) == "date"]
    title = "date"
    if weeks and len(places) < 2:
        places = [i for i, text in enumerate(texts) if re.fullmatch(r"\d{4}\D{0,3}\d\d", text)]
    dated = len(places) > 1
    if not dated and (places := numbered_periods(texts)):
        dated = len(texts[places[0]]) > len("2020")
        title = "date" if dated else "year"
    if not places:
        found = {i: m for i, text in enumerate(texts) if (m := _COUNTED.fullmatch(text))}
        units = {meaning(match[1]) for match in found.values()}
        if len(found) < _FEWEST_COUNTED or len(units) > 1 or (title := str(*units)) not in UNITS:
            return None
        places = list(found)
        texts = [found[i][2] if i in found else text for i, text in enumerate(texts)]
    across = [indices[place] for place in places]
    others = Candidates(table, set(across))
    named = [i for i in others.named if table.headers[i].isalpha()]
    if others.varying(others.dated + named) or (not dated and others.any_even()):
        return None
    for index in others.numeric:
        if dated and re.match(r"\d+\D+\d", header := table.headers[index]):
            raise InputError(f"the header {header!r} is not a date, as the others are. Correct it.")
    stamps = pa.array([texts[place] for place in places], TEXT)
    numbers = [f"{index + 1}" for index in across]
    return across, Column(title, stamps, np.full(len(across), table.top), numbers)


def series_rows(table: Table, across: list[int], by: list[int]) -> Table:
    """The table without its notes."""
    wanted = replace(table.body, columns=[table.body.columns[i] for i in across]).filled()
    notes = np.flatnonzero(table.notes())
    for place, row in zip(notes, table.rows(notes), strict=True):
        labelled = all(row.cell(index) != "" for index in by)
        if is_remark(row) and not (labelled and _is_series(row.cells, across)):
            wanted[place] = False
    return table.take(wanted)


def _is_series(cells: list[str | float], across: list[int]) -> bool:
    """A label may open as a remark does: Total is a series, and so is "Cases: new"."""
    kinds = [kind(cells[index]) for index in across if index < len(cells)]
    return 2 * kinds.count("number") > len(across) and not str(cells[0]).startswith("#")


def stacked(table: Table, across: list[int]) -> Column:
    """Those columns, end to end."""
    texts = pa.concat_arrays([table.body.columns[index] for index in across])
    rows = np.tile(table.body.numbers, len(across))
    headers = [table.headers[index] for index in across]
    return table.missing.in_column(Column("value", texts, rows, headers))
