"""One trial step in every lane of a block, with its error and the peak of the constraint on it.

The step is classical Runge–Kutta, with the third-order error estimate that the rate at its end
provides. Arrays have a column for each lane, so the arithmetic vectorises. That is why the kernels
have this step and its control of their own, and not the solvers': see the benchmark `steppers`.

For embedded estimates and Hermite dense output, see Hairer, Nørsett and Wanner, Solving Ordinary
Differential Equations I (Springer, 1993).
"""

from typing import NamedTuple

import numpy as np

from epiframe_viability._grid import Array
from epiframe_viability._interpolation import blend, locate
from epiframe_viability._jit import helper
from epiframe_viability._native import call

# The addresses of the field's two entries; see `Native`.
Entries = tuple[int, int]
# The grid's origin, spacing, last node and strides.
Frame = tuple[Array, Array, Array, Array]

# Readings of the constraint in one step. A peak between two is missed by under 1% of a cell.
READINGS = 8
# The error of a step may be this share of its length, and of each state's distance from the lower
# edge of the grid. That keeps the slow approach to an equilibrium, and a deep trough, in order.
RELATIVE_ERROR = 0.05
# Differences below this share of a position are rounding.
ROUNDING = 1e-11
# Cells. It keeps the allowed error above zero for a path that rests at the origin.
TINY = 1e-100


class Rules(NamedTuple):
    """What is the same for every path; see `_paths.follow`."""

    stride: float
    duration: float
    ceiling: float
    discount: float
    tolerance: float
    first_step: float
    max_steps: int
    feedback: bool
    blended: bool


class Block(NamedTuple):
    """The lanes. Positions and lengths are in cells; `inputs` and `k` are in the model's units."""

    path: Array  # Which path a lane holds, or -1.
    cells: Array
    time: Array
    proposed: Array  # The step to try,
    stride: Array  # unless it would go farther than this.
    # What a trial step yields.
    trial: Array
    dt: Array
    speed: Array
    length: Array
    error: Array  # Over what is allowed.
    peak: Array
    # Scratch: the field's arguments, its results at each stage, the controls at both ends.
    inputs: Array
    k: Array
    controls: Array
    reading: Array
    shares: Array

    @classmethod
    def empty(cls, d: int, held: Array, width: int) -> "Block":
        """Idle lanes for `d` states, under the controls `held` unless feedback sets them."""
        m = len(held)
        rows = {
            "cells": (d,),
            "trial": (d,),
            "inputs": (d + m,),
            "k": (5, d + 1),
            "controls": (2, m),
        }
        arrays = {name: np.zeros((*rows.get(name, ()), width)) for name in cls._fields}
        arrays["inputs"][d:] = arrays["controls"][:] = held[:, None]
        return cls(**arrays | {"path": np.full(width, -1), "shares": np.zeros(d)})


@helper
def try_step(
    code: Entries, frame: Frame, rules: Rules, table: Array, block: Block, count: int
) -> None:
    """Try a step in the first `count` lanes."""
    origin = frame[0]
    spacing = frame[1]
    cells = block.cells
    trial = block.trial
    inputs = block.inputs
    k = block.k
    dt = block.dt
    d = len(origin)
    for stage in range(5):
        for i in range(d):
            low = origin[i]
            cell = spacing[i]
            if stage == 0:
                for lane in range(count):
                    trial[i, lane] = cells[i, lane]
            elif stage < 4:
                weight = (1.0 if stage == 3 else 0.5) / cell
                for lane in range(count):
                    trial[i, lane] = cells[i, lane] + weight * dt[lane] * k[stage - 1, i, lane]
            else:
                weight = 1 / (6 * cell)
                for lane in range(count):
                    rate = k[0, i, lane] + 2 * (k[1, i, lane] + k[2, i, lane]) + k[3, i, lane]
                    trial[i, lane] = cells[i, lane] + weight * dt[lane] * rate
            for lane in range(count):
                inputs[i, lane] = low + cell * trial[i, lane]
        if rules.feedback:
            _steer(frame, rules, table, block, stage, count)
        call(code[0], inputs, k[stage], count)
        if stage == 0:
            _choose_step(spacing, rules, block, count)
    _estimate_error(frame, rules, block, count)
    _read_peak(code[1], frame, rules, block, count)


