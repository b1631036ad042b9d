"""The branch of periodic orbits in one parameter, on a mesh that is adapted at every step.

The unknowns are the orbit at the collocation nodes, the logarithm of the period, and the
parameter. A state that cannot reach zero is held as its logarithm, so that the trough between two
epidemics is as accurate as the peak.

The method is collocation with an integral phase condition: see `_collocation`, and for fixed lags
`_lagged`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from . import _mesh
from ._arclength import UNBOUNDED
from ._collocation import Collocation
from ._field import Field
from ._floquet import AT_HOPF, SMALL_ORBIT, Cycles
from ._lagged import LaggedCollocation, Lags
from ._loci import hopf_point
from ._normal_form import lyapunov_coefficient, null_vectors
from ._problem import Arc, Frame, Lost, Point, correct
from ._steady import DIVERGED, Limits, step_scale

Linear = Collocation | LaggedCollocation

INFINITE_PERIOD = "period grows without bound"

# Meshes aim at this highest Legendre coefficient, and an orbit with more than the second figure
# is refused. The true error is the next coefficient, some thirty times smaller.
AIMED_ERROR = 5e-8
REFUSED_ERROR = 3e-6
# An interval may span this many time constants of a mode for its multiplier to keep seven digits.
MODE_SPAN = 3.0
# Of a mode's decay over one period, this many e-foldings are resolved, and as many more as growth
# elsewhere on the orbit could undo. Longer intervals damp it too little.
RESOLVED_DECAY = 35.0
# An orbit has met an equilibrium when its period grows by a tenth, while the parameter and the
# orbit's extremes move by less than these shares of their scales.
HOMOCLINIC_PARAMETER = 1e-7
HOMOCLINIC_SHAPE = 1e-3
# A state that hardly moves has its error measured against these shares of the largest swing and of
# its own size, since against its own swing rounding would pass for error.
LEAST_SWING = 1e-3
LEAST_RELATIVE_SWING = 1e-6


@dataclass(frozen=True)
class OrbitFrame(Frame):
    """A frame with its mesh, and the phase condition phase·orbit = level."""

    mesh: np.ndarray
    phase: np.ndarray
    level: float

    def orbit(self, u: np.ndarray) -> np.ndarray:
        return u[:-2].reshape(self.phase.shape)

    def swing(self, u: np.ndarray) -> np.ndarray:
        """The orbit's departure from its mean, as a vector like `u`."""
        orbit = self.orbit(u)
        return np.r_[(orbit - (orbit * _mesh.node_weights(self.mesh)).sum((0, 1))).ravel(), 0, 0]


