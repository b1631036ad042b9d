"""The solvers `gillespie` and `tau_leap`."""

from dataclasses import fields, replace
from typing import Any

import jax
import numpy as np

import epiframe as ef
from epiframe.numerics import cores, map_runs
from epiframe_stochastic import _driver
from epiframe_stochastic._imports import quiet_after
from epiframe_stochastic._network import Network


class Stochastic(ef.Solver):
    features = ("chains", "varying", "events", "chance")

    def __init__(self, leaps: bool, priority: float, summary: str) -> None:
        self._leaps = leaps
        self.priority = priority
        self.__doc__ = summary

    def solve(self, problem: ef.Problem) -> ef.Solution:
        rows: dict[str, Any] = {
            name: np.asarray(getattr(problem, name))[None]
            for name in ("y0", "theta", "atol", "seeds")
        }
        found = self.solve_batch(replace(problem, **rows))
        own = {field.name: getattr(found, field.name) for field in fields(found)}
        return replace(found, **{n: x[0] for n, x in own.items() if isinstance(x, np.ndarray)})

    def solve_batch(self, problem: ef.Problem) -> ef.Solution:
        if problem.history is not None:
            raise ef.InputError(
                "Runs with chance take no `history`. Whoever is in a delay has just entered it."
            )
        network = Network.of(problem)
        counts = network.start(problem.y0, problem.theta)
        followed = problem.peak_of is not None
        quiet = np.zeros(len(counts))
        if followed:
            quiet = quiet_after(network, problem.times[0], counts, problem.theta)
        limits = problem.rtol, problem.max_step, problem.max_steps
        controls = _driver.Controls(problem.times, *limits, problem.peak_of)
        runs = counts, problem.theta, problem.seeds, quiet
        parts = []
        # A fault that all runs have is told after the first few.
        for rows in (slice(cores()), slice(cores(), None))[: 1 + (len(counts) > cores())]:
            parts.append(
                map_runs(_driver.run, [network, self._leaps], [controls], [x[rows] for x in runs])
            )
            _check(network, parts[-1], problem)
        found = jax.tree.map(lambda *x: np.concatenate(x), *parts)
        y = found.y.swapaxes(1, 2)
        status = np.where(followed & (found.status == ef.Solution.MAX_STEPS), 0, found.status)
        optional = {"event_times": found.event_times, "course": found.course}
        return ef.Solution(y, status, found.t_stop, y[:, -1], found.delayed, **optional)


def _check(network: Network, found: _driver.Found, problem: ef.Problem) -> None:
    """The runs that remained would be a biased sample, so one such fault is an error."""
    spent = (found.status == ef.Solution.MAX_STEPS) & (problem.peak_of is None)
    for row in np.flatnonzero(spent | (found.status >= _driver.NEGATIVE))[:1]:
        status, culprit = int(found.status[row]), int(found.culprit[row])
        when = f"t = {found.t_stop[row]:.6g}"
        if status == _driver.NEGATIVE:
            raise ef.ComputeError(
                f"The rate of {network.titles[culprit]} is negative or not finite after {when}. "
                "With chance, each flow goes one way: write the way back as another."
            )
        if status == _driver.EMPTY:
            raise ef.ComputeError(
                f"At {when}, {network.titles[culprit]} takes more than its source holds. Its rate "
                "must be 0 when that is empty, as that of a pair is with x*(x - 1)."
            )
        if status == _driver.BY_EVENT:
            names = network.system.states.names
            name = names[culprit] if culprit < len(names) else "a value"
            raise ef.ComputeError(f"At {when}, an event makes {name} negative or not finite.")
        raise ef.ComputeError(
            f"A run has taken {problem.max_steps:,} steps by {when}. Its counts may grow without "
            "bound; if they are only large, use solver='tau_leap', or raise max_steps=.",
            "max_steps",
        )
