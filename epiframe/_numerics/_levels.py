"""A function with its switches on the state locked in given cells, and the levels of those."""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epiframe._numerics._expression import Expression, compute, fold
from epiframe._numerics._reader import Reader
from epiframe._numerics._scatter import scatter
from epiframe._numerics._switches import (
    COMPARISONS,
    WHOLE_CALLS,
    cell_of,
    find_switches,
    has_stairs,
    level,
)

ROUNDING = 32 * float(np.finfo(float).eps)
"""Values that differ by this share are one but for rounding."""

Point = tuple[Array, ...]
"""The time, the state, and whatever else the rates take."""

_LOGIC: dict[str, Callable[..., Array]] = {
    "not": lambda p: 1 - p,
    "and": lambda p, q: p * q,
    "or": lambda p, q: p + q - p * q,
    "xor": lambda p, q: p + q - 2 * p * q,
    "reduce_and": jnp.prod,
    "reduce_or": lambda p, axis: 1 - jnp.prod(1 - p, axis),
}
# What does the same to real numbers as to whole ones and truth values.
_LINEAR = frozenset(
    {
        *("add", "sub", "mul", "neg", "min", "max", "reduce_sum", "cumsum", "dot_general"),
        *("broadcast_in_dim", "concatenate", "reshape", "rev", "slice", "squeeze", "stack"),
    }
)


class Evaluation(NamedTuple):
    rates: Array
    levels: Array
    cells: Array
    """Those in which the levels really are."""
    sizes: Array
    """Of what cancels in each level."""


class Levels:
    """`rates(t, y, theta, ...)`, of vectors of the given `sizes`.

    Attributes:
        stairs: For each level, whether it has a cell between each two whole numbers.
        locked: Whether its switch jumps, and so is held in its cell. These come first.
    """

    def __init__(self, rates: Callable[..., Array], sizes: tuple[int, ...]) -> None:
        shapes = [(), *((size,) for size in sizes)]
        t, y, _, *delayed = self._inputs = [Expression("input", shape=shape) for shape in shapes]
        self._rates = rates
        program = jax.make_jaxpr(rates)(*(jax.ShapeDtypeStruct(s, np.float64) for s in shapes))
        (self._result,) = Reader(WHOLE_CALLS).read(program, self._inputs)
        switches = find_switches([self._result], t, [y, *delayed], landmarks=True)
        # Comparisons of the same two things share a level, so that they switch together.
        leaders: dict[Hashable, Expression] = {}
        self._leader: dict[Expression, Expression] = {}
        self._held: set[Expression] = set()
        for switch in (switch for switch in switches if switch.on_state):
            part = switch.expression
            key = frozenset(part.operands) if part.operation in COMPARISONS else part
            self._leader[part] = leaders.setdefault(key, part)
            if switch.jumps and part.operation != "searchsorted":
                self._held.add(part)
        self._order = sorted(leaders.values(), key=lambda part: part not in self._held)
        counts = np.array([math.prod(part.shape) for part in self._order], int)
        self._first = dict(zip(self._order, np.cumsum([0, *counts]).tolist(), strict=False))
        self.stairs = np.repeat([has_stairs(part) for part in self._order], counts).astype(bool)
        self.locked = np.repeat([part in self._held for part in self._order], counts).astype(bool)
        self._traced = jax.jit(self._evaluate)

    def __call__(self, cells: Array | None, resting: Array | None, *point: Array) -> Evaluation:
        """With no `cells`, nothing is locked. A switch that is `resting` on its edge is not."""
        return self._traced(cells, resting, None, *point)

    def mixed(self, cells: Array, resting: Array, weights: Array, *point: Array) -> Array:
        """The rates, with each switch in the cell below for the share `weights` of the time."""
        return self._traced(cells, resting, weights, *point).rates

    def edges(self, cells: Array) -> Array:
        """The lower and the upper edge of each cell, as two rows."""
        edges = cells + np.array([[0], [1]])
        return jnp.where(self.stairs | (edges == 0), edges, np.array([[-np.inf], [np.inf]]))

    def margins(self, cells: Array, levels: Array) -> Array:
        """How far the levels are from leaving their cells downwards and upwards, as two rows."""
        return (levels - self.edges(cells)) * np.array([[1], [-1]])

    def speeds(self, cells: Array, resting: Array, point: Point, slopes: Sequence[Any]) -> Array:
        """How fast the levels move, if the first arguments move at these `slopes`."""
        count = len(slopes)

        def levels(*moving: Array) -> Array:
            return self(cells, resting, *moving, *point[count:]).levels

        moving, slopes = (
            tuple(jnp.asarray(x, float) for x in xs) for xs in (point[:count], slopes)
        )
        return jax.jvp(levels, moving, slopes)[1]

    def bands(
        self, cells: Array, resting: Array, first: Point, last: Point, tolerance: Array, blur: Array
    ) -> tuple[Array, Array]:
        """The levels at the `first` point of a step, and how well they are known along it.

        `tolerance` is that of the state, and `blur` that of the time, as a share of the step.
        """
        shaken = first[1] + tolerance * (0.5 + scatter(1, len(tolerance))[0])
        here, aside, there = (
            self(cells, resting, *point) for point in (first, (first[0], shaken, *first[2:]), last)
        )
        band = abs(aside.levels - here.levels) + blur * abs(there.levels - here.levels)
        return here.levels, jnp.nan_to_num(band + ROUNDING * here.sizes, posinf=0)

    def _evaluate(
        self, cells: Array | None, resting: Array, weights: Array | None, *point: Array
    ) -> Evaluation:
        found: dict[Expression, tuple[Array, Array, Array]] = {}
        means: dict[Expression, Array] = {}

        def rule(part: Expression, x: list[Any]) -> Any:
            value = compute(part, x)
            if means.keys() & set(part.operands) and part not in self._held:
                mean = _mean(part, x, [means.get(operand) for operand in part.operands])
                means.update({} if mean is None else {part: mean})
            if (leader := self._leader.get(part)) is part:
                found[part] = _measured(part, x, value)
            if cells is None or leader is None or part not in self._held:
                return value
            levels = found[leader][0].reshape(part.shape)
            own = slice(self._first[leader], self._first[leader] + levels.size)
            cell = cells[own].reshape(part.shape)
            on_edge = levels == (jnp.round(levels) if has_stairs(part) else 0)
            held, below = (
                _in_cell(part, x, c if part.operands == leader.operands else -1 - c).astype(
                    value.dtype
                )
                for c in (cell, cell - 1)
            )
            value = jnp.where(resting[own].reshape(part.shape) & on_edge, value, held)
            if weights is not None:
                means[part] = _between(value, below, weights[own].reshape(part.shape))
            return value

        known = dict(zip(self._inputs, point, strict=True))
        rates = fold([self._result], rule, known)[self._result]
        rates = means.get(self._result, rates)
        if self._held:
            # A branch may be undefined past its edge, as that of where(x > 0, sqrt(x), 0) is.
            rates = jnp.where(jnp.isfinite(rates), rates, self._rates(*point))
        else:
            rates = self._rates(*point)
        columns = zip([jnp.zeros(0)] * 3, *(found[part] for part in self._order), strict=True)
        return Evaluation(rates, *map(jnp.concatenate, columns))


