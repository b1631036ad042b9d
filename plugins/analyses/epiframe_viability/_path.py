"""One path, as a kernel: its steps, the peak of the constraint on it, and why it ends.

The step is classical Runge–Kutta, with the third-order error estimate that the rate at its end
provides. Paths are short and need only a hundredth of a cell, which is why this is not the solvers'
step: see the benchmark `steppers`. For embedded estimates and Hermite dense output, see Hairer,
Nørsett and Wanner, Solving Ordinary Differential Equations I (Springer, 1993). A stiff problem
takes Rosenbrock steps, by RODAS3: Sandu and others, Atmospheric Environment 31 (1997).

A path has settled when it stops covering new ground. That is judged over windows of steps, each
twice as long as the last, so that a slow drift shows as growth and not as rest.
"""

from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epiframe.numerics import factorised
from epiframe_viability._field import Constants, Equations
from epiframe_viability._interpolation import blend, look_up

# Readings of the constraint in one step. A peak between two is missed by under 1% of a cell.
READINGS = 8
# The error of a step may be this share of its length, and of each state's distance from the lower
# edge of the grid. That keeps the slow approach to an equilibrium, and a deep trough, in order.
RELATIVE_ERROR = 0.05
# Differences below this share of a position are rounding.
ROUNDING = 1e-11
# Cells. It keeps the allowed error above zero for a path that rests at the origin.
TINY = 1e-100
# Cells. Implicit steps follow a trough down to this, and hold a state there that would vanish.
DEEPEST = 1e-280
# Cells. A path that is no farther than this off the grid has not left it.
OFF_GRID_TOLERANCE = 0.01
# Steps before the first window opens; a power of two.
FIRST_WINDOW = 8
# Of a cycle's width. Steps fall on other points of it each time round, and seem to widen it so.
CYCLE_TOLERANCE = 5e-4
# Of its reach. A path that has come this far has arrived: another step would add little.
ARRIVAL_SHARE = 0.7
# Of the first step. It stands in for the time at the start, so that a step can underflow there too.
LEAST_TIME = 1e-9
# Of the first step. An implicit step that is so long, and goes nowhere, is at an equilibrium.
AT_REST = 1e12


class Outcome(IntEnum):
    RUNNING = 0
    ARRIVED = 1
    SETTLED = 2  # At an equilibrium or on a cycle: the peak is final.
    LOST = 3  # Above the ceiling, or where the equations give no number.
    UNDECIDED = 4


class Rules(NamedTuple):
    """What is the same for every path; see `_paths.follow`. Positions and lengths are in cells."""

    origin: Any
    spacing: Any
    last: Any
    strides: Any
    controls: Any
    """One vector; or for feedback, one for each node."""
    blended: Any
    target_set: Any
    rest: Any
    """NaN unless the flow is cooperative."""
    stride: Any
    duration: Any
    ceiling: Any
    discount: Any
    """None if there is none."""
    tolerance: Any
    first_step: Any
    max_steps: Any
    dwell: Any
    """With implicit steps, the least time in which a path arrives; with explicit ones, None."""


class _Window(NamedTuple):
    """For each axis: the range of this window of steps, and of the last, and how that grew."""

    low: Array
    high: Array
    travelled: Array
    last_low: Array
    last_high: Array
    spread: Array
    calm: Array
    """The windows in a row that kept to the one before."""


class _State(NamedTuple):
    cells: Array
    slope: Array
    time: Array
    proposed: Array
    stride: Array
    steps: Array
    tries: Array
    window: _Window
    peak: Array
    strayed: Array
    outcome: Array


