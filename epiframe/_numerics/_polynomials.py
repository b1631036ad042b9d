"""Multiply out expressions of single numbers into sums of coefficients times distinct terms.

A term is a product of powers of atoms. An atom is a variable, or whatever cannot be multiplied
out, such as a denominator or an exponential. Coefficients are expressions of the other inputs.
Fractions are reduced by polynomial division (Cox, Little and O'Shea, Ideals, Varieties, and
Algorithms, chapter 2), so that S/N + I/N + R/N is 1.
"""

from collections.abc import Collection, Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from epiframe._numerics._elements import ON_NUMBERS
from epiframe._numerics._expression import Expression, fold
from epiframe._numerics._unroll import Scalars

Term = tuple[tuple[int, int], ...]
"""The number of each atom, in order, with its power."""
Polynomial = dict[Term, Expression | float]

# About a second's work.
_MOST_PRODUCTS = 200_000


class _TooLong(Exception):
    pass


class Expansion(NamedTuple):
    sums: list[dict[Term, Expression]]
    atoms: list[int | tuple[str, list[dict[Term, Expression]]]]
    """Each is a variable's index, or an operation on sums of earlier atoms; "sum" is the sum."""


def multiply_out(
    expressions: Sequence[Expression],
    variables: int,
    zeros: Collection[int] = (),
    *,
    reduce: bool = True,
) -> Expansion | None:
    """The expressions in their first `variables` inputs, with `zeros` at 0; None if too long."""
    ring = _Ring(variables, zeros)
    try:
        with np.errstate(all="ignore"):
            found = fold(expressions, ring.expand)
            sums = [ring.reduced(found[part]) if reduce else found[part] for part in expressions]
    except _TooLong:
        return None

    def plain(items: Iterable[tuple[Term, Expression | float]]) -> dict[Term, Expression]:
        return {term: ring.scalars.expression(c) for term, c in sorted(items, key=lambda x: x[0])}

    atoms = [
        key if isinstance(key, int) else (key[0], list(map(plain, key[1]))) for key in ring.atoms
    ]
    return Expansion([plain(polynomial.items()) for polynomial in sums], atoms)


def values_and_sizes(expressions: Sequence[Expression], inputs: Any) -> np.ndarray:
    """The values at rows of `inputs[index]`, and the sizes of what cancels in them.

    The result has the axes (value or size, row, expression).
    """

    def rule(part: Expression, operands: list[Any]) -> tuple[Any, Any]:
        name = part.operation
        x = [value for value, _ in operands]
        sizes = [size for _, size in operands]
        if name in ("input", "number"):
            value = inputs[part.options["index"]] if name == "input" else part.options["value"]
            return value, np.abs(value)
        value = np.asarray(ON_NUMBERS[name](*x), float)
        if name in ("add", "sub"):
            return value, sizes[0] + sizes[1]
        if name == "mul":
            return value, np.maximum(sizes[0] * np.abs(x[1]), np.abs(x[0]) * sizes[1])
        if name == "div":
            return value, np.maximum(sizes[0], np.abs(value) * sizes[1]) / np.abs(x[1])
        return value, np.abs(value)

    table = np.empty((2, np.shape(inputs)[1], len(expressions)))
    with np.errstate(all="ignore"):
        found = fold(expressions, rule)
    for k, expression in enumerate(expressions):
        table[0, :, k], table[1, :, k] = found[expression]
    return table


def _times(a: Term, b: Term, power: int = 1) -> Term:
    powers = dict(a)
    for atom, own in b:
        powers[atom] = powers.get(atom, 0) + power * own
    return tuple(sorted(item for item in powers.items() if item[1]))


