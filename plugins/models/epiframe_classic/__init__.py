"""Textbook models."""

from typing import Any

import epiframe as ef
from epiframe_classic._delayed import sirs_waning, vertical_transmission
from epiframe_classic._ordinary import lotka_volterra, seirs, sir

__all__: list[str] = []


@ef.hookimpl
def epiframe_models() -> dict[str, Any]:
    return {
        "sir": sir,
        "seirs": seirs,
        "lotka_volterra": lotka_volterra,
        "sirs_waning": sirs_waning,
        "vertical_transmission": vertical_transmission,
    }
