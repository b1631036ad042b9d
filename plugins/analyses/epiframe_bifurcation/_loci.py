"""Curves of folds, branch points and Hopf points in two parameters.

Each adds to the steady equations the corner g of a bordered matrix, which vanishes exactly where
the matrix inside loses rank. The borders follow the null vectors from step to step.

These are minimally augmented systems: see Govaerts, Numerical Methods for Bifurcations of Dynamical
Equilibria (SIAM, 2000).
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ._field import Field, Jet
from ._normal_form import lyapunov_coefficient, null_vectors
from ._problem import ROUNDING_FLOOR, Arc, Dense, Frame, Lost, Point
from ._steady import TEST_NOISE, Limits, SteadyCurve, signed_gap

UNFOLDED = "the branch point does not persist"
NO_FREQUENCY = "the frequency falls to zero"

# Below this share of its scale, the squared frequency enters linearly: the square root is
# singular at 0, and the error is the square of this.
SMALLEST_SQUARE = 1e-8
# A step is too long if a null vector turns by more than 45 degrees, however straight the curve.
LEAST_COSINE = 0.7
# Of the slowest rate squared. The least scale of ω², so that a start near ω = 0 can still move.
LEAST_SQUARE_SCALE = 1e-4
# Levenberg-Marquardt runs down to rounding, and the residual then decides whether it converged.
HOPF_TOLERANCE = 1e-14


@dataclass(frozen=True)
class Bordered(Frame):
    """A frame with borders, and for a branch point the parameter direction across its curve.

    `mode` is then the last critical eigenvector, whose orientation the next one keeps.
    """

    column: np.ndarray
    rows: np.ndarray
    across: np.ndarray | None = None
    mode: np.ndarray | None = None

    def solve(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The corner g, the left null vector, and the right ones as rows."""
        n = len(matrix)
        k = len(self.rows)
        whole = np.zeros((n + k, n + k), matrix.dtype)
        whole[:n, :-1] = matrix
        whole[:n, -1] = self.column
        whole[n:, :-1] = self.rows
        try:
            inverse = np.linalg.inv(whole)
        except np.linalg.LinAlgError:
            raise Lost from None
        return inverse[-1, n:], inverse[-1, :n], inverse[:-1, n:].T


class _ZeroRootCurve(SteadyCurve):
    """A curve along which one eigenvalue is zero. Its special points are those of a fold."""

    def name(self, point: Point, crossed: np.ndarray) -> str:
        return ("cusp", "bogdanov_takens")[crossed[0]]

    def _test(self, point: Point, jet: Jet, left: np.ndarray, right: np.ndarray) -> None:
        x = self.place(point.u)
        along = np.r_[right, np.zeros(self.field.free)]
        quadratic = left @ self.field.steady_second(x, along) @ along
        slope = _steady_slope(self.field, jet)
        point.tests = np.array([quadratic, left @ slope @ right])
        point.noise = TEST_NOISE * np.array([1.0, np.abs(left) @ np.abs(slope) @ np.abs(right)])
        point.margins = self.margins(point.u)


def _aligned(vector: np.ndarray, before: np.ndarray) -> np.ndarray:
    """A null vector of length 1, turned the way of the last one: the tests' signs follow it."""
    unit = vector / np.linalg.norm(vector)
    if not abs(unit @ before) > LEAST_COSINE:
        raise Lost
    return unit * np.sign(unit @ before)


def _steady_slope(field: Field, jet: Jet) -> np.ndarray:
    """The slope at 0 of the characteristic matrix, with the zero roots of totals divided out."""
    slope = jet.characteristic_slope(0.0)
    if field.lag_count and len(field.implied):
        # A total's row is L·Δ(λ)/λ, for the L that gives the total's gradient at λ = 0.
        gradients = -jet.jacobian[field.implied, : field.n]
        known = np.hstack([jet.characteristic(0.0), slope])
        wanted = np.hstack([np.zeros_like(gradients), gradients])
        sums = np.linalg.lstsq(known.T, wanted.T, rcond=None)[0].T
        slope[field.implied] = -sums @ np.tensordot(jet.lags**2 / 2, jet.blocks, 1)
    return slope


