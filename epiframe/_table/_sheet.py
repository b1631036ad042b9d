"""All the cells of a file, as Arrow's arrays of text, and the means to judge millions at once.

A cell's *shape* is its text with every digit but a leading 0 made a 1. Whether a cell is a number
or a date, and how it is written, depends on its shape alone, and a column has few shapes. So
Python looks at one cell of each shape, and that checks them all.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from epiframe._progress import look_up
from epiframe._table._cells import FILLED, Cell, Kind, Row, as_text, kind, shown

Mask = NDArray[np.bool_]
Places = NDArray[np.integer]

TEXT = pa.large_string()
# Opens a fraction that a workbook stored as a number, for which no decimal mark is in doubt.
STORED = "\0"
SAMPLE_ROWS = 500  # the kind of a column shows well within these
_BLOCK = 1 << 16  # bytes, which the processor's cache holds


def stored(cell: Cell) -> str:
    """A cell as the text that a column holds."""
    if isinstance(cell, str):
        return cell
    return f"{cell:.0f}" if cell.is_integer() and abs(cell) < 1e15 else STORED + repr(cell)


def _cells(texts: pa.Array) -> list[Cell]:
    return [float(text[1:]) if text[:1] == STORED else text for text in texts.to_pylist()]


def _texts(ends: np.ndarray, content: np.ndarray) -> pa.Array:
    return pa.Array.from_buffers(TEXT, len(ends) - 1, [None, *map(pa.py_buffer, (ends, content))])


def as_mask(flags: pa.Array) -> Mask:
    return flags.to_numpy(zero_copy_only=False)


class Groups(NamedTuple):
    """Equal things, numbered as they first appear: the `first` of each, and each row's `code`."""

    first: Places
    code: Places

    @classmethod
    def of(cls, values: pa.Array | np.ndarray) -> "Groups":
        look_up()
        whole = isinstance(values, np.ndarray) and values.dtype.kind == "i" and len(values)
        if whole and values.min() >= 0 and values.max() < 4 * len(values):  # A table beats a hash.
            rows = np.arange(len(values))
            first = np.full(values.max() + 1, len(values))
            np.minimum.at(first, values, rows)
            leads = (leader := first[values]) == rows
            return cls(rows[leads], (np.cumsum(leads) - 1)[leader])
        code = pc.dictionary_encode(values).indices.to_numpy()
        most = np.maximum.accumulate(code)
        return cls(
            np.searchsorted(most, np.arange(code.max(initial=-1) + 1, dtype=code.dtype)), code
        )

    def crossed(self, *others: "Groups") -> "Groups":
        """The rows that are equal in each of these."""
        for other in others:
            self = Groups.of(self.code.astype(np.int64) * len(other.first) + other.code)
        return self


