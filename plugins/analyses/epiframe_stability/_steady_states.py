"""The machinery of `equilibria` and `r0` on plain arrays, for other analyses to build on."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

import epiframe as ef
from epiframe.numerics import map_runs
from epiframe_stability._invariants import (
    Slice,
    counters,
    sampled_rates,
    sampling_scale,
)
from epiframe_stability._invasion import invade
from epiframe_stability._limits import limits_within
from epiframe_stability._newton import ROUND_OFF, whole_region
from epiframe_stability._next_generation import next_generation
from epiframe_stability._rest import check_rest
from epiframe_stability._roots import Roots
from epiframe_stability._search import search
from epiframe_stability._spectrum import linear, spectra
from epiframe_stability._transit import check_transit

# Starts for a disease-free state that a full search has found at other values of the parameters.
_FEW_STARTS = 4
# Disease-free states this close are one; a conserved total's weights round at a hundredth of it.
_SAME_STATE = 1e-11


class SteadyStates:
    """The equilibria of a model with constant parameters.

    `theta` and `y0` have a row for each run. Conserved totals keep the values that `y0` gives them.

    Args:
        model: The model, whose own numbers are not used.
        within: `(low, high)` for any state, in place of its bounds.

    Attributes:
        limits: The bounds in force, as a lower and an upper row.
        counters: Marks the states that are set aside, because no rate reads them.
    """

    def __init__(self, model: ef.Model, within: Mapping[str, Any] | None = None) -> None:
        system = model.system
        self._model = model
        self._steady = system.at_rest
        self.counters = counters(self._steady)
        self.limits = limits_within(system.states, within)

    def totals(self, theta: np.ndarray, y0: np.ndarray) -> tuple[Slice, np.ndarray, np.ndarray]:
        """For each run: its totals, a typical size for each state, and a scale for `sampled_rates`.

        Where the totals' `replaced[i]` holds, the rate of state i follows from the others, and
        `weights[i] @ system.at_rest.contents(y) == totals[i]` stands in for it.
        """
        _, part, _, _, scale = whole_region(self._steady, theta, y0, tuple(self.limits))
        return part, scale, sampling_scale(self._steady, part, scale)

    @staticmethod
    def sampled_rates(system: ef.System, theta: jax.Array, scale: jax.Array) -> jax.Array:
        """Rows that the weights of every total annul, for one `theta` that JAX may trace."""
        return sampled_rates(system.at_rest, theta, scale, np.zeros(len(scale), bool))

    def search(self, theta: np.ndarray, y0: np.ndarray, starts: int) -> tuple[Roots, np.ndarray]:
        """The equilibria, and the runs whose search was still finding new ones.

        The equilibria are one table with the columns `run`, `y` and `singular`; `take(rows)` picks
        some, and `ranks()` numbers them within each run.
        """
        check_transit(self._steady, theta, y0)
        region = whole_region(self._steady, theta, y0, tuple(self.limits))
        return search(self._steady, region, y0, starts)

    def check(
        self, y: np.ndarray, theta: np.ndarray, scale: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Rows of states, with NaN for counters that never rest; and whether the rest do."""
        return check_rest(self._steady, y, theta, np.broadcast_to(scale, y.shape))[:2]

    def eigenvalues(
        self, y: np.ndarray, theta: np.ndarray, totals: Slice, modes: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Those of each equilibrium `y`, rightmost first; and whether none is missing.

        Under a fixed lag they are about `modes` in number, padded with NaN.
        """
        systems = map_runs(linear, [self._steady], [], [y, theta])
        return spectra(systems, self._steady.stages, totals, modes)

    def disease_free(
        self, theta: np.ndarray, y0: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, Slice]:
        """Each run's disease-free state and its R0, or NaN; and the totals without infection."""
        found = invade(self._model, theta, y0, None)
        y = np.where(found.drifting[:, None], np.nan, found.free.y)
        return y, found.number, found.free.region.part

    def reproduction_numbers(
        self, theta: np.ndarray, y0: np.ndarray, at: np.ndarray | None = None
    ) -> np.ndarray:
        """R0 of each run, at its disease-free state or its row of `at`; NaN where there is none."""
        steady = self._steady
        if at is not None:
            return next_generation(
                steady, at, theta, steady.system.structure.scales(theta, y0)
            ).number
        # Most parameters leave the disease-free state alone, and then one search serves all rows.
        varied = np.hstack([x[:, np.ptp(x, axis=0) > 0] for x in (theta, y0)])
        some = np.unique([*varied.argmin(axis=0), *varied.argmax(axis=0), len(theta) // 3])
        known = invade(self._model, theta[some], y0[some], None)
        free = known.free
        if np.allclose(free.y, free.y[0], rtol=_SAME_STATE, atol=ROUND_OFF * free.region.scale):
            y, scale = (np.broadcast_to(a[0], y0.shape) for a in (free.y, free.region.scale))
            return next_generation(steady, y, theta, scale).number
        # Where those rows have one clear answer, a short search does for the rest.
        doubtful = np.isin(free.status, ["ambiguous", "several"]).any()
        found = invade(self._model, theta, y0, None, None if doubtful else _FEW_STARTS)
        missed = found.status != "ok"
        if missed.any() and not doubtful and (known.status == "ok").any():
            found.number[missed] = invade(self._model, theta[missed], y0[missed], None).number
        return found.number
