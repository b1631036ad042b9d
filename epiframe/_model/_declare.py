"""The parts that a model is declared with. `Model` checks them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

from epiframe._errors import InputError
from epiframe._numerics._arguments import whole_number

Bounds = tuple[float | None, float | None]
Rate = Callable[[Any, Any, Any], Any]


@dataclass(frozen=True)
class State:
    """A state variable. Its bounds check the start and limit searches; paths are never clipped."""

    dims: str | Sequence[str] = ()
    bounds: Bounds = (0, None)
    units: str = ""
    long_name: str = ""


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

    function: Rate
    dims: str | Sequence[str] = ()
    units: str = ""
    long_name: str = ""


@dataclass(frozen=True)
class Flow:
    """Movement from `source` to `target` at `rate(t, y, p)`; `None` is outside the system.

    A simulation reports the running total of a named flow as `cumulative_<name>`. With `None` at
    both ends, that is all it does.
    """

    source: str | None
    target: str | None
    rate: Rate
    name: str | None = None


@dataclass(frozen=True)
class Delay:
    """The past of `source`, a state's name or a function of `(t, y, p)`.

    With `stages=None` it is `exp(-decay * mean) * source(t - mean)`. With `stages=k` it is the
    source averaged under the Erlang kernel of `k` stages and that mean, discounted by
    `exp(-decay * age)`. `mean` and `decay` are numbers, parameter names or functions of `p`.
    """

    source: str | Rate
    mean: float | str | Callable[[Any], Any]
    stages: int | None = None
    decay: float | str | Callable[[Any], Any] = 0

    def __post_init__(self) -> None:
        if self.stages is not None:
            stages = whole_number("`stages`", self.stages, 1, remedy="Use None for a fixed lag.")
            object.__setattr__(self, "stages", stages)


@dataclass(frozen=True)
class Schedule:
    """A parameter's values by time or date: steps, or straight lines if `linear`.

    The first value holds before the first key, and the last after the last.
    """

    values: Mapping[Any, Any]
    linear: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.values, Mapping) or not self.values:
            raise InputError(
                "A Schedule takes a mapping from time to value, such as {0: 0.5, 20: 0.15}; "
                f"got {self.values!r}."
            )
        object.__setattr__(self, "values", MappingProxyType(dict(self.values)))

    def __reduce__(self) -> tuple[Any, ...]:
        return Schedule, (dict(self.values), self.linear)

    def __repr__(self) -> str:
        return f"Schedule({dict(self.values)}{', linear=True' if self.linear else ''})"
