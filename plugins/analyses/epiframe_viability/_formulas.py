"""A JAX function of a vector, unrolled into one scalar formula for each of its results.

The function is traced once. Arrays that depend on the argument hold formulas, and everything else
is worked out on the spot, so a model's small matrices and its parameters leave only arithmetic.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from epiframe_viability._grid import Array


class CannotUnroll(Exception):
    """The function loops, looks up by a computed index, or uses a rare operation."""


@dataclass(frozen=True, eq=False)
class Formula:
    """An operation on formulas and numbers. Truth values are 0 and 1."""

    operation: str
    operands: tuple[Any, ...]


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
_CALLS = {"jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call"}
_ALIASES = {"add_any": "add", "and": "min", "or": "max", "xor": "ne"}
_REDUCTIONS = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "min", "or": "max"}
# Operations that only move elements, and how many leading operands hold them; the rest are indices.
_MOVES = {"gather": 1, "dynamic_slice": 1, "dynamic_update_slice": 2, "pad": 2, "split": 1}
_MOVES |= {"rev": 1, "tile": 1, "unstack": 1}


def unroll(function: Callable[[Any], Any], size: int) -> list[Formula | float]:
    """The elements of `function(x)`, where element i of `x` is `Formula("input", (i,))`."""
    traced = jax.make_jaxpr(function)(np.zeros(size))
    argument = np.array([Formula("input", (i,)) for i in range(size)], dtype=object)
    with np.errstate(all="ignore"):
        (result,) = _Unroller().run(traced, [argument])
    return [x if isinstance(x, Formula) else float(x) for x in result.ravel()]


def _varies(array: Array) -> bool:
    return array.dtype == object


class _Unroller:
    def __init__(self) -> None:
        self.known: dict[tuple[Any, ...], Formula] = {}

    def run(self, closed: Any, arguments: Sequence[Array]) -> list[Array]:
        jaxpr = closed.jaxpr
        values = dict(zip(jaxpr.constvars, map(np.asarray, closed.consts), strict=True))
        values.update(zip(jaxpr.invars, arguments, strict=True))

        def read(variable: Any) -> Array:
            return np.asarray(variable.val) if isinstance(variable, Literal) else values[variable]

        for equation in jaxpr.eqns:
            results = self.evaluate(equation, [read(v) for v in equation.invars])
            if not equation.primitive.multiple_results:
                results = [results]
            for variable, result in zip(equation.outvars, map(np.asarray, results), strict=True):
                if _varies(result) and any(isinstance(x, Formula) for x in result.flat):
                    values[variable] = result
                else:
                    values[variable] = result.astype(variable.aval.dtype)
        return [read(v) for v in jaxpr.outvars]

    def scalar(self, operation: str, *operands: Any) -> Formula | float:
        if not any(isinstance(x, Formula) for x in operands):
            return float(ON_NUMBERS[operation](*operands))
        operands = tuple(x if isinstance(x, Formula) else float(x) for x in operands)
        if operation in ("add", "mul"):
            neutral = float(operation == "mul")
            if neutral in operands:
                return operands[operands[0] == neutral]
        elif operation == "select" and not isinstance(operands[0], Formula):
            return operands[2 if operands[0] else 1]
        return self.known.setdefault((operation, *operands), Formula(operation, operands))

    def each(self, operation: str, *arrays: Any) -> Array:
        apply = np.frompyfunc(lambda *x: self.scalar(operation, *x), len(arrays), 1)
        return np.asarray(apply(*arrays), dtype=object)

    def along(self, operation: str, array: Array, axes: Sequence[int]) -> Array:
        front = np.moveaxis(array, axes, range(len(axes)))
        if front.size == 0:
            raise CannotUnroll("an empty reduction")
        rows = front.reshape(-1, *front.shape[len(axes) :])
        return reduce(lambda a, b: self.each(operation, a, b), rows)

    def dot(self, a: Array, b: Array, dimensions: Any) -> Array:
        def arranged(x: Array, summed: Any, batch: Any) -> Array:
            x = np.moveaxis(x, [*summed, *batch], range(len(summed) + len(batch)))
            return x.reshape(*x.shape[: len(summed) + len(batch)], -1)

        (summed_a, summed_b), (batch_a, batch_b) = dimensions
        left, right = arranged(a, summed_a, batch_a), arranged(b, summed_b, batch_b)
        products = self.each("mul", left[..., :, None], right[..., None, :])
        return self.along("add", products, range(len(summed_a)))

    def choose(self, index: Array, cases: Sequence[Array]) -> Array:
        chosen = cases[0]
        for i, case in enumerate(cases[1:], 1):
            which = index if len(cases) == 2 else self.each("eq", index, i)
            chosen = self.each("select", which, chosen, case)
        return chosen

    def moved(self, equation: Any, operands: list[Array], holding: Sequence[int]) -> Any:
        """Let JAX move the elements' serial numbers, and look them up afterwards."""
        elements: list[Any] = [np.nan]
        for i, operand in enumerate(operands):
            if i in holding:
                operands[i] = np.arange(operand.size, dtype=float).reshape(operand.shape)
                operands[i] = operands[i] + len(elements)
                elements.extend(operand.flat)
            elif _varies(operand):
                raise CannotUnroll("a computed index")
        if equation.params.get("fill_value") is not None:
            raise CannotUnroll("a fill value")
        table = np.array(elements, dtype=object)
        serials = equation.primitive.bind(*operands, **equation.params)
        return jax.tree.map(lambda s: table[np.nan_to_num(np.asarray(s)).astype(int)], serials)

    def evaluate(self, equation: Any, x: list[Array]) -> Any:
        name, options = equation.primitive.name, equation.params
        result = equation.outvars[0].aval if equation.outvars else None
        if name in _CALLS:
            return self.run(options.get("jaxpr") or options["call_jaxpr"], x)
        if name == "cond":
            branches = [self.run(branch, x[1:]) for branch in options["branches"]]
            return [self.choose(x[0], cases) for cases in zip(*branches, strict=True)]
        if result is None or np.issubdtype(result.dtype, np.complexfloating):
            raise CannotUnroll(name)
        if (rearranged := _rearranged(name, options, x, result.shape)) is not None:
            return rearranged
        # Integer arithmetic rounds in ways of its own, and only JAX is trusted with those.
        exact = name in ("add", "sub", "mul", "max", "min", "select_n", "reduce_sum", "clamp")
        if name == "convert_element_type":
            exact = not _varies(x[0]) or equation.invars[0].aval.dtype == bool
            if result.dtype == bool:
                return self.each("ne", x[0], 0.0)
        real = exact or not np.issubdtype(result.dtype, np.integer)
        if real and (computed := self.computed(name, options, x, result.shape)) is not None:
            return computed
        if not any(map(_varies, x)):
            return equation.primitive.bind(*x, **options)
        if name in _MOVES:
            return self.moved(equation, x, range(_MOVES[name]))
        if name == "scatter":
            return self.moved(equation, x, (0, 2))
        raise CannotUnroll(name)

    def computed(self, name: str, options: Any, x: list[Array], shape: tuple[int, ...]) -> Any:
        each = self.each
        name = _ALIASES.get(name, name)
        if name in ON_NUMBERS:
            return each(name, *x)
        if name.startswith("reduce_") and name[7:] in _REDUCTIONS:
            return self.along(_REDUCTIONS[name[7:]], x[0], options["axes"])
        match name:
            case "convert_element_type" | "copy" | "stop_gradient":
                return x[0]
            case "dot_general":
                return np.reshape(self.dot(x[0], x[1], options["dimension_numbers"]), shape)
            case "select_n":
                return self.choose(x[0], x[1:])
            case "integer_pow" | "square":
                exponent = options.get("y", 2)
                power = reduce(
                    lambda a, _: each("mul", a, x[0]), range(abs(exponent)), np.ones(shape)
                )
                return power if exponent >= 0 else each("div", 1.0, power)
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
            case "clamp":
                return each("min", each("max", x[1], x[0]), x[2])
            case "is_finite":
                return each("lt", each("abs", x[0]), np.inf)
        return None


def _rearranged(name: str, options: Any, x: list[Array], shape: tuple[int, ...]) -> Any:
    """The common ways to move elements, in NumPy: JAX would compile each before it ran it."""
    match name:
        case "squeeze" | "reshape" if options.get("dimensions") is None or name == "squeeze":
            return x[0].reshape(shape)
        case "transpose":
            return x[0].transpose(options["permutation"])
        case "concatenate":
            return np.concatenate(x, options["dimension"])
        case "stack":
            return np.stack(x, options["axis"])
        case "slice":
            steps = options["strides"] or [1] * x[0].ndim
            return x[0][
                tuple(map(slice, options["start_indices"], options["limit_indices"], steps))
            ]
        case "broadcast_in_dim":
            new = [i for i in range(len(shape)) if i not in options["broadcast_dimensions"]]
            return np.broadcast_to(np.expand_dims(x[0], new), shape)
        case "iota":
            return np.indices(shape)[options["dimension"]]
    return None
