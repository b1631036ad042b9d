"""The method of steps for one run: adaptive steps that land on every breakpoint.

The whole run is one JAX loop that can be differentiated in forward mode. Step sizes carry no
derivative, except that a step onto a breakpoint moves with it.

Bellen and Zennaro, Numerical Methods for Delay Differential Equations (2003).
"""

from __future__ import annotations

from functools import partial
from math import comb
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import epiframe as ef
from epiframe.numerics import Switching, Triggers, beside, next_step_size
from epiframe_delay import _breakpoints, _explicit, _implicit, _reading, _reviews, _ring, _table
from epiframe_delay._equations import Equations
from epiframe_delay._past import Past
from epiframe_delay._reading import Run, Step
from epiframe_delay._ring import Ring
from epiframe_delay._table import Array, pick, put

# Beside the statuses of a Solution.
RUNNING = -1
RING_FULL = -2
SOURCE_SLIDES = -3

ORDER = 5
FIRST_STEP = 1e-5  # of the whole span; too small costs a few steps, too large a few rejections
# Steps longer than a lag take several passes, which pays only if they are this much longer.
WORTH_OVERLAP = 3.0
# A run is handed to the implicit method once this many more steps were stiff than not, and the
# steps still to come would cost more than the implicit method's far dearer ones.
STIFF_RUN = 30
STIFF_STEPS_TO_COME = 20_000
# A run has room for one event that is still on its way through the lags, to this many stored steps.
STEPS_PER_EVENT = 64
# The last step's polynomial predicts the next, if that is at most this many times as long.
MOST_EXTRAPOLATION = 5.0
_SHIFT = np.array([[comb(j, i) for j in range(5)] for i in range(5)], float)


class Settings(NamedTuple):
    """The choices that shape the compiled loop."""

    implicit: bool
    capacity: int
    keep_delayed: bool
    keep_stages: bool
    keep_ring: bool


class Inputs(NamedTuple):
    """What all runs of a batch share."""

    times: Array
    past: Past
    rtol: Array
    max_steps: Array
    max_step: Array
    may_yield: Array


class Outcome(NamedTuple):
    """The run got as far as `t_stop`, and the paths are NaN beyond. `y_stop` has the stages too."""

    y: Array
    delayed: Array
    stages: Array
    status: Array
    t_stop: Array
    y_stop: Array
    ring: Ring | None
    event_times: Array


class _Loop(NamedTuple):
    t: Array
    y: Array
    h: Array  # the step that error control asks for
    last: Array  # the last accepted step's quartic, and its length
    last_h: Array
    ring: Ring
    cursors: Array
    pointers: Array
    written: Array
    outputs: Array
    attempts: Array
    stiff_run: Array
    status: Array
    modes: Any  # of the switches on the state
    agenda: Any
    jumps: Array  # if events add to them


