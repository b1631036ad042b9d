"""The cells and rows of a table, and a first look at what a cell holds.

The patterns here only sort cells into kinds, so that the separator, the header and the time
column can be found. `_numbers` and `_dates` do the exact reading.
"""

import re
import unicodedata
from typing import Literal, NamedTuple

Cell = str | float
"""Text, or a number that a workbook stored as one. An empty cell is ``""``."""

Kind = Literal["gap", "number", "date", "text"]
FILLED: tuple[Kind, ...] = ("date", "number", "text")

DASHES = frozenset({"-", "--", "–", "—"})
GAPS = DASHES | {"", ".", "..", "...", "?", "na", "n/a", "n.a.", "#n/a", "#nv", "<na>"}
GAPS |= {"nan", "nat", "null", "none", "missing"}

MONTHS = [
    "jan january januar jän jänner janv janvier ene enero janeiro gen gennaio januari",
    "feb february februar févr février fevrier febrero fev fevereiro febbraio februari",
    "mar march mär märz mrz mars marzo março mrt maart",
    "apr april avr avril abr abril aprile",
    "may mai mayo maio mag maggio mei",
    "jun june juni juin junio junho giu giugno",
    "jul july juli juil juillet julio julho lug luglio",
    "aug august août aout ago agosto augustus",
    "sep sept september septembre septiembre set setembro settembre",
    "oct october okt oktober octobre octubre out outubro ott ottobre",
    "nov november novembre noviembre novembro",
    "dec december dez dezember déc décembre dic diciembre dezembro dicembre",
]
_MONTH_WORDS = frozenset(" ".join(MONTHS).split())

FIGURES_DATE = re.compile(
    r"(?:[^\W\d_]{2,9}\.?,? )?"  # a weekday
    r"(\d{4}|\d\d?) ?[-/.年] ?(\d\d?) ?[-/.月] ?(\d{4}|\d\d?)[.日]?"
    r"(?:(?:T|,? )(\d\d?(?::\d\d.*| ?[AaPp][Mm])))?"  # a time of day
)
ISO_WEEK = re.compile(r"(\d{4})[- ]?[Ww](\d\d?)(?:-?([1-7]))?")
YEAR_MONTH = re.compile(r"(?P<y>\d{4})[-/M](?P<m>\d\d?)|(?P<m2>\d\d?)[-/](?P<y2>\d{4})")
DAY_MONTH = re.compile(r"(\d\d?)/(\d\d?)|(\d\d?)\.(\d\d?)\.")
_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,' ]*(?:[eE][-+]?\d+)? ?%?")
# What agencies print in place of a small count, and what else can only stand for a number.
_BOUND = re.compile(r"(?i)([<>≤≥]=?|less than|under|fewer than) ?[\d.,]+")
_MARK = re.compile(
    r"(?i)[^\w\s]+|[(\[]?[a-z][)\]]?|n\.?[prd]\.?|[01] ?(-|to) ?[3-9]"
    r"|(sup+res|censor|redact|mask|withh[eo]ld|confiden|not (rep|avail|pub)).*"
)
_WORD = re.compile(r"[^\W\d_]+")
_MOST_WORDS_IN_A_DATE = 5  # "Sunday 22nd of January 1978 8 am"
_PLAIN = str.maketrans({"−": "-", "’": "'"} | dict.fromkeys("\ufeff\u200b\u200e\u200f\x1a"))


class Row(NamedTuple):
    """A row's cells, with its number as an editor or a spreadsheet shows it."""

    number: int
    cells: list[Cell]

    def cell(self, column: int) -> Cell:
        """The cell in a column; programs leave out empty cells at the end of a row."""
        return self.cells[column] if column < len(self.cells) else ""


def shown(cell: Cell) -> str:
    """A cell for a message: quoted, and cut short if it is long."""
    text = as_text(cell)
    return repr(text if len(text) <= 40 else text[:37] + "...")


def as_text(cell: Cell) -> str:
    """A cell as a spreadsheet shows it."""
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def tidy(text: str) -> str:
    """Text without stray spaces or invisible marks, and with plain digits and signs."""
    if not text.isascii():
        # Compatibility folding would turn the footnote mark of "12²" into a digit.
        text = "".join(
            c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c)
            for c in unicodedata.normalize("NFC", text.translate(_PLAIN))
        )
    return " ".join(text.split())


def kind(cell: Cell) -> Kind:
    """What a cell looks like."""
    if not isinstance(cell, str) or cell.isdecimal():
        return "number"
    if cell.lower() in GAPS:
        return "gap"
    if any(form.fullmatch(cell) for form in (FIGURES_DATE, ISO_WEEK, YEAR_MONTH, DAY_MONTH)):
        return "date"
    if _NUMBER.fullmatch(cell):
        return "number"
    words = _WORD.findall(cell.lower())
    named = len(words) <= _MOST_WORDS_IN_A_DATE and not _MONTH_WORDS.isdisjoint(words)
    return "date" if named and ": " not in cell and re.search(r"\d", cell) else "text"


def is_value(cell: Cell) -> bool:
    """Whether a cell looks like a number or a date."""
    return kind(cell) in ("number", "date")


def is_bound(cell: Cell) -> bool:
    """Whether a cell is like <5."""
    return bool(_BOUND.fullmatch(as_text(cell)))


def is_mark(cell: Cell) -> bool:
    """Whether a text may stand for a number that is withheld."""
    return is_bound(cell) or bool(_MARK.fullmatch(as_text(cell)))


def main_kind(cells: list[Cell]) -> Kind:
    """The kind of most filled cells. A tie goes to the stricter reading, so slips are caught."""
    kinds = [kind(cell) for cell in cells]
    best = max(FILLED, key=kinds.count)
    return best if best in kinds else "gap"
