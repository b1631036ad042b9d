"""The branch of cycles of a model whose rates and events repeat: fixed points of its period map.

This is shooting, so it passes through pulses and switches as a simulation does. The unknowns are
the point at which a period begins, and the parameter. Infected states are held as logarithms.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

import epiframe as ef
from epiframe.numerics import scatter
from epiframe_stability import PeriodMap

from ._arclength import EDGE, UNBOUNDED
from ._floquet import DOUBLED, SMALL_ORBIT, Cycles, by_size
from ._problem import Arc, Dense, Frame, Lost, Point
from ._steady import DIVERGED, Limits

# Paths are computed at this many phases at a time, so that they compile once.
SAMPLES = 257
# Each round of the search for an extreme narrows it 16 times.
ZOOMS = 5
# A logarithm's steps are measured against this, and that share of its depth below the scale.
LOG_SCALE = 3.0
DEEP_SHARE = 0.2
# As a share of its scale: the least size that any other state is measured against.
LEAST_SIZE = 1e-2
# A cycle has met one on the boundary when a state is all this share of what it was on the branch.
VANISHED = 1e-7
# The change in a scaled total that is rounding.
ROUNDING = 1e-11
# The step of the difference by which the totals follow a start that follows the parameter.
START_STEP = 1e-6


class Forced(Cycles):
    """The cycles of `count` periods. Call `begin` with a point near one first."""

    max_step = 0.05
    count = 1

    def __init__(
        self, model: ef.Model, period_map: PeriodMap, param: str, ranges: np.ndarray
    ) -> None:
        system = model.system
        self.model = model
        self.map = period_map
        self.lower, self.upper = ranges
        self._region = Limits(np.empty(0), ranges, np.empty(0))
        self._place = int(system.params.index(param))
        self._extra = extra = len(system.events.held)
        counters = system.structure.counters
        self.read = np.pad(~counters | counters.all(), (0, extra), constant_values=True)
        self._weights = self._conserved()
        self._largest = np.zeros(len(self.read))

    def parameters(self, values: np.ndarray | float) -> np.ndarray:
        """All of the model's, at each of these values of the free one."""
        rows = np.tile(self.model.theta[: self.model.system.params.size], (np.size(values), 1))
        rows[:, self._place] = values
        return rows

    def start(self, value: float) -> np.ndarray:
        """The model's start, as a point of the map."""
        theta = self.model.theta.copy()
        theta[self._place] = value
        return self.map.point(np.array(self.model.start(theta))[None], self.parameters(value))[0]

    def _conserved(self) -> np.ndarray:
        """The weights of the totals that the events keep too, and that count no counter."""
        from scipy.linalg import null_space

        system = self.model.system
        size = system.states.size
        scale = self.map.scale[:size]
        theta = self.model.theta.copy()
        theta[self._place] = (self.lower + (self.upper - self.lower) * scatter(1, 1)[0])[0]
        weights = system.structure.conserved(theta).weights[0, :, :size] * scale
        weights = weights[weights.any(axis=1)]
        weights /= np.abs(weights).max(axis=1, keepdims=True, initial=0)
        changes = [*np.eye(size)[~self.read[:size]]]
        for y in scale * (0.1 + 0.2 * scatter(size + 1, size)) if len(weights) else ():
            changes += [
                (system.events.effect(k, 0.0, y, theta)[0] - y) / scale
                for k in range(len(system.events))
            ]
        moves = np.reshape(changes, (-1, size)) @ weights.T
        if (np.abs(moves) > ROUNDING).any():
            weights = null_space(moves, ROUNDING).T @ weights
        return np.pad(weights / scale, [(0, 0), (0, self._extra)])

    def begin(self, z: np.ndarray, value: float, own_totals: bool) -> np.ndarray:
        """Choose the unknowns to suit the point `z`, and return it as those.

        The conserved totals are those of `z` if `own_totals`, and else those of the model's start.
        """
        from scipy.linalg import qr

        system = self.model.system
        states = system.states
        vanishing = system.infected
        if not vanishing.any():  # Then take those that cannot leave 0.
            faces = np.where(np.eye(states.size), 0, z[: states.size])
            vanishing = np.array(
                [system.rhs(0.1, y, self.model.theta)[k] == 0 for k, y in enumerate(faces)]
            )
        vanishing = np.pad(vanishing & (states.lower >= 0), (0, self._extra)) & self.read
        self._free = self.read & ~(vanishing & ~z[vanishing].any())
        self.positive = (vanishing & (z > 0))[self._free]
        self._fixed = z
        self._shift = self._weights @ (z - self.start(value)) * own_totals
        # Each total takes the place of the equation of a large state.
        sizes = np.abs(z[self._free]) + ROUNDING * self.map.scale[self._free]
        totals = self._weights[:, self._free] * sizes
        self._pivots = (
            qr(totals, pivoting=True)[2][: len(totals)] if len(totals) else np.empty(0, int)
        )
        return np.r_[self.held(z), value]

    def held(self, z: np.ndarray) -> np.ndarray:
        """Points of the map, as unknowns."""
        scaled = (z / self.map.scale)[..., self._free]
        return np.where(self.positive, np.log(np.where(self.positive, scaled, 1)), scaled)

    def point(self, u: np.ndarray) -> np.ndarray:
        """The point of the map that the unknowns stand for."""
        z = self._fixed.copy()
        scaled = np.where(self.positive, np.exp(np.where(self.positive, u[:-1], 0)), u[:-1])
        z[self._free] = scaled * self.map.scale[self._free]
        return z

    def frame(self, u: np.ndarray) -> Frame:
        sizes = np.abs(u[:-1])
        sizes = np.where(
            self.positive, LOG_SCALE + DEEP_SHARE * sizes, np.maximum(sizes, LEAST_SIZE)
        )
        return Frame(np.r_[sizes, self._region.param_scale(u[-1:])])

    def _stretch(self, z: np.ndarray) -> np.ndarray:
        """How much each element of a point changes with what stands for it."""
        stretch = self.map.scale.copy()
        stretch[self._free] = np.where(self.positive, z[self._free], stretch[self._free])
        return stretch

    def _arguments(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, int, np.ndarray]:
        z = self.point(u)
        parameters = self.parameters(u[-1])
        own = np.r_[self.read, np.arange(parameters.shape[1]) == self._place]
        directions = np.diag(
            np.r_[self._stretch(z), np.full(parameters.shape[1], np.ptp(self._region.params))]
        )
        if not (
            np.isfinite(z).all()
            and (directions.sum(axis=1) > 0).all()
            and self.map.periods(parameters) > 0
        ):
            raise Lost
        return z[None], parameters, self.count, directions[own]

    def resolve(self, u: np.ndarray) -> bool:
        """Have the map's derivatives converge at `u`, and say if they do."""
        arguments = self._arguments(u)
        return self.map.resolve(*arguments, self._stretch(arguments[0][0]))

    def linearise(self, u: np.ndarray, frame: Frame) -> Dense:
        arguments = self._arguments(u)
        (z,) = arguments[0]
        (end,), (slopes,) = self.map.linearised(*arguments)
        slopes[:, -1] /= np.ptp(self._region.params)
        free = self._free
        columns = np.r_[free[self.read], True]
        residual = self.held(end) - u[:-1]
        jacobian = (slopes / self._stretch(end)[:, None])[free][:, columns] - np.eye(
            len(u) - 1, len(u)
        )
        # A parameter that no event of this cycle sets keeps the value that it begins with.
        idle = (np.flatnonzero(free) >= len(z) - self._extra) & ~jacobian[:, :-1].any(axis=1)
        if len(self._pivots) or idle.any():
            step = START_STEP * frame.scale[-1]
            start = self.start(u[-1])
            drift = (self.start(u[-1] + step) - start) / step
            residual[self._pivots] = self._weights @ (z - start) - self._shift
            jacobian[self._pivots] = np.c_[
                (self._weights * self._stretch(z))[:, free], -self._weights @ drift
            ]
            residual[idle] = (u[:-1] - self.held(start))[idle]
            jacobian[idle] = np.c_[np.eye(len(u) - 1), -(drift / self.map.scale)[free]][idle]
        if not np.isfinite(jacobian).all() or not np.isfinite(residual).all():
            raise Lost
        moving = self.read.copy()
        moving[np.flatnonzero(free)[idle]] = False
        monodromy = (slopes / self._stretch(z)[:, None])[moving][:, :-1][:, moving[self.read]]
        return Dense(
            residual, jacobian, (monodromy, (self._weights * self._stretch(z))[:, moving], moving)
        )

    def modes(self, linear: Dense) -> tuple[np.ndarray, np.ndarray]:
        """The multipliers, but for those of conserved totals; and their vectors, as unknowns."""
        from scipy.linalg import null_space

        monodromy, weights, moving = linear.detail
        across = null_space(weights) if len(weights) else np.eye(len(monodromy))
        values, vectors = np.linalg.eig(across.T @ monodromy @ across)
        whole = np.zeros((len(moving), len(values)), complex)
        whole[moving] = across @ vectors
        return values, whole[self._free]

    def inspect(self, point: Point, linear: Dense) -> None:
        self.judge(point, by_size(self.modes(linear)[0]))

    def recentre(self, point: Point) -> Point:
        return replace(point, converged=point.converged and self.resolve(point.u)).in_frame(
            self.frame(point.u)
        )

    def path(self, z: np.ndarray, value: float, phases: np.ndarray) -> np.ndarray:
        """The points of the map, and the outputs, at rising `phases` after the first."""
        blocks = []
        for first in range(1, len(phases), SAMPLES - 1):
            own = phases[first : first + SAMPLES - 1]
            padded = np.pad(np.r_[phases[0], own], (0, SAMPLES - 1 - len(own)), mode="edge")
            found = self.map.paths(z[None], self.parameters(value), padded)[0]
            blocks.append(found[first > 1 : 1 + len(own)])
        return np.concatenate(blocks)

    def cycle(self, u: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """The states and the outputs at rising shares of the cycle."""
        size = self.model.system.states.size
        found = self.path(self.point(u), u[-1], self.count * np.r_[0, shares])[1:]
        found[:, np.flatnonzero(~self.read)] = np.nan
        return np.delete(found, size + np.arange(self._extra), axis=1)

    def extremes(self, u: np.ndarray) -> np.ndarray:
        """The least and the greatest of each state and output, also just before a jump."""
        shares = np.linspace(0, 1, self.count * (SAMPLES - 1))
        values = np.hstack([found := self.cycle(u, shares), -found])
        best = values.min(axis=0)
        places = shares[values.argmin(axis=0)]
        width = shares[1]
        for _ in range(ZOOMS):
            # Round the end too, since an extreme at one end may lie just inside the other.
            around = np.add.outer(np.unique(places), width * np.linspace(-1, 1, SAMPLES // 8)) % 1
            shares = np.unique(np.append(around, places))
            values = np.hstack([found := self.cycle(u, shares), -found])
            best = np.minimum(best, values.min(axis=0))
            places = shares[values.argmin(axis=0)]
            width *= 2 / (SAMPLES // 8 - 1)
        return best.reshape(2, -1) * [[1], [-1]]

    def halves(self, u: np.ndarray) -> np.ndarray:
        """How the point half way round a cycle of an even `count` differs from its first."""
        middle = self.path(self.point(u), u[-1], np.array([0, self.count / 2]))[1, : len(self.read)]
        return (self.held(middle) - u[:-1]) / self.frame(u).scale[:-1]

    def step_limit(self, point: Point) -> float:
        """Never so far that a doubled cycle could pass through the one of half its period."""
        if self.count % 2:
            return self.max_step
        return float(
            np.clip(np.linalg.norm(self.halves(point.u)) / 4, SMALL_ORBIT / 8, self.max_step)
        )

    def ending(self, arcs: list[Arc]) -> tuple[str, Point | None] | None:
        arc = arcs[-1]
        u = arc.end.u
        path = self.path(self.point(u), u[-1], np.linspace(0, self.count, SAMPLES))
        sizes = np.abs(path[:, : len(self.read)]).max(axis=0) / self.map.scale
        self._largest = np.maximum(self._largest, sizes)
        if sizes[self.read].max() > DIVERGED:
            return UNBOUNDED, None
        if (sizes < VANISHED * self._largest)[self._free][self.positive].any():
            return EDGE, None
        if not self.count % 2:
            before, after = (float(np.linalg.norm(self.halves(p.u))) for p in (arc.start, arc.end))
            if after < min(before, SMALL_ORBIT):
                return DOUBLED, None
        return None
