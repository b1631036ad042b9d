"""MathML, as epiframe's text."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import libsbml as sbml

import epiframe as ef
from epiframe_sbml._document import unsupported

_OR, _AND, _NOT, _COMPARE, _SUM, _PRODUCT, _SIGN, _POWER, _ATOM = range(9)
Text = tuple[str, int]
"""A formula, and how tightly it binds."""

_LONGEST = 200_000
_AVOGADRO = "6.02214179e23"
# For each: its sign, its binding, and its value for no operands.
_CHAINS = {
    sbml.AST_PLUS: (" + ", _SUM, "0"),
    sbml.AST_MINUS: (" - ", _SUM, "0"),
    sbml.AST_TIMES: ("*", _PRODUCT, "1"),
    sbml.AST_DIVIDE: ("/", _PRODUCT, "1"),
    sbml.AST_LOGICAL_AND: (" and ", _AND, "true"),
    sbml.AST_LOGICAL_OR: (" or ", _OR, "false"),
}
_COMPARISONS = {
    sbml.AST_RELATIONAL_EQ: " == ",
    sbml.AST_RELATIONAL_NEQ: " != ",
    sbml.AST_RELATIONAL_GT: " > ",
    sbml.AST_RELATIONAL_GEQ: " >= ",
    sbml.AST_RELATIONAL_LT: " < ",
    sbml.AST_RELATIONAL_LEQ: " <= ",
}
_CONSTANTS = {
    sbml.AST_CONSTANT_E: "exp(1)",
    sbml.AST_CONSTANT_PI: repr(math.pi),
    sbml.AST_CONSTANT_TRUE: "true",
    sbml.AST_CONSTANT_FALSE: "false",
    sbml.AST_NAME_AVOGADRO: _AVOGADRO,
}
_SAME = "abs exp floor ln sin cos tan sinh cosh tanh min max"
_FUNCTIONS = {name: name + "({})" for name in _SAME.split()} | {
    "ceiling": "ceil({})",
    "rem": "fmod({})",
    "factorial": "exp(gammaln(({}) + 1))",
    **{f"arc{name}": f"a{name}({{}})" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
}
for _name, _inverse in {"sec": "cos", "csc": "sin", "cot": "tan"}.items():
    for _h in ("", "h"):
        _FUNCTIONS[_name + _h] = f"(1/{_inverse}{_h}({{}}))"
        _FUNCTIONS[f"arc{_name}{_h}"] = f"a{_inverse}{_h}(1/({{}}))"
_BY_TYPE = {
    getattr(sbml, f"AST_FUNCTION_{name.upper()}"): text for name, text in _FUNCTIONS.items()
}


def number(value: float) -> Text:
    text = repr(float(value)).removesuffix(".0")
    # In a model that declares `inf` or `nan`, those would mean something else.
    text = {"inf": "(1/0)", "-inf": "(-1/0)", "nan": "(0/0)"}.get(text, text)
    return text, _SIGN if text.startswith("-") else _ATOM


def atom(name: str) -> Text:
    return f"`{name}`" if name in ("and", "or", "not") else name, _ATOM


def bound(text: Text, least: int) -> str:
    return text[0] if text[1] >= least else f"({text[0]})"


def product(first: Text, *others: Text) -> Text:
    factors = [text for text in (first, *others) if text[0] != "1"]
    return _chain(sbml.AST_TIMES, factors)


def quotient(top: Text, bottom: Text) -> Text:
    return top if top[0] == "0" else _chain(sbml.AST_DIVIDE, [top, bottom])


def _chain(kind: int, parts: list[Text]) -> Text:
    sign, binding, empty = _CHAINS[kind]
    if len(parts) == 1 and kind == sbml.AST_MINUS:
        return f"-{bound(parts[0], _SIGN)}", _SIGN
    if len(parts) < 2:
        return parts[0] if parts else (empty, _ATOM)
    return sign.join(
        [bound(parts[0], binding), *(bound(x, binding + 1) for x in parts[1:])]
    ), binding


class Math:
    """Writes the maths of one model. `symbol` gives the text for an id, or for "" the time."""

    def __init__(self, functions: Mapping[str, Any], symbol: Callable[[str], Text]) -> None:
        self._functions = functions
        self._symbol = symbol
        self._calling: list[str] = []

    def __call__(self, node: Any, own: Mapping[str, Text] | None = None) -> Text:
        """`own` has the local parameters, or a function's arguments."""
        try:
            return self._text(node, own or {})
        except RecursionError:
            raise ef.InputError("Its maths nests too deep.") from None

    def _text(self, node: Any, own: Mapping[str, Text]) -> Text:
        kind = node.getType()
        if kind in _CONSTANTS:
            return _CONSTANTS[kind], _ATOM
        if node.isNumber():
            # libsbml multiplies a mantissa out, which loses the last digit.
            exponential = kind == sbml.AST_REAL_E
            return number(
                float(f"{node.getMantissa():.17f}e{node.getExponent()}")
                if exponential and 1 <= abs(node.getMantissa()) < math.inf
                else node.getValue()
            )
        if kind == sbml.AST_NAME_TIME:
            return self._symbol("")
        if kind == sbml.AST_NAME:
            return own.get(node.getName()) or self._symbol(node.getName())
        if kind in (sbml.AST_FUNCTION_DELAY, sbml.AST_FUNCTION_RATE_OF):
            unsupported(
                "the function " + ("delay" if kind == sbml.AST_FUNCTION_DELAY else "rateOf")
            )
        if kind != sbml.AST_FUNCTION and not node.hasCorrectNumberArguments():
            name = node.getName() or node.getCharacter()
            raise ef.InputError(f"Its maths gives {name} the wrong number of arguments.")
        parts = [self._text(child, own) for child in _operands(node)]
        found = (
            self._called(node.getName(), parts)
            if kind == sbml.AST_FUNCTION
            else _built_in(node, parts)
        )
        if len(found[0]) > _LONGEST:
            raise ef.InputError(
                f"With its functions written out, a formula has over {_LONGEST:,} characters."
            )
        return found

    def _called(self, name: str, parts: list[Text]) -> Text:
        function = self._functions.get(name)
        if function is None or function.getBody() is None or name in self._calling:
            raise ef.InputError(
                f"It calls the function {name!r}, which has no definition, or calls itself."
            )
        names = [function.getArgument(k).getName() for k in range(function.getNumArguments())]
        if len(names) != len(parts):
            raise ef.InputError(
                f"It calls {name!r} with {len(parts)} arguments, and not {len(names)}."
            )
        self._calling.append(name)
        found = self._text(function.getBody(), dict(zip(names, parts, strict=True)))
        self._calling.pop()
        return found


