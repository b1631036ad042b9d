"""The unit box that the search runs in, and its map to the unknowns within their bounds.

Rates and starting values span decades, so the map is logarithmic where the bounds are positive.
Where they hold zero it is an inverse hyperbolic sine: linear near zero, logarithmic beyond.
"""

import numpy as np

from epiframe_inference._evidence._noise import Array

_LINEAR_SHARE = 0.1  # of the model's own value: the map is linear below this


class Box:
    """Bounds, with the model's own values as a hint of each unknown's scale."""

    def __init__(self, low: Array, high: Array, own: Array) -> None:
        self.low = low
        self.high = high
        hint = np.where(np.isfinite(own) & (own != 0), np.abs(own), np.inf)
        knee = _LINEAR_SHARE * np.minimum(hint, high - low)
        self._knee = np.where(low > 0, _LINEAR_SHARE * low, knee)
        self._origin = np.arcsinh(low / self._knee)
        self._span = np.arcsinh(high / self._knee) - self._origin

    def values(self, place: Array) -> Array:
        """The unknowns at a place in the box; on its faces, exactly the bounds."""
        inside = self._knee * np.sinh(self._origin + self._span * place)
        return np.where(place <= 0, self.low, np.where(place >= 1, self.high, inside))

    def stretch(self, place: Array) -> Array:
        """The derivative of each unknown by its coordinate."""
        return self._knee * self._span * np.cosh(self._origin + self._span * place)

    def place(self, values: Array) -> Array:
        """The place in the box that is nearest to these values."""
        return np.clip((np.arcsinh(values / self._knee) - self._origin) / self._span, 0, 1)
