"""Write an epidemic model once; simulate and analyse it into labelled xarray Datasets."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from epiframe import _process
from epiframe._errors import ComputeError, EpiframeError, EpiframeWarning, InputError, warn
from epiframe._model._declare import Delay, Event, Flow, Output, Param, Schedule, State
from epiframe._plugins._format import Format
from epiframe._plugins._hooks import hookimpl
from epiframe._version import __version__

if TYPE_CHECKING:
    from epiframe._analysis._analysis import Analysis, analyse
    from epiframe._analysis._plot import plot
    from epiframe._formats._files import read_model, write_model
    from epiframe._model._families import model
    from epiframe._model._model import Model
    from epiframe._model._system import System
    from epiframe._results._result import Result
    from epiframe._results._storage import save
    from epiframe._solver._batch import Batch
    from epiframe._solver._history import History
    from epiframe._solver._simulate import simulate
    from epiframe._solver._solver import Problem, Solution, Solver
    from epiframe._sweep._load import load
    from epiframe._sweep._sample import sample
    from epiframe._sweep._sweep import sweep
    from epiframe._table import read_table

_process.use_float64()

# These load on first use, so that `epiframe --help` need not wait for JAX and xarray.
_LAZY = {
    "Analysis": "_analysis._analysis",
    "Batch": "_solver._batch",
    "History": "_solver._history",
    "Model": "_model._model",
    "Problem": "_solver._solver",
    "Result": "_results._result",
    "Solution": "_solver._solver",
    "Solver": "_solver._solver",
    "System": "_model._system",
    "analyse": "_analysis._analysis",
    "load": "_sweep._load",
    "model": "_model._families",
    "plot": "_analysis._plot",
    "read_model": "_formats._files",
    "read_table": "_table",
    "sample": "_sweep._sample",
    "save": "_results._storage",
    "simulate": "_solver._simulate",
    "sweep": "_sweep._sweep",
    "write_model": "_formats._files",
}

__all__ = [
    "Analysis",
    "Batch",
    "ComputeError",
    "Delay",
    "EpiframeError",
    "EpiframeWarning",
    "Event",
    "Flow",
    "Format",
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
    "read_model",
    "read_table",
    "sample",
    "save",
    "simulate",
    "sweep",
    "warn",
    "write_model",
]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'epiframe' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"epiframe.{_LAZY[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return list(__all__)
