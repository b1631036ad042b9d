"""Parse a formula into a tree, by precedence climbing (Pratt, Top Down Operator Precedence, 1973).

The grammar has numbers, names, operators, calls of a fixed list of functions and lists. Nothing in
it reaches Python.
"""

import re
from typing import NamedTuple, NoReturn

from epiframe._errors import InputError

LONGEST = 200_000
DEEPEST = 100

_TOKEN = re.compile(
    r"""\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    |(?P<name>(?:[^\W\d]|µ)[\w\u0300-\u036f]*)|(?P<quoted>`(?:[^`]|``)+`)
    |(?P<sign>\*\*|[<>=!]=|\S)|(?P<end>\Z))""",
    re.VERBOSE,
)
_SPELLINGS = {"**": "^", "−": "-", "·": "*", "×": "*", "≤": "<=", "≥": ">=", "≠": "!="}
_WORDS = ("and", "or", "not")
_OR, _AND, _NOT, _COMPARE, _SUM, _PRODUCT, _SIGN, _POWER = range(8)
_BINDING = {
    "or": _OR,
    "and": _AND,
    **dict.fromkeys(["<", "<=", ">", ">=", "==", "!="], _COMPARE),
    **dict.fromkeys("+-", _SUM),
    **dict.fromkeys("*/%@", _PRODUCT),
    "^": _POWER,
}
_HINTS = {
    "=": "Give only the right-hand side. To compare, write ==.",
    "&": "Write `and`.",
    "|": "Write `or`, or abs(x).",
    "!": "Write `not`, or !=.",
    ".": "Write a name alone, as beta for p.beta and exp for np.exp.",
    "`": "A name that begins with a backtick must end with one.",
    "{": "Use round brackets.",
    ")": "It has no bracket to close.",
}
# The characters to either side of a fault that a message shows.
_SHOWN = 40


class Node(NamedTuple):
    """A "number", "name", "call", "list", "index", "slice", "prefix", or a "chain" of operators."""

    kind: str
    place: int
    words: tuple[str, ...]
    parts: tuple["Node", ...] = ()


def is_plain(name: str) -> bool:
    """Whether a name needs no backticks."""
    found = _TOKEN.fullmatch(name)
    return bool(found and found["name"] == name) and name not in _WORDS


def quoted(name: str) -> str:
    """A name as text has it."""
    return name if is_plain(name) else "`" + name.replace("`", "``") + "`"


def fault(text: str, place: int, message: str) -> InputError:
    """The error for a slip, with a mark under its place."""
    first = max(place - _SHOWN, 0)
    before = "..." * bool(first) + text[first:place]
    after = text[place : place + _SHOWN] + "..." * (len(text) > place + _SHOWN)
    line = "".join(c if c.isprintable() else " " for c in before + after)
    return InputError(f"{message}\n    {line}\n    {' ' * len(before)}^")


def parse(text: str) -> Node:
    if len(text) > LONGEST:
        raise InputError(
            f"A formula may have {LONGEST:,} characters, and this one has {len(text):,}. Make its "
            "parts outputs, and read those by name."
        )
    parser = _Parser(text)
    tree = parser.expression(_OR)
    if parser.kind != "end":
        parser.unexpected()
    return tree


class _Parser:
    def __init__(self, text: str) -> None:
        self._text = text
        self._next = 0
        self._depth = 0
        self._advance()

    def _advance(self) -> None:
        found = _TOKEN.match(self._text, self._next)
        assert found and found.lastgroup
        self.kind = found.lastgroup
        self.word = found[self.kind]
        self.place = found.start(self.kind)
        self._next = found.end()
        if self.kind == "quoted":
            self.kind = "name"
            self.word = self.word[1:-1].replace("``", "`")
        elif self.kind == "sign" or self.word in _WORDS:
            self.kind = "sign"
            self.word = _SPELLINGS.get(self.word, self.word)

    def _takes(self, sign: str) -> bool:
        if found := self.kind == "sign" and self.word == sign:
            self._advance()
        return found

    def unexpected(self, wanted: str = "an operator") -> NoReturn:
        if self.kind == "end":
            raise fault(self._text, self.place, f"The text ends where {wanted} should follow.")
        hint = _HINTS.get(self.word, "") if self.kind == "sign" else ""
        if wanted != "a value" and (self.kind != "sign" or self.word == "("):
            hint = "To multiply, write *. A name with other signs in it goes between backticks."
        message = f"Expected {wanted}, but found {self.word!r:.40}. {hint}"
        raise fault(self._text, self.place, message.strip())

    def expression(self, least: int) -> Node:
        """What binds at least that tightly. A run of like operators is one node, however long."""
        depth = self._depth
        self._deeper()
        tree = self._operand()
        while (binding := self._binding()) >= least:
            place = self.place
            signs = []
            parts = [tree]
            while self._binding() == binding:
                signs.append(self.word)
                self._advance()
                parts.append(self.expression(_SIGN if binding == _POWER else binding + 1))
            tree = Node("chain", place, tuple(signs), tuple(parts))
        self._depth = depth
        return tree

    def _deeper(self) -> None:
        self._depth += 1
        if self._depth > DEEPEST:
            message = f"A formula may nest {DEEPEST} deep. Make its parts outputs, and name those."
            raise fault(self._text, self.place, message)

    def _binding(self) -> int:
        return _BINDING.get(self.word, -1) if self.kind == "sign" else -1

    def _operand(self) -> Node:
        kind, word, place = self.kind, self.word, self.place
        if self._takes("-") or self._takes("+") or self._takes("not"):
            return Node(
                "prefix", place, (word,), (self.expression(_NOT if word == "not" else _SIGN),)
            )
        if self._takes("("):
            tree = self.expression(_OR)
            self._close(")")
        elif self._takes("["):
            tree = Node("list", place, (), self._items("]"))
        elif kind in ("number", "name"):
            self._advance()
            tree = Node(kind, place, (word,))
            if kind == "name" and self._takes("("):
                tree = Node("call", place, (word,), self._items(")"))
        else:
            self.unexpected("a value")
        while (place := self.place) and self._takes("["):
            self._deeper()
            tree = Node("index", place, (), (tree, *self._items("]", slices=True)))
        return tree

    def _items(self, closing: str, slices: bool = False) -> tuple[Node, ...]:
        items = [self._slice() if slices else self.expression(_OR)]
        while self._takes(","):
            items.append(self._slice() if slices else self.expression(_OR))
        self._close(closing)
        return tuple(items)

    def _slice(self) -> Node:
        """A whole number, or up to three with colons between them."""
        place = self.place
        words: list[str] = []
        while not words or (len(words) < 3 and self._takes(":")):
            words.append("-" * self._takes("-"))
            if self.kind == "number" and self.word.isdigit() and len(self.word) < 10:
                words[-1] += self.word
                self._advance()
            elif words[-1] or (len(words) == 1 and self.word != ":"):
                self.unexpected("a whole number")
        return Node("slice", place, tuple(words))

    def _close(self, sign: str) -> None:
        if not self._takes(sign):
            self.unexpected(f"an operator or {sign!r}")
