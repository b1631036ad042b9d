"""For each observed column, a panel of the data, the fitted series and its bands."""

from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from epiframe import plotting

if TYPE_CHECKING:
    from holoviews.core import Dimensioned

MOST_PANELS = 24


def series_panels(hv: ModuleType, ds: xr.Dataset, interval: str) -> list["Dimensioned"]:
    """`interval` is the word for the band of the fitted series."""
    column = plotting.named(ds, "observed").dims[0]
    return [
        _panel(hv, ds.isel({column: k}), interval)
        for k in range(min(ds.sizes[column], MOST_PANELS))
    ]


def _panel(hv: ModuleType, ds: xr.Dataset, interval: str) -> "Dimensioned":
    def values(name: str) -> np.ndarray:
        return plotting.named(ds, name).values

    time = ds[plotting.named(ds, "observed").dims[0]]
    x = hv.Dimension("x", label=plotting.label(time))
    y = hv.Dimension("y", label=str(values("label")) or "value")
    layers = []
    shown = np.isfinite(values("fitted"))
    for name, meaning, alpha in (("predicted", "prediction", 0.15), ("fitted", interval, 0.4)):
        band = [
            part[shown] for part in (time.values, values(f"{name}_lower"), values(f"{name}_upper"))
        ]
        label = f"{100 * values('level'):g}% {meaning} band" if values("level") > 0 else meaning
        area = hv.Area(tuple(band), x, [y, "upper"], label=label)
        if values("level") > 0:
            layers.append(area.opts(color=plotting.COLOURS[0], alpha=alpha, line_width=0))
    curve = hv.Curve((time.values, values("fitted")), x, y, label=f"fitted {values('quantity')}")
    points = hv.Scatter((time.values, values("observed")), x, y, label="data")
    layers.append(curve.opts(color=plotting.COLOURS[0], line_width=2, tools=["hover"]))
    layers.append(points.opts(color=plotting.COLOURS[1], size=7, tools=["hover"]))
    layers = [layer.opts(framewise=True) for layer in layers]
    title = f"{ds.attrs.get('model', '')} fitted to {values('label')}"
    return plotting.style(hv.Overlay(layers), title, padding=(0.02, 0.08))
