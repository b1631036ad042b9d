"""The box in which an analysis looks for states."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from epiframe import InputError
from epiframe.numerics import read_bounds


def limits_within(states: Any, within: Any) -> np.ndarray:
    """The states' bounds as a lower and an upper row, with the ends that `within` gives."""
    if not isinstance(within, Mapping | None):
        raise InputError(f"`within` must map states to (lo, hi), but is {within!r:.80}.")
    limits = np.array([states.lower, states.upper])
    for name, ends in (within or {}).items():
        places = states.index(name)
        limits[:, places] = read_bounds(
            f"The bounds in within[{name!r}]",
            ends,
            tuple(limits[:, places]),
            shape=places.shape,
            finite=False,
            remedy="Give (lo, hi) with lo below hi.",
        )
    return limits
