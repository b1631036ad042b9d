"""The `optimal_control` analysis: check the arguments, search, and label the answer."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

import epiframe as ef
from epiframe.numerics import recording, whole_number
from epiframe_control._plot import plot_control
from epiframe_control._problem import Problem
from epiframe_delay import linear_chain

_MOST_STARTS = 1000


@ef.Analysis(plot=plot_control, features=["chains", "varying"])
def optimal_control(
    model: ef.Model,
    *,
    time: Any,
    controls: Mapping[str, tuple[Any, Any]],
    cost: Any = None,
    final_cost: Any = None,
    caps: Mapping[str, Any] | None = None,
    constraint: Any = None,
    budgets: Mapping[Any, float] | None = None,
    initial: Mapping[str, Any] | None = None,
    starts: int = 3,
) -> xr.Dataset:
    """The policy of least cost. It is a local optimum, the best of those from several starts.

    Args:
        model: A model with no fixed lag and no event.
        time: Times or dates, between which the controls are constant.
        controls: The range `(low, high)` of each parameter that the policy sets.
        cost: A rate to integrate, as text or a function of `(t, y, p)`.
        final_cost: Likewise, a cost at the last time.
        caps: Upper limits on states or outputs, along the whole path.
        constraint: In place of `caps`, values that must stay at or below 0.
        budgets: For each rate, a limit on its integral.
        initial: The whole start, in place of the model's.
        starts: How many first guesses to try.

    Returns:
        The `cost`, and the checks `converged`, `feasible` and `violation`. Along `time`: the
        controls, the states, `costate_<state>` and `uncontrolled_<state>`.
    """
    from epiframe_control._search import search  # It loads CasADi.

    starts = whole_number("starts", starts, 1, _MOST_STARTS)
    model = ef.Batch(model, initial=initial).model
    given = model.arguments.get("initial_time")
    if staged := "chains" in model.system.features:
        model = linear_chain(model)
    problem = Problem(model, time, controls, (cost, final_cost), caps, constraint, budgets)
    if given is not None and not np.array_equal(given, problem.keys[0]):
        raise ef.InputError(
            f"The model starts at {given}, and `time` does not. Simulate it up to your first "
            "time, and pass that row as initial=."
        )
    with recording(quiet=True):  # What the guesses' paths warn of is not about the answer.
        answer = search(problem, starts, staged)
    overshoot = problem.overshoot(answer.path)
    if not answer.feasible:
        broken = zip(problem.titles, overshoot, strict=True)
        ef.warn(
            (
                "No policy was found within the limits"
                if answer.doubts
                else "The problem is infeasible"
            )
            + ": the nearest policy exceeds "
            + " and ".join(
                f"{title} by {excess:.4g}" for title, excess in broken if not excess <= 0
            )
            + ". The result holds that policy. Ease the limits, or widen the controls."
        )
    if answer.doubts:
        ef.warn(f"The optimal control did not converge: {'; '.join(answer.doubts)}.")

    result = ef.Result(model)
    dated = problem.keys.dtype.kind == "M"
    dims = [result.axis("time", problem.keys, "time", "" if dated else "{time}")]
    rows = np.searchsorted(answer.mesh, problem.times)
    policy = answer.optimum.policy
    held = np.vstack([policy, policy[-1]])
    states = answer.path.states[rows]
    problem.start = problem.base.y0[0]
    with recording(quiet=True):
        alone = problem.path(np.broadcast_to(problem.own, policy.shape), answer.mesh)
    result.add("cost", [], answer.path.cost, "cost, at a local optimum")
    result.add("uncontrolled_cost", [], alone.cost, "cost with the model's own parameters")
    result.add("converged", [], answer.feasible and not answer.doubts, "a simulation agrees")
    result.add("feasible", [], answer.feasible, "the policy keeps the limits")
    result.add("violation", [], overshoot.max(initial=0), "largest excess over a limit")
    result.add_states(dims, states)
    if model.system.outputs.size:
        result.add_outputs(dims, problem.outputs(states, held))
    for name, values in problem.by_control(held).items():
        result.add_parameter(name, dims, values)
    costates = answer.optimum.costates[rows] if answer.feasible else np.nan * states
    result.add_states(dims, costates, "costate_{}", "cost of one more {}")
    result.add_states(dims, alone.states[rows], "uncontrolled_{}", "{}, without control")
    tried = [result.axis("start", np.arange(starts), "first guess")]
    result.add("start_cost", tried, answer.costs, "cost of the optimum from each first guess")
    if problem.budgets:
        each = [result.axis("budget", problem.budget_names, "budget")]
        result.add("spent", each, answer.path.spent, "integral that the budget limits")
    ds = result.finish()
    for name in controls:
        ds[name].attrs |= {"control": name, "along": dims[0]}
    for name in model.states:
        ds[result.name(f"costate_{name}")].attrs.pop("units", None)
    return ds
