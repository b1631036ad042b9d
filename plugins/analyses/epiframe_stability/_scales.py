"""The typical size of each state."""

import numpy as np


def state_scale(y0: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """A typical size for each state: its start, else the largest start, within its bounds."""
    size = np.abs(y0)
    largest = size.max(axis=-1, keepdims=True)
    reach = np.maximum(np.abs(lower), np.abs(upper))
    guess = np.where(largest > 0, largest, np.where(np.isfinite(reach), reach, 1.0))
    scale = np.minimum(np.where(size > 0, size, guess), reach)
    return np.where(scale > 0, scale, 1.0)
