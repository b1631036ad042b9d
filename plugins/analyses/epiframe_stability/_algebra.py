"""The algebra of `formulas`, as a program: it reads a job, and prints each formula as it finds it.

It imports SymPy alone, so that it starts quickly. The numerical answers only choose among roots,
signs and branches.
"""

import json
import keyword
import math
import operator
import re
import signal
import sys
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from fractions import Fraction
from typing import Any

import sympy as sp
from sympy.printing.latex import LatexPrinter
from sympy.printing.str import StrPrinter

_SAME = 1e-7
# A number is written as a fraction if one with no larger denominator gives it to rounding.
_DENOMINATOR = 100_000
# A branch is chosen this share of each state's scale inside the bounds.
_INSIDE = 1e-12
_LONGEST = 1_000_000
# Of the letter to take out of a polynomial first.
_CHOICES = 12


class NoFormula(Exception):
    pass


def _truth(x: Any) -> Any:
    plain = isinstance(x, sp.Piecewise) and [piece.expr for piece in x.args] == [1, 0]
    return x.args[0].cond if plain else sp.Ne(x, 0)


def _indicator(relation: Any) -> Callable[..., Any]:
    return lambda a, b: sp.Piecewise((1, relation(a, b)), (0, True))


_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "pow")},
    **{
        name: _indicator(getattr(sp, name.title())) for name in ("lt", "le", "gt", "ge", "eq", "ne")
    },
    "div": operator.truediv,
    "max": sp.Max,
    "min": sp.Min,
    "abs": sp.Abs,
    "ceil": sp.ceiling,
    "rem": lambda a, b: sp.sign(a) * sp.Mod(abs(a), abs(b)),
    "expm1": lambda x: sp.exp(x) - 1,
    "log1p": lambda x: sp.log(1 + x),
    "select": lambda which, no, yes: sp.Piecewise((yes, _truth(which)), (no, True)),
}


def exact(x: float) -> Any:
    if not math.isfinite(x):
        return sp.sympify(x)
    near = Fraction(x).limit_denominator(_DENOMINATOR)
    if math.isclose(near, x, rel_tol=1e-14):
        return sp.Rational(near.numerator, near.denominator)
    multiple = Fraction(x / math.pi).limit_denominator(1000)
    if math.isclose(multiple * math.pi, x, rel_tol=1e-15) and abs(multiple.numerator) < 1000:
        return sp.pi * sp.Rational(multiple.numerator, multiple.denominator)
    return sp.Rational(repr(x))


class _PositiveFirst:
    """For a printer: 1 - a·b, and not -a·b + 1."""

    def _as_ordered_terms(self, x: Any, order: Any = None) -> list[Any]:
        return sorted(x.as_ordered_terms(), key=lambda term: term.could_extract_minus_sign())


class _Latex(_PositiveFirst, LatexPrinter):
    def _print_Symbol(self, symbol: Any, style: str = "plain") -> str:
        """A word stands upright, so that it is not read as a product of letters."""
        text = super()._print_Symbol(symbol, style)
        return re.sub(r"(?<![\\A-Za-z])[A-Za-z]{2,}", r"\\mathrm{\g<0>}", text)


class _Printer(_PositiveFirst, StrPrinter):
    def _print_Symbol(self, symbol: Any) -> str:
        name = str(symbol.name)
        plain = name.isidentifier() and name == unicodedata.normalize("NFKC", name)
        return name if plain and not keyword.iskeyword(name) else f"Symbol({name!r})"

    def _print_Exp1(self, _: Any) -> str:  # `E` is usually a state.
        return "exp(1)"


@contextmanager
def _within(seconds: float) -> Iterator[None]:
    """Where the system has no timer, the caller's limit on the whole program still holds."""

    def stop(*_: object) -> None:
        raise TimeoutError

    timed = hasattr(signal, "setitimer")
    if timed:
        signal.signal(signal.SIGALRM, stop)
        signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        if timed:
            signal.setitimer(signal.ITIMER_REAL, 0)


