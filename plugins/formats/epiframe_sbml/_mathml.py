"""Expressions of single numbers, as libsbml's trees."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import libsbml as sbml

import epiframe as ef
from epiframe.numerics import Expression

_TYPES = {
    "add": sbml.AST_PLUS,
    "sub": sbml.AST_MINUS,
    "mul": sbml.AST_TIMES,
    "div": sbml.AST_DIVIDE,
    "pow": sbml.AST_FUNCTION_POWER,
    "log": sbml.AST_FUNCTION_LN,
    "ceil": sbml.AST_FUNCTION_CEILING,
    "and": sbml.AST_LOGICAL_AND,
    "or": sbml.AST_LOGICAL_OR,
    "not": sbml.AST_LOGICAL_NOT,
    **{
        f"a{name}": getattr(sbml, f"AST_FUNCTION_ARC{name.upper()}")
        for name in ("sin", "cos", "tan")
    },
    **{
        name: getattr(sbml, f"AST_FUNCTION_{name.upper()}")
        for name in (
            "abs",
            "exp",
            "floor",
            "max",
            "min",
            "rem",
            "piecewise",
            "sin",
            "cos",
            "tan",
            "sinh",
            "cosh",
            "tanh",
        )
    },
}
_COMPARISONS = {
    "lt": sbml.AST_RELATIONAL_LT,
    "le": sbml.AST_RELATIONAL_LEQ,
    "gt": sbml.AST_RELATIONAL_GT,
    "ge": sbml.AST_RELATIONAL_GEQ,
    "eq": sbml.AST_RELATIONAL_EQ,
    "ne": sbml.AST_RELATIONAL_NEQ,
}
# A tree repeats what an expression shares, and so may be far larger.
_MOST_NODES = 2_000_000
# The largest float would be rounded up, to the 15 digits that libsbml writes.
_LARGEST = 1.79769313486231e308


def constant(value: float) -> Any:
    node = sbml.ASTNode(sbml.AST_REAL)
    value = float(value)
    node.setValue(max(-_LARGEST, min(value, _LARGEST)) if math.isfinite(value) else value)
    return node


def symbol(id_: str) -> Any:
    node = sbml.ASTNode(sbml.AST_NAME)
    node.setName(id_)
    return node


def time() -> Any:
    node = sbml.ASTNode(sbml.AST_NAME_TIME)
    node.setName("time")
    return node


def applied(operation: str, *operands: Any) -> Any:
    node = sbml.ASTNode((_TYPES | _COMPARISONS)[operation])
    for operand in operands:
        node.addChild(operand.deepCopy())
    return node


class MathML:
    """`ids` are those of the inputs, by name. `replaced` has the numbers that rules replaced."""

    def __init__(self, ids: Mapping[str, str], replaced: Mapping[str, float]) -> None:
        self._ids = ids
        self._replaced = replaced
        self._inputs: Sequence[str | float] = ()
        self._count = 0

    def __call__(self, part: Expression, inputs: Sequence[str | float] = ()) -> Any:
        """A number. `inputs` has the id or the value of each input that has an index for a name."""
        self._inputs = inputs
        try:
            return self._number(part)
        except RecursionError:
            raise ef.InputError("A formula of this model nests too deep for SBML.") from None

    def truth(self, part: Expression) -> Any:
        """A truth value, which an expression has as 0 or 1."""
        x = part.operands
        if part.operation in _COMPARISONS:
            return applied(part.operation, *map(self._number, x))
        if _is_truth(part) and part.operation != "number":
            if part.operation == "sub":
                return applied("not", self.truth(x[1]))
            return applied("or" if part.operation == "max" else "and", *map(self.truth, x))
        return applied("ne", self._number(part), constant(0))

    def _number(self, part: Expression) -> Any:
        self._count += 1
        if self._count > _MOST_NODES:
            raise ef.InputError(
                f"Written out for SBML, this model has over {_MOST_NODES:,} operations."
            )
        operation = part.operation
        if operation == "number":
            return constant(part.options["value"])
        if operation == "input":
            return self._input(part)
        if operation in _COMPARISONS:
            return applied("piecewise", constant(1), self.truth(part), constant(0))
        if operation == "select":
            which, no, yes = part.operands
            return applied("piecewise", self._number(yes), self.truth(which), self._number(no))
        x = list(map(self._number, part.operands))
        match operation:
            case "sqrt":
                return applied("pow", x[0], constant(0.5))
            case "cbrt":
                root = applied(
                    "pow", applied("abs", x[0]), applied("div", constant(1), constant(3))
                )
                return applied(
                    "piecewise", applied("sub", root), applied("lt", x[0], constant(0)), root
                )
            case "expm1":  # As 2·e^(x/2)·sinh(x/2) it would overflow, and as e^x - 1 lose digits.
                return applied(
                    "mul",
                    applied("tanh", applied("div", x[0], constant(2))),
                    applied("add", applied("exp", x[0]), constant(1)),
                )
            case "log1p":
                return applied("log", applied("add", constant(1), x[0]))
        if operation not in _TYPES:
            raise ef.InputError(f"SBML has no function {operation}, which this model uses.")
        return applied(operation, *x)

    def _input(self, part: Expression) -> Any:
        if not part.name:
            given = self._inputs[part.options["index"]]
            return symbol(given) if isinstance(given, str) else constant(given)
        if part.options.get("constant") and part.name in self._replaced:
            return constant(self._replaced[part.name])
        return time() if part.name == "time" else symbol(self._ids[part.name])


def _is_truth(part: Expression) -> bool:
    if part.operation == "number":
        return part.options["value"] in (0, 1)
    if part.operation == "sub":
        return part.operands[0].options.get("value") == 1 and _is_truth(part.operands[1])
    both = part.operation in ("min", "max", "mul") and all(map(_is_truth, part.operands))
    return both or part.operation in _COMPARISONS
