"""Equilibria, their stability and basins, R0 and its threshold, for any model."""

from typing import Any

import epiframe as ef
from epiframe_stability._basins import basins
from epiframe_stability._equilibria import equilibria
from epiframe_stability._formulas import formulas
from epiframe_stability._large._offered import SparseStates
from epiframe_stability._linearise import linearise
from epiframe_stability._lyapunov import lyapunov
from epiframe_stability._period_map import PeriodMap
from epiframe_stability._phase_plane import phase_plane
from epiframe_stability._r0 import r0
from epiframe_stability._steady_states import SteadyStates
from epiframe_stability._threshold import threshold

__all__ = [
    "PeriodMap",
    "SparseStates",
    "SteadyStates",
    "basins",
    "equilibria",
    "formulas",
    "linearise",
    "lyapunov",
    "phase_plane",
    "r0",
    "threshold",
]


@ef.hookimpl
def epiframe_analyses() -> dict[str, Any]:
    analyses = equilibria, r0, threshold, basins, phase_plane, lyapunov, formulas
    return {analysis.__name__: analysis for analysis in analyses}
