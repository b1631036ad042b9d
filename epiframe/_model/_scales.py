"""The size that each state has when it matters, from the terms of the equations.

The terms of one sum are made as alike in size as can be, by least squares in their logarithms, as
Curtis and Reid scale a matrix (J. Inst. Math. Appl. 10, 1972). The start counts as a lower limit
and for little else. So the sizes follow each state's units, and not how small an inoculum is.
"""

from typing import Any

import numpy as np

from epiframe._numerics._expression import Expression
from epiframe._numerics._polynomials import Expansion, Term, values_and_sizes

# Weights beside that of one sum: of an inflow against the state's own loss, which is its level
# without infection; of the states' sharing a time scale; of a start above and below the size; and
# of the size 1, which only keeps the problem regular.
_OWN_LEVEL = 100.0
_TIME_SCALE = 1e-2
_START_ABOVE = 1e2
_START_BELOW = 1e-4
_REGULAR = 1e-10
_PASSES = 4
# A coefficient this small beside its own terms has cancelled.
_CANCELLED = 1e-14
_BLOCK = 2_000_000
_LARGEST_EXPONENT = 600

_SAME_SIZE = ("sum", "abs", "min", "max", "rem")
_COMPARING = ("lt", "le", "gt", "ge", "eq", "ne", "min", "max", "rem", "atan2")
_POWERS = {"sqrt": 1 / 2, "cbrt": 1 / 3}

_Sum = dict[Term, Expression]


def balanced_sizes(terms: Expansion, theta: np.ndarray, y0: np.ndarray) -> np.ndarray:
    """For each run, the size of each state; NaN where no term says anything of it."""
    step = max(1, _BLOCK // (y0.shape[1] * (y0.shape[1] + sum(map(len, terms.sums)))))
    starts = range(0, len(y0), step)
    return np.concatenate(
        [_Balance(terms, theta[k : k + step]).solve(y0[k : k + step]) for k in starts]
    )


class _Balance:
    """A logarithm is a row, for each run, to multiply with (states, time scale, 1)."""

    def __init__(self, terms: Expansion, theta: np.ndarray) -> None:
        self._size = size = len(terms.sums)
        self._units = np.broadcast_to(np.eye(size + 2)[:, None], (size + 2, len(theta), size + 2))
        inner = [part for atom in terms.atoms if not isinstance(atom, int) for part in atom[1]]
        expressions = list(
            dict.fromkeys(c for part in (*terms.sums, *inner) for c in part.values())
        )
        values, sizes = values_and_sizes(expressions, np.pad(theta.T, [(2 * size + 1, 0), (0, 0)]))
        values = np.where(np.abs(values) > _CANCELLED * sizes, values, 0)
        self._values = dict(zip(expressions, values.T, strict=True))
        self._rows: list[np.ndarray] = []
        self._atoms: list[np.ndarray] = []
        for atom in terms.atoms:
            self._atoms.append(self._atom(atom))
        for k, rate in enumerate(terms.sums):
            mean, present = self._alike([rate])
            self._want(mean - self._units[k] - self._units[size], _TIME_SCALE * present)
            own = ((terms.atoms.index(k), 1),) if k in terms.atoms else None
            if () in rate and own in rate:
                (inflow, loss), valid = self._logarithms([{(): rate[()], own: rate[own]}])
                self._want(inflow - loss, _OWN_LEVEL * valid.all(axis=0))

    def solve(self, y0: np.ndarray) -> np.ndarray:
        size = self._size
        rows = np.stack(self._rows, axis=1)
        normal = rows[..., :-1].mT @ rows
        spoken_of = np.einsum("rii->ri", normal[:, :size, :size]) > 0
        started = y0 != 0
        starts = np.log(np.where(started, np.abs(y0), 1))
        above = np.zeros(y0.shape, bool)
        for _ in range(_PASSES):
            weights = np.pad(
                started * np.where(above, _START_ABOVE, _START_BELOW), [(0, 0), (0, 1)]
            )
            matrix = normal[..., :-1] + (weights + _REGULAR)[:, None] * np.eye(size + 1)
            wanted = weights * np.pad(starts, [(0, 0), (0, 1)]) - normal[..., -1]
            found = np.linalg.solve(matrix, wanted[..., None])[:, :size, 0]
            above = starts > found
        return np.where(
            spoken_of, np.exp(found.clip(-_LARGEST_EXPONENT, _LARGEST_EXPONENT)), np.nan
        )

    def _want(self, logarithm: np.ndarray, weight: Any) -> None:
        self._rows.append(logarithm * np.sqrt(weight)[:, None])

    def _logarithms(self, sums: list[_Sum]) -> tuple[np.ndarray, np.ndarray]:
        """Of each term; and whether the term is there, in each run."""
        items = [item for part in sums for item in part.items()]
        found = np.zeros((len(items), *self._units.shape[1:]))
        valid = np.zeros(found.shape[:2], bool)
        for k, (term, coefficient) in enumerate(items):
            value = np.abs(self._values[coefficient])
            valid[k] = (value > 0) & np.isfinite(value)
            found[k, :, -1] = np.log(np.where(valid[k], value, 1))
            for atom, power in term:
                found[k] += power * self._atoms[atom]
        return found, valid

    def _alike(self, sums: list[_Sum]) -> tuple[np.ndarray, np.ndarray]:
        """Ask for terms of one size. Returns that, and whether a run has any."""
        found, valid = self._logarithms(sums)
        shares = valid / np.maximum(valid.sum(axis=0), 1)
        mean = (found * shares[..., None]).sum(axis=0)
        for logarithm, share in zip(found, shares, strict=True) if len(found) > 1 else ():
            self._want(logarithm - mean, share)
        return mean, np.asarray(valid.any(axis=0))

    def _atom(self, atom: int | tuple[str, list[_Sum]]) -> np.ndarray:
        of_size_one = np.zeros(self._units.shape[1:])
        if isinstance(atom, int):
            return self._units[atom % self._size] if atom < 2 * self._size else of_size_one
        operation, sums = atom
        mean, present = self._alike(sums if operation in _COMPARING else sums[:1])
        if operation in _SAME_SIZE:
            return mean
        if operation in _POWERS:
            return _POWERS[operation] * mean
        if operation == "pow" and sums[1].keys() == {()}:
            return np.nan_to_num(self._values[sums[1][()]])[:, None] * mean
        if operation not in _COMPARING:  # The argument of exp, say, is a pure number.
            self._want(mean, 1.0 * present)
        return of_size_one
