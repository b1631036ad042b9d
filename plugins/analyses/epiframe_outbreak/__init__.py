"""The peak and the final size of one epidemic."""

from typing import Any

import epiframe as ef
from epiframe_outbreak._outbreak import outbreak

__all__ = ["outbreak"]


@ef.hookimpl
def epiframe_analyses() -> dict[str, Any]:
    return {"outbreak": outbreak}
