"""The loop that follows paths: a block of lanes steps together, and a lane that ends is refilled.

A path has settled when it stops covering new ground. That is judged over windows of steps, each
twice as long as the last, so that a slow drift shows as growth and not as rest.
"""

from enum import IntEnum

import numpy as np

from epiframe_viability._grid import Array
from epiframe_viability._jit import helper, inlined, loop
from epiframe_viability._runge_kutta import ROUNDING, Block, Entries, Frame, Rules, try_step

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

# What may end a path early: the `reach`, `target_set` and `rest` of `_paths.follow`, or empty.
Goals = tuple[Array, Array, Array]


class Outcome(IntEnum):
    RUNNING = 0
    ARRIVED = 1
    SETTLED = 2  # At an equilibrium or on a cycle: the peak is final.
    LOST = 3  # Above the ceiling, or where the equations give no number.
    UNDECIDED = 4


@loop
def run_lanes(
    code: Entries, frame: Frame, rules: Rules, starts: Array, table: Array,
    goals: Goals, results: tuple[Array, ...], block: Block, first: int, stop: int,
) -> None:  # fmt: skip
    """Follow the paths from `first` to `stop`. The arguments are those of `_paths.follow`."""
    ends, peaks, outcomes, strayed = results
    reach = goals[0]
    path = block.path
    time = block.time
    proposed = block.proposed
    d, width = block.cells.shape
    counters = np.zeros((3, width), np.int64)
    boxes = np.zeros((width, d, 6))
    steps = counters[0]
    tries = counters[1]
    calm = counters[2]
    while True:
        count = 0
        for lane in range(width):
            if path[lane] < 0 and first < stop:
                path[lane] = first
                steps[lane] = 0
                tries[lane] = 0
                calm[lane] = 0
                proposed[lane] = rules.first_step
                time[lane] = 0.0
                block.stride[lane] = min(rules.stride, reach[first]) if len(reach) else rules.stride
                peaks[first] = -np.inf
                strayed[first] = False
                for i in range(d):
                    block.cells[i, lane] = starts[i, first]
                first += 1
            if path[lane] >= 0:
                count = lane + 1
        if count == 0:
            return
        # As an int64, or Numba would compile the step once more for the literal 0.
        try_step(code, frame, rules, table, block, np.int64(count))

        for lane in range(count):
            n = path[lane]
            dt = block.dt[lane]
            error = block.error[lane]
            peak = block.peak[lane]
            if n < 0:
                continue
            outcome = Outcome.RUNNING
            tries[lane] += 1
            proposed[lane] = dt * min(max(0.85 / np.sqrt(np.sqrt(error)), 0.1), 4.0)
            if error <= 1:
                peak *= np.exp(-rules.discount * time[lane]) if rules.discount > 0 else 1.0
                peaks[n] = max(peaks[n], peak)
                time[lane] += dt
                steps[lane] += 1
                if steps[lane] >= FIRST_WINDOW:
                    calm[lane] = _settling_test(
                        boxes[lane], block, lane, steps[lane], calm[lane], rules
                    )
                outcome, outside = _move(frame, rules, goals, block, lane, starts)
                strayed[n] |= outside and peaks[n] <= 0
                # Calm twice running, or the end of a fast transient would pass for convergence.
                if block.speed[lane] == 0 or calm[lane] == 2:
                    outcome = Outcome.SETTLED
                if not peak < rules.ceiling:
                    outcome = Outcome.LOST
            elif not proposed[lane] > ROUNDING * max(time[lane], LEAST_TIME * rules.first_step):
                outcome = Outcome.LOST
            if outcome == Outcome.RUNNING and tries[lane] >= rules.max_steps:
                outcome = Outcome.UNDECIDED
            if outcome != Outcome.RUNNING:
                peaks[n] = rules.ceiling if outcome == Outcome.LOST else peaks[n]
                outcomes[n] = outcome.value
                path[lane] = -1
                for i in range(d):
                    ends[i, n] = block.cells[i, lane]


@inlined
def _move(
    frame: Frame, rules: Rules, goals: Goals, block: Block, lane: int, starts: Array
) -> tuple[Outcome, bool]:
    """Accept a lane's step. Gives the outcome that its new position earns, and if it is outside."""
    reach, target_set, rest = goals
    last = frame[2]
    strides = frame[3]
    n = block.path[lane]
    distance = 0.0
    nearest = 0
    outside = False
    gone = False
    falling = True
    under = True
    for i in range(len(last)):
        at = block.cells[i, lane] = block.trial[i, lane]
        distance = max(distance, abs(at - starts[i, n]))
        outside |= at < -OFF_GRID_TOLERANCE or at > last[i] + OFF_GRID_TOLERANCE
        gone |= at < -last[i] - 1 or at > 2 * last[i] + 1
        if len(target_set):
            nearest += int(min(max(at, 0.0), last[i]) + 0.5) * strides[i]
        if len(rest):
            falling &= block.k[4, i, lane] <= 0
            under &= at <= rest[i]
    if len(rest) and falling:
        return Outcome.SETTLED, outside
    if (
        block.time[lane] >= rules.duration * (1 - ROUNDING)
        or (len(reach) and distance >= ARRIVAL_SHARE * reach[n])
        or (len(target_set) and not outside and target_set[nearest])
        or (len(rest) and under)
    ):
        return Outcome.ARRIVED, outside
    if len(reach):
        block.stride[lane] = min(rules.stride, reach[n] - distance)
    # A grid's width away, a feedback table has nothing more to say.
    return Outcome.UNDECIDED if gone and rules.feedback else Outcome.RUNNING, outside


@helper
def _settling_test(box: Array, block: Block, lane: int, steps: int, calm: int, rules: Rules) -> int:
    """Add a step to the window, and count the windows in a row that kept to the one before.

    On every axis a calm path either converges, with less than the tolerance to go if it keeps its
    rate, or swings to and fro over the same ground.
    """
    closes = steps & (steps - 1) == 0
    quiet = steps > FIRST_WINDOW
    for i in range(len(box)):
        at = block.trial[i, lane]
        low = min(box[i, 0], at)
        high = max(box[i, 1], at)
        travelled = box[i, 2] + abs(at - block.cells[i, lane])
        if steps == FIRST_WINDOW:
            low = high = box[i, 3] = box[i, 4] = at
        if closes:
            spread = max(box[i, 3] - low, high - box[i, 4], 0.0)
            converges = spread * spread < rules.tolerance * (box[i, 5] - spread)
            swings = spread < CYCLE_TOLERANCE * (high - low) and travelled > 3 * (high - low)
            quiet &= converges or swings or spread <= ROUNDING * max(abs(low), abs(high))
            box[i, 3] = low
            box[i, 4] = high
            box[i, 5] = spread
            low = at
            high = at
            travelled = 0.0
        box[i, 0] = low
        box[i, 1] = high
        box[i, 2] = travelled
    if not closes:
        return calm
    return calm + 1 if quiet else 0