@dataclass(frozen=True)
class Column:
    """A column's header and cells, with the row number of each cell."""

    header: str
    texts: pa.Array
    rows: Places
    stacked: Sequence[str] = ()
    """The headers of several columns, if these are their cells, end to end."""

    def __len__(self) -> int:
        return len(self.rows)

    def cells(self, places: Sequence[int] | Places) -> list[Cell]:
        return _cells(self.texts.take(np.asarray(places, np.int64)))

    def cell(self, index: int) -> Cell:
        return self.cells([index])[0]

    def at(self, index: int) -> str:
        """Where a cell is and what it holds, to open a message."""
        headers = self.stacked or [self.header]
        header = headers[int(index) * len(headers) // len(self)]
        return f"row {self.rows[index]}, column {header!r}: {shown(self.cell(index))}"

    def take(self, wanted: Mask) -> "Column":
        if wanted.all():
            return self
        return replace(self, texts=self.texts.filter(pa.array(wanted)), rows=self.rows[wanted])

    @cached_property
    def distinct(self) -> Groups:
        return Groups.of(self.texts)

    @cached_property
    def shapes(self) -> Groups:
        ends, text = self._bytes()
        opens = np.zeros(len(text) + 1, bool)
        opens[ends] = True
        shapes = np.empty_like(text)
        for first in range(0, len(text), _BLOCK):
            part = slice(first, first + _BLOCK)
            own = text[part]
            digit = own - np.uint8(ord("0")) < 10
            before = np.append(first > 0 and chr(text[first - 1]).isdecimal(), digit[:-1])
            digit &= (before & ~opens[part][: len(own)]) | (own != ord("0"))
            shapes[part] = own - digit * (own - np.uint8(ord("1")))
        return Groups.of(_texts(ends, shapes))

    def _bytes(self) -> tuple[np.ndarray, np.ndarray]:
        """Where the cells begin and the last one ends, in the bytes of them all."""
        _, ends, content = self.texts.buffers()
        ends = np.frombuffer(ends, np.int64)[self.texts.offset :][: len(self) + 1]
        return ends - ends[0], np.frombuffer(content or b"", np.uint8)[ends[0] : ends[-1]]

    def cut(self, pattern: re.Pattern[str]) -> tuple[pa.Array, pa.Array]:
        """Each cell before the pattern, and from its first group on. It may see only shapes."""
        spans = []
        for text in self.texts.take(self.shapes.first).to_pylist():
            match = pattern.search(text)
            places = (match.start(), match.start(1)) if match else (None, None)
            spans.append([0, *(len(text[:place].encode()) for place in places)])
        ends, text = self._bytes()
        starts = ends[:-1, None] + np.array(spans)[self.shapes.code]
        parts = _texts(np.append(starts, ends[-1]), text)
        thirds = np.arange(0, len(parts), 3)
        return parts.take(thirds), parts.take(thirds + 2)

    @cached_property
    def examples(self) -> list[Cell]:
        """The first cell of each shape."""
        return self.cells(self.shapes.first)

    @property
    def sample(self) -> list[Cell]:
        """Cells from all along the column."""
        return self.cells(np.arange(0, len(self), len(self) // SAMPLE_ROWS + 1))

    def where(self, test: Callable[[Cell], object]) -> Mask:
        """The cells that pass a test, which must depend on their shape alone."""
        return np.array([bool(test(cell)) for cell in self.examples], bool)[self.shapes.code]

    def matches(self, pattern: str) -> Mask:
        """The cells that are as a regular expression says, in RE2's syntax."""
        return as_mask(pc.match_substring_regex(self.texts, f"^\\x00?(?:{pattern})$"))

    def all_match(self, pattern: str) -> bool:
        return bool(re.fullmatch(pattern, as_text(self.cell(0))) and self.matches(pattern).all())

    @cached_property
    def _kinds(self) -> np.ndarray:
        return np.array([kind(cell) for cell in self.examples], str)

    def of_kind(self, *kinds: Kind) -> Mask:
        return np.isin(self._kinds, kinds)[self.shapes.code]

    @property
    def main_kind(self) -> Kind:
        """The kind of most filled cells. A tie goes to the stricter reading."""
        counts = np.bincount(self.shapes.code)
        best = max(FILLED, key=lambda name: counts[self._kinds == name].sum())
        return best if best in self._kinds else "gap"


@dataclass(frozen=True)
class Sheet:
    """Rows of cells, held by column. `numbers` are as an editor shows them."""

    columns: list[pa.Array]
    numbers: Places
    widths: Places
    """How many cells each row had, before the short ones were padded."""

    @classmethod
    def of(cls, rows: Sequence[Row]) -> "Sheet":
        columns = zip_longest(*(row.cells for row in rows), fillvalue="")
        return cls(
            [pa.array(map(stored, cells), TEXT) for cells in columns],
            np.array([row.number for row in rows], int),
            np.array([len(row.cells) for row in rows], int),
        )

    def __len__(self) -> int:
        return len(self.numbers)

    def take(self, wanted: Mask) -> "Sheet":
        places = np.flatnonzero(wanted)
        if len(places) and places[-1] - places[0] < len(places):
            span = slice(int(places[0]), int(places[-1]) + 1)
            columns = [texts[span] for texts in self.columns]
        else:
            columns = [texts.take(places) for texts in self.columns]
        return Sheet(columns, self.numbers[places], self.widths[places])

    def rows(self, places: Sequence[int] | Places) -> list[Row]:
        """A few rows, for Python to look at."""
        places = np.asarray(places, np.int64)
        rows = zip(*(_cells(texts.take(places)) for texts in self.columns), strict=True)
        return [
            Row(int(self.numbers[place]), list(cells[: self.widths[place]]))
            for place, cells in zip(places, rows, strict=True)
        ]

    def filled(self, columns: slice = slice(None)) -> Mask:
        """The rows that have something in those columns."""
        found = np.zeros(len(self), bool)
        for texts in self.columns[columns]:
            found |= pc.binary_length(texts).to_numpy() > 0
        return found
