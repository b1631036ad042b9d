"""The analysis `outbreak`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

import epiframe as ef
from epiframe._numerics import require_memory
from epiframe_outbreak._course import SAMPLES, follow

# Tighter than a simulation's default, because the top of a peak is flat.
_RTOL = 1e-11
_MAX_STEPS = 400_000


@ef.Analysis()
def outbreak(
    model: ef.Model,
    *,
    initial: Mapping[str, Any] | None = None,
    state: str | Sequence[str] | None = None,
    over: Any = None,
) -> xr.Dataset:
    """Follow one epidemic from t = 0 to its end.

    Args:
        model: A model with infected states.
        initial: The whole start, in place of the model's.
        state: The state, or states to add up, whose peak is wanted. By default all the infected.
        over: Parameters or starting values to vary.

    Returns:
        `peak`, `peak_time`, `final_size` (all new infections) and the states at the end. The last
        two are NaN if the epidemic never ends.
    """
    batch, system = ef.Batch(model, over, initial), model.system
    system.require_infections("outbreak")
    weights = system.infected.astype(float)
    if state is not None:
        weights[:] = 0
        for name in state if isinstance(state, list | tuple) else [state]:
            weights[system.states.index(name)] = 1  # type: ignore[arg-type]
        if not weights.any():
            raise ef.InputError("`state` names no state.")
    needed = 32.0 * batch.size * SAMPLES * (len(weights) + 2)
    require_memory(needed, f"Following {batch.size:,} epidemics", "Use ef.sweep.")
    problem = batch.problem([0, 1], totals="infections", rtol=_RTOL, max_steps=_MAX_STEPS)
    course, reason = follow(batch, problem, weights)

    solved, endless = course.status == "ok", np.isnan(course.end[:, -1])
    cases = {
        "The epidemic never ends{}: the infection persists or recurs. `final_size` and the states "
        "at the end are NaN.": endless,
        "The infection dies out{}, but some states reach no limit and are NaN.": ~endless
        & np.isnan(course.end).any(axis=1),
        "There is no peak{}: the path rises for ever, so `peak_time` is NaN, and `peak` is its "
        "limit if it has one.": np.isnan(course.peak_time),
    }
    for message, runs in cases.items():
        if count := int((runs & solved).sum()):
            ef.warn(message.format(f" in {count} of {batch.size} runs" if batch.sizes else ""))

    result = ef.Result(batch)
    counted = [field for field in system.states if weights[system.states.index(field.name)].any()]
    what = " + ".join(field.long_name for field in counted)
    result.add("peak", [], course.peak, f"peak of {what}", counted[0].units)
    result.add("peak_time", [], course.peak_time, "time of the peak", "{time}")
    result.add("final_size", [], course.end[:, -1], "all new infections", counted[0].units)
    result.add_states([], course.end[:, :-1], long_name="{} at the end")
    return result.finish(course.status, reason)
