"""Draw any result from the Dataset alone."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from epiframe import _registry, plotting
from epiframe._analysis import Analysis, unwrap
from epiframe._errors import InputError
from epiframe._page import save_page
from epiframe._schema import over_dims


def plot(ds: Any, path: str | os.PathLike[str] | None = None) -> Any:
    """The figure of a result, as a HoloViews object; with `path`, also saved as an HTML page.

    In place of a result, `ds` may be a figure of your own to save.
    """
    hv = plotting._holoviews()
    if path is not None and not os.fspath(path).lower().endswith((".html", ".htm")):
        raise InputError(f"A figure is saved as HTML, so {os.fspath(path)!r} must end in .html.")
    if isinstance(ds, xr.Dataset):
        figure, title = _draw(ds), f"{ds.attrs.get('model', '')} {ds.attrs.get('analysis', '')}"
    elif isinstance(ds, hv.core.Dimensioned):
        figure, title = ds, os.path.splitext(os.path.basename(path or ""))[0]
    else:
        raise InputError(f"plot takes a Dataset or a HoloViews figure, not {type(ds).__name__}.")
    if path is not None:
        save_page(figure, title.strip(), path)
    return figure


def _draw(ds: xr.Dataset) -> Any:
    declared, dims = _declaration(ds.attrs.get("analysis")), over_dims(ds)
    if dims and declared.plot_over:
        return declared.plot_over(ds)
    if not declared.plot or not ds.data_vars:
        return _any_result(ds)
    return plotting.sliders(ds, dims, _one_run(declared.plot, declared.rows))


def _declaration(name: Any) -> Analysis:
    if name == "simulate":
        return Analysis(plot=_simulation)
    analyses = _registry.everything("analysis")
    # An analysis that was called directly is recorded under its function's name.
    by_function = {getattr(function, "__name__", ""): function for function in analyses.values()}
    function = (by_function | analyses).get(str(name))
    return unwrap(function)[0] if function else Analysis()


def _one_run(draw: Callable[[xr.Dataset], Any], rows: str | None) -> Callable[[xr.Dataset], Any]:
    def unpadded(ds: xr.Dataset) -> Any:
        if rows and "found" in ds.variables and (found := plotting.named(ds, "found")).ndim == 1:
            ds = ds.isel({found.dims[0]: found.values.astype(bool)})
        return draw(ds)

    return unpadded


def _simulation(ds: xr.Dataset) -> Any:
    titles = {"state": "states", "output": "outputs", "parameter": "varying parameters"}
    panels = [
        plotting.lines(found, ds["time"], f"{ds.attrs.get('model', '')}: {title}")
        for role, title in titles.items()
        if "time" in ds.dims and (found := plotting.variables(ds, role))
    ]
    return _column(panels) if panels else _any_result(ds)


def _column(panels: list[Any]) -> Any:
    if len(panels) == 1:
        return panels[0]
    return plotting._holoviews().Layout(panels).opts(shared_axes=False).cols(1)


def _any_result(ds: xr.Dataset) -> Any:
    """Curves, maps and a table, for a result that brings no plot of its own."""
    title = f"{ds.attrs.get('model', '')}: {ds.attrs.get('analysis', '')}"
    panels, rows = [], []
    for array in ds.data_vars.values():
        along = [d for d in array.dims if array.sizes[d] > 1 and ds[d].dtype.kind in "iufM"]
        if along and array.dtype.kind in "biuf":
            panels.append(_curve_or_map(array, along, title))
        elif not along:
            parts = plotting.elements([array], []).values()
            rows += [(plotting.label(part), _cell(part.values[()])) for part in parts]
    if rows or not panels:
        columns = {"quantity": [row[0] for row in rows], "value": [row[1] for row in rows]}
        panels.insert(0, plotting.table(columns, title))
    return _column(panels)


def _cell(value: Any) -> str:
    return f"{value:.8g}" if isinstance(value, float) else str(value)


def _curve_or_map(array: xr.DataArray, along: list[Any], title: str) -> Any:
    def draw(ds: xr.Dataset) -> Any:
        hv, part = plotting._holoviews(), ds[array.name].sortby(along[:2])
        if len(along) == 1:
            return plotting.lines([part], part[along[0]], title)
        x, y = (part[dim] for dim in along[:2])
        values = part.transpose(y.name, x.name).values.astype(float)
        axes = [
            hv.Dimension(key, label=plotting.label(a))
            for key, a in zip("xyz", (x, y, part), strict=True)
        ]
        cells = x.values, y.values, np.where(np.isfinite(values), values, np.nan)
        even = all(
            a.dtype.kind != "M" and np.allclose(np.diff(a), np.diff(a)[0], 1e-6, 0)
            for a in cells[:2]
        )
        mesh = (hv.Image if even else hv.QuadMesh)(cells, axes[:2], axes[2])
        looks = {"cmap": "viridis", "colorbar": True, "clabel": axes[2].label, "tools": ["hover"]}
        return plotting.style(mesh, title, **looks)

    others = [str(dim) for dim in array.dims if dim not in along[:2]] if len(along) > 1 else []
    return plotting.sliders(array.to_dataset(), others, draw)
