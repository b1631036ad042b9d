"""R0 of a large model, and its derivatives from the two eigenvectors and one adjoint solve."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np

from epiframe.numerics import SparseFactors, SparseJacobian, Steady, compile_loop
from epiframe_stability._large._choice import Irregular
from epiframe_stability._large._newton import Face, Solved
from epiframe_stability._large._returns import Returns
from epiframe_stability._large._spectrum import Perron, perron
from epiframe_stability._large._states import States
from epiframe_stability._large._totals import Totals

# Entries this small, beside the largest of their row, are round-off.
_ROUND_OFF = 1e-10
_NEUTRAL = 1e-11
_MOST_DENSE = 200
# A population is started at these multiples of its size, to see that it has one place to go.
_OTHER_SIZES = (0.1, 10.0)
_ASIDE = 1e-3


class Generation(NamedTuple):
    """F and V are in units of the states' scales. `status` is as in the dense methods."""

    status: str
    undeclared: np.ndarray
    new: Any = None
    transitions: Any = None
    perron: Perron = Perron(np.nan, np.empty(0), np.empty(0), False)


def _new_infections(steady: Steady, y: jax.Array, theta: jax.Array) -> jax.Array:
    return steady.system.new_infections(steady.time, y, theta)


class SparseInvasion:
    """The disease-free state of a large model's start, and R0 there."""

    def __init__(self, states: States) -> None:
        self.states = states
        shapes = (states.size,), states.theta.shape
        self._new = SparseJacobian.of(_new_infections, [states.steady], *shapes)
        self._y0 = states.start(states.theta)

    @cached_property
    def returns(self) -> Returns:
        seeded = self._new(self.states.generic(0), self.states.theta)[0] > 0
        return Returns(self.states, seeded & self.states.infected, self._y0)

    @cached_property
    def _own_totals(self) -> Totals:
        return self.states.totals_without(self.states.infected)

    @cached_property
    def _settled(self) -> bool:
        """Whether the model's own totals say what those without infection are."""
        if not (count := len(self._own_totals.pivots)):
            return False
        whole = self.states.totals
        return len(whole.pivots) == count and not self.states.infected[whole.pivots].any()

    @cached_property
    def face(self) -> Face:
        states = self.states
        totals = states.totals if self._settled else self._own_totals

        def levels(theta: np.ndarray) -> np.ndarray:
            y0 = states.start(theta)
            returned = self._settled or not len(totals.pivots)
            return totals.weights @ (y0 if returned else self.returns(y0))

        pinned = states.infected | states.counters
        return Face(states.jacobian, totals, levels, pinned, states.bounds, states.scale)

    @property
    def doubt(self) -> float:
        return 0.0 if self._settled else self.returns.doubt(self._y0, self.face.totals.weights)

    def disease_free(self, theta: np.ndarray, near: np.ndarray | None = None) -> Solved:
        """The state that the start reaches without infection; or that `near` such a one."""
        states, face = self.states, self.face
        if near is not None and (found := face.newton(near, theta, 8)) is not None:
            return found
        start = self.returns(states.start(theta))
        found = states.settle(face, start, theta, damped=True)
        if found is None or (start[~face.pinned].any() and not found.y[~face.pinned].any()):
            raise Irregular("the population without infection does not come to rest")
        values = states.spectrum(found.entries, face.totals, ~face.pinned, _MOST_DENSE, 1).values
        if (values.real >= -_NEUTRAL * np.abs(values).max(initial=0)).any():
            raise Irregular("the disease-free state is not stable even without infection")
        for factor in _OTHER_SIZES:
            other = states.settle(face, np.where(face.pinned, start, factor * start), theta, True)
            if other is None or not states.same(other.y, found.y):
                raise Irregular("there may be several disease-free states")
        return found

    def generation(self, y: np.ndarray, theta: np.ndarray, guess: Any = None) -> Generation:
        """The next-generation matrix at a state without infection."""
        from scipy.sparse import csr_array

        states = self.states
        infected = states.infected
        own = np.flatnonzero(infected)
        rates, entries = states.jacobian(y, theta)
        gains = self._new(y, theta)[1]
        none = np.zeros(states.size, bool)
        if not (
            np.isfinite(entries[infected[states.jacobian.rows]]).all() and np.isfinite(gains).all()
        ):
            return Generation("not_finite", none)
        whole, gained = (
            (rows, columns, values * states.scale[columns] / states.scale[rows])
            for rows, columns, values in (
                (states.jacobian.rows, states.jacobian.columns, entries),
                (self._new.rows, self._new.columns, gains),
            )
        )
        rows, columns, values = whole
        noise = _ROUND_OFF * np.bincount(rows, np.abs(values), states.size)
        if (np.abs(rates / states.scale) > 1e-4 * noise)[infected].any():
            return Generation("imported", none)
        none[columns[infected[rows] & (np.abs(values) > noise[rows])]] = True
        if (undeclared := none & ~infected).any():
            return Generation("undeclared", undeclared)
        place = np.cumsum(infected) - 1

        def block(rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> Any:
            kept = infected[rows] & infected[columns] & (values != 0)
            starts = np.searchsorted(place[rows[kept]], np.arange(len(own) + 1))
            return csr_array((values[kept], place[columns[kept]], starts), (len(own), len(own)))

        new = block(*gained)
        transitions = new - block(*whole)
        rows = np.repeat(np.arange(len(own)), np.diff(transitions.indptr))
        apart = rows != transitions.indices
        # What is left where a new infection cancels with itself.
        transitions.data[apart & (np.abs(transitions.data) < 1e-5 * noise[own][rows])] = 0
        if (new.data < 0).any() or (transitions.data[apart] > 0).any():
            raise Irregular("infected states lower each other's rates")
        transitions.eliminate_zeros()
        stays = SparseFactors(transitions)(np.ones(len(own)))
        if not ((stays > 0) & (stays * np.abs(transitions.data).max(initial=0) < 1e14)).all():
            return Generation("endless", undeclared)
        return Generation("ok", undeclared, new, transitions, perron(new, transitions, guess))

    def matrix(self, found: Generation) -> np.ndarray:
        """F·V⁻¹, in the model's units."""
        scale = self.states.scale[self.states.infected]
        product = SparseFactors(found.transitions)(found.new.T.toarray(), True).T
        return product * scale[:, None] / scale

    def slopes(
        self, y: np.ndarray, free: Solved | None, found: Generation, start: Any
    ) -> np.ndarray:
        """R0's derivative by each parameter. The state moves with them if it is the `free` one."""
        states = self.states
        root, left, right, _ = found.perron
        vectors = np.zeros((2, states.size))
        vectors[:, states.infected] = left / (left @ found.transitions @ right), right
        vectors *= [1 / states.scale, states.scale]
        by_state, slopes = _direct(states.steady, y, states.theta, *vectors, root)
        if free is None:
            return slopes
        face = self.face
        aside = 1 + _ASIDE * np.random.default_rng(0).uniform(1, 2, len(states.theta))
        if len(face.totals.pivots):
            absent = states.infected & (not self._settled)
            states.require_fixed_weights(states.theta * aside, face.totals, absent)
        adjoint = face.factors(free.entries, y)(np.where(face.pinned, 0, by_state), True)
        slopes = slopes - _pulled(Steady.rates, states.steady, states.theta, adjoint * face.free, y)
        if start is None or not len(face.totals.pivots):
            return slopes
        by_start = adjoint[face.totals.pivots] @ face.totals.weights
        by_start = by_start if self._settled else self.returns.transposed(by_start)
        function, follows = start
        return slopes + _pulled(_called, function, states.theta, by_start * follows)


@partial(compile_loop, statics=1)
def _direct(steady: Steady, y: Any, theta: Any, left: Any, right: Any, root: Any) -> Any:
    def excess(y: jax.Array, theta: jax.Array) -> jax.Array:
        def rates(y: jax.Array) -> jax.Array:
            new = _new_infections(steady, y, theta)
            return new - root * (new - steady.rates(y, theta))

        return left @ jax.jvp(rates, (y,), (right,))[1]

    return jax.grad(excess, (0, 1))(y, theta)


@partial(compile_loop, statics=2)
def _pulled(function: Callable[..., Any], static: Any, theta: Any, weights: Any, *y: Any) -> Any:
    return jax.grad(lambda theta: weights @ function(static, *y, theta))(theta)


def _called(function: Any, theta: jax.Array) -> jax.Array:
    return function(theta)
