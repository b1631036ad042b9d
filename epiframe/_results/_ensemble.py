"""Figures of runs with chance: the median and bands over a few paths, and distributions."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from epiframe._results import _plotting as plotting
from epiframe._results._figures import column

if TYPE_CHECKING:
    from holoviews.core import Dimensioned

_MOST_PANELS = 8
_MOST_PATHS_READ = 10_000
_MOST_VALUES = 1_000_000
_PATHS_DRAWN = 6
_BINS = 60
_BANDS = ((0.05, 0.95), (0.25, 0.75))


def ensemble(ds: xr.Dataset, dim: str) -> "Dimensioned":
    """A panel for each of the first variables along `dim`."""
    arrays = [x for x in ds.data_vars.values() if dim in x.dims and x.dtype.kind in "iuf"]
    title = str(ds.attrs.get("model", ""))
    if paths := [x.isel({dim: slice(_MOST_PATHS_READ)}) for x in arrays if "time" in x.dims]:
        parts = list(plotting.elements(paths, [dim, "time"]).values())[:_MOST_PANELS]
        return column([_paths(part.transpose(dim, ...), title) for part in parts])
    # What the analysis says of a run comes before the states that it ends in.
    arrays = [
        x for x in arrays if "role" not in x.attrs and not str(x.name).startswith("new_")
    ] or arrays
    arrays.sort(key=lambda x: not str(x.name).startswith("final_size"))
    parts = list(
        plotting.elements((x.isel({dim: slice(_MOST_VALUES)}) for x in arrays), [dim]).values()
    )
    return column([_distribution(part, title) for part in parts[:_MOST_PANELS]])


def _paths(array: xr.DataArray, title: str) -> "Dimensioned":
    hv = plotting._holoviews()
    times, values = array["time"].values, array.values
    x = hv.Dimension("x", label=plotting.label(array["time"]))
    y = hv.Dimension("y", label=plotting.label(array))
    layers = []
    for turn, (low, high) in enumerate(_BANDS, 1):
        band = times, *np.quantile(values, [low, high], axis=0)
        area = hv.Area(band, x, [y, "upper"], label=f"{high - low:.0%} of runs")
        layers.append(area.opts(color=plotting.COLOURS[0], alpha=0.15 * turn, line_width=0))
    for row in values[:_PATHS_DRAWN]:
        curve = hv.Curve((times, row), x, y, label="single runs")
        layers.append(curve.opts(color="#777777", line_width=0.7))
    median = hv.Curve((times, np.median(values, axis=0)), x, y, label="median")
    layers.append(median.opts(color=plotting.COLOURS[0], line_width=2.5, tools=["hover"]))
    title = f"{title}: {array.attrs['long_name']} in {len(values):,} runs"
    figure = hv.Overlay([layer.opts(framewise=True) for layer in layers])
    return plotting.style(figure, title, frame_height=220)


def _distribution(array: xr.DataArray, title: str) -> "Dimensioned":
    hv = plotting._holoviews()
    every = array.values
    values = every[np.isfinite(every)]
    bins = np.histogram_bin_edges(values, _BINS)
    if len(values) and not (values % 1).any():  # Each bin holds as many whole numbers.
        width = np.ceil((np.ptp(values) + 1) / _BINS)
        bins = np.arange(values.min(), values.max() + width + 0.5, width) - 0.5
    counts, edges = np.histogram(values, bins)
    x = hv.Dimension("x", label=plotting.label(array))
    bars = hv.Histogram(
        (edges, counts / len(every)), kdims=x, vdims=hv.Dimension("y", label="share of runs")
    )
    bars.opts(color=plotting.COLOURS[0], line_width=0, tools=["hover"])
    title = f"{title}: {str(array.name).replace('_', ' ').strip()} in {len(every):,} runs"
    return plotting.style(bars, title, frame_height=200)