class Algebra:
    def __init__(self, job: dict[str, Any]) -> None:
        self.job = job
        size, delays = job["sizes"]
        first = 1 + size + delays
        signs = [False] * first + job["positive"]
        self.symbols = [
            sp.Symbol(n, real=True, positive=s or None)
            for n, s in zip(job["names"], signs, strict=True)
        ]
        self.states = self.symbols[1 : 1 + size]
        self.params = self.symbols[first:]
        values: list[Any] = []
        for operation, *x in job["steps"][:-1]:
            if operation in ("input", "number"):
                values.append(self.symbols[x[0]] if operation == "input" else exact(x[0]))
            else:
                values.append(
                    (_OPERATIONS.get(operation) or getattr(sp, operation))(*(values[k] for k in x))
                )
        roots = [values[k] for k in job["steps"][-1]]
        self.rates, self.new, self.start = (roots[k * size : (k + 1) * size] for k in range(3))
        self.delayed = dict(zip(self.symbols[1 + size : first], roots[3 * size :], strict=True))
        self.points = [
            dict(zip([*self.params, *self.states], [*theta, *y], strict=True))
            for theta, y in zip(job["parameters"], job.get("free", ()), strict=False)
        ]

    def number(self, x: Any, point: dict[Any, float] | None = None) -> float:
        with suppress(TypeError, ValueError, ZeroDivisionError):
            values = {s: sp.Float(v, 30) for s, v in (point or self.points[0]).items()}
            found = complex(sp.sympify(x).xreplace(values).n(20))
            return found.real if abs(found.imag) <= _SAME * abs(found) else math.nan
        return math.nan

    def report(
        self, name: str, found: list[Any], points: list[dict[Any, float]], note: str = ""
    ) -> None:
        """The values are those of the text, read back."""
        found = list(map(_under_one_root, found))
        texts = [_Printer().doprint(x) for x in found]
        if sum(map(len, texts)) > _LONGEST:
            raise NoFormula(f"It would have over {_LONGEST:,} characters.")
        names = {s.name: s for s in self.symbols}
        read = [sp.sympify(text, locals=names) for text in texts]
        read = [x.xreplace({sp.Symbol(n): s for n, s in names.items()}) for x in read]
        values = [self.number(x, point) for point in points for x in read]
        _say(
            name,
            {
                "text": texts,
                "latex": [_Latex({"mul_symbol": r"\,"}).doprint(x) for x in found],
                "values": values,
                "note": note,
            },
        )

    def equations(self) -> None:
        self.report("rate", self.rates, [dict(zip(self.symbols, self.job["point"], strict=True))])

    def jacobian(self) -> None:
        entries = [_slope(rate, state) for rate in self.rates for state in self.states]
        self.report("jacobian", entries, [dict(zip(self.symbols, self.job["point"], strict=True))])

    def branch(self, x: Any) -> Any:
        """With each switch on the side that a small infection is on."""
        near = self.points[0] | {
            s: self.points[0][s] + _INSIDE * size
            for s, size in zip(self.states, self.job["scale"], strict=True)
        }
        values = {s: sp.Float(v, 30) for s, v in near.items()}

        def chosen(part: Any) -> Any:
            if isinstance(part, sp.Piecewise):
                return next(piece.expr for piece in part.args if piece.cond.xreplace(values))
            if isinstance(part, sp.Abs):
                return part.args[0] * (-1 if self.number(part.args[0], near) < 0 else 1)
            return (max if isinstance(part, sp.Max) else min)(
                part.args, key=lambda a: self.number(a, near)
            )

        def on_states(part: Any) -> bool:
            return isinstance(part, sp.Piecewise | sp.Abs | sp.Max | sp.Min) and part.has(
                *self.states
            )

        return x.replace(on_states, chosen)

    def at_rest(self, x: Any) -> Any:
        return self.branch(x.xreplace(self.delayed))

    def matches(self, state: dict[Any, Any]) -> bool:
        """Whether that is the numerical state, at the model's values and beside them."""
        scales = dict(zip(self.states, self.job["scale"], strict=True))
        return all(
            math.isnan(point[s])
            or abs(self.number(x, point) - point[s]) <= _SAME * (abs(point[s]) + 1e-3 * scales[s])
            for point in self.points
            for s, x in state.items()
        )

    def disease_free(self, fixed: dict[Any, Any]) -> dict[Any, Any]:
        """Each state's formula, with the parameters in `fixed` at those values."""
        job = self.job
        none = {s: sp.S.Zero for s, sick in zip(self.states, job["infected"], strict=True) if sick}
        aside = [
            s
            for s, counts in zip(self.states, job["counters"], strict=True)
            if counts and s not in none
        ]
        unknown = [s for s in self.states if s not in none and s not in aside]
        start = sp.Matrix(job["returns"]).applyfunc(lambda x: exact(float(x))) * sp.Matrix(
            self.start
        )
        start = start if job["at"] is None else sp.Matrix([exact(x) for x in job["at"]])
        totals = [
            sp.Add(*(exact(w) * (s - x) for w, s, x in zip(row, self.states, start, strict=True)))
            for row in job["weights"]
        ]
        totals = [total.xreplace(none | fixed) for total in totals]
        rates = [
            self.at_rest(self.rates[self.states.index(s)]).xreplace(none | fixed) for s in unknown
        ]
        for root in _roots([sp.numer(sp.together(rate)) for rate in rates], unknown):
            left = [s for s in unknown if s not in root] + aside
            for rest in _roots([total.xreplace(root) for total in totals], left) if left else [{}]:
                state = {s: root.get(s, s).xreplace(rest) for s in (*unknown, *aside)}
                if not any(state[s].has(*self.states) for s in unknown) and self.matches(
                    {s: state[s] for s in unknown}
                ):
                    odd = {
                        s: sp.nan
                        for s in aside
                        if state[s].has(*self.states) or not self.matches({s: state[s]})
                    }
                    return none | state | odd
        raise NoFormula("Its equations have no solution in closed form that SymPy finds.")

    def matrices(self, state: dict[Any, Any]) -> tuple[Any, Any]:
        """F and V. Delayed terms that depend on the uninfected are incidence."""
        sick = [k for k, infected in enumerate(self.job["infected"]) if infected]
        healthy = [s for k, s in enumerate(self.states) if k not in sick]
        new = sp.zeros(len(sick))
        whole = sp.zeros(len(sick))
        for i, row in enumerate(sick):
            for j, by in enumerate(self.states[k] for k in sick):
                new[i, j] = self.at_rest(self.new[row]).diff(by)
                whole[i, j] = self.at_rest(self.rates[row]).diff(by)
                rest = self.rates[row] - self.new[row]
                through = sum(
                    self.at_rest(rest.diff(d) * x.diff(by)) for d, x in self.delayed.items()
                )
                new[i, j] += through if sp.sympify(through).has(*healthy) else 0
        new, leaving = (m.xreplace(state).applyfunc(sp.factor) for m in (new, new - whole))
        used = [j for j in range(len(sick)) if any(new[:, j]) or any(leaving[:, j])]
        return new.extract(used, used), leaving.extract(used, used)

    def reproduction_number(self, state: dict[Any, Any]) -> Any:
        new, leaving = self.matrices(state)
        # Each sum, such as a state's total outflow, stands as one letter, as it would in a paper.
        letters: dict[Any, Any] = {}

        def lettered(x: Any) -> Any:
            if x.is_Mul or (x.is_Pow and x.exp.is_Integer):
                return x.func(*map(lettered, x.args))
            if x.is_Atom:
                return x
            sign = -1 if self.number(x) < 0 else 1
            return sign * letters.setdefault(sign * x, sp.Dummy(positive=True))

        new, leaving = new.applyfunc(lettered), leaving.applyfunc(lettered)
        rows = [i for i in range(new.rows) if any(new[i, :])]
        if not rows:
            return sp.S.Zero
        inverse = leaving.to_DM().to_field().inv().to_Matrix()
        matrix = (new[rows, :] * inverse[:, rows]).applyfunc(sp.factor)
        back = {letter: x for x, letter in letters.items()}
        self.points[0] |= {letter: self.number(x) for letter, x in back.items()}
        blocks = [matrix.extract(block, block) for block in matrix.strongly_connected_components()]
        radii = [self.radius(block, back) for block in blocks if any(block)]
        return (
            sp.Max(*dict.fromkeys(radii), evaluate=False)
            if len(set(radii)) > 1
            else [*radii, sp.S.Zero][0]
        )

    def radius(self, matrix: Any, back: dict[Any, Any]) -> Any:
        """The Perron root of an irreducible matrix."""
        terms = _characteristic(matrix)
        present = [k for k, c in enumerate(terms) if k and c != 0]
        step = math.gcd(*present)
        terms = terms[: present[-1] + 1 : step]
        if len(terms) == 2:
            root = self.tidy(-terms[1], back)
        elif len(terms) == 3:
            half = self.tidy(-terms[1], back)
            root = (half + sp.sqrt(self.tidy(terms[1] ** 2 - 4 * terms[2], back))) / 2
            if matrix.rows == 2 and step == 1:
                a, b, c, d = (self.tidy(entry, back) for entry in matrix)
                root = sp.Mul(sp.S.Half, a + d + sp.sqrt((a - d) ** 2 + 4 * b * c), evaluate=False)
        else:
            raise NoFormula(f"R0 is a root of a polynomial of degree {len(terms) - 1}.")
        if step == 1:
            return root
        powers = root.as_powers_dict().items()
        outside = sp.Mul(
            *(x ** int(n / step) for x, n in powers if sp.S(n).is_Integer and self.number(x) > 0)
        )
        return outside * (root / outside**step) ** sp.Rational(1, step)

    def tidy(self, x: Any, back: dict[Any, Any] | None = None) -> Any:
        """The shortest of a few factored forms, with each factor positive."""
        forms = [sp.factor(x)]
        factors = forms[0].as_powers_dict().items()
        forms.append(sp.Mul(*(_nested(base, back or {}, _CHOICES) ** n for base, n in factors)))
        if back:
            forms = [form.xreplace(back) for form in forms]
            with suppress(TimeoutError), _within(self.job["seconds"] / 10):
                forms.insert(0, self.tidy(forms[0]))
        return min(map(self.positive, forms), key=sp.count_ops)

    def positive(self, x: Any) -> Any:
        factors = []
        for base, power in x.as_powers_dict().items() if x.is_Mul else [(x, sp.S.One)]:
            turns = base.is_Add and sp.S(power).is_Integer and self.number(base) < 0
            factors += [(-1) ** power, (-base) ** power] if turns else [base**power]
        return sp.Mul(*factors)

    def thresholds(self) -> None:
        job = self.job
        zeros = {p: sp.S.Zero for p in self.params if not self.points[0][p]}
        state = {s: sp.S.Zero for s, sick in zip(self.states, job["infected"], strict=True) if sick}
        note = "In the formula for R0, the uninfected states stand for their disease-free values."
        fault = "None was found in a third of `time_limit`."
        for fixed in [{}, zeros][: 1 + bool(zeros)] if job["rests"] else ():
            try:
                with _within(job["seconds"] / 3):
                    found = {s: self.tidy(x) for s, x in self.disease_free(fixed).items()}
            except (NoFormula, NotImplementedError, TimeoutError) as error:
                fault = str(error) or fault
                continue
            state = found
            listed = ", ".join(map(str, fixed))
            note = f"The disease-free state, and so R0, hold while these are 0: {listed}." * bool(
                fixed
            )
            self.report("disease_free", [state[s] for s in self.states], self.points)
            break
        else:
            _say("disease_free", {"fault": fault})
        self.report("reproduction_number", [self.reproduction_number(state)], self.points, note)


