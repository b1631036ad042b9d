"""Readable ticks and margins on a Bokeh plot."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from holoviews.plotting.bokeh import ElementPlot

# Bokeh's own would write 400,000 as 4.000e+5.
_TICK = """
const size = Math.abs(tick), value = Number(tick.toPrecision(12))
if (size && (size >= 1e8 || size < 1e-4)) return value.toExponential()
return value.toLocaleString("en-US", {maximumFractionDigits: 16, useGrouping: size >= 1e4})
"""


def tidy(plot: Any) -> None:
    from bokeh.models import BasicTickFormatter, CustomJSTickFormatter

    plot.min_border_right = 30  # room for the last tick's label
    for axis in (*plot.above, *plot.below, *plot.left, *plot.right):
        formatter = getattr(axis, "formatter", None)
        if type(formatter) is BasicTickFormatter or formatter == "auto":  # "auto" on a colour bar
            axis.formatter = CustomJSTickFormatter(code=_TICK)


def tidy_hook(plot: "ElementPlot", _: object) -> None:
    """`tidy` as a hook of HoloViews."""
    tidy(plot.state)
