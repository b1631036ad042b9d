"""From a file to its cells: the size limit, the format and the encoding.

The format comes from the bytes and not from the file's name, which is often wrong.
"""

import codecs
import datetime
import re
from pathlib import Path

from epiframe._errors import InputError, warn
from epiframe._numerics._memory import require_memory
from epiframe._table._sheet import Sheet
from epiframe._table._split import split
from epiframe._table._workbook import workbook_rows

_MOST_BYTES = 1 << 30
_COPIES = 6  # of a file, in memory at once
_SAMPLE_CHARACTERS = 20_000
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


def read_sheet(
    path: Path, encoding: str | None, separator: str | None, sheet: str | int | None
) -> tuple[Sheet, str | None, datetime.datetime | None]:
    """The cells, a text file's separator, and a workbook's day 0."""
    content = _content(path)
    if content.startswith(b"PK\x03\x04"):
        rows, day_zero = workbook_rows(content, sheet)
        return Sheet.of(rows), None, day_zero
    if content.startswith(_OLD_OFFICE):
        raise InputError(f"this is an xls workbook, or one with a password. {_SAVE_AS}")
    if sheet is not None:
        raise InputError(f"sheet={sheet!r} was given, but this is a text file. Leave it out.")
    if encoding or not content.isascii() or b"\0" in content or content.endswith(b"\x1a"):
        content = _decode(content, encoding).encode()
    return *split(content, separator), None


def _content(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            if (size := path.stat().st_size) <= _MOST_BYTES:
                require_memory(_COPIES * size, "Reading the table", "Keep only what you need.")
                # A pipe does not tell its size.
                content = file.read() if size else file.read(_MOST_BYTES + 1)
                size = len(content)
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}). Check the path.") from None
    if size > _MOST_BYTES:
        raise InputError(
            "the file is too large: the size limit for a table is 1 GB. "
            "Keep only the rows and columns that you need, or build the Dataset with pandas."
        )
    return content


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
    if len(patched) - len(patched.encode("ascii", "ignore")) > 4 * patched.count("\ufffd"):
        return patched  # UTF-8 with a stray byte, which now shows as a mark in its cell
    telling = b"\n".join(line for line in content.splitlines() if not line.isascii())
    if not _NOT_WESTERN.search(telling[: 50 * _SAMPLE_CHARACTERS].decode("cp1252", "replace")):
        return content.decode("cp1252", errors="replace")
    from charset_normalizer import from_bytes

    match = from_bytes(telling[:_SAMPLE_CHARACTERS], cp_isolation=_CODE_PAGES).best()
    encoding = match.encoding if match else "cp1252"
    warn(
        f"The table does not say how its text is encoded, and was read as {encoding}. "
        "If its headers look wrong, give encoding=, such as 'cp1250' or 'cp1251'."
    )
    return content.decode(encoding, errors="replace")