class FoldCurve(_ZeroRootCurve):
    """F = 0 and g = 0 for the matrix F_y, with u = (y, p1, p2)."""

    def starts(self, x: np.ndarray, frequency: float) -> list[tuple[np.ndarray, Bordered]]:
        """Guesses at the first point, each with its frame."""
        left, right = null_vectors(self.field.jet(x).jacobian[:, : self.field.n])
        return [(x, Bordered(self.scale(x), left, right[None]))]

    def linearise(self, u: np.ndarray, frame: Bordered) -> Dense:
        jet = self.field.jet(u)
        corner, left, (right,) = frame.solve(jet.jacobian[:, : self.field.n])
        gradient = -left @ self.field.steady_second(u, np.r_[right, 0.0, 0.0])
        jacobian = np.vstack([jet.jacobian, gradient])
        return Dense(np.r_[jet.residual, corner], jacobian, (jet, left, right))

    def inspect(self, point: Point, linear: Dense) -> None:
        jet, left, right = linear.detail
        left = _aligned(left, point.frame.column)
        right = _aligned(right, point.frame.rows[0])
        self._test(point, jet, left, right)
        point.facts = {"borders": (left, right[None])}

    def recentre(self, point: Point) -> Point:
        return point.in_frame(Bordered(self.scale(point.u), *point.facts["borders"]))


class CrossingCurve(_ZeroRootCurve):
    """F + shift·b = 0 and g = 0 for the matrix (F_y, F_p·across), with u = (y, shift, p1, p2).

    The shift makes the system regular. It stays 0 where the model's structure keeps two branches
    crossing, as an infection-free state does at R0 = 1.
    """

    def starts(self, x: np.ndarray, frequency: float) -> list[tuple[np.ndarray, Bordered]]:
        u = np.insert(x, self.field.n, 0.0)
        jet = self.field.jet(x)
        scale = self.scale(u, 1.0)
        starts = []
        for across in np.diag(scale[-2:]):
            lefts, _, rights = np.linalg.svd(self._matrix(jet, across))
            starts.append((u, Bordered(scale, lefts[:, -1], rights[-2:], across)))
        return starts

    def _matrix(self, jet: Jet, across: np.ndarray) -> np.ndarray:
        return np.column_stack([jet.jacobian[:, :-2], jet.jacobian[:, -2:] @ across])

    def linearise(self, u: np.ndarray, frame: Bordered) -> Dense:
        assert frame.across is not None
        n = self.field.n
        x = self.place(u)
        jet = self.field.jet(x)
        corner, left, rights = frame.solve(self._matrix(jet, frame.across))
        directions = [np.r_[right[:n], right[n] * frame.across] for right in rights]
        gradients = [-left @ self.field.steady_second(x, along) for along in directions]
        by_place = np.vstack([jet.jacobian, *gradients])
        jacobian = np.insert(by_place, n, np.r_[frame.column, 0.0, 0.0], axis=1)
        residual = np.r_[jet.residual + u[n] * frame.column, corner]
        return Dense(residual, jacobian, (jet, left, rights))

    def inspect(self, point: Point, linear: Dense) -> None:
        jet, left, rights = linear.detail
        turn, _, basis = np.linalg.svd(rights, full_matrices=False)
        left = _aligned(left, point.frame.column)
        rights = turn @ basis
        right = rights[1, -1] * rights[0, :-1] - rights[0, -1] * rights[1, :-1]
        right /= np.linalg.norm(right)
        if point.frame.mode is not None:
            right = _aligned(right, point.frame.mode)
        self._test(point, jet, left, right)
        point.facts = {"borders": (left, rights), "mode": right}

    def recentre(self, point: Point) -> Point:
        scale = self.scale(point.u, 1.0)
        heading = point.tangent[-2:] / scale[-2:]
        across = np.array([heading[1], -heading[0]]) / np.linalg.norm(heading)
        across *= np.copysign(scale[-2:], across @ (point.frame.across / scale[-2:]))
        left, rights = point.facts["borders"]
        return point.in_frame(Bordered(scale, left, rights, across, point.facts["mode"]))

    def ending(self, arcs: list[Arc]) -> tuple[str, Point | None] | None:
        if abs(arcs[-1].end.u[self.field.n]) > ROUNDING_FLOOR:
            return UNFOLDED, None
        return super().ending(arcs)


