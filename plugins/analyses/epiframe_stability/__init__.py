"""Equilibria, their stability, R0 and its threshold, for any model."""

from typing import Any

import epiframe as ef
from epiframe_stability._equilibria import equilibria
from epiframe_stability._r0 import r0
from epiframe_stability._threshold import threshold

__all__ = ["equilibria", "r0", "threshold"]


@ef.hookimpl
def epiframe_analyses() -> dict[str, Any]:
    analyses = equilibria, r0, threshold
    return {analysis.__name__: analysis for analysis in analyses}
