"""HIV with vaccination and treatment, after Kgosimore and Lungu."""

from typing import Any

import epiframe as ef
from epiframe_hiv._models import hiv, hiv_counts, hiv_delayed

__all__: list[str] = []


@ef.hookimpl
def epiframe_models() -> dict[str, Any]:
    return {"hiv": hiv, "hiv_delayed": hiv_delayed, "hiv_counts": hiv_counts}
