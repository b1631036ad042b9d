"""The problem on a mesh, as a sparse nonlinear programme for IPOPT.

In each element the states are a cubic that meets the equations at the three Radau points, which
suits stiff models too. See Biegler, Nonlinear Programming (SIAM, 2010), chapter 10; and for IPOPT,
Wächter and Biegler, Mathematical Programming 106 (2006).
"""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from epiframe_control._problem import Problem, inside
from epiframe_control._symbols import Symbols

POINTS = np.array([0, (4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1])
_WEIGHTS = np.array([16 - 6**0.5, 16 + 6**0.5, 4]) / 36
_BASIS = np.linalg.inv(np.vander(POINTS, increasing=True))
# From a cubic's values at the points to its slopes there.
_SLOPES = (np.vander(POINTS, 3, increasing=True) * np.arange(1, 4)) @ _BASIS[1:]
# Beside the largest excess, which is all that matters when the limits cannot be kept.
_WEIGHT_OF_COST = 1e-5
# Of a state's size: how far past its declared bounds it may go, if they are loose and if tight.
_ROOM = 2e-2, 1e-7
_IPOPT = {
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-8,
    "max_iter": 500,
    "mu_init": 1e-2,
    "bound_relax_factor": 0,
    "nlp_scaling_method": "none",
}


class Scales(NamedTuple):
    """Typical sizes, by which the programme is free of units."""

    states: np.ndarray
    cost: float
    limits: np.ndarray
    """Of each constraint, then of each budget."""


class Optimum(NamedTuple):
    """Where IPOPT ended. The `states` are at the start and then at every Radau point."""

    policy: np.ndarray
    states: np.ndarray
    costates: np.ndarray
    cost: float
    excess: float
    """The least largest excess, over its scale, that an elastic programme found; otherwise 0."""
    failure: str


def points_of(mesh: np.ndarray) -> np.ndarray:
    """The start, and every Radau point."""
    return np.r_[mesh[0], (mesh[:-1, None] + POINTS[1:] * np.diff(mesh)[:, None]).ravel()]


class Collocation:
    """An `elastic` programme makes the largest excess over the limits as small as it can be."""

    def __init__(
        self, problem: Problem, symbols: Symbols, mesh: np.ndarray, scales: Scales, elastic: bool
    ) -> None:
        self.problem, self.symbols, self.mesh, self.scales = problem, symbols, mesh, scales
        self.elastic = elastic
        n, m, _ = symbols.sizes
        count = len(mesh) - 1
        self.intervals = problem.intervals(mesh)
        self.given = symbols.given(inside(mesh, POINTS).ravel()).reshape(count, len(POINTS), -1)
        self.at_end = symbols.given(mesh[-1:]).T
        self.low, self.high = np.full(n, -np.inf), np.full(n, np.inf)
        # Each element then weighs about 1, as IPOPT's tolerances assume.
        self.weight = count / scales.cost * (_WEIGHT_OF_COST if elastic else 1)

        x, v = ca.MX.sym("x", 3 * n, count), ca.MX.sym("v", m, len(problem.times) - 1)
        slack = ca.MX.sym("slack", int(elastic))
        eased = slack if elastic else 0
        ends = ca.horzcat(problem.start / scales.states, x[2 * n :, :])
        numbers = np.c_[np.diff(mesh), self.given.reshape(count, -1), symbols.given(mesh[1:])].T
        defects, excess, integrals = self._element().map(count)(
            ends[:, :count], x, v[:, self.intervals.tolist()], numbers
        )
        totals = ca.sum2(integrals)
        last = ends[:, count] * scales.states, self._controls(v[:, -1]), self.at_end
        cost = totals[0] + symbols.final(*last)
        sizes = scales.limits[len(scales.limits) - len(problem.allowed) :]
        spent = [(totals[k + 1] - limit) / sizes[k] for k, limit in enumerate(problem.allowed)]
        limited = ca.vertcat(ca.vec(excess), *spent) - eased
        variables = ca.vertcat(ca.vec(x), ca.vec(v), slack)
        programme: Any = {
            "x": variables,
            "f": self.weight * cost + count * eased,
            "g": ca.vertcat(ca.vec(defects), limited),
        }
        quiet: Any = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
        self._solver = ca.nlpsol("control", "ipopt", programme, quiet | {"ipopt": _IPOPT})
        self._least = np.r_[np.zeros(defects.numel()), np.full(limited.numel(), -np.inf)]

    def _controls(self, v: Any) -> Any:
        return self.problem.lower + v * (self.problem.upper - self.problem.lower)

    def _element(self) -> ca.Function:
        """Its defects, its constraints and its integrals."""
        symbols, scales = self.symbols, self.scales
        n, m, k = symbols.sizes
        first, rest, v = ca.SX.sym("first", n), ca.SX.sym("rest", 3 * n), ca.SX.sym("v", m)
        numbers = ca.SX.sym("numbers", 1 + (len(POINTS) + 1) * k)
        length, given = numbers[0], ca.reshape(numbers[1:, :], k, len(POINTS) + 1)
        x = ca.horzcat(first, ca.reshape(rest, n, 3))
        at = [(x[:, j] * scales.states, self._controls(v), given[:, j]) for j in range(4)]
        rates = ca.horzcat(*(symbols.rates(*point) / scales.states for point in at[1:]))
        integrands = ca.horzcat(*(symbols.integrands(*point) for point in at[1:]))
        values = [symbols.constraints(*point) for point in at]
        rows = []
        for row in range(values[0].numel()):
            own = [value[row] / scales.limits[row] for value in values]
            if ca.depends_on(own[0], v):
                rows += own
            elif ca.depends_on(own[0], numbers):  # It may hold at one time, as a deadline does.
                rows += [
                    *own,
                    symbols.constraints(*at[3][:2], given[:, 4])[row] / scales.limits[row],
                ]
            elif self.elastic or not self._bound(own[0], first):
                rows += own[1:]
        results = [
            ca.vec(x @ _SLOPES[1:].T - length * rates),
            ca.vertcat(ca.SX(0, 1), *rows),
            length * integrands @ _WEIGHTS,
        ]
        return ca.Function("element", [first, rest, v, numbers], results, {"cse": True})

    def _bound(self, constraint: ca.SX, x: ca.SX) -> bool:
        """Make a constraint a bound on one state, which costs IPOPT less, if that is what it is."""
        slope: Any = ca.jacobian(constraint, x)
        if slope.nnz() != 1 or not slope.is_constant():
            return False
        offset, slope = ca.Function("line", [x], [constraint, slope])(0)
        state, rise = slope.sparsity().get_col()[0], slope.nonzeros()[0]
        if rise > 0:
            self.high[state] = min(self.high[state], -float(offset) / rise)
        elif rise < 0:
            self.low[state] = max(self.low[state], -float(offset) / rise)
        return rise != 0

    def solve(self, policy: np.ndarray, states: np.ndarray, tight: bool) -> Optimum:
        """From a guess. Unless `tight`, declared bounds only keep states from running off."""
        problem, size = self.problem, self.scales.states
        count, n = len(self.mesh) - 1, len(size)
        low = np.maximum(self.low, problem.system.states.lower / size - _ROOM[int(tight)])
        high = np.minimum(self.high, problem.system.states.upper / size + _ROOM[int(tight)])
        if (low > high).any():
            return Optimum(policy, states, states[::3] * np.nan, np.nan, 0, "limits that conflict")
        width = problem.upper - problem.lower
        shares = (policy - problem.lower) / np.where(width > 0, width, 1)
        slack = np.ones(int(self.elastic))
        found = self._solver(
            x0=np.r_[(states[1:] / size).ravel(), shares.ravel(), slack],
            lbx=np.r_[np.tile(low, 3 * count), np.zeros(policy.size), 0 * slack],
            ubx=np.r_[np.tile(high, 3 * count), np.ones(policy.size), np.inf * slack],
            lbg=self._least,
            ubg=0,
        )
        stats = self._solver.stats()
        if stats["return_status"] in ("NonIpopt_Exception_Thrown", "User_Requested_Stop"):
            raise KeyboardInterrupt  # CasADi has swallowed it.
        x, shares, slack = np.split(
            found["x"].full().ravel(), np.cumsum([3 * count * n, policy.size])
        )
        states = np.vstack([problem.start, x.reshape(-1, n) * size])
        policy = self._controls(shares.reshape(policy.shape)).clip(problem.lower, problem.upper)
        multipliers = found["lam_g"].full().ravel()[: 3 * count * n].reshape(count, 3, n)
        last = self.symbols.final.jacobian()(states[-1], policy[-1], self.at_end, 0)[0].full()
        return Optimum(
            policy,
            states,
            np.vstack([_SLOPES[1:, 0] @ multipliers / size / self.weight, last]),
            (float(found["f"]) - count * slack.sum()) / self.weight,
            slack.sum(),
            "" if stats["success"] else stats["return_status"].replace("_", " ").lower(),
        )

    def roughness(self, found: Optimum) -> np.ndarray:
        """For each element, how far its cubics miss the equations and integrands at its start."""
        count = len(self.mesh) - 1
        x = found.states[3 * np.arange(count)[:, None] + np.arange(4)]
        rates, integrands = (
            self._along(f, found) for f in (self.symbols.rates, self.symbols.integrands)
        )
        length = np.diff(self.mesh)[:, None]
        # A state that is small now may grow, and its relative error with it.
        size = np.abs(x).max(axis=1) + 1e-6 * self.scales.states
        states = np.abs(_SLOPES[0] @ x - length * rates[:, 0]) / size
        gross = (length * np.abs(integrands).mean(axis=1)).sum(axis=0)
        cubic = length * np.abs(_BASIS[3] @ integrands) / np.where(gross > 0, gross, 1)
        return np.nan_to_num(np.c_[states, cubic].max(axis=1))

    def switches(self, found: Optimum) -> bool:
        """Whether the equations jump somewhere on the path, with a state or a control."""
        if not self.symbols.switches.numel_out(0):
            return False
        return bool(np.ptp(self._along(self.symbols.switches, found)[:, 1:], axis=(0, 1)).any())

    def _along(self, function: ca.Function, found: Optimum) -> np.ndarray:
        """On the axes (element, point, value)."""
        count = len(self.mesh) - 1
        x = found.states[(3 * np.arange(count)[:, None] + np.arange(4)).ravel()]
        u = np.repeat(found.policy[self.intervals], 4, axis=0)
        values = function.map(len(x))(x.T, u.T, self.given.reshape(len(x), -1).T)
        return values.full().T.reshape(count, 4, -1)
