"""The conserved totals of a large model, where no state counts in two.

A total's weights annul the Jacobian at any state. Random vectors are projected on to all that do so
at two scattered states. Within one total the projections keep one ratio, which tells its members.
"""

from typing import Any, NamedTuple

import numpy as np

from epiframe.numerics import SparseFactors, SparseJacobian
from epiframe_stability._large._choice import Irregular

# Singular values well below this, of columns of size 1, are 0.
_NULL = 1e-11
_PROJECTIONS = 3
# A projection below this share of what went in is round-off; ratios this near are one.
_NO_WEIGHT = 1e-7
_SAME_RATIO = 1e-8
# Terms that cancel to this share of their size do so exactly.
_CANCELS = 1e-9


class Totals(NamedTuple):
    weights: Any
    """A sparse row for each total."""
    pivots: np.ndarray
    """For each, the state of weight 1 whose rate follows from the others'."""


def find_totals(
    jacobian: SparseJacobian,
    theta: np.ndarray,
    samples: np.ndarray,
    scale: np.ndarray,
    kept: np.ndarray,
    preference: np.ndarray,
) -> Totals:
    """The totals of the states `kept`, from two rows of `samples`. Pivots are those preferred."""
    from scipy import sparse

    places = np.flatnonzero(kept)
    if not len(places):
        return Totals(sparse.csr_array((0, len(scale))), places)
    rates, blocks = [], []
    for y in samples:
        value, entries = jacobian(y, theta)
        if not (np.isfinite(value).all() and np.isfinite(entries).all()):
            raise Irregular("the rates are not finite at every state within the bounds")
        rates.append((value / scale)[places])
        scaled = entries * np.abs(y)[jacobian.columns] / scale[jacobian.rows]
        blocks.append(jacobian.matrix(scaled)[places][:, places])
    terms = sparse.hstack(blocks, "csr")
    sizes = abs(terms).sum(axis=0)
    matrix = terms @ sparse.diags_array(1 / np.where(sizes > 0, sizes, 1))
    group, weights = _grouped(_projected(matrix))
    counted = np.flatnonzero(group >= 0)
    shape = group.max(initial=-1) + 1, len(places)
    found = sparse.csr_array((weights[counted], (group[counted], counted)), shape)
    if (abs(found @ matrix) - _CANCELS * (abs(found) @ abs(matrix))).data.max(initial=0) > 0:
        raise Irregular("a state counts in several conserved totals")
    # A constant inflow shows in no Jacobian.
    rates = np.transpose(rates)  # type: ignore[assignment]
    noise = _CANCELS * (abs(found) @ (abs(terms).sum(axis=1)[:, None] + np.abs(rates)))
    found = found[np.flatnonzero((np.abs(found @ rates) <= noise).all(axis=1))].tocoo()

    column = places[found.col]
    order = np.lexsort((np.abs(found.data) * preference[column], found.row))
    best = order[np.flatnonzero(np.diff(found.row[order], append=-1))]
    weights = found.data / scale[column]
    weights /= weights[best][found.row]
    whole = np.round(weights)
    weights = np.where(np.abs(weights - whole) < _CANCELS * np.abs(whole), whole, weights)
    shape = len(best), len(scale)
    return Totals(sparse.csr_array((weights, (found.row, column)), shape), column[best])


def _projected(matrix: Any) -> np.ndarray:
    """Three vectors w with w @ matrix = 0. The larger system avoids squaring the condition."""
    from scipy import sparse

    rows, columns = matrix.shape
    small = [_NULL * sparse.eye_array(count) for count in matrix.shape]
    solve = SparseFactors(sparse.block_array([[small[0], matrix], [matrix.T, -small[1]]]))
    vectors = np.random.default_rng(0).uniform(1, 2, (rows, 3)) * [1, 1, -1] + [0, -1.5, 1.5]
    for _ in range(_PROJECTIONS):
        vectors = _NULL * solve(np.vstack([vectors, np.zeros((columns, 3))]))[:rows]
    if not np.isfinite(vectors).all():
        raise Irregular("the conserved totals cannot be told")
    return vectors


def _grouped(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The total of each state, or -1; and its weight there."""
    length = np.linalg.norm(vectors, axis=1)
    counted = np.flatnonzero(length > _NO_WEIGHT)
    weights = np.copysign(length, vectors[:, 0])
    ratios = vectors[counted] / weights[counted, None]
    # Two totals may agree by chance in one ratio, but not in the next too.
    labels = np.zeros(len(counted), int)
    for ratio in ratios.T[1:]:
        order = np.lexsort((ratio, labels))
        new = (np.diff(ratio[order]) > _SAME_RATIO) | (np.diff(labels[order]) != 0)
        labels[order] = np.cumsum(np.r_[False, new])[: len(order)]
    group = np.full(len(vectors), -1)
    group[counted] = labels
    return group, weights
