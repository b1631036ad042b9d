"""Bifurcation diagrams: branches of equilibria, curves of special points, and cycles."""

from collections.abc import Callable

import xarray as xr

import epiframe as ef

from ._bifurcation_curve import bifurcation_curve
from ._continuation import continuation
from ._cycles import cycles

__all__ = ["bifurcation_curve", "continuation", "cycles"]


@ef.hookimpl
def epiframe_analyses() -> dict[str, Callable[..., xr.Dataset]]:
    return {"continuation": continuation, "bifurcation_curve": bifurcation_curve, "cycles": cycles}
