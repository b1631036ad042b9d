"""The cells of an xlsx workbook."""

import datetime
import io
import re
import zipfile
from typing import Any

from epiframe._errors import InputError
from epiframe._process import filtering
from epiframe._table._cells import Cell, Row, is_value, tidy

# openpyxl reads a hundred thousand cells in a second, and unpacks all the text at once.
_MOST_UNPACKED_BYTES = 200_000_000
_MOST_CELLS = 10_000_000


def _too_large(limit: str) -> InputError:
    return InputError(
        f"the file is too large: the size limit for a workbook is {limit}. Save it as CSV."
    )


def workbook_rows(content: bytes, sheet: str | int | None) -> tuple[list[Row], datetime.datetime]:
    """The rows of the sheet that holds the table, and the workbook's day 0."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(part.file_size for part in archive.infolist()) > _MOST_UNPACKED_BYTES:
                raise _too_large(f"{_MOST_UNPACKED_BYTES // 10**6} MB once unpacked")
        with filtering("ignore", module="openpyxl"):  # its remarks on styles and extensions
            return _chosen_sheet(content, sheet)
    except InputError:
        raise
    except Exception as error:  # a damaged archive fails in zipfile, zlib, XML or openpyxl
        raise InputError(
            f"this is not a readable xlsx workbook ({error}). Save it as CSV or xlsx."
        ) from None


def _chosen_sheet(content: bytes, sheet: str | int | None) -> tuple[list[Row], datetime.datetime]:
    from openpyxl import load_workbook

    results, formulas = (
        load_workbook(io.BytesIO(content), read_only=True, data_only=only) for only in (True, False)
    )
    names = [page.title for page in results.worksheets]
    if sheet is None:
        wanted = [page.title for page in results.worksheets if page.sheet_state == "visible"]
    else:
        wanted = [n for i, n in enumerate(names) if sheet == i or str(sheet).lower() == n.lower()]
        if not wanted:
            raise InputError(f"sheet={sheet!r} is not in the workbook. Its sheets are {names}.")
    pages = {name: _sheet_rows(results[name], formulas[name]) for name in wanted}
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        for name, rows in pages.items():
            _fill_merged(rows, archive.read(results[name]._worksheet_path))
    tables = [name for name, rows in pages.items() if _holds_table(rows)]
    if len(tables) > 1:
        raise InputError(f"the sheets {tables} each hold a table. Choose one with sheet=.")
    return pages[tables[0]] if tables else max(pages.values(), key=len), results.epoch


def _fill_merged(rows: list[Row], xml: bytes) -> None:
    """A label or a date that is merged down a column holds for each of its rows."""
    from openpyxl.utils import range_boundaries

    cells = dict(rows)
    for span in re.findall(rb'mergeCell ref="(\w+:\w+)"', xml):
        column, top, _, bottom = range_boundaries(span.decode())
        if isinstance(label := Row(top, cells.get(top, [])).cell(column - 1), str):
            for number in range(top + 1, min(bottom, rows[-1].number if rows else 0) + 1):
                if len(cells.get(number, ())) >= column and any(map(is_value, cells[number])):
                    cells[number][column - 1] = label


def _holds_table(rows: list[Row]) -> bool:
    return sum(sum(map(is_value, row.cells)) > 1 for row in rows) > 1


def _sheet_rows(results: Any, formulas: Any) -> list[Row]:
    for page in (results, formulas):
        page.reset_dimensions()  # some programs declare a wrong extent, which would cut rows off
    rows = []
    count = 0
    for number, (stored, typed) in enumerate(zip(results.rows, formulas.values, strict=True), 1):
        count += len(stored) + 1
        if count > _MOST_CELLS:
            raise _too_large(f"{_MOST_CELLS:,} cells")
        cells = [_cell(*pair) for pair in zip(stored, typed, strict=True)]
        if any(cell != "" for cell in cells):
            rows.append(Row(number, cells))
    return rows


def _cell(stored: Any, typed: object) -> Cell:
    value = stored.value
    if value is None:
        # A formula that was never computed stays as text, so that it is not taken for a gap.
        if typed is None or stored.data_type != "n":
            return ""
        return typed if isinstance(typed, str) else getattr(typed, "text", None) or "=TABLE()"
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return tidy(str(value))
