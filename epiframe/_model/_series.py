"""A series of pandas or xarray, as the values of a schedule."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from epiframe._errors import InputError, warn


def is_series(value: Any, scalar: bool) -> bool:
    """Whether what is given for a parameter lies along time, and not along its own dims."""
    if isinstance(value, xr.DataArray):
        return "time" in value.dims and "time" in value.coords
    if not isinstance(value, pd.Series | pd.DataFrame):
        return False
    timed = isinstance(value.index, pd.DatetimeIndex | pd.PeriodIndex) or value.index.name == "time"
    return timed or (scalar and value.ndim == 1 and pd.api.types.is_numeric_dtype(value.index))


def by_time(series: Any) -> Any:
    """The rows of a series by their times, without its gaps; anything else as it is."""
    rows: list[Any]
    if isinstance(series, xr.DataArray):
        dims = ["time"] if "time" in series.dims else series.dims
        if len(dims) != 1 or dims[0] not in series.indexes:
            raise InputError("A DataArray in a Schedule must have the dim `time`, with its values.")
        series = series.transpose(*dims, ...)
        index = series.indexes[dims[0]]
        rows = series.values.tolist() if series.ndim == 1 else list(series.drop_vars(dims))
    elif isinstance(series, pd.Series | pd.DataFrame):
        index = series.index
        rows = series.tolist() if series.ndim == 1 else [row for _, row in series.iterrows()]
    else:
        return series
    index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    index = index.tz_localize(None) if getattr(index, "tz", None) else index
    if index.has_duplicates:
        raise InputError(
            f"The series of a Schedule has two rows for {index[index.duplicated()][0]}."
        )
    gaps: Any = np.asarray(series.isnull()).any(axis=tuple(range(1, series.ndim)))
    if gaps.any():
        warn(
            f"The series of a Schedule has {gaps.sum()} gaps, the first at {index[gaps][0]}. "
            "Those times are left out, so the values beside them serve."
        )
    return {time: row for time, row, gap in zip(index.tolist(), rows, gaps, strict=True) if not gap}