class _Ring:
    def __init__(self, variables: int, zeros: Collection[int]) -> None:
        self.scalars = Scalars()
        self._variables = variables
        self._zeros = frozenset(zeros)
        self.atoms: dict[Any, int] = {}
        self._denominators: dict[int, Polynomial] = {}
        self._products = 0

    def expand(self, part: Expression, x: list[Polynomial]) -> Polynomial:
        name = part.operation
        if name == "number":
            return self._sum([((), part.options["value"])])
        if name == "input":
            if (index := part.options["index"]) >= self._variables:
                return {(): part}
            return {} if index in self._zeros else {((self._atom(index), 1),): 1.0}
        constant = [operand.keys() <= {()} for operand in x]
        if name in ("add", "sub"):
            return self._added(x[0], x[1], 1.0 if name == "add" else -1.0)
        if name == "mul":
            return self._multiplied(*x)
        if name == "div" and x[1]:
            return self._multiplied(x[0], self._inverse(x[1]))
        if name == "select" and constant[0]:
            which = x[0].get((), 0.0)
            return self._sum(
                (term, self.scalars("select", which, x[1].get(term, 0.0), x[2].get(term, 0.0)))
                for term in x[1] | x[2]
            )
        if name == "select":
            return self._added(x[1], self._multiplied(x[0], self._added(x[2], x[1], -1.0)))
        if all(constant):
            return self._sum([((), self.scalars(name, *(operand.get((), 0.0) for operand in x)))])
        operands = tuple(frozenset(operand.items()) for operand in x)
        return {((self._atom((name, operands)), 1),): 1.0}

    def reduced(self, polynomial: Polynomial) -> Polynomial:
        """The polynomial with no term that its own denominator's leading term divides."""
        done = []
        while polynomial:
            later: list[tuple[Term, Expression | float]] = []
            for term, coefficient in polynomial.items():
                if (quotient := self._divided(term)) is None:
                    done.append((term, coefficient))
                else:
                    later += self._multiplied(quotient, {(): coefficient}).items()
            polynomial = self._sum(later)
        return self._sum(done)

    def _divided(self, term: Term) -> Polynomial | None:
        powers = dict(term)
        for atom, power in term:
            if power > 0 or (whole := self._denominators.get(atom)) is None:
                continue
            leading = max(whole, key=lambda term: (sum(k for _, k in term), term[::-1]))
            # A coefficient that is no plain number may be 0.
            if isinstance(factor := whole[leading], Expression):
                continue
            if all(powers.get(own, 0) >= k for own, k in leading):
                rest = {other: c for other, c in whole.items() if other != leading}
                equal = self._added({((atom, 1),): 1.0}, rest, -1.0)
                return self._multiplied(equal, {_times(term, leading, -1): 1 / factor})
        return None

    def _atom(self, key: Hashable) -> int:
        return self.atoms.setdefault(key, len(self.atoms))

    def _inverse(self, polynomial: Polynomial) -> Polynomial:
        if len(polynomial) == 1:
            ((term, coefficient),) = polynomial.items()
            return {_times((), term, -1): self.scalars("div", 1.0, coefficient)}
        atom = self._atom(("sum", (frozenset(polynomial.items()),)))
        if all(power > 0 for term in polynomial for _, power in term):
            self._denominators[atom] = polynomial
        return {((atom, -1),): 1.0}

    def _sum(self, items: Any, start: Polynomial | None = None) -> Polynomial:
        total = dict(start or {})
        for term, coefficient in items:
            total[term] = self.scalars("add", total.get(term, 0.0), coefficient)
            if total[term] == 0:
                del total[term]
        return total

    def _added(self, a: Polynomial, b: Polynomial, sign: float = 1.0) -> Polynomial:
        return self._sum(((term, self.scalars("mul", sign, c)) for term, c in b.items()), a)

    def _multiplied(self, a: Polynomial, b: Polynomial) -> Polynomial:
        self._products += len(a) * len(b)
        if self._products > _MOST_PRODUCTS:
            raise _TooLong
        return self._sum(
            (_times(one, other), self.scalars("mul", c, d))
            for one, c in a.items()
            for other, d in b.items()
        )
