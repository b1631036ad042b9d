"""Numbers as people write them, with a decimal point or comma and with thousands separators.

Each cell is read under both conventions. Cells that allow only one settle their column, and
such columns settle the rest of the table.
"""

import math
import re
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from epiframe._errors import InputError, warn
from epiframe._table._cells import DASHES, Cell, Column, as_text, kind


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}([{thousands}' ])\d{{3}}(?:\1\d{{3}})*"
    lakhs = rf"[1-9]\d?(?:[{thousands}]\d\d)+[{thousands}]\d{{3}}"
    body = rf"(?:{grouped}|{lakhs}|\d+)(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"[-+]?(?:{body})(?:[eE][-+]?\d+)? ?%?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PYTHON = {".": str.maketrans("", "", ",' %"), ",": str.maketrans(",", ".", ".' %")}


def number(cell: Cell, decimal: str) -> float | None:
    """The number in a cell under one convention, or None if it holds none."""
    if not isinstance(cell, str):
        return cell
    if not _PATTERNS[decimal].fullmatch(cell):
        return None
    value = float(cell.translate(_TO_PYTHON[decimal]))
    if not math.isfinite(value):
        return None
    return value / 100 if cell.endswith("%") else value


def _marked(cells: Iterable[Cell]) -> Iterable[tuple[int, float | None, float | None]]:
    """The index and the two readings of each cell whose convention matters."""
    for index, cell in enumerate(cells):
        if isinstance(cell, str) and ("." in cell or "," in cell):
            point = number(cell, ".")
            comma = number(cell, ",")
            if point != comma:
                yield index, point, comma


def evident_marks(cells: Iterable[Cell]) -> set[str]:
    """The decimal marks that some cell proves, as 0,5 and 1.234,5 prove the comma."""
    readings = _marked(cells)
    return {"," if point is None else "." for _, point, comma in readings if None in (point, comma)}


def decimal_mark(column: Column, elsewhere: set[str], separator: str | None) -> str:
    """A column's decimal mark, given the marks that are evident in the whole table."""
    marked = list(_marked(column.cells))
    points = [index for index, _, comma in marked if comma is None]
    commas = [index for index, point, _ in marked if point is None]
    if points and commas:
        raise InputError(
            f"{column.at(commas[0])} has a decimal comma, but {column.at(points[0])} has a "
            "decimal point. Correct one of them."
        )
    if commas or points or not marked:
        return "," if commas else "."
    if len(elsewhere) == 1:
        return next(iter(elsewhere))
    return _unproven_mark(column, [index for index, _, _ in marked], separator)


def _unproven_mark(column: Column, doubtful: list[int], separator: str | None) -> str:
    """The mark of a column in which every marked cell is like 1,234 or 1.234."""
    first = column.cells[doubtful[0]]
    mark, other = (",", ".") if "," in as_text(first) else (".", ",")
    plain = [abs(float(cell)) for cell in column.cells if as_text(cell).isdecimal()]
    whole = max(plain, default=0.0)
    least = min(abs(number(column.cells[index], other) or 0.0) for index in doubtful)
    # Counts that pass from 950 to 1.020 have grown by a tenth, not shrunk a thousandfold.
    grown = least / math.sqrt(1000) < whole
    # Whatever writes the number 3 bare would not write 2.25 as 2.250.
    padded = bool(plain) and any(as_text(column.cells[index]).endswith("0") for index in doubtful)
    if separator == "," and mark == ".":
        if not (grown and whole < 1000):
            return "."  # the plain CSV that programs write
    elif separator == "," and plain and whole < 1000:
        return "."
    elif separator == "," or ((grown or padded) and whole < 1000):
        warn(
            f"In the table, {column.at(doubtful[0])} was read as {number(first, other):g}, "
            f"with a thousands separator. Give decimal={other!r} to confirm that, "
            f"or decimal={mark!r} if it is a fraction."
        )
        return other
    raise InputError(
        f"{column.at(doubtful[0])} is ambiguous: it is {number(first, '.'):g} with a decimal "
        f"point and {number(first, ','):g} with a decimal comma. Give decimal='.' or decimal=','."
    )


def read_numbers(column: Column, decimal: str) -> NDArray[np.float64]:
    """A column as floats, with NaN in its gaps."""
    values = np.full(len(column.cells), np.nan)
    for index, cell in enumerate(column.cells):
        if (value := number(cell, decimal)) is not None:
            values[index] = value
        elif kind(cell) == "number":
            raise InputError(
                f"{column.at(index)} is not a number with the decimal mark {decimal!r}. "
                "Correct it, or give decimal=."
            )
        elif kind(cell) != "gap":
            raise InputError(
                f"{column.at(index)} is text in a column of numbers. Correct it, read it as a "
                "gap with missing=, or leave the column out with columns=."
            )
    percent = np.array([as_text(cell).endswith("%") for cell in column.cells])
    if percent.any() and (bare := np.flatnonzero(~percent & (np.abs(values) > 0))).size:
        raise InputError(
            f"{column.at(bare[0])} has no % sign, though others in its column do. "
            "Write them all one way."
        )
    if dashes := [index for index, cell in enumerate(column.cells) if cell in DASHES]:
        warn(
            f"In the table, {column.at(dashes[0])} was read as a gap, but some reports print a "
            f"dash for zero. Write 0, or give missing={column.cells[dashes[0]]!r} to confirm."
        )
    return values