@helper
def _steer(frame: Frame, rules: Rules, table: Array, block: Block, stage: int, count: int) -> None:
    last = frame[2]
    strides = frame[3]
    shares = block.shares
    controls = block.controls
    d = len(last)
    for lane in range(count):
        if block.path[lane] >= 0 and (stage == 0 or rules.blended):
            at = np.int64(0)
            for i in range(d):
                below, share = locate(block.trial[i, lane], last[i])
                at += below * strides[i]
                shares[i] = share if rules.blended else np.rint(share)
            for j in range(len(table)):
                control = blend(table[j], at, strides, shares)
                block.inputs[d + j, lane] = controls[1, j, lane] = control
                if stage == 0:
                    controls[0, j, lane] = control


@helper
def _choose_step(spacing: Array, rules: Rules, block: Block, count: int) -> None:
    speed = block.speed
    proposed = block.proposed
    speed[:] = 0.0
    for i in range(len(spacing)):
        per_cell = 1 / spacing[i]
        for lane in range(count):
            speed[lane] = max(abs(block.k[0, i, lane]) * per_cell, speed[lane])
    for lane in range(count):
        longest = min(block.stride[lane] / speed[lane], rules.duration - block.time[lane])
        block.dt[lane] = longest if longest < proposed[lane] else proposed[lane]


@helper
def _estimate_error(frame: Frame, rules: Rules, block: Block, count: int) -> None:
    cells = block.cells
    trial = block.trial
    k = block.k
    length = block.length
    error = block.error
    length[:] = 0.0
    for i in range(len(cells)):
        for lane in range(count):
            moved = abs(trial[i, lane] - cells[i, lane])
            length[lane] = moved if moved > length[lane] else length[lane]
    for lane in range(count):
        # A path that gathers speed must not overshoot its stride by much.
        error[lane] = (length[lane] / (1.5 * block.stride[lane])) ** 4
    for i in range(len(cells)):
        per_cell = 1 / frame[1][i]
        offset = abs(frame[0][i]) * per_cell + TINY
        for lane in range(count):
            size = max(abs(cells[i, lane]), abs(trial[i, lane]))
            size = size if cells[i, lane] != 0 else 1.0
            allowed = RELATIVE_ERROR * min(size, length[lane]) + ROUNDING * (size + offset)
            estimate = abs(k[3, i, lane] - k[4, i, lane]) * block.dt[lane] * per_cell
            ratio = estimate / (6 * min(allowed, rules.tolerance))
            ratio = ratio if ratio == ratio else np.inf
            error[lane] = ratio if ratio > error[lane] else error[lane]


@helper
def _read_peak(entry: int, frame: Frame, rules: Rules, block: Block, count: int) -> None:
    """The largest constraint along each step, on the cubic that matches its ends."""
    cells = block.cells
    trial = block.trial
    inputs = block.inputs
    k = block.k
    dt = block.dt
    controls = block.controls
    reading = block.reading
    peak = block.peak
    d = len(block.cells)
    for lane in range(count):
        peak[lane] = k[0, d, lane]
    for point in range(1, READINGS + 1):
        s = point / READINGS
        bend = s * s * (3 - 2 * s)
        leave = s * (1 - s) ** 2
        enter = s * s * (1 - s)
        for i in range(d):
            low = frame[0][i]
            cell = frame[1][i]
            for lane in range(count):
                at = cells[i, lane] + bend * (trial[i, lane] - cells[i, lane])
                slope = leave * k[0, i, lane] - enter * k[4, i, lane]
                inputs[i, lane] = low + cell * at + dt[lane] * slope
        for j in range(controls.shape[1] if rules.feedback else 0):
            for lane in range(count):
                inputs[d + j, lane] = (1 - s) * controls[0, j, lane] + s * controls[1, j, lane]
        call(entry, inputs, reading, count)
        if rules.discount > 0:
            for lane in range(count):
                reading[lane] *= np.exp(-rules.discount * s * dt[lane])
        for lane in range(count):
            value = reading[lane] if reading[lane] == reading[lane] else np.inf
            peak[lane] = value if value > peak[lane] else peak[lane]