def path(
    equations: Equations, constants: Constants, rules: Rules, start: Array, reach: Array
) -> tuple[Array, ...]:
    """Where it ends, its peak, its `Outcome`, and whether it left the grid while it was safe."""
    feedback = rules.controls.ndim == 2
    per_cell = 1 / rules.spacing

    @jax.jit
    def steer(cells: Array) -> Array:
        if not feedback:
            return rules.controls
        cells = jnp.where(rules.blended, cells, jnp.round(cells))
        return blend(rules.controls, rules.last, rules.strides, cells)

    def inputs(cells: Array, controls: Array) -> Array:
        return jnp.concatenate([rules.origin + rules.spacing * cells, controls])

    rates = jax.jit(lambda *x: equations.rates(constants, inputs(*x)) * per_cell)
    excess = jax.jit(lambda *x: equations.excess(constants, inputs(*x)))

    def attempt(s: _State) -> _State:
        first = steer(s.cells)
        slope = rates(s.cells, first) if feedback else s.slope
        speed = abs(slope).max()
        longest = jnp.minimum(s.stride / speed, rules.duration - s.time)
        dt = jnp.where(longest < s.proposed, longest, s.proposed)

        def used(cells: Array) -> Array:
            return jnp.where(rules.blended, steer(cells), first) if feedback else first

        method = _explicit if rules.dwell is None else _implicit
        trial, onward, estimate, along = method(lambda x: rates(x, used(x)), s.cells, slope, dt)
        controls = used(trial)
        error = _error(rules, s, trial, estimate)
        if rules.dwell is not None:
            # A state that truly passes 0 keeps its speed. Any other change of sign is the method's.
            flips = (s.cells > 0) & (trial < 0) & ~((slope < 0) & (onward < slope / 2))
            error = jnp.maximum(error, jnp.where(flips.any(), 16.0, 0))

        def reading(share: Any) -> Array:
            cells = along(share)
            found = excess(cells, first + share * (controls - first) if feedback else first)
            if rules.discount is None:
                return found
            return found * jnp.exp(-rules.discount * (s.time + share * dt))

        peak = jax.vmap(reading)(np.arange(READINGS + 1) / READINGS).max()
        proposed = dt * jnp.clip(0.85 / jnp.sqrt(jnp.sqrt(error)), 0.1, 4.0)
        s = s._replace(proposed=proposed, tries=s.tries + 1)
        lost = ~(proposed > ROUNDING * jnp.maximum(s.time, LEAST_TIME * rules.first_step))
        refused = s._replace(outcome=jnp.where(lost, int(Outcome.LOST), s.outcome))
        step = trial, onward, dt, peak, speed == 0
        s = jax.tree.map(
            partial(jnp.where, error <= 1), _taken(rules, s, start, reach, *step), refused
        )
        given_up = (s.outcome == Outcome.RUNNING) & (s.tries >= rules.max_steps)
        return s._replace(outcome=jnp.where(given_up, int(Outcome.UNDECIDED), s.outcome))

    zero, none = jnp.zeros((), int), jnp.zeros(len(start))
    first = _State(
        start,
        none if feedback else rates(start, rules.controls),
        jnp.zeros(()),
        rules.first_step,
        jnp.minimum(rules.stride, reach),
        zero,
        zero,
        _Window(none, none, none, none, none, none, zero),
        jnp.array(-np.inf, float),
        jnp.array(False),
        zero,
    )
    s = lax.while_loop(lambda s: s.outcome == Outcome.RUNNING, attempt, first)
    peak = jnp.where(s.outcome == Outcome.LOST, rules.ceiling, s.peak)
    return s.cells, peak, s.outcome.astype(np.int8), s.strayed


def _explicit(rates: Any, cells: Array, slope: Array, dt: Array) -> tuple[Any, ...]:
    """A step's end, the rates there, its error, and the position at any share of it."""
    slopes = [slope]
    for share in (0.5, 0.5, 1.0):
        slopes.append(rates(cells + share * dt * slopes[-1]))
    end = cells + dt / 6 * (slopes[0] + 2 * (slopes[1] + slopes[2]) + slopes[3])
    onward = rates(end)

    def along(share: Array) -> Array:
        bend = share * share * (3 - 2 * share)
        leave, enter = share * (1 - share) ** 2, share * share * (1 - share)
        return cells + bend * (end - cells) + dt * (leave * slope - enter * onward)

    return end, onward, abs(slopes[3] - onward) * dt / 6, along


def _implicit(rates: Any, cells: Array, slope: Array, dt: Array) -> tuple[Any, ...]:
    """As `_explicit`. The curve comes from the stages, since stiff rates magnify any error."""
    jacobian = jnp.nan_to_num(jax.jacfwd(rates)(cells), posinf=0, neginf=0)
    # In each state's own size, or the rounding of a large one would swamp one in a trough.
    size = abs(cells) + dt * abs(slope) + DEEPEST
    size = jnp.where((cells == 0) & (slope == 0) & (abs(jacobian) @ size > DEEPEST), 1.0, size)
    scaled = factorised(2 * np.eye(len(cells)) - dt * jacobian * size / size[:, None])

    def solve(right: Array) -> Array:
        return size * scaled(right / size)

    a = solve(dt * slope)
    b = solve(dt * slope + 4 * a)
    c = solve(dt * rates(cells + 2 * a) + a - b)
    error = solve(dt * rates(cells + 2 * a + c) + a - b - 8 / 3 * c)
    end = cells + 2 * a + c + error
    vanishes = (cells > 0) & (abs(end) <= DEEPEST) & (slope <= 0)
    end, error = jnp.where(vanishes, DEEPEST, end), jnp.where(vanishes, 0, error)

    def along(share: Array) -> Array:
        return cells + share * (end - cells - (1 - share) * (b - 3 * a))

    return end, rates(end), abs(error), along


