"""What each id of an SBML model becomes: a state, a parameter or an output.

A species has the value of its symbol: a concentration, unless it has only substance units. One in a
compartment of constant size is a state with that volume. Where the size changes, the state is its
amount, and the concentration is an output.
"""

import math
import re
from typing import Any

import epiframe as ef
from epiframe_sbml._document import unsupported
from epiframe_sbml._math import Math, Text, atom, number, product, quotient


class Symbols:
    """Fills `states`, `params`, `outputs` and `initial` as the arguments of `Model`."""

    def __init__(self, model: Any) -> None:
        self.model = model
        self.states: dict[str, ef.State] = {}
        self.params: dict[str, ef.Param] = {}
        self.outputs: dict[str, ef.Output] = {}
        self.initial: dict[str, Any] = {}
        self.species = {x.getId(): x for x in model.getListOfSpecies()}
        self.reactions = {x.getId(): x for x in model.getListOfReactions()}
        references = [
            r
            for x in self.reactions.values()
            for r in (*x.getListOfReactants(), *x.getListOfProducts())
        ]
        things = (
            *model.getListOfCompartments(),
            *self.species.values(),
            *model.getListOfParameters(),
        )
        self.things = {x.getId(): x for x in (*things, *references) if x.isSetId()}
        rules = [rule for rule in model.getListOfRules() if rule.isSetMath()]
        self.assigned = {r.getVariable(): r.getMath() for r in rules if r.isAssignment()}
        self.driven = {r.getVariable(): r.getMath() for r in rules if r.isRate()}
        self._first = {
            x.getSymbol(): x.getMath() for x in model.getListOfInitialAssignments() if x.isSetMath()
        }
        self.set_by_events = {
            x.getVariable() for e in model.getListOfEvents() for x in e.getListOfEventAssignments()
        }
        for id_ in {
            *self.assigned,
            *self.driven,
            *self._first,
            *self.set_by_events,
        } - self.things.keys():
            raise ef.InputError(f"It assigns to {id_!r}, which it does not declare.")
        self._taken = {*self.things, *self.reactions, "time"}
        self._names: dict[str, str] = {}
        self.amounts: dict[str, str] = {}
        self.locals: dict[str, dict[str, Text]] = {}
        self._starts: dict[str, Text | None] = {}
        functions = {x.getId(): x for x in model.getListOfFunctionDefinitions()}
        self.now = Math(functions, self._now)
        self._at_start = Math(functions, self._start_of)
        self._functions = functions

    def declare(self) -> None:
        for id_, species in self.species.items():
            if species.getCompartment() not in self.things:
                raise ef.InputError(f"The species {id_!r} is in no compartment that it declares.")
            free = id_ not in self.assigned and id_ not in self.driven
            if free and (size := self.size_of(id_)) and self.changes(size):
                self.amounts[id_] = self.fresh(f"{id_}_amount")
        for id_, reaction in self.reactions.items():
            law = reaction.getKineticLaw()
            own = [law.getParameter(k) for k in range(law.getNumParameters())] if law else []
            self.locals[id_] = {x.getId(): self._local(id_, x) for x in own}
        for id_, thing in self.things.items():
            self._declare(id_, thing)

    def name(self, id_: str) -> str:
        """An id is its name, unless a result could not have that."""
        if id_ not in self._names:
            usable = id_ != "time" and not id_.startswith("__")
            self._names[id_] = id_ if usable else self.fresh(f"{id_.lstrip('_') or 'x'}_")
        return self._names[id_]

    def fresh(self, name: str) -> str:
        name = re.sub("^__+", "_", name)
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name

    def changes(self, id_: str) -> bool:
        return id_ in self.assigned or id_ in self.driven or id_ in self.set_by_events

    def is_computed(self, id_: str) -> bool:
        return self.changes(id_) or id_ in self._first

    def size_of(self, id_: str) -> str:
        """The compartment by which a species' amount is divided; else empty."""
        if (species := self.species.get(id_)) is None or species.getHasOnlySubstanceUnits():
            return ""
        compartment = self.things[species.getCompartment()]
        point = compartment.getSpatialDimensionsAsDouble() == 0 and not compartment.isSetSize()
        return "" if point and not self.is_computed(compartment.getId()) else compartment.getId()

    def reacts(self, id_: str) -> bool:
        """Whether reactions change a species."""
        species = self.species[id_]
        fixed = species.getBoundaryCondition() or species.getConstant()
        return not (fixed or id_ in self.assigned or id_ in self.driven)

    def reading(self, node: Any) -> set[str]:
        """The ids that some maths reads, also by way of rules, rates and compartments."""
        found: set[str] = set()
        waiting = [node]

        def note(id_: str) -> Text:
            if id_ not in found:
                found.add(id_)
                if id_ in self.amounts:
                    note(self.size_of(id_))
                law = self.reactions[id_].getKineticLaw() if id_ in self.reactions else None
                waiting.append(law.getMath() if law else self.assigned.get(id_))
            return atom("x")

        while waiting:
            if (part := waiting.pop()) is not None:
                Math(self._functions, note)(part)
        return found

    def rate(self, id_: str, math_: Math | None = None) -> Text:
        """That of a reaction."""
        law = self.reactions[id_].getKineticLaw()
        if law is None or not law.isSetMath():
            unsupported(f"a reaction with no kinetic law, {id_!r}")
        return (math_ or self.now)(law.getMath(), self.locals[id_])

    def symbol(self, id_: str) -> Text:
        return self._now(id_)

    def _now(self, id_: str) -> Text:
        if not id_:
            return atom("time" if "t" in self._taken else "t")
        if id_ in self.reactions and (name := self.name(id_)) not in self.outputs:
            self.outputs[name] = ef.Output("0")
            self.outputs[name] = ef.Output(self.rate(id_)[0], long_name=f"rate of {id_}")
        if id_ not in self.things and id_ not in self.reactions:
            raise ef.InputError(f"Its maths reads {id_!r}, which it does not declare.")
        if id_ in self.things and not self._has_value(id_):
            raise ef.InputError(f"It gives no value to {id_!r}.")
        if hasattr(self.things.get(id_), "getStoichiometry") and not self.is_computed(id_):
            return number(self.things[id_].getStoichiometry())
        return atom(self.name(id_))

    def _local(self, reaction: str, parameter: Any) -> Text:
        if not parameter.isSetValue():
            raise ef.InputError(f"It gives no value to {parameter.getId()!r} in {reaction!r}.")
        if not math.isfinite(parameter.getValue()):
            return number(parameter.getValue())
        self.params[name := self.fresh(f"{reaction}_{parameter.getId()}")] = ef.Param(
            parameter.getValue()
        )
        return atom(name)

    def _given(self, id_: str) -> float | None:
        """The number in a thing's own declaration."""
        thing = self.things[id_]
        for part in ("Value", "Size", "InitialAmount", "InitialConcentration", "Stoichiometry"):
            if getattr(thing, f"isSet{part}", bool)():
                return float(getattr(thing, f"get{part}")())
        return 1.0 if hasattr(thing, "getStoichiometry") and self.model.getLevel() == 2 else None

    def _has_value(self, id_: str) -> bool:
        return id_ in self.assigned or id_ in self._first or self._given(id_) is not None

    def _own_start(self, id_: str) -> Text:
        """The first value of what holds an id: of the amount, if that is what is held."""

        def size() -> Text:
            return self._start_of(self.species[id_].getCompartment())

        in_amounts = id_ in self.amounts or not self.size_of(id_)
        if id_ in self._first:
            value = self._at_start(self._first[id_])
            return product(value, size()) if id_ in self.amounts else value
        if (given := self._given(id_)) is None:
            raise ef.InputError(f"It gives no value to {id_!r}.")
        if (
            id_ not in self.species
            or self.species[id_].isSetInitialAmount() == in_amounts
            or not given
        ):
            return number(given)
        return product(number(given), size()) if in_amounts else quotient(number(given), size())

    def _start_of(self, id_: str) -> Text:
        """The value of a symbol at t = 0, from parameters alone."""
        if not id_:
            return number(0)
        if id_ not in self._starts:
            self._starts[id_] = None
            self._starts[id_] = self._new_start(id_)
        if (found := self._starts[id_]) is None:
            raise ef.InputError(f"The first value of {id_!r} depends on itself.")
        return found

    def _new_start(self, id_: str) -> Text:
        if id_ in self.reactions:
            return self._helper(id_, self.rate(id_, self._at_start))
        if id_ in self.assigned:
            return self._helper(id_, self._at_start(self.assigned[id_]))
        if hasattr(self.things.get(id_), "getStoichiometry") and not self.is_computed(id_):
            return self._now(id_)
        self._now(id_)
        name = self.amounts.get(id_, self.name(id_))
        own = self._own_start(id_)
        if self._is_state(id_):
            own = self._helper(name, own)
            self.initial[name] = own[0]
        elif not _is_undefined(own):
            own = atom(name)
        return quotient(own, self._start_of(self.size_of(id_))) if id_ in self.amounts else own

    def _helper(self, name: str, value: Text) -> Text:
        """A parameter for a first value that something else reads."""
        if _is_undefined(value):
            return value
        self.params[name := self.fresh(f"initial_{name}")] = ef.Param(_number_or_text(value))
        return atom(name)

    def _is_state(self, id_: str) -> bool:
        return id_ in self.driven or (id_ in self.species and self.reacts(id_))

    def _declare(self, id_: str, thing: Any) -> None:
        name = self.name(id_)
        labels: dict[str, Any] = {"long_name": thing.getName() if thing.isSetName() else ""}
        if id_ in self.assigned:
            self.outputs[name] = ef.Output(self.now(self.assigned[id_])[0], **labels)
            return
        if not (self._has_value(id_) or self._is_state(id_) or id_ in self.set_by_events):
            return
        if hasattr(thing, "getStoichiometry") and not self.is_computed(id_):
            return
        start = self._own_start(id_)
        if id_ in self.amounts:
            concentration = quotient(atom(self.amounts[id_]), self._now(self.size_of(id_)))
            self.outputs[name] = ef.Output(concentration[0], **labels)
            name = self.amounts[id_]
            labels = {}
        if self._is_state(id_):
            size = self.size_of(id_) if id_ not in self.amounts and id_ not in self.driven else ""
            counted = id_ in self.species and not start[0].startswith("-")
            volume = self._now(size)[0] if size else None
            self.states[name] = ef.State(
                bounds=(0 if counted else None, None), volume=volume, **labels
            )
            self.initial.setdefault(name, _number_or_text(start))
        elif _is_undefined(start) and id_ not in self.set_by_events:
            self.outputs[name] = ef.Output(start[0], **labels)
        else:
            self.params[name] = ef.Param(_number_or_text(start), **labels)


def _is_undefined(value: Text) -> bool:
    return value in map(number, (math.nan, math.inf, -math.inf))


def _number_or_text(value: Text) -> float | str:
    return float(value[0]) if re.fullmatch(r"-?\d[\d.]*(e[-+]?\d+)?", value[0]) else value[0]
