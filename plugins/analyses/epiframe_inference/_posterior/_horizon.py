"""The times of a forecast, and the interval that each one's counts cover."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

import epiframe as ef
from epiframe.numerics import require_few, whole_number
from epiframe_inference._evidence._data import Observations, read_clock, shown

_MOST_TIMES = 1_000_000
_ABOUT_A_STEP = 0.25  # Months differ by less, and so do the hours at which a day's report is made.


class Horizon(NamedTuple):
    times: np.ndarray
    clock: np.ndarray
    """The start, and then every time that is needed."""
    rows: np.ndarray
    """The places of the `times` in the clock."""
    since: np.ndarray
    """Those from which their counts run."""
    step: Any
    """The usual interval of the data."""


def read_horizon(seen: Observations, time: Any, ahead: Any) -> Horizon:
    steps = np.sort(np.diff(seen.clock))
    step = steps[(len(steps) - 1) // 2]
    if (time is None) == (ahead is None):
        raise ef.InputError("Give the times of the forecast as `time`, or their number as `ahead`.")
    if time is None:
        time = _following(seen.times, step, whole_number("`ahead`", ahead, 1, _MOST_TIMES))
    require_few("`time`", time, _MOST_TIMES)
    times = read_clock(
        np.atleast_1d(time.values if isinstance(time, xr.DataArray) else time), "`time`"
    )
    if times.dtype.kind != seen.times.dtype.kind:
        raise ef.InputError(
            f"`time` must be on the data's clock. Their last row is for {shown(seen.times[-1])}."
        )
    if times.ndim != 1 or not len(times) or (times[1:] <= times[:-1]).any():
        raise ef.InputError("`time` must be a sequence of rising times.")
    if times[0] < seen.start or times[-1] == seen.start:
        raise ef.InputError(
            f"`time` must not come before the start, {shown(seen.start)}, or end there."
        )
    # The first count covers one interval like the next, or runs from a row about that far back.
    first = times[1] - times[0] if len(times) > 1 else step
    misses = np.abs((times[0] - seen.clock) / first - 1)
    opening = seen.clock[misses.argmin()] if misses.min() < _ABOUT_A_STEP else times[0] - first
    before = np.append(max(opening, seen.start), times[:-1])
    clock = np.unique(np.concatenate([seen.clock[seen.clock < times[-1]], before, times]))
    return Horizon(
        times, clock, np.searchsorted(clock, times), np.searchsorted(clock, before), step
    )


def _following(times: np.ndarray, step: Any, count: int) -> np.ndarray:
    """Rows that keep their place in the month, from its first day or from its last, go on so."""
    steps = np.arange(1, count + 1)
    for shift in (0, 1) if times.dtype.kind == "M" and len(times) > 1 else ():
        months = times.astype("M8[M]") + np.timedelta64(shift, "M")
        if not np.ptp(offsets := times - months):
            return months[-1] + np.diff(months).min() * steps + offsets[0]
    return times[-1] + step * steps