def _error(rules: Rules, s: _State, trial: Array, estimate: Array) -> Array:
    """That of a step, over what is allowed."""
    length = abs(trial - s.cells).max()
    # An implicit step could pass over a whole decay, and end on the wrong side of 0.
    size = jnp.maximum(abs(s.cells), abs(trial)) if rules.dwell is None else abs(trial)
    size = jnp.where(s.cells != 0, size, 1.0)
    offset = abs(rules.origin) / rules.spacing + (TINY if rules.dwell is None else DEEPEST)
    allowed = RELATIVE_ERROR * jnp.minimum(size, length) + ROUNDING * (size + offset)
    tolerance = rules.tolerance * (1 if rules.dwell is None else _remoteness(rules, trial))
    # A path that gathers speed must not overshoot its stride by much.
    error = jnp.maximum(
        (length / (1.5 * s.stride)) ** 4, (estimate / jnp.minimum(allowed, tolerance)).max()
    )
    return jnp.where(error == error, error, np.inf)


def _remoteness(rules: Rules, cells: Array) -> Array:
    """The factor by which lengths grow far off the grid."""
    return jnp.maximum(abs(cells) / (2 * rules.last.max() + 1), 1)


def _taken(rules: Rules, s: _State, start: Array, reach: Array, *step: Array) -> _State:
    """The state after a step, with the outcome that its new position earns."""
    cells, slope, dt, peak, still = step
    time, steps = s.time + dt, s.steps + 1
    window = lax.cond(
        steps >= FIRST_WINDOW, lambda: _widened(rules, s, cells, steps), lambda: s.window
    )
    distance = abs(cells - start).max()
    outside = ((cells < -OFF_GRID_TOLERANCE) | (cells > rules.last + OFF_GRID_TOLERANCE)).any()
    arrived = distance >= ARRIVAL_SHARE * reach
    stride = jnp.minimum(rules.stride, reach - distance)
    if rules.dwell is not None:
        arrived &= time >= rules.dwell
        stride = jnp.maximum(stride, 1) * _remoteness(rules, cells).max()
        still |= (dt > AT_REST * rules.first_step) & (abs(cells - s.cells).max() < rules.tolerance)
    arrived |= time >= rules.duration * (1 - ROUNDING)
    arrived |= (cells <= rules.rest).all()
    gone = jnp.array(False)
    if rules.controls.ndim == 2:
        nearest = (jnp.clip(cells, 0, rules.last) + 0.5).astype(int) @ rules.strides
        arrived |= ~outside & look_up(rules.target_set, nearest)
        # A grid's width away, a feedback table has nothing more to say.
        gone = ((cells < -rules.last - 1) | (cells > 2 * rules.last + 1)).any()
    # Calm twice running, or the end of a fast transient would pass for convergence.
    settled = still | (window.calm == 2) | (~jnp.isnan(rules.rest[0]) & (slope <= 0).all())
    outcome = s.outcome
    ends = {
        Outcome.UNDECIDED: gone,
        Outcome.ARRIVED: arrived,
        Outcome.SETTLED: settled,
        Outcome.LOST: ~(peak < rules.ceiling),
    }
    for end, holds in ends.items():
        outcome = jnp.where(holds, int(end), outcome)
    peak = jnp.maximum(s.peak, peak)
    strayed = s.strayed | (outside & (peak <= 0))
    return _State(
        cells, slope, time, s.proposed, stride, steps, s.tries, window, peak, strayed, outcome
    )


def _widened(rules: Rules, s: _State, cells: Array, steps: Array) -> _Window:
    """The window with one more step in it, or the next window.

    On every axis a calm path either converges, with less than the tolerance to go if it keeps its
    rate, or swings to and fro over the same ground.
    """
    w = s.window
    low, high, last_low, last_high = (
        jnp.where(steps == FIRST_WINDOW, cells, x)
        for x in (jnp.minimum(w.low, cells), jnp.maximum(w.high, cells), w.last_low, w.last_high)
    )
    travelled = w.travelled + abs(cells - s.cells)
    spread = jnp.maximum(jnp.maximum(last_low - low, high - last_high), 0)
    converges = spread * spread < rules.tolerance * (w.spread - spread)
    swings = (spread < CYCLE_TOLERANCE * (high - low)) & (travelled > 3 * (high - low))
    rounding = spread <= ROUNDING * jnp.maximum(abs(low), abs(high)) + DEEPEST / ROUNDING
    quiet = (steps > FIRST_WINDOW) & (converges | swings | rounding).all()
    following = _Window(cells, cells, 0 * cells, low, high, spread, jnp.where(quiet, w.calm + 1, 0))
    same = _Window(low, high, travelled, last_low, last_high, w.spread, w.calm)
    return jax.tree.map(partial(jnp.where, steps & (steps - 1) == 0), following, same)
