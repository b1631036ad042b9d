"""The columns that tell series apart: their labels, and the rows that `where` keeps."""

import re
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from epiframe._errors import InputError
from epiframe._table._cells import as_text, tidy
from epiframe._table._numbers import number
from epiframe._table._sheet import Column, Groups, Mask

_WHOLE = re.compile(r"0|-?[1-9]\d{0,14}")


class Key(NamedTuple):
    """A column's labels, as they first appear, and the label of each row."""

    header: str
    labels: np.ndarray
    groups: Groups


def _texts(column: Column) -> list[str]:
    return list(map(as_text, column.cells(column.distinct.first)))


def folded(label: str) -> str:
    return label.casefold().removesuffix(".")


def read_key(column: Column, moments: Callable[[], Groups | None]) -> Key:
    """Labels that differ only in case or a full stop are one, unless they share a moment."""
    groups = column.distinct
    texts = _texts(column)
    alike = Groups.of(np.array(list(map(folded, texts)), object))
    if len(alike.first) < len(texts):
        merged = Groups.of(alike.code[groups.code])
        found = moments()
        if not found or len(merged.crossed(found).first) == len(groups.crossed(found).first):
            groups = merged
            texts = [texts[index] for index in alike.first]
    whole = all(map(_WHOLE.fullmatch, texts))
    return Key(column.header, np.array(texts, str).astype(np.int64 if whole else str), groups)


def require_filled_down(column: Column) -> None:
    """Refuse labels that stand only in the first row of their series, as in merged cells."""
    texts = _texts(column)
    counts = np.bincount(column.distinct.code)
    if "" in texts[1:] and counts[texts.index("")] > 1 and np.count_nonzero(counts > 1) == 1:
        raise InputError(
            f"row {column.rows[column.distinct.first[texts.index('')]]} has nothing in column "
            f"{column.header!r}, where each label stands only once. Fill the labels down."
        )


def rows_with(column: Column, wanted: Iterable[Any], cased: bool) -> Mask:
    """The rows that hold one of the values. 8 is "08" too; case counts only if `cased`."""
    texts = _texts(column)
    spelled: dict[object, list[int]] = {}
    for index, text in enumerate(texts):
        spelled.setdefault(_meaning(text, cased), []).append(index)
    kept = np.zeros(len(texts), bool)
    for value in wanted:
        text = "" if value is None else tidy(str(value))
        found = spelled.get(_meaning(text, cased))
        if found is None:
            raise InputError.unknown(f"value of {column.header!r} in where=", text, texts)
        # The codes 1 and 01 may be different places.
        exact = isinstance(value, str) and text in texts and number(text, ".") is not None
        kept[[texts.index(text)] if exact else found] = True
    return kept[column.distinct.code]


def _meaning(text: str, cased: bool) -> object:
    value = number(text, ".") if len(text) < 16 else None
    return (text if cased else folded(text)) if value is None else value
