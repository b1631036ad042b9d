"""Cut a model down to the problem on the grid, after checking that nothing else matters to it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

import epiframe as ef
from epiframe_viability._field import Constants, Equations, Field
from epiframe_viability._grid import Array, Grid
from epiframe_viability._inputs import Levers
from epiframe_viability._problem import Problem

# Points at which a state, the time or the controls are varied to see whether they matter.
TRIALS = 512
# Powers of ten over which they are varied: their own scale is unknown, and may hide a threshold.
MAGNITUDES = (-6, 10)
# A relative change in the equations below this is rounding, and shows no dependence.
UNCHANGED = 1e-9


def pose(
    model: ef.Model,
    axes: Mapping[str, Array],
    controls: Levers,
    constraint: Any,
    horizon: float,
) -> Problem:
    """The problem on plain arrays, yet to be `measured`."""
    system = model.system
    start = model.start()
    theta = model.theta
    on_grid = [int(system.states.index(name)) for name in axes]
    others = [i for i in range(len(start)) if i not in on_grid]
    # With nothing to steer, a control that does nothing spares every scheme a special case.
    lower, upper = (controls.lower, controls.upper) if len(controls.places) else np.zeros((2, 1))
    idle = np.clip(theta[controls.places] if len(controls.places) else 0, lower, upper)
    equations = Equations(
        system, tuple(on_grid), tuple(controls.places.tolist()), constraint.function
    )
    field = Field(equations, Constants(start, theta, constraint.limits))
    low, high = np.array([values[[0, -1]] for values in axes.values()]).T
    shape = tuple(map(len, axes.values()))
    grid = Grid(low.copy(), (high - low) / (np.array(shape) - 1), shape)
    box = np.r_[low, lower], np.r_[high, upper]
    mixed = _check_closed(model, field, box, list(axes), others)
    return Problem(field, grid, lower, upper, idle, horizon, mixed, controls.disturbed)


def _check_closed(
    model: ef.Model, field: Field, box: tuple[Array, Array], axes: list[str], others: list[int]
) -> bool:
    """Refuse a problem that reads the time or a state without an axis. Say if the constraint
    reads a control.
    """
    states = model.system.states
    rng = np.random.default_rng(0)
    d = len(axes)
    steered = len(box[0])
    rest = np.r_[0.0, model.start()[others]]
    inside = rng.uniform(*box, (TRIALS, steered)).T
    points = np.vstack([inside, np.repeat(rest[:, None], TRIALS, axis=1)])
    wide = 10 ** rng.uniform(*MAGNITUDES, (len(rest), TRIALS))
    wide[1:] *= np.where(states.lower[others, None] < 0, rng.choice([-1, 1], TRIALS), 1)
    wide[1:] = wide[1:].clip(states.lower[others, None], states.upper[others, None])
    # In half the trials the others are off their start too, where a zero could mask a product.
    points[steered + 1 :, ::2] = rng.permutation(wide[1:], axis=1)[:, ::2]
    base = field(points)
    if not np.isfinite(base).all(axis=0).any():
        raise ef.InputError(
            "The rates or the constraint are not finite anywhere on the grid. Check the range of "
            "each axis in grid, and look for a division by a parameter that is 0."
        )

    def changed(rows: int | slice, values: Array) -> Array:
        varied = points.copy()
        varied[rows] = values
        same = np.isclose(field(varied), base, rtol=UNCHANGED, atol=0, equal_nan=True)
        return (~same).sum(axis=1) > 0

    if changed(steered, wide[0]).any():
        raise ef.InputError(
            "viability needs a constraint that does not change with time, but this one reads `t`. "
            "Add a state that grows at rate 1 as a clock, give it an axis, and read that."
        )
    readers = [*(f"the rate of {name}" for name in axes), "the constraint"]
    missing = [
        f"{states.names[place]!r}, on which {readers[int(read.argmax())]} depends"
        for row, place in enumerate(others, 1)
        if (read := changed(steered + row, wide[row])).any()
    ]
    if missing:
        raise ef.InputError(
            f"grid is missing an axis for {'; and for '.join(missing)}. Add each to grid, as "
            "np.linspace(low, high, count)."
        )
    return bool(changed(slice(d, steered), inside[d:, ::-1])[-1])
