"""Each observed column with its noise, checked against what that noise can give."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

import epiframe as ef
from epiframe_inference._fit._data import Observations
from epiframe_inference._fit._likelihood import Series
from epiframe_inference._fit._noise import NOISES, Array

_LONG_FIRST_INTERVAL = 1.5  # times the longest other; calendar months differ by far less


def as_series(
    seen: Observations, incident: list[bool], noise: object, spreads: dict[str, Any]
) -> list[Series]:
    """Each column with its noise. `spreads` holds the options that fix a noise's parameter."""
    kinds = _by_column("noise", noise, seen.columns, "normal")
    for kind in kinds:
        if not isinstance(kind, str) or kind not in NOISES:
            raise ef.InputError.unknown("noise", kind, NOISES)
    fixed = {option: _by_column(option, value, seen.columns) for option, value in spreads.items()}
    for option, values in fixed.items():
        for value in values:
            positive = isinstance(value, numbers.Real) and 0 < float(value) < np.inf
            if value is not None and not positive:
                raise ef.InputError(f"`{option}` must be a positive number, but is {value!r}.")
        used = [v for v, kind in zip(values, kinds, strict=True) if NOISES[kind].spread == option]
        if spreads[option] is not None and not any(used):
            raise ef.InputError(f"`{option}` is no parameter of noise={noise!r}. Leave it out.")
    series = []
    for index, kind in enumerate(kinds):
        if NOISES[kind].counts:
            _require_counts(seen, index, kind)
        column = _since_row_before(seen, index) if incident[index] else seen.values[index]
        if np.isnan(column).all():
            raise ef.InputError(f"The column {seen.columns[index]!r} has no values to fit.")
        spread = NOISES[kind].spread
        series.append(Series(column, NOISES[kind], fixed[spread][index] if spread else None))
    return series


def _by_column(option: str, value: object, columns: list[str], default: object = None) -> list[Any]:
    if not isinstance(value, Mapping):
        return [value] * len(columns)
    for name in value.keys() - set(columns):
        raise ef.InputError.unknown(f"column in `{option}`", name, columns)
    return [value.get(name, default) for name in columns]


def _require_counts(seen: Observations, column: int, noise: str) -> None:
    values = seen.values[column]
    if (values < 0).any():
        raise ef.InputError(
            f"{seen.at(column, int(np.argmax(values < 0)))}, but noise={noise!r} needs counts, "
            "which are not negative. Correct it, leave a gap, or use noise='normal'."
        )
    if (broken := values % 1 > 0).any():
        ef.warn(
            f"{seen.at(column, int(np.argmax(broken)))}, but noise={noise!r} is for whole counts. "
            "If these are rates or shares, the intervals are wrong: use noise='normal'."
        )


def _since_row_before(seen: Observations, column: int) -> Array:
    """A flow's counts. The first row has no row before it, and counts from the start."""
    values = seen.values[column].copy()
    steps = np.diff(seen.clock).astype(float)
    if seen.times[0] == seen.start:
        if abs(values[0]) > 0:
            ef.warn(
                f"{seen.at(column, 0)}, which is the start, so that count has no interval and "
                "is left out. To use it, give a `start` one row earlier."
            )
        values[0] = np.nan
    elif values[0] > 0 and len(steps) > 1 and steps[0] > _LONG_FIRST_INTERVAL * steps[1:].max():
        ef.warn(
            f"{seen.at(column, 0)}, which is taken as the count since `start`: a longer time "
            "than any other row covers. If it is not, add an empty row where its interval begins."
        )
    return values
