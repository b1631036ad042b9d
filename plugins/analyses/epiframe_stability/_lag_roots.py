"""The rightmost roots of det(λ - A - B·exp(-(λ + decay)·lag)·C) = 0.

Chebyshev collocation of the delayed signals gives estimates, Newton's method refines them on the
equation itself, and the argument principle on a vertical line counts the roots to its right.

The collocation is that of Breda, Maset and Vermiglio, SIAM J. Sci. Comput. 27 (2005).
"""

from typing import NamedTuple

import numpy as np

_FEWEST_NODES = 24
_LARGEST_MATRIX = 1200
_MOST_SAMPLES = 400_000
# An estimate that Newton's method moves by more than this share was not resolved.
_RESOLVED = 1e-3
# Further left than this many e-folds of the longest lag, round-off swamps the equation.
_DEEPEST = 30.0
# A root near 0 is measured against this rate, in units of one over the longest lag.
_SLOWEST = 1e-3
# As shares of a root's size: a step that ends Newton's method, and one that leaves it a root.
_CONVERGED = 1e-13
_ACCEPTED = 1e-6
# Real parts this far apart have room for a line between them.
_SEPARATE = 1e-6


class _Equation(NamedTuple):
    present: np.ndarray
    past: np.ndarray
    source: np.ndarray
    means: np.ndarray

    def matrix(self, roots: np.ndarray, order: int = 0) -> np.ndarray:
        """The characteristic matrix at each of `roots`, or its first derivative."""
        factors = (-self.means) ** order * np.exp(-roots[:, None] * self.means)
        identity = np.eye(len(self.present))
        own = identity if order else roots[:, None, None] * identity - self.present
        return own - (self.past * factors[:, None]) @ self.source

    def loop(self, points: np.ndarray) -> np.ndarray:
        """The gain once round the delays, at each of `points`."""
        own = points[:, None, None] * np.eye(len(self.present)) - self.present
        gain = self.source @ np.linalg.solve(own, self.past[None].astype(complex))
        return np.exp(-points[:, None] * self.means)[..., None] * gain