def _measured(part: Expression, x: list[Any], value: Array) -> tuple[Array, Array, Array]:
    """The level of a switch, its cell, and the size of what cancels in it."""
    levels = level(part, x)
    cells = cell_of(levels, np.array(has_stairs(part)))
    sizes = abs(levels)
    if part.operation in COMPARISONS:
        cells = jnp.where(jnp.ravel(value) == (part.operation in ("gt", "ge")), 0.0, -1.0)
    if part.operation in COMPARISONS | {"min", "max"}:
        sizes = jnp.ravel(abs(x[0]) + abs(x[1]))
    return levels, cells, sizes


def _in_cell(part: Expression, x: list[Any], cell: Array) -> Array:
    """The value of a switch in a cell, continued past the cell's edges."""
    towards_zero = cell + (cell < 0)
    match part.operation:
        case "gt" | "ge":
            return cell >= 0
        case "lt" | "le":
            return cell < 0
        case "sign":
            return 2 * cell + 1
        case "ceil":
            return cell + 1
        case "convert_element_type":
            return towards_zero
        case "rem":
            return x[0] - x[1] * towards_zero
        case "remainder":
            return x[0] - x[1] * cell
    return cell


def _between(one: Array, other: Array, share: Array) -> Array:
    """`one` moved a share of the way to `other`. One that is undefined takes the other's value."""
    one, other = (jnp.asarray(x, float) for x in (one, other))
    one = jnp.where(jnp.isfinite(one), one, other)
    other = jnp.where(jnp.isfinite(other), other, one)
    return (1 - share) * one + share * other


def _mean(part: Expression, x: list[Any], means: list[Array | None]) -> Array | None:
    """An operation on the means of its operands, where a truth value is a share of the time."""
    name = part.operation
    a = [
        jnp.asarray(own if mean is None else mean, float)
        for own, mean in zip(x, means, strict=True)
    ]
    if name == "select_n":
        return (
            _between(a[1], a[2], a[0])
            if len(a) == 3 and means[0] is not None
            else compute(part, [x[0], *a[1:]])
        )
    if name == "convert_element_type":
        return a[0]
    if part._dtype.kind == "b" and name in _LOGIC:
        return _LOGIC[name](
            *a, **({"axis": part.options["axes"]} if "axes" in part.options else {})
        )
    if part._dtype.kind == "f" and name != "dot_general":
        whole = [operand._dtype.kind != "f" for operand in part.operands]
        return compute(part, [own if w else mean for own, mean, w in zip(x, a, whole, strict=True)])
    return compute(part, a).astype(float) if name in _LINEAR else None