def _under_one_root(x: Any) -> Any:
    """SymPy splits the root of a product of positive symbols, so the result has plain ones."""
    x = sp.sympify(x)
    roots = [a for a in sp.Mul.make_args(x) if a.is_Pow and abs(a.exp) == sp.S.Half]
    if len(roots) < 2:
        return x
    plain = {s: sp.Symbol(s.name) for s in x.free_symbols}
    inside = sp.Mul(*(a.base ** (2 * a.exp) for a in roots))
    return (x / sp.Mul(*roots)).xreplace(plain) * sp.sqrt(inside.xreplace(plain))


def _slope(rate: Any, state: Any) -> Any:
    slope = (
        rate.diff(state)
        .replace(sp.Derivative, lambda *_: sp.S.Zero)
        .replace(sp.DiracDelta, lambda *_: sp.S.Zero)
    )
    return slope.doit() if slope.has(sp.Subs) else slope


def _roots(equations: list[Any], unknown: list[Any]) -> list[dict[Any, Any]]:
    equations = [x for x in map(sp.expand, equations) if x.has(*unknown)] if unknown else []
    if not equations:
        return [{}]
    # SymPy would drop a root that it cannot show to be real.
    plain = {s: sp.Dummy() for s in unknown}
    back = {dummy: s for s, dummy in plain.items()}
    found = sp.solve(
        [x.xreplace(plain) for x in equations], list(back), dict=True, check=False, simplify=False
    )
    return [{back[key]: x.xreplace(back) for key, x in root.items()} for root in found]


