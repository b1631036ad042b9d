"""Inference: what data say about a model's parameters, and what the parameters do to a result."""

from collections.abc import Callable

import xarray as xr

import epiframe as ef
from epiframe_inference._fit import fit, fitted
from epiframe_inference._sensitivity import sensitivity

__all__ = ["fit", "fitted", "sensitivity"]


@ef.hookimpl
def epiframe_analyses() -> dict[str, Callable[..., xr.Dataset]]:
    return {
        "fit": fit,
        "sensitivity": sensitivity,
    }
