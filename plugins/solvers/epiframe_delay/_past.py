"""The history of a problem as arrays that compiled code can read, and the record of a run's end."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import epiframe as ef
from epiframe.numerics import map_runs
from epiframe_delay import _ring, _table
from epiframe_delay._equations import Equations
from epiframe_delay._ring import Ring
from epiframe_delay._table import Array, Table

# A function is first sampled on this many pieces, of a dozen points each. A pulse that falls
# between those points cannot be seen.
FIRST_PIECES = 64
_RECENT = np.geomspace(1e-3, 0.14, 48)
# A traced run fails if its delays reach this many times as far back as the model's own.
TRACED_MARGIN = 4.0
# The record travels in a result's attributes, which are no place for more numbers than this.
LARGEST_RECORD = 1_000_000
# Stands in for a span of 0.
_NO_TIME = 1e-100


class Past(NamedTuple):
    """What came before the start. With neither table, the start is held constant.

    `states` tabulates a history, except for the states marked `held`. `sources` tabulates the
    delays' sources as an earlier run had them, under that run's parameters.
    """

    states: Table | None = None
    held: Array = None
    sources: Table | None = None

    @property
    def table(self) -> Table | None:
        return self.states if self.sources is None else self.sources

    def earliest(self) -> Array:
        if self.table is None:
            return -jnp.inf
        return jnp.min(jnp.where(jnp.isfinite(self.table.breaks), self.table.breaks, jnp.inf))

    def at(self, t: Array, initial: Array) -> tuple[Array, Array]:
        """The states at times `t`, and the sources if they are on record (or else None)."""
        states = jnp.broadcast_to(initial, (len(t), len(initial)))
        if self.table is None:
            return states, None
        values = _table.evaluate(self.table, _table.locate(self.table, t), t)
        if self.sources is None:
            padding = (0, len(initial) - len(self.held))  # for the parameters that events set
            values = jnp.pad(values, [(0, 0), padding])
            return jnp.where(
                jnp.pad(self.held, padding, constant_values=True), states, values
            ), None
        return states, values


def is_traced(problem: ef.Problem) -> bool:
    return any(isinstance(value, jax.core.Tracer) for value in vars(problem).values())


def sample(history: ef.History | None, reach: float, rtol: float) -> Past:
    """The history over the last `reach` of time before its start."""
    if history is None or history.held.all():
        return Past()
    start = history.start
    # Even a lag of 0 reads the history once, as the limit from the left.
    first = start - max(reach, 1e3 * _table.resolution(start, _NO_TIME))
    history.require(start - reach)
    first = max(first, history.earliest)
    if first >= start:
        return Past()
    knots = history.knots[(history.knots > first) & (history.knots < start)]
    edges = np.linspace(first, start, 2 if len(history.knots) else FIRST_PIECES + 1)
    if not len(history.knots):  # A chain looks far back, but weighs the recent past most.
        edges = np.append(edges, start - (start - first) * _RECENT)
    function = history.sources if history.recorded else history.states
    try:
        table = _table.padded(_table.tabulate(function, np.union1d(edges, knots), rtol))
    except _table.TooRough:
        raise ef.InputError(
            f"The history cannot be resolved between t = {first:g} and {start:g}: it is noisy, or "
            "has too much detail. Give a piecewise smooth function of t, or a larger rtol=."
        ) from None
    return Past(sources=table) if history.recorded else Past(table, history.held)


def sample_generously(history: ef.History, reach: float, rtol: Array) -> Past:
    """The history for a traced run, whose delays may be longer than the model's own `reach`."""
    rtol = 0.0 if isinstance(rtol, jax.core.Tracer) else rtol
    with jax.ensure_compile_time_eval():
        try:
            return sample(history, TRACED_MARGIN * reach, rtol)
        except ef.InputError:
            return recall(history, reach) or sample(history, reach, rtol)


def recall(history: ef.History | None, reach: float) -> Past | None:
    """The past from the record that an earlier run left, if there is one and it is long enough."""
    if history is None or not {"breaks", "series"} <= history.memory.keys():
        return None
    breaks = history.memory["breaks"]
    series = history.memory["series"]
    shape = len(breaks) - 1, _table.TERMS, history.model.system.delays.size
    first = history.start - reach
    if series.size != np.prod(shape) or breaks[0] > first + _table.resolution(first, history.start):
        return None
    return Past(sources=_table.padded(Table(breaks, series.reshape(shape))))


def record(problem: ef.Problem, past: Past, ring: Ring, reach: float) -> dict[str, np.ndarray]:
    """The sources over the last `reach` of a finished run, for a later run to `recall`.

    The sources are kept and not the states, because a later run may have other parameters.
    """
    system = problem.system
    start = problem.times[0]
    end = problem.times[-1]
    first = end - max(reach, 1e3 * _table.resolution(end, end - start))
    count = int(ring.count)
    capacity = len(ring.rows)
    rows = ring.rows[np.arange(max(count - capacity + 1, 0), count) % capacity]
    table = None if past.table is None else _table.unpadded(past.table)

    def sources(t: np.ndarray) -> np.ndarray:
        step = np.maximum(np.searchsorted(rows[:, 0], t, side="right") - 1, 0)
        states = _ring.interpolate(rows[step], np.maximum(t, start))
        old = t < start
        size = system.states.size
        states[old] = np.r_[problem.y0[:size], system.events.first_held(problem.theta)]
        if table is not None and past.sources is None:
            states[old, :size] = np.where(past.held, states[old, :size], _table.at(table, t[old]))
        runs = t, states, np.broadcast_to(problem.theta, (len(t), len(problem.theta)))
        values = map_runs(Equations.sources, [Equations(problem.rates)], [], runs)
        if table is not None and past.sources is not None:
            values[old] = _table.at(table, t[old])
        return values

    edges = [
        [start],
        rows[:, 0],
        system.jumps(problem.theta),
        () if table is None else table.breaks,
    ]
    inner = np.unique(np.concatenate(edges))
    try:
        found = _table.tabulate(
            sources, np.r_[first, inner[(inner > first) & (inner < end)], end], problem.rtol
        )
    except _table.TooRough:
        return {}
    if found.series.size > LARGEST_RECORD:
        return {}
    return {"breaks": found.breaks, "series": found.series.ravel()}
