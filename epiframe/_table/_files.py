"""From a file to rows of cells: the size limit, encodings, separators and workbooks.

The format comes from the bytes and not from the file's name, which is often wrong.
"""

import codecs
import csv
import datetime
import io
import re
import zipfile
from collections import Counter
from pathlib import Path
from typing import Any

from epiframe._errors import InputError, warn
from epiframe._process import filtering
from epiframe._table._cells import Cell, Row, as_text, is_value, tidy

# A century of daily counts in fifty columns is 10 MB, 2 million cells, or 60 MB of workbook XML.
MAX_BYTES = 32_000_000
MAX_UNPACKED_BYTES = 200_000_000
MAX_CELLS = 10_000_000

_SAMPLE_CHARACTERS = 20_000  # enough to get past any title and see the body
_SEPARATORS = ("\t", ";", ",", "|", " ")
_MARKS = (  # UTF-32 first: its little-endian mark begins with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CODE_PAGES = [f"cp{n}" for n in (*range(1250, 1259), 874, 932, 936, 949, 950)]
# Western text has these few signs, and never many in a row; other scripts read as cp1252 do.
_NOT_WESTERN = re.compile(
    r"(?i)[^\x00-\x7fàáâãäåæçèéêëìíîïñòóôõöøùúûüßœ°ºªµ±€£§©«»–—‘’“”„…\xa0]|[^\x00-\x7f]{3}"
)
_OLD_OFFICE = b"\xd0\xcf\x11\xe0"
_SAVE_AS = "Save it as CSV or xlsx."


def read_rows(
    path: Path, encoding: str | None, separator: str | None, sheet: str | int | None
) -> tuple[list[Row], str | None, datetime.datetime | None]:
    """The rows that are not empty, a text file's separator, and a workbook's day 0."""
    content = _content(path)
    if content.startswith(b"PK\x03\x04"):
        rows, day_zero = _workbook_rows(content, sheet)
        return rows, None, day_zero
    if content.startswith(_OLD_OFFICE):
        raise InputError(f"this is an xls workbook, or one with a password. {_SAVE_AS}")
    if sheet is not None:
        raise InputError(f"sheet={sheet!r} was given, but this is a text file. Leave it out.")
    text = _decode(content, encoding)
    if declared := re.match(r'"?sep=(.)"?[,;\t]*(?=[\r\n])', text, re.IGNORECASE):
        separator = separator or declared[1]
        text = text[declared.end() :]
    separator = separator or max(_SEPARATORS, key=lambda s: _yield(text[:_SAMPLE_CHARACTERS], s))
    if separator != " ":
        _require_few_cells(text.count(separator))
    return _split(text, separator), separator, None


def _content(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}). Check the path.") from None
    if len(content) > MAX_BYTES:
        raise _too_large(f"{MAX_BYTES // 10**6} MB")
    return content


def _too_large(limit: str) -> InputError:
    return InputError(
        f"the file is too large: the size limit for a table is {limit}. "
        "Keep only the rows and columns that you need, or build the Dataset with pandas."
    )


def _require_few_cells(count: int) -> None:
    if count > MAX_CELLS:
        raise _too_large(f"{MAX_CELLS:,} cells")


