"""Text as a function. It makes the same JAX calls as one written in Python, and so one program."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, reduce
from typing import Any

import jax.numpy as jnp
import numpy as np

from epiframe._errors import InputError
from epiframe._model._functions import (
    CONSTANTS,
    FUNCTIONS,
    LARGEST,
    OPERATORS,
    indexed,
    real,
    truth,
)
from epiframe._model._parser import Node, fault, parse

_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_TIME = ("t", "time")


class Formula:
    """Text that is called as a function of `(t, y, p)`, or of `p`. `str` gives the text."""

    def __init__(self, text: str) -> None:
        self._text = self._identity = text

    def __str__(self) -> str:
        return self._text

    def __repr__(self) -> str:
        return repr(self._text)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Formula | str) and str(other) == self._text

    def __hash__(self) -> int:
        return hash(self._text)

    def __reduce__(self) -> tuple[Any, ...]:
        return Formula, (self._text,)

    @cached_property
    def _tree(self) -> Node:
        return parse(self._text)

    def _names(self, *declared: Any) -> set[str]:
        """The names that it reads, but for constants that are not among the `declared`."""
        if any(self._text in names for names in declared):
            return {self._text}
        found = {node.words[0] for node in _nodes(self._tree) if node.kind == "name"}
        return {n for n in found if n not in CONSTANTS or any(n in names for names in declared)}

    def __call__(self, *scope: Any) -> Any:
        t, *spaces = scope if len(scope) > 1 else (None, *scope)
        if any(_has(space, self._text) for space in spaces):
            return _Evaluation(self._text, t, spaces).value(Node("name", 0, (self._text,)))
        return _Evaluation(self._text, t, spaces).value(self._tree)


class ByName:
    """A mapping to text, functions or numbers, as one function that gives a mapping."""

    def __init__(self, parts: Mapping[str, Any]) -> None:
        self._parts = {name: as_function(part) for name, part in parts.items()}

    def __call__(self, *scope: Any) -> dict[str, Any]:
        return {
            name: part(*scope) if callable(part) else part for name, part in self._parts.items()
        }

    @property
    def _identity(self) -> list[Any]:
        return list(self._parts.items())

    def __repr__(self) -> str:
        return repr(self._parts)


def as_function(given: Any) -> Any:
    """Text as a function, as is a list that holds some; anything else as it is."""
    if isinstance(given, list | tuple) and any(isinstance(part, str) for part in given):
        return Formula(f"[{', '.join(map(str, given))}]")
    return Formula(given) if isinstance(given, str) else given


def _nodes(tree: Node) -> Iterator[Node]:
    waiting = [tree]
    while waiting:
        yield (node := waiting.pop())
        waiting += node.parts


def _has(space: Any, name: str) -> bool:
    """A caller may pass a simple object of their own for `y` or `p`."""
    return name in space if hasattr(space, "__contains__") else name in vars(space)


class _Evaluation:
    def __init__(self, text: str, t: Any, spaces: list[Any]) -> None:
        self._text = text
        self._t = t
        self._spaces = spaces

    def value(self, node: Node) -> Any:
        if node.kind == "number":
            return float(node.words[0])
        if node.kind == "name":
            return self._named(node)
        if node.kind == "slice":
            numbers = [int(word) if word else None for word in node.words]
            return numbers[0] if len(numbers) == 1 else slice(*numbers)
        if node.kind == "call":
            self._check_function(node)
        if node.kind == "chain" and node.words[0] not in _COMPARISONS:
            found = self.value(node.parts[0])
            for sign, part in zip(node.words, node.parts[1:], strict=True):
                found = self._checked(node, _operated, sign, found, self.value(part))
            return found
        return self._checked(node, _applied, node, [self.value(part) for part in node.parts])

    def _checked(self, node: Node, apply: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return apply(*arguments)
        except (TypeError, ValueError, IndexError, ArithmeticError) as error:
            reason = str(error).strip().partition("\n")[0].rstrip(".")
            if node.kind == "call" and "argument" in reason:
                reason = f"{node.words[0]} does not take {len(node.parts)} arguments"
            raise fault(self._text, node.place, f"{reason:.200}.") from None

    def _named(self, node: Node) -> Any:
        (name,) = node.words
        for space in self._spaces:
            if _has(space, name):
                return space[name] if hasattr(space, "__getitem__") else getattr(space, name)
        if name in _TIME and self._t is not None:
            return self._t
        if name in CONSTANTS:
            return CONSTANTS[name]
        known = [known for space in self._spaces for known in dir(space)]
        what = "parameter" if self._t is None else "name"
        message = str(InputError.unknown(what, name, known + ["t"] * (self._t is not None)))
        if name == "e":
            message += " For a power of e, write exp(x)."
        raise fault(self._text, node.place, message)

    def _check_function(self, node: Node) -> None:
        (name,) = node.words
        if any(_has(space, name) for space in self._spaces) and (
            name not in FUNCTIONS or name == "gamma"
        ):
            message = (
                f"{name!r} is not a function. To multiply, write {name}*(...). For an earlier "
                "value, declare a Delay."
            )
            raise fault(self._text, node.place, message)
        if name not in FUNCTIONS:
            raise fault(
                self._text, node.place, str(InputError.unknown("function", name, FUNCTIONS))
            )


def _applied(node: Node, parts: list[Any]) -> Any:
    match node.kind, node.words:
        case "prefix", ("not",):
            return (
                truth(parts[0]) ^ True if isinstance(parts[0], bool | float) else ~truth(parts[0])
            )
        case "prefix", (sign,):
            return -real(parts[0]) if sign == "-" else real(parts[0])
        case "call", (name,):
            _require_small(parts, name == "broadcast", name == "concatenate")
            return FUNCTIONS[name](*parts)
        case "list", _:
            _require_small(parts, False, True)
            numbers = all(isinstance(part, float | np.ndarray) for part in parts)
            return np.array(parts) if numbers else jnp.stack([real(part) for part in parts])
        case "index", _:
            return indexed(parts[0], parts[1:])
    each = (_operated(sign, *parts[k : k + 2]) for k, sign in enumerate(node.words))
    return reduce(OPERATORS["and"], each)


def _operated(sign: str, a: Any, b: Any) -> Any:
    shapes = np.shape(a), np.shape(b)
    if all(shapes):
        try:
            shape = shapes[0][:-1] + shapes[1][-1:] if sign == "@" else np.broadcast_shapes(*shapes)
        except ValueError:
            raise ValueError(f"The shapes {shapes[0]} and {shapes[1]} do not go together") from None
        _require_size(math.prod(shape))
    return OPERATORS[sign](a, b)


def _require_small(parts: list[Any], spreads: bool, joins: bool) -> None:
    """Refuse to make a huge array, before anything is allocated."""
    shapes = [np.shape(part) for part in parts]
    if joins:
        _require_size(sum(map(math.prod, shapes)))
    elif spreads and len(parts) == 2 and isinstance(parts[1], float | np.ndarray):
        _require_size(float(np.prod(parts[1])))
    elif len(set(map(len, shapes)) - {0}) == 1 and len(set(shapes) - {()}) > 1:
        _require_size(math.prod(np.max([shape for shape in shapes if shape], axis=0).tolist()))


def _require_size(size: float) -> None:
    if size > LARGEST:
        raise ValueError(f"A value may have {LARGEST:,} elements, and this one has {size:,.0f}")
