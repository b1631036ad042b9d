"""SBML's events as epiframe's."""

import re
from dataclasses import replace
from typing import Any

import libsbml

import epiframe as ef
from epiframe_sbml._document import unsupported
from epiframe_sbml._math import product
from epiframe_sbml._symbols import Symbols

# An output at an event's time holds the value after it. But `time > 10` is not yet true at 10, so
# a strict comparison sees the time this little earlier: far more than rounding, and no tolerance.
_EARLIER = "({0}*(1 - 1e-12) - 1e-200)"
# The comparisons that change just after the time is reached, with that on the left and the right.
_LATER = (
    (libsbml.AST_RELATIONAL_GT, libsbml.AST_RELATIONAL_LEQ),
    (libsbml.AST_RELATIONAL_LT, libsbml.AST_RELATIONAL_GEQ),
)


def events(symbols: Symbols) -> list[ef.Event]:
    given = [
        e
        for e in symbols.model.getListOfEvents()
        if e.isSetTrigger() and e.getTrigger().isSetMath()
    ]
    sets = [
        {x.getVariable(): x.getMath() for x in e.getListOfEventAssignments() if x.isSetMath()}
        for e in given
    ]
    early = []
    found = []
    for k, (event, own) in enumerate(zip(given, sets, strict=True)):
        trigger = event.getTrigger()
        title = repr(event.getId() or k)
        of_others = {id_ for other in sets if other is not own for id_ in other}
        if (
            event.isSetDelay()
            and event.getDelay().isSetMath()
            and symbols.now(event.getDelay().getMath())[0] != "0"
        ):
            unsupported(f"an event with a delay, {title}")
        if not trigger.getPersistent() and symbols.reading(trigger.getMath()) & of_others:
            unsupported(f"an event that is not persistent and that another can cancel, {title}")
        changes = _changes(symbols, own, title)
        when = symbols.now(
            _strict(trigger.getMath()), {"time.": (_EARLIER.format(symbols.symbol("")[0]), 99)}
        )[0]
        when = when if trigger.getMath().returnsBoolean(symbols.model) else f"({when}) != 0"
        made = ef.Event(
            changes,
            when=when,
            at_start=not trigger.getInitialValue(),
            name=event.getId().lstrip("_") or None,
        )
        # Another event at the same time must not change what this one has read.
        if event.getUseValuesFromTriggerTime() and any(
            symbols.reading(x) & of_others for x in own.values()
        ):
            kept = {name: symbols.fresh(f"{name}_in_{event.getId() or k}") for name in changes}
            symbols.params |= dict.fromkeys(kept.values(), ef.Param(0))
            early.append(replace(made, changes={kept[n]: x for n, x in changes.items()}, name=None))
            made = replace(made, changes=kept)
        found.append(made)
    return early + _keeping_first_values(symbols, found)


def _strict(node: Any) -> Any:
    """A copy of a trigger, in which the time has another name where it must be the greater.

    Where it must be equal, it is no less and, under that name, no greater.
    """
    kind = node.getType()
    children = [_strict(node.getChild(k)) for k in range(node.getNumChildren())]
    timed = [child.getType() == libsbml.AST_NAME_TIME for child in children]
    if len(children) == 2 and any(timed) and kind == libsbml.AST_RELATIONAL_EQ:
        both = (libsbml.AST_RELATIONAL_GEQ, libsbml.AST_RELATIONAL_LEQ)
        parts = [_strict(_with(libsbml.ASTNode(own), children)) for own in both]
        return _with(libsbml.ASTNode(libsbml.AST_LOGICAL_AND), parts)
    for child, is_time, kinds in zip(children, timed, _LATER, strict=False):
        if len(children) == 2 and is_time and kind in kinds:
            child.setType(libsbml.AST_NAME)
            child.setName("time.")
    return _with(node.deepCopy(), children)


def _with(node: Any, children: list[Any]) -> Any:
    while node.getNumChildren():
        node.removeChild(0)
    for child in children:
        node.addChild(child.deepCopy())
    return node


def _changes(symbols: Symbols, own: dict[str, Any], title: str) -> dict[str, str]:
    changes = {}
    for id_, node in own.items():
        value = symbols.now(node)
        if id_ in symbols.amounts:
            value = product(value, symbols.symbol(symbols.size_of(id_)))
        changes[symbols.amounts.get(id_, symbols.name(id_))] = value[0]
    for id_ in symbols.driven:
        size = symbols.size_of(id_)
        if size and own.keys() & {size, *symbols.reading(symbols.assigned.get(size))}:
            unsupported(
                f"an event that resizes the compartment of a species with a rate rule, {title}"
            )
    return changes


def _keeping_first_values(symbols: Symbols, found: list[ef.Event]) -> list[ef.Event]:
    """An initial assignment holds at the start alone, and must not follow what events set later.

    So each parameter that reads such a thing is set by an event too, to itself.
    """
    moving = {name for event in found for name in event.changes} & symbols.params.keys()
    reads = {
        n: set(re.findall(r"\w+", p.value))
        for n, p in symbols.params.items()
        if isinstance(p.value, str)
    }
    kept = {
        name: f"`{name}`" for name, names in reads.items() if name not in moving and names & moving
    }
    return [replace(event, changes={**event.changes, **kept}) for event in found[:1]] + found[1:]
