"""The analysis `outbreak`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

import epiframe as ef
from epiframe.numerics import require_memory
from epiframe_outbreak._chance import follow_by_chance
from epiframe_outbreak._course import SAMPLES, Course, follow
from epiframe_outbreak._first_cases import with_first_cases
from epiframe_outbreak._record import with_record

# Tighter than a simulation's default, because the top of a peak is flat.
_RTOL = 1e-11
_MAX_STEPS = 400_000


@ef.Analysis(features=("lags", "chains", "varying", "events", "chance"))
def outbreak(
    model: ef.Model,
    *,
    initial: Mapping[str, Any] | None = None,
    state: str | Sequence[str] | None = None,
    history: Any = None,
    over: Any = None,
    runs: int | None = None,
    seed: int = 0,
    solver: str | ef.Solver | None = None,
    rtol: float | None = None,
    max_steps: int | None = None,
) -> xr.Dataset:
    """Follow one epidemic from its start to its end.

    Args:
        model: A model with infected states.
        initial: The whole start, in place of the model's.
        state: The state, or states to add up, whose peak is wanted. By default all the infected.
        history: The past of a delay model, as in `simulate`. By default nobody was infected.
        over: Parameters or starting values to vary.
        runs, seed: For runs with chance, as in `simulate`. Each goes on to its infection's end.
        solver, rtol, max_steps: With `runs`, as in `simulate`. A run that takes more steps than
            `max_steps` is taken never to end; by default that follows the size of the population.

    Returns:
        `peak`, `peak_time`, `final_size` (all new infections), its parts `new_<state>`, and the
        states at the end. All but the first two are NaN if the epidemic never ends. With
        `runs`, also `duration`.
    """
    system = model.system
    system.require_infections("outbreak")
    weights = system.infected.astype(float)
    if state is not None:
        weights[:] = 0
        for name in state if isinstance(state, list | tuple) else [state]:
            weights[system.states.index(name)] = 1  # type: ignore[arg-type]
        if not weights.any():
            raise ef.InputError("`state` names no state.")
    if runs is not None:
        if history is not None:
            raise ef.InputError("Runs with chance take no `history`: they begin at the start.")
        batch = ef.Batch(model, over, initial, runs=runs, seed=seed)
        course, duration = follow_by_chance(batch, weights, solver, rtol, max_steps)
        result = _result(batch, course, weights)
        result.add("duration", [], duration, "time until the infection is gone", "{time}")
        return result.finish(course.status)
    if seed or any(option is not None for option in (solver, rtol, max_steps)):
        raise ef.InputError("In outbreak, `seed`, `solver`, `rtol` and `max_steps` go with `runs`.")
    if system.events:
        model = with_record(model, weights)
    past = None
    if history is not None or system.delays.size:
        nobody = dict.fromkeys(np.array(system.states.names)[system.infected], 0)
        past = ef.History.before(model, nobody if history is None else history, initial)
    batch = ef.Batch(past.model, over) if past else ef.Batch(model, over, initial)
    needed = 32.0 * batch.size * SAMPLES * (len(weights) + system.infected.sum() + 1)
    require_memory(needed, f"Following {batch.size:,} epidemics", "Use ef.sweep.")
    start = past.start if past else 0.0
    options: dict[str, Any] = {"rtol": _RTOL, "max_steps": _MAX_STEPS, "history": past}
    problem = batch.problem([start, start + 1], totals="infections", **options)
    in_transit = False
    if past:
        problem, in_transit = with_first_cases(batch, problem, history is None)
    course, reason = follow(batch, problem, weights, in_transit)

    solved = course.status == "ok"
    endless = np.isnan(course.end[:, -1])
    cases = {
        "The epidemic never ends{}: the infection persists or recurs. `final_size` and the states "
        "at the end are NaN.": endless,
        "The infection dies out{}, but some states reach no limit and are NaN.": ~endless
        & np.isnan(course.end[:, : len(weights)][:, ~system.structure.counters]).any(axis=1),
        "There is no peak{}: the path rises for ever, so `peak_time` is NaN, and `peak` is its "
        "limit if it has one.": np.isnan(course.peak_time),
    }
    for message, runs in cases.items():
        if count := int((runs & solved).sum()):
            ef.warn(message.format(f" in {count} of {batch.size} runs" if batch.sizes else ""))

    return _result(batch, course, weights).finish(course.status, reason)


def _result(batch: ef.Batch, course: Course, weights: np.ndarray) -> ef.Result:
    result = ef.Result(batch)
    system = batch.model.system
    states = system.states
    new = np.zeros((batch.size, states.size))
    new[:, system.infected] = course.end[:, states.size :]
    peak_of, units = _summed(system, weights > 0, "peak", "Choose what to count with state=.")
    result.add("peak", [], course.peak, f"peak of {peak_of}", units)
    result.add("peak_time", [], course.peak_time, "time of the peak", "{time}")
    entered = (new > 0).max(axis=0)
    _, units = _summed(system, entered, "final_size", "Its parts are the variables new_<state>.")
    result.add("final_size", [], new.sum(axis=1), "all new infections", units)
    for field in states:
        if system.infected[places := states.index(field.name)].any():
            long_name = f"new infections that entered {field.long_name}"
            result.add(f"new_{field.name}", field.dims, new[:, places], long_name, field.units)
    result.add_states([], course.end[:, : states.size], long_name="{} at the end")
    return result


def _summed(system: ef.System, chosen: np.ndarray, what: str, remedy: str) -> tuple[str, str]:
    """The name and the units of a sum over the chosen elements of the state."""
    states = system.states
    fields = [field for field in states if chosen[states.index(field.name)].any()]
    units = {field.units for field in fields} - {""}
    if len(units) > 1:
        ef.warn(f"`{what}` adds up states in different units: {', '.join(sorted(units))}. {remedy}")
    return " + ".join(field.long_name for field in fields), units.pop() if len(units) == 1 else ""
