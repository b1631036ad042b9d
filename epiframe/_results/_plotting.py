"""The pieces that figures are made of. `epiframe.plotting` exports them."""

import html
import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from epiframe._results._axes import tidy_hook

if TYPE_CHECKING:
    from holoviews.core import Dimension, Dimensioned

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
"""The Okabe–Ito palette, which colour-blind readers can tell apart."""

_DASHES = ("solid", "dashed", "dotted", "dashdot")
# A saved page holds every frame of its sliders, so longer dims are thinned to this many in all.
_MOST_FRAMES = 64
_MOST_LEGEND_ENTRIES = 16
_MOST_ROWS = 40
_MOST_VALUES_SHOWN = 6
_CELL = "padding: 2px 12px; text-align: left; border-bottom: 1px solid #ddd; white-space: nowrap"


def _holoviews() -> ModuleType:
    import holoviews as hv
    import hvplot.xarray  # noqa: F401  (gives Datasets `.hvplot`, and loads the Bokeh backend)

    return hv


def label(variable: xr.DataArray) -> str:
    """An axis label: the long name, with units."""
    text = variable.attrs.get("long_name", variable.name)
    units = variable.attrs.get("units")
    return f"{text} ({units})" if units and units != "1" else str(text)


def named(ds: xr.Dataset, name: str) -> xr.DataArray:
    """The analysis's own variable `name`, which ends in `_` where the model has that name too."""
    while f"{name}_" in ds.variables:
        name += "_"
    return ds[name]


def variables(ds: xr.Dataset, *roles: str) -> list[xr.DataArray]:
    """The variables with one of the roles "state", "output", "flow" and "parameter"."""
    return [ds[name] for name in ds.data_vars if ds[name].attrs.get("role") in roles]


def elements(arrays: Iterable[xr.DataArray], keep: Sequence[Any]) -> dict[str, xr.DataArray]:
    """Split arrays along every dim but those in `keep`, into elements named `name_label`."""
    parts = {}
    for array in arrays:
        dims = [dim for dim in array.dims if dim not in keep]
        for place in itertools.product(*(range(array.sizes[dim]) for dim in dims)):
            labels = [str(array[dim].values[k]) for dim, k in zip(dims, place, strict=True)]
            part = array.isel(dict(zip(dims, place, strict=True)), drop=True)
            told = [
                f"{dim} {text}" if array[dim].dtype.kind in "iuf" else text
                for dim, text in zip(dims, labels, strict=True)
            ]
            long_name = ", ".join([str(array.attrs.get("long_name", array.name)), *told])
            name = "_".join([str(array.name), *labels])
            parts[name] = part.rename(name).assign_attrs(long_name=long_name)
    return parts


def style(figure: "Dimensioned", title: str, **options: object) -> "Dimensioned":
    """Give an element or overlay its title, and the common size, grid and legend."""
    common: dict[str, Any] = {"frame_width": 560, "frame_height": 320, "hooks": [tidy_hook]}
    common |= {"show_grid": True, "framewise": True}
    if isinstance(figure, _holoviews().core.CompositeOverlay):
        common |= {"legend_position": "right"}
    return figure.opts(title=_literal(title), **common | options)


def _literal(title: str) -> str:
    """HoloViews reads braces in a title as fields to fill."""
    return title.replace("{", "{{").replace("}", "}}")


def table(columns: Mapping[str, Sequence[Any]], title: str) -> "Dimensioned":
    """A table with a title, from its columns by heading."""
    rows = [
        "".join(f"<{tag} style='{_CELL}'>{html.escape(str(cell))}</{tag}>" for cell in row)
        for tag, part in (("th", [columns]), ("td", zip(*columns.values(), strict=True)))
        for row in itertools.islice(part, _MOST_ROWS)
    ]
    hidden = max(map(len, columns.values()), default=0) - _MOST_ROWS
    text = (
        f"<b>{html.escape(title)}</b><table style='border-collapse: collapse; margin-top: 6px'>"
        + "".join(f"<tr>{row}</tr>" for row in rows)
        + "</table>"
        + (f"and {hidden} more rows" if hidden > 0 else "")
    )
    return _holoviews().Div(text).opts(width=760, height=60 + 25 * len(rows))


def lines(
    arrays: Iterable[xr.DataArray], x: xr.DataArray, title: str, **options: object
) -> "Dimensioned":
    """One curve against `x` for each element of each array, with a legend and hover."""
    hv = _holoviews()
    arrays = list(arrays)
    parts = [part for array in arrays for part in elements([array], x.dims).values()]
    units = {part.attrs.get("units", "") for part in parts}
    names = ", ".join(dict.fromkeys(str(array.name or "value") for array in arrays))
    y_label = (len(units) == 1 and units.pop()) or (names if len(names) <= 40 else "value")
    shared = ""
    if len(arrays) == 1:  # The axis has its name, so the legend needs only the labels.
        y_label = label(arrays[0])
        shared = f"{arrays[0].attrs.get('long_name', arrays[0].name)}, "
    axes = hv.Dimension("x", label=label(x)), hv.Dimension("y", label=y_label)
    curves = []
    for k, part in enumerate(parts):
        text = str(part.attrs["long_name"]).removeprefix(shared)
        dash, colour = divmod(k, len(COLOURS))
        curve = hv.Curve((x.values, part.values.astype(float)), *axes, label=text)
        curves.append(
            curve.opts(
                color=COLOURS[colour],
                line_dash=_DASHES[dash % len(_DASHES)],
                line_width=2,
                tools=["hover"],
                framewise=True,
            )
        )
    legend = 1 < len(parts) <= _MOST_LEGEND_ENTRIES
    return style(hv.Overlay(curves), title, **{"show_legend": legend} | options)


