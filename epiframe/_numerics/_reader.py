"""Read JAX programs into one graph of expressions, with an array as one expression."""

import hashlib
from collections.abc import Callable, Collection, Hashable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from epiframe._numerics._expression import Expression
from epiframe._numerics._programs import Equation, Program, bind, called, interpret


class Reader:
    """Calls are followed, but for those of the functions named in `whole`.

    Both branches of a `cond` are read. Any other operation, a loop too, is a part like the rest.
    """

    def __init__(self, whole: Collection[str] = ()) -> None:
        self._whole = whole
        self._known: dict[Hashable, Expression] = {}

    def read(self, program: Program, arguments: Sequence[Expression]) -> list[Expression]:
        """The results of a program."""
        return interpret(program, arguments, self._number, self._results)

    def _number(self, value: Any) -> Expression:
        array = np.asarray(value)
        key = array.shape, array.dtype, hashlib.sha256(array.tobytes()).digest()
        number = Expression("number", (), array.shape, {"value": array}, _dtype=array.dtype)
        return self._known.setdefault(key, number)

    def _part(
        self, operation: str, operands: Sequence[Expression], aval: Any, apply: Callable[..., Any]
    ) -> Expression:
        part = Expression(operation, tuple(operands), aval.shape, _dtype=aval.dtype, _apply=apply)
        return self._known.setdefault((operation, *operands), part)

    def _results(self, equation: Equation, operands: list[Expression]) -> list[Expression]:
        operation = equation.primitive.name
        avals: list[Any] = [variable.aval for variable in equation.outvars]
        if operation == "cond":
            branches = [self.read(branch, operands[1:]) for branch in equation.params["branches"]]
            return [
                self._part("select_n", [operands[0], *cases], aval, jax.lax.select_n)
                for aval, *cases in zip(avals, *branches, strict=True)
            ]
        if operation == "slice" and (part := self._within(operands[0], equation.params)):
            return [part]
        if operation == "clamp":
            raised = self._part("max", operands[:2], avals[0], jax.lax.max)
            return [self._part("min", [raised, operands[2]], avals[0], jax.lax.min)]
        if (program := called(equation)) is not None:
            name = equation.params.get("name") or program.jaxpr.debug_info.func_name
            operation = str(name).strip("_")
            if operation not in self._whole:
                return self._entered(operation, program, operands)
        options = tuple((key, _identity(value)) for key, value in equation.params.items())
        return [
            self._known.setdefault(
                (operation, options, k, *operands),
                Expression(
                    operation,
                    tuple(operands),
                    aval.shape,
                    equation.params,
                    _dtype=aval.dtype,
                    _apply=lambda *values, k=k: bind(equation, *values)[k],
                ),
            )
            for k, aval in enumerate(avals)
        ]

    def _within(self, whole: Expression, options: dict[str, Any]) -> Expression | None:
        """A slice of joined vectors that lies in one of them, and so reads no other."""
        if (
            whole.operation != "concatenate"
            or len(whole.shape) > 1
            or options["strides"] not in (None, (1,))
        ):
            return None
        (start,), (limit,) = options["start_indices"], options["limit_indices"]
        for piece in whole.operands:
            if 0 <= start < limit <= piece.shape[0]:
                vector = jax.ShapeDtypeStruct(piece.shape, piece._dtype)
                program = jax.make_jaxpr(
                    partial(jax.lax.slice, start_indices=(start,), limit_indices=(limit,))
                )
                return self.read(program(vector), [piece])[0]
            start -= piece.shape[0]
            limit -= piece.shape[0]
        return None

    def _entered(self, name: str, program: Program, operands: list[Expression]) -> list[Expression]:
        before = len(self._known)
        results = self.read(program, operands)
        library = hasattr(jax.numpy, name) or hasattr(jax.nn, name)
        is_new = len(self._known) > before and results[-1] is next(reversed(self._known.values()))
        if library and len(results) == 1 and is_new:
            results[0]._call = name, tuple(operands)
        return results


def _identity(option: object) -> Hashable:
    try:
        hash(option)
    except TypeError:
        return id(option)
    return option
