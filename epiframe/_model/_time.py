"""Times and dates, and the conversion between them through a model's time unit."""

import datetime
import re
from typing import Any

import numpy as np

from epiframe._errors import InputError
from epiframe._model._layout import as_floats
from epiframe._numerics._arguments import require_few

_MOST_TIMES = 20_000_000
_DAY = 86_400.0
_SECONDS = {
    "second": 1.0,
    "minute": 60.0,
    "hour": 3_600.0,
    "day": _DAY,
    "week": 7 * _DAY,
    "month": 365.25 / 12 * _DAY,
    "year": 365.25 * _DAY,
}
_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([T ]\d\d(:\d\d(:\d\d(\.\d+)?)?)?)?)?")


def read_times(values: Any, what: str) -> np.ndarray:
    """A sequence as floats, or as datetime64 if it holds dates."""
    remedy = "Give fewer: the solver chooses its own steps between them."
    require_few(f"The {what}", values, _MOST_TIMES, remedy)
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"The {what} must be a flat sequence of numbers or dates.") from None
    dated = (str, datetime.date, np.datetime64)
    if array.dtype.kind == "O" and any(isinstance(value, dated) for value in array.flat):
        array = np.array([_as_text(value) for value in array.flat]).reshape(array.shape)
    if array.dtype.kind == "U":
        for text in array.flat:
            if not _ISO_DATE.fullmatch(text):
                raise InputError(
                    f"The {what} holds {str(text)!r}. Give all numbers, or all dates such as "
                    "'1978-01-22', with no time zone."
                )
    elif array.dtype.kind != "M":
        return as_floats(array, what)
    try:
        dates = array.astype("datetime64[us]")
    except ValueError as error:
        raise InputError(f"The {what} holds an impossible date: {error}.") from None
    if np.isnat(dates).any():
        raise InputError(f"The {what} holds a missing date (NaT).")
    return dates


def _as_text(value: Any) -> str:
    return value.isoformat() if isinstance(value, datetime.date) else str(value)


def read_output_times(time: Any) -> np.ndarray:
    """The `time` of a simulation, checked."""
    times = read_times(time, "argument `time`")
    if times.ndim != 1 or times.size < 2:
        raise InputError(
            f"`time` must hold the start and at least one later output time, but has shape "
            f"{times.shape}. For example: time=numpy.linspace(0, 100, 101)."
        )
    rising = times[1:] > times[:-1]
    if not rising.all():
        k = int(np.argmin(rising))
        raise InputError(
            f"`time` must be sorted and strictly increasing, but {times[k + 1]} follows "
            f"{times[k]} at position {k + 1}. Sort it and drop repeats."
        )
    return times


def is_dated(times: np.ndarray) -> bool:
    return times.dtype.kind == "M"


def elapsed(dates: np.ndarray, origin: np.datetime64, time_unit: str) -> np.ndarray:
    """Model time since `origin`."""
    seconds = _SECONDS.get(time_unit.lower().removesuffix("s"))
    if seconds is None:
        raise InputError(
            f"Dates cannot be converted to the model's time_unit {time_unit!r}. "
            f"Give times as numbers, or use one of: {', '.join(_SECONDS)}."
        )
    return (dates - origin) / np.timedelta64(1, "s") / seconds


def dates_after(origin: np.datetime64, times: np.ndarray, time_unit: str) -> np.ndarray:
    """The dates at model times since `origin`, to the microsecond; NaT for NaN."""
    tick = np.timedelta64(1, "us")
    ticks = np.round(times / elapsed(np.asarray(origin + tick), origin, time_unit))
    return np.where(
        np.isnan(ticks),
        np.datetime64("NaT", "us"),
        origin + tick * np.nan_to_num(ticks).astype(int),
    )
