"""From a model to plain arrays: its field, scales, conserved totals, seeds and spectrum."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

import epiframe as ef
from epiframe.numerics import Balance, Steady, map_runs, scatter, start_function
from epiframe_stability import SteadyStates

from . import _equations
from ._equations import Constants, Equations
from ._field import Field, Jet, on_slice
from ._inputs import Start
from ._problem import Lost, lapack
from ._steady import Limits

# A start may be corrected by this scaled distance at a time, on the way to other parameters.
START_REACH = 0.1
# If it cannot be taken this share of the way, the special point ends before it gets there.
SHORTEST_CARRY = 1e-3
# A state this far below the others at the same point, each beside its own scale, is zero.
NOTHING = 1e-11
# Starts of Newton's method at each seed of a small model. Its neighbours add theirs, in effect.
STARTS = 32
MOST_SINGULAR = 6
# Scales are measured at this many points at most.
SAMPLES = 16
# Under a fixed lag, this many stable roots are watched beside the unstable ones.
WATCHED_ROOTS = 4

# A scaled state with its parameters, and the frequency if it is a Hopf point.
Guess = tuple[np.ndarray, float]

_limiting = threading.Lock()
# A scaled state this near a bound is on it.
ON_LIMIT = 1e-14
# Weights of a total that differ by this share are one.
SAME_WEIGHT = 1e-10


@contextmanager
def small_algebra() -> Iterator[None]:
    """For thousands of small solves, some of which are meant to fail: no warnings, one thread.

    On a busy machine, BLAS threads that wait for each other make these many times slower.
    """
    with ExitStack() as stack:
        # The limit is the whole process's, so one thread at a time sets and lifts it.
        if _limiting.acquire(blocking=False):
            stack.callback(_limiting.release)
            stack.enter_context(_libraries().limit(limits=1, user_api="blas"))
        stack.enter_context(np.errstate(all="ignore"))
        yield


@cache
def _libraries() -> ThreadpoolController:
    lapack()  # Its library must be loaded to be found.
    return ThreadpoolController()


class Setup:
    """A model with the free parameters `names`, whose ranges are the columns of `bounds`.

    `field` and `region` exist once the states' scale is known, from seeds or from a start.
    """

    field: Field
    region: Limits

    def __init__(
        self, model: ef.Model, names: Sequence[str], bounds: np.ndarray, within: Any
    ) -> None:
        system = model.system
        self.model = model
        self.names = list(names)
        self.bounds = bounds
        self.steady = system.at_rest
        self.finder = SteadyStates(model, within)
        self.limits = self.finder.limits
        self.free = np.array([system.params.index(name) for name in names])
        self._modes = WATCHED_ROOTS

        # Totals that hold only at special values, such as a death rate of 0, are not imposed.
        lower, upper = bounds
        if system.delays.size:  # Refuse a range that makes a lag negative.
            ef.Batch(model, dict(zip(names, bounds.T, strict=True))).theta  # noqa: B018
        theta, y0 = self.runs(lower + (upper - lower) * (0.1 + 0.8 * scatter(3, len(names))))
        parts, scale, sampling_scale = self.finder.totals(theta, y0)
        usual = int(np.argmin(parts.replaced.sum(axis=1)))
        self._slice = parts.take([usual])
        self._start_scale = scale[usual]
        implied = np.flatnonzero(parts.replaced[usual])
        weights = parts.weights[usual, implied]
        moving = not np.allclose(parts.weights[:, implied], weights, rtol=SAME_WEIGHT, atol=0)
        # A counter that is held is no total, and its weights are not fitted.
        held = self.finder.counters[implied] & (np.count_nonzero(weights, axis=1) == 1)
        self.held = np.isin(np.arange(system.states.size), implied[held])
        follows = len(implied) and (y0 != y0[0]).any()

        stages = self.steady.stages
        means = np.zeros(0)
        if len(stages):
            means = map_runs(_means, [self.steady], [], [theta]).max(axis=0)
        self.equations = Equations(
            self.steady,
            tuple(np.where(means > 0, stages, -1).tolist()),
            tuple(implied.tolist()),
            tuple(implied[held].tolist()),
            tuple(np.flatnonzero(~held).tolist()) if moving else (),
            start_function(model) if follows else None,
        )
        self.constants = Constants(
            model.theta,
            self.free,
            means,
            y0[0],
            weights,
            np.zeros(len(implied)),
            sampling_scale[usual],
        )

    def runs(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """All parameters, and the start, at rows of values of the free parameters."""
        theta = np.tile(self.model.theta, (len(params), 1))
        theta[:, self.free] = params
        return theta, np.array(self.model.start(theta))

    @classmethod
    def from_search(
        cls, model: ef.Model, param: str, bounds: np.ndarray, values: np.ndarray, within: Any
    ) -> tuple[Setup, np.ndarray]:
        """The setup, and the equilibria at the parameter's `values` in a good order to trace."""
        self = cls(model, [param], bounds, within)
        theta, y0 = self.runs(values[:, None])
        starts = STARTS * (1 if y0.shape[1] < 8 else 2) * max(1, 32 // len(values))
        roots, unfinished = self.finder.search(theta, y0, starts)
        if len(unfinished):
            ef.warn(
                f"The search for equilibria was still finding new ones at {param} = "
                f"{values[unfinished[0]]:g}, so branches may be missing. Narrow `within`."
            )
        # A singular root may be a point of a continuum, and a few of those say as much as many.
        roots = roots.take(~roots.singular | (roots.ranks() < MOST_SINGULAR))
        if not len(roots.run):
            return self, np.empty((0, 0))
        params = values[roots.run, None]
        states = self._with_stages(roots.y, params)
        firm = ~roots.singular | roots.singular.all()
        self._measure(states[firm], params[firm])
        # Branches on the boundary go first, so that they own the branch points that lie on them.
        off_centre = np.abs(params[:, 0] - bounds.mean())
        order = np.lexsort((off_centre, roots.singular, (roots.y != 0).sum(axis=1)))
        return self, self.field.scaled(np.hstack([states, params]))[order]

    @classmethod
    def from_start(
        cls,
        start: Start,
        states: np.ndarray,
        names: Sequence[str],
        bounds: np.ndarray,
        within: Any = None,
    ) -> tuple[Setup, np.ndarray]:
        """The setup, and the start's rows of `states` as scaled points."""
        self = cls(start.model, names, bounds, within)
        params = np.tile(start.model.theta[self.free], (len(states), 1))
        states = np.where(self.held, self.constants.start, states)
        states = self._with_stages(states, params)
        earlier = np.atleast_1d(start.ds.attrs.get("typical_state", []))
        self._measure(states, params, earlier if len(earlier) == states.shape[1] else None)
        return self, self.field.scaled(np.hstack([states, params]))

    def has_r0(self) -> bool:
        try:
            self.model.system.require_infections("R0")
        except ef.InputError:
            return False
        return True

    def _with_stages(self, y: np.ndarray, params: np.ndarray) -> np.ndarray:
        if self.equations.size == y.shape[1]:
            return y
        return self._map(_equations.at_rest, y, params)

    def _map(self, function: Any, *rows: np.ndarray) -> np.ndarray:
        return map_runs(function, [self.equations], [self.constants], rows)

    def _measure(
        self, states: np.ndarray, params: np.ndarray, scale: np.ndarray | None = None
    ) -> None:
        """Make the field and the region, in units of the states' typical sizes."""
        own = len(self._start_scale)
        extra = states.shape[1] - len(self._start_scale)
        if scale is None:
            scale = np.pad(self._start_scale, (0, extra), mode="maximum")
            shares = np.abs(states) / scale
            real = shares > NOTHING * shares.max(axis=1, keepdims=True)
            for k in np.flatnonzero(real.any(axis=0)):
                scale[k] *= np.quantile(shares[real[:, k], k], 0.75)
        typical = np.hstack([states, params])[:: -(-len(states) // SAMPLES)]
        equations = self.equations
        implied = np.array(equations.implied, int)
        self.field = Field(
            equations, self.constants, scale, typical, implied, len(equations.lagged)
        )
        limits = np.hstack([self.limits, np.full((2, extra), [[-np.inf], [np.inf]])])
        self.region = Limits(limits / scale, self.bounds, scale * (np.arange(len(scale)) < own))

    def carry(self, start: Start, guess: Guess, solve: Callable[[Guess], Guess]) -> Guess:
        """Take a solution from the start's parameters to the model's, in steps as long as work.

        `solve` corrects a guess on the present field, or raises `Lost`, as this does in the end.
        """
        theta = self.constants.theta
        done = 0.0
        step = 1.0
        while done < 1:
            share = min(1.0, done + step)
            between = theta + (1 - share) * (start.theta - theta)
            self.field.constants = self.constants._replace(theta=between)
            try:
                guess = solve(guess)
                done = share
                step = 1.5 * step
            except Lost:
                step /= 2
                if step < SHORTEST_CARRY or (start.theta == theta).all():
                    raise
        return guess

    def move_totals_to(self, xs: np.ndarray) -> None:
        """Give the conserved totals the mean values that they have at the points `xs`."""
        shift = self.constants.shift + np.mean([self.field.total_errors(x) for x in xs], axis=0)
        self.field.constants = self.constants = self.constants._replace(shift=shift)

    def natural(self, states: np.ndarray) -> np.ndarray:
        """Scaled states in the model's units. What rounding moved off a bound goes back on it."""
        for limit in self.region.states:
            states = np.where(np.abs(states - limit) < ON_LIMIT, limit, states)
        return np.clip(states, *self.region.states) * self.field.scale

    def outputs(self, states: np.ndarray, params: np.ndarray) -> np.ndarray:
        if not self.model.system.outputs.size:
            return np.empty((len(states), 0))
        return self._map(_equations.outputs, states, params)

    def reproduction_numbers(self, params: np.ndarray) -> np.ndarray:
        """R0 at rows of values of the free parameters; NaN where the model has none."""
        if not self.has_r0():
            return np.full(len(params), np.nan)
        return self.finder.reproduction_numbers(*self.runs(params))

    def checked(self, states: np.ndarray, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The model's states, with NaN for counters that never rest; and whether the rest do."""
        own = len(self._start_scale)
        scale = np.maximum(self._start_scale, self.field.scale[:own])
        return self.finder.check(states[:, :own], self.runs(params)[0], scale)

    def eigenvalues(self, states: np.ndarray, params: np.ndarray) -> np.ndarray:
        """Those of the model's own equations, which share no code with the field's."""
        theta, y0 = self.runs(params)
        totals = self._slice.take([0] * len(theta))
        if self.equations.moving_weights:
            totals = self.finder.totals(theta, y0)[0]
        return self.finder.eigenvalues(states[:, : y0.shape[1]], theta, totals, self._modes)[0]

    def spectrum(self, x: np.ndarray, jet: Jet) -> tuple[np.ndarray, bool]:
        """The eigenvalues at a steady state, and whether it is certain that none is missing."""
        if not self.model.system.delays.size:
            return _eigenvalues(on_slice(jet.blocks[0], jet.mass)), True
        theta = self.model.theta.copy()
        theta[self.free] = x[self.field.n :]
        y = (x[: self.field.n] * self.field.scale)[: len(self._start_scale)]
        part = self._slice
        if self.equations.moving_weights:
            part = self.finder.totals(theta[None], self.constants.start[None])[0]
        for _ in range(3):
            (roots,), (complete,) = self.finder.eigenvalues(y[None], theta[None], part, self._modes)
            roots = roots[~np.isnan(roots)]
            unstable = int((roots.real > 0).sum())
            self._modes = unstable + WATCHED_ROOTS
            if unstable < len(roots) or not self.equations.lagged:
                break
        return roots, bool(complete)


def _eigenvalues(matrix: np.ndarray) -> np.ndarray:
    """Rightmost first. NumPy's checks would take longer than LAPACK does."""
    if not (0 < len(matrix) <= Balance.FEW_ROWS and np.isfinite(matrix).all()):
        return np.sort(Balance.eigenvalues(matrix).astype(complex))[::-1]
    real, imaginary, *_, failed = lapack().dgeev(matrix, compute_vl=0, compute_vr=0)
    if failed:
        raise np.linalg.LinAlgError
    return np.sort(real + 1j * imaginary)[::-1]


def _means(steady: Steady, theta: Any) -> Any:
    return steady.lags(theta)[0]
