"""Times in a model's declarations: numbers, dates, or the names of parameters."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from epiframe._errors import InputError
from epiframe._model._layout import Layout
from epiframe._model._time import elapsed, is_dated, read_times


class Moments:
    """Some times, which have the places from `first` on in the parameter vector.

    So new numbers compile nothing anew, and dates get theirs once a run has a calendar.

    Attributes:
        names: The parameters that give times, by position.
        given: The other times, in their order.
    """

    def __init__(self, times: Iterable[Any], params: Layout, what: str, first: int) -> None:
        times = list(times)
        self._what = what
        self.places = slice(first, first + len(times))
        self.names = {k: x for k, x in enumerate(times) if isinstance(x, str) and x in params}
        self._sources = {k: scalar_place(params, x, what) for k, x in self.names.items()}
        self._own = [k for k in range(len(times)) if k not in self.names]
        for time in (times[k] for k in self._own):
            if isinstance(time, str) and not time[:1].isdigit():
                raise InputError.unknown(f"parameter in the {what}", time, params.names)
        self.given = read_times(np.array([times[k] for k in self._own], object), what)
        if self.given.ndim != 1:
            raise InputError(f"The {what} must be a flat sequence of times.")

    def __len__(self) -> int:
        return self.places.stop - self.places.start

    def numbers(self) -> np.ndarray:
        """What its places hold. Dates are NaN until `anchor` sets them."""
        numbers = np.zeros(len(self))
        numbers[self._own] = np.nan if is_dated(self.given) else self.given
        return numbers

    def anchor(self, theta: np.ndarray, origin: Any, time_unit: str) -> np.ndarray:
        """Parameter vectors, with the dates counted from `origin`."""
        if not is_dated(self.given):
            return theta
        if origin is None:
            raise InputError(
                f"The {self._what} has dates, but this run has no calendar. Give the run's times "
                "as dates too, or these as numbers."
            )
        theta = theta.copy()
        theta[..., self.places][..., self._own] = elapsed(self.given, origin, time_unit)
        return theta

    def read(self, theta: Any) -> Any:
        """The times, from parameter vectors in NumPy or JAX."""
        if not self.names:
            return theta[..., self.places]
        return picked(
            theta, [self._sources.get(k, self.places.start + k) for k in range(len(self))]
        )


def scalar_place(params: Layout, name: str, what: str) -> int:
    """Where the parameter that gives a time lies in the vector."""
    if (place := params.index(name)).ndim:
        raise InputError(
            f"The {what} names the array {name!r}. Name its elements, such as "
            f"{params.names[place.flat[0]]!r}."
        )
    return int(place)


def picked(theta: Any, places: Iterable[int]) -> Any:
    """`theta[..., places]`, in a form that shows what it reads, and that fuses."""
    xp = jnp if isinstance(theta, jax.Array) else np
    return xp.concatenate([theta[..., :0], *(theta[..., k : k + 1] for k in places)], axis=-1)
