"""Where the table lies in a file: its header, a row of units, its body, and notes around it.

The body is told by its numbers and dates. The header is the fullest row of words above it.
"""

import re
from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow.compute as pc

from epiframe._errors import InputError
from epiframe._table._cells import Row, as_text, is_mark, is_value, kind, main_kind, tidy
from epiframe._table._numbers import Missing
from epiframe._table._sheet import SAMPLE_ROWS, Column, Mask, Places, Sheet, as_mask, stored

_SAMPLE_CELLS = 10_000
_NOTE_CELLS = 1_000  # at each end of a table
_LONGEST_TITLE = 60  # rows

_UNIT = re.compile(
    r"(?i)[(\[].*[)\]]|%|n|#|units?|counts?|number|persons|people|per .*|.*\b(yy)?yy\b.*"
)
_PERIOD = re.compile(r"(1[5-9]|20)\d\d((0[1-9]|1[0-2])[0-3]\d)?|[2-6]\d{4}")
_FEWEST_PERIODS = 3
_LONGEST_STEP = 7
SUMMARY = re.compile(r"(?i)(grand )?(total\w*|totaal|sum|summe|somme|suma|gesamt|mean|average)\b")
_COMMENT = re.compile(r"#(?![\w/]+[!?]$|#*$)")  # but not a spreadsheet's #REF! or ####
_CUT_NUMBER = re.compile(r",[1-9]\d{0,2},\d{3},")
_NOTE = re.compile(r"(?i)([*†] ?[^\W\d])|©|(notes?|sources?)\b|[^\d:]+:")


