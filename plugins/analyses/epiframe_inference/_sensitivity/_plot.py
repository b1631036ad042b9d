"""The tornado plot: a bar and an interval for each parameter, the largest effect on top."""

import textwrap
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from epiframe import plotting

if TYPE_CHECKING:
    from holoviews.core import Dimensioned

# For each method: its indices, the one that sets the order last, and the label of their axis.
_SHOWN = {
    "local": (["elasticity"], "elasticity (% change for a 1% change in the parameter)"),
    "prcc": (["prcc"], "partial rank correlation"),
    "sobol": (["first_order", "total_order"], "share of variance"),
}
_MOST_BARS = 30
_BAND = 0.76


def tornado(ds: xr.Dataset) -> "Dimensioned":
    import holoviews as hv

    names, axis_label = _SHOWN[ds.attrs["method"]]
    ranking = plotting.named(ds, names[-1])
    order = np.argsort(np.nan_to_num(np.abs(ranking.values), nan=-1), kind="stable")[-_MOST_BARS:]
    labels = ds[ranking.dims[0]].values[order]
    height = _BAND / len(names)
    layers = []
    for k, name in enumerate(names):
        value, lower, upper = (
            plotting.named(ds, name + end).values[order] for end in ("", "_lower", "_upper")
        )
        middle = np.arange(len(order)) + (k + 0.5) * height - _BAND / 2
        corners = 0 * value, middle - height / 2, value, middle + height / 2
        colours = np.where(value > 0, plotting.COLOURS[1], plotting.COLOURS[0])
        bars = hv.Rectangles(
            (*corners, labels, value, lower, upper, colours),
            vdims=["parameter", "estimate", "lower", "upper", "colour"],
            label=plotting.named(ds, name).attrs["long_name"],
        ).opts(
            color="colour" if len(names) == 1 else plotting.COLOURS[(4, 0)[k]],
            line_color=None,
            show_legend=True,
            hover_tooltips=["parameter", "estimate", "lower", "upper"],
            framewise=True,
        )
        whiskers = hv.Segments((lower, middle, upper, middle))
        layers += [bars, whiskers.opts(color="black", line_width=1.5, framewise=True)]
    title = textwrap.fill(f"{ds.attrs['model']}: what drives {ds.attrs['quantity']}", 70)
    if len(order) < ranking.size:
        title += f"\nthe largest {len(order)} of {ranking.size}"
    if (failed := plotting.named(ds, "failed").item()) > 0:
        title += f"\n{failed:.0f} of {plotting.named(ds, 'runs').item():.0f} runs failed"
    return plotting.style(
        hv.Overlay([*layers, hv.VLine(0).opts(color="black", line_width=1)]),
        title,
        xlabel=axis_label,
        ylabel="parameter",
        yticks=list(enumerate(labels.tolist())),
        ylim=(-0.6, len(order) - 0.4),
        padding=(0.05, 0),
        frame_height=max(160, (14 + 10 * len(names)) * len(order)),
        show_legend=len(names) > 1,
    )
