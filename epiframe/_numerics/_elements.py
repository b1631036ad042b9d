"""What operations do to the elements of NumPy arrays, which may hold objects of any kind."""

from collections.abc import Callable
from typing import Any

import numpy as np

from epiframe._numerics._expression import Expression

# The elementwise operations that a formula may hold, and what each does to numbers.
# fmt: off
ON_NUMBERS: dict[str, Callable[..., Any]] = {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide, "rem": np.fmod,
    "max": np.maximum, "min": np.minimum, "pow": np.power, "atan2": np.arctan2,
    "lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal,
    "eq": np.equal, "ne": np.not_equal, "abs": np.abs, "sqrt": np.sqrt, "cbrt": np.cbrt,
    "floor": np.floor, "ceil": np.ceil, "exp": np.exp, "expm1": np.expm1, "log": np.log,
    "log1p": np.log1p, "sin": np.sin, "cos": np.cos, "tan": np.tan, "asin": np.arcsin,
    "acos": np.arccos, "atan": np.arctan, "sinh": np.sinh, "cosh": np.cosh, "tanh": np.tanh,
    "select": lambda which, no, yes: np.where(which, yes, no),
}
# fmt: on

# Other operations that only move elements, and which operands hold those; the rest are indices.
_MOVES = {
    **dict.fromkeys(["gather", "dynamic_slice", "split", "tile", "unstack", "rev"], (0,)),
    **dict.fromkeys(["dynamic_update_slice", "pad"], (0, 1)),
    "scatter": (0, 2),
}


def moved(part: Expression, x: list[np.ndarray], missing: object) -> np.ndarray | None:
    """The result of an operation that only moves elements, to places that are known; else None.

    An element that is read from outside its array is `missing`.
    """
    if (found := _rearranged(part, x)) is not None:
        return found
    holding = _MOVES.get(part.operation)
    if holding is None or part.options.get("fill_value") is not None:
        return None
    # JAX moves the elements' serial numbers, which are looked up afterwards.
    elements = [missing]
    serials = list(x)
    for i, operand in enumerate(x):
        if i in holding:
            serials[i] = np.arange(operand.size, dtype=float).reshape(operand.shape) + len(elements)
            elements.extend(operand.flat)
        elif operand.dtype == object:
            return None
    places = np.nan_to_num(np.asarray(part._apply(*serials))).astype(int)
    return np.asarray(np.array(elements, dtype=object)[places], dtype=object)


def of_numbers(part: Expression, x: list[np.ndarray]) -> np.ndarray:
    """The value of an operation on numbers; by NumPy where it can, since JAX would compile it."""
    if part.operation == "number":
        return part.options["value"]
    found = _rearranged(part, x)
    # Integer arithmetic rounds in ways of its own, and only JAX is trusted with those.
    exact = part._dtype.kind != "i" or part.operation in ("add", "sub", "mul", "max", "min")
    if found is None and part.operation == "convert_element_type":
        found = x[0]
    elif found is None and part.operation in ON_NUMBERS and exact:
        found = ON_NUMBERS[part.operation](*x)
    elif found is None and part.operation == "select_n":
        found = np.choose(x[0].astype(int), x[1:])
    return np.asarray(part._apply(*x) if found is None else found).astype(part._dtype)


def _rearranged(part: Expression, x: list[np.ndarray]) -> np.ndarray | None:
    """The common ways to move elements, in NumPy: JAX would compile each before it ran it."""
    name = part.operation
    options = part.options
    shape = part.shape
    match name:
        case "squeeze" | "reshape" if options.get("dimensions") is None or name == "squeeze":
            return x[0].reshape(shape)
        case "copy" | "stop_gradient":
            return x[0]
        case "transpose":
            return x[0].transpose(options["permutation"])
        case "concatenate":
            return np.concatenate(x, options["dimension"])
        case "stack":
            return np.stack(x, options["axis"])
        case "slice":
            steps = options["strides"] or [1] * x[0].ndim
            spans = map(slice, options["start_indices"], options["limit_indices"], steps)
            return np.asarray(x[0][tuple(spans)], x[0].dtype)
        case "broadcast_in_dim":
            new = [i for i in range(len(shape)) if i not in options["broadcast_dimensions"]]
            return np.broadcast_to(np.expand_dims(x[0], new), shape)
        case "iota":
            return np.indices(shape)[options["dimension"]]
    return None