def sliders(
    ds: xr.Dataset, dims: Sequence[str], draw: Callable[[xr.Dataset], Any]
) -> "Dimensioned":
    """`draw` each slice of `ds` along `dims`, with a slider for each dim. Long dims are thinned."""
    if not dims:
        return draw(ds)
    counts = [ds.sizes[dim] for dim in dims]
    while math.prod(counts) > _MOST_FRAMES:
        counts[int(np.argmax(counts))] -= max(max(counts) // 8, 1)
    places = [
        np.linspace(0, ds.sizes[dim] - 1, count).round().astype(int)
        for dim, count in zip(dims, counts, strict=True)
    ]
    frames = {}
    for place in itertools.product(*places):
        frame = ds.isel(dict(zip(dims, place, strict=True)))
        frames[tuple(frame[dim].values[()] for dim in dims)] = draw(frame)
    axes: set[str] = set()
    for frame in frames.values():
        axes.update(*frame.traverse(lambda part: [own.name for own in part.dimensions()]))
    return _sliding(frames, [_widget(ds, dim, axes) for dim in dims])


def _sliding(frames: dict[Any, Any], widgets: list[Any]) -> "Dimensioned":
    """The frames as one figure: a map from the widgets' values, or a layout of such maps."""
    hv = _holoviews()
    first = next(iter(frames.values()))
    if isinstance(first, hv.Layout) and all(len(frame) == len(first) for frame in frames.values()):
        columns = zip(*frames.values(), strict=True)
        panels = [_sliding(dict(zip(frames, column, strict=True)), widgets) for column in columns]
        return _untitled(first.clone(panels))
    figure = hv.HoloMap(dict(zip(frames, _alike(list(frames.values())), strict=True)), widgets)
    single = isinstance(first, hv.Element | hv.core.CompositeOverlay)
    return figure if single else _untitled(figure.collate())


def _untitled(layout: "Dimensioned") -> "Dimensioned":
    """Above panels with sliders, HoloViews would repeat their values as unescaped HTML."""
    return layout.opts(title="") if isinstance(layout, _holoviews().Layout) else layout


def _alike(frames: list[Any]) -> list[Any]:
    """The frames, each with every layer of any of them. A saved page cannot add layers later."""
    hv = _holoviews()
    if not all(isinstance(frame, hv.Overlay) for frame in frames):
        return frames
    layers = {key: layer for frame in frames for key, layer in frame.items()}

    def blank(layer: "Dimensioned") -> "Dimensioned":
        if not isinstance(layer, hv.Curve | hv.Scatter | hv.Points):
            return layer.clone([]) if isinstance(layer, hv.Dataset) else layer
        columns = layer.iloc[:1].columns()
        return layer.clone(
            {n: a * np.nan if a.dtype.kind in "iuf" else a for n, a in columns.items()}
        )

    return [
        frame.clone([frame.data[k] if k in frame.data else blank(x) for k, x in layers.items()])
        for frame in frames
    ]


def _drawn(ds: xr.Dataset | xr.DataArray, dim: Hashable) -> list[xr.DataArray]:
    """The values that a dim stands for, if it only numbers the rows of a sample."""
    if not np.array_equal(ds[dim].values, np.arange(ds.sizes[dim])):
        return []
    along = [ds[name] for name in ds.coords if name != dim and ds[name].dims == (dim,)]
    return [values for values in along if values.dtype.kind == "f"]


def _widget(ds: xr.Dataset, dim: str, axes: set[str]) -> "Dimension":
    """Numbers and dates get a slider, whose label is read as HTML; words get a plain menu."""
    hv = _holoviews()
    values = ds[dim]
    drawn = _drawn(ds, dim)[:_MOST_VALUES_SHOWN]
    while dim in axes:  # HoloViews would take the slider for that axis.
        dim += "_"
    if values.dtype.kind not in "iufM" or values.size == 1:
        return hv.Dimension(dim, label=label(values))

    def told(row: int) -> str:
        pairs = ", ".join(f"{array.name} = {array.values[int(row)]:.4g}" for array in drawn)
        return html.escape(f"{row} ({pairs})")

    text = html.escape(label(values), quote=False)
    return hv.Dimension(dim, label=text, value_format=told if drawn else None)
