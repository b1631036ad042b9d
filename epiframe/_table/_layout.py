"""Where the table lies in a file: its header, a row of units, its body, and notes around it.

The body is told by its numbers and dates. The header is the fullest row of words above it.
"""

import re
from collections import Counter
from typing import NamedTuple

from epiframe._errors import InputError
from epiframe._table._cells import Column, Row, as_text, is_value, kind, main_kind

SAMPLE_ROWS = 500  # the kind of a column shows well within these

_UNIT = re.compile(
    r"(?i)[(\[].*[)\]]|%|n|#|units?|counts?|number|persons|people|per .*|.*\b(yy)?yy\b.*"
)
_SUMMARY = re.compile(r"(?i)(grand )?(total\w*|totaal|sum|summe|somme|suma|gesamt|mean|average)\b")
_COMMENT = re.compile(r"#(?![\w/]+[!?]$|#*$)")  # but not a spreadsheet's #REF! or ####
_CUT_NUMBER = re.compile(r",[1-9]\d{0,2},\d{3},")
_NOTE = re.compile(r"(?i)([*†] ?[^\W\d])|©|(notes?|sources?)\b|[^\d:]+:")


class Table(NamedTuple):
    """The named columns of a file, the unit of each, and the rows of its body."""

    headers: dict[int, str]
    units: dict[int, str]
    body: list[Row]

    def column(self, index: int) -> Column:
        """One column of the body."""
        cells = [row.cell(index) for row in self.body]
        return Column(self.headers[index], cells, [row.number for row in self.body])


def find_table(rows: list[Row], header: int | None, separator: str | None) -> Table:
    """Split rows into header and body. `header` is the header's row number, if it is known."""
    if not rows:
        raise InputError("the file is empty.")
    if header is None:
        top = _find_header(rows)
    elif (top := next((i for i, row in enumerate(rows) if row.number == header), -1)) < 0:
        raise InputError(f"header={header!r} is not a filled row. Rows count from 1.")
    names = rows[top]
    body = [row for row in rows[top + 1 :] if row.cells != rows[top].cells]
    units = {}
    if body and not _has_value(body[0]) and len(_filled(body[0])) <= len(names.cells):
        units = {i: as_text(body[0].cells[i]).strip("()[]") for i in _filled(body[0])}
        body = body[1:]
    if not any(map(_has_value, body)):
        raise InputError(f"there are no rows of data below the header in row {names.number}.")
    data = [row for row in body if _has_value(row) and not is_remark(row)]
    _require_aligned(names, data, separator)
    used = {i for row in data for i in _filled(row)} | set(_filled(names))
    headers = {i: as_text(names.cell(i)).strip() or unnamed(i) for i in sorted(used)}
    if len(headers) < 2:
        raise InputError(
            "only one column was found, but a table needs times and values. "
            "If it has several, give separator=."
        )
    return Table(headers, units, body)


def unnamed(index: int) -> str:
    """The name of a column whose header is empty."""
    return f"column {index + 1}"


def is_remark(row: Row) -> bool:
    """Whether a row opens as a footnote, a comment or a total does."""
    first = next((cell for cell in row.cells if kind(cell) != "gap"), "")
    openings = (_SUMMARY, _COMMENT, _NOTE)
    return kind(first) == "text" and any(form.match(as_text(first)) for form in openings)


def timed_rows(table: Table, time: int) -> Table:
    """The table without its totals and notes. A row with data but no time stays, to be refused."""
    last = max((row.number for row in table.body if is_value(row.cell(time))), default=0)

    def wanted(row: Row) -> bool:
        if is_value(row.cell(time)):
            return True
        if _COMMENT.match(as_text(row.cells[0])):
            return False
        if any(_SUMMARY.match(as_text(cell)) for cell in row.cells):
            return False
        if any(kind(cell) == "number" for cell in row.cells):
            return row.number < last or not is_remark(row)
        words = any(kind(cell) != "gap" for cell in row.cells)
        return words and row.number < last and not is_remark(row)

    return table._replace(body=list(filter(wanted, table.body)))


def _filled(row: Row) -> list[int]:
    return [i for i, cell in enumerate(row.cells) if cell != ""]


def _has_value(row: Row) -> bool:
    return any(map(is_value, row.cells))


def _find_header(rows: list[Row]) -> int:
    sample = rows[:SAMPLE_ROWS]
    valued = [row for row in sample if _has_value(row)]
    if not valued:
        raise InputError("there are no rows of data: no cell holds a number or a date.")
    full = [row for row in valued if sum(map(is_value, row.cells)) > 1] or valued
    width = Counter(len(row.cells) for row in full).most_common(1)[0][0]
    kinds = [main_kind([row.cell(i) for row in full]) for i in range(width)]
    used = [i for i, found in enumerate(kinds) if found != "gap"]

    def is_data(row: Row) -> bool:
        agree = [kind(row.cell(i)) == k for i, k in enumerate(kinds) if k in ("number", "date")]
        words = [kind(row.cell(i)) == "text" for i, k in enumerate(kinds) if k != "text"]
        return sum(agree) >= min(2, len(agree)) and not any(words)

    def merit(index: int) -> tuple[bool, bool, bool, int, int]:
        row = sample[index]
        names = [as_text(row.cell(i)) for i in used if kind(row.cell(i)) != "gap"]
        units = 2 * sum(bool(_UNIT.fullmatch(name)) for name in names) >= len(names)
        below_words = index > 0 and len(_filled(sample[index - 1])) >= len(names)
        below_words = below_words and sample[index - 1].number + 1 == row.number
        return (
            len(names) >= max(len(used) - 1, 2),  # an index column may have no name
            not _has_value(row),  # headers such as years are the last resort
            not (units and below_words and not _has_value(sample[index - 1])),
            len(set(names)),
            index,
        )

    first = next((i for i, row in enumerate(sample) if is_data(row)), len(sample) - 1)
    if first == 0:
        raise InputError(
            f"row {sample[0].number} holds data, and there is no header above it. "
            "Add a row of column names, or give its number as header=."
        )
    return max(range(first), key=merit)


def _require_aligned(names: Row, data: list[Row], separator: str | None) -> None:
    """Refuse a row whose cells have shifted: by an unquoted 1,234, or a blank between spaces."""
    if not data:
        return
    width = len(names.cells)
    usual = Counter(len(row.cells) for row in data).most_common(1)[0][0]
    longest = max(len(row.cells) for row in data)
    ends_in_number = main_kind([row.cell(width - 1) for row in data[:SAMPLE_ROWS]]) == "number"
    for row in data:
        if any(isinstance(cell, float) for cell in row.cells):
            continue  # a workbook's cells cannot shift
        spills = any(cell != "" for cell in row.cells[width:])
        pushed = len(row.cells) > max(width, usual) and kind(row.cell(width - 1)) == "number"
        cut = pushed and separator == "," and _CUT_NUMBER.search(",".join(map(as_text, row.cells)))
        if separator == " " and 1 < len(row.cells) < min(width, longest):
            raise InputError(
                f"row {row.number} has {len(row.cells)} cells of {width}, and spaces do not show "
                "which is empty. Write NA in it."
            )
        if spills or cut or (pushed and not ends_in_number):
            raise InputError(
                f"row {row.number} has {len(row.cells)} cells, but the header in row "
                f"{names.number} has {width}. Put quotes round any cell that holds the "
                'separator, such as "1,234", or give separator= or header=.'
            )