def _decode(content: bytes, encoding: str | None) -> str:
    encoding = encoding or _marked_encoding(content)
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"encoding={encoding!r} is unknown. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeError as error:
        if encoding:
            raise InputError(f"not {encoding} text ({error}). Give another encoding=.") from None
        text = content.decode("latin-1") if b"\0" in content else _from_code_page(content)
    if "\0" in text:
        raise InputError(f"this is not a text file or a workbook. {_SAVE_AS}")
    return text.lstrip("\ufeff").rstrip("\x1a")


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte beside each digit and separator.
    head = content[:_SAMPLE_CHARACTERS]
    even = head[0::2].count(0)
    odd = head[1::2].count(0)
    if abs(odd - even) > len(head) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _from_code_page(content: bytes) -> str:
    """Text in a Windows code page. All agree on digits, so only names are at stake."""
    patched = content.decode("utf-8", errors="replace")
    if len(re.findall("[^\x00-\x7f]", patched)) > 4 * patched.count("\ufffd"):
        return patched  # UTF-8 with a stray byte, which now shows as a mark in its cell
    western = content.decode("cp1252", errors="replace")
    if not _NOT_WESTERN.search(western):
        return western
    from charset_normalizer import from_bytes

    telling = b"\n".join(line for line in content.splitlines() if not line.isascii())
    match = from_bytes(telling[:_SAMPLE_CHARACTERS], cp_isolation=_CODE_PAGES).best()
    encoding = match.encoding if match else "cp1252"
    warn(
        f"The table does not say how its text is encoded, and was read as {encoding}. "
        "If its headers look wrong, give encoding=, such as 'cp1250' or 'cp1251'."
    )
    return content.decode(encoding, errors="replace")


def _yield(sample: str, separator: str) -> int:
    """How much of a text turns into numbers and dates when it is split at a separator."""
    try:
        rows = _split(sample, separator, check_quotes=False)
    except InputError:
        return 0
    digits: Counter[int] = Counter()
    for row in (row for row in rows if len(row.cells) > 1):
        digits[len(row.cells)] += sum(
            map(str.isdigit, "".join(map(as_text, filter(is_value, row.cells))))
        )
    # Spaces also split a title, whose numbers must not tip the choice.
    return max(digits.values(), default=0) if separator == " " else digits.total()


def _split(text: str, separator: str, check_quotes: bool = True) -> list[Row]:
    lines = io.StringIO(text, newline=None)
    stripped = (line.strip(" \n") + "\n" for line in lines)
    reader = csv.reader(stripped, delimiter=separator, skipinitialspace=True)
    rows = []
    number = 1
    try:
        for fields in reader:
            if check_quotes and reader.line_num > number:
                _require_closed_quote(fields, separator, number)
            cells: list[Cell] = [tidy(field) for field in fields]
            if any(cells):
                rows.append(Row(number, cells))
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"row {number} cannot be split ({error}). Check its quotes.") from None
    return rows


def _require_closed_quote(fields: list[str], separator: str, number: int) -> None:
    """A cell may hold several lines, but not rows of data: a stray quote has swallowed those."""
    for line in (line for field in fields for line in field.split("\n")[1:]):
        parts = [tidy(part) for part in line.split(separator)]
        if len(parts) >= max(len(fields), 2) and any(map(is_value, parts)):
            raise InputError(f"row {number} opens a quote that it does not close. Close it.")


def _workbook_rows(content: bytes, sheet: str | int | None) -> tuple[list[Row], datetime.datetime]:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise _too_large(f"{MAX_UNPACKED_BYTES // 10**6} MB once unpacked")
        with filtering("ignore", module="openpyxl"):  # its remarks on styles and extensions
            return _chosen_sheet(content, sheet)
    except InputError:
        raise
    except Exception as error:  # a damaged archive fails in zipfile, zlib, XML or openpyxl
        raise InputError(f"this is not a readable xlsx workbook ({error}). {_SAVE_AS}") from None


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
    tables = [name for name, rows in pages.items() if _holds_table(rows)]
    if len(tables) > 1:
        raise InputError(f"the sheets {tables} each hold a table. Choose one with sheet=.")
    return pages[tables[0]] if tables else max(pages.values(), key=len), results.epoch


def _holds_table(rows: list[Row]) -> bool:
    return sum(sum(map(is_value, row.cells)) > 1 for row in rows) > 1


def _sheet_rows(results: Any, formulas: Any) -> list[Row]:
    for page in (results, formulas):
        page.reset_dimensions()  # some programs declare a wrong extent, which would cut rows off
    rows = []
    count = 0
    for number, (stored, typed) in enumerate(zip(results.rows, formulas.values, strict=True), 1):
        count += len(stored) + 1
        _require_few_cells(count)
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
