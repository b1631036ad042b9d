"""The box in which an analysis looks for states."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from epiframe._errors import InputError


def limits_within(states: Any, within: Any) -> np.ndarray:
    """The states' bounds as a lower and an upper row, with the ends that `within` gives."""
    if not isinstance(within, Mapping | None):
        raise InputError(f"`within` must map states to (lo, hi), but is {within!r:.80}.")
    limits = np.array([states.lower, states.upper])
    for name, ends in (within or {}).items():
        places = states.index(name)
        try:
            for limit, end in zip(limits, ends, strict=True):
                limit[places] = limit[places] if end is None else end
            ordered = (limits[0, places] < limits[1, places]).all()
        except (TypeError, ValueError):
            ordered = False
        if not ordered:
            raise InputError(
                f"within[{name!r}] must be (lo, hi) with lo below hi, but is {ends!r}."
            )
    return limits
