"""Checks of the numbers that users give."""

import math
import numbers
from typing import Any

import numpy as np

from epiframe._errors import InputError

MOST_VALUES = 1_000_000_000
# NumPy takes a twentieth of a second, and a good deal of memory, for each million of a range.
_LONGEST_RANGE = 100_000_000


def require_few(
    what: str, given: Any, most: int = MOST_VALUES, remedy: str = "Give fewer."
) -> None:
    """Refuse more than `most` values, or such an entry of a mapping, before they are laid out."""
    if isinstance(given, dict):
        for key, part in given.items():
            require_few(f"{what}[{key!r}]", part, most, remedy)
        return
    if isinstance(given, range):
        most = min(most, _LONGEST_RANGE)
        given = given[: most + 1]
    count = len(given) if isinstance(given, range | list | tuple) else getattr(given, "size", 0)
    if isinstance(count, int) and count > most:
        raise InputError(f"{what} holds more than {most:,} values. {remedy}")


def whole_number(
    what: str, value: Any, least: int, most: float = math.inf, remedy: str = ""
) -> int:
    """`value` as an int from `least` to `most`; 1e6 will do. Any error names `what`."""
    if np.ndim(value) == 0 and hasattr(value, "item"):
        value = value.item()
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (real and least <= value <= most and value % 1 == 0):
        span = f"of at least {least}" if most == math.inf else f"from {least} to {most:,.0f}"
        message = f"{what} must be a whole number {span}, but is {value!r:.80}. {remedy}"
        raise InputError(message.rstrip())
    return int(value)


def read_bounds(
    what: str,
    given: Any,
    default: tuple[Any, Any] = (math.nan, math.nan),
    *,
    shape: tuple[int, ...] = (),
    finite: bool = True,
    strict: bool = True,
    remedy: str = "Give (low, high) with low < high.",
) -> np.ndarray:
    """A user's `(low, high)` as an array of shape `(2, *shape)`. Any error names `what`.

    Args:
        what: The argument, as a message should call it.
        given: The pair. Each end is a number, an array of `shape`, or None for that of `default`.
        default: The ends that None stands for.
        shape: That of each end.
        finite: Whether infinite ends are refused.
        strict: Whether equal ends are refused.
        remedy: What any error advises.
    """
    try:
        pairs = zip(() if isinstance(given, str) else given, default, strict=True)
        ends = [np.array(own if end is None else end, float) for end, own in pairs]
        low, high = (np.broadcast_to(end, shape) for end in ends)
    except (TypeError, ValueError):
        low = high = np.array(math.nan)
    if np.isnan([low, high]).any():
        fault = f"must be a pair of two numbers, but are {given!r:.80}"
    elif finite and np.isinf([low, high]).any():
        fault = f"are not finite: {given!r:.80}"
    elif (low > high).any() or (strict and (low == high).any()):
        fault = f"are {'reversed' if (low > high).any() else 'empty'}: {given!r:.80}"
    else:
        return np.array([low, high])
    raise InputError(f"{what} {fault}. {remedy}")
