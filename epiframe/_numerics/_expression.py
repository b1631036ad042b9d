"""Expressions: a graph of operations on arrays or numbers, and its text."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

Value = TypeVar("Value")

_COMPARE, _SUM, _PRODUCT, _SIGN, _POWER, _ATOM = range(6)
_INFIX = {
    "add": (" + ", _SUM),
    "sub": (" - ", _SUM),
    "mul": ("*", _PRODUCT),
    "div": ("/", _PRODUCT),
    "remainder": (" % ", _PRODUCT),
    "dot_general": (" @ ", _PRODUCT),
    "pow": ("^", _POWER),
    **{k: (f" {v} ", _COMPARE) for k, v in {"lt": "<", "le": "<=", "gt": ">", "ge": ">="}.items()},
    **{k: (f" {v} ", _COMPARE) for k, v in {"eq": "==", "ne": "!=", "and": "&", "or": "|"}.items()},
}
# Operations that change only the type or the shape.
_SILENT = ("convert_element_type", "broadcast_in_dim", "reshape", "squeeze", "copy")
_RENAMED = {"reduce_sum": "sum", "reduce_max": "max", "reduce_min": "min", "concatenate": "join"}
# Lengths of text above which a term gets a name: if it is used again, and in any case.
_LONG = 30
_TOO_LONG = 90

_FLOAT = np.dtype(float)

_Text = tuple[str, int]
"""A formula, and how tightly its outermost operation binds."""


@dataclass(eq=False, repr=False)
class Expression:
    """An operation on other expressions. Equal expressions of one graph are one object.

    Attributes:
        operation: "input", "number", or the name of the operation in `jax.lax`, such as "mul".
        operands: What it acts on.
        shape: That of its value.
        options: The `value` of a number, the `index` of an input, or the operation's own.
        name: The state, parameter, delay or `t` that this is, if any. `str` stops there.
    """

    operation: str
    operands: tuple[Expression, ...] = ()
    shape: tuple[int, ...] = ()
    options: Mapping[str, Any] = field(default_factory=dict)
    name: str = ""
    _dtype: np.dtype = _FLOAT
    _apply: Any = None
    """Computes it in JAX, from the values of its operands."""
    _call: tuple[str, tuple[Expression, ...]] | None = None
    """The library function, and its arguments, whose result this is."""

    @property
    def names(self) -> frozenset[str]:
        """The names that it reads."""
        return frozenset(part.name for part in ordered([self], _shown_operands) if part.name)

    def __str__(self) -> str:
        return write(self)

    def __repr__(self) -> str:
        return f"<Expression {write(self, {})}>"


def ordered(
    roots: Iterable[Expression],
    below: Callable[[Expression], Iterable[Expression]] = lambda part: part.operands,
) -> list[Expression]:
    """Every part of the expressions, once, and after the parts `below` it."""
    done: dict[Expression, None] = {}
    # A stack of our own, since a long sum is deeper than Python's.
    waiting = list(roots)[::-1]
    while waiting:
        if missing := [part for part in below(waiting[-1]) if part not in done]:
            waiting += missing[::-1]
        else:
            done[waiting.pop()] = None
    return list(done)


def fold(
    roots: Iterable[Expression],
    rule: Callable[[Expression, list[Value]], Value],
    known: Mapping[Expression, Value] | None = None,
) -> dict[Expression, Value]:
    """For each part that is not `known`, `rule(part, what it gave for the operands)`."""
    values = dict(known or {})
    for part in ordered(roots, lambda part: () if part in values else part.operands):
        if part not in values:
            values[part] = rule(part, [values[operand] for operand in part.operands])
    return values


def compute(part: Expression, operands: list[Any]) -> Any:
    """The rule of `fold` that evaluates in JAX."""
    return part.options["value"] if part.operation == "number" else part._apply(*operands)


def write(expression: Expression, terms: dict[str, str] | None = None) -> str:
    """The text of an expression. With `terms`, long parts get short names, which it keeps."""
    parts = ordered([expression], _shown_operands)
    uses = Counter(operand for part in parts for operand in _shown_operands(part))
    texts: dict[Expression, _Text] = {}
    for part in parts:
        text, binding = _text(part, [texts[operand] for operand in _shown_operands(part)])
        too_long = uses[part] and len(text) > (_LONG if uses[part] > 1 else _TOO_LONG)
        if terms is not None and too_long and not part.name:
            text = terms.setdefault(text, f"#{len(terms) + 1}")
            binding = _ATOM
        texts[part] = text, binding
    return texts[expression][0]


def _shown_operands(part: Expression) -> tuple[Expression, ...]:
    if part.name:
        return ()
    return part._call[1] if part._call else part.operands


def _text(part: Expression, operands: list[_Text]) -> _Text:
    operation = part._call[0] if part._call else part.operation
    options = part.options

    def bound(k: int, least: int) -> str:
        text, binding = operands[k]
        return text if binding >= least else f"({text})"

    if part.name:
        return part.name, _ATOM
    if operation == "input":
        return f"x{options['index']}", _ATOM
    if operation == "number":
        if np.size(options["value"]) != 1:
            return f"array{list(part.shape)}", _ATOM
        number = float(np.ravel(options["value"])[0])
        return f"{number:.6g}", _SIGN if number < 0 else _ATOM
    if operation in _SILENT:
        return operands[0]
    if operation in _INFIX and len(operands) == 2:
        sign, binding = _INFIX[operation]
        if operation == "dot_general":
            return f"{bound(0, _ATOM)}{sign}{bound(1, _ATOM)}", binding
        if operation == "add" and operands[1][0].startswith("-"):
            return f"{bound(0, _SUM)} - {bound(1, _SUM).removeprefix('-')}", _SUM
        plain_product = operation == "mul" and not {"@", "%"} & set(operands[1][0])
        left = binding + (operation == "pow" or binding == _COMPARE)
        right = binding + (operation != "add" and not plain_product)
        return f"{bound(0, left)}{sign}{bound(1, right)}", binding
    if operation == "neg":
        return f"-{bound(0, _PRODUCT)}", _PRODUCT
    if operation in ("integer_pow", "square"):
        return f"{bound(0, _ATOM)}^{options.get('y', 2)}", _POWER
    if operation == "slice":
        spans = zip(options["start_indices"], options["limit_indices"], strict=True)
        index = ", ".join(str(a) if b == a + 1 else f"{a}:{b}" for a, b in spans)
        return f"{bound(0, _ATOM)}[{index}]", _ATOM
    arguments = ", ".join(text for text, _ in operands)
    return f"{_RENAMED.get(operation, operation)}({arguments})", _ATOM
