"""The analysis `bifurcation_curve`: a special point followed in two parameters."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import xarray as xr

import epiframe as ef
from epiframe.numerics import whole_number

from . import _plots
from ._arclength import is_feasible, trace
from ._inputs import Start, read_ranges, read_start
from ._loci import NO_FREQUENCY, UNFOLDED, CrossingCurve, FoldCurve, HopfCurve
from ._problem import Lost, Point, solve_point
from ._setup import START_REACH, Guess, Setup, small_algebra
from ._table import SteadyTable

Curve = FoldCurve | CrossingCurve | HopfCurve

_CURVES: dict[str, type[Curve]] = {
    "fold": FoldCurve,
    "hopf": HopfCurve,
    "transcritical": CrossingCurve,
    "pitchfork": CrossingCurve,
}
# At its own parameters, a start that has to move further than this is some other kind of point.
_SAME_START = 1e-3
_WANTED = "a fold, transcritical, pitchfork or Hopf row of a diagram, as in ds.isel(point=k)"


@ef.Analysis(plot=_plots.locus, rows="point", features=("lags", "chains"))
@small_algebra()
def bifurcation_curve(
    model: ef.Model,
    start: xr.Dataset,
    params: Mapping[str, tuple[float, float]],
    *,
    within: Mapping[str, tuple[float | None, float | None]] | None = None,
    max_points: int = 5000,
) -> xr.Dataset:
    """The curve in two parameters along which a fold, a Hopf point or a branch point persists.

    From the transcritical point of a disease-free branch, this is the curve R0 = 1.

    Args:
        model: A model with constant parameters. It may have delays of either kind.
        start: One special row of `continuation`, or any row of an earlier curve. From a cusp it
            follows the fold curve, and from a Bogdanov-Takens point the other curve through it.
        params: The two parameters, each with its range (lower, upper).
        within: Ranges of states to keep to, in place of the bounds that the model declares.
        max_points: The most steps in one direction.

    Returns:
        Along `point`: both parameters, the states and outputs, `bifurcation`, `frequency`,
        `lyapunov_coefficient`, `reproduction_number`, `converged` and `end_reason`. The attribute
        `curve` says which kind it is.
    """
    if not isinstance(params, Mapping) or len(params) != 2:
        raise ef.InputError(
            "`params` must map two parameters to their bounds, as in "
            f"{{'beta': (0, 1), 'gamma': (0.1, 0.5)}}, but is {params!r:.80}."
        )
    ranges = read_ranges(model, params, "params")
    names = list(params)
    max_points = whole_number("`max_points`", max_points, 1)
    begun = read_start(model, start, names, ranges, _WANTED)
    kind = _kind_of_curve(begun)

    setup, (x,) = Setup.from_start(begun, begun.states()[None], names, ranges, within)
    problem = _CURVES[kind](setup.field, setup.region)
    guess = x, begun.number("frequency")

    def nearby(guess: Guess) -> Guess:
        point = _nearest_point(problem, *guess, START_REACH)
        return problem.place(point.u), point.facts.get("frequency", 0.0)

    try:
        if begun.changed():
            guess = setup.carry(begun, guess, nearby)
        first = _nearest_point(problem, *guess, _SAME_START)
    except Lost:
        first = None
    if first is None or not is_feasible(problem, first):
        raise begun.refusal(f"a simple {kind} point")
    branch = trace(problem, problem.at_bound(first), max_points)
    if UNFOLDED in branch.reasons:
        raise ef.ComputeError(
            f"The {kind} point does not persist as {' and '.join(names)} vary: its two branches "
            "come apart. Run `continuation` at a nearby value, and follow a fold that it finds.",
            "unfolded",
        )
    if kind == "hopf":
        before, after = (
            NO_FREQUENCY if point.label == "bogdanov_takens" else reason
            for point, reason in zip(
                (branch.points[0], branch.points[-1]), branch.reasons, strict=True
            )
        )
        branch.reasons = before, after

    table = SteadyTable(setup, [branch], begun.inherited)
    table.add_steady_states()
    return table.finish(names[1:], setup.field.scale, curve=kind)


def _kind_of_curve(start: Start) -> str:
    other = "fold" if start.ds.attrs.get("curve") == "hopf" else "hopf"
    kind = {"cusp": "fold", "bautin": "hopf", "bogdanov_takens": other}.get(start.kind, start.kind)
    if kind not in _CURVES or "phase" in start.ds.dims:
        found = (
            "a cycle" if "phase" in start.ds.dims else f"a {kind}" if kind else "an ordinary one"
        )
        raise ef.InputError(
            f"`start` must be {_WANTED}, but is {found}. Choose a row of `continuation` where "
            "`bifurcation` is not empty."
        )
    return kind


def _nearest_point(problem: Curve, x: np.ndarray, frequency: float, reach: float) -> Point:
    """The point of the curve nearest to x, from the best conditioned of the problem's guesses."""
    try:
        guesses = [
            (u, frame, problem.linearise(u, frame)) for u, frame in problem.starts(x, frequency)
        ]
        u, frame, linear = max(
            guesses, key=lambda g: np.linalg.norm(g[2].jacobian * g[1].scale, -2)
        )
    except np.linalg.LinAlgError:
        raise Lost from None
    return solve_point(problem, u, frame, frame.normal(linear.tangent(frame)), reach)
