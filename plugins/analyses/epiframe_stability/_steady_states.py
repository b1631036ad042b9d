"""The machinery of `equilibria` and `r0` on plain arrays, for other analyses to build on."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

import epiframe as ef
from epiframe.numerics import map_runs
from epiframe_stability._disease_free import disease_free
from epiframe_stability._invariants import Slice, find_slice, sampled_rates, sampling_scale
from epiframe_stability._limits import limits_within
from epiframe_stability._newton import ROUND_OFF, whole_region
from epiframe_stability._next_generation import next_generation
from epiframe_stability._roots import Roots
from epiframe_stability._scales import state_scale
from epiframe_stability._search import search
from epiframe_stability._spectrum import linear, spectra
from epiframe_stability._transit import check_transit

# Starts for a disease-free state that a full search has found at other values of the parameters.
_FEW_STARTS = 4
# Disease-free states this close are one; a conserved total's weights round at a hundredth of it.
_SAME_STATE = 1e-11


class SteadyStates:
    """The equilibria of a system with constant parameters.

    `theta` and `y0` have a row for each run. Conserved totals keep the values that `y0` gives them.

    Args:
        system: The equations.
        within: `(low, high)` for any state, in place of its bounds.

    Attributes:
        limits: The bounds in force, as a lower and an upper row.
    """

    def __init__(self, system: ef.System, within: Mapping[str, Any] | None = None) -> None:
        self._steady = system.at_rest
        self.limits = limits_within(system.states, within)

    def totals(self, theta: np.ndarray, y0: np.ndarray) -> tuple[Slice, np.ndarray, np.ndarray]:
        """For each run: its totals, a typical size for each state, and a scale for `sampled_rates`.

        Where the totals' `replaced[i]` holds, the rate of state i follows from the others, and
        `weights[i] @ system.at_rest.contents(y) == totals[i]` stands in for it.
        """
        scale = state_scale(y0, *self.limits)
        part = find_slice(self._steady, theta, y0, scale)
        return part, scale, sampling_scale(self._steady, part, scale)

    def sampled_rates(self, theta: jax.Array, scale: jax.Array) -> jax.Array:
        """Rows that the weights of every total annul, for one `theta` that JAX may trace."""
        return sampled_rates(self._steady, theta, scale, np.zeros(len(scale), bool))

    def search(self, theta: np.ndarray, y0: np.ndarray, starts: int) -> tuple[Roots, np.ndarray]:
        """The equilibria, and the runs whose search was still finding new ones.

        The equilibria are one table with the columns `run`, `y` and `singular`; `take(rows)` picks
        some, and `ranks()` numbers them within each run.
        """
        check_transit(self._steady, theta, y0)
        region = whole_region(self._steady, theta, y0, tuple(self.limits))
        return search(self._steady, region, y0, starts)

    def eigenvalues(
        self, y: np.ndarray, theta: np.ndarray, totals: Slice, modes: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Those of each equilibrium `y`, rightmost first; and whether none is missing.

        Under a fixed lag they are about `modes` in number, padded with NaN.
        """
        systems = map_runs(linear, [self._steady], [], [y, theta])
        return spectra(systems, self._steady.stages, totals, modes)

    def reproduction_numbers(
        self, theta: np.ndarray, y0: np.ndarray, at: np.ndarray | None = None
    ) -> np.ndarray:
        """R0 of each run, at its disease-free state or its row of `at`; NaN where there is none."""
        steady = self._steady
        if at is not None:
            return next_generation(steady, at, theta, state_scale(y0, *self.limits)).number
        # Most parameters leave the disease-free state alone, and then one search serves all rows.
        varied = theta[:, np.ptp(theta, axis=0) > 0]
        some = np.unique([*varied.argmin(axis=0), *varied.argmax(axis=0), len(theta) // 3])
        known = disease_free(steady, theta[some], y0[some])
        if np.allclose(known.y, known.y[0], rtol=_SAME_STATE, atol=ROUND_OFF * known.region.scale):
            y, scale = (np.broadcast_to(a[0], y0.shape) for a in (known.y, known.region.scale))
            return next_generation(steady, y, theta, scale).number
        # Where those rows have one clear answer, a short search does for the rest.
        doubtful = (known.status == "ambiguous").any()
        free = disease_free(steady, theta, y0, None if doubtful else _FEW_STARTS)
        missed = free.status != "ok"
        if missed.any() and not doubtful and (known.status == "ok").any():
            free.y[missed] = disease_free(steady, theta[missed], y0[missed]).y
        return next_generation(steady, free.y, theta, free.region.scale).number
