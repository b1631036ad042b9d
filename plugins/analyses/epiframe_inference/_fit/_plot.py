"""The figure of a fit: for each column, the data, the fitted series and its bands."""

from types import ModuleType
from typing import TYPE_CHECKING

import xarray as xr

from epiframe import plotting
from epiframe_inference._evidence._panels import series_panels

if TYPE_CHECKING:
    from holoviews.core import Dimensioned


def plot_fit(ds: xr.Dataset) -> "Dimensioned":
    """One panel for each observed column, above a table of the estimates."""
    import holoviews as hv

    panels = series_panels(hv, ds, "confidence")
    return hv.Layout([*panels, _table(hv, ds)]).opts(shared_axes=False).cols(1)


def _table(hv: ModuleType, ds: xr.Dataset) -> "Dimensioned":
    estimate, lower, upper, flag = (
        plotting.named(ds, name) for name in ("estimate", "lower", "upper", "flag")
    )
    columns = {
        "parameter": estimate[estimate.dims[0]].values,
        **{str(part.name): [f"{x:.6g}" for x in part.values] for part in (estimate, lower, upper)},
        "flag": flag.values,
    }
    title = f"Estimates and profile intervals; AIC {float(plotting.named(ds, 'aic')):.6g}"
    table = hv.Table(columns, list(columns))
    return table.opts(title=title, width=640, height=70 + 26 * len(flag), index_position=None)
