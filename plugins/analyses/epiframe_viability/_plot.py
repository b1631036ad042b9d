"""Draw a kernel: the margin over its first two axes, with sliders for every other dim."""

import json
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from epiframe import plotting

if TYPE_CHECKING:
    from holoviews.core import Dimensioned

# Blue for viable and orange for not, pale towards the edge, with a step at the edge itself.
_VIABLE = ("#0072B2", "#BBDDF0")
_LOST = ("#FBE3CF", "#D55E00")
# Of the colour scale. A margin of exactly 0 is viable, so the step in colour lies just above it.
_STEP_OFFSET = 1e-6


def plot_kernel(ds: xr.Dataset) -> "Dimensioned":
    """The figure of a result of `viability`, or of a batch of them."""
    margin = plotting.named(ds, "margin")
    if "axes" not in ds.attrs:
        return plotting.sliders(
            ds, [d for d in json.loads(ds.attrs["over"]) if d in ds.dims], _dots
        )
    axes = [axis for axis in json.loads(ds.attrs["axes"]) if axis in margin.dims][:2]
    # One scale for all frames. The lost side runs on to a ceiling that would wash out the rest.
    depth = float(-margin.min()) if margin.min() < 0 else float(margin.max()) or 1.0
    title = f"{ds.attrs.get('model', '')}: viability kernel"

    def draw(frame: xr.Dataset) -> "Dimensioned":
        if len(axes) == 2:
            return _map(frame, axes, depth, f"{title} (blue)")
        return _curves(frame, axes, f"{title} (margin ≤ 0)")

    return plotting.sliders(ds, [str(dim) for dim in margin.dims if dim not in axes], draw)


def _dots(frame: xr.Dataset) -> "Dimensioned":
    """Points, over the two states that tell most of the kernel; or their margins over the one."""
    import holoviews as hv

    margin = plotting.named(frame, "margin")
    given = (x for name, x in frame.coords.items() if str(name).startswith("initial_"))
    starts = [x for x in plotting.elements(given, margin.dims).values() if x.std() > 0]
    if len(starts) > 2 and (margin <= 0).std() > 0:
        telling = np.argsort([-abs(float(xr.corr(start, 1.0 * (margin <= 0)))) for start in starts])
        starts = [starts[k] for k in sorted(telling[:2])]
    x, y = [*starts, margin, margin][:2]
    columns = [a.broadcast_like(margin).transpose(*margin.dims).values.ravel() for a in (x, y)]
    axes = hv.Dimension("x", label=plotting.label(x)), hv.Dimension("y", label=plotting.label(y))
    viable = margin.values.ravel() <= 0
    lost = "not viable" if plotting.named(frame, "exact").all() else "no policy found"
    layers = [
        hv.Points(np.transpose(columns)[rows], list(axes), label=name).opts(
            color=colour, size=3, alpha=0.6, tools=["hover"]
        )
        for name, rows, colour in (("viable", viable, _VIABLE[0]), (lost, ~viable, _LOST[1]))
    ]
    return plotting.style(hv.Overlay(layers), f"{frame.attrs.get('model', '')}: viable starts")


def _policies(frame: xr.Dataset, axes: list[str]) -> dict[str, xr.DataArray]:
    return plotting.elements((v for v in frame.data_vars.values() if "control" in v.attrs), axes)


def _curves(frame: xr.Dataset, axes: list[str], title: str) -> "Dimensioned":
    import holoviews as hv

    margin = plotting.named(frame, "margin").assign_attrs(long_name="margin")
    if not axes:
        return hv.Table([("margin", float(margin))], "quantity", "value")
    layers = [*plotting.lines([margin], frame[axes[0]], title), hv.HLine(0).opts(color="grey")]
    panels = [plotting.style(hv.Overlay(layers), title, show_legend=False)]
    if policies := _policies(frame, axes):
        panels.append(plotting.lines(policies.values(), frame[axes[0]], "least-effort policy"))
    return hv.Layout(panels).opts(shared_axes=False).cols(1) if policies else panels[0]


def _map(frame: xr.Dataset, axes: list[str], depth: float, title: str) -> "Dimensioned":
    import holoviews as hv
    from bokeh.palettes import interp_palette
    from contourpy import contour_generator

    x, y = (np.linspace(v[0], v[-1], len(v)) for v in (frame[axis].values for axis in axes))
    sides = [hv.Dimension(axis, label=plotting.label(frame[axis])) for axis in axes]
    layers = {"margin": plotting.named(frame, "margin"), **_policies(frame, axes)}
    values = [layer.transpose(*axes[::-1]).values for layer in layers.values()]
    colours = [*interp_palette(_VIABLE, 64), *interp_palette(_LOST, 64)]
    image = hv.Image((x, y, *values), sides, list(layers)).opts(
        cmap=colours,
        clim=(-depth, depth * (1 + _STEP_OFFSET)),
        colorbar=True,
        clabel="margin",
        tools=["hover"],
    )
    lines = contour_generator(x, y, values[0], line_type="Separate").lines(0.0)
    edge = hv.Path(lines or [np.empty((0, 2))], sides).opts(color="black", line_width=1.5)
    return plotting.style(image * edge, title, frame_height=400, show_grid=False, show_legend=False)
