"""The places at which a rate jumps or bends, as the time or a state passes some level."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from epiframe._numerics._expression import Expression, ordered

COMPARISONS = frozenset({"lt", "le", "gt", "ge"})
STAIRS = frozenset({"floor", "ceil", "round", "floor_divide", "convert_element_type"})
REMAINDERS = frozenset({"rem", "remainder"})
KINKS = frozenset({"min", "max", "abs", "interp"})
LIBRARY_SWITCHES = ("remainder", "floor_divide", "interp", "searchsorted")
"""Functions that are read whole, because the comparisons inside them are not the model's."""

_STEPWISE = COMPARISONS | STAIRS | {"sign", "searchsorted"}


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
    schedules: Collection[Expression],
) -> tuple[Switch, ...]:
    """The switches in `roots`, inner ones first. Those of `schedules` are known already."""
    on_time = downstream(roots, [time])
    on_state = downstream(roots, states)
    # What changes only in steps, as a truth value does, has no level of its own to pass.
    gliding = {time, *states}
    for part in ordered(roots):
        if part._dtype.kind == "f" and not _is_stepwise(part) and gliding & set(part.operands):
            gliding.add(part)
    return tuple(
        Switch(part, part.operation not in KINKS, part in on_time, part in on_state)
        for part in ordered(roots, lambda part: () if part in schedules else part.operands)
        if (_is_stepwise(part) or part.operation in KINKS | REMAINDERS)
        and part not in schedules
        and gliding & set(part.operands[:1] if part.operation == "interp" else part.operands)
    )


def downstream(roots: Sequence[Expression], inputs: Collection[Expression]) -> set[Expression]:
    """The parts of `roots` that read any of the `inputs`."""
    reached = set(inputs)
    for part in ordered(roots):
        if reached.intersection(part.operands):
            reached.add(part)
    return reached


def _is_stepwise(part: Expression) -> bool:
    if part.operation == "convert_element_type":
        return part._dtype.kind in "iu"
    return part.operation in _STEPWISE
