"""Inference: what data say about a model's parameters, and what the parameters do to a result."""

from collections.abc import Callable

import xarray as xr

import epiframe as ef
from epiframe_inference._fit import fit, fitted

__all__ = ["fit", "fitted"]


@ef.hookimpl
def epiframe_analyses() -> dict[str, Callable[..., xr.Dataset]]:
    return {
        "fit": fit,
    }
