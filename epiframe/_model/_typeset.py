"""A model's equations in LaTeX, for notebooks."""

import re

from epiframe._model._structure import Structure
from epiframe._numerics._expression import (
    ATOM,
    POWER,
    PRODUCT,
    SIGN,
    Expression,
    Style,
    Text,
    write,
)

GREEK = """
    alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau
    upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega
""".split()  # noqa: SIM905
_SIGNS = {
    " <= ": r" \le ",
    " >= ": r" \ge ",
    " != ": r" \ne ",
    " == ": " = ",
    " % ": r" \bmod ",
    " @ ": r" \cdot ",
    " and ": r" \land ",
    " or ": r" \lor ",
}
# A notebook would take long over more equations, and a reader too.
_MOST_EQUATIONS = 60
_FEW_TERMS = 3


def typeset(structure: Structure) -> str:
    """The rates and the outputs, as one display."""
    terms: dict[str, str] = {}
    rates = {rf"\frac{{d{symbol(name)}}}{{dt}}": rate for name, rate in structure.rates.items()}
    style = _Latex({part: name for name, part in structure.outputs.items()})
    lines = [
        f"{left} &= {style.of(part, terms)}" for left, part in list(rates.items())[:_MOST_EQUATIONS]
    ]
    lines += [
        f"{symbol(n)} &= {style.of(part, terms, n)}"
        for n, part in list(structure.outputs.items())[:_MOST_EQUATIONS]
    ]
    lines += [f"{name} &= {text}" for text, name in terms.items()]
    lines += [r"&\vdots"] * (max(len(rates), len(structure.outputs)) > _MOST_EQUATIONS)
    body = re.sub(r"#(\d+)", r"\\mathcal{T}_{\1}", r" \\ ".join(lines))
    return rf"$$\begin{{aligned}} {body} \end{{aligned}}$$"


def symbol(name: str) -> str:
    """A name, with Greek letters for their names, and all but its first word as a subscript."""
    words = [word for word in re.split(r"[\W_]+|(?<=\D)(?=\d+$)", name) if word] or ["x"]
    first, *rest = (
        rf"\{word} " if word in GREEK else word if len(word) == 1 else rf"\mathrm{{{word}}}"
        for word in words
    )
    return f"{{{first.strip()}}}" + f"_{{{','.join(rest)}}}" * bool(rest)


class _Latex(Style):
    def __init__(self, outputs: dict[Expression, str]) -> None:
        self._outputs = {part: name for part, name in outputs.items() if part.operands}
        self._own = ""

    def of(self, part: Expression, terms: dict[str, str], own: str = "") -> str:
        self._own = own
        # LaTeX is long for what it shows, so only equations that would be huge get named terms.
        write(part, shared := dict[str, str]())
        return write(part, terms if len(shared) > _FEW_TERMS else None, self)

    def name(self, part: Expression) -> str:
        name = part.name or self._outputs.get(part, "")
        return symbol(name) if name and name != self._own else ""

    def bound(self, operand: Text, least: int) -> str:
        return operand[0] if operand[1] >= least else rf"\left({operand[0]}\right)"

    def infix(self, operation: str, left: Text, right: Text) -> Text:
        if operation == "div":
            sign = "-" * (left[0].startswith("-") and left[1] >= PRODUCT)
            return (
                rf"{sign}\frac{{{left[0].removeprefix(sign)}}}{{{right[0]}}}",
                PRODUCT if sign else POWER,
            )
        if operation == "pow":
            return f"{{{self.bound(left, ATOM)}}}^{{{right[0]}}}", POWER
        if operation == "mul":
            second = self.bound(right, ATOM if right[0].startswith("-") else PRODUCT)
            sign = r" \cdot " if second[0].isdigit() else r" \, "
            return f"{self.bound(left, PRODUCT)}{sign}{second}", PRODUCT
        text, binding = super().infix(operation, left, right)
        for plain, sign in _SIGNS.items():
            text = text.replace(plain, sign)
        return text, binding

    def text(self, part: Expression, operands: list[Text]) -> Text:
        text, binding = super().text(part, operands)
        operation = "" if self.name(part) else self.call(part)[0]
        if operation == "number" and (found := re.fullmatch(r"(.*\d)e\+?(-?)0*(\d+)", text)):
            return rf"{found[1]} \times 10^{{{found[2]}{found[3]}}}", min(binding, SIGN)
        if operation == "sqrt":
            return rf"\sqrt{{{operands[0][0]}}}", ATOM
        if operation == "not":
            return rf"\lnot {self.bound(operands[0], ATOM)}", binding
        if operation and (found := re.fullmatch(r"(\w+)\((.*)\)", text)):
            name = found[1].replace("_", r"\_")
            return rf"\operatorname{{{name}}}\left({found[2]}\right)", ATOM
        return text, binding