def _characteristic(matrix: Any) -> list[Any]:
    field = matrix.to_DM().to_field()
    return [field.domain.to_sympy(term) for term in field.charpoly()]


def _nested(x: Any, back: dict[Any, Any], choices: int = 1) -> Any:
    """A polynomial with a common letter taken out, and so on: the shortest of some `choices`."""
    if any(not power.exp.is_Integer for power in x.atoms(sp.Pow)):
        return x  # Factoring a sum with roots may give it back whole, for ever.
    counts = Counter(
        base
        for term in (x.args if x.is_Add else ())
        for base, power in term.as_powers_dict().items()
        if not base.is_number and sp.S(power).is_Integer and power > 0
    )
    shared = [base for base in counts if 1 < counts[base] < len(x.args)]
    forms = [x]
    for letter in sorted(shared, key=lambda s: (-counts[s], str(s.xreplace(back))))[:choices]:
        having = sp.Add(*(term for term in x.args if letter in term.as_powers_dict()))
        parts = (sp.factor(part).as_powers_dict().items() for part in (having, x - having))
        forms.append(sp.Add(*(sp.Mul(*(_nested(b, back) ** n for b, n in part)) for part in parts)))
    return min(forms, key=lambda form: sp.count_ops(form.xreplace(back)))


def _say(name: str, found: dict[str, Any]) -> None:
    print(json.dumps([name, found]), flush=True)


def main() -> None:
    algebra = Algebra(json.load(sys.stdin))
    tasks = [("rate", algebra.equations), ("jacobian", algebra.jacobian)]
    for name, task in tasks + [("reproduction_number", algebra.thresholds)] * (
        "free" in algebra.job
    ):
        try:
            with (
                _within(algebra.job["seconds"] / 2)
                if name != "reproduction_number"
                else nullcontext()
            ):
                task()
        except TimeoutError:
            continue
        except NoFormula as error:
            _say(name, {"fault": str(error)})
        except Exception as error:  # SymPy fails in many ways, and the other formulas still stand.
            _say(name, {"fault": f"SymPy failed with {type(error).__name__}: {error!s:.200}"})


if __name__ == "__main__":
    main()
