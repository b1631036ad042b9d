"""JAX's operations that move, pick and reduce the elements of arrays.

Each rule takes the `Arrays`, the shape and dtype of the result, the options and the operands.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from epiframe._numerics._kernels._arrays import SMALL, Array, Arrays, Place
from epiframe._numerics._kernels._code import KNOWN, Index, Unsupported, Value
from epiframe._numerics._kernels._scalars import Scalars

Rule = Callable[..., Any]
RULES: dict[str, Rule] = {}
_WHOLE = np.dtype(np.int64)
_COMBINED = {"sum": "add", "prod": "mul"}


def rule(*names: str) -> Callable[[Rule], Rule]:
    def register(function: Rule) -> Rule:
        RULES.update(dict.fromkeys(names, function))
        return function

    return register


def elementwise(arrays: Arrays, out: Any, function: Callable[..., Value], *x: Array) -> Array:
    size = math.prod(out.shape)
    if size <= SMALL and all(a.shape in (out.shape, ()) for a in x):
        columns: Any = [a.elements if a.shape else a.elements * size for a in x]  # type: ignore[operator]
        return Array(out.shape, out.dtype, list(map(function, *columns)))
    x = tuple(a if a.size == size else arrays.cheap(a) for a in x)

    def read(place: Place) -> Value:
        return function(*(arrays.at(a, _spread(a, place)) for a in x))

    return arrays.make(out, read, *x, costly=True)


def _spread(array: Array, place: Place) -> Place:
    return [0 if length == 1 else k for length, k in zip(array.shape, place, strict=False)]


def moved(arrays: Arrays, out: Any, x: Array, source: Callable[[Place], Place]) -> Array:
    return arrays.make(out, lambda place: arrays.at(x, source(place)), x)


def _shifted(arrays: Arrays, starts: Sequence[Index]) -> Callable[[Place], Place]:
    return lambda place: list(map(arrays.code.add, place, starts))


def _along(axis: int, shape: Sequence[int], start: int) -> list[int]:
    return [start * (k == axis) for k in range(len(shape))]


@rule("copy", "stop_gradient", "name", "real")
def _same(arrays: Arrays, out: Any, options: Any, x: Array) -> Array:
    return x


@rule("optimization_barrier", "device_put")
def _all_the_same(arrays: Arrays, out: Any, options: Any, *x: Array) -> Sequence[Array]:
    return x


@rule("reshape", "squeeze")
def reshaped(arrays: Arrays, out: Any, options: Any, x: Array) -> Array:
    if len(order := options.get("dimensions") or ()) and "new_sizes" in options:
        x = transposed(arrays, x, order)
    if x.elements is not None:
        return Array(out.shape, out.dtype, x.elements)
    if x.memory is None and [n for n in x.shape if n > 1] == [n for n in out.shape if n > 1]:

        def source(place: Place) -> Place:
            long = (k for k, length in zip(place, out.shape, strict=True) if length > 1)
            return [next(long) if length > 1 else 0 for length in x.shape]

        return moved(arrays, out, x, source)
    return arrays.over(x.memory or arrays.copy(x).memory, out.shape, out.dtype)  # type: ignore[arg-type]


def transposed(arrays: Arrays, x: Array, order: Sequence[int]) -> Array:
    if list(order) == sorted(order):
        return x
    back = np.argsort(order).tolist()
    out = Array(tuple(x.shape[k] for k in order), x.dtype)
    return moved(arrays, out, x, lambda place: [place[k] for k in back])


@rule("transpose")
def _transpose(arrays: Arrays, out: Any, options: Any, x: Array) -> Array:
    return transposed(arrays, x, options["permutation"])


@rule("broadcast_in_dim")
def _broadcast(arrays: Arrays, out: Any, options: Any, x: Array) -> Array:
    if x.size == math.prod(out.shape):
        return reshaped(arrays, out, {}, x)
    axes = options["broadcast_dimensions"]
    return moved(arrays, out, arrays.cheap(x), lambda at: _spread(x, [at[k] for k in axes]))


@rule("tile")
def _tile(arrays: Arrays, out: Any, options: Any, x: Array) -> Array:
    def wrapped(k: Index, length: int) -> Index:
        return k % length if isinstance(k, KNOWN) else arrays.code.infix("urem", k, length)

    return moved(arrays, out, arrays.cheap(x), lambda place: list(map(wrapped, place, x.shape)))


@rule("iota")
def _iota(arrays: Arrays, out: Any, options: Any) -> Array:
    code = arrays.code
    whole = Scalars(code, _WHOLE)
    axis = options["dimension"]
    return arrays.make(out, lambda place: whole.converted(code.value(place[axis]), out.dtype))


@rule("empty")
def _empty(arrays: Arrays, out: Any, options: Any) -> Array:
    zero = Scalars(arrays.code, out.dtype).number(0)
    return arrays.make(out, lambda _: zero)


@rule("slice")
def _slice(arrays: Arrays, out: Any, options: Any, x: Array) -> Array:
    shifted = _shifted(arrays, options["start_indices"])
    steps = options["strides"] or [1] * len(x.shape)
    return moved(arrays, out, x, lambda place: shifted(list(map(arrays.code.times, place, steps))))


@rule("rev")
def _rev(arrays: Arrays, out: Any, options: Any, x: Array) -> Array:
    code = arrays.code

    def source(place: Place) -> Place:
        return [
            code.add(code.times(k, -1), x.shape[axis] - 1) if axis in options["dimensions"] else k
            for axis, k in enumerate(place)
        ]

    return moved(arrays, out, x, source)


@rule("split")
def _split(arrays: Arrays, outs: Any, options: Any, x: Array) -> list[Array]:
    starts = np.cumsum([0, *options["sizes"]]).tolist()
    return [
        moved(arrays, out, x, _shifted(arrays, _along(options["axis"], x.shape, start)))
        for out, start in zip(outs, starts, strict=False)
    ]


def picked(arrays: Arrays, x: Array, axis: int, k: Index) -> Array:
    out = Array(x.shape[:axis] + x.shape[axis + 1 :], x.dtype)
    return moved(arrays, out, x, lambda place: [*place[:axis], k, *place[axis:]])


@rule("unstack")
def _unstack(arrays: Arrays, outs: Any, options: Any, x: Array) -> list[Array]:
    return [picked(arrays, x, options["axis"], k) for k in range(len(outs))]


def _blank(arrays: Arrays, out: Any) -> Array:
    """An array to be written at places that are known."""
    size = math.prod(out.shape)
    blank: Any = [None] * size
    return (
        Array(out.shape, out.dtype, blank) if size <= SMALL else arrays.empty(out.shape, out.dtype)
    )


@rule("concatenate")
def _concatenate(arrays: Arrays, out: Any, options: Any, *parts: Array) -> Array:
    whole = _blank(arrays, out)
    start = 0
    for part in parts:
        arrays.write(whole, part, _shifted(arrays, _along(options["dimension"], out.shape, start)))
        start += part.shape[options["dimension"]]
    return whole


@rule("stack")
def _stack(arrays: Arrays, out: Any, options: Any, *parts: Array) -> Array:
    whole = _blank(arrays, out)
    axis = options["axis"]
    for k, part in enumerate(parts):
        arrays.write(whole, part, lambda at, k=k: [*at[:axis], k, *at[axis:]])  # type: ignore[misc]
    return whole


@rule("pad")
def _pad(arrays: Arrays, out: Any, options: Any, x: Array, fill: Array) -> Array:
    code = arrays.code
    whole = _blank(arrays, out)
    arrays.each(out.shape, lambda place: arrays.put(whole, place, arrays.at(fill, ())))
    lows = [int(low) for low, _, _ in options["padding_config"]]
    steps = [int(between) + 1 for _, _, between in options["padding_config"]]
    # Negative padding cuts elements off.
    kept = [
        range(max(-(low // step), 0), min(n, (length - 1 - low) // step + 1))
        for low, step, n, length in zip(lows, steps, x.shape, out.shape, strict=True)
    ]
    source, target = _shifted(arrays, [span.start for span in kept]), _shifted(arrays, lows)

    def put(place: Place) -> None:
        place = source(place)
        arrays.put(whole, target(list(map(code.times, place, steps))), arrays.at(x, place))

    arrays.each(tuple(map(len, kept)), put)
    return whole


def _starts(arrays: Arrays, x: Array, part: Any, starts: Sequence[Array]) -> list[Index]:
    spans = zip(starts, x.shape, part.shape, strict=True)
    return [arrays.code.clamped(arrays.index(start), n - size) for start, n, size in spans]


@rule("dynamic_slice")
def _dynamic_slice(arrays: Arrays, out: Any, options: Any, x: Array, *starts: Array) -> Array:
    return moved(arrays, out, x, _shifted(arrays, _starts(arrays, x, out, starts)))


def _target(arrays: Arrays, x: Array, known: bool, *others: Array) -> Array:
    if known and x.elements is not None:
        return Array(x.shape, x.dtype, list(x.elements))
    return arrays.writable(x, *others)


def _apart(arrays: Arrays, x: Array, new: Array) -> Array:
    """What is to be written into `x`, no longer reading it."""
    return arrays.copy(new) if x.memory in new.reads else new


@rule("dynamic_update_slice")
def _update(arrays: Arrays, out: Any, options: Any, x: Array, new: Array, *where: Array) -> Array:
    starts = _starts(arrays, x, new, where)
    new = _apart(arrays, x, new)
    target = _target(arrays, x, all(isinstance(k, KNOWN) for k in starts))
    arrays.write(target, new, _shifted(arrays, starts))
    return arrays.settled(target)


class _Windows:
    """Where a gather reads or a scatter writes, for each place of what is gathered or scattered."""

    def __init__(self, arrays: Arrays, x: Array, indices: Array, shape: Any, *axes: Any) -> None:
        self.arrays, self.x, self.indices = arrays, x, indices
        self.window, dropped, self.indexed, self.batched, self.batching = axes
        self.outer = [k for k in range(len(shape)) if k not in self.window]
        self.inner = [k for k in range(len(x.shape)) if k not in (*dropped, *self.batched)]
        self.sizes = dict(zip(self.inner, (shape[k] for k in self.window), strict=True))

    def find(self, place: Place) -> tuple[Place, Value]:
        """The place in `x`, kept inside it; and whether it was inside."""
        code = self.arrays.code
        whole = Scalars(code, _WHOLE)
        truths = Scalars(code, np.dtype(bool))
        outer = [place[k] for k in self.outer]
        found: list[Index] = [0] * len(self.x.shape)
        inside = truths.number(1)
        for k, axis in enumerate(self.indexed):
            start = self.arrays.index(self.indices, [*outer, k])
            found[axis] = code.clamped(start, self.x.shape[axis] - self.sizes.get(axis, 1))
            same = whole.binary("eq", code.value(start), code.value(found[axis]))
            inside = same if inside.number else truths.binary("and", inside, same)
        for axis, k in zip(self.batched, self.batching, strict=True):
            found[axis] = outer[k]
        for axis, k in zip(self.inner, self.window, strict=True):
            found[axis] = code.add(found[axis], place[k])
        return found, inside


@rule("gather")
def _gather(arrays: Arrays, out: Any, options: Any, x: Array, indices: Array) -> Array:
    numbers = options["dimension_numbers"]
    x = arrays.cheap(x)
    axes = numbers.offset_dims, numbers.collapsed_slice_dims, numbers.start_index_map
    batches = numbers.operand_batching_dims, numbers.start_indices_batching_dims
    windows = _Windows(arrays, x, indices, out.shape, *axes, *batches)

    def read(place: Place) -> Value:
        source, inside = windows.find(place)
        if options["mode"].name != "FILL_OR_DROP":
            return arrays.at(x, source)
        fill = Scalars(arrays.code, x.dtype).number(options["fill_value"])
        return arrays.code.select(inside, arrays.at(x, source), fill)

    return arrays.make(out, read, x, indices, costly=True)


def _scatter(combine: str) -> Rule:
    def scatter(
        arrays: Arrays, out: Any, options: Any, x: Array, where: Array, new: Array
    ) -> Array:
        numbers = options["dimension_numbers"]
        axes = numbers.update_window_dims, numbers.inserted_window_dims
        batches = numbers.operand_batching_dims, numbers.scatter_indices_batching_dims
        if combine == "scatter" and getattr(options["update_jaxpr"], "eqns", None):
            raise Unsupported("a scatter that applies a function")
        new, where = _apart(arrays, x, new), _apart(arrays, x, where)
        windows = _Windows(
            arrays, x, where, new.shape, *axes, numbers.scatter_dims_to_operand_dims, *batches
        )
        function: Any = (
            (lambda _, new: new)
            if combine == "scatter"
            else Scalars(arrays.code, x.dtype).rule(combine)
        )
        known = where.elements is not None and all(k.number is not None for k in where.elements)
        target = _target(arrays, x, known and new.size <= SMALL)

        def put(place: Place) -> None:
            at, inside = windows.find(place)
            old = arrays.at(target, at)
            value = function(old, arrays.at(new, place))
            clips = options["mode"].name == "CLIP"
            arrays.put(target, at, value if clips else arrays.code.select(inside, value, old))

        arrays.each(new.shape, put)
        return arrays.settled(target)

    return scatter


def reduced(
    arrays: Arrays,
    out: Any,
    read: Callable[[Place], Value],
    shape: Any,
    *x: Array,
    even: bool = True,
) -> Array:
    """Each element is a fold over `shape`, or over part of it if not `even`."""
    if math.prod(shape) <= SMALL:
        return arrays.make(out, read, *x, costly=True)
    found = arrays.empty(out.shape, out.dtype)
    fold = (
        arrays.fold_vectors
        if even and arrays.has_vectors(out.shape)
        else functools.partial(arrays.fold, most=2)
    )
    arrays.each(out.shape, lambda at: arrays.put(found, at, read(at)), fold)
    return arrays.settled(found)


def _neutral(scalars: Scalars, name: str) -> Value:
    if name in ("max", "min"):
        limits: Any = (-math.inf, math.inf) if scalars.dtype.kind == "f" else (0, 1)
        if scalars.dtype.kind in "iu":
            limits = np.iinfo(scalars.dtype).min, np.iinfo(scalars.dtype).max
        return scalars.number(limits[name == "min"])
    return scalars.number({"mul": 1, "and": -1}.get(name, 0))


def _reduction(name: str) -> Rule:
    def reduce(arrays: Arrays, out: Any, options: Any, x: Array) -> Array:
        axes = sorted(options["axes"])
        scalars = Scalars(arrays.code, x.dtype)
        combine: Any = scalars.rule(name)
        first = _neutral(scalars, name)
        x = transposed(arrays, x, [k for k in range(len(x.shape)) if k not in axes] + axes)
        shape = x.shape[len(out.shape) :]

        def read(place: Place) -> Value:
            def step(inner: Place, so_far: list[Value]) -> list[Value]:
                new = arrays.at(x, [*place, *inner])
                return [new if so_far[0] is first else combine(so_far[0], new)]

            if name in ("add", "mul") or not arrays.has_vectors(shape):
                return arrays.fold(shape, step, [first])[0]
            code = arrays.code
            (found,) = arrays.fold_vectors(shape, step, [first])
            return functools.reduce(combine, (code.lane(found, k) for k in range(code.width)))

        return reduced(arrays, out, read, shape, x)

    return reduce


def _place_of_extreme(beats: str) -> Rule:
    def find(arrays: Arrays, out: Any, options: Any, x: Array) -> Array:
        code = arrays.code
        (axis,) = options["axes"]
        scalars = Scalars(code, x.dtype)
        truths = Scalars(code, np.dtype(bool))

        def read(place: Place) -> Value:
            def element(k: Index) -> Value:
                return arrays.at(x, [*place[:axis], k, *place[axis:]])

            def step(inner: Place, best: list[Value]) -> list[Value]:
                new = element(inner[0])
                wins = scalars.binary(beats, new, best[0])
                if x.dtype.kind == "f":  # The first NaN wins.
                    tests = scalars.binary("ne", new, new), scalars.binary("eq", best[0], best[0])
                    wins = truths.binary("or", wins, truths.binary("and", *tests))
                pairs = zip((new, code.value(inner[0])), best, strict=True)
                return [code.select(wins, a, b) for a, b in pairs]

            _, k = arrays.fold((x.shape[axis],), step, [element(0), code.value(0)])
            return Scalars(code, _WHOLE).converted(k, out.dtype)

        return reduced(arrays, out, read, (x.shape[axis],), x)

    return find


def _running(name: str) -> Rule:
    def accumulate(arrays: Arrays, out: Any, options: Any, x: Array) -> Array:
        code = arrays.code
        axis = options["axis"]
        length = x.shape[axis]
        scalars = Scalars(code, x.dtype)
        combine: Any = scalars.rule(name)
        whole = _blank(arrays, out)

        def line(place: Place) -> None:
            def step(inner: Place, so_far: list[Value]) -> list[Value]:
                k = (
                    code.add(code.times(inner[0], -1), length - 1)
                    if options["reverse"]
                    else inner[0]
                )
                at = [*place[:axis], k, *place[axis:]]
                arrays.put(whole, at, total := combine(so_far[0], arrays.at(x, at)))
                return [total]

            arrays.fold((length,), step, [_neutral(scalars, name)])

        arrays.each(x.shape[:axis] + x.shape[axis + 1 :], line)
        return whole

    return accumulate


RULES["scatter"] = _scatter("scatter")
RULES |= {f"scatter-{name}": _scatter(name) for name in ("add", "sub", "mul", "min", "max")}
RULES |= {"argmax": _place_of_extreme("gt"), "argmin": _place_of_extreme("lt")}
for _name in ("sum", "prod", "max", "min", "and", "or"):
    RULES[f"reduce_{_name}"] = _reduction(_COMBINED.get(_name, _name))
    RULES[f"cum{_name}"] = _running(_COMBINED.get(_name, _name))
