"""Products of matrices, and linear solves: small ones written out, large ones by SciPy's BLAS."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from epiframe._numerics._kernels._arrays import Array, Arrays, Place
from epiframe._numerics._kernels._code import FLOAT, Index, Memory, Unsupported, Value
from epiframe._numerics._kernels._operations import elementwise, reduced, reshaped, rule, transposed
from epiframe._numerics._kernels._scalars import Scalars

# Past this many multiplications, BLAS is worth its import.
_LARGEST_PRODUCT = 100_000
# A constant matrix of this size, with less than this share of entries, is taken as sparse.
_LEAST_SPARSE = 400
_SPARSE = 0.2
_WHOLE = np.dtype(np.int64)
_PIVOT = np.dtype(np.int32)


@rule("dot_general")
def _product(arrays: Arrays, out: Any, options: Any, a: Array, b: Array) -> Array:
    summed, batch = options["dimension_numbers"]
    plus, times = ("or", "and") if out.dtype.kind == "b" else ("add", "mul")
    a, b = (x if x.dtype == out.dtype else _converted(arrays, x, out.dtype) for x in (a, b))
    inner = tuple(a.shape[k] for k in summed[0])
    factors = []
    for x, own_summed, own_batch in zip((a, b), summed, batch, strict=True):
        own = [k for k in range(len(x.shape)) if k not in (*own_summed, *own_batch)]
        factors.append((arrays.cheap(x), [*own_batch, *own, *own_summed]))
    left, right = (transposed(arrays, *factor) for factor in factors)
    first, second = len(batch[0]), len(a.shape) - len(inner)
    scalars = Scalars(arrays.code, out.dtype)
    if not first and len(inner) == 1 and plus == "add":
        if (rows := _sparse_rows(*factors[0])) is not None:
            return _sparse_product(arrays, out, rows, right, lambda at: (at[0], at[1:]))
        if (rows := _sparse_rows(*factors[1])) is not None:
            return _sparse_product(arrays, out, rows, left, lambda at: (at[-1], at[:-1]))
    large = math.prod(out.shape) * math.prod(inner) > _LARGEST_PRODUCT
    if large and not first and scalars.kind == FLOAT:
        return _by_blas(arrays, out, math.prod(inner), *factors)

    def read(place: Place) -> Value:
        def step(k: Place, total: list[Value]) -> list[Value]:
            x = arrays.at(left, [*place[:second], *k])
            y = arrays.at(right, [*place[:first], *place[second:], *k])
            return [scalars.binary(plus, total[0], scalars.binary(times, x, y))]

        return arrays.fold(inner, step, [scalars.number(0)])[0]

    return reduced(arrays, out, read, inner, left, right)


def _converted(arrays: Arrays, x: Array, dtype: np.dtype) -> Array:
    convert = partial(Scalars(arrays.code, x.dtype).converted, dtype=dtype)
    return elementwise(arrays, Array(x.shape, dtype), convert, x)


def _sparse_rows(x: Array, order: Sequence[int]) -> np.ndarray | None:
    if x.memory is None or x.memory.numbers is None or len(x.shape) != 2 or x.size < _LEAST_SPARSE:
        return None
    matrix = x.memory.numbers.reshape(x.shape).transpose(order)
    return matrix if 0 < np.count_nonzero(matrix) < _SPARSE * x.size else None


def _sparse_product(arrays: Arrays, out: Any, matrix: np.ndarray, x: Array, parts: Any) -> Array:
    code = arrays.code
    if code.lanes > 1:
        raise Unsupported("a sparse product in lanes")
    scalars = Scalars(code, out.dtype)
    row, column = np.nonzero(matrix)
    starts = arrays.constant(np.searchsorted(row, np.arange(len(matrix) + 1)), _WHOLE)
    columns = arrays.constant(column, _WHOLE)
    entries = arrays.constant(matrix[row, column], out.dtype)

    def read(place: Place) -> Value:
        i, rest = parts(place)

        def step(k: Value, total: list[Value]) -> list[Value]:
            other = arrays.at(x, [*rest, arrays.index(columns, [k])])
            term = scalars.binary("mul", arrays.at(entries, [k]), other)
            return [scalars.binary("add", total[0], term)]

        start, stop = (arrays.index(starts, [code.add(i, k)]) for k in (0, 1))
        return code.loop([scalars.number(0)], step, stop, start)[0]

    return reduced(arrays, out, read, matrix.shape, x, even=False)


def _call(arrays: Arrays, name: str, cost: int, *arguments: Any, writes: Sequence[Array]) -> None:
    """Fortran's way: all by reference. An argument is a letter, a number or an array in memory."""
    code = arrays.code
    if code.lanes > 1:
        raise Unsupported("BLAS in lanes")

    def pointer(x: Any) -> Value:
        if isinstance(x, Array):
            return _memory(x).pointer
        kind = {str: "i8", int: "i32", float: FLOAT}[type(x)]
        return code.spilled([code.constant(ord(x) if isinstance(x, str) else x, kind)]).pointer

    code.call(f"epiframe_{name}", list(map(pointer, arguments)), map(_memory, writes), cost)


