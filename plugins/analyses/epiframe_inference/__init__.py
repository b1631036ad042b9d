"""Inference: what data say about a model's parameters, and what the parameters do to a result."""

from collections.abc import Callable

import xarray as xr

import epiframe as ef
from epiframe_inference._evidence._apply import fitted
from epiframe_inference._fit import fit
from epiframe_inference._posterior import forecast, posterior
from epiframe_inference._sensitivity import sensitivity

__all__ = ["fit", "fitted", "forecast", "posterior", "sensitivity"]


@ef.hookimpl
def epiframe_analyses() -> dict[str, Callable[..., xr.Dataset]]:
    return {"fit": fit, "posterior": posterior, "forecast": forecast, "sensitivity": sensitivity}
