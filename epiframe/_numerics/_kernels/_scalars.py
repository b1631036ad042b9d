"""JAX's elementwise operations, on single numbers."""

import math
import operator
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from epiframe._numerics._kernels._code import FLOAT, SINGLE, TRUTH, Code, Unsupported, Value

_INSTRUCTIONS = {
    # For floats, signed and unsigned whole numbers; and on constants.
    "add": ("fadd", "add", "add", operator.add),
    "sub": ("fsub", "sub", "sub", operator.sub),
    "mul": ("fmul", "mul", "mul", operator.mul),
    "and": ("", "and", "and", operator.and_),
    "or": ("", "or", "or", operator.or_),
    "xor": ("", "xor", "xor", operator.xor),
    "eq": ("fcmp oeq", "icmp eq", "icmp eq", operator.eq),
    "ne": ("fcmp une", "icmp ne", "icmp ne", operator.ne),
    "lt": ("fcmp olt", "icmp slt", "icmp ult", operator.lt),
    "le": ("fcmp ole", "icmp sle", "icmp ule", operator.le),
    "gt": ("fcmp ogt", "icmp sgt", "icmp ugt", operator.gt),
    "ge": ("fcmp oge", "icmp sge", "icmp uge", operator.ge),
}
_NEUTRAL = {"add": 0, "sub": 0, "mul": 1, "div": 1, "or": 0, "xor": 0}
_INTRINSICS = {"sqrt": "sqrt", "floor": "floor", "ceil": "ceil"}
_LIBRARY = frozenset(
    {
        *("exp", "exp2", "expm1", "log", "log1p", "cbrt", "pow", "nextafter", "lgamma", "erf"),
        *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "erfc"),
        *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
    }
)


def kind_of(dtype: Any) -> str:
    if isinstance(dtype, np.dtype):
        if dtype.kind in "iu":
            return f"i{8 * dtype.itemsize}"
        if dtype.char in "?df":
            return {"?": TRUTH, "d": FLOAT, "f": SINGLE}[dtype.char]
    raise Unsupported(f"numbers of type {dtype}")


