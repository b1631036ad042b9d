"""Where each named array, and each of its elements, lies in a flat vector."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from epiframe._errors import InputError
from epiframe._model._labelled import in_order

MOST_ELEMENTS = 10_000_000
"""Of one state or parameter: each has a name of its own."""


@dataclass(frozen=True)
class Field:
    """One named scalar or array, with its labels and bounds."""

    name: str
    dims: tuple[str, ...] = ()
    shape: tuple[int, ...] = ()
    bounds: tuple[Any, Any] = (-math.inf, math.inf)
    units: str = ""
    long_name: str = ""


class Layout:
    """Fields laid end to end. Iterating gives the fields; `names` has one name per element."""

    def __init__(self, kind: str, fields: Iterable[Field], coords: Mapping[str, Any]) -> None:
        self._kind = kind
        self._coords = coords
        self._fields: dict[str, Field] = {}
        self._places: dict[str, np.ndarray] = {}
        self._owners: dict[str, str] = {}
        names: list[str] = []
        owners: list[Field] = []
        for field in fields:
            size = math.prod(field.shape)
            self._claim(field, np.arange(len(names), len(names) + size).reshape(field.shape))
            for labels in itertools.product(*(coords[dim] for dim in field.dims)):
                element = _element(field, labels) if labels else field
                if labels:
                    self._claim(element, np.array(len(names)))
                names.append(element.name)
                self._owners[element.name] = self._owners[field.name] = field.name
            owners.append(field)
        self._whole = tuple(owners)
        self.names = tuple(names)
        self.size = len(names)

    def _claim(self, field: Field, places: np.ndarray) -> None:
        if field.name in self._fields:
            raise InputError(
                f"The {self._kind} name {field.name!r} is used twice; an array's elements are "
                "named name_label. Rename one of them."
            )
        self._fields[field.name] = field
        self._places[field.name] = places

    def __iter__(self) -> Iterator[Field]:
        return iter(self._whole)

    def __contains__(self, name: object) -> bool:
        return name in self._fields

    def __getitem__(self, name: str) -> Field:
        """The field, or the single element, of this name."""
        if not isinstance(name, str) or name not in self._fields:
            known = [*(field.name for field in self), *self.names]
            raise InputError.unknown(self._kind, name, known)
        return self._fields[name]

    def index(self, name: str) -> np.ndarray:
        """The positions of a field or element in the flat vector, in the field's own shape."""
        return self._places[self[name].name]

    @cached_property
    def lower(self) -> np.ndarray:
        """Each element's lower bound, or -inf."""
        return self._bound(0)

    @cached_property
    def upper(self) -> np.ndarray:
        """Each element's upper bound, or inf."""
        return self._bound(1)

    def _bound(self, side: int) -> np.ndarray:
        bound = np.empty(self.size)
        for field in self:
            bound[self.index(field.name)] = field.bounds[side]
        bound.flags.writeable = False
        return bound

    def unpack(self, vector: Any) -> dict[str, Any]:
        """Split the last axis of a NumPy or JAX array into named arrays."""
        parts = {}
        start = 0
        part: Any
        for field in self:
            stop = start + math.prod(field.shape)
            if isinstance(vector, np.ndarray):
                part = vector[..., start:stop]
            else:
                part = jax.lax.slice_in_dim(vector, start, stop, axis=-1)
            parts[field.name] = part.reshape(vector.shape[:-1] + field.shape)
            start = stop
        return parts

    def join(self, values: Any) -> jax.Array:
        """The flat vector of whole fields by name, such as a rate's `y` or `p`. Traceable."""
        return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(values[field.name]) for field in self)])

    def owner(self, name: str) -> str:
        """The field that `name` is, or is an element of."""
        return self._owners[self[name].name]

    def pack(self, values: Any, argument: str) -> np.ndarray:
        """The flat vector of a user's `argument`: a mapping, or one row of a result.

        What a mapping leaves out is 0.
        """
        vector = np.zeros(self.size)
        values = self._by_name(values, argument)
        # Whole arrays first, so that an element given beside its array wins.
        for name in sorted(values, key=lambda name: -self.index(name).ndim):
            vector[self.index(name)] = self.check(name, values[name])
        return vector

    def _by_name(self, values: Any, argument: str) -> dict[str, Any]:
        if not hasattr(values, "data_vars"):
            if isinstance(values, Mapping) and all(isinstance(name, str) for name in values):
                return dict(values)
            raise InputError(
                f"`{argument}` must be a mapping from {self._kind} to value, or a row of a "
                f"result, but is {values!r:.80}."
            )
        row = {}
        for field in self:
            array = values.get(field.name)
            if array is None or array.size != math.prod(field.shape):
                raise InputError(
                    f"`{argument}` must be one {self._kind}, with one value of {field.name!r}. "
                    "Pick a row, as in ds.isel(equilibrium=0) or ds.isel(time=-1)."
                )
            row[field.name] = array.squeeze([dim for dim in array.dims if dim not in field.dims])
        return row

    def arrange(self, name: str, value: Any) -> Any:
        """`value` in the order of the model's labels, if it has labels of its own."""
        axes = {
            dim: None if dim == numbered_dim(name, axis) else self._coords[dim]
            for axis, dim in enumerate(self[name].dims)
        }
        return in_order(value, axes, f"{self._kind} {name!r}")

    def check(self, name: str, value: Any, leading: tuple[int, ...] = ()) -> np.ndarray:
        """`value` as finite floats within bounds, of shape `leading` plus the field's own."""
        field = self[name]
        what = f"{self._kind} {name!r}"
        array = as_floats(self.arrange(name, value), what)
        shape = leading + field.shape
        if array.shape == leading:
            array = np.broadcast_to(array.reshape(leading + (1,) * len(field.shape)), shape)
        if array.shape != shape:
            wanted = f"shape {field.shape}, along {field.dims}" if field.dims else "one number"
            raise InputError(
                f"The {what} takes {wanted}, but got shape {array.shape[len(leading) :]}."
            )
        places = self.index(name)
        lower = self.lower[places]
        upper = self.upper[places]
        outside = (array < lower) | (array > upper)
        if outside.any():
            low, high = (np.broadcast_to(bound, shape)[outside][0] for bound in (lower, upper))
            raise InputError(
                f"The {what} is {array[outside][0]:g}, outside its bounds [{low:g}, {high:g}]. "
                "Change the value, or the bounds that the model declares."
            )
        return array


def numbered_dim(name: str, axis: int) -> str:
    """The dim of an array's axis that has no labels."""
    return f"{name}_dim{axis}"


def as_floats(value: Any, what: str) -> np.ndarray:
    """A copy of `value` as finite floats, or an error that names `what`."""
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "biufO" or value is None:
            raise TypeError
        array = array.astype(float)
        if np.ma.is_masked(value):
            array[np.ma.getmaskarray(value)] = np.nan
    except (TypeError, ValueError):
        raise InputError(f"The {what} must be real numbers, but is {value!r:.80}.") from None
    if not np.isfinite(array).all():
        found = "NaN" if np.isnan(array).any() else "infinity"
        raise InputError(f"The {what} must be finite, but holds {found}.")
    return array


def _element(field: Field, labels: tuple[Any, ...]) -> Field:
    text = [str(label) for label in labels]
    name = "_".join([field.name, *text])
    long_name = ", ".join([field.long_name, *text])
    return Field(name, units=field.units, long_name=long_name)
