"""The figures of this plugin's analyses."""

import json
from typing import Any

import numpy as np
import xarray as xr

import epiframe as ef
from epiframe import plotting
from epiframe.plotting import COLOURS, label, named

_MOST_BARS = 20
_MOST_PANELS = 6
_MOST_COLUMNS = 8
_ARROWS = 22


def _title(ds: xr.Dataset, text: str) -> str:
    return f"{ds.attrs.get('model', '')}: {text}"


def _over(ds: xr.Dataset) -> list[str]:
    return [dim for dim in json.loads(ds.attrs.get("over", "[]")) if dim in ds.dims]


def _only(ds: xr.Dataset, text: str, **variables: xr.DataArray) -> Any:
    """The core's curves or maps, of these variables alone."""
    return ef.plot(xr.Dataset(variables, attrs={"model": ds.attrs.get("model"), "analysis": text}))


def _rows(ds: xr.Dataset) -> xr.Dataset:
    """The result with its dim of equilibria, even if one of them was selected."""
    dim = named(ds, "equilibrium").name
    return ds if dim in ds.dims else ds.expand_dims(dim)


def _names(ds: xr.Dataset) -> list[str]:
    """A few words on each equilibrium of one run."""
    columns = (named(ds, name).values for name in ("equilibrium", "kind", "stable", "disease_free"))
    return [
        f"{k}: {'stable ' * bool(stable)}{kind}{', disease-free' * bool(free)}"
        for k, kind, stable, free in zip(*columns, strict=True)
    ]


def equilibria(ds: xr.Dataset) -> Any:
    """A table of the equilibria, and their eigenvalues in the complex plane."""
    import holoviews as hv

    ds = _rows(ds)
    names = _names(ds)
    real = named(ds, "eigenvalue_real")
    imag = named(ds, "eigenvalue_imag")
    states = plotting.elements(plotting.variables(ds, "state"), [real.dims[0]])
    cells = {name: [f"{value:.6g}" for value in part.values] for name, part in states.items()}
    columns = {"equilibrium": names} | cells
    title = _title(ds, f"{len(names)} equilibria")
    if len(cells) > _MOST_COLUMNS:
        turned = zip(names[:_MOST_COLUMNS], zip(*cells.values(), strict=True), strict=False)
        columns = {"state": list(cells)} | {name: list(column) for name, column in turned}
        title += f", the first {_MOST_COLUMNS} shown" * (len(names) > _MOST_COLUMNS)
    table = plotting.table(columns, title)
    axes = [hv.Dimension("x", label=label(real)), hv.Dimension("y", label=label(imag))]
    markers = ("circle", "square", "triangle", "diamond")
    layers = [
        hv.Points((real.values[k], imag.values[k]), axes, label=name).opts(
            color=COLOURS[k % 8], marker=markers[k % 4], size=9, alpha=0.8, tools=["hover"]
        )
        for k, name in enumerate(names)
    ] or [hv.Points([], axes)]
    plane = hv.Overlay([*layers, hv.VLine(0).opts(color="grey", line_width=1)])
    return (table + plotting.style(plane, _title(ds, "eigenvalues"), padding=0.1)).cols(1)


def equilibria_over(ds: xr.Dataset) -> Any:
    """Along one dim, each state of each equilibrium; over more, how many equilibria there are."""
    import holoviews as hv

    ds = _rows(ds)
    dims = _over(ds)
    stable = named(ds, "stable")
    found = named(ds, "found")
    if len(dims) > 1:
        rows = found.dims[-1:]
        return _only(
            ds,
            "number of equilibria",
            all=found.sum(rows).assign_attrs(long_name="equilibria"),
            stable=stable.sum(rows).assign_attrs(long_name="stable equilibria"),
        )
    x = ds[dims[0]].broadcast_like(found).transpose(*found.dims)
    panels = []
    states = plotting.elements(plotting.variables(ds, "state"), found.dims)
    for part in list(states.values())[:_MOST_PANELS]:
        axes = hv.Dimension("x", label=label(x)), hv.Dimension("y", label=label(part))
        groups = {"stable": stable.values, "not stable": found.values & ~stable.values}
        layers = [
            hv.Scatter((x.values[mask], part.values[mask]), *axes, label=text).opts(
                color=colour, fill_alpha=fill, size=5, tools=["hover"]
            )
            for (text, mask), colour, fill in zip(groups.items(), COLOURS, (1, 0), strict=False)
        ]
        panels.append(
            plotting.style(hv.Overlay(layers), _title(ds, "equilibria"), frame_height=220)
        )
    return hv.Layout(panels).opts(shared_axes=False).cols(1)


def r0(ds: xr.Dataset) -> Any:
    """The largest elasticities, under the value of R0; or the effective number through time."""
    import holoviews as hv

    if "time" in ds.dims:
        return r0_over(ds)
    elasticity = named(ds, "elasticity")
    values = np.nan_to_num(elasticity.values)
    names = elasticity[elasticity.dims[0]].values
    rows = [
        (names[k], values[k], COLOURS[int(values[k] > 0)])
        for k in np.argsort(np.abs(values))[-_MOST_BARS:]
    ]
    bars = hv.Bars(rows, "parameter", ["elasticity", "colour"]).opts(
        color="colour",
        invert_axes=True,
        tools=["hover"],
        hover_tooltips=["parameter", "elasticity"],
    )
    title = _title(ds, f"R0 = {float(named(ds, 'reproduction_number')):.6g}")
    return plotting.style(bars, title, ylabel="elasticity: % change in R0 for 1% in the parameter")


