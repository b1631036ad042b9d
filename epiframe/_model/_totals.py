"""Conserved totals, read from the equations.

The rates are multiplied out into coefficients times distinct terms in the states. A weighted sum
of the states is conserved if its weights cancel the coefficients of every term. No state is ever
given a value, so the answer cannot depend on the units or the start.
"""

from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from epiframe._model._steady import Steady
from epiframe._numerics._expression import Expression
from epiframe._numerics._linear import null_space
from epiframe._numerics._polynomials import Expansion, Term, multiply_out, values_and_sizes
from epiframe._numerics._unroll import unroll

# Equations with more operations on single numbers are not unrolled: it would take over a second.
_MOST_OPERATIONS = 60_000
# The coefficients of a batch are worked on in blocks of this many.
_BLOCK = 2_000_000
_KEPT = 10_000


class Totals(NamedTuple):
    """The conserved totals of each of several runs."""

    weights: np.ndarray
    """On the axes (run, total, element), padded with rows of 0. The elements are the states, then
    what each element of the delays has in transit."""
    complete: np.ndarray
    """For each run, whether the rates could be read, so that there is no other total."""


class _Coefficients(NamedTuple):
    terms: np.ndarray
    rates: np.ndarray
    expressions: list[Expression]


class Conservation:
    def __init__(self, steady: Steady, parameters: int) -> None:
        self._steady = steady
        self._states = steady.system.states.size
        self._width = self._states + steady.system.delays.size
        self._parameters = parameters
        self._latest: tuple[Any, Any] = None, None
        self._tables: dict[bytes, _Coefficients | None] = {}

    def totals(self, theta: np.ndarray, absent: np.ndarray) -> Totals:
        """The last answer is kept if it is small, since the scales ask the same question."""
        key = theta.shape, theta.tobytes(), absent.tobytes()
        known, found = self._latest
        if known != key:
            found = self._totals(theta, absent)
            if found.weights.size + theta.size < _KEPT:
                self._latest = key, found
        return Totals(found.weights.copy(), found.complete.copy())

    def _totals(self, theta: np.ndarray, absent: np.ndarray) -> Totals:
        if absent.tobytes() not in self._tables:
            self._tables[absent.tobytes()] = self._coefficients(absent)
        if (table := self._tables[absent.tobytes()]) is None:
            return Totals(np.zeros((len(theta), 0, self._width)), np.zeros(len(theta), bool))
        height = table.terms.max(initial=0) + 1
        step = max(1, _BLOCK // (height * self._width))
        blocks = [self._block(table, theta[k : k + step]) for k in range(0, len(theta), step)]
        most = max(weights.shape[1] for weights, _ in blocks)
        padded = [np.pad(w, [(0, 0), (0, most - w.shape[1]), (0, 0)]) for w, _ in blocks]
        return Totals(np.concatenate(padded), np.concatenate([finite for _, finite in blocks]))

    def _block(self, table: _Coefficients, theta: np.ndarray) -> Totals:
        inputs = np.pad(theta.T, [(2 * self._states + 1, 0), (0, 0)])
        found = values_and_sizes(table.expressions, inputs)
        finite = np.isfinite(found).all(axis=(0, 2))
        matrices = np.zeros((2, len(theta), table.terms.max(initial=0) + 1, self._width))
        matrices[:, :, table.terms, table.rates] = np.where(finite[:, None], found, 0)
        return Totals(null_space(*matrices) * finite[:, None, None], finite)

    @cached_property
    def _rates(self) -> list[Expression] | None:
        size = self._states

        def changes(x: jax.Array) -> jax.Array:
            now, past, t, theta = jax.lax.split(x, [size, size, 1, self._parameters])
            return self._steady.changes(t[0], now, past, theta)

        return unroll(changes, 2 * size + 1 + self._parameters, _MOST_OPERATIONS)

    @cached_property
    def terms(self) -> Expansion | None:
        """The rates as they are written, in the inputs: states, past states, time, parameters."""
        rates = self._rates
        return (
            multiply_out(rates[: self._states], 2 * self._states + 1, reduce=False)
            if rates
            else None
        )

    def _coefficients(self, absent: np.ndarray) -> _Coefficients | None:
        zeros = np.flatnonzero(np.tile(absent, 2)).tolist()
        expansion = self._rates and multiply_out(self._rates, 2 * self._states + 1, zeros)
        if not expansion:
            return None
        numbers: dict[Term, int] = {}
        entries = [
            (numbers.setdefault(term, len(numbers)), k, coefficient)
            for k, rate in enumerate(expansion.sums)
            if k >= self._states or not absent[k]
            for term, coefficient in rate.items()
        ]
        terms, places = np.array([entry[:2] for entry in entries], int).reshape(-1, 2).T
        return _Coefficients(terms, places, [entry[2] for entry in entries])
