"""The parts that a model is declared with. `Model` checks them. Text serves for any function."""

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from types import MappingProxyType
from typing import Any

from epiframe._errors import InputError
from epiframe._model._series import by_time

Bounds = tuple[float | None, float | None]
Rate = Callable[[Any, Any, Any], Any]

# A shape that was computed, as from a mean and a variance, is whole but for rounding.
_WHOLE = 1e-10
_MOST_STAGES = 100_000


@dataclass(frozen=True)
class State:
    """A state variable. Its bounds check the start and limit searches; paths are never clipped.

    With a `volume`, it is a concentration: flows move amounts, which are divided by that. It is a
    number, or text or a function of `p`.
    """

    dims: str | Sequence[str] = ()
    bounds: Bounds = (0, None)
    units: str = ""
    long_name: str = ""
    volume: Any = None


@dataclass(frozen=True)
class Param:
    """A parameter and its default value. `{time}` in `units` stands for the model's time unit."""

    value: Any
    dims: str | Sequence[str] = ()
    bounds: Bounds = (None, None)
    units: str = ""
    long_name: str = ""


@dataclass(frozen=True)
class Output:
    """A function of `(t, y, p)` to report beside the states, with its labels."""

    function: Rate | str
    dims: str | Sequence[str] = ()
    units: str = ""
    long_name: str = ""


@dataclass(frozen=True)
class Flow:
    """Movement from `source` to `target` at `rate(t, y, p)`; `None` is outside the system.

    A simulation reports the running total of a named flow as `cumulative_<name>`. With `None` at
    both ends, that is all it does. An end may map states to counts, as in a reaction.
    """

    source: str | Mapping[str, float] | None
    target: str | Mapping[str, float] | None
    rate: Rate | str
    name: str | None = None


@dataclass(frozen=True)
class Delay:
    """The past of `source`, a state's name or a function of `(t, y, p)`.

    With `stages=None` it is `exp(-decay * mean) * source(t - mean)`. With `stages=k` it is the
    source averaged under the gamma kernel of shape `k` and that mean, discounted by
    `exp(-decay * age)`. `mean` and `decay` are numbers, parameter names or functions of `p`.
    """

    source: str | Rate
    mean: float | str | Callable[[Any], Any]
    stages: float | None = None
    decay: float | str | Callable[[Any], Any] = 0

    def __post_init__(self) -> None:
        shape = self.stages
        if shape is None:
            return
        if (
            isinstance(shape, bool)
            or not isinstance(shape, numbers.Real)
            or not 0 < shape < math.inf
        ):
            raise InputError(
                f"`stages` must be a positive number, the kernel's shape, but is {shape!r:.80}. "
                "Use None for a fixed lag."
            )
        if shape > _MOST_STAGES:
            raise InputError(
                f"`stages` can be at most {_MOST_STAGES:,}, but is {shape!r:.80}. So narrow a "
                "kernel is as good as a fixed lag: use stages=None."
            )
        whole = math.isclose(shape, round(shape), rel_tol=_WHOLE)
        object.__setattr__(self, "stages", round(shape) if whole else float(shape))


@dataclass(frozen=True)
class Event:
    """A change of states or parameters in an instant, at given times or when a condition is met.

    Args:
        changes: The new value of each state, parameter or element: numbers, or a function of
            `(t, y, p)`. All are found from the values just before the event.
        at: A time, or several: numbers, dates or the names of parameters.
        every: The period with which it repeats, from `at` or else from one period after t = 0.
        when: A function of `(t, y, p)` that is true or false. The event fires as it turns true.
        at_start: Whether it also fires at a start where `when` holds already.
        name: A simulation reports the times of a named event as `<name>_time`.
    """

    changes: Mapping[str, Any]
    _: KW_ONLY
    at: Any = None
    every: float | str | None = None
    when: Rate | str | None = None
    at_start: bool = False
    name: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.changes, Mapping):
            raise InputError(
                "An Event takes a mapping from state or parameter to its new value, such as "
                f"{{'beta': 0.15}}; got {self.changes!r:.80}."
            )
        if (self.when is None) == (self.at is None and self.every is None):
            raise InputError("Give an Event either its times, with at= or every=, or else when=.")
        if self.at_start and self.when is None:
            raise InputError("at_start= goes with when=. For an event at the start, give at=.")
        object.__setattr__(self, "changes", dict(self.changes))


@dataclass(frozen=True)
class Schedule:
    """A parameter's values by time or date: steps, or straight lines if `linear`.

    The first value holds before the first key, and the last after the last. A key or a value may
    be the name of another parameter. A pandas Series or DataFrame, or a DataArray along `time`,
    serves for the mapping; a run that goes far past its end then warns.
    """

    values: Mapping[Any, Any]
    linear: bool = False

    def __post_init__(self) -> None:
        values = by_time(self.values)
        if not isinstance(values, Mapping) or not values:
            raise InputError(
                "A Schedule takes a mapping from time to value, such as {0: 0.5, 20: 0.15}, or a "
                f"series along time; got {self.values!r:.80}."
            )
        object.__setattr__(self, "_ends", values is not self.values)
        object.__setattr__(self, "values", MappingProxyType(dict(values)))

    def __reduce__(self) -> tuple[Any, ...]:
        return Schedule, (dict(self.values), self.linear), {"_ends": vars(self)["_ends"]}

    def __repr__(self) -> str:
        return f"Schedule({dict(self.values)}{', linear=True' if self.linear else ''})"
