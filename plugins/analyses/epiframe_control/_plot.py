"""Draw the controls, over the paths with and without them."""

from typing import TYPE_CHECKING

import xarray as xr

from epiframe import plotting

if TYPE_CHECKING:
    from holoviews.core import Dimensioned

_MOST_STATES = 8


def plot_control(ds: xr.Dataset) -> "Dimensioned":
    """The figure of a result of `optimal_control`."""
    import holoviews as hv

    time = plotting.named(ds, "time")
    panels = []
    for control in (array for array in ds.data_vars.values() if "control" in array.attrs):
        title = f"{ds.attrs.get('model', '')}: the control {control.name}"
        steps = plotting.lines([control], time, title, frame_height=160)
        panels.append(steps.opts(hv.opts.Curve(interpolation="steps-post")))
    for state in plotting.variables(ds, "state")[:_MOST_STATES]:
        cases = {"with control": state}
        if f"uncontrolled_{state.name}" in ds:
            cases["without"] = plotting.named(ds, f"uncontrolled_{state.name}")
        both = xr.concat(list(cases.values()), " ").assign_coords({" ": list(cases)})
        title = str(state.attrs.get("long_name", state.name))
        panels.append(
            plotting.lines([both.assign_attrs(state.attrs)], time, title, frame_height=160)
        )
    return hv.Layout(panels).opts(shared_axes=False).cols(1)
