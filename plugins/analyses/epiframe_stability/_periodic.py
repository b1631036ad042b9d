"""R0 of a model whose rates and events repeat.

It is the number by which all new infections must be divided for a small infection to come back to
its own size after one period of the disease-free cycle: Bacaër and Guernaoui, J. Math. Biol. 53
(2006); Wang and Zhao, J. Dyn. Differ. Equ. 20 (2008).
"""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

import epiframe as ef
from epiframe.numerics import require_memory
from epiframe_stability._branch import moved_start
from epiframe_stability._free_cycle import free_cycle
from epiframe_stability._invariants import counters
from epiframe_stability._invasion import refuse_alone, returned_start
from epiframe_stability._next_generation import next_generation
from epiframe_stability._period import read_period
from epiframe_stability._period_map import PeriodMap
from epiframe_stability._small_infection import small_infection

_PHASES = np.linspace(0, 1, 101)
# The logarithm of R0 is bracketed in steps of this length, as far as this, and found to this.
_STRIDE = 1.5
_FARTHEST = 36.0
_SOLVED = 1e-13
# Stands in for the logarithm of no growth at all, as where a pulse cures everyone.
_NO_GROWTH = -1e3
# An entry this far below 0, beside the largest, is more than the solver's error.
_NEGATIVE = 1e-7
# The relative step of a central difference, which leaves about seven digits of the solver's eleven.
_STEP = 1e-4
# One-sided slopes that differ by this share of the largest elasticity show a corner.
_CORNER = 2e-2
# A counter that changes by this share of its scale in a period goes on counting.
_COUNTING = 1e-9
# Hosts below this share of their scale have died out.
_EXTINCT = 1e-9


class Invasion(NamedTuple):
    number: np.ndarray
    status: np.ndarray
    undeclared: np.ndarray
    cycle: np.ndarray
    """The point of the disease-free cycle at which a period begins."""


def is_periodic(model: ef.Model, period: Any, who: str) -> bool:
    """Whether R0 must be the periodic one. A `period` is checked in any case."""
    found = bool(model.system.features & {"varying", "events"})
    if period is not None and not found and not model.system.delays.size:
        read_period(model, period, who)
    return found


