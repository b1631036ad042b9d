"""Branches become rows along `point`: the columns that all three analyses share."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import xarray as xr

import epiframe as ef

from ._arclength import CUT_SHORT, EXHAUSTED, Branch
from ._setup import Setup

# A figure shows this many quantities unless it is asked for others.
MOST_PANELS = 3
# An eigenvalue is on the axis if it is this much nearer than at the points on either side, or if
# it is rounding beside the largest.
CRITICAL = 1e-2
ROUNDING = 1e-9
# A parameter this share of its range from an end is on it.
ON_BOUND = 1e-14


class Table:
    """A result under construction, with a row for each point of the branches."""

    def __init__(
        self,
        model: ef.Model,
        names: Sequence[str],
        bounds: np.ndarray,
        branches: list[Branch],
        inherited: Sequence[str] = (),
    ) -> None:
        self.model = model
        self.names = names
        self.result = ef.Result(model)
        self.points = [point for branch in branches for point in branch.points]
        self._sizes = [len(branch.points) for branch in branches]
        self.rows = [self.result.axis("point", np.arange(len(self.points)), "point")]
        free = len(names)
        self.params = np.clip([point.u[-free:] for point in self.points], *bounds)
        for bound in bounds:
            on_bound = np.abs(self.params - bound) < ON_BOUND * np.ptp(bounds, axis=0)
            self.params = np.where(on_bound, bound, self.params)
        for name, values in zip(names, self.params.T, strict=True):
            self.result.add_parameter(name, self.rows, values)
        for name in inherited:
            value = model.theta[model.system.params.index(name)]
            self.result.add_parameter(name, self.rows, np.full(len(self.points), value))

        reasons = []
        for branch in branches:
            first, last = branch.reasons
            reasons += [first, *[""] * (len(branch.points) - 2), last][-len(branch.points) :]
        self.add("bifurcation", [point.label for point in self.points], "kind of special point")
        self._converged = np.array([point.converged for point in self.points])
        self.add("converged", self._converged, "solved to tolerance")
        self.add("end_reason", reasons, "why the branch ends here")
        self._warn(reasons)

    def _warn(self, reasons: list[str]) -> None:
        for row, reason in enumerate(reasons):
            if reason in CUT_SHORT:
                remedy = (
                    "Raise `max_points`, or narrow the bounds."
                    if reason == EXHAUSTED
                    else "The equations may be undefined or not smooth there."
                )
                ef.warn(f"A branch was cut short at {self._where(row)}: {reason}. {remedy}")
        if doubtful := [row for row, point in enumerate(self.points) if not point.converged]:
            ef.warn(
                f"At {len(doubtful)} points, the first at {self._where(doubtful[0])}, a special "
                "point or the spectrum did not converge; the equations may have a kink there. See "
                "the variable `converged`."
            )

    def _where(self, row: int) -> str:
        pairs = zip(self.names, self.params[row], strict=True)
        return ", ".join(f"{name} = {value:.8g}" for name, value in pairs)

    def add(self, name: str, values: object, long_name: str, units: str = "") -> str:
        return self.result.add(name, self.rows, values, long_name, units)

    def fact(self, name: str) -> np.ndarray:
        return np.array([point.facts.get(name, np.nan) for point in self.points])

    def flag(self, wrong: np.ndarray, fault: str) -> None:
        if (wrong := wrong & self._converged).any():
            self._converged[wrong] = False
            ef.warn(
                f"At {wrong.sum()} points, the first at {self._where(int(wrong.argmax()))}, "
                f"{fault}. See the variable `converged`."
            )

    def add_branches(self) -> None:
        self.add("branch", np.repeat(np.arange(len(self._sizes)), self._sizes), "branch")
        self.add("stable", self.fact("stable"), "asymptotically stable")

    def add_rest(self, states: np.ndarray, outputs: np.ndarray, numbers: np.ndarray) -> None:
        """The states, outputs and R0 at each point, and what is known of Hopf points."""
        self.result.add_states(self.rows, states)
        self.result.add_outputs(self.rows, outputs)
        self.add("reproduction_number", numbers, "basic reproduction number")
        self.add("frequency", self.fact("frequency"), "angular frequency", "1/{time}")
        self.add_lyapunov_coefficient()

    def add_lyapunov_coefficient(self) -> None:
        name = "lyapunov_coefficient"
        self.add(name, self.fact(name), "first Lyapunov coefficient")

    def add_modes(self, name: str, fact: str, units: str = "") -> None:
        """Complex numbers along `mode`, padded where a point has fewer."""
        lists = [point.facts[fact] for point in self.points]
        values = np.full((len(lists), max(map(len, lists))), complex(np.nan, np.nan))
        for row, found in zip(values, lists, strict=True):
            row[: len(found)] = found
        dims = [*self.rows, self.result.axis("mode", np.arange(values.shape[1]), "mode")]
        self.result.add(f"{name}_real", dims, values.real, f"{name}, real part", units)
        self.result.add(f"{name}_imag", dims, values.imag, f"{name}, imaginary part", units)

    def finish(self, y_axis: Sequence[str], scale: np.ndarray, **attrs: str) -> xr.Dataset:
        ds = self.result.finish()
        axes = {"x_axis": self.names[0], "y_axis": ", ".join(y_axis)}
        ds.attrs |= axes | attrs | {"typical_state": scale}
        return ds


class SteadyTable(Table):
    """That of equilibria."""

    def __init__(self, setup: Setup, branches: list[Branch], inherited: Sequence[str] = ()) -> None:
        super().__init__(setup.model, setup.names, setup.bounds, branches, inherited)
        self.setup = setup

    def add_steady_states(self) -> None:
        setup = self.setup
        states = setup.natural(np.array([point.u[: setup.field.n] for point in self.points]))
        own, at_rest = setup.checked(states, self.params)
        self.flag(~at_rest, "the model's own rates do not vanish")
        self.flag(self._misnamed(states), "the model's own eigenvalues do not show its bifurcation")
        states[:, : own.shape[1]] = own
        numbers = setup.reproduction_numbers(self.params)
        self.add_rest(own, setup.outputs(states, self.params), numbers)

    def _misnamed(self, states: np.ndarray) -> np.ndarray:
        """The special points of a diagram at which no eigenvalue is on the imaginary axis."""
        wrong = np.zeros(len(self.points), bool)
        # At a kink the eigenvalues jump, and there are no tests.
        rows = [k for k, point in enumerate(self.points) if point.label and len(point.tests)]
        if not rows or len(self.setup.names) > 1:
            return wrong
        around = (np.array(rows)[:, None] + [0, -1, 1]).clip(0, len(wrong) - 1).ravel()
        roots = self.setup.eigenvalues(states[around], self.params[around])
        hopf = np.repeat([self.points[k].label == "hopf" for k in rows], 3)[:, None]
        gaps = np.where(hopf, np.where(roots.imag != 0, np.abs(roots.real), np.inf), np.abs(roots))
        gaps = np.fmin.reduce(gaps, axis=1, initial=np.inf).reshape(-1, 3)
        fastest = np.fmax.reduce(np.abs(roots), axis=1, initial=0)[::3]
        wrong[rows] = ~(gaps[:, 0] <= CRITICAL * gaps[:, 1:].max(axis=1) + ROUNDING * fastest)
        return wrong


def leading_quantities(
    system: ef.System, count: int = MOST_PANELS, *, whole: bool = False
) -> list[str]:
    """What a reader most likely wants to see: outputs, then infected states, then the rest.

    An array is named `whole`, or else by its first element.
    """
    outputs = system.outputs
    states = system.states
    shown = [f for f in outputs if f.name not in system.params]
    ordered = sorted(states, key=lambda f: not system.infected[states.index(f.name)].any())
    fields = [*((outputs, f.name) for f in shown), *((states, f.name) for f in ordered)]
    return [
        name if whole else layout.names[layout.index(name).flat[0]]
        for layout, name in fields[:count]
    ]
