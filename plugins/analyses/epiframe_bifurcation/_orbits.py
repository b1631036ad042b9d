"""The branch of periodic orbits in one parameter, on a mesh that is adapted at every step.

The unknowns are the orbit at the collocation nodes, the logarithm of the period, and the
parameter. A state that cannot reach zero is held as its logarithm, so that the trough between two
epidemics is as accurate as the peak. The tests are the log moduli of the multipliers, in order.

The method is collocation with an integral phase condition: see `_collocation`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from . import _mesh
from ._arclength import UNBOUNDED
from ._collocation import Collocation
from ._field import Field
from ._loci import hopf_point
from ._normal_form import lyapunov_coefficient, null_vectors
from ._problem import Arc, Frame, Lost, Point, Problem, correct
from ._steady import DIVERGED, Limits, step_scale

INFINITE_PERIOD = "period grows without bound"
AT_HOPF = "shrinks to a Hopf point"

# Meshes aim at this highest Legendre coefficient, and an orbit with more than the second figure
# is refused. The true error is the next coefficient, some thirty times smaller.
AIMED_ERROR = 5e-8
REFUSED_ERROR = 3e-6
# An interval may span this many time constants of a mode for its multiplier to keep seven digits.
MODE_SPAN = 3.0
# Of a mode's decay over one period, this many e-foldings are resolved, and as many more as growth
# elsewhere on the orbit could undo. Longer intervals damp it too little.
RESOLVED_DECAY = 35.0
# The logarithm of a multiplier is known to about this.
MULTIPLIER_NOISE = 1e-7
# The scaled amplitude of the first orbit out of a Hopf point, and of the last into one. Its
# square, the size of a multiplier's distance from 1, stands clear of that noise.
SMALL_ORBIT = 4e-3
# An orbit has met an equilibrium when its period grows by a tenth, while the parameter and the
# orbit's extremes move by less than these shares of their scales.
HOMOCLINIC_PARAMETER = 1e-7
HOMOCLINIC_SHAPE = 1e-3
# A state that hardly moves has its error measured against these shares of the largest swing and of
# its own size, since against its own swing rounding would pass for error.
LEAST_SWING = 1e-3
LEAST_RELATIVE_SWING = 1e-6
# Beside a multiplier above the first, rounding leaves nothing of those below the second's share.
HUGE_MULTIPLIER = 1e9
MULTIPLIER_ROUNDING = 1e-12
# A smaller multiplier is far from any bifurcation, and its logarithm would only be noise.
LEAST_MULTIPLIER = 1e-3
# At a fold of cycles, the scaled tangent has less than this along the parameter.
FOLD_SLOPE = 1e-3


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


class Orbits(Problem):
    """`positive` marks the states that are held as logarithms."""

    max_step = 0.04
    usual_turn = 0.15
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

    def linearise(self, u: np.ndarray, frame: OrbitFrame) -> Collocation:
        orbit = frame.orbit(u)
        n = self.field.n
        states = self.states(orbit).reshape(-1, n)
        table = self.field.along_orbit(np.column_stack([states, np.full(len(states), u[-1])]))
        stretch = np.where(self.positive, states, 1.0)
        table[:, :, 1:-1] *= stretch[:, None, :]
        table /= stretch[:, :, None]
        table[:, np.arange(n), 1 + np.arange(n)] -= self.positive * table[:, :, 0]
        return Collocation(
            np.diff(frame.mesh) * np.exp(u[-2]),
            self.field.mass,
            orbit,
            table.reshape(*orbit.shape, -1),
            frame.phase,
            float((frame.phase * orbit).sum()) - frame.level,
        )

    def _errors(self, orbit: np.ndarray) -> np.ndarray:
        """Errors relative to each state's swing, where that stands above rounding."""
        ranges = np.ptp(orbit, axis=(0, 1))
        floor = LEAST_SWING * ranges.max() + LEAST_RELATIVE_SWING * np.abs(orbit).max(axis=(0, 1))
        sizes = np.maximum(ranges, floor)
        return _mesh.errors(orbit, np.where(self.positive, np.minimum(sizes, 1.0), sizes))

    def pieces(self, point: Point, linear: Collocation) -> np.ndarray:
        """Into how many pieces each interval should be cut, for the orbit and for its modes."""
        orbit = point.frame.orbit(point.u)
        durations = np.diff(point.frame.mesh) * np.exp(point.u[-2])
        folds = np.sort(linear.local_rates(), axis=1) * durations[:, None]
        growth = folds.real[:, -1].clip(min=0).sum()
        decay = -folds.real.clip(max=0).sum(axis=0)
        spans = MODE_SPAN * np.maximum(1.0, decay / (growth + RESOLVED_DECAY))
        for_orbit = (self._errors(orbit) / AIMED_ERROR) ** (1 / _mesh.DEGREE)
        return np.maximum(for_orbit, (np.abs(folds) / spans).max(axis=1))

    def inspect(self, point: Point, linear: Collocation) -> None:
        if not self._errors(point.frame.orbit(point.u)).max() < REFUSED_ERROR:
            raise Lost
        multipliers = linear.multipliers()
        pieces = self.pieces(point, linear)
        sizes = np.abs(multipliers)
        known = (sizes > MULTIPLIER_ROUNDING * sizes[0]) | (sizes[0] < HUGE_MULTIPLIER)
        point.tests = np.where(known, np.log(np.maximum(sizes, LEAST_MULTIPLIER)), np.nan)
        point.noise = np.full(len(sizes), MULTIPLIER_NOISE)
        stable = bool(point.tests[0] < -MULTIPLIER_NOISE)
        point.facts = {"multipliers": multipliers, "stable": stable, "pieces": pieces}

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

    def name(self, point: Point, crossed: np.ndarray) -> str:
        multiplier = point.facts["multipliers"][crossed[0]]
        if abs(multiplier.imag) > 1e3 * MULTIPLIER_NOISE:
            return "torus"
        if multiplier.real < 0:
            return "period_doubling"
        # Where the branch does not turn back, another branch of cycles crosses it.
        turns = abs(point.tangent[-1] / point.frame.scale[-1]) < FOLD_SLOPE
        return "cycle_fold" if turns else "cycle_branch_point"

    def is_regular(self, label: str) -> bool:
        return label != "cycle_branch_point"

    def settle(self, point: Point) -> Point:
        return replace(point, facts={**point.facts, "stable": False})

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
        multipliers = np.exp(period * self.linearise(u, frame).local_rates()[0].astype(complex))
        multipliers = np.delete(multipliers, np.argmin(np.abs(multipliers - 1)))
        coefficient = lyapunov_coefficient(field, x, jet, frequency, self.region.weights)[0]
        facts = {
            "multipliers": multipliers[np.argsort(-np.abs(multipliers), kind="stable")],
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
