"""An index for each input, with its interval."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Estimate(NamedTuple):
    value: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def around(cls, value: np.ndarray, half_width: np.ndarray) -> Estimate:
        return cls(value, value - half_width, value + half_width)
