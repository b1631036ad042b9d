"""The method of steps as a solver, for any model with a fixed lag."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import epiframe as ef
from epiframe.numerics import compile_loop, map_runs, require_memory
from epiframe_delay import _past, _ring, _stages, _table
from epiframe_delay._equations import Equations, chains
from epiframe_delay._march import RING_FULL, SOURCE_SLIDES, Inputs, Outcome, Settings, march
from epiframe_delay._past import Past
from epiframe_delay._table import Array

# How many steps may fall within the longest lag. A run that needs more is repeated with a larger
# ring; a traced run cannot be, so it starts with one.
CAPACITY = 2**12
TRACED_CAPACITY = 2**14
GROWTH = 16
# The switches on the time that a traced run has room for.
TRACED_JUMPS = 255

_SLIDES = (
    "The path slides along a switch that is in the source of a fixed lag, which this method cannot "
    "follow. Give that Delay stages=, or replace the switch by a steep jnp.tanh."
)

_march_one = compile_loop(march, 2)


class MethodOfSteps(ef.Solver):
    differentiable = True
    features = ("lags", "chains", "varying", "events")

    def __init__(self, priority: float, summary: str, stiff: bool = False) -> None:
        self.priority = priority
        self.__doc__ = summary
        self.stiff = self._identity = stiff

    def accepts(self, system: ef.System) -> bool:
        return "lags" in system.features

    def solve(self, problem: ef.Problem) -> ef.Solution:
        if not _past.is_traced(problem):
            return solve_as_batch(self, problem)
        equations = Equations(problem.rates)
        history = problem.history
        past = Past()
        if history is not None:
            reach = float(_longest_lags(equations, history.model.theta[None])[0])
            past = _past.sample_generously(history, reach, problem.rtol)
        y0, atol = _stages.expand(problem)
        oldest = problem.times[0] - jnp.max(equations.lags(problem.theta))
        table = problem.system.jump_table(oldest, problem.times[-1], problem.theta, TRACED_JUMPS)
        jumps = jnp.concatenate([table, _own_jumps(problem, past)])
        # Sorting by rank, because a call to XLA's sort would keep the caller's loop from fusing.
        index = np.arange(len(jumps))
        before = (jumps < jumps[:, None]) | (jumps == jumps[:, None]) & (index < index[:, None])
        jumps = jnp.sum(jnp.where(jnp.sum(before, axis=1) == index[:, None], jumps, 0), axis=1)
        settings = Settings(
            self.stiff, TRACED_CAPACITY, problem.keep_delayed, problem.keep_stages, False
        )
        run = problem.theta, y0, atol, jumps
        found = _march_one(equations, settings, _inputs(problem, past), *run)
        status = jnp.where(
            (found.status < 0) | jnp.isfinite(table[-1]), ef.Solution.FAILED, found.status
        )
        return _solution(problem, found._replace(status=status))

    def solve_batch(self, problem: ef.Problem) -> ef.Solution:
        equations = Equations(problem.rates)
        count = len(problem.y0)
        reach = float(_longest_lags(equations, problem.theta).max())
        past = _past.recall(problem.history, reach)
        past = past or _past.sample(problem.history, reach, problem.rtol)
        y0, atol = _stages.expand(problem)
        own = np.tile(_own_jumps(problem, past), (count, 1))
        table = problem.system.all_jumps(problem.times[0] - reach, problem.times[-1], problem.theta)
        jumps = np.sort(np.hstack([table, own]))

        inputs = _inputs(problem, past)
        runs = (problem.theta, y0, atol, jumps)
        keep = problem.keep_memory and count == 1
        settings = Settings(self.stiff, CAPACITY, problem.keep_delayed, problem.keep_stages, keep)
        found = map_runs(march, [equations, settings], [inputs], runs)
        while len(full := np.flatnonzero(found.status == RING_FULL)):
            settings = settings._replace(capacity=GROWTH * settings.capacity)
            require_memory(
                3 * 8.0 * settings.capacity * _ring.width(problem.system.states.size),
                "The steps within the longest lag",
                "Use a larger rtol=, or a shorter lag.",
            )
            again = map_runs(march, [equations, settings], [inputs], [x[full] for x in runs])
            found = again if len(full) == count else _merged(found, full, again)

        memory = {}
        if keep and found.status[0] == ef.Solution.OK:
            ring = jax.tree.map(lambda leaf: leaf[0], found.ring)
            memory = _past.record(problem.take(0), past, ring, reach)
            if chains(problem.system):
                memory |= _stages.record(problem, found.y_stop[0])
        reasons = dict.fromkeys(np.flatnonzero(found.status == SOURCE_SLIDES).tolist(), _SLIDES)
        found.status[list(reasons)] = ef.Solution.FAILED
        return replace(_solution(problem, found), memory=memory, reasons=reasons)


def solve_as_batch(solver: ef.Solver, problem: ef.Problem) -> ef.Solution:
    """One run, by way of the solver's checked and self-correcting path for batches."""
    y0, theta, atol = (np.asarray(x)[None] for x in (problem.y0, problem.theta, problem.atol))
    found = solver.solve_batch(replace(problem, y0=y0, theta=theta, atol=atol))
    names = ("y", "status", "t_stop", "y_stop", "delayed", "stages", "event_times")
    arrays = {name: getattr(found, name) for name in names}
    return replace(found, **{name: x[0] for name, x in arrays.items() if x is not None})


def _longest_lags(equations: Equations, thetas: np.ndarray) -> np.ndarray:
    with jax.ensure_compile_time_eval():
        means = np.asarray(_stages.kernels(equations.system, thetas)[0])
    return means[:, equations.fixed].max(axis=1)


def _own_jumps(problem: ef.Problem, past: Past) -> Array:
    """The start and the jumps of the history, between infinities that pad to a few lengths."""
    found = np.empty(0) if past.table is None else _table.jumps(_table.unpadded(past.table))
    padding = np.full(_table.padded_length(len(found) + 1, 4) - len(found), np.inf)
    xp = jnp if isinstance(problem.times, jax.core.Tracer) else np
    return xp.concatenate([np.r_[-np.inf, found], problem.times[:1], padding])


def _inputs(problem: ef.Problem, past: Past) -> Inputs:
    controls = problem.rtol, problem.max_steps, problem.max_step, problem.may_yield
    return Inputs(problem.times, past, *controls)


def _merged(found: Outcome, rows: np.ndarray, again: Outcome) -> Outcome:
    for whole, part in zip(jax.tree.leaves(found), jax.tree.leaves(again), strict=True):
        whole[rows] = part
    return found


def _solution(problem: ef.Problem, found: Any) -> ef.Solution:
    y_stop = found.y_stop[..., : problem.rates.size]
    delayed = found.delayed if problem.keep_delayed else None
    stages = found.stages if problem.keep_stages else None
    ending = found.status, found.t_stop, y_stop
    return ef.Solution(found.y, *ending, delayed, stages=stages, event_times=found.event_times)
