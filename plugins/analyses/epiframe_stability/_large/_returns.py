"""The infected of a large model's start, put back where they came from.

Each steps back along the flows that bring it, until it reaches a state that infection draws from.
"""

from typing import Any

import numpy as np

from epiframe.numerics import SparseFactors
from epiframe_stability._large._choice import Irregular
from epiframe_stability._large._states import States

# Terms that cancel to this share of their size are equal.
_EQUAL = 1e-9


class Returns:
    """A linear map of starts. `unsure` marks the infected that may have had another source."""

    def __init__(self, states: States, seeded: np.ndarray, y0: np.ndarray) -> None:
        from scipy import sparse
        from scipy.sparse.csgraph import dijkstra

        self._infected = infected = states.infected
        generic = states.generic(0)
        present, absent = (
            states.jacobian.matrix(states.jacobian(y, states.theta)[1])
            for y in (generic, np.where(infected, 0, generic))
        )
        contact = present - absent
        loss = -contact.diagonal() * ~infected
        depleted = loss > _EQUAL * np.abs(present.diagonal())
        only = sparse.diags_array
        sources = only(1.0 * seeded) @ contact.maximum(0) @ only(1.0 * depleted)
        feeds = only(1.0 * (infected & ~seeded)) @ absent.maximum(0) @ only(1.0 * infected)
        feeds = (feeds - only(feeds.diagonal())).tocsr()
        self.unsure = np.zeros(states.size, bool)
        changes = states.steady.system.structure.stoichiometry
        if changes is not None and (np.abs(changes.data) == 1).all():
            joined = changes.maximum(0) @ (-changes).maximum(0).T > 0
            sources, feeds = sources.multiply(joined), feeds.multiply(joined)
        else:
            # Without flows, only gains that make up a loss show that two states hold the same.
            read = 1.0 * ~states.counters
            if (np.abs(read @ contact)[depleted] > _EQUAL * loss[depleted]).any():
                self.unsure |= infected
            moves = absent - only(1.0 * seeded) @ absent.maximum(0)
            lost = np.abs([read @ moves, moves.sum(axis=0)]).min(axis=0)
            leaky = lost > _EQUAL * abs(moves).sum(axis=0)
            self.unsure |= feeds @ (1.0 * leaky) > 0
        occupied = sources @ only(np.abs(y0))
        sources = occupied + only(1.0 * (occupied.sum(axis=1) == 0)) @ sources
        links = sparse.csr_array(sources + feeds)
        links.eliminate_zeros()
        far = np.full(states.size, np.inf)
        if depleted.any():
            far = dijkstra(
                links.T, indices=np.flatnonzero(depleted), unweighted=True, min_only=True
            )
        if changes is None:
            self.unsure |= infected & np.isinf(far)
        links = links.tocoo()
        homeward = far[links.col] < far[links.row]
        rows, columns, shares = links.row[homeward], links.col[homeward], links.data[homeward]
        shares = shares / np.bincount(rows, shares, states.size)[rows]
        back = sparse.csc_array((shares, (columns, rows)), links.shape)
        self._solve = SparseFactors(sparse.eye_array(states.size, format="csc") - back)
        if not np.isfinite(shares).all():
            raise Irregular("it is not plain where the start's infected came from")

    def __call__(self, y0: np.ndarray) -> np.ndarray:
        return np.where(self._infected, 0, self._solve(y0))

    def transposed(self, weights: np.ndarray) -> np.ndarray:
        return self._solve(np.where(self._infected, 0, weights), True)

    def doubt(self, y0: np.ndarray, totals: Any) -> float:
        """The largest share of a total that may have been put in the wrong place."""
        if not totals.shape[0]:
            return 0.0
        # A choice matters if its outcomes count differently in a random sum of the totals.
        worth = np.random.default_rng(0).uniform(1, 2, totals.shape[0]) @ totals
        mean = self.transposed(worth)
        varies = self.transposed(worth**2) - mean**2 > _EQUAL * mean**2
        unsure = self._solve(1.0 * self.unsure, True) > 0
        displaced = abs(totals) @ self(np.abs(y0) * self._infected * (varies | unsure))
        levels = abs(totals) @ self(np.abs(y0))
        return float(np.max(displaced / np.where(levels > 0, levels, np.inf)))