class Orbits(Cycles):
    """`positive` marks the states that are held as logarithms."""

    max_step = 0.04
    max_period = np.inf

    def __init__(self, field: Field, region: Limits, positive: np.ndarray) -> None:
        self.field = field
        self.region = region
        self.positive = positive
        self.lower, self.upper = region.params

    def held(self, states: np.ndarray) -> np.ndarray:
        return np.where(self.positive, np.log(np.where(self.positive, states, 1.0)), states)

    def states(self, orbit: np.ndarray) -> np.ndarray:
        return np.where(self.positive, np.exp(np.where(self.positive, orbit, 0.0)), orbit)

    def frame(self, mesh: np.ndarray, u: np.ndarray, shape: np.ndarray | None = None) -> OrbitFrame:
        """The frame about `u`, which takes its phase from `shape` if the orbit has none."""
        orbit = u[:-2].reshape(len(mesh) - 1, _mesh.DEGREE, -1)
        sizes = np.where(self.positive, np.ptp(orbit, axis=(0, 1)), np.abs(orbit).max(axis=(0, 1)))
        scale = step_scale(sizes) / np.sqrt(_mesh.node_weights(mesh))
        phase = _mesh.slopes(mesh, orbit if shape is None else shape) / scale
        phase /= np.linalg.norm(phase) * scale
        whole = np.r_[scale.ravel(), 2.0, self.region.param_scale(u[-1:])]
        return OrbitFrame(whole, mesh, phase, float((phase * orbit).sum()))

    def linearise(self, u: np.ndarray, frame: OrbitFrame) -> Linear:
        orbit = frame.orbit(u)
        durations = np.diff(frame.mesh) * np.exp(u[-2])
        phase_error = float((frame.phase * orbit).sum()) - frame.level
        if self.field.lag_count:
            lags = Lags(self.field, frame.mesh, np.exp(u[-2]), u[-1])
            table, totals = self._table(
                np.concatenate([orbit[:, :, None], lags.read(orbit)], 2), u[-1]
            )
            return LaggedCollocation(
                lags, self.field, orbit, table, totals, frame.phase, phase_error
            )
        table = self._table(orbit[:, :, None], u[-1])[0]
        return Collocation(durations, self.field.mass, orbit, table, frame.phase, phase_error)

    def _table(self, copies: np.ndarray, param: float) -> tuple[np.ndarray, np.ndarray]:
        """The rates and the totals' errors at each node, with Jacobians, as the orbit is held.

        `copies` has the present and then what each lag reads, before the last axis.
        """
        n = self.field.n
        states = self.states(copies).reshape(-1, copies[0, 0].size)
        table, totals = self.field.along_orbit(
            np.column_stack([states, np.full(len(states), param)])
        )
        stretch = np.where(np.tile(self.positive, copies.shape[2]), states, 1.0)
        table[:, :, 1:-1] *= stretch[:, None, :]
        totals[:, :, 1:-1] *= stretch[:, None, :]
        table /= stretch[:, :n, None]
        table[:, np.arange(n), 1 + np.arange(n)] -= self.positive * table[:, :, 0]
        return table.reshape(*copies.shape[:2], n, -1), totals

    def _errors(self, orbit: np.ndarray) -> np.ndarray:
        """Errors relative to each state's swing, where that stands above rounding."""
        ranges = np.ptp(orbit, axis=(0, 1))
        floor = LEAST_SWING * ranges.max() + LEAST_RELATIVE_SWING * np.abs(orbit).max(axis=(0, 1))
        sizes = np.maximum(ranges, floor)
        return _mesh.errors(orbit, np.where(self.positive, np.minimum(sizes, 1.0), sizes))

    def pieces(self, point: Point, linear: Linear) -> np.ndarray:
        """Into how many pieces each interval should be cut, for the orbit and for its modes."""
        orbit = point.frame.orbit(point.u)
        durations = np.diff(point.frame.mesh) * np.exp(point.u[-2])
        folds = np.sort(linear.local_rates(), axis=1) * durations[:, None]
        growth = folds.real[:, -1].clip(min=0).sum()
        decay = -folds.real.clip(max=0).sum(axis=0)
        spans = MODE_SPAN * np.maximum(1.0, decay / (growth + RESOLVED_DECAY))
        for_orbit = (self._errors(orbit) / AIMED_ERROR) ** (1 / _mesh.DEGREE)
        return np.maximum(for_orbit, (np.abs(folds) / spans).max(axis=1))

    def inspect(self, point: Point, linear: Linear) -> None:
        if not self._errors(point.frame.orbit(point.u)).max() < REFUSED_ERROR:
            raise Lost
        self.judge(point, linear.multipliers())
        point.facts["pieces"] = self.pieces(point, linear)
        point.converged &= linear.trusted

    def recentre(self, point: Point) -> Point:
        if point.label:
            return point
        old = point.frame
        mesh = _mesh.adapt(old.mesh, point.facts["pieces"])
        u, tangent = (
            np.r_[_mesh.evaluate(old.mesh, old.orbit(v), _mesh.node_times(mesh)).ravel(), v[-2:]]
            for v in (point.u, point.tangent)
        )
        return replace(point, u=u, tangent=tangent).in_frame(self.frame(mesh, u))

    def step_limit(self, point: Point) -> float:
        """Never so far that a shrinking orbit could pass through its Hopf point."""
        swing = point.frame.swing(point.u)
        shrinking = -point.frame.normal(swing) @ point.tangent
        reach = 0.6 * point.frame.norm(swing) / shrinking if shrinking > 0 else np.inf
        return min(self.max_step, reach)

    def at_hopf(self, mesh: np.ndarray, x: np.ndarray, frequency: float) -> Point:
        """The orbit of no amplitude at the Hopf point near x, heading along its eigenvector."""
        field = self.field
        x, frequency = hopf_point(field, self.region, x, frequency)
        jet = field.jet(x)
        period = 2 * np.pi / frequency
        shape = null_vectors(jet.characteristic(1j * frequency))[1]
        shape = shape / np.where(self.positive, x[:-1], 1.0)
        wave = (np.exp(2j * np.pi * _mesh.node_times(mesh))[:, :, None] * shape).real
        u = np.r_[np.broadcast_to(self.held(x[:-1]), wave.shape).ravel(), np.log(period), x[-1]]
        frame = self.frame(mesh, u, wave)
        multipliers = self.linearise(u, frame).at_hopf(wave)
        coefficient = lyapunov_coefficient(field, x, jet, frequency, self.region.weights)[0]
        facts = {
            "multipliers": multipliers,
            "stable": False,
            "lyapunov_coefficient": coefficient,
        }
        return Point(u, np.r_[wave.ravel(), 0, 0], frame, facts=facts, label="hopf").in_frame(frame)

    def ending(self, arcs: list[Arc]) -> tuple[str, Point | None] | None:
        now = arcs[-1].end
        frame = arcs[-1].frame
        states = self.states(frame.orbit(now.u))
        if np.abs(states).max() > DIVERGED:
            return UNBOUNDED, None
        if np.exp(now.u[-2]) > self.max_period or self._meets_equilibrium(arcs):
            return INFINITE_PERIOD, None
        amplitude = frame.norm(frame.swing(now.u))
        if amplitude < SMALL_ORBIT and amplitude < 0.1 * max(
            arc.frame.norm(arc.frame.swing(arc.end.u)) for arc in arcs
        ):
            mean = (states * _mesh.node_weights(frame.mesh)).sum((0, 1))
            try:
                last = self.at_hopf(
                    frame.mesh, np.r_[mean, now.u[-1]], 2 * np.pi / np.exp(now.u[-2])
                )
            except Lost:
                return None
            if frame.norm(last.u - now.u) < self.max_step:
                return AT_HOPF, last
        return None

    def _meets_equilibrium(self, arcs: list[Arc]) -> bool:
        now = arcs[-1].end
        for arc in reversed(arcs):
            if abs(arc.start.u[-1] - now.u[-1]) > HOMOCLINIC_PARAMETER * now.frame.scale[-1]:
                break
            if arc.start.u[-2] < now.u[-2] - 0.1:
                return self._shape_gap(arc.start, now) < HOMOCLINIC_SHAPE
        return False

    def _shape_gap(self, a: Point, b: Point) -> float:
        first, second = (self.states(np.array(_mesh.extremes(p.frame.orbit(p.u)))) for p in (a, b))
        return float(np.abs(first - second).max() / np.ptp(second, axis=0).max())

    def meet(self, arc: Arc, point: Point) -> np.ndarray | None:
        """Orbits differ in mesh and phase, so they are compared by period and extremes."""
        share = (point.u[-1] - arc.start.u[-1]) / arc.chord[-1]
        if point.label or not 0 < share <= 1:
            return None
        guess = arc.interpolate(share)
        if abs(guess[-2] - point.u[-2]) > 2 * self.max_step:
            return None
        normal = np.r_[np.zeros(len(guess) - 1), 1.0]
        try:
            there = correct(self, guess, arc.frame, normal, point.u[-1], arc.length)[0]
        except Lost:
            return None
        gap = max(abs(there.u[-2] - point.u[-2]), self._shape_gap(there, point))
        return there.u if gap < REFUSED_ERROR else None
