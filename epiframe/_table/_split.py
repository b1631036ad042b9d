"""From text to cells. Arrow splits the rows of the usual length, and Python's `csv` the others."""

import csv
import io
import re
from collections import Counter
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from epiframe._errors import InputError
from epiframe._numerics._memory import require_memory
from epiframe._progress import look_up
from epiframe._table._cells import FIGURES_DATE, Row, as_text, is_value, tidy
from epiframe._table._sheet import TEXT, Sheet, as_mask

_SEPARATORS = ("\t", ";", ",", "|", " ")
_SAMPLE_BYTES = 20_000  # enough to get past any title and see the body
_SAMPLE_LINES = 8  # and at least these, since a header of dates is long
_BLOCK_BYTES = 1 << 24  # no row may be longer
_BYTES_OF_A_CELL = 24  # beside its text


def split(text: bytes, separator: str | None) -> tuple[Sheet, str]:
    """The cells of UTF-8 text, and its separator."""
    if b"\r" in text:
        text = text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if declared := re.match(rb'(?i)"?sep=(.)"?[,;\t]*(?=\n)', text):
        separator = separator or declared[1].decode()
        text = text[declared.end() :]
    head = b"\n".join(text[: 50 * _SAMPLE_BYTES].split(b"\n", _SAMPLE_LINES)[:_SAMPLE_LINES])
    sample = text[: max(len(head), _SAMPLE_BYTES)].decode(errors="ignore")
    separator = separator or max(_SEPARATORS, key=lambda one: _yield(sample, one))
    widths = Counter(len(row) for row in _rows(sample, separator) if len(row) > 1)
    width = max(widths, key=lambda count: count * widths[count], default=1)
    sheet = _in_bulk(text, separator, width)
    if b'"' in text and text.count(b"\n", 0, -1) >= len(sheet):
        sheet = _numbered_by_line(sheet, separator)
    return Sheet(list(map(_tidied, sheet.columns)), sheet.numbers, sheet.widths), separator


def _rows(text: str, separator: str) -> list[list[str]]:
    lines = (line.strip(" \n") + "\n" for line in io.StringIO(text))
    try:
        return list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return []


def _yield(sample: str, separator: str) -> int:
    """How much of a text turns into numbers and dates when it is split at a separator."""
    digits: Counter[int] = Counter()
    for row in (row for row in _rows(sample, separator) if len(row) > 1):
        if not FIGURES_DATE.fullmatch(" ".join(row)) or separator != " ":  # a date and its hour
            digits[len(row)] += sum(map(str.isdigit, "".join(filter(is_value, map(tidy, row)))))
    # Spaces also split a title, whose numbers must not tip the choice.
    return max(digits.values(), default=0) if separator == " " else digits.total()


def _in_bulk(text: bytes, separator: str, width: int) -> Sheet:
    """Every row, empty ones too, numbered from 1."""
    from pyarrow import csv as arrow

    if separator == " ":
        text = re.sub(rb"  +", b" ", text).replace(b"\n ", b"\n").replace(b" \n", b"\n").strip(b" ")
    elif not separator.isascii():
        text = text.replace(separator.encode(), b"\x1f")
        separator = "\x1f"
    if separator != " " and b' "' in text:  # Arrow sees a quote only at the very start of a cell.
        text = re.sub(rb'(?m)(^|%s) +"' % re.escape(separator.encode()), rb'\1"', text)
    others: list[Any] = []

    def set_aside(row: Any) -> str:
        others.append(row)
        return "skip"

    # Arrow's threads may let go of the text late, and must not need Python to do so.
    own = pa.BufferOutputStream()
    own.write(text)
    own.write(b"\n" * (not text.endswith(b"\n")))
    names = list(map(str, range(width)))
    try:
        table = arrow.read_csv(
            own.getvalue(),
            arrow.ReadOptions(use_threads=False, block_size=_BLOCK_BYTES, column_names=names),
            arrow.ParseOptions(
                delimiter=separator,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=set_aside,
            ),
            arrow.ConvertOptions(check_utf8=False, column_types=dict.fromkeys(names, TEXT)),
        )
    except pa.ArrowInvalid as error:
        raise InputError(f"the rows cannot be split ({error}). Check the quotes.") from None
    rows = [Row(row.number, _cells(row.text, separator, row.number)) for row in others]
    return _merged([column.combine_chunks() for column in table.columns], rows)


def _cells(text: str, separator: str, number: int) -> list[Any]:
    if '"' not in text:
        return text.split(separator)
    if not (rows := _rows(text, separator)):
        raise InputError(f"row {number} opens a quote that it does not close. Close it.")
    return rows[0]


def _merged(usual: list[pa.Array], rows: list[Row]) -> Sheet:
    count = len(usual[0]) + len(rows)
    numbers = np.arange(1, count + 1)
    widths = np.full(count, len(usual))
    if not rows:
        return Sheet(usual, numbers, widths)
    width = max(len(usual), *(len(row.cells) for row in rows))
    remedy = "Check the separator and the quotes."
    require_memory(_BYTES_OF_A_CELL * count * width, f"{count:,} rows of {width:,} cells", remedy)
    others = Sheet.of(rows)
    widths[others.numbers - 1] = others.widths
    order = np.argsort(np.append(np.delete(numbers, others.numbers - 1), others.numbers))
    parts = [
        [*part, *[pa.repeat(pa.scalar("", TEXT), len(part[0]))] * (width - len(part))]
        for part in (usual, others.columns)
    ]
    columns = [pa.concat_arrays(pair).take(order) for pair in zip(*parts, strict=True)]
    return Sheet(columns, numbers, widths)


def _numbered_by_line(sheet: Sheet, separator: str) -> Sheet:
    """A cell may hold several lines, but not rows of data: a stray quote has swallowed those."""
    breaks = np.sum([pc.count_substring(texts, "\n") for texts in sheet.columns], axis=0)
    sheet = Sheet(sheet.columns, sheet.numbers + np.cumsum(breaks) - breaks, sheet.widths)
    for number, cells in sheet.rows(np.flatnonzero(breaks)):
        for line in (line for cell in cells for line in as_text(cell).split("\n")[1:]):
            parts = [tidy(part) for part in line.split(separator)]
            if len(parts) >= max(len(cells), 2) and any(map(is_value, parts)):
                raise InputError(f"row {number} opens a quote that it does not close. Close it.")
    return sheet


def _tidied(texts: pa.Array) -> pa.Array:
    look_up()
    content = np.frombuffer(texts.buffers()[2] or b"", np.uint8)
    if not len(content) or (content.min() > ord(" ") and content.max() <= ord("~")):
        return texts
    spaces = content == ord(" ")
    texts = pc.ascii_trim_whitespace(texts)
    if (
        content.min() >= ord(" ")
        and content.max() <= ord("~")
        and not (spaces[1:] & spaces[:-1]).any()
    ):
        return texts
    encoded = texts.dictionary_encode()
    distinct = encoded.dictionary
    untidy = pc.match_substring_regex(distinct, "[^ -~]|  ")
    if as_mask(untidy).any():
        tidied = pa.array(map(tidy, distinct.filter(untidy).to_pylist()), TEXT)
        distinct = pc.replace_with_mask(distinct, untidy, tidied)
    return distinct.take(encoded.indices)
