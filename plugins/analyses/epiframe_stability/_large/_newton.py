"""Newton's method for the equilibria of a large model, which keeps positive states positive.

Far from its source, infection may be a hundred decades below its peak, and must still have the
right sign. So rows and columns are scaled by their own sizes. A state that grows has that growth
taken from its diagonal, which makes the step follow the growth, where Newton's own would go below
0.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from epiframe.numerics import SparseFactors, SparseJacobian
from epiframe_stability._large._totals import Totals

# A rate this small beside its terms is 0; and so is one at the second share, if steps are that
# short.
_ROUND_OFF = 4e-15
_SETTLED = 1e-10
# What is left of a state that a step takes to 0.
_LANDED = 1e-13
_OVERTAKE = 1.05
_SHRINK = 0.05
_STRETCH = 1e3
# As shares of a state's scale: where it is left to fall freely, what is nothing, and too far.
_FAINT = 1e-9
_NOTHING = 1e-200
_FARTHEST = 1e13


class Line(NamedTuple):
    """Makes the parameter at `place` an unknown, held to the plane through the guess."""

    place: int
    normal: np.ndarray
    """Of the state and then the parameter."""
    slope: Callable[[np.ndarray, np.ndarray], np.ndarray]
    """The derivative of the rates by the parameter."""


class Solved(NamedTuple):
    y: np.ndarray
    theta: np.ndarray
    entries: np.ndarray


class Face:
    """The equilibria with the `pinned` states held, and the totals at `levels(theta)`."""

    def __init__(
        self,
        jacobian: SparseJacobian,
        totals: Totals,
        levels: Callable[[np.ndarray], np.ndarray],
        pinned: np.ndarray,
        limits: np.ndarray,
        scale: np.ndarray,
    ) -> None:
        from scipy.sparse import csc_array

        self.jacobian = jacobian
        self.levels = levels
        self.pinned = pinned
        self.lower, self.upper = limits
        self.scale = scale
        self.totals = totals
        self.size = size = len(pinned)
        self.free = ~pinned
        self.free[totals.pivots] = False
        """The states whose rates are equations."""
        self._own = self.free[jacobian.rows] & ~pinned[jacobian.columns]
        weights = totals.weights.tocoo()
        counted = ~pinned[weights.col]
        self._weights = weights.data[counted]
        rows = jacobian.rows[self._own], totals.pivots[weights.row[counted]], np.arange(size)
        columns = jacobian.columns[self._own], weights.col[counted], np.arange(size)
        places, self._slots = np.unique(
            np.concatenate(columns).astype(int) * size + np.concatenate(rows), return_inverse=True
        )
        self._columns, self._rows = np.divmod(places, size)
        starts = np.searchsorted(self._columns, np.arange(size + 1))
        # Making a sparse matrix takes longer than factorising a small one, so this one is refilled.
        self._matrix = csc_array((np.ones(len(places)), self._rows, starts), (size, size))
        self._sizes = abs(totals.weights)

    def factors(self, entries: np.ndarray, y: np.ndarray, shift: Any = 0.0) -> Callable[..., Any]:
        """Solves with the Jacobian of the equations, less `shift` on the diagonal of the rates."""
        parts = np.concatenate([entries[self._own], self._weights, self.pinned - shift * self.free])
        data = np.bincount(self._slots, parts.real, len(self._rows))
        if np.iscomplexobj(parts):
            data = data + 1j * np.bincount(self._slots, parts.imag, len(self._rows))
        sizes = np.where(y == 0, self.scale, np.maximum(np.abs(y), _NOTHING * self.scale))
        data *= sizes[self._columns]
        rows = np.bincount(self._rows, np.abs(data), self.size)
        rows[rows == 0] = 1
        self._matrix.data = data / rows[self._rows]
        solve = SparseFactors(self._matrix)

        def scaled(right: np.ndarray, transposed: bool = False) -> np.ndarray:
            if transposed:
                return solve(right * sizes, True) / rows
            return sizes * solve(right / rows)

        vars(scaled)["sign"] = solve.sign
        return scaled

    def index(self, entries: np.ndarray, y: np.ndarray) -> float:
        """1 at an equilibrium with an even number of unstable directions, or else -1."""
        return vars(self.factors(entries, y))["sign"]() * (-1) ** self.free.sum()

    def equations(self, rates: np.ndarray, totals: np.ndarray) -> np.ndarray:
        found = np.where(self.free, rates, 0)
        found[self.totals.pivots] = totals
        return found

    def by_parameter(self, line: Line, y: np.ndarray, theta: np.ndarray) -> np.ndarray:
        step = np.zeros(len(theta))
        step[line.place] = 1e-6 * (abs(theta[line.place]) or 1e-3)
        moved = (self.levels(theta + step) - self.levels(theta)) / step[line.place]
        return self.equations(line.slope(y, theta), -moved)

    def newton(
        self,
        y: np.ndarray,
        theta: np.ndarray,
        steps: int,
        line: Line | None = None,
        *,
        damping: float = 0.0,
        per_capita: bool = True,
    ) -> Solved | None:
        """The equilibrium reached, if any. With `damping`, a rate, it first follows the flow."""
        jacobian, scale = self.jacobian, self.scale
        positive = (self.lower >= 0) & ~self.pinned
        y = np.where(self.pinned, y, np.clip(y, self.lower, self.upper))
        first = None if line is None else np.append(y, theta[line.place])
        length = np.inf
        for _ in range(steps):
            rates, entries = jacobian(y, theta)
            value = self.equations(rates, self.totals.weights @ y - self.levels(theta))
            if not (np.isfinite(value).all() and np.isfinite(entries).all()):
                return None
            terms: Any = np.bincount(
                jacobian.rows, np.abs(entries * y[jacobian.columns]), self.size
            )
            terms = self.equations(terms, self._sizes @ np.abs(y))
            # A state with no sign of its own can be 0 only to within the round-off of its scale.
            slack = np.where(positive, _NOTHING, _LANDED) * scale
            terms += (
                np.bincount(jacobian.rows, np.abs(entries) * slack[jacobian.columns], self.size)
                / _SETTLED
            )
            tolerance = _SETTLED if length < _SETTLED else _ROUND_OFF
            if (np.abs(value) <= tolerance * terms).all() and length < np.inf:
                return Solved(y, theta, entries)
            growth = np.where(positive & (y > 0) & per_capita, rates / np.where(y > 0, y, 1), 0)
            solve = self.factors(entries, y, damping + _OVERTAKE * growth.clip(0, 1e100))
            step = -solve(value)
            if line is not None:
                along = np.append(-solve(self.by_parameter(line, y, theta)), 1)
                off = np.append(y + step, theta[line.place]) - first
                change = -(line.normal @ off) / (line.normal @ along)
                step += change * along[:-1]
                theta = theta + change * (np.arange(len(theta)) == line.place)
            step[self.pinned] = 0
            length = float(np.max(np.abs(step) / (np.abs(y) + slack / _SETTLED)))
            new = y + step
            new[np.abs(new) < _LANDED * np.abs(y)] = 0
            held = positive & per_capita & (y > _FAINT * scale)
            new = np.where(held, np.clip(new, _SHRINK * y, _STRETCH * y), new)
            y = np.where(self.pinned, y, np.clip(new, self.lower, self.upper))
            if not (np.abs(y) < _FARTHEST * scale).all():
                return None
            damping = damping / 3 if length > 1e-3 else 0.0
        return None
