"""The cheapest policy: optimal control by direct collocation."""

from typing import Any

import epiframe as ef
from epiframe_control._analysis import optimal_control
from epiframe_control._policy import policy

__all__ = ["optimal_control", "policy"]


@ef.hookimpl
def epiframe_analyses() -> dict[str, Any]:
    return {"optimal_control": optimal_control}
