"""Chance: each flow of a model as a random event."""

from collections.abc import Callable

import xarray as xr

import epiframe as ef
from epiframe_stochastic._extinction import extinction
from epiframe_stochastic._solver import Stochastic

__all__ = ["extinction"]


@ef.hookimpl
def epiframe_solvers() -> dict[str, ef.Solver]:
    return {
        "gillespie": Stochastic(
            False, 100, "Every event in turn: exact, and the default for runs=."
        ),
        "tau_leap": Stochastic(True, 50, "Leaps over many events where counts are large."),
    }


@ef.hookimpl
def epiframe_analyses() -> dict[str, Callable[..., xr.Dataset]]:
    return {"extinction": extinction}
