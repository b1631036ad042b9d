"""A function with its switches on the state locked in given cells, and the levels of those."""

import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epiframe._numerics._expression import Expression, compute, fold
from epiframe._numerics._reader import Reader
from epiframe._numerics._switches import (
    COMPARISONS,
    WHOLE_CALLS,
    cell_of,
    find_switches,
    has_stairs,
    level,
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
        counts = [math.prod(part.shape) for part in self._order]
        self._first = dict(zip(self._order, np.cumsum([0, *counts]).tolist(), strict=False))
        self.stairs = np.repeat([has_stairs(part) for part in self._order], counts).astype(bool)
        self.locked = np.repeat([part in self._held for part in self._order], counts).astype(bool)
        self._traced = jax.jit(self._evaluate)

    def __call__(self, cells: Array | None, resting: Array | None, *point: Array) -> Evaluation:
        """With no `cells`, nothing is locked. A switch that is `resting` on its edge is not."""
        return self._traced(cells, resting, *point)

    def _evaluate(self, cells: Array | None, resting: Array, *point: Array) -> Evaluation:
        found: dict[Expression, tuple[Array, Array, Array]] = {}

        def rule(part: Expression, x: list[Any]) -> Any:
            value = compute(part, x)
            if (leader := self._leader.get(part)) is part:
                found[part] = _measured(part, x, value)
            if cells is None or leader is None or part not in self._held:
                return value
            levels = found[leader][0].reshape(part.shape)
            own = slice(self._first[leader], self._first[leader] + levels.size)
            cell = cells[own].reshape(part.shape)
            on_edge = levels == (jnp.round(levels) if has_stairs(part) else 0)
            held = _in_cell(part, x, cell if part.operands == leader.operands else -1 - cell)
            return jnp.where(
                resting[own].reshape(part.shape) & on_edge, value, held.astype(value.dtype)
            )

        rates = fold([self._result], rule, dict(zip(self._inputs, point, strict=True)))[
            self._result
        ]
        if self._held:
            # A branch may be undefined past its edge, as that of where(x > 0, sqrt(x), 0) is.
            rates = jnp.where(jnp.isfinite(rates), rates, self._rates(*point))
        else:
            rates = self._rates(*point)
        columns = zip(*(found[part] for part in self._order), strict=True)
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
