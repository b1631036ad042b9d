"""Expressions: a graph of operations on arrays or numbers, and its text."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

Value = TypeVar("Value")

OR, AND, NOT, COMPARE, SUM, PRODUCT, SIGN, POWER, ATOM = range(9)
INFIX = {
    "add": (" + ", SUM),
    "sub": (" - ", SUM),
    "mul": ("*", PRODUCT),
    "div": ("/", PRODUCT),
    "remainder": (" % ", PRODUCT),
    "dot_general": (" @ ", PRODUCT),
    "pow": ("^", POWER),
    **{k: (f" {v} ", COMPARE) for k, v in {"lt": "<", "le": "<=", "gt": ">", "ge": ">="}.items()},
    **{k: (f" {v} ", COMPARE) for k, v in {"eq": "==", "ne": "!="}.items()},
    "and": (" and ", AND),
    "or": (" or ", OR),
}
# Operations that change only the type or the shape.
_SILENT = ("convert_element_type", "broadcast_in_dim", "reshape", "squeeze", "copy")
_RENAMED = {"reduce_sum": "sum", "reduce_max": "max", "reduce_min": "min", "concatenate": "join"}
# Lengths of text above which a term gets a name: if it is used again, and in any case.
_LONG = 30
_TOO_LONG = 90

_FLOAT = np.dtype(float)

Text = tuple[str, int]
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
        return frozenset(part.name for part in ordered([self], _SHORT.operands) if part.name)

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


class Style:
    """How expressions are written. This one is short, for a reader: it rounds, and omits shapes."""

    def name(self, part: Expression) -> str:
        """What a part is called, if it is not to be written out."""
        return part.name

    def call(self, part: Expression) -> tuple[str, tuple[Expression, ...]]:
        """The operation, and what it acts on."""
        return part._call or (part.operation, part.operands)

    def operands(self, part: Expression) -> tuple[Expression, ...]:
        return () if self.name(part) else self.call(part)[1]

    def bound(self, operand: Text, least: int) -> str:
        return operand[0] if operand[1] >= least else f"({operand[0]})"

    def infix(self, operation: str, left: Text, right: Text) -> Text:
        sign, binding = INFIX[operation]
        if operation == "dot_general":
            return f"{self.bound(left, ATOM)}{sign}{self.bound(right, ATOM)}", binding
        if operation == "add" and right[0].startswith("-"):
            return f"{self.bound(left, SUM)} - {self.bound(right, SUM).removeprefix('-')}", SUM
        plain_product = operation == "mul" and not {"@", "%"} & set(right[0])
        first = binding + (operation == "pow" or binding == COMPARE)
        second = binding + (operation != "add" and not plain_product)
        return f"{self.bound(left, first)}{sign}{self.bound(right, second)}", binding

    def text(self, part: Expression, operands: list[Text]) -> Text:
        operation = self.call(part)[0]
        options = part.options
        if name := self.name(part):
            return name, ATOM
        if operation == "input":
            return f"x{options['index']}", ATOM
        if operation == "number":
            if np.size(options["value"]) != 1:
                return f"array{list(part.shape)}", ATOM
            number = float(np.ravel(options["value"])[0])
            return f"{number:.6g}", SIGN if number < 0 else ATOM
        if operation in _SILENT:
            return operands[0]
        if operation in INFIX and len(operands) == 2:
            return self.infix(operation, *operands)
        if operation == "neg":
            return f"-{self.bound(operands[0], PRODUCT)}", PRODUCT
        if operation == "not":
            return f"not {self.bound(operands[0], COMPARE)}", NOT
        if operation in ("integer_pow", "square"):
            return self.infix("pow", operands[0], (str(options.get("y", 2)), ATOM))
        if operation == "slice":
            steps = options["strides"] or [1] * len(part.shape)
            spans = zip(options["start_indices"], options["limit_indices"], steps, strict=True)
            index = ", ".join(
                str(a) if b == a + 1 else f"{a}:{b}" + f":{c}" * (c > 1) for a, b, c in spans
            )
            return f"{self.bound(operands[0], ATOM)}[{index}]", ATOM
        arguments = ", ".join(text for text, _ in operands)
        return f"{_RENAMED.get(operation, operation)}({arguments})", ATOM


_SHORT = Style()


def write(
    expression: Expression, terms: dict[str, str] | None = None, style: Style = _SHORT
) -> str:
    """The text of an expression. With `terms`, long parts get short names, which it keeps."""
    parts = ordered([expression], style.operands)
    uses = Counter(operand for part in parts for operand in style.operands(part))
    texts: dict[Expression, Text] = {}
    for part in parts:
        text, binding = style.text(part, [texts[operand] for operand in style.operands(part)])
        too_long = uses[part] and len(text) > (_LONG if uses[part] > 1 else _TOO_LONG)
        if terms is not None and too_long and not style.name(part):
            text = terms.setdefault(text, f"#{len(terms) + 1}")
            binding = ATOM
        texts[part] = text, binding
    return texts[expression][0]
