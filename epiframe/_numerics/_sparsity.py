"""Which inputs each element of an expression reads: the pattern of its Jacobian.

Each element carries its inputs as the bits of one integer (Griewank and Walther, Evaluating
Derivatives, 2008, chapter 7), so no expression is made for an element. An operation that is not
understood is taken to read all of its operands.
"""

import operator
from collections.abc import Mapping, Sequence
from functools import reduce

import numpy as np

from epiframe._numerics._elements import ON_NUMBERS, moved, of_numbers
from epiframe._numerics._expression import Expression, fold
from epiframe._numerics._unroll import as_matrices

_ELEMENTWISE = {
    *ON_NUMBERS,
    *("add_any", "and", "or", "xor", "not", "neg", "sign", "round", "is_finite", "select_n"),
    *("integer_pow", "square", "rsqrt", "logistic", "erf", "erfc", "lgamma", "exp2"),
    *("convert_element_type", "remainder", "floor_divide"),
}


def sets_of(count: int) -> np.ndarray:
    """`count` inputs, each reading itself."""
    return np.array([1 << k for k in range(count)], object)


def members(inputs: int) -> np.ndarray:
    """The inputs in a set."""
    packed = np.frombuffer(inputs.to_bytes(inputs.bit_length() // 8 + 1, "little"), np.uint8)
    return np.flatnonzero(np.unpackbits(packed, bitorder="little"))


def sets_read(
    roots: Sequence[Expression], inputs: Mapping[Expression, np.ndarray | int]
) -> list[np.ndarray]:
    """For each element of each root, the union of the sets of the `inputs` that it reads."""
    known = {part: _spread(sets, part) for part, sets in inputs.items()}
    with np.errstate(all="ignore"):
        found = fold(roots, _read, known)
    return [_sets(found[root]) for root in roots]


def _spread(sets: np.ndarray | int, part: Expression) -> np.ndarray:
    return np.broadcast_to(np.asarray(sets, object), part.shape)


def _sets(x: np.ndarray) -> np.ndarray:
    """A constant reads nothing."""
    return x if x.dtype == object else np.broadcast_to(np.array(0, object), x.shape)


def _union(sets: np.ndarray, axis: tuple[int, ...] | int | None = None) -> np.ndarray:
    return np.asarray(np.bitwise_or.reduce(sets, axis, initial=0), object)


def _read(part: Expression, x: list[np.ndarray]) -> np.ndarray:
    """Arrays of objects hold sets; all others are constants, which can be masks or indices."""
    name = part.operation
    constant = [operand.dtype != object for operand in x]
    if all(constant):
        return of_numbers(part, x)
    sets = [_sets(operand) for operand in x]
    indices = [
        fixed and operand.dtype.kind in "iu" for fixed, operand in zip(constant, x, strict=True)
    ]
    if (
        found := moved(part, [a if i else b for i, a, b in zip(indices, x, sets, strict=True)], 0)
    ) is not None:
        return found
    if name == "mul" and any(constant):
        return _spread(np.where(x[constant.index(True)] != 0, sets[constant.index(False)], 0), part)
    if name == "select_n" and constant[0]:
        return _spread(np.choose(x[0].astype(int), sets[1:]), part)
    if name in _ELEMENTWISE:
        return _spread(reduce(operator.or_, sets), part)
    if name.startswith("reduce_") and "axes" in part.options:
        return _union(sets[0], tuple(part.options["axes"]))
    if name == "dot_general":
        return _product(*as_matrices(part, x)).reshape(part.shape)
    if name == "interp":
        return _spread(reduce(operator.or_, map(_union, sets[1:]), sets[0]), part)
    return _spread(reduce(operator.or_, map(_union, sets)), part)


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    if left.dtype == right.dtype == object:
        return _union(left, 0)[:, :, None] | _union(right, 0)[:, None, :]
    if left.dtype == object:
        return _product(right, left).swapaxes(1, 2)
    found = np.zeros((*left.shape[1:], right.shape[2]), object)
    for summed, batch, own in np.argwhere(left):
        found[batch, own] |= right[summed, batch]
    return found
