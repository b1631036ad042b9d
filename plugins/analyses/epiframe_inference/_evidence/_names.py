"""What `estimate` and `observe` name in a model, as places in its flat vectors."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

import epiframe as ef
from epiframe.numerics import read_bounds
from epiframe_inference._evidence._box import Box
from epiframe_inference._evidence._noise import Array
from epiframe_inference._evidence._prior import Prior, is_prior

TOTAL = "cumulative_"


class Unknowns(NamedTuple):
    """The numbers to estimate."""

    names: list[str]
    places: tuple[int, ...]
    """In the parameter vector followed by the start."""
    own: Array
    """The model's own values."""
    box: Box
    priors: list[Prior]
    keys: dict[str, slice]
    """The unknowns of each key of `estimate`."""


class Quantity(NamedTuple):
    """What a column observes."""

    place: int
    """Among the states, then the totals of the named flows, then the outputs."""
    incident: bool
    """Whether the column holds its growth since the row before."""


def read_unknowns(model: ef.Model, estimate: object, priors: bool) -> Unknowns:
    """The elements that `estimate` names, each with its bounds or, if allowed, its prior."""
    if not isinstance(estimate, Mapping) or not estimate:
        raise ef.InputError(
            "`estimate` must map each name to its bounds, as in {'beta': (0.1, 5)}, "
            f"but is {estimate!r:.80}."
        )
    found: dict[str, tuple[int, Prior]] = {}
    keys = {}
    for key, given in estimate.items():
        layout, own = model.system.locate(key, "estimate")
        prefix = key.removesuffix(own)
        indices = layout.index(own)
        keys[key] = slice(len(found), len(found) + indices.size)
        if is_prior(given) and not priors:
            raise ef.InputError(
                f"estimate[{key!r}] must be finite bounds: only `posterior` takes priors."
            )
        for element, index in enumerate(indices.flat):
            if (name := prefix + layout.names[index]) in found:
                raise ef.InputError(f"`estimate` names {name!r} twice, once within {key!r}.")
            limits = layout.lower[index], layout.upper[index]
            prior = (
                Prior.read(f"estimate[{key!r}]", given, limits, indices.shape, element)
                if is_prior(given)
                else Prior.uniform(*_bounds(key, given, *limits))
            )
            found[name] = int(index) + (model.theta.size if prefix else 0), prior
    places, each = zip(*found.values(), strict=True)
    values = np.concatenate([model.theta, model.start()])[list(places)]
    low, high = np.transpose([prior.likely for prior in each])
    return Unknowns(list(found), places, values, Box(low, high, values), list(each), keys)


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


def check_observe(observe: object) -> None:
    if not isinstance(observe, Mapping) or not observe:
        raise ef.InputError(
            "`observe` must map each column to a state, an output or a named flow, as in "
            f"{{'in_bed': 'I'}}, but is {observe!r:.80}."
        )


class Observable(NamedTuple):
    """A state, an output or a named flow, or one element of it."""

    dims: tuple[str, ...]
    names: np.ndarray
    """Of its elements, in its shape."""
    places: np.ndarray
    incident: bool

    @classmethod
    def named(cls, system: ef.System, name: object) -> "Observable":
        states = system.states
        flows = system.flows
        # The first entry wins, so a flow that shares a state's name does not hide it.
        kinds = [
            (states, "", 0, False),
            (system.outputs, "", states.size + flows.size, False),
            (flows, "", states.size, True),
            (flows, TOTAL, states.size, False),
        ]
        for layout, prefix, offset, incident in kinds:
            if isinstance(name, str) and name.startswith(prefix) and name[len(prefix) :] in layout:
                index = layout.index(own := name[len(prefix) :])
                names = np.array([prefix + element for element in layout.names])[index]
                return cls(layout[own].dims, np.asarray(names), offset + index, incident)
        known = [
            prefix + name
            for layout, prefix, *_ in kinds
            for name in (*(field.name for field in layout), *layout.names)
        ]
        raise ef.InputError.unknown("state, output or flow in `observe`", name, known)

    @property
    def quantity(self) -> Quantity:
        return Quantity(int(self.places), self.incident)
