"""Write an epidemic model once; simulate and analyse it into labelled xarray Datasets."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from epiframe import _precision
from epiframe._declare import Delay, Flow, Output, Param, Schedule, State
from epiframe._errors import ComputeError, EpiframeError, EpiframeWarning, InputError, warn
from epiframe._hooks import hookimpl
from epiframe._version import __version__

if TYPE_CHECKING:
    from epiframe._analysis import Analysis, analyse
    from epiframe._batch import Batch
    from epiframe._history import History
    from epiframe._model import Model
    from epiframe._plot import plot
    from epiframe._registry import model
    from epiframe._result import Result
    from epiframe._sample import sample
    from epiframe._simulate import simulate
    from epiframe._solver import Problem, Solution, Solver
    from epiframe._storage import load, save
    from epiframe._sweep import sweep
    from epiframe._system import System
    from epiframe._table import read_table

_precision.use_float64()

# These load on first use, so that `epiframe --help` need not wait for JAX and xarray.
_LAZY = {
    "Analysis": "_analysis",
    "Batch": "_batch",
    "History": "_history",
    "Model": "_model",
    "Problem": "_solver",
    "Result": "_result",
    "Solution": "_solver",
    "Solver": "_solver",
    "System": "_system",
    "analyse": "_analysis",
    "load": "_storage",
    "model": "_registry",
    "plot": "_plot",
    "read_table": "_table",
    "sample": "_sample",
    "save": "_storage",
    "simulate": "_simulate",
    "sweep": "_sweep",
}

__all__ = [
    "Analysis",
    "Batch",
    "ComputeError",
    "Delay",
    "EpiframeError",
    "EpiframeWarning",
    "Flow",
    "History",
    "InputError",
    "Model",
    "Output",
    "Param",
    "Problem",
    "Result",
    "Schedule",
    "Solution",
    "Solver",
    "State",
    "System",
    "__version__",
    "analyse",
    "hookimpl",
    "load",
    "model",
    "plot",
    "read_table",
    "sample",
    "save",
    "simulate",
    "sweep",
    "warn",
]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'epiframe' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"epiframe.{_LAZY[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return list(__all__)
