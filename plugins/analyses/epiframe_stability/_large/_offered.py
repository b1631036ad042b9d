"""The sparse methods as other analyses get them."""

from collections.abc import Callable

import numpy as np

from epiframe_stability._large import _spectrum
from epiframe_stability._large._choice import Irregular, sparse_first
from epiframe_stability._large._invasion import SparseInvasion
from epiframe_stability._large._newton import Line
from epiframe_stability._large._states import States


class SparseStates(States):
    """The equilibria of a large model without delays, by sparse linear algebra.

    What is beyond it raises `SparseStates.Irregular`; `SparseStates.first` then falls back.
    """

    Irregular = Irregular
    Line = Line
    first = staticmethod(sparse_first)
    joined = staticmethod(_spectrum.joined)

    def reproduction_numbers(self) -> Callable[[np.ndarray], float]:
        """R0 as a function of parameters near its own; NaN where there is none."""
        invasion = SparseInvasion(self)
        near = guess = None

        def number(theta: np.ndarray) -> float:
            nonlocal near, guess
            try:
                near = invasion.disease_free(theta, near).y
                root = invasion.generation(near, theta, guess).perron.root
            except Irregular:
                return np.nan
            guess = root if root > 0 else None
            return root

        return number
