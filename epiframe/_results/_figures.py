"""The core's own figures: that of a simulation, and one for a result that brings none."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from epiframe._results import _plotting as plotting

if TYPE_CHECKING:
    from holoviews.core import Dimensioned

_MOST_POINTS = 4_000
_MOST_PANELS = 6
_BELOW = ("#0072B2", "#DCEEF8")
_ABOVE = ("#FDEFE3", "#D55E00")
# Gaps that differ by less than this share are even but for rounding, and can be drawn as an image.
_EVEN_RTOL = 1e-6
# Of a map's range. Values that pass the critical one by less do so only by rounding.
_LEAST_SIDE = 1e-6


def simulation(ds: xr.Dataset) -> "Dimensioned":
    titles = {"state": "states", "output": "outputs", "parameter": "varying parameters"}
    panels = [
        plotting.lines(group, ds["time"], f"{ds.attrs.get('model', '')}: {title}")
        for role, title in titles.items()
        if "time" in ds.dims
        for group in _sharing_an_axis(plotting.variables(ds, role))
    ]
    return column(panels) if panels else any_result(ds)


def _sharing_an_axis(arrays: list[xr.DataArray]) -> list[list[xr.DataArray]]:
    """Groups in the same units. Arrays stand alone where the colours would run out."""
    by_units: dict[str, list[xr.DataArray]] = {}
    for array in arrays:
        by_units.setdefault(array.attrs.get("units", ""), []).append(array)
    groups = []
    for group in by_units.values():
        if sum(array.size // array.sizes["time"] for array in group) <= len(plotting.COLOURS):
            groups.append(group)
        else:
            groups += [[a for a in group if a.ndim == 1], *([a] for a in group if a.ndim > 1)]
    return [group for group in groups if group]


def column(panels: list[Any]) -> "Dimensioned":
    if len(panels) == 1:
        return panels[0]
    return plotting._untitled(plotting._holoviews().Layout(panels).opts(shared_axes=False).cols(1))


def any_result(ds: xr.Dataset) -> "Dimensioned":
    """Curves, maps and a table. A variable's attribute `critical_value` is marked on them."""
    title = f"{ds.attrs.get('model', '')}: {ds.attrs.get('analysis', '')}"
    panels = []
    rows = []
    for array in ds.data_vars.values():
        along = [d for d in array.dims if array.sizes[d] > 1 and ds[d].dtype.kind in "iufM"]
        if not along:
            parts = plotting.elements([array], []).values()
            rows += [(plotting.label(part), _cell(part.values[()])) for part in parts]
        elif array.dtype.kind in "biuf":
            drawn = plotting._drawn(array, along[0]) if array.ndim == 1 else []
            scatters = [_scatter(array, x, title) for x in drawn[:_MOST_PANELS]]
            panels += scatters or [_curve_or_map(array, along, title)]
    if rows or not panels:
        columns = {"quantity": [row[0] for row in rows], "value": [row[1] for row in rows]}
        panels.insert(0, plotting.table(columns, title))
    return column(panels)


def _cell(value: object) -> str:
    return f"{value:.8g}" if isinstance(value, float) else str(value)


def _axes(*arrays: xr.DataArray) -> list[Any]:
    hv = plotting._holoviews()
    return [
        hv.Dimension(key, label=plotting.label(a)) for key, a in zip("xyz", arrays, strict=False)
    ]


def _with_critical_line(
    layers: Iterable[object], array: xr.DataArray, title: str, **options: object
) -> "Dimensioned":
    hv = plotting._holoviews()
    value = array.attrs.get("critical_value")
    line = [] if value is None else [hv.HLine(value).opts(color="grey", line_width=1)]
    return plotting.style(hv.Overlay([*layers, *line]), title, **options)


def _scatter(array: xr.DataArray, x: xr.DataArray, title: str) -> "Dimensioned":
    """The runs of a sample, against one of the values that were drawn."""
    if x.size > _MOST_POINTS:
        title += f" (the first {_MOST_POINTS:,} of {x.size:,} runs)"
    columns = tuple(part[:_MOST_POINTS].values.astype(float) for part in (x, array))
    points = plotting._holoviews().Scatter(columns, *_axes(x, array))
    points.opts(color=plotting.COLOURS[0], size=4, alpha=0.6, tools=["hover"])
    return _with_critical_line([points], array, title, frame_height=220, padding=0.03)


def _curve_or_map(array: xr.DataArray, along: list[Any], title: str) -> "Dimensioned":
    def draw(ds: xr.Dataset) -> "Dimensioned":
        hv = plotting._holoviews()
        part = ds[array.name].sortby(along[:2])
        if len(along) == 1:
            curves = plotting.lines([part], part[along[0]], title)
            marked = "critical_value" in part.attrs
            return _with_critical_line(curves, part, title) if marked else curves
        x, y = (part[dim] for dim in along[:2])
        values = part.transpose(y.name, x.name).values.astype(float)
        axes = _axes(x, y, part)
        values = np.where(np.isfinite(values), values, np.nan)
        even = all(
            a.dtype.kind != "M" and np.allclose(np.diff(a), np.diff(a)[0], _EVEN_RTOL, 0)
            for a in (x.values, y.values)
        )
        mesh = (hv.Image if even else hv.QuadMesh)((x.values, y.values, values), axes[:2], axes[2])
        looks = {"colorbar": True, "clabel": axes[2].label, "tools": ["hover"]}
        return plotting.style(mesh, title, cmap=_palette(values, part), **looks)

    others = [str(dim) for dim in array.dims if dim not in along[:2]] if len(along) > 1 else []
    return plotting.sliders(array.to_dataset(), others, draw)


def _palette(values: np.ndarray, array: xr.DataArray) -> str | list[str]:
    """Blue below the critical value, by default 0, and orange above, if the map has both."""
    from bokeh.palettes import interp_palette

    low = np.fmin.reduce(values, None)
    high = np.fmax.reduce(values, None)
    critical = array.attrs.get("critical_value", 0)
    share = (critical - low) / (high - low) if low < critical < high else 0
    if not _LEAST_SIDE < share < 1 - _LEAST_SIDE:
        return "viridis"
    below = int(np.clip(round(1024 * share), 1, 1023))
    return [*interp_palette(_BELOW, below), *interp_palette(_ABOVE, 1024 - below)]