def _operands(node: Any) -> list[Any]:
    """libsbml makes a long sum a deep tree of pairs, which is flattened here."""
    found: list[Any] = []
    while True:
        first, *rest = [node.getChild(k) for k in range(node.getNumChildren())] or [None]
        found = rest + found
        long = node.getType() in (sbml.AST_PLUS, sbml.AST_TIMES)
        if not (long and first is not None and first.getType() == node.getType()):
            return found if first is None else [first, *found]
        node = first


def _built_in(node: Any, parts: list[Text]) -> Text:
    kind = node.getType()
    texts = [text for text, _ in parts]
    if kind in _CHAINS:
        return _chain(kind, parts)
    if kind in _COMPARISONS:
        return _COMPARISONS[kind].join(bound(part, _SUM) for part in parts), _COMPARE
    if kind in _BY_TYPE:
        return _BY_TYPE[kind].format(", ".join(texts)), _ATOM
    match kind:
        case sbml.AST_POWER | sbml.AST_FUNCTION_POWER:
            return f"{bound(parts[0], _ATOM)}^{bound(parts[1], _ATOM)}", _POWER
        case sbml.AST_FUNCTION_ROOT if texts[:-1] in ([], ["2"]):
            return f"sqrt({texts[-1]})", _ATOM
        case sbml.AST_FUNCTION_ROOT:
            return f"{bound(parts[1], _ATOM)}^(1/{bound(parts[0], _SIGN)})", _POWER
        case sbml.AST_FUNCTION_LOG if texts[:-1] in ([], ["10"]):
            return f"log10({texts[-1]})", _ATOM
        case sbml.AST_FUNCTION_LOG:
            return f"ln({texts[1]})/ln({texts[0]})", _PRODUCT
        case sbml.AST_FUNCTION_QUOTIENT:
            return f"trunc({_chain(sbml.AST_DIVIDE, parts)[0]})", _ATOM
        case sbml.AST_LOGICAL_NOT:
            return f"not {bound(parts[0], _COMPARE)}", _NOT
        case sbml.AST_LOGICAL_IMPLIES:
            return f"not {bound(parts[0], _COMPARE)} or {bound(parts[1], _AND)}", _OR
        case sbml.AST_LOGICAL_XOR:
            text = "false"
            for other in texts:
                text = f"xor({text}, {other})"
            return text, _ATOM
        case sbml.AST_FUNCTION_PIECEWISE:
            return _piecewise(texts), _ATOM
    return unsupported(f"the function {node.getName()!r}")


def _piecewise(texts: list[str]) -> str:
    otherwise = texts[-1] if len(texts) % 2 else number(math.nan)[0]
    pieces = list(zip(texts[1::2], texts[::2], strict=False))
    return (
        f"where({', '.join([*(text for piece in pieces for text in piece), otherwise])})"
        if pieces
        else f"({otherwise})"
    )