def r0_over(ds: xr.Dataset) -> Any:
    number = named(ds, "reproduction_number").assign_attrs(critical_value=1)
    if "time" in ds.dims:
        return _only(ds, "effective reproduction number", R=number.transpose("time", ...))
    return _only(ds, "R0", R0=number)


def basins(ds: xr.Dataset) -> Any:
    """Each start, coloured and marked by where it ends."""
    import holoviews as hv

    attractor = named(ds, "attractor")
    dims = _over(ds)
    if not dims:
        return _only(ds, "where the start ends", attractor=attractor)
    shared = named(ds, "kind").ndim == 1
    starts = [name for name in ds.coords if str(name).startswith("initial_")]
    plane = dims[:2] if len(dims) > 1 or len(starts) < 2 else starts[:2]

    reached = np.unique(attractor.values[attractor.values >= 0])
    colours = {k: COLOURS[n % 7] for n, k in enumerate(reached)} | {-1: COLOURS[7]}

    def draw(ds: xr.Dataset) -> Any:
        ends = named(ds, "attractor")
        arrays = xr.broadcast(ends, *(ds[name] for name in plane), ends)
        index, x, y = (array.values.ravel() for array in arrays[:3])
        axes = [hv.Dimension(key, label=label(a)) for key, a in zip("xy", arrays[1:], strict=False)]
        names = dict(enumerate(_names(ds))) if shared else {}
        size = float(np.clip(410 / np.sqrt(index.size), 3, 14))
        layers = [
            hv.Points(
                (x[index == k], y[index == k]),
                axes,
                label="no equilibrium" if k < 0 else names.get(k, f"equilibrium {k}"),
            ).opts(color=colours[k], marker="square", size=size, tools=["hover"])
            for k in np.unique(index).astype(int)
        ]
        square = {"frame_width": 440, "frame_height": 440}
        return plotting.style(hv.Overlay(layers), _title(ds, "where each start ends"), **square)

    return plotting.sliders(ds, dims[2:], draw)


def phase_plane(ds: xr.Dataset) -> Any:
    """Arrows of the flow, with nullclines, the paths into and out of saddles, and equilibria."""
    import holoviews as hv

    names = [str(name) for name in named(ds, "axis").values]
    axes = [hv.Dimension(key, label=label(ds[name])) for key, name in zip("xy", names, strict=True)]
    coarse = ds.isel({name: slice(None, None, -(-ds.sizes[name] // _ARROWS)) for name in names})
    x, y = np.meshgrid(*(coarse[name].values for name in names), indexing="ij")
    (left, right), (bottom, top) = (ds[name].values[[0, -1]].astype(float) for name in names)
    u, v = (named(coarse, f"rate_{name}").values for name in names)
    # The frame is square, so angles on the screen are angles in widths of the grid.
    angle = np.arctan2(v / (top - bottom), u / (right - left))
    moving = np.hypot(u, v) > 0
    arrows = hv.Points((x[moving], y[moving], np.degrees(angle[moving])), axes, "angle")
    layers = [
        arrows.opts(marker="dash", size=14, angle="angle", color="#999999"),
        arrows.clone().opts(marker="triangle", size=4, angle=hv.dim("angle") - 90, color="#999999"),
    ]
    lines = {
        f"nullcline_{names[0]}": (f"{names[0]} nullcline", COLOURS[0], "dashed"),
        f"nullcline_{names[1]}": (f"{names[1]} nullcline", COLOURS[1], "dotted"),
        "separatrix": ("into a saddle", COLOURS[6], "solid"),
        "unstable_manifold": ("out of a saddle", COLOURS[2], "solid"),
    }
    for name, (text, colour, dash) in lines.items():
        if np.isfinite(line := named(ds, name).values).any():
            curve = hv.Curve(line, *axes, label=text)
            layers.append(curve.opts(color=colour, line_dash=dash, line_width=2))
    stable = named(ds, "stable").values.astype(bool)
    kind = named(ds, "kind").values
    arrays = [ds[name] for name in ds.data_vars if str(name).startswith("equilibrium_")]
    at = plotting.elements(arrays, named(ds, "kind").dims)
    for text, mask, fill in (("stable", stable, "black"), ("not stable", ~stable, "white")):
        columns = (*(at[f"equilibrium_{name}"].values[mask] for name in names), kind[mask])
        if mask.any():
            points = hv.Points(columns, axes, "kind", label=text)
            layers.append(points.opts(size=11, color=fill, line_color="black", tools=["hover"]))
    margin = 0.02 * np.array([-1, 1])
    return plotting.style(
        hv.Overlay(layers),
        _title(ds, "phase plane"),
        frame_width=440,
        frame_height=440,
        xlim=tuple((left, right) + margin * (right - left)),
        ylim=tuple((bottom, top) + margin * (top - bottom)),
    )


def formulas(ds: xr.Dataset) -> Any:
    """A table of R0, the rates and the disease-free state."""
    states = named(ds, "state").values
    rows = [("R0", named(ds, "reproduction_number").item())]
    rows += zip((f"{state}'" for state in states), named(ds, "rate").values, strict=True)
    rows += zip(
        (f"{state}, disease-free" for state in states),
        named(ds, "disease_free").values,
        strict=True,
    )
    quantities, texts = zip(*rows, strict=True)
    return plotting.table({"quantity": quantities, "formula": texts}, _title(ds, "formulas"))
