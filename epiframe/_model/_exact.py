"""Write a traced function as text that gives the same numbers when it is read again."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from epiframe._errors import InputError
from epiframe._model._functions import FUNCTIONS
from epiframe._model._parser import LONGEST, parse, quoted
from epiframe._numerics._elements import moved, of_numbers
from epiframe._numerics._expression import (
    ATOM,
    COMPARE,
    INFIX,
    PRODUCT,
    SIGN,
    Expression,
    Style,
    Text,
    ordered,
    write,
)

# Library functions whose operands are all of their arguments, with the number of those.
_CALLS = {"where": 3, "log10": 1, "log2": 1, "interp": 3}
_RENAMED = {
    "max": "maximum",
    "min": "minimum",
    "rem": "fmod",
    "lgamma": "gammaln",
    "igamma": "gammainc",
    "igammac": "gammaincc",
}
_REDUCTIONS = {
    "sum": "sum",
    "prod": "prod",
    "max": "amax",
    "min": "amin",
    "or": "any",
    "and": "all",
}
# What gives the same for whole numbers as for real ones.
_EXACT = (
    "add",
    "sub",
    "mul",
    "neg",
    "max",
    "min",
    "select_n",
    "reduce_sum",
    "convert_element_type",
)


def exact(root: Expression, names: Mapping[Expression, str], what: str) -> str:
    """The text of `root`, which reads the parts that have `names`; or an error that says `what`."""
    while root.operation == "broadcast_in_dim" and not root.operands[0].shape and root not in names:
        root = root.operands[0]
    try:
        text = write(root, None, _Exact(root, names))
        parse(text)
    except InputError as error:
        reason = str(error).partition("\n")[0]
        raise InputError(
            f"{what[0].upper()}{what[1:]} cannot be written as text. {reason}"
        ) from None
    return text


def literal(value: Any) -> str:
    """Numbers, to their last digit."""
    array = np.asarray(value)
    if array.ndim:
        return f"[{', '.join(map(literal, array))}]"
    return (
        str(bool(array)).lower() if array.dtype == bool else repr(float(array)).removesuffix(".0")
    )


class _Exact(Style):
    def __init__(self, root: Expression, names: Mapping[Expression, str]) -> None:
        self._names = names
        self._constants: dict[Expression, np.ndarray] = {}
        with np.errstate(all="ignore"):
            for part in ordered([root], lambda part: () if part in names else part.operands):
                fixed = all(x in self._constants for x in part.operands)
                if fixed and part not in names and part.operation != "input":
                    self._constants[part] = of_numbers(
                        part, [self._constants[x] for x in part.operands]
                    )

    def name(self, part: Expression) -> str:
        return quoted(self._names[part]) if part in self._names else ""

    def call(self, part: Expression) -> tuple[str, tuple[Expression, ...]]:
        if part in self._constants:
            return "number", ()
        if part._call and _CALLS.get(part._call[0]) == len(part._call[1]):
            return part._call
        if part.operation == "concatenate":
            return part.operation, tuple(x for x in part.operands if 0 not in x.shape)
        return part.operation, part.operands

    def infix(self, operation: str, left: Text, right: Text) -> Text:
        sign, binding = INFIX[operation]
        if operation == "add" and right[1] >= PRODUCT and right[0].startswith("-"):
            sign, right = " - ", (right[0][1:], right[1])
        first = binding + (operation == "pow" or binding == COMPARE)
        return f"{self.bound(left, first)}{sign}{self.bound(right, binding + 1)}", binding

    def text(self, part: Expression, operands: list[Text]) -> Text:
        if self.name(part):
            return self.name(part), ATOM
        found = self._number(part) if part in self._constants else self._of_arrays(part, operands)
        found = found or self._of_elements(part, operands)
        if len(found[0]) > LONGEST:
            raise InputError(f"It would have more than {LONGEST:,} characters.")
        return found

    def _number(self, part: Expression) -> Text:
        value = self._constants[part]
        if value.size > LONGEST or not value.size or value.dtype.kind == "c":
            raise InputError(f"It holds an array of shape {value.shape}. Make that a parameter.")
        return (text := literal(value)), SIGN if text.startswith("-") else ATOM

    def _of_elements(self, part: Expression, operands: list[Text]) -> Text:
        operation = self.call(part)[0]
        kind = part._dtype.kind
        if kind in "iu" and operation not in _EXACT and operation != "where":
            operation = f"{operation} of whole numbers"
        match operation:
            case "convert_element_type" if kind == "b":
                return self.infix("ne", operands[0], ("0", ATOM))
            case "convert_element_type" if kind in "iu" and part.operands[0]._dtype.kind == "f":
                return _called("trunc", operands[0])
            case "convert_element_type" | "copy" | "stop_gradient" if kind != "c":
                return operands[0]
            case "select_n" if len(operands) == 3:
                return _called("where", operands[0], operands[2], operands[1])
            case "rsqrt":
                return self.infix("pow", operands[0], ("-0.5", SIGN))
            case "is_finite":
                return self.infix("lt", _called("abs", operands[0]), ("inf", ATOM))
            case "neg":
                return f"-{self.bound(operands[0], SIGN)}", SIGN
            case "round" if part.options["rounding_method"] != 1:
                operation = "rounding away from 0"
        if (operation in INFIX and len(operands) == 2) or operation in (
            "not",
            "integer_pow",
            "square",
        ):
            return super().text(part, operands)
        if (name := _RENAMED.get(operation, operation)) not in FUNCTIONS or len(
            operands
        ) > _CALLS.get(name, 2):
            about = {"scan": "a loop", "while": "a loop", "input": "a value that has no name"}
            raise InputError(
                f"It has {about.get(name, f'the operation {name!r}')}, and text has not."
            )
        return _called(name, *operands)

    def _of_arrays(self, part: Expression, operands: list[Text]) -> Text | None:
        """None for an operation on single elements."""
        operation = self.call(part)[0]
        options = part.options
        if operation.startswith("reduce_") and (name := _REDUCTIONS.get(operation[7:])):
            axes = options["axes"]
            return _called(name, operands[0], *[axes] * bool(part.shape)) if axes else operands[0]
        match operation:
            case "slice":
                steps = options["strides"] or [1] * len(part.shape)
                spans = zip(options["start_indices"], options["limit_indices"], steps, strict=True)
                index = ", ".join(f"{a}:{b}" + f":{c}" * (c > 1) for a, b, c in spans)
                return f"{self.bound(operands[0], ATOM)}[{index}]", ATOM
            case "reshape" if options["dimensions"] is not None:
                turned = _called("transpose", operands[0], options["dimensions"])
                return _called("reshape", turned, part.shape)
            case "squeeze" | "reshape":
                return _reshaped(operands[0], part.operands[0].shape, part.shape)
            case "broadcast_in_dim":
                own = dict(
                    zip(options["broadcast_dimensions"], part.operands[0].shape, strict=True)
                )
                shape = tuple(own.get(k, 1) for k in range(len(part.shape))) if own else ()
                found = _reshaped(operands[0], part.operands[0].shape, shape)
                return found if shape == part.shape else _called("broadcast", found, part.shape)
            case "transpose":
                return _called("transpose", operands[0], options["permutation"])
            case "concatenate":
                return _called("concatenate", options["dimension"], *operands)
            case "stack" if not options["axis"]:
                return f"[{', '.join(text for text, _ in operands)}]", ATOM
            case "cumsum" if not options["reverse"]:
                return _called("cumsum", operands[0], options["axis"])
            case "cumsum":
                back = f"[{':, ' * options['axis']}::-1]"
                turned = self.bound(operands[0], ATOM) + back, ATOM
                return _called("cumsum", turned, options["axis"])[0] + back, ATOM
            case "dot_general":
                return self._product(part, operands)
        return self._moved(part, operands)

    def _product(self, part: Expression, operands: list[Text]) -> Text:
        shapes = [operand.shape for operand in part.operands]
        summed, batch = part.options["dimension_numbers"]
        usual = [list(axes) for axes in summed] == [[len(shapes[0]) - 1], [0]]
        if usual and not batch[0] and max(map(len, shapes)) <= 2:
            return self.infix("dot_general", *operands)
        factors = []
        for k, (text, shape) in enumerate(zip(operands, shapes, strict=True)):
            own = [axis for axis in range(len(shape)) if axis not in (*summed[k], *batch[k])]
            groups = (batch[k], summed[k], own) if k else (batch[k], own, summed[k])
            order = [axis for group in groups for axis in group]
            text = text if order == sorted(order) else _called("transpose", text, order)
            factors.append(
                _called("reshape", text, [math.prod(shape[a] for a in g) for g in groups])
            )
        return _reshaped(self.infix("dot_general", *factors), (1, 1, 1), part.shape)

    def _moved(self, part: Expression, operands: list[Text]) -> Text | None:
        """An operation that only moves elements to known places, as picks from all its operands."""
        arrays = []
        pieces = []
        count = 0
        for operand, text in zip(self.operands(part), operands, strict=True):
            size = math.prod(operand.shape)
            if operand in self._constants and operand._dtype.kind in "iu":
                arrays.append(self._constants[operand])
            else:
                arrays.append((count + np.arange(size)).astype(object).reshape(operand.shape))
                pieces.append((text, operand.shape))
                count += size
        places = (
            moved(part, arrays, -1) if self.operands(part) == part.operands and arrays else None
        )
        if places is None or np.any(places < 0):
            return None
        if part.operation in ("copy", "stop_gradient"):
            return operands[0]
        whole = pieces[0][0]
        if len(pieces) > 1:
            whole = _called(
                "concatenate", 0, *(_reshaped(t, s, (math.prod(s),)) for t, s in pieces)
            )
        return _called("take", whole, np.asarray(places, int))


def _called(name: str, *arguments: Any) -> Text:
    """Arguments that are not text are numbers."""
    texts = [
        x[0] if isinstance(x, tuple) and isinstance(x[0], str) else literal(x) for x in arguments
    ]
    return f"{name}({', '.join(texts)})", ATOM


def _reshaped(text: Text, old: tuple[int, ...], new: tuple[int, ...]) -> Text:
    if old == new:
        return text
    if new:
        return _called("reshape", text, new)
    if (
        len(old) == 1
        and text[1] == ATOM
        and (found := re.fullmatch(r"(.*)\[(\d+):\d+(:\d+)?\]", text[0]))
    ):
        return f"{found[1]}[{found[2]}]", ATOM
    return _called("take", text, 0)
