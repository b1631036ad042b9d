"""Numbers as people write them, with a decimal point or comma and with thousands separators.

Each cell is read under both conventions. Cells that allow only one settle their column, and
such columns settle the rest of the table.
"""

import math
import re
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from epiframe._errors import InputError, warn
from epiframe._table._cells import (
    DASHES,
    Cell,
    Row,
    as_text,
    is_bound,
    is_mark,
    kind,
    main_kind,
    tidy,
)
from epiframe._table._sheet import SAMPLE_ROWS, STORED, TEXT, Column, as_mask

_MOST_MARKS = 3  # More kinds of text than this are labels, such as age groups.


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


def values(column: Column, decimal: str) -> NDArray[np.float64]:
    """`number` of every cell, with NaN for None."""
    found = np.full(len(column), np.nan)
    exact = column.where(lambda cell: not isinstance(cell, str))
    written = column.where(
        lambda cell: isinstance(cell, str) and _PATTERNS[decimal].fullmatch(cell)
    )
    if exact.any():
        found[exact] = pc.utf8_ltrim(column.take(exact).texts, STORED).cast(pa.float64())
    texts = column.take(written).texts
    used = set("".join(map(as_text, column.examples)))
    for code, new in (_TO_PYTHON[decimal] | {ord("+"): None}).items():
        if chr(code) in used and new is None:
            texts = pc.replace_substring(texts, chr(code), "")
    if decimal != ".":
        texts = pc.replace_substring(texts, decimal, ".")
    try:
        found[written] = texts.cast(pa.float64())
    except pa.ArrowInvalid:  # the digits of another script
        found[written] = list(map(float, texts.to_pylist()))
    if "%" in used:
        found[column.where(_is_percentage)] /= 100
    return np.where(np.isinf(found), np.nan, found)


def _is_percentage(cell: Cell) -> bool:
    return as_text(cell).endswith("%")


def _proof(cell: Cell) -> str | None:
    """The decimal mark that a cell proves, as 0,5 does; "" for one like 1,234; else None."""
    if not isinstance(cell, str) or not ("." in cell or "," in cell):
        return None
    marks = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(cell)]
    return None if not marks else marks[0] if len(marks) == 1 else ""


def evident_marks(columns: Iterable[Column]) -> set[str]:
    """The decimal marks that some cell proves."""
    figures = (column.take(column.matches(r"[-+.,\pN].*")) for column in columns)
    return {mark for column in figures for cell in column.examples if (mark := _proof(cell))}


def decimal_mark(column: Column, elsewhere: Callable[[], set[str]], separator: str | None) -> str:
    """A column's decimal mark, given the marks that are evident in the whole table."""
    proofs = list(map(_proof, column.examples))
    if "." in proofs and "," in proofs:
        comma, point = (column.at(column.shapes.first[proofs.index(mark)]) for mark in ",.")
        raise InputError(
            f"{comma} has a decimal comma, but {point} has a decimal point. Correct one of them."
        )
    if "," in proofs or "." in proofs or "" not in proofs:
        return "," if "," in proofs else "."
    if len(marks := elsewhere()) == 1:
        return next(iter(marks))
    return _unproven_mark(column, separator)


def _unproven_mark(column: Column, separator: str | None) -> str:
    """The mark of a column in which every marked cell is like 1,234 or 1.234."""
    doubtful = column.where(lambda cell: _proof(cell) == "")
    index = int(doubtful.argmax())
    first = column.cell(index)
    mark, other = (",", ".") if "," in as_text(first) else (".", ",")
    sizes = np.abs(values(column, other))
    plain = column.where(lambda cell: as_text(cell).isdecimal())
    whole = sizes[plain].max(initial=0.0)
    # Counts that pass from 950 to 1.020 have grown by a tenth, not shrunk a thousandfold.
    grown = sizes[doubtful].min() / math.sqrt(1000) < whole
    # Whatever writes the number 3 bare would not write 2.25 as 2.250.
    padded = plain.any() and column.take(doubtful).matches(".*0").any()
    if separator == "," and mark == ".":
        if not (grown and whole < 1000):
            return "."  # the plain CSV that programs write
    elif separator == "," and plain.any() and whole < 1000:
        return "."
    elif separator == "," or ((grown or padded) and whole < 1000):
        warn(
            f"In the table, {column.at(index)} was read as {number(first, other):g}, "
            f"with a thousands separator. Give decimal={other!r} to confirm that, "
            f"or decimal={mark!r} if it is a fraction."
        )
        return other
    raise InputError(
        f"{column.at(index)} is ambiguous: it is {number(first, '.'):g} with a decimal "
        f"point and {number(first, ','):g} with a decimal comma. Give decimal='.' or decimal=','."
    )


def holds_numbers(column: Column) -> bool:
    """Whether a column is of numbers, even if marks stand for most of them."""
    sample = column.sample
    if main_kind(sample) == "text" and len(set(sample)) > SAMPLE_ROWS / 4:
        return False  # names or notes, whose shapes are too many to look at
    if column.main_kind in ("number", "gap"):
        return True
    if column.of_kind("date").any():
        return False
    words = column.take(column.of_kind("text"))
    if len(words.distinct.first) > _MOST_MARKS:
        return False
    texts = words.cells(words.distinct.first)
    count = len(column.take(column.of_kind("number")).distinct.first)
    if not count:
        return len(texts) == 1 and is_bound(texts[0])
    return all(map(is_mark, texts)) or len(texts) == 1 < count


def read_numbers(column: Column, decimal: str) -> NDArray[np.float64]:
    """A column as floats, with NaN in its gaps."""
    found = values(column, decimal)
    if (bad := np.isnan(found) & ~column.of_kind("gap")).any():
        index = int(bad.argmax())
        if kind(column.cell(index)) == "number":
            raise InputError(
                f"{column.at(index)} is not a number with the decimal mark {decimal!r}. "
                "Correct it, or give decimal=."
            )
        raise InputError(
            f"{column.at(index)} is text in a column of numbers. Correct it, read it as a "
            "gap with missing=, or leave the column out with columns=."
        )
    percent = column.where(_is_percentage)
    if percent.any() and (bare := ~percent & (np.abs(found) > 0)).any():
        raise InputError(
            f"{column.at(int(bare.argmax()))} has no % sign, though others in its column do. "
            "Write them all one way."
        )
    if (dashes := column.where(DASHES.__contains__)).any():
        index = int(dashes.argmax())
        warn(
            f"In the table, {column.at(index)} was read as a gap, but some reports print a "
            f"dash for zero. Write 0, or give missing={column.cell(index)!r} to confirm."
        )
    return found


class Missing:
    """The user's own marks for a gap. It makes them NA."""

    def __init__(self, marks: Iterable[Cell]) -> None:
        self._marks = {tidy(as_text(mark)).lower() for mark in marks}
        self._codes = [code for mark in self._marks if (code := number(mark, ".")) is not None]

    def in_row(self, row: Row) -> Row:
        def is_gap(text: str) -> bool:
            return text.lower() in self._marks or number(text, ".") in self._codes

        if not self._marks:
            return row
        return Row(row.number, ["NA" if is_gap(as_text(cell)) else cell for cell in row.cells])

    def in_column(self, column: Column) -> Column:
        if not self._marks:
            return column
        gaps = as_mask(pc.is_in(pc.utf8_lower(column.texts), pa.array(self._marks, TEXT)))
        if self._codes:
            gaps = gaps | np.isin(values(column, "."), self._codes)
        return replace(column, texts=pc.if_else(gaps, pa.scalar("NA", TEXT), column.texts))
