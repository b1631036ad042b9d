"""Check the arguments of `viability`, and take their labels off."""

from collections.abc import Mapping
from numbers import Real
from typing import NamedTuple

import numpy as np

import epiframe as ef
from epiframe.numerics import read_controls
from epiframe_viability._grid import Array

SCHEMES = ("semi_lagrangian", "weno5", "comparison")
MOST_AXES = 5
# Of the spacing. An axis in single precision is still even to this.
SPACING_TOLERANCE = 1e-3


def read_settings(scheme: object, horizon: object, discount: object) -> tuple[float, float]:
    """The horizon, infinite for None, and the discount, 0 for None."""
    if not isinstance(scheme, str) or scheme not in SCHEMES:
        raise ef.InputError.unknown("scheme", scheme, SCHEMES)
    horizon = np.inf if horizon is None else horizon
    discount = 0 if discount is None else discount
    if not isinstance(horizon, Real) or not float(horizon) > 0:
        raise ef.InputError(
            f"horizon must be a positive length of time, or None for ever, but is {horizon!r:.80}."
        )
    if not isinstance(discount, Real) or not 0 <= float(discount) < np.inf:
        raise ef.InputError(f"discount must be a rate of 0 or more, but is {discount!r:.80}.")
    if discount and scheme == "comparison":
        raise ef.InputError(
            f"scheme='comparison' takes no discount, but got {discount!r}. Leave it out, or use "
            "another scheme: the kernel itself does not depend on it."
        )
    return float(horizon), float(discount)


def read_axes(model: ef.Model, grid: object) -> dict[str, Array]:
    """The values along each axis, by the name of its element of the state."""
    states = model.system.states
    if not isinstance(grid, Mapping):
        raise ef.InputError(
            f"grid must be a mapping such as {{state: np.linspace(0, 1, 51)}}, but is {grid!r:.80}."
        )
    axes = {}
    for name, given in grid.items():
        for place in states.index(name).flat:
            if states.names[place] in axes:
                raise ef.InputError(f"grid gives {states.names[place]!r} twice. Leave one out.")
            axes[states.names[place]] = _read_axis(name, given)
    if not 1 <= len(axes) <= MOST_AXES:
        raise ef.InputError(
            f"grid must have one to five axes, but has {len(axes)}. States on which neither the "
            "constraint nor another state on the grid depends need none. For more, use points=."
        )
    return axes


def _read_axis(name: str, given: object) -> Array:
    what = f"grid[{name!r}]"
    remedy = "Use np.linspace(low, high, count)."
    try:
        values = np.array(given, float)
    except (TypeError, ValueError):
        raise ef.InputError(f"{what} must be numbers, but is {given!r:.80}. {remedy}") from None
    if values.ndim != 1 or len(values) < 3 or not np.isfinite(values).all():
        raise ef.InputError(
            f"{what} must be a row of at least 3 finite numbers, but is {given!r:.80}. {remedy}"
        )
    gaps = np.diff(values)
    if (gaps <= 0).any():
        i = int(np.argmax(gaps <= 0))
        raise ef.InputError(
            f"{what} must be increasing, but goes from {values[i]:g} to {values[i + 1]:g}: it is "
            f"reversed or repeats a value. {remedy}"
        )
    if (
        np.abs(values - np.linspace(values[0], values[-1], len(values))).max()
        > SPACING_TOLERANCE * gaps.mean()
    ):
        raise ef.InputError(
            f"{what} must be evenly spaced, but is uneven: its gaps run from {gaps.min():g} to "
            f"{gaps.max():g}. {remedy}"
        )
    return values


class Levers(NamedTuple):
    """Each element that is set: its place among the parameters, and its range.

    The last so many are `disturbed`, and the others are controls.
    """

    places: Array
    lower: Array
    upper: Array
    disturbed: int


def read_levers(model: ef.Model, controls: object, disturbances: object) -> Levers:
    ours = read_controls(model, controls)
    theirs = read_controls(model, {} if disturbances is None else disturbances, "disturbances")
    for place in np.intersect1d(ours.places, theirs.places)[:1]:
        raise ef.InputError(
            f"{model.system.params.names[place]!r} is both a control and a disturbance. Use two "
            "parameters, as in beta*(1 - u)."
        )
    return Levers(
        np.r_[ours.places, theirs.places],
        np.r_[ours.lower, theirs.lower],
        np.r_[ours.upper, theirs.upper],
        len(theirs.places),
    )
