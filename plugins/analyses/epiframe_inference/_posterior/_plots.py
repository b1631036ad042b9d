"""The figures of a posterior and of a forecast."""

from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from epiframe import plotting
from epiframe_inference._evidence._noise import SPREADS
from epiframe_inference._evidence._panels import MOST_PANELS, series_panels

if TYPE_CHECKING:
    from holoviews.core import Dimensioned

_BINS = 40
_SHOWN = (0.002, 0.998)
_WIDEST = 8  # times the posterior's range; more of a prior would leave that a spike
_FAN = (0.025, 0.1, 0.25)


def plot_posterior(ds: xr.Dataset) -> "Dimensioned":
    """The fit with its bands, each prior beside its posterior, and a table."""
    import holoviews as hv

    estimate = plotting.named(ds, "estimate")
    (parameter,) = estimate.dims
    dims = plotting.named(ds, "diverging").dims
    drawn = [array for array in ds.variables if set(dims) <= set(ds[array].dims)]
    draws = plotting.elements((ds[name] for name in drawn if ds[name].dtype.kind == "f"), dims)
    marginals = [
        _marginal(hv, ds.isel({parameter: k}), name, _draws_of(name, draws))
        for k, name in enumerate(ds[parameter].values[:MOST_PANELS])
    ]
    names = ("estimate", "lower", "upper", "r_hat", "ess")
    forms = (".5g", ".5g", ".5g", ".3f", ".0f")
    columns = {"parameter": ds[parameter].values.tolist()} | {
        name: [format(x, form) for x in plotting.named(ds, name).values]
        for name, form in zip(names, forms, strict=True)
    }
    level = 100 * float(plotting.named(ds, "level"))
    table = plotting.table(columns, f"Posterior medians and {level:g}% intervals")
    panels = [*series_panels(hv, ds, "credible"), *marginals, table]
    return hv.Layout(panels).opts(shared_axes=False).cols(1)


def _draws_of(name: str, draws: dict[str, xr.DataArray]) -> xr.DataArray:
    """A dispersion that a column's elements share is stored for each of them."""
    shared = (
        x for key, x in draws.items() if key.startswith(name) and name.startswith(tuple(SPREADS))
    )
    return draws[name] if name in draws else next(shared)


def _marginal(hv: ModuleType, row: xr.Dataset, name: str, draws: xr.DataArray) -> "Dimensioned":
    values = draws.values[np.isfinite(draws.values)]
    low, high = np.quantile(values, _SHOWN)
    # A heavy tail would squeeze the bulk into one bin.
    quartiles = np.quantile(values, [0.25, 0.75])
    low, high = np.clip([low, high], *(quartiles + 5 * np.ptp(quartiles) * np.array([-1, 1])))
    counts, edges = np.histogram(values, _BINS, (low, high + 1e-9 * abs(high)))
    x = hv.Dimension("x", label=plotting.label(draws))
    y = hv.Dimension("y", label="density")
    bars = hv.Histogram(
        (edges, counts / len(values) / np.diff(edges)), kdims=x, vdims=y, label="posterior"
    )
    layers = [bars.opts(color=plotting.COLOURS[0], line_width=0, alpha=0.7, tools=["hover"])]
    places, densities = (
        plotting.named(row, own).values for own in ("prior_value", "prior_density")
    )
    near = np.abs(places - (low + high) / 2) < _WIDEST * (high - low) / 2
    if (shown := near & np.isfinite(densities)).any():
        curve = hv.Curve((places[shown], densities[shown]), x, y, label="prior")
        layers.append(curve.opts(color=plotting.COLOURS[1], line_width=2, line_dash="dashed"))
    prior = str(plotting.named(row, "prior").values)
    title = name + f", with the prior {prior}" * bool(prior)
    return plotting.style(
        hv.Overlay([x.opts(framewise=True) for x in layers]), title, frame_height=150
    )


def plot_forecast(ds: xr.Dataset) -> "Dimensioned":
    """A fan chart for each observed column, after its data."""
    import holoviews as hv

    column = plotting.named(ds, "observed").dims[0]
    panels = [_fan(hv, ds, ds.isel({column: k})) for k in range(min(ds.sizes[column], MOST_PANELS))]
    return hv.Layout(panels).opts(shared_axes=False).cols(1) if len(panels) > 1 else panels[0]


def _fan(hv: ModuleType, ds: xr.Dataset, row: xr.Dataset) -> "Dimensioned":
    whole = ds[str(plotting.named(row, "source").values)]
    time, quantile = whole.dims[:2]
    parts = list(plotting.elements([whole], whole.dims[:2]).values())
    array = parts[int(plotting.named(row, "element"))].dropna(time, how="all")
    levels = ds[quantile].values
    x = hv.Dimension("x", label=plotting.label(ds[time]))
    y = hv.Dimension("y", label=plotting.label(array))
    pairs = [k for k in range(len(levels) // 2) if np.isclose(levels[k], 1 - levels[-1 - k])]
    layers = []
    for turn, k in enumerate([k for k in pairs if np.isclose(levels[k], _FAN).any()] or pairs[:3]):
        band = array[time].values, array.values[:, k], array.values[:, -1 - k]
        area = hv.Area(band, x, [y, "upper"], label=f"{100 * (1 - 2 * levels[k]):g}% interval")
        layers.append(area.opts(color=plotting.COLOURS[0], alpha=0.15 + 0.1 * turn, line_width=0))
    middle = int(np.abs(levels - 0.5).argmin())
    label = "median" if np.isclose(levels[middle], 0.5) else f"quantile {levels[middle]:g}"
    curve = hv.Curve((array[time].values, array.values[:, middle]), x, y, label=label)
    layers.append(curve.opts(color=plotting.COLOURS[0], line_width=2, tools=["hover"]))
    observed = plotting.named(row, "observed")
    points = hv.Scatter((observed[observed.dims[0]].values, observed.values), x, y, label="data")
    layers.append(points.opts(color=plotting.COLOURS[1], size=6, tools=["hover"]))
    title = f"{ds.attrs.get('model', '')}: forecast of {y.label}"
    figure = hv.Overlay([layer.opts(framewise=True) for layer in layers])
    return plotting.style(figure, title, padding=(0.02, 0.08))
