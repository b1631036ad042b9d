"""Checks that plugin authors run in their own tests. Each raises AssertionError with the fault."""

from epiframe.testing._analysis import check_analysis
from epiframe.testing._model import check_model
from epiframe.testing._solver import check_solver

__all__ = ["check_analysis", "check_model", "check_solver"]
