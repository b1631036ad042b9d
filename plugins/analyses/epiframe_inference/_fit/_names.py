"""What `estimate` and `observe` name in a model, as places in its flat vectors."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

import epiframe as ef
from epiframe.numerics import read_bounds
from epiframe_inference._fit._box import Box
from epiframe_inference._fit._noise import Array


class Unknowns(NamedTuple):
    """The numbers to estimate."""

    names: list[str]
    places: tuple[int, ...]
    """In the parameter vector followed by the start."""
    own: Array
    """The model's own values."""
    box: Box


class Quantity(NamedTuple):
    """What a column observes."""

    place: int
    """Among the states, then the totals of the named flows, then the outputs."""
    incident: bool
    """Whether the column holds its growth since the row before."""


def read_unknowns(model: ef.Model, estimate: object) -> Unknowns:
    """The elements that `estimate` names, with their bounds checked against the model's."""
    if not isinstance(estimate, Mapping) or not estimate:
        raise ef.InputError(
            "`estimate` must map each name to its bounds, as in {'beta': (0.1, 5)}, "
            f"but is {estimate!r:.80}."
        )
    found: dict[str, tuple[int, float, float]] = {}
    for key, bounds in estimate.items():
        layout, own = model.system.locate(key, "estimate")
        prefix = key.removesuffix(own)
        for index in layout.index(own).flat:
            if (name := prefix + layout.names[index]) in found:
                raise ef.InputError(f"`estimate` names {name!r} twice, once within {key!r}.")
            low, high = _bounds(key, bounds, layout.lower[index], layout.upper[index])
            found[name] = int(index) + (model.theta.size if prefix else 0), low, high
    places, lows, highs = zip(*found.values(), strict=True)
    values = np.concatenate([model.theta, model.start()])[list(places)]
    return Unknowns(list(found), places, values, Box(np.array(lows), np.array(highs), values))


def _bounds(key: str, bounds: object, least: float, most: float) -> tuple[float, float]:
    """The bounds as given; None stands for the model's own."""
    low, high = read_bounds(
        f"The bounds in estimate[{key!r}]",
        (None, None) if bounds is None else bounds,
        (least, most),
        remedy="Give finite bounds with low < high. Set a known value with with_params.",
    ).tolist()
    if low < least or high > most:
        raise ef.InputError(
            f"estimate[{key!r}] is {bounds!r}, outside the bounds [{least:g}, {most:g}] that the "
            "model declares. Narrow it."
        )
    return low, high


def read_starts(unknowns: Unknowns, starts: Mapping[str, Any]) -> Array:
    """The user's own starts, as places in the box. An unknown left out has the model's value."""
    for name in starts.keys() - set(unknowns.names):
        raise ef.InputError.unknown("name in `starts`", name, unknowns.names)
    box = unknowns.box
    own = np.clip(unknowns.own, box.low, box.high)
    try:
        given = [starts.get(name, value) for name, value in zip(unknowns.names, own, strict=True)]
        values = np.column_stack(np.broadcast_arrays(*given)).astype(float)
        if values.shape[1] != len(own) or not len(values):
            raise ValueError
    except (TypeError, ValueError):
        raise ef.InputError("The values in `starts` must be sequences of one length.") from None
    for row, index in np.argwhere(~((box.low <= values) & (values <= box.high))):
        raise ef.InputError(
            f"`starts` has {unknowns.names[index]} = {values[row, index]:g}, outside its bounds "
            f"[{box.low[index]:g}, {box.high[index]:g}]."
        )
    return box.place(values)


def read_quantities(system: ef.System, observe: object) -> tuple[Quantity, ...]:
    """The quantity of each column in `observe`."""
    if not isinstance(observe, Mapping) or not observe:
        raise ef.InputError(
            "`observe` must map each column to a state, an output or a named flow, as in "
            f"{{'in_bed': 'I'}}, but is {observe!r:.80}."
        )
    states = system.states
    flows = system.flows
    outputs = system.outputs
    # Later entries win, so a flow that shares a state's name does not hide it.
    kinds = [
        (flows, "cumulative_", states.size, False),
        (flows, "", states.size, True),
        (outputs, "", states.size + flows.size, False),
        (states, "", 0, False),
    ]
    known = {
        prefix + name: Quantity(offset + index, incident)
        for layout, prefix, offset, incident in kinds
        for index, name in enumerate(layout.names)
    }
    for column, name in observe.items():
        if isinstance(name, str) and name in known:
            continue
        for layout in (layout for layout, *_ in kinds if isinstance(name, str) and name in layout):
            raise ef.InputError(
                f"observe[{column!r}] is the array {name!r}, but a column is one number. Name an "
                f"element, such as {layout.names[layout.index(name).flat[0]]!r}, or add its sum "
                "to the model as an output or a flow."
            )
        raise ef.InputError.unknown("state, output or flow in `observe`", name, reversed(known))
    return tuple(known[name] for name in observe.values())
