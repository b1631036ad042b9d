"""Viability kernels: the states from which some policy keeps a constraint, and that policy.

See Aubin, Viability Theory (Birkhäuser, 1991).
"""

from typing import Any

import epiframe as ef
from epiframe_viability._analysis import viability
from epiframe_viability._policy import policy

__all__ = ["policy", "viability"]


@ef.hookimpl
def epiframe_analyses() -> dict[str, Any]:
    return {"viability": viability}
