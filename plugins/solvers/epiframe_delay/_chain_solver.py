"""A solver for models whose delays all have stages: it hands the chains to an ordinary solver."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import epiframe as ef
from epiframe.numerics import map_runs
from epiframe_delay import _past, _stages
from epiframe_delay._equations import Equations
from epiframe_delay._steps import solve_as_batch
from epiframe_delay._table import Array

# A batch is solved in blocks of this many numbers, so that stages that are not kept never fill
# the memory.
BLOCK_VALUES = 20_000_000


class LinearChain(ef.Solver):
    features = ("chains", "varying", "events")

    def __init__(self, inner: ef.Solver, priority: float, summary: str) -> None:
        self._inner = inner
        self.priority = priority
        self.__doc__ = summary
        self.differentiable = inner.differentiable
        self.stiff = inner.stiff

    def accepts(self, system: ef.System) -> bool:
        return "chains" in system.features

    def solve(self, problem: ef.Problem) -> ef.Solution:
        if not _past.is_traced(problem):
            return solve_as_batch(self, problem)
        found = self._inner.solve(expanded := _expanded(problem))
        delayed = _delayed(expanded.rates, problem.times, found.y, problem.theta)
        return ef.Solution(**_fields(problem, found, delayed, jnp))

    def solve_batch(self, problem: ef.Problem) -> ef.Solution:
        expanded = _expanded(problem)
        blocks = []
        count, size = expanded.y0.shape
        rows = max(BLOCK_VALUES // (len(problem.times) * size), 1)
        for first in range(0, count, rows):
            block = expanded.take(slice(first, first + rows))
            found = self._inner.solve_batch(block)
            arguments = [block.rates], [block.times], [found.y, block.theta]
            delayed = map_runs(_delayed, *arguments) if problem.keep_delayed else None
            blocks.append(_fields(problem, found, delayed, np))
        fields: dict[str, Any] = {
            name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]
        }
        keep = problem.keep_memory and count == 1
        memory = _stages.record(problem, found.y[0, -1]) if keep else {}
        return ef.Solution(**fields, memory=memory)


def _expanded(problem: ef.Problem) -> Any:
    y0, atol = _stages.expand(problem)
    equations: Any = Equations(problem.rates)
    return replace(problem, rates=equations, y0=y0, atol=atol, history=None)


def _delayed(equations: Equations, times: Array, y: Array, theta: Array) -> Array:
    return jax.vmap(equations.delayed, (0, 0, None))(times, y, theta)


def _fields(problem: ef.Problem, found: ef.Solution, delayed: Array, xp: Any) -> dict[str, Any]:
    """The fields of a Solution, with the stages taken out of `y`."""
    size = problem.rates.size
    fields = {
        "y": xp.array(found.y[..., :size]),
        "status": found.status,
        "t_stop": found.t_stop,
        "y_stop": found.y_stop[..., :size],
        "rebound": found.rebound[..., :size],
    }
    fields |= {} if delayed is None else {"delayed": delayed}
    fields |= {} if found.event_times is None else {"event_times": found.event_times}
    return fields | ({"stages": found.y[..., size:]} if problem.keep_stages else {})
