"""Eigenvalues of sparse matrices: all those of small blocks, and the rightmost of large ones.

A matrix is cut into the blocks of states that feed each other. A block of gains alone, as that of
the infected at a disease-free state, has a real rightmost eigenvalue, which is bracketed. For any
other, Arnoldi's method with shifts at every scale of the rates outlines the spectrum, and further
shifts close in on its right edge (Meerbergen and Roose, IMA J. Numer. Anal. 16, 1996).
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from epiframe.numerics import Balance, SparseFactors, tell

# Perron's root is bracketed to this share, and then polished.
_BRACKET = 1e-9
_MOST_TRIALS = 200
# Vectors from two starts that differ by more than this belong to a repeated root.
_SAME_VECTOR = 1e-6
_FEW_ROWS = 120
_MOST_LOG = 600  # of a float that leaves room for its products
_BETWEEN_SHIFTS = 6.0
_MOST_SHIFTS = 18
_KRYLOV = 30
_MOST_REFINEMENTS = 16
# An estimate from the outline may be to the left of its eigenvalue by this share, beside its error.
_MARGIN = 0.2
# A shift is at least this share of an eigenvalue from it.
_NEAREST = 1e-3
# An estimate means something if its error is below this share of its distance from the shift.
_TRUSTED = 0.1
_CONVERGED = 1e-10


class Spectrum(NamedTuple):
    values: np.ndarray
    """Rightmost first."""
    complete: bool
    converged: bool = True


class Perron(NamedTuple):
    """`new @ right = root * transitions @ right`, and the same from the `left`."""

    root: float
    left: np.ndarray
    right: np.ndarray
    simple: bool


def perron(new: Any, transitions: Any, guess: float | None = None) -> Perron:
    """The spectral radius of `new` times the inverse of `transitions`, a regular M-matrix.

    Its vectors are those of the one block of states that has it, which give its derivatives.
    """
    balance = Balance(new + abs(transitions))
    root, left, right, simple = _perron(balance(new), balance(transitions), guess)
    own = balance.blocks == balance.blocks[np.argmax(left * right)]
    logs = np.where(own, balance.logs - balance.logs[own].mean(), 0)
    scales = np.exp(logs.clip(-_MOST_LOG, _MOST_LOG))
    simple = simple and np.abs(logs).max() < _MOST_LOG
    return Perron(root, own * left * scales, own * right / scales, bool(simple))


def _perron(new: Any, transitions: Any, guess: float | None = None) -> Perron:
    """A number is above the root just if (number·transitions - new) x = 1 has x > 0."""
    ones = np.ones(new.shape[0])
    if len(ones) <= _FEW_ROWS:
        new, transitions = new.toarray(), transitions.toarray()
    upper = first = 2 * float((new @ SparseFactors(transitions)(ones)).max())
    lower, trial = 0.0, upper if guess is None else min(guess * (1 + 1e-3), upper)
    solve: Any = None
    for _ in range(_MOST_TRIALS):
        if upper <= _BRACKET**2 * first:
            return Perron(0.0, ones, ones, False)
        found = SparseFactors(trial * transitions - new)
        if ((x := found(ones)) > 0).all() and np.isfinite(x).all():
            upper, solve = trial, found
            root = upper - _iterated(lambda x: found(transitions @ x), x, 3)[1]  # noqa: B023
            if abs(upper - root) <= _BRACKET * upper:
                break
            trial = root + max(0.02 * (upper - root), _BRACKET * upper / 2)
        else:
            lower, trial = trial, min(trial + 0.3 * (upper - trial), 2 * trial)
        if not lower < trial < upper:
            trial = (lower + upper) / 2
    starts = np.random.default_rng(0).uniform(0.1, 1, (2, len(ones)))
    (right, gap), (other, _) = (_iterated(lambda x: solve(transitions @ x), x, 5) for x in starts)
    left = _iterated(lambda x: solve(transitions.T @ x, True), starts[0], 5)[0]
    return Perron(upper - gap, left, right, bool(np.abs(right - other).max() < _SAME_VECTOR))


def _iterated(apply: Callable[..., np.ndarray], x: np.ndarray, times: int) -> tuple[Any, float]:
    """The vector, of size 1, and the factor by which the last step had to shrink it."""
    x = x / np.abs(x).max()
    for _ in range(times):
        x = apply(x)
        x *= (factor := 1 / np.abs(x).max())
    return x, float(factor)


def blocks(matrix: Any) -> Iterator[np.ndarray]:
    """The sets of states that feed each other, as the rows of one array for each size."""
    from scipy.sparse.csgraph import connected_components

    labels = connected_components(matrix, connection="strong")[1]
    sizes = np.bincount(labels)[labels]
    order = np.lexsort((labels, sizes))
    for size in np.unique(sizes):
        yield order[sizes[order] == size].reshape(-1, size)


def _of_blocks(matrix: Any, members: np.ndarray, most_dense: int, modes: int) -> list[Spectrum]:
    """The spectra of the blocks whose states are the rows of `members`."""
    count, size = members.shape
    if size == 1:
        return [Spectrum(matrix.diagonal()[members[:, 0]].astype(complex), True)]
    if size > most_dense:
        return [_rightmost(matrix[own][:, own], modes) for own in members]
    places = np.full(matrix.shape[0], -1)
    places[members.ravel()] = np.arange(members.size)
    rows, columns = np.repeat(places, np.diff(matrix.indptr)), places[matrix.indices]
    own = (rows >= 0) & (rows // size == columns // size)
    stack = np.zeros((count, size, size))
    stack[rows[own] // size, rows[own] % size, columns[own] % size] = matrix.data[own]
    return [Spectrum(np.linalg.eigvals(stack).ravel().astype(complex), True)]


def joined(parts: list[Spectrum]) -> Spectrum:
    """As far to the left as every part is known."""
    values = -np.sort(-np.concatenate([np.empty(0, complex), *(part.values for part in parts)]))
    edge = max((part.values[-1].real for part in parts if not part.complete), default=-np.inf)
    return Spectrum(values[values.real >= edge], edge == -np.inf, all(x.converged for x in parts))


def spectrum(matrix: Any, most_dense: int, modes: int) -> Spectrum:
    """Of a sparse matrix; for a block of more than `most_dense` rows, up to `modes` values."""
    matrix = Balance(matrix)(matrix).tocsr()
    return joined([x for own in blocks(matrix) for x in _of_blocks(matrix, own, most_dense, modes)])


def _rightmost(matrix: Any, modes: int) -> Spectrum:
    from scipy import sparse

    identity = sparse.eye_array(matrix.shape[0], format="csr")
    reach = float(min(abs(matrix).sum(axis=k).max() for k in (0, 1)))
    noise = 1e-15 * reach

    def ritz(shift: complex) -> tuple[np.ndarray, ...]:
        tell(f"eigenvalues near {shift:.3g}")
        return _ritz(SparseFactors(matrix - shift * identity), matrix.shape[0], shift)

    if (matrix - sparse.diags_array(matrix.diagonal())).min() >= 0:
        root = _perron(matrix + 2 * reach * identity, identity).root - 2 * reach
        if modes == 1:
            return Spectrum(np.array([root], complex), False)
        candidates = [(complex(root), _BRACKET**0.5 * reach)]
    else:
        candidates = _outline(ritz, reach)
    return _refined(ritz, candidates, noise, modes)


def _outline(ritz: Callable[..., Any], reach: float) -> list[tuple[complex, float]]:
    """For each scale of the rates, the rightmost estimate and its error."""
    found = []
    for shift in reach / _BETWEEN_SHIFTS ** np.arange(_MOST_SHIFTS):
        values, errors = ritz(shift)
        last = np.abs(values).min() > shift
        # A far smaller eigenvalue is better seen from a later shift.
        own = (np.abs(values) < _BETWEEN_SHIFTS * shift) & (
            np.abs(values) > shift / _BETWEEN_SHIFTS
        )
        if (own := own | last).any():
            k = np.argmax(np.where(own, values.real, -np.inf))
            found.append((complex(values[k].real, abs(values[k].imag)), float(errors[k])))
        if last:
            return found
    return [*found, (0j, shift)]


def _refined(
    ritz: Callable[..., Any], candidates: list[tuple[complex, float]], noise: float, modes: int
) -> Spectrum:
    """Look beside each estimate that may yet be the rightmost, the most hopeful first."""
    known = np.empty(0, complex)
    best = -np.inf
    hopes = [
        (value.real + 3 * error + _MARGIN * abs(value.real), value, error)
        for value, error in candidates
    ]
    for _ in range(_MOST_REFINEMENTS):
        if not (hopes := sorted((x for x in hopes if x[0] > best + noise), key=lambda x: x[0])):
            break
        _, value, error = hopes.pop()
        shift = value + max(error, _NEAREST * abs(value), 100 * noise)
        values, errors = ritz(shift if abs(value.imag) > error else shift.real)
        distances = np.abs(values - shift)
        slack = _CONVERGED * np.abs(values) + noise
        values = values.real + 1j * np.where(np.abs(values.imag) > slack, np.abs(values.imag), 0)
        sure = errors <= slack
        for new, near in zip(values[sure], 100 * slack[sure], strict=True):
            known = known if (np.abs(known - new) <= near).any() else np.append(known, new)
        best = known.real.max(initial=-np.inf)
        if (open_ := ~sure & (errors < _TRUSTED * distances)).any():
            k = np.argmax(np.where(open_, values.real + errors, -np.inf))
            hopes.append((values[k].real + errors[k], complex(values[k]), float(errors[k])))
    # What is left open does not matter if it cannot change the verdict.
    converged = best > 0 or (best > -np.inf and all(x[0] < max(best + noise, 0) for x in hopes))
    if not len(known):
        known = np.array([value])
    values = -np.sort(-np.concatenate([known, known[known.imag > 0].conj()]))
    return Spectrum(values[values.real >= values[:modes][-1].real], False, bool(converged))


def _ritz(solve: Callable[..., np.ndarray], size: int, shift: complex) -> tuple[np.ndarray, ...]:
    """Estimates of the eigenvalues near a shift, and of their errors."""
    steps = min(_KRYLOV, size)
    basis = np.zeros((steps + 1, size), np.result_type(shift, float))
    small = np.zeros((steps + 1, steps), basis.dtype)
    basis[0] = np.random.default_rng(0).normal(size=size)
    basis[0] /= np.linalg.norm(basis[0])
    for k in range(steps):
        new = solve(basis[k])
        for _ in range(2):
            parts = (basis[: k + 1] @ new.conj()).conj()
            new = new - parts @ basis[: k + 1]
            small[: k + 1, k] += parts
        small[k + 1, k] = length = np.linalg.norm(new)
        if not length > 1e-14 * np.abs(small[:, k]).max():
            break
        basis[k + 1] = new / length
    if not np.isfinite(small).all():  # The shift is itself an eigenvalue.
        return np.array([shift], complex), np.zeros(1)
    values, vectors = np.linalg.eig(small[: k + 1, : k + 1])
    values = np.where(values == 0, np.finfo(float).tiny ** 0.25, values).astype(complex)
    return shift + 1 / values, np.abs(length * vectors[-1] / values**2)
