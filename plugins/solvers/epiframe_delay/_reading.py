"""The delayed terms within one step, read from the history, the stored steps or the step itself."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from epiframe.numerics import Switching
from epiframe_delay import _ring
from epiframe_delay._equations import Equations
from epiframe_delay._past import Past
from epiframe_delay._ring import Ring
from epiframe_delay._table import Array

# A step cut to the length of a lag must not count as longer than it through rounding.
_SAME_LENGTH = 1 + 1e-9


class Run(NamedTuple):
    """What the steps of a run share. `jumps` is sorted, holds `start` and is padded with ±inf.

    Times closer than `blur` count as one. `initial` is what the ring remembers of the start.
    """

    equations: Equations
    theta: Array
    lags: Array
    discounts: Array
    start: Array
    initial: Array
    past: Past
    jumps: Array
    blur: Array
    switching: Switching | None
    modes: Any
    triggers: Any


class Step(NamedTuple):
    """One attempt at a step.

    `last_jump` and `next_jump` enclose the present, then what each lag reads. `cursors` and
    `window` say where in the ring each lag reads.
    """

    t: Array
    h: Array
    y: Array
    ring: Ring
    cursors: Array
    window: Array
    last_jump: Array
    next_jump: Array


class Reading(NamedTuple):
    """All that the rates need at one instant of a step and that does not depend on the step."""

    fraction: Array
    time: Array
    lagged_time: Array
    stored: Array
    inside: Array
    lagged_fraction: Array
    short: Array
    recorded: Array
    in_history: Array


def in_history(run: Run, step: Step) -> Array:
    return step.next_jump[1:] <= run.start


def short_lags(run: Run, step: Step) -> Array:
    """The lags that reach into the step itself."""
    return (run.lags * _SAME_LENGTH < step.h + run.blur) & ~in_history(run, step)


def read(run: Run, step: Step, fraction: Array) -> Reading:
    """Look up the past for the instant at `fraction` of the step."""
    time = step.t + fraction * step.h
    # Both ends of a step may lie on a discontinuity. Times are nudged to the step's own side.
    inset = jnp.minimum(run.blur, step.h / 2)
    clocks = jnp.concatenate([jnp.zeros(1), run.lags])
    nudged = jnp.clip(time, step.t + inset, step.t + step.h - inset) - clocks
    nudged = jnp.maximum(nudged, step.last_jump + run.blur)
    nudged = jnp.minimum(nudged, step.next_jump - run.blur)
    times = with_value(time - clocks, nudged)
    earlier = times[1:]

    before = in_history(run, step)
    stored = _ring.evaluate(step.ring, _ring.locate(step.cursors, step.window, earlier), earlier)
    held, recorded = run.past.at(jnp.where(before, earlier, run.start), run.initial)

    inside = ~before & ((earlier > step.t) | (step.ring.count == 0))
    offset = jnp.where(inside, earlier - step.t, 0.0)
    return Reading(
        fraction=fraction,
        time=times[0],
        lagged_time=earlier,
        stored=jnp.where(before[:, None], held, stored),
        inside=inside,
        lagged_fraction=offset / jnp.maximum(step.h, 1e3 * run.blur),
        short=short_lags(run, step),
        recorded=None if recorded is None else _own_lag(run, recorded),
        in_history=before,
    )


def read_all(run: Run, step: Step, fractions: np.ndarray) -> Reading:
    return jax.vmap(lambda fraction: read(run, step, fraction))(fractions)


def lagged(run: Run, reading: Reading, y: Array, quartic: Array) -> Array:
    """The lagged terms, where the state is `y` and `quartic` is the best guess at this step."""
    y = run.equations.remembered(y)
    quartic = run.equations.remembered(quartic)
    own = _ring.horner(quartic, reading.lagged_fraction)
    states = jnp.where(reading.inside[:, None], own, reading.stored)
    # A short lag takes only its difference from the present from the guess. As the lag shrinks
    # the guess drops out, and the method becomes the one for the ordinary equation.
    drift = y - _ring.horner(quartic, reading.fraction)
    states = states + jnp.where(reading.short[:, None], drift, 0.0)
    at_each_lag = jax.vmap(run.equations.sources, (0, 0, None))
    sources = _own_lag(run, at_each_lag(reading.lagged_time, states, run.theta))
    if reading.recorded is not None:
        sources = jnp.where(reading.in_history[run.equations.lag_of], reading.recorded, sources)
    return run.discounts * sources


def rate(run: Run, reading: Reading, y: Array, quartic: Array) -> Array:
    point = reading.time, y, run.theta, lagged(run, reading, y, quartic)
    return run.switching.rates(run.modes, *point) if run.switching else run.equations(*point)


def point_at(run: Run, step: Step, quartic: Array, fraction: Array) -> tuple[Array, ...]:
    """What the equations take at a `fraction` of a step whose dense output is `quartic`."""
    reading = read(run, step, fraction)
    y = _ring.horner(quartic, fraction)
    return reading.time, y, run.theta, lagged(run, reading, y, quartic)


def with_value(x: Array, value: Array) -> Array:
    """`value`, with the derivative of `x`."""
    return jax.lax.stop_gradient(value) + (x - jax.lax.stop_gradient(x))


def _own_lag(run: Run, sources: Array) -> Array:
    """From every source at every lag, each source at its own."""
    lag_of = run.equations.lag_of
    return sources[0] if len(sources) == 1 else sources[lag_of, np.arange(len(lag_of))]