@dataclass(frozen=True)
class Table:
    """The named columns of a file, the unit of each, and the rows of its body."""

    headers: dict[int, str]
    units: dict[int, str]
    body: Sheet
    top: int
    """The number of the header's row."""
    missing: Missing
    _columns: dict[int, Column] = field(default_factory=dict, init=False)

    def written(self, index: int) -> Column:
        """One column of the body, as it stands: <5 may mark a gap and be an age group too."""
        return Column(self.headers[index], self.body.columns[index], self.body.numbers)

    def column(self, index: int) -> Column:
        """One column of the body."""
        if index not in self._columns:
            self._columns[index] = self.missing.in_column(self.written(index))
        return self._columns[index]

    def rows(self, places: Places) -> list[Row]:
        return list(map(self.missing.in_row, self.body.rows(places)))

    def take(self, wanted: Mask) -> "Table":
        return self if wanted.all() else replace(self, body=self.body.take(wanted))

    def find(self, option: str, name: object) -> int:
        """The column that an option names."""
        headers = self.headers
        exact = [index for index, header in headers.items() if header == name]
        alike = [index for index, header in headers.items() if _key(header) == _key(str(name))]
        if len(found := exact or alike) == 1:
            return found[0]
        if found:
            raise InputError(
                f"{option}: {name!r} fits several of the columns {list(headers.values())}. "
                "Rename one."
            )
        raise InputError.unknown("column", name, headers.values())

    def notes(self) -> Mask:
        """The rows that are remarks or hold no value, among those where such are found."""
        found = np.zeros(len(self.body), bool)
        widths = self.body.widths
        unusual = np.flatnonzero(widths != np.bincount(widths).argmax())[:SAMPLE_ROWS]
        reach = min(len(found), max(_NOTE_CELLS // len(self.headers), _LONGEST_TITLE // 4))
        places = np.union1d(unusual, np.r_[:reach, len(found) - reach : len(found)])
        found[places] = [not _is_data(row) for row in self.rows(places)]
        return found


def _key(header: str) -> str:
    return re.sub(r"[\s_/]+", " ", tidy(header).casefold()).strip()


def find_table(sheet: Sheet, header: int | None, separator: str | None, missing: Missing) -> Table:
    """Split rows into header and body. `header` is the header's row number, if it is known."""
    if not len(sheet):
        raise InputError("the file is empty.")
    reach = np.clip(_SAMPLE_CELLS // len(sheet.columns), _LONGEST_TITLE, SAMPLE_ROWS)
    if header is None:
        top = _find_header(list(map(missing.in_row, sheet.rows(range(min(reach, len(sheet)))))))
    elif header in sheet.numbers.tolist():
        top = int(np.searchsorted(sheet.numbers, header))
    else:
        raise InputError(f"header={header!r} is not a filled row. Rows count from 1.")
    (names,) = sheet.rows([top])
    body = sheet.take((np.arange(len(sheet)) > top) & ~_repeats(sheet, names))
    sample = list(map(missing.in_row, body.rows(range(min(reach, len(body))))))
    units = {}
    if sample and _holds_units(sample[0], names):
        units = {i: as_text(sample[0].cells[i]).strip("()[]") for i in _filled(sample[0])}
        body = body.take(np.arange(len(body)) > 0)
    if not any(map(_has_value, sample)) and len(sample) < reach:
        raise InputError(f"there are no rows of data below the header in row {names.number}.")
    if separator is not None:  # A workbook's cells cannot shift.
        _require_aligned(names, body, list(filter(_is_data, sample)), separator)

    def used(index: int) -> bool:
        filled = np.flatnonzero(body.filled(slice(index, index + 1)))
        return any(_is_data(*body.rows([int(place)])) for place in filled)

    headers = {
        index: as_text(names.cell(index)) or unnamed(index)
        for index in range(len(body.columns))
        if names.cell(index) != "" or used(index)
    }
    return Table(headers, units, body, names.number, missing)


def _repeats(sheet: Sheet, row: Row) -> Mask:
    same = sheet.widths == len(row.cells)
    for texts, cell in zip(sheet.columns, row.cells, strict=False):
        if np.count_nonzero(same) > 1:
            same &= as_mask(pc.equal(texts, stored(cell)))
    return same


def _holds_units(row: Row, names: Row) -> bool:
    if _has_value(row) or len(_filled(row)) > len(names.cells):
        return False
    # Below dates, it may be a series with nothing but gaps and marks.
    cells = [row.cell(index) for index in _dated(names)]
    if not any(kind(cell) == "text" for cell in row.cells):
        return True
    return (
        len(cells) < 2
        or any(kind(cell) == "text" and not is_mark(cell) for cell in cells)
        or any(_UNIT.fullmatch(as_text(cell)) for cell in cells)
    )


def unnamed(index: int) -> str:
    """The name of a column whose header is empty."""
    return f"column {index + 1}"


def is_remark(row: Row) -> bool:
    """Whether a row opens as a footnote, a comment or a total does."""
    first = next((cell for cell in row.cells if kind(cell) != "gap"), "")
    openings = (SUMMARY, _COMMENT, _NOTE)
    return kind(first) == "text" and any(form.match(as_text(first)) for form in openings)


def timed_rows(table: Table, time: int) -> Table:
    """The table without its totals and notes. A row with data but no time stays, to be judged."""
    timed = table.column(time).of_kind("number", "date")
    last = table.body.numbers[timed].max(initial=0)

    def wanted(row: Row) -> bool:
        if _COMMENT.match(as_text(row.cells[0])):
            return False
        if any(SUMMARY.match(as_text(cell)) for cell in row.cells):
            return False
        if any(kind(cell) == "number" for cell in row.cells):
            return row.number < last or not is_remark(row)
        words = any(kind(cell) != "gap" for cell in row.cells)
        return words and row.number < last and not is_remark(row)

    others = np.flatnonzero(~timed)
    # So many rows without a time are no notes, but for those at the end.
    doubted = np.union1d(others[: _SAMPLE_CELLS // 2], others[-SAMPLE_ROWS:])
    kept = np.ones(len(timed), bool)
    kept[doubted] = list(map(wanted, table.rows(doubted)))
    return table.take(kept)


def _is_data(row: Row) -> bool:
    return _has_value(row) and not is_remark(row)


def _dated(row: Row) -> list[int]:
    return [i for i, cell in enumerate(row.cells) if kind(cell) == "date"]


def _header_of_times(rows: list[Row]) -> int | None:
    """The first row with dates in several columns that hold numbers below."""
    for index, row in enumerate(rows[:-1]):
        if len(dated := _dated(row)) > 1:
            below = [[other.cell(i) for i in dated[:_LONGEST_TITLE]] for other in rows[index + 1 :]]
            words = [as_text(cell) for cell in below[0] if kind(cell) == "text"]
            named = not all(is_mark(word) or _UNIT.fullmatch(word) for word in words)
            kinds = {kind(cell) for cells in below for cell in cells}
            if not named and "number" in kinds and "date" not in kinds:
                return index
        if sum(map(is_value, row.cells)) > 1 and not is_remark(row) and not dated:
            break
    return None


def _filled(row: Row) -> list[int]:
    return [i for i, cell in enumerate(row.cells) if cell != ""]


def _has_value(row: Row) -> bool:
    return any(map(is_value, row.cells))


def _find_header(sample: list[Row]) -> int:
    if (top := _header_of_times(sample)) is not None:
        return top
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
    if _heads_periods(sample, first):
        return first
    if first == 0:
        raise InputError(
            f"row {sample[0].number} holds data, and there is no header above it. "
            "Add a row of column names, or give its number as header=."
        )
    return max(range(first), key=merit)


def _heads_periods(sample: list[Row], index: int) -> bool:
    """Whether what seems the first row of data is a header of years or of dates without marks."""
    row = sample[index]
    above = index > 0 and len(_filled(sample[index - 1])) >= len(_filled(row)) - 1
    return not above and bool(numbered_periods([as_text(cell) for cell in row.cells]))


def numbered_periods(headers: list[str]) -> list[int]:
    """The headers that are a run of years, of dates like 20200122, or of a spreadsheet's days."""
    places = [i for i, text in enumerate(headers) if _PERIOD.fullmatch(text)]
    figures = np.sort([int(headers[i]) for i in places])
    if len(places) < _FEWEST_PERIODS or len(places) < sum(map(is_value, headers)):
        return []
    steps = np.diff(figures)
    even = steps.min() > 0 and np.median(steps) <= _LONGEST_STEP and np.mean(steps == steps.min())
    return places if even > 1 / 2 or (figures[0] > 10**7 and steps.min() > 0) else []


def _require_aligned(names: Row, body: Sheet, data: list[Row], separator: str) -> None:
    """Refuse a row whose cells have shifted: by an unquoted 1,234, or a blank between spaces."""
    if not data:
        return
    width = len(names.cells)
    usual = Counter(len(row.cells) for row in data).most_common(1)[0][0]
    longest = max(len(row.cells) for row in data)
    ends_in_number = main_kind([row.cell(width - 1) for row in data]) == "number"
    suspects = (body.widths > max(width, usual)) | body.filled(slice(width, None))
    places = np.flatnonzero(suspects | ((body.widths < width) & (separator == " ")))
    blocks = (places[k : k + SAMPLE_ROWS] for k in range(0, len(places), SAMPLE_ROWS))
    for row in (row for block in blocks for row in body.rows(block) if _is_data(row)):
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
