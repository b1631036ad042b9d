"""Outbreaks with chance, each followed until its infection is gone."""

from dataclasses import replace
from typing import Any

import numpy as np

import epiframe as ef
from epiframe_outbreak._course import Course

_NEVER = 1e300
# An outbreak that ends takes a few steps for each member of the population and each stage.
_STEPS_EACH = 20
_FEWEST_STEPS = 1e6


def follow_by_chance(
    batch: ef.Batch, weights: np.ndarray, solver: Any, rtol: float | None, max_steps: int | None
) -> tuple[Course, np.ndarray]:
    """The course of each run, and its duration."""
    system = batch.model.system
    problem = batch.problem([0, 1], totals="infections", rtol=rtol, max_steps=max_steps)
    if max_steps is None:
        volumes = system.structure.flows and system.reactions.volumes
        population = (
            (batch.y0 * (np.asarray(volumes(problem.theta[0])) if volumes else 1)).sum(axis=1).max()
        )
        each = _STEPS_EACH + 2 * sum(stages or 0 for stages in system.stages)
        # A power of ten, so that the chunks of a sweep seldom differ in it.
        problem = replace(
            problem, max_steps=int(10 ** np.ceil(np.log10(max(each * population, _FEWEST_STEPS))))
        )
    paths = batch.solve(
        replace(problem, times=np.array([0, _NEVER]), max_step=np.inf, peak_of=weights), solver
    )
    if paths.course is None:
        raise ef.InputError("This solver does not follow outbreaks: it gives no `Solution.course`.")
    peak, peak_time, duration = paths.course.T
    endless = np.isnan(duration) & (paths.status == "ok")
    if endless.any():
        ef.warn(
            "In some runs the infection persists, or outlasts `max_steps`. Their `final_size`, "
            "`duration` and states are NaN, so a mean of the others is that of the short ones."
        )
    end = paths.y[:, -1, : system.states.size + system.infected.sum()]
    return Course(peak, peak_time, np.where(endless[:, None], np.nan, end), paths.status), duration
