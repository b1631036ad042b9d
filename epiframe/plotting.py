"""Pieces for the plots of analyses, so that every figure has the same look and works offline."""

from epiframe._results._plotting import (
    COLOURS,
    elements,
    label,
    lines,
    named,
    sliders,
    style,
    table,
    variables,
)

__all__ = [
    "COLOURS",
    "elements",
    "label",
    "lines",
    "named",
    "sliders",
    "style",
    "table",
    "variables",
]