class Scalars:
    """The operations on numbers of one `dtype`."""

    def __init__(self, code: Code, dtype: np.dtype) -> None:
        self.code = code
        self.dtype = dtype
        self.kind = kind_of(dtype)
        self.sort = "fiu".index(dtype.kind.replace("b", "u"))

    def rule(self, name: str, options: Mapping[str, Any] = {}) -> Callable[..., Value] | None:
        """The function that does the operation `name`, if that is elementwise."""
        if self.kind == SINGLE and name != "convert_element_type":
            raise Unsupported("arithmetic in single precision")
        name = "add" if name == "add_any" else name
        if name in _INSTRUCTIONS:
            return partial(self.binary, name)
        if name in _INTRINSICS:
            return partial(self.code.intrinsic, _INTRINSICS[name])
        if name in _LIBRARY:
            return lambda *x: self.code.library(name, x[0], *map(self._real, x[1:]))
        method = getattr(self, f"_{name}_rule", None)
        return method and partial(method, options)

    def number(self, number: Any) -> Value:
        if self.sort:  # It wraps round.
            bits = int(self.kind[1:])
            number = int(number) % 2**bits
            number -= 2**bits * (self.sort == 1 and number >= 2 ** (bits - 1))
        return self.code.constant(number, self.kind)

    def binary(self, name: str, a: Value, b: Value) -> Value:
        *instructions, on_constants = _INSTRUCTIONS[name]
        if a.number is not None and b.number is not None:
            found = on_constants(a.number, b.number)
            return self.code.constant(found, TRUTH) if found is bool(found) else self.number(found)
        if name in _NEUTRAL:
            if b.number == _NEUTRAL[name]:
                return a
            if a.number == _NEUTRAL[name] and name != "sub":
                return b
        return self.code.infix(instructions[self.sort], a, b)  # type: ignore[arg-type]

    def extreme(self, beats: str, a: Value, b: Value) -> Value:
        """The greater or the less; NaN if either is."""
        if b.number is not None and b.number == b.number:
            a, b = b, a
        found = self.code.select(self.binary(beats, a, b), a, b)
        return found if self.sort else self.code.select(self.binary("ne", a, a), a, found)

    def converted(self, x: Value, dtype: np.dtype) -> Value:
        code = self.code
        to = Scalars(code, dtype)
        if to.kind == TRUTH:
            return self.binary("ne", x, self.number(0))
        if x.number is not None and (self.sort or not to.sort):
            return to.number(x.number)
        if to.kind == self.kind:
            return x
        if self.kind == SINGLE:
            return Scalars(code, np.dtype(float)).converted(code.cast("fpext", x, FLOAT), dtype)
        if not to.sort:
            return code.cast(("fptrunc", "sitofp", "uitofp")[self.sort], x, to.kind)
        if self.sort:
            longer = int(to.kind[1:]) > int(self.kind[1:])
            return code.cast(("sext", "zext")[self.sort - 1] if longer else "trunc", x, to.kind)
        # Out of range it saturates, and NaN gives 0.
        lanes = f"v{code.width}" * x.wide
        name = f"@llvm.fpto{'su'[to.sort - 1]}i.sat.{lanes}{to.kind}.{lanes}f64"
        type = code.vector(to.kind) if x.wide else to.kind
        code.declarations.add(f"declare {type} {name}({x.type})")
        return code.pure(f"call {type} {name}({x.type} {{0.name}})", to.kind, x)

    def _real(self, x: Value) -> Value:
        return x if x.kind == FLOAT else self.code.cast("sitofp", x, FLOAT)

    def _convert_element_type_rule(self, options: Any, x: Value) -> Value:
        return self.converted(x, options["new_dtype"])

    def _max_rule(self, _: Any, a: Value, b: Value) -> Value:
        return self.extreme("gt", a, b)

    def _min_rule(self, _: Any, a: Value, b: Value) -> Value:
        return self.extreme("lt", a, b)

    def _clamp_rule(self, _: Any, low: Value, x: Value, high: Value) -> Value:
        return self.extreme("lt", self.extreme("gt", x, low), high)

    def _div_rule(self, _: Any, a: Value, b: Value) -> Value:
        if self.sort:
            return self._divided("div", a, b, self.number(-1))
        if a.number is not None and b.number:
            return self.number(a.number / b.number)
        return a if b.number == 1 else self.code.infix("fdiv", a, b)

    def _rem_rule(self, _: Any, a: Value, b: Value) -> Value:
        return self._divided("rem", a, b, a) if self.sort else self.code.library("fmod", a, b)

    def _divided(self, name: str, a: Value, b: Value, by_zero: Value) -> Value:
        """The processor traps where whole numbers are divided by 0, and may where by -1."""
        select = self.code.select
        zero = self.binary("eq", b, self.number(0))
        if self.sort == 1:
            flips = self.binary("eq", b, self.number(-1))
            a, b = (select(flips, self.binary("sub", self.number(0), x), x) for x in (a, b))
        found = self.code.infix("su"[self.sort - 1] + name, a, select(zero, self.number(1), b))
        return select(zero, by_zero, found)

    def _neg_rule(self, _: Any, x: Value) -> Value:
        if x.number is not None:
            return self.number(-x.number)
        if self.sort:
            return self.binary("sub", self.number(0), x)
        return self.code.pure("fneg {to} {0.name}", FLOAT, x)

    def _abs_rule(self, _: Any, x: Value) -> Value:
        if x.number is not None:
            return self.number(abs(x.number))
        if self.sort:
            return self.extreme("gt", x, self._neg_rule(_, x))
        return self.code.intrinsic("fabs", x)

    def _sign_rule(self, _: Any, x: Value) -> Value:
        zero, select = self.number(0), self.code.select
        below = select(self.binary("lt", x, zero), self.number(-1), x)
        return select(self.binary("gt", x, zero), self.number(1), below)

    def _not_rule(self, _: Any, x: Value) -> Value:
        return self.binary("xor", x, self.number(-1))

    def _is_finite_rule(self, _: Any, x: Value) -> Value:
        return self.binary("lt", self._abs_rule(_, x), self.number(math.inf))

    def _round_rule(self, options: Any, x: Value) -> Value:
        to_even = options["rounding_method"].name == "TO_NEAREST_EVEN"
        return self.code.intrinsic("rint" if to_even else "round", x)

    def _square_rule(self, _: Any, x: Value) -> Value:
        return self.binary("mul", x, x)

    def _integer_pow_rule(self, options: Any, x: Value) -> Value:
        found = self.number(1)
        for digit in bin(abs(options["y"]))[2:]:
            found = self.binary("mul", found, found)
            found = self.binary("mul", found, x) if digit == "1" else found
        return found if options["y"] >= 0 else self._div_rule(options, self.number(1), found)

    def _rsqrt_rule(self, _: Any, x: Value) -> Value:
        return self._div_rule(_, self.number(1), self.code.intrinsic("sqrt", x))

    def _logistic_rule(self, _: Any, x: Value) -> Value:
        one = self.number(1)
        fading = self.code.library("exp", self._neg_rule(_, x))
        return self._div_rule(_, one, self.binary("add", one, fading))

    def _select_n_rule(self, _: Any, which: Value, *cases: Value) -> Value:
        if which.kind == TRUTH and len(cases) == 2:
            return self.code.select(which, cases[1], cases[0])
        chosen = cases[0]
        for k, case in enumerate(cases[1:], 1):
            chosen = self.code.select(self.binary("ge", which, self.number(k)), case, chosen)
        return chosen

    def _shift_right_arithmetic_rule(self, _: Any, x: Value, by: Value) -> Value:
        most = self.number(int(self.kind[1:]) - 1)
        return self.code.infix("ashr", x, self.code.intrinsic("umin", by, most))

    def _shift_left_rule(self, _: Any, x: Value, by: Value) -> Value:
        return self._shifted("shl", x, by)

    def _shift_right_logical_rule(self, _: Any, x: Value, by: Value) -> Value:
        return self._shifted("lshr", x, by)

    def _shifted(self, how: str, x: Value, by: Value) -> Value:
        bits = int(self.kind[1:])
        found = self.code.infix(how, x, by)
        if by.number is not None:
            return found if 0 <= by.number < bits else self.number(0)
        within = self.code.infix("icmp ult", by, self.number(bits))
        return self.code.select(within, found, self.number(0))

    def _population_count_rule(self, _: Any, x: Value) -> Value:
        return self.code.intrinsic("ctpop", x)

    def _bitcast_convert_type_rule(self, options: Any, x: Value) -> Value:
        if (dtype := np.dtype(options["new_dtype"])).itemsize != self.dtype.itemsize:
            raise Unsupported("a cast to another size")
        return self.code.cast("bitcast", x, kind_of(dtype))

    def _lt_to_rule(self, _: Any, a: Value, b: Value) -> Value:
        return self.code.infix("icmp slt", self._ranked(a), self._ranked(b))

    def _le_to_rule(self, _: Any, a: Value, b: Value) -> Value:
        return self.code.infix("icmp sle", self._ranked(a), self._ranked(b))

    def _ranked(self, x: Value) -> Value:
        """A whole number that puts all floats in one order, NaN too."""
        if self.sort:
            return self.converted(x, np.dtype(np.int64))
        infix = self.code.infix
        bits = self.code.cast("bitcast", x, "i64")
        return infix("xor", bits, infix("lshr", infix("ashr", bits, 63), 1))
