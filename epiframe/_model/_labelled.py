"""Values that carry labels: mappings, pandas objects and DataArrays go by label, not by place."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from epiframe._errors import InputError


def axis_labels(value: Any) -> list[list[Any] | None]:
    """The labels along each axis of a labelled value, None where an axis has none; else []."""
    if isinstance(value, Mapping):
        inner = axis_labels(first := next(iter(value.values()), 0))
        return [list(value), *(inner or [None] * np.ndim(first))]
    if hasattr(value, "dims") and hasattr(value, "indexes"):
        return [list(value.indexes[dim]) if dim in value.indexes else None for dim in value.dims]
    return [list(axis) for axis in value.axes] if hasattr(value, "iloc") else []


def same_labels(given: Sequence[Any], wanted: Any) -> bool:
    """Whether two lists hold the same labels in any order. A file's "5" is the label 5."""
    return len(given) == len(wanted) and set(map(_text, given)) == set(map(_text, wanted))


def in_order(value: Any, axes: Mapping[str, Any], what: str) -> Any:
    """`value` with its last axes in the order of `axes`: the labels of each dim, or None."""
    if not axes:
        return value
    if isinstance(value, Mapping):
        (dim, wanted), *rest = axes.items()
        parts = [in_order(part, dict(rest), what) for part in value.values()]
        return [parts[k] for k in _order(list(value), dim, wanted, what)]
    if isinstance(value, list | tuple):
        last = dict(list(axes.items())[1:])
        depth = [len(axis_labels(part)) for part in value]
        return [
            in_order(part, axes if n >= len(axes) else last, what) if n else part
            for part, n in zip(value, depth, strict=True)
        ]
    if hasattr(value, "indexes") and set(axes) <= set(value.dims):
        value = value.transpose(..., *axes)
    if hasattr(value, "columns") and [axis.name for axis in value.axes[::-1]] == list(axes):
        value = value.T
    if len(labels := axis_labels(value)) < len(axes):
        return value
    array = np.asarray(value)
    for axis, (dim, wanted) in enumerate(axes.items(), len(labels) - len(axes)):
        if (given := labels[axis]) is not None:
            array = array.take(_order(given, dim, wanted, what), axis)
    return array


def _order(given: list[Any], dim: str, wanted: Any, what: str) -> list[int]:
    if wanted is not None and same_labels(given, wanted):
        places = {_text(label): k for k, label in enumerate(given)}
        return [places[_text(label)] for label in wanted]
    # pandas numbers an axis that was given no labels.
    if wanted is None or given == list(range(len(given))):
        return list(range(len(given)))
    raise InputError(
        f"The {what} has the labels {given!r:.120} along {dim!r}, where the model has "
        f"{wanted.tolist()!r:.120}. Relabel it, or give plain numbers in the model's order."
    )


def _text(label: Any) -> str:
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)
