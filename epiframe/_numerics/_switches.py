"""The places at which a function jumps or bends, as the time or a state passes some level.

Each has a smooth level, and is smooth itself while that stays in one cell: on one side of 0, or
for stairs between two whole numbers.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from epiframe._numerics._expression import Expression, ordered

COMPARISONS = frozenset({"lt", "le", "gt", "ge"})
WHOLE_CALLS = (
    *("remainder", "floor_divide", "interp", "searchsorted"),
    *("logaddexp", "softplus", "xlogy", "xlog1py", "log_ndtr", "ndtr"),
)
"""Library functions that are read whole, because the comparisons in them are not the model's."""

_ROUNDINGS = frozenset({"floor", "ceil", "round", "convert_element_type"})
_QUOTIENTS = frozenset({"rem", "remainder", "floor_divide"})
_STEPWISE = COMPARISONS | _ROUNDINGS | {"floor_divide", "sign", "searchsorted"}
_KINKS = frozenset({"min", "max", "abs", "interp"})
_STAIRS = _ROUNDINGS | _QUOTIENTS | {"interp", "searchsorted", "sin", "cos"}
# Smooth functions that can make a narrow pulse of a slow argument.
_STEEP = frozenset({"exp", "tanh", "logistic", "erf", "erfc", "ndtr", "atan"})
# The share of a cell that a level keeps clear of its top, so that rounding leaves it inside.
_INSIDE = 1e-9


@dataclass(frozen=True)
class Switch:
    """A comparison, `minimum`, `floor`, `%` or the like, on the time or a state."""

    expression: Expression
    jumps: bool
    """Whether its value jumps; if not, only its slope does."""
    on_time: bool
    on_state: bool
    """Whether it reads a state or a delay."""


def find_switches(
    roots: Sequence[Expression],
    time: Expression,
    states: Collection[Expression],
    schedules: Collection[Expression] = (),
    *,
    landmarks: bool = False,
) -> tuple[Switch, ...]:
    """The switches in `roots`, inner ones first. Those of `schedules` are known already.

    `landmarks` adds smooth operations at which a step must stop too. They are the turning points
    of what feeds a switch, which is monotone between them, and the middles of pulses in time.
    """
    on_time = downstream(roots, [time])
    on_state = downstream(roots, states)
    gliding = _gliding(roots, [time, *states])
    parts = [
        part
        for part in ordered(roots, lambda part: () if part in schedules else part.operands)
        if part not in schedules
        and gliding.intersection(part.operands[:1] if part.operation == "interp" else part.operands)
    ]
    jumping = {part for part in parts if _is_stepwise(part) or part.operation in _QUOTIENTS}
    found = jumping | {part for part in parts if part.operation in _KINKS}
    if landmarks:
        forcing = [part for part in parts if part not in on_state]
        found |= {part for part in forcing if part.operation in _STEEP}
        sharpened = [
            part.operands[0] for part in forcing if part.operation in ("pow", "integer_pow")
        ]
        sharpened += [
            part.operands[1]
            for part in parts
            if part.operation == "div" and part.operands[1] not in on_state
        ]
        below = ordered([*sharpened, *(operand for part in found for operand in part.operands)])
        found |= set(filter(_turns, below))
    return tuple(
        Switch(part, part in jumping, part in on_time, part in on_state)
        for part in parts
        if part in found
    )


def _gliding(
    roots: Sequence[Expression], inputs: Collection[Expression], steps: Collection[Expression] = ()
) -> set[Expression]:
    """What moves smoothly with `inputs`. What changes in steps has no level of its own to pass."""
    gliding = set(inputs)
    for part in ordered(roots):
        smooth = part._dtype.kind == "f" and not _is_stepwise(part) and part not in steps
        if smooth and gliding.intersection(part.operands):
            gliding.add(part)
    return gliding


def unlocatable(
    root: Expression, inputs: Collection[Expression], steps: Collection[Expression]
) -> Expression | None:
    """A part that turns what moves smoothly into a truth value or an index, and is no switch."""
    gliding = _gliding([root], inputs, steps)
    for part in ordered([root], lambda part: () if part in steps else part.operands):
        discrete = part._dtype.kind != "f" and not _is_stepwise(part)
        # The library's functions test for NaN by comparing a value with itself.
        guard = part.operation == "is_finite" or part.operands[:1] == part.operands[1:]
        if discrete and not guard and gliding.intersection(part.operands):
            return part
    return None


def downstream(roots: Sequence[Expression], inputs: Collection[Expression]) -> set[Expression]:
    """The parts of `roots` that read any of the `inputs`."""
    reached = set(inputs)
    for part in ordered(roots):
        if reached.intersection(part.operands):
            reached.add(part)
    return reached


def has_stairs(part: Expression) -> bool:
    return part.operation in _STAIRS


def level(part: Expression, x: Sequence[Array]) -> Array:
    """The level of a switch, as a flat array, from the values of its operands."""
    name = part.operation
    if name in COMPARISONS or name in ("min", "max"):
        found = x[0] - x[1]
    elif name in _QUOTIENTS:
        found = x[0] / x[1]
    elif name in ("interp", "searchsorted"):
        found = _place_among(*(x[:2] if name == "interp" else x[1::-1]))
    elif name in ("sin", "cos"):
        found = x[0] / np.pi - (name == "sin") / 2
    else:
        found = x[0] + (name == "round") / 2
    return jnp.broadcast_to(found, part.shape).ravel().astype(float)


def cell_of(levels: Array, stairs: np.ndarray) -> Array:
    """The whole number below each level; or without stairs, 0 above 0 and -1 at or below it."""
    return jnp.where(stairs, jnp.floor(levels), jnp.where(levels > 0, 0.0, -1.0))


def _place_among(x: Array, knots: Array) -> Array:
    knots = jnp.asarray(knots, float)
    passed = jnp.searchsorted(knots, x, side="right")
    gaps = jnp.diff(knots, append=knots[-1] + (knots[-1] - knots[0] + 1))
    last = jnp.maximum(passed - 1, 0)
    share = (x - knots[last]) / gaps[last]
    share = jnp.where(share < 0, jnp.maximum(1 + share, 0.5), share)
    return passed + jnp.minimum(share, 1 - _INSIDE)


def _is_stepwise(part: Expression) -> bool:
    if part.operation == "convert_element_type":
        return part._dtype.kind in "iu"
    return part.operation in _STEPWISE


def _turns(part: Expression) -> bool:
    """Whether a smooth operation has a turning point."""
    if part.operation == "mul":
        return part.operands[0] is part.operands[1]
    if part.operation == "integer_pow":
        return part.options["y"] % 2 == 0
    return part.operation in ("sin", "cos", "square", "cosh", "pow")
