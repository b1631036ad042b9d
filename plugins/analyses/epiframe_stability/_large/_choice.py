"""Which models take the sparse methods, and what becomes of those that they cannot do."""

from collections.abc import Callable
from typing import TypeVar

import epiframe as ef
from epiframe.numerics import tell

Value = TypeVar("Value")

# Beyond this, the dense methods would take hours.
_MOST_DENSE = 1000


class Irregular(Exception):
    """Its text says what the sparse methods have met."""


def sparse_first(system: ef.System, most_dense: int, attempt: Callable[[], Value]) -> Value | None:
    """`attempt()` for more states than `most_dense`; None if the dense methods must serve."""
    if system.states.size <= most_dense or system.delays.size:
        return None
    try:
        return attempt()
    except Irregular as error:
        if system.states.size > _MOST_DENSE:
            raise ef.ComputeError(
                f"In this model {error}. That can be analysed in at most {_MOST_DENSE:,} states, "
                f"and it has {system.states.size:,}. Take a part of it, or simulate it.",
                "too_large",
            ) from None
        tell(f"{error}, which takes longer")
        return None