def _memory(x: Array) -> Memory:
    assert x.memory is not None
    return x.memory


def _by_blas(arrays: Arrays, out: Any, inner: int, *factors: tuple[Array, list[int]]) -> Array:
    given = []
    for (x, order), letters in zip(factors, ("NT", "TN"), strict=True):
        own = x.size // inner
        if x.memory is not None and order == [1, 0]:
            given.append((letters[1], x, own, own))
        else:
            x = transposed(arrays, x, order)
            given.append((letters[0], x if x.memory else arrays.copy(x), inner, own))
    # In Fortran's order this is the transpose, so the factors change places.
    (turn_a, a, step_a, rows), (turn_b, b, step_b, columns) = given
    found = arrays.empty(out.shape, out.dtype)
    sizes = turn_b, turn_a, columns, rows, inner
    operands = 1.0, b, step_b, a, step_a, 0.0, found, columns
    _call(arrays, "dgemm", found.size * inner // 4, *sizes, *operands, writes=[found])
    return arrays.settled(found)


def _by_columns(arrays: Arrays, x: Array) -> Array:
    """A matrix in new memory, in Fortran's order."""
    if len(x.shape) != 2 or x.dtype != np.float64 or not x.size:
        raise Unsupported("a stack of linear systems")
    return arrays.copy(transposed(arrays, x, (1, 0)))


@rule("lu")
def _lu(arrays: Arrays, outs: Any, options: Any, matrix: Array) -> list[Array]:
    code = arrays.code
    factors = _by_columns(arrays, matrix)
    rows, columns = matrix.shape
    pivots, status = arrays.empty(outs[1].shape, _PIVOT), arrays.empty((), _PIVOT)
    arguments = rows, columns, factors, rows, pivots, status
    _call(arrays, "dgetrf", rows * rows * columns // 4, *arguments, writes=[factors, pivots])
    one = code.constant(1, "i32")
    swaps = arrays.make(outs[1], lambda at: code.infix("sub", arrays.at(pivots, at), one), pivots)
    order = _permutation(arrays, outs[2], {}, swaps)
    return [arrays.settled(transposed(arrays, factors, (1, 0))), swaps, order]


@rule("lu_pivots_to_permutation")
def _permutation(arrays: Arrays, out: Any, options: Any, swaps: Array) -> Array:
    if len(out.shape) != 1:
        raise Unsupported("a stack of linear systems")
    order = arrays.copy(arrays.constant(np.arange(out.shape[0]), out.dtype))

    def swap(k: Index, _: Any) -> list[Value]:
        other = arrays.code.clamped(arrays.index(swaps, [k]), out.shape[0] - 1)
        first, second = arrays.at(order, [k]), arrays.at(order, [other])
        arrays.put(order, [k], second)
        arrays.put(order, [other], first)
        return []

    arrays.code.loop([], swap, swaps.size)
    return arrays.settled(order)


@rule("triangular_solve")
def _triangular_solve(arrays: Arrays, out: Any, options: Any, matrix: Array, right: Array) -> Array:
    if len(right.shape) < len(matrix.shape):
        column = (right.size, 1) if options["left_side"] else (1, right.size)
        right = reshaped(arrays, Array(column, right.dtype), {}, right)
    found = _by_columns(arrays, right)
    # A matrix in C's order is its transpose in Fortran's.
    turned = matrix.memory is not None
    matrix = matrix if turned else _by_columns(arrays, matrix)
    letters = (
        "RL"[options["left_side"]],
        "UL"[options["lower"] != turned],
        "NT"[options["transpose_a"] != turned],
        "NU"[options["unit_diagonal"]],
    )
    arguments = *letters, *right.shape, 1.0, matrix, matrix.shape[0], found, right.shape[0]
    _call(arrays, "dtrsm", right.size * matrix.shape[0], *arguments, writes=[found])
    return reshaped(arrays, out, {}, arrays.settled(transposed(arrays, found, (1, 0))))
