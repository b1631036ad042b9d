"""Unroll expressions of arrays into one expression of numbers for each element.

Arrays that depend on the argument hold expressions, and everything else is worked out on the
spot, so a model's small matrices leave only arithmetic.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import jax
import numpy as np

from epiframe._numerics._elements import ON_NUMBERS, moved, of_numbers
from epiframe._numerics._expression import Expression, compute, fold, ordered
from epiframe._numerics._reader import Reader

_ALIASES = {"add_any": "add", "and": "min", "or": "max", "xor": "ne"}
_REDUCTIONS = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "min", "or": "max"}
# What is the same for whole numbers as for real ones.
_EXACT = ("add", "sub", "mul", "max", "min", "select_n", "reduce_sum", "convert_element_type")


class _CannotUnroll(Exception):
    """The function loops, looks up by a computed index, or uses a rare operation."""


def unroll(
    function: Callable[[jax.Array], jax.Array], size: int, most: float = math.inf
) -> list[Expression] | None:
    """The elements of `function(x)`, for a vector `x` of `size`, as expressions of single numbers.

    They hold "input" (`options["index"]` in `x`), "number" (`options["value"]`), "select" (a
    truth value, 0 or 1, then the results for no and yes), and elementwise operations of `jax.lax`.

    Returns:
        None if the function loops, looks up by a computed index or uses a rare operation; or if
        its arrays have more than `most` elements in all.
    """
    vector = Expression("input", shape=(size,))
    (result,) = Reader().read(jax.make_jaxpr(function)(np.zeros(size)), [vector])
    if sum(map(_work, ordered([result]))) > most:
        return None
    inputs = np.array([Expression("input", options={"index": i}) for i in range(size)], object)
    elements = unrolled(result, {vector: inputs})
    return None if elements is None else list(elements.ravel())


def unroll_in_time(
    function: Callable[[jax.Array, jax.Array], jax.Array], size: int
) -> tuple[list[Expression], Callable[[np.ndarray], np.ndarray]] | None:
    """As `unroll`, for `function(t, x)`. What depends on `t` alone may loop and look up.

    Returns:
        The elements, in which each such term is an input with an index from `size` on; and a
        function from times to a row of those terms for each.
    """
    time, vector = Expression("input"), Expression("input", shape=(size,))
    (result,) = Reader().read(jax.make_jaxpr(function)(0.0, np.zeros(size)), [time, vector])
    algebra = Scalars()
    timed: set[Expression] = set()

    def terms(part: Expression) -> np.ndarray:
        timed.add(part)
        each = [Expression("input", options={"of": (part, i)}) for i in np.ndindex(part.shape)]
        return np.array(each, object).reshape(part.shape)

    def rule(part: Expression, x: list[np.ndarray]) -> np.ndarray:
        varying = {o for o, value in zip(part.operands, x, strict=True) if value.dtype == object}
        return terms(part) if varying and varying <= timed else algebra.elements(part, x)

    inputs = np.array([Expression("input", options={"index": i}) for i in range(size)], object)
    try:
        with np.errstate(all="ignore"):
            found = fold([result], rule, {time: terms(time), vector: inputs})
    except _CannotUnroll:
        return None
    elements = [algebra.expression(x) for x in found[result].flat]
    used = [part for part in ordered(elements) if "of" in part.options]
    places = [part.options["of"] for part in used]
    for index, part in enumerate(used, size):
        part.options = {"index": index}
    numbers = {part: value for part, value in found.items() if value.dtype != object}

    def at(t: jax.Array) -> jax.Array:
        values = fold([part for part, _ in places], compute, numbers | {time: t})
        return jax.numpy.array([values[part][i] for part, i in places], float)

    table = jax.jit(jax.vmap(at))
    return elements, lambda times: np.asarray(table(times)) if used else np.empty((len(times), 0))


def unrolled(root: Expression, known: dict[Expression, np.ndarray]) -> np.ndarray | None:
    """The elements of an expression, from those of the `known` parts below it; or None."""
    algebra = Scalars()
    try:
        with np.errstate(all="ignore"):
            elements = fold([root], algebra.elements, known)[root]
    except _CannotUnroll:
        return None
    return np.asarray(np.frompyfunc(algebra.expression, 1, 1)(elements), object)


def _work(part: Expression) -> int:
    summed = part.options["dimension_numbers"][0][0] if part.operation == "dot_general" else ()
    return math.prod(part.shape) * math.prod(part.operands[0].shape[k] for k in summed)


class Scalars:
    """Makes expressions of single numbers, each once. What is constant stays a float."""

    def __init__(self) -> None:
        self._known: dict[tuple[Any, ...], Expression] = {}

    def expression(self, x: Expression | float) -> Expression:
        if isinstance(x, Expression):
            return x
        number = Expression("number", options={"value": float(x)})
        return self._known.setdefault((float(x).hex(),), number)

    def __call__(self, operation: str, *x: Expression | float) -> Expression | float:
        if not any(isinstance(operand, Expression) for operand in x):
            return float(ON_NUMBERS[operation](*x))
        if operation in ("add", "mul") and (neutral := float(operation == "mul")) in x:
            return x[int(x[0] == neutral)]
        if operation == "select" and not isinstance(x[0], Expression):
            return x[2 if x[0] else 1]
        operands = tuple(map(self.expression, x))
        return self._known.setdefault((operation, *operands), Expression(operation, operands))

    def elements(self, part: Expression, x: list[np.ndarray]) -> np.ndarray:
        """The rule of `fold` that unrolls."""
        if part._dtype.kind == "c":
            raise _CannotUnroll
        if not any(operand.dtype == object for operand in x):
            return of_numbers(part, x)
        found = moved(part, x, np.nan)
        if found is None and (part._dtype.kind not in "iu" or part.operation in _EXACT):
            found = self._computed(part, x)
        if found is None:
            raise _CannotUnroll
        found = np.asarray(found)
        varies = any(isinstance(element, Expression) for element in found.flat)
        return found if varies else found.astype(part._dtype)

    def _each(self, operation: str, *arrays: Any) -> np.ndarray:
        apply = np.frompyfunc(lambda *x: self(operation, *x), len(arrays), 1)
        return np.asarray(apply(*arrays), dtype=object)

    def _along(self, operation: str, array: np.ndarray, axes: Sequence[int]) -> np.ndarray:
        front = np.moveaxis(array, axes, range(len(axes)))
        if front.size == 0:
            raise _CannotUnroll
        rows = front.reshape(-1, *front.shape[len(axes) :])
        return reduce(lambda a, b: self._each(operation, a, b), rows)

    def _computed(self, part: Expression, x: list[np.ndarray]) -> np.ndarray | None:
        each = self._each
        name = _ALIASES.get(part.operation, part.operation)
        if name in ON_NUMBERS:
            return each(name, *x)
        if name.startswith("reduce_") and name[7:] in _REDUCTIONS:
            return self._along(_REDUCTIONS[name[7:]], x[0], part.options["axes"])
        match name:
            case "convert_element_type" if part._dtype.kind == "b":
                return each("ne", x[0], 0.0)
            case "convert_element_type":
                truncates = part._dtype.kind != "f" and part.operands[0]._dtype.kind == "f"
                return None if truncates else x[0]
            case "dot_general":
                left, right = as_matrices(part, x)
                products = each("mul", left[..., :, None], right[..., None, :])
                return np.reshape(self._along("add", products, [0]), part.shape)
            case "cumsum":
                rows = np.moveaxis(x[0], part.options["axis"], 0)
                step = -1 if part.options["reverse"] else 1
                add = np.frompyfunc(lambda a, b: self("add", a, b), 2, 1)
                return np.moveaxis(add.accumulate(rows[::step])[::step], 0, part.options["axis"])
            case "select_n":
                chosen = x[1]
                for i, case in enumerate(x[2:], 1):
                    which = x[0] if len(x) == 3 else each("eq", x[0], i)
                    chosen = each("select", which, chosen, case)
                return chosen
            case "integer_pow" | "square":
                exponent = part.options.get("y", 2)
                power = np.ones(part.shape)
                for _ in range(abs(exponent)):
                    power = each("mul", power, x[0])
                return power if exponent >= 0 else each("div", 1.0, power)
            case "floor_divide" | "remainder":
                whole = each("floor", each("div", *x))
                return (
                    whole if name == "floor_divide" else each("sub", x[0], each("mul", x[1], whole))
                )
            case "neg":
                return each("mul", -1.0, x[0])
            case "not":
                return each("sub", 1.0, x[0])
            case "sign":
                return each("sub", each("gt", x[0], 0.0), each("lt", x[0], 0.0))
            case "rsqrt":
                return each("div", 1.0, each("sqrt", x[0]))
            case "logistic":
                return each("div", 1.0, each("add", 1.0, each("exp", each("mul", -1.0, x[0]))))
            case "is_finite":
                return each("lt", each("abs", x[0]), np.inf)
        return None


def as_matrices(product: Expression, x: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The factors of a `dot_general`, each on the axes (summed, batch, own)."""
    found = []
    for array, summed, batch in zip(x, *product.options["dimension_numbers"], strict=True):
        sizes = [math.prod(array.shape[k] for k in axes) for axes in (summed, batch)]
        front = np.moveaxis(array, [*summed, *batch], range(len(summed) + len(batch)))
        found.append(front.reshape(*sizes, math.prod(front.shape[len(summed) + len(batch) :])))
    return found