class Periodic:
    """The periodic R0 of a model, from its start or else from the disease-free state `at`."""

    def __init__(self, model: ef.Model, period: Any, at: np.ndarray | None, who: str) -> None:
        self._model = model
        self._at = at
        self._system = system = model.system
        self._map = PeriodMap(model, period, who)
        self._units = self._map.scale[: system.states.size][system.infected]
        self._small = PeriodMap(small_infection(model, self._units), self._map.period, who)

    def invade(self, theta: np.ndarray, y0: np.ndarray) -> Invasion:
        """R0 of each run."""
        from scipy.optimize.elementwise import find_root

        size = self._system.states.size + len(self._units) ** 2
        require_memory(200.0 * len(theta) * size, f"R0 of {len(theta):,} runs", "Use ef.sweep.")
        parameters = theta[:, : self._system.params.size]
        self._map.require_repeating(parameters)
        cycle, status = self._cycles(theta, y0)
        undeclared = np.zeros(y0.shape, bool)
        number = np.full(len(theta), np.nan)
        if not len(rows := np.flatnonzero(status == "ok")):
            return Invasion(number, status, undeclared, cycle)
        instant = self._instant(cycle[rows, : y0.shape[1]], theta[rows])
        undeclared[rows] = instant.undeclared
        status[rows] = np.where(
            np.isin(instant.status, ["undeclared", "not_finite"]), instant.status, "ok"
        )
        rows = rows[status[rows] == "ok"]

        def growth(x: np.ndarray, rows: np.ndarray) -> np.ndarray:
            rows = rows.astype(int)
            found, negative = self._growth(cycle[rows], parameters[rows], x)
            status[rows[negative]] = "negative"
            return found

        ends = np.zeros((2, len(theta)))
        side = np.zeros(len(theta))
        open_ = rows
        while len(open_):
            found = growth(ends[1, open_], open_)
            side[open_] = np.where(side[open_] == 0, np.where(found > 0, 1, -1), side[open_])
            status[open_[np.isnan(found)]] = "failed"
            open_ = open_[((found > 0) == (side[open_] > 0)) & (status[open_] == "ok")]
            ends[:, open_] = ends[1, open_] + np.outer([0, _STRIDE], side[open_])
            far = open_[np.abs(ends[1, open_]) > _FARTHEST]
            status[far[side[far] > 0]] = "endless"
            number[far] = 0
            open_ = np.setdiff1d(open_, far)
        if len(rows := rows[(status[rows] == "ok") & np.isnan(number[rows])]):
            tolerances = {"xatol": _SOLVED, "xrtol": _SOLVED}
            root = find_root(
                growth, tuple(np.sort(ends[:, rows], axis=0)), args=(rows,), tolerances=tolerances
            )
            number[rows] = np.exp(root.x)
            status[rows[~root.success]] = "failed"
        return Invasion(np.where(status == "ok", number, np.nan), status, undeclared, cycle)

    def result(self, batch: ef.Batch) -> xr.Dataset:
        """That of `r0`."""
        system = self._system
        found = self.invade(batch.theta, batch.y0)
        reason = refuse_alone(batch, found, found.status)
        start = returned_start(system.at_rest, batch.theta, batch.y0)
        initial = self._instant(start, batch.theta).number
        result = ef.Result(batch)
        result.add("reproduction_number", [], found.number, "basic reproduction number")
        result.add("initial_reproduction_number", [], initial, "reproduction number at the start")
        self.add_cycle(result, found, batch.theta)
        parameter = result.axis("parameter", np.array(system.params.names, str), "parameter")
        result.add(
            "elasticity",
            [parameter],
            np.where(system.derived, np.nan, self._elasticities(batch, found)),
            "elasticity of R0",
        )
        return result.finish(found.status, reason)

    def add_cycle(self, result: ef.Result, found: Invasion, theta: np.ndarray) -> None:
        """Add the period, and the disease-free cycle along `phase`."""
        system = self._system
        size = system.states.size
        parameters = theta[:, : system.params.size]
        paths = np.full((len(theta), len(_PHASES), size), np.nan)
        if (ok := found.status == "ok").any():
            paths[ok] = self._map.paths(found.cycle[ok], parameters[ok], _PHASES)[..., :size]
        hosts = ~system.infected & ~counters(system.at_rest)
        empty = np.abs(paths[..., hosts]) < _EXTINCT * self._map.scale[:size][hosts]
        if hosts.any() and (empty.all(axis=(1, 2)) & ~(found.number > _EXTINCT)).any():
            ef.warn("Without infection the uninfected states all come to 0, and R0 is for that.")
        counting = np.abs(paths[:, -1:] - paths[:, :1]) > _COUNTING * self._map.scale[:size]
        paths = np.where(counting & counters(system.at_rest), np.nan, paths)
        result.add("period", [], self._map.periods(parameters), "period", "{time}")
        result.add_states(
            [result.axis("phase", _PHASES, "share of the period")],
            paths,
            long_name="{}, disease-free",
        )

    def _instant(self, y: np.ndarray, theta: np.ndarray) -> Any:
        scale = np.broadcast_to(self._map.scale[: y.shape[1]], y.shape)
        return next_generation(self._system.at_rest, y, theta, scale, np.zeros(len(y)))

    def _cycles(self, theta: np.ndarray, y0: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        system = self._system
        parameters = theta[:, : system.params.size]
        if self._at is None:
            start = np.where(system.infected, 0, returned_start(system.at_rest, theta, y0))
        else:
            start = np.broadcast_to(self._at, y0.shape)
        return free_cycle(system, self._map, self._map.point(start, parameters), parameters)

    def _growth(
        self, cycle: np.ndarray, parameters: np.ndarray, x: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The logarithm of the growth in a period, with new infections divided by `exp(x)`.

        Also whether cases of one kind lead to a negative number of another.
        """
        size = self._system.states.size
        count = len(self._units)
        first = np.tile(np.r_[np.eye(count).ravel(), 0], (len(cycle), 1))
        z = np.hstack([cycle[:, :size], first, cycle[:, size:]])
        own = np.c_[parameters, np.exp(-x), np.tile(self._units, (len(cycle), 1))]
        end = self._small.paths(z, own, np.array([0, 1]))[:, -1, size : size + count**2 + 1]
        matrix = np.nan_to_num(end[:, :-1]).reshape(-1, count, count)
        radius = np.abs(np.linalg.eigvals(matrix)).max(axis=1)
        negative = matrix.min(axis=(1, 2)) < -_NEGATIVE * np.abs(matrix).max(axis=(1, 2))
        logarithm = np.log(np.where(radius > 0, radius, 1)) + end[:, -1]
        return np.where(radius > 0, logarithm, _NO_GROWTH + 0 * logarithm), negative

    def _elasticities(self, batch: ef.Batch, found: Invasion) -> np.ndarray:
        """By central differences of the growth, which R0 keeps at 0."""
        params = self._system.params
        count = params.size
        elasticities = np.full((batch.size, count), np.nan)
        if not len(rows := np.flatnonzero(found.number > 0)):
            return elasticities
        # For each run: each parameter and then R0 itself, a little more and a little less.
        moves = np.tile(np.kron([[1], [-1]], _STEP * np.eye(count + 1)), (len(rows), 1))
        own = rows.repeat(2 * count + 2)
        theta = batch.theta[own]
        theta[:, :count] *= np.exp(moves[:, :count])
        y0 = moved_start(self._model, batch.theta[own], batch.y0[own], theta)
        growth = np.full(len(own), np.nan)
        repeating = self._map.repeats(theta[:, :count])
        cycle = self._cycles(theta[repeating], y0[repeating])[0]
        exists = np.flatnonzero(np.isfinite(cycle).all(axis=1))
        kept = np.flatnonzero(repeating)[exists]
        x = np.log(found.number[own]) + moves[:, -1]
        growth[kept] = self._growth(cycle[exists], theta[kept, :count], x[kept])[0]
        above, below = growth.reshape(len(rows), 2, -1).swapaxes(0, 1)
        slopes = (below - above)[:, :-1] / (above - below)[:, -1:]
        bends = np.abs((above + below)[:, :-1] / (above - below)[:, -1:])
        corner = bends > _CORNER * np.fmax.reduce(np.abs(slopes), axis=1, keepdims=True, initial=1)
        elasticities[rows] = np.where(corner, np.nan, slopes)
        undefined = (
            np.isnan(elasticities[rows]) & repeating.reshape(len(rows), 2, -1).min(axis=1)[:, :-1]
        )
        if names := np.array(params.names, str)[undefined.any(axis=0)].tolist():
            ef.warn(f"R0 has no derivative in {', '.join(names)}, so that elasticity is NaN.")
        return elasticities
