"""Diagrams as papers draw them: stable solid, unstable dashed, special points marked.

The attributes `x_axis` and `y_axis` of a result name what is drawn. `y_axis` may list several
names, with commas between, and each gets a panel; in a diagram of equilibria, a whole array too.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

import epiframe as ef
from epiframe import plotting
from epiframe.plotting import COLOURS, named

if TYPE_CHECKING:
    from holoviews.core import Dimensioned

# For each label: its name in the legend, its marker, and its colour.
_MARKS = {
    "fold": ("fold", "circle", COLOURS[6]),
    "transcritical": ("transcritical", "square", COLOURS[4]),
    "pitchfork": ("pitchfork", "inverted_triangle", COLOURS[4]),
    "hopf": ("Hopf", "diamond", COLOURS[3]),
    "cusp": ("cusp", "triangle", COLOURS[6]),
    "bogdanov_takens": ("Bogdanov–Takens", "square", COLOURS[3]),
    "bautin": ("Bautin", "star", COLOURS[4]),
    "cycle_fold": ("fold of cycles", "hex", COLOURS[6]),
    "period_doubling": ("period doubling", "triangle", COLOURS[5]),
    "torus": ("torus", "star", COLOURS[5]),
    "cycle_branch_point": ("branch point of cycles", "plus", COLOURS[4]),
}
_PADDING = (0.02, 0.05)
# A curve on which R0 stays this near to 1, far beyond the corrector's error, is named for that.
_AT_THRESHOLD = 1e-6
_CURVES = {
    "fold": ("fold curve", COLOURS[0]),
    "transcritical": ("transcritical curve", COLOURS[1]),
    "pitchfork": ("pitchfork curve", COLOURS[1]),
    "hopf": ("Hopf curve", COLOURS[2]),
}


def diagram(ds: xr.Dataset) -> Dimensioned:
    """Branches of equilibria."""

    def panel(x: xr.DataArray, name: str) -> Dimensioned:
        if name not in ds.data_vars or ds[name].ndim == 1:
            ys = [_quantity(ds, name)]
            lines = _by_stability(ds, x, ys, "{}", COLOURS[:2])
        else:
            parts = plotting.elements([ds[name]], x.dims)
            ys = [part.assign_attrs(ds[name].attrs) for part in parts.values()]
            lines = _by_stability(ds, x, ys, "{}", (COLOURS[0], COLOURS[7]))
            if len(ys) < len(COLOURS):  # Few enough for a colour each where they are stable.
                lines = [line for line in lines if line.label != "stable"] + [
                    line.relabel(f"stable, {key.removeprefix(name + '_')}")
                    for key, y, colour in zip(parts, ys, COLOURS, strict=False)
                    for line in _by_stability(ds, x, [y], "{}", (colour, colour))
                    if line.label == "stable"
                ]
        return _finish(ds, [*lines, *_marks(ds, x, ys)], "equilibria")

    return _panels(ds, panel)


def envelopes(ds: xr.Dataset) -> Dimensioned:
    """A branch of cycles: the least and greatest value of a state, or any other quantity."""
    import holoviews as hv

    def panel(x: xr.DataArray, name: str) -> Dimensioned:
        found = _quantities(ds)
        title = plotting.label(found[name]) if name in found else name
        sides = [part for part in found.values() if part.attrs.get("extreme_of") == name]
        band = []
        if sides:
            title = plotting.label(plotting.elements(_orbits(ds), _along_orbit(ds))[name])
            low, high = (side.values for side in sides)
            outline = np.r_[x.values, x.values[::-1]], np.r_[low, high[::-1]]
            area = hv.Polygons([outline], _axes(x, title))
            band = [area.opts(color=COLOURS[2], alpha=0.12, line_alpha=0, show_legend=False)]
        ys = [y.assign_attrs(long_name=title, units="") for y in sides] or [_quantity(ds, name)]
        lines = _by_stability(ds, x, ys, "{} cycles", COLOURS[2:4])
        return _finish(ds, [*lines, *band, *_marks(ds, x, ys)], "cycles")

    return _panels(ds, panel)


def locus(ds: xr.Dataset) -> Dimensioned:
    """A curve of special points in the plane of two parameters."""

    def panel(x: xr.DataArray, name: str) -> Dimensioned:
        y = _quantity(ds, name)
        text, colour = _CURVES[ds.attrs["curve"]]
        numbers = named(ds, "reproduction_number").values
        if np.isfinite(numbers).any() and np.nanmax(np.abs(numbers - 1)) < _AT_THRESHOLD:
            text = "R0 = 1"
        everywhere = np.ones(len(x), bool)[1:]
        line = _line(x, [y], everywhere, text).opts(color=colour)
        return _finish(ds, [line, *_marks(ds, x, [y])], text)

    return _panels(ds, panel)


def _panels(ds: xr.Dataset, panel: Callable[[xr.DataArray, str], Any]) -> Dimensioned:
    import holoviews as hv

    if not named(ds, "bifurcation").ndim:
        raise ef.InputError("One row is no diagram. Plot the whole result, or a slice of its rows.")
    x = _quantity(ds, ds.attrs["x_axis"])
    panels = [panel(x, name) for name in _listed(ds.attrs["y_axis"], _names(ds))]
    return panels[0] if len(panels) == 1 else hv.Layout(panels).opts(shared_axes=False).cols(1)


def _names(ds: xr.Dataset) -> set[str]:
    orbits = plotting.elements(_orbits(ds), _along_orbit(ds)) if "phase" in ds.variables else {}
    return {*_quantities(ds), *orbits, *map(str, ds.data_vars)}


def _listed(text: str, known: set[str]) -> list[str]:
    """The names between commas, but for the commas that a `known` name has in it."""
    parts = text.split(",")
    names = []
    while parts:
        joined = {n: ",".join(parts[:n]).strip(" ") for n in range(len(parts), 0, -1)}
        count = next((n for n, name in joined.items() if name in known), 1)
        names.append(joined[count])
        parts = parts[count:]
    return names


def _along_orbit(ds: xr.Dataset) -> list[Any]:
    return [*named(ds, "bifurcation").dims, *named(ds, "phase").dims]


def _orbits(ds: xr.Dataset) -> list[xr.DataArray]:
    return plotting.variables(ds, "state", "output")


def _quantities(ds: xr.Dataset) -> dict[str, xr.DataArray]:
    """Each number that varies along the rows, with arrays split into their elements."""
    rows = named(ds, "bifurcation").dims
    orbit = set(named(ds, "phase").dims) if "phase" in ds.variables else set()
    found = {}
    for array in ds.data_vars.values():
        if array.dtype.kind == "f" and rows[0] in array.dims and not orbit & set(array.dims):
            for name, part in plotting.elements([array], rows).items():
                if "extreme_of" in array.attrs:
                    whole = array.attrs["extreme_of"] + name.removeprefix(str(array.name))
                    part = part.assign_attrs(extreme_of=whole)
                found[name] = part
    return found


def _quantity(ds: xr.Dataset, name: str) -> xr.DataArray:
    found = _quantities(ds)
    if name not in found:
        raise ef.InputError.unknown("quantity for x_axis or y_axis", name, found)
    return found[name]


def _axes(x: xr.DataArray, y_label: str) -> list[Any]:
    import holoviews as hv

    return [hv.Dimension("x", label=plotting.label(x)), hv.Dimension("y", label=y_label)]


def _line(x: xr.DataArray, ys: list[xr.DataArray], chosen: np.ndarray, text: str) -> Dimensioned:
    """One curve through the chosen stretches between rows, broken by NaN between them."""
    import holoviews as hv

    edges = np.flatnonzero(np.diff(np.r_[False, chosen, False]))
    pieces = [
        np.vstack([np.column_stack([x.values, y.values])[first : last + 1], [np.nan, np.nan]])
        for y in ys
        for first, last in edges.reshape(-1, 2)
    ]
    curve = hv.Curve(np.vstack(pieces or [np.full(2, np.nan)]), *_axes(x, plotting.label(ys[0])))
    return curve.relabel(text).opts(line_width=2, tools=["hover"], framewise=True)


def _by_stability(
    ds: xr.Dataset,
    x: xr.DataArray,
    ys: list[xr.DataArray],
    text: str,
    colours: Sequence[str],
) -> list[Any]:
    stable = named(ds, "stable").values == 1
    joined = np.diff(named(ds, "branch").values) == 0 if "branch" in ds else True
    # A special point is never stable itself, so a stretch takes after its other end.
    solid = stable[:-1] | stable[1:]
    kinds = [("stable", solid & joined, "solid"), ("unstable", ~solid & joined, "dashed")]
    return [
        _line(x, ys, chosen, text.format(word)).opts(color=colour, line_dash=dash)
        for (word, chosen, dash), colour in zip(kinds, colours, strict=True)
        if chosen.any() or (word == "stable" and not np.any(joined & ~solid))
    ]


def _marks(ds: xr.Dataset, x: xr.DataArray, ys: list[xr.DataArray]) -> list[Any]:
    import holoviews as hv

    labels = named(ds, "bifurcation").values
    marks = []
    across, up = _axes(x, plotting.label(ys[0]))
    for label, (text, marker, colour) in _MARKS.items():
        rows = np.flatnonzero(labels == label).tolist()
        data = [(x.values[k], y.values[k], _describe(ds, k, text)) for y in ys for k in rows]
        if data:
            points = hv.Scatter(data, across, [up, "bifurcation"], label=text)
            look = {"marker": marker, "color": colour, "line_color": "black", "size": 11}
            marks.append(points.opts(tools=["hover"], legend_position="right", **look))
    return marks


def _describe(ds: xr.Dataset, row: int, text: str) -> str:
    coefficient = named(ds, "lyapunov_coefficient").values[row] if text == "Hopf" else np.nan
    if coefficient < 0 or coefficient > 0:
        return f"{'supercritical' if coefficient < 0 else 'subcritical'} {text}"
    return text


def _finish(ds: xr.Dataset, layers: list[Any], what: str) -> Dimensioned:
    import holoviews as hv

    title = f"{ds.attrs.get('model', '')}: {what}"
    # Figures joined with `*` lose their own options, and take those of their layers.
    layers = [plotting.style(layer, title, padding=_PADDING) for layer in layers]
    return plotting.style(hv.Overlay(layers), title, padding=_PADDING, show_legend=True)