def march(
    equations: Equations,
    settings: Settings,
    inputs: Inputs,
    theta: Array,
    initial: Array,
    atol: Array,
    jumps: Array,
) -> Outcome:
    """Solve one run."""
    start = inputs.times[0]
    end = inputs.times[-1]
    lags = equations.lags(theta)
    discounts = equations.discounts(theta)
    triggers: Any = Triggers.of(equations, len(initial), len(theta), len(discounts))
    if triggers:
        initial = triggers.filled(initial, theta)
        jumps = jnp.append(jumps, np.full(settings.capacity // STEPS_PER_EVENT, np.inf))
    states = equations.remembered(initial)
    switching = None
    if any(switch.on_state for switch in equations.system.structure.switches):
        switching = Switching.of(equations, len(initial), len(theta), len(discounts))
    run = Run(
        equations,
        theta,
        lags,
        discounts,
        start,
        states,
        inputs.past,
        jumps,
        None,
        switching,
        None,
        triggers,
    )
    sums = _explicit.combine(_breakpoints.multiples(len(lags)), lags[:, None])[:, 0]

    # Only a traced run can fail these: any other has been refused with a message.
    oldest = start - jnp.max(lags)
    covered = oldest + _table.resolution(oldest, start) >= inputs.past.earliest()
    status = jnp.where(covered & jnp.all(lags >= 0), RUNNING, ef.Solution.FAILED)

    size = len(initial)
    kept = size if settings.keep_stages else equations.rates.size
    extra = len(discounts) if settings.keep_delayed else 0
    loop = _Loop(
        t=start,
        y=initial,
        h=jnp.maximum(FIRST_STEP * (end - start), 1e3 * _table.resolution(start, end)),
        last=jnp.zeros((5, size)),
        last_h=jnp.array(0.0),
        ring=_ring.empty(settings.capacity, len(states)),
        cursors=jnp.zeros(len(lags), int),
        pointers=_breakpoints.first_pointers(jumps, sums, start),
        written=jnp.array(0),
        outputs=jnp.full((len(inputs.times), extra + kept), jnp.nan),
        attempts=jnp.array(0),
        stiff_run=jnp.array(0),
        status=status.astype(int),
        modes=None,
        agenda=None,
        jumps=jumps if triggers else None,
    )
    loop = _begun(run, inputs, loop)
    loop = jax.lax.while_loop(
        lambda loop: loop.status == RUNNING,
        lambda loop: _advance(run, settings, inputs, sums, atol, loop),
        loop,
    )
    delayed, y, stages = jnp.split(loop.outputs, [extra, extra + equations.rates.size], axis=1)
    ring = _ring.settled(loop.ring) if settings.keep_ring else None
    return Outcome(
        y, delayed, stages, loop.status, loop.t, loop.y, ring, loop.agenda and loop.agenda.times
    )


def _begun(run: Run, inputs: Inputs, loop: _Loop) -> _Loop:
    """The loop after any event at the start, with its switches in their modes."""

    def point(y: Array) -> tuple[Array, ...]:
        return _reading.point_at(*_opened(run, inputs, loop), loop.last.at[0].set(y), jnp.zeros(()))

    if run.triggers:
        agenda, y = run.triggers.start(loop.t, *point(loop.y)[1:])
        status = jnp.where(agenda.piled_up, ef.Solution.PILED_UP, loop.status)
        loop = loop._replace(agenda=agenda, y=y, status=status)
    return loop._replace(modes=run.switching.start(*point(loop.y))) if run.switching else loop


def _opened(run: Run, inputs: Inputs, loop: _Loop) -> tuple[Run, Step]:
    """The run as it stands, and its next step at the length that error control asks for."""
    end = inputs.times[-1]
    reach = jnp.max(run.lags)
    reach = jnp.minimum(reach, end - run.start) if run.past.table is None else reach
    latest = jnp.abs(loop.t) + jnp.minimum(loop.h, end - loop.t) + reach
    blur = jax.lax.stop_gradient(_table.resolution(run.start, latest))
    ring = _ring.settled(loop.ring)
    window = _ring.window(ring, loop.cursors)
    run = run._replace(jumps=loop.jumps) if run.triggers else run
    pointers = loop.pointers[: len(run.lags) + 1]
    around = pick(run.jumps, pointers - 1), pick(run.jumps, pointers)
    step = Step(loop.t, loop.h, loop.y, ring, loop.cursors, window, *around)
    return run._replace(blur=blur, modes=loop.modes), step


def _advance(
    run: Run, settings: Settings, inputs: Inputs, sums: Array, atol: Array, loop: _Loop
) -> _Loop:
    """Attempt one step."""
    end = inputs.times[-1]
    run, step = _opened(run, inputs, loop)
    for part in filter(None, (loop.modes, loop.agenda)):
        atol = jnp.maximum(atol, part.floor)
    h = jax.lax.stop_gradient(_step_size(run, step, settings, inputs.max_step))
    breakpoints = pick(run.jumps, loop.pointers) + sums
    first = jnp.argmin(breakpoints)
    nearest = pick(breakpoints, first)
    # What a lag brings at the very end may yet set off an event.
    final = nearest > end + run.blur if run.triggers else nearest >= end - run.blur
    gap = jnp.where(final, end, nearest) - loop.t
    lands = gap <= h + 4 * run.blur
    step = step._replace(h=jnp.where(lands, _reading.with_value(gap, jnp.maximum(gap, 0.0)), h))

    def scale(y: Array) -> Array:
        return atol + inputs.rtol * jnp.maximum(jnp.abs(loop.y), jnp.abs(y))

    method = _implicit if settings.implicit else _explicit
    attempt = method.attempt(run, step, _guess(loop, step.h), scale)
    # A maximum may drop NaN on the CPU, so the values are checked apart from the error.
    error = jnp.where(jnp.all(jnp.isfinite(attempt.quartic)), attempt.error, jnp.inf)
    error = jnp.where(jnp.isnan(error), jnp.inf, error)
    accepted = error <= 1
    next_h = next_step_size(step.h, loop.h, error, ORDER)
    if run.switching:
        share, modes, y = _reviews.switches(run, step, attempt, scale(attempt.y), accepted)
        cut = jax.lax.stop_gradient(jnp.where(share > 0, share * step.h, loop.h))
        next_h = jnp.where(share < 1, cut, next_h)
        accepted &= share == 1
        loop = loop._replace(modes=modes, y=y)
    t = jnp.where(accepted, loop.t + step.h, loop.t)
    y = jnp.where(accepted, attempt.y, loop.y)
    until = t
    smooth = ~lands
    if run.triggers:
        run = run._replace(modes=loop.modes)
        found, modes = _reviews.events(run, step, attempt, scale(attempt.y), accepted, loop.agenda)
        t, y, agenda = jax.tree.map(
            partial(jnp.where, accepted), (found.t, found.y, found.agenda), (t, y, loop.agenda)
        )
        loop = loop._replace(agenda=agenda, modes=modes)
        lands &= found.share == 1
        smooth &= ~found.fired
        # An output at an event's time is the next step's, which may have no length.
        final &= ~found.fired
        until = beside(t, -1)
    finished = accepted & lands & final

    until = jnp.where(finished, jnp.inf, until)
    written, outputs = _write(run, settings, inputs.times, step, attempt.quartic, until, loop)
    stored = accepted & (step.h > run.blur)
    quartic = run.equations.remembered(attempt.quartic)
    ring = _ring.append(step.ring, loop.t, jnp.maximum(step.h, run.blur), quartic, stored)
    passed = _breakpoints.passed(loop.pointers, breakpoints, first, t + run.blur, len(run.lags))
    pointers = jnp.where(accepted & lands & (nearest <= end + run.blur), passed, loop.pointers)
    cursors = _ring.locate(loop.cursors, step.window, t + run.blur - run.lags)
    full = _ring.is_full(ring, cursors)
    if run.triggers:
        unchanged = run.jumps, pointers, jnp.array(False)
        jumps, pointers, crowded = jax.lax.cond(
            found.fired, lambda: _breakpoints.inserted(run.jumps, pointers, t), lambda: unchanged
        )
        full |= crowded
        loop = loop._replace(jumps=jumps)
    after = loop._replace(
        t=t,
        y=y,
        h=next_h,
        last=jnp.where(accepted, attempt.quartic, loop.last),
        last_h=jnp.where(accepted, jnp.where(smooth, h, 0.0), loop.last_h),
        ring=ring,
        cursors=cursors,
        pointers=pointers,
        written=written,
        outputs=outputs,
        attempts=loop.attempts + 1,
        stiff_run=jnp.clip(loop.stiff_run + accepted * (2 * attempt.stiff - 1), 0, 2 * STIFF_RUN),
    )
    slides = accepted & _reviews.source_slides(run, loop.t, loop.y, loop.modes)
    return after._replace(status=_status(run, inputs, after, full, finished, slides))


def _status(
    run: Run, inputs: Inputs, loop: _Loop, full: Array, finished: Array, slides: Array
) -> Array:
    slow = full | (inputs.times[-1] - loop.t > STIFF_STEPS_TO_COME * loop.h)
    status = jnp.array(RUNNING, int)
    for condition, outcome in [  # the last that holds wins
        (loop.attempts >= inputs.max_steps, ef.Solution.MAX_STEPS),
        (full, RING_FULL),
        (inputs.may_yield & slow & (loop.stiff_run >= STIFF_RUN), ef.Solution.STIFF),
        (loop.h < 4 * run.blur, ef.Solution.STALLED),
        (finished, ef.Solution.OK),
        (slides, SOURCE_SLIDES),
        (loop.agenda.piled_up if loop.agenda else False, ef.Solution.PILED_UP),
    ]:
        status = jnp.where(condition, outcome, status)
    return status


def _step_size(run: Run, step: Step, settings: Settings, max_step: Array) -> Array:
    """The step that error control asks for, shortened to suit the lags and what they read."""
    h = jnp.minimum(step.h, max_step)
    if not settings.implicit:
        shortest = jnp.min(run.lags)
        h = jnp.where(h < WORTH_OVERLAP * shortest, jnp.minimum(h, shortest), h)
    horizon = step.window[:, -1]
    if (table := run.past.table) is not None:
        # Within a piece the history is smooth; between two it may have a kink.
        piece = _table.locate(table, step.t - run.lags + 4 * run.blur)
        edge = jnp.where(piece < len(table.series) - 1, pick(table.breaks, piece + 1), jnp.inf)
        horizon = jnp.where(_reading.in_history(run, step), edge, horizon)
    return jnp.minimum(h, jnp.min(horizon + run.lags) - step.t)


def _guess(loop: _Loop, h: Array) -> Array:
    """A first guess at the next step's quartic: the last one continued, or else a constant."""
    usable = h < MOST_EXTRAPOLATION * loop.last_h
    ratio = jnp.where(usable, h / loop.last_h, 0.0)
    powers = jnp.stack([ratio**power for power in range(1, 5)])
    rising = powers[:, None] * _explicit.combine(_SHIFT[1:], loop.last)
    return jnp.concatenate([loop.y[None], rising])


def _write(
    run: Run,
    settings: Settings,
    times: Array,
    step: Step,
    quartic: Array,
    until: Array,
    loop: _Loop,
) -> tuple[Array, Array]:
    """Fill in the output times before `until` from the step's dense output."""

    def write_one(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        index, outputs = carry
        fraction = (pick(times, index) - step.t) / jnp.maximum(step.h, run.blur)
        row = _ring.horner(quartic, fraction)
        if run.triggers:  # A step of no length has only its start, with that derivative.
            row = jnp.where(step.h > run.blur, row, step.y)
        if settings.keep_delayed:
            delayed = run.equations.delayed(*_reading.point_at(run, step, quartic, fraction))
            row = jnp.concatenate([delayed, row])
        return index + 1, put(outputs, index, row[: outputs.shape[1]])

    def due(carry: tuple[Array, Array]) -> Array:
        return (carry[0] < len(times)) & (
            pick(times, jnp.minimum(carry[0], len(times) - 1)) < until
        )

    return jax.lax.while_loop(due, write_one, (loop.written, loop.outputs))