class HopfCurve(SteadyCurve):
    """F = 0 and Re g = Im g/ω = 0 for the characteristic matrix at iω, with u = (y, ω², p1, p2).

    In ω², and with real borders, the system stays regular at ω = 0: a Bogdanov-Takens point.
    """

    def __init__(self, field: Field, region: Limits) -> None:
        super().__init__(field, region)
        self.lower = np.r_[0.0, self.lower]
        self.upper = np.r_[np.inf, self.upper]
        self._least_scale = field.slowest_rate**2

    def starts(self, x: np.ndarray, frequency: float) -> list[tuple[np.ndarray, Bordered]]:
        if frequency:
            self._least_scale = max(frequency**2, LEAST_SQUARE_SCALE * self._least_scale)
        u = np.insert(x, self.field.n, frequency**2)
        return [
            (u, self._frame(u, *null_vectors(self.field.jet(x).characteristic(1j * frequency))))
        ]

    def _frame(self, u: np.ndarray, left: np.ndarray, right: np.ndarray) -> Bordered:
        scale = self.scale(u, 4 * max(u[self.field.n], self._least_scale))
        return Bordered(scale, _long_axis(left), _long_axis(right)[None])

    def linearise(self, u: np.ndarray, frame: Bordered) -> Dense:
        field = self.field
        n = self.field.n
        x = self.place(u)
        square = max(u[n], SMALLEST_SQUARE * frame.scale[n])
        frequency = np.sqrt(square)
        jet = field.jet(x)
        root = 1j * frequency
        (corner,), left, (right,) = frame.solve(jet.characteristic(root))
        bend = field.second(x, field.wave(right, root, jet.lags))[field.dynamic_rows]
        gradient = left @ field.at_rest(bend)
        gradient[n:] -= (
            root * np.exp(-root * jet.lags) * (jet.blocks @ right @ left) @ jet.lag_slopes
        )
        slope = -left @ jet.characteristic_slope(root) @ right

        unit = np.sqrt(frame.scale[n]) / frequency
        by_square = np.array([-slope.imag, unit * (slope.real - corner.imag / frequency)])
        by_square /= 2 * frequency
        conditions = np.array([corner.real, unit * corner.imag]) + by_square * (u[n] - square)
        by_place = np.vstack([jet.jacobian, gradient.real, unit * gradient.imag])
        jacobian = np.insert(by_place, n, np.r_[np.zeros(n), by_square], axis=1)
        return Dense(np.r_[jet.residual, conditions], jacobian, (jet, left, right))

    def inspect(self, point: Point, linear: Dense) -> None:
        jet, left, right = linear.detail
        n = self.field.n
        frequency = np.sqrt(max(point.u[n], 0.0))
        coefficient = np.nan
        size = np.nan
        if point.u[n] > SMALLEST_SQUARE * point.frame.scale[n]:
            x = self.place(point.u)
            weights = self.region.weights
            coefficient, size = lyapunov_coefficient(self.field, x, jet, frequency, weights)
        # The coefficient also changes sign through a pole where an eigenvalue is zero. This
        # factor cancels the pole, so that it is not taken for a Bautin point.
        factor = signed_gap(jet.jacobian[:, :n])
        point.tests = np.array([coefficient * factor * frequency])
        point.noise = np.array([10 * TEST_NOISE * size * abs(factor) * frequency])
        point.margins = self.margins(point.u)
        point.facts = {
            "borders": (left, right),
            "frequency": frequency,
            "lyapunov_coefficient": coefficient,
        }

    def recentre(self, point: Point) -> Point:
        return point.in_frame(self._frame(point.u, *point.facts["borders"]))

    def name(self, point: Point, crossed: np.ndarray) -> str:
        return "bautin"

    def at_bound(self, point: Point) -> Point:
        at_rest = point.u[self.field.n] < TEST_NOISE * point.frame.scale[self.field.n]
        return replace(point, label="bogdanov_takens") if at_rest else point


def _long_axis(vector: np.ndarray) -> np.ndarray:
    """The unit real vector nearest to a complex one, of any phase."""
    axis = (vector * np.exp(-0.5j * np.angle(vector @ vector))).real
    return axis / np.linalg.norm(axis)


def hopf_point(
    field: Field, region: Limits, x: np.ndarray, frequency: float
) -> tuple[np.ndarray, float]:
    """The Hopf point in one parameter, and its frequency, from a guess at both."""
    from scipy.optimize import root as find_root

    curve = HopfCurve(field, region)
    ((guess, frame),) = curve.starts(x, frequency)

    def equations(offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        linear = curve.linearise(guess + offset * frame.scale, frame)
        return linear.residual, linear.jacobian * frame.scale

    found = find_root(equations, np.zeros_like(guess), jac=True, method="lm", tol=HOPF_TOLERANCE)
    u = guess + found.x * frame.scale
    if not (np.abs(found.fun).max() < TEST_NOISE and u[field.n] > 0):
        raise Lost
    return curve.place(u), float(np.sqrt(u[field.n]))