def lag_roots(
    present: np.ndarray,
    past: np.ndarray,
    source: np.ndarray,
    means: np.ndarray,
    decays: np.ndarray,
    count: int,
) -> tuple[np.ndarray, bool]:
    """About `count` rightmost roots, and whether it is verified that none of them is missing."""
    from scipy.linalg import matrix_balance

    past = past * np.exp(-decays * means)
    looped = _feeds_back(present, past, source)
    if not looped.any():
        return np.linalg.eigvals(present), True
    _, (units, _) = matrix_balance(
        np.abs(present) + np.abs(past) @ np.abs(source), permute=False, separate=True
    )
    past = past[:, looped] / units[:, None]
    source = source[looped] * units
    reach = np.abs(source).max(axis=1)
    present = present * units / units[:, None]
    equation = _Equation(present, past * reach, source / reach[:, None], means[looped])
    nodes = _FEWEST_NODES + count
    most = max(_LARGEST_MATRIX // looped.sum(), 2 * _FEWEST_NODES)
    while True:
        roots = _refine(equation, _estimates(equation, nodes), count)
        last = nodes >= most
        # Fewer roots need less resolution, so settle for fewer before giving up.
        for wanted in (count, count // 2, 1) if last or nodes > 150 else (count,):
            kept, line = _cut(roots, wanted, equation.means.max())
            if len(kept) and _count_right_of(equation, line, kept) == len(kept):
                return kept, True
        if last:
            return _cut(roots, count, equation.means.max())[0], False
        nodes = min(2 * nodes, most)


def _feeds_back(present: np.ndarray, past: np.ndarray, source: np.ndarray) -> np.ndarray:
    """Which delays lie on a closed loop; the others add no roots."""
    reach = (np.abs(present) + np.abs(past) @ np.abs(source) + np.eye(len(present))) > 0
    for _ in range(len(present).bit_length()):
        reach = reach @ reach
    return np.diag((source != 0) @ reach @ (past != 0))


def _estimates(equation: _Equation, nodes: int) -> np.ndarray:
    points = np.cos(np.pi * np.arange(nodes + 1) / nodes)
    weights = (-1.0) ** np.arange(nodes + 1) * np.r_[2, np.ones(nodes - 1), 2]
    slope = np.outer(weights, 1 / weights) / (points[:, None] - points + np.eye(nodes + 1))
    slope -= np.diag(slope.sum(axis=1))
    size = len(equation.present)
    matrix = np.zeros((size + nodes * len(equation.means),) * 2)
    matrix[:size, :size] = equation.present
    for j, mean in enumerate(equation.means):
        own = slice(size + j * nodes, size + (j + 1) * nodes)
        matrix[own, own] = 2 / mean * slope[1:, 1:]
        matrix[own, :size] = 2 / mean * np.outer(slope[1:, 0], equation.source[j])
        matrix[:size, own.stop - 1] = equation.past[:, j]
    return np.linalg.eigvals(matrix).astype(complex)


def _refine(equation: _Equation, estimates: np.ndarray, count: int) -> np.ndarray:
    """The estimates that are roots, refined, rightmost first. A multiple root appears as often."""
    longest = equation.means.max()
    estimates = estimates[(estimates.imag >= 0) & (estimates.real * longest > -_DEEPEST)]
    estimates = -np.sort(-estimates)[: 3 * count + 8 + (estimates.real > 0).sum()]
    roots = estimates.copy()
    step = np.zeros(len(estimates), complex)
    size = np.abs(estimates) + _SLOWEST / longest
    for _ in range(6):
        # The smallest eigenvalue of the linearised problem: quadratic at repeated roots too.
        steps = np.linalg.eigvals(
            np.linalg.pinv(equation.matrix(roots, 1)) @ equation.matrix(roots)
        )
        step = steps[np.arange(len(roots)), np.abs(steps).argmin(axis=1)]
        step = np.where(estimates.imag == 0, step.real, step)
        roots -= np.where(np.abs(step) < 10 * _RESOLVED * size, step, 0)
        if np.all((np.abs(step) < _CONVERGED * size) | (np.abs(step) >= 10 * _RESOLVED * size)):
            break
    real = (np.abs(step) < _ACCEPTED * size) & (np.abs(roots - estimates) < _RESOLVED * size)
    return -np.sort(-np.concatenate([roots[real], roots[real & (estimates.imag > 0)].conj()]))


def _cut(roots: np.ndarray, count: int, longest: float) -> tuple[np.ndarray, float]:
    """At least `count` roots, every unstable one among them, and a line just to their left."""
    real = roots.real
    for k in range(max(min(count, len(roots)), 1), len(roots)):
        gap = real[k - 1] - real[k]
        if real[k] < 0 and gap > _SEPARATE * (abs(real[k]) + _SLOWEST / longest):
            return roots[:k], min(real[k - 1] - min(gap / 2, 0.3 / longest), real[k] / 2)
    return roots, min(real.min(initial=0), 0) - 0.1 / longest


def _count_right_of(equation: _Equation, line: float, roots: np.ndarray) -> int | None:
    """The number of roots with real part above `line`, or None if it cannot be resolved.

    det = det(λ - A)·det(1 - loop), so it is the eigenvalues of A there plus the winding of the
    second factor. That stops winding above the frequency where the loop gain falls below 1.
    """
    poles = np.linalg.eigvals(equation.present)
    longest = equation.means.max()
    bound = np.abs(equation.past) * np.exp(-line * equation.means) @ np.abs(equation.source)
    highest = 2 * np.abs(np.linalg.eigvals(np.abs(equation.present) + bound)).max() + 1 / longest
    marks = np.abs(np.concatenate([poles.imag, roots.imag]))
    coarse = np.unique(np.append(np.geomspace(0.01 / longest, highest, 120), marks))
    gain = np.abs(np.linalg.eigvals(np.abs(equation.loop(line + 1j * coarse)))).max(axis=1)
    top = coarse[min(np.flatnonzero(gain > 0.95).max(initial=-1) + 1, len(coarse) - 1)]
    needed = 3 * top * equation.means.sum() + 32
    if needed * len(poles) > _MOST_SAMPLES:
        return None
    grid = np.unique(np.concatenate([np.linspace(0, top, int(needed)), coarse[coarse < top]]))
    identity = np.eye(len(equation.means))
    values = np.linalg.slogdet(identity - equation.loop(line + 1j * grid))[0]
    for _ in range(50):
        turns = np.angle(values[1:] * values[:-1].conj())
        if not len(rough := np.flatnonzero(np.abs(turns) > 0.7)):
            rest = np.angle(1 - np.linalg.eigvals(equation.loop(np.array([line + 1j * top])))).sum()
            return int((poles.real > line).sum() - np.round((turns.sum() - rest) / np.pi))
        if len(grid) > _MOST_SAMPLES:
            break
        middle = (grid[rough] + grid[rough + 1]) / 2
        more = np.linalg.slogdet(identity - equation.loop(line + 1j * middle))[0]
        grid = np.insert(grid, rough + 1, middle)
        values = np.insert(values, rough + 1, more)
    return None
