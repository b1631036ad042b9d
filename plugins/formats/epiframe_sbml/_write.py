"""A model as SBML Level 3: each element of a state is a species, and each of a flow a reaction."""

import re
import unicodedata
from contextlib import suppress
from itertools import combinations
from typing import Any

import libsbml as sbml
import numpy as np

import epiframe as ef
from epiframe.numerics import Expression, unroll
from epiframe_sbml._mathml import MathML, applied, constant, symbol, time
from epiframe_sbml._read import SECONDS


def write(model: ef.Model) -> str:
    model.system.require_ordinary("SBML")
    writer = _Writer(model)
    writer.parameters()
    writer.species()
    writer.equations()
    for number, event in enumerate(model.arguments["events"]):
        writer.event(number, event)
    writer.check_order()
    return str(sbml.writeSBMLToString(writer.document))


class _Writer:
    def __init__(self, model: ef.Model) -> None:
        self._model = model
        self._system = system = model.system
        self._structure = system.structure
        self.document = sbml.SBMLDocument(3, 2)
        self._out = out = self.document.createModel()
        self._taken: set[str] = set()
        names = [*system.states.names, *system.params.names, *system.outputs.names]
        # Names that are ids already keep them.
        self._ids = {
            n: self._fresh(n) for n in sorted(dict.fromkeys(names), key=lambda n: _as_id(n) != n)
        }
        ruled = {system.params.owner(name) for name in model.varying}
        numbers = dict(zip(system.params.names, model.theta, strict=False))
        self._math = MathML(
            self._ids, {n: x for n, x in numbers.items() if system.params.owner(n) in ruled}
        )
        out.setId(self._fresh(model.name))
        out.setName(model.description or model.name)
        if seconds := SECONDS.get(model.time_unit.lower().removesuffix("s")):
            definition = out.createUnitDefinition()
            definition.setId("time_unit")
            unit = definition.createUnit()
            unit.initDefaults()
            unit.setKind(sbml.UNIT_KIND_SECOND)
            unit.setMultiplier(seconds)
            out.setTimeUnits("time_unit")

    def _fresh(self, name: str) -> str:
        id_ = _as_id(name)
        while id_ in self._taken:
            id_ += "_"
        self._taken.add(id_)
        return id_

    def _elements(self, layout: Any, name: str) -> list[str]:
        return [self._ids[layout.names[k]] for k in layout.index(name).flat]

    def _nodes(self, expression: Expression, count: int = 1, outputs: bool = True) -> list[Any]:
        elements = self._structure.elements(expression, outputs=outputs).ravel()
        return [
            self._math(element) for element in np.broadcast_to(elements, max(count, len(elements)))
        ]

    def _parameter(self, id_: str, value: float | None, fixed: bool, long_name: str = "") -> None:
        parameter = self._out.createParameter()
        parameter.setId(id_)
        parameter.setConstant(fixed)
        if long_name:
            parameter.setName(long_name)
        if value is not None:
            parameter.setValue(float(value))

    def _assign(self, id_: str, node: Any, at_start: bool = False) -> None:
        rule = self._out.createInitialAssignment() if at_start else self._out.createAssignmentRule()
        (rule.setSymbol if at_start else rule.setVariable)(id_)
        rule.setMath(node)

    def parameters(self) -> None:
        system = self._system
        params = system.params
        rules: dict[str, Any] = {}
        for name, expression in self._structure.parameters.items():
            ids = self._elements(params, name)
            rules |= dict(zip(ids, self._nodes(expression, len(ids), False), strict=True))
        for name, rule in self._model.varying.items():
            if (
                isinstance(rule, ef.Schedule)
                and params.owner(name) not in self._structure.parameters
            ):
                rules |= dict(
                    zip(self._elements(params, name), self._schedule(name, rule), strict=True)
                )
        for k, name in enumerate(params.names):
            id_ = self._ids[name]
            held = k in system.events.held
            # Without events, what only follows other parameters is as constant as they are.
            first = held or (system.derived[k] and not system.events)
            self._parameter(
                id_,
                self._model.theta[k],
                not held and (first or id_ not in rules),
                params[name].long_name,
            )
            if id_ in rules:
                self._assign(id_, rules[id_], first)

    def _value(self, given: Any) -> Any:
        if isinstance(given, str) and given in self._system.params:
            return symbol(self._ids[given])
        if np.asarray(given).dtype.kind not in "biuf":
            raise ef.InputError(f"SBML has no dates, such as {given}. Give that time as a number.")
        return constant(given)

    def _schedule(self, name: str, schedule: ef.Schedule) -> list[Any]:
        params = self._system.params
        keys = list(schedule.values)
        for key in keys:
            self._value(key)
        keys.sort(
            key=lambda key: self._model.theta[params.index(key)] if isinstance(key, str) else key
        )

        def value(key: Any, k: int) -> Any:
            if isinstance(given := schedule.values[key], str):
                ids = self._elements(params, given)
                return symbol(ids[k % len(ids)])
            return constant(params.check(name, given).flat[k])

        found = []
        for k in range(params.index(name).size):
            pieces = []
            for before, key in zip([keys[0], *keys], keys, strict=False):
                held = value(before, k)
                if schedule.linear and key != before:
                    since, span = (
                        applied("sub", x, self._value(before)) for x in (time(), self._value(key))
                    )
                    rise = applied("sub", value(key, k), value(before, k))
                    held = applied("add", held, applied("mul", rise, applied("div", since, span)))
                pieces += [held, applied("lt", time(), self._value(key))]
            found.append(applied("piecewise", *pieces, value(keys[-1], k)))
        return found

    def _compartment(self, name: str, volume: Expression | None) -> str:
        compartment = self._out.createCompartment()
        compartment.setId(id_ := self._fresh(name))
        compartment.setConstant(True)
        compartment.setSpatialDimensions(3)
        compartment.setSize(1)
        if volume is not None:
            self._assign(id_, self._nodes(volume)[0], at_start=True)
        return id_

    def species(self) -> None:
        system = self._system
        states = system.states
        volumes = self._structure.volumes
        places = {
            v: self._compartment("population", v)
            for v in dict.fromkeys(volumes.get(f.name) for f in states)
        }
        starts = self._starts()
        for name, value, start in zip(states.names, self._model.start(), starts, strict=True):
            volume = volumes.get(states.owner(name))
            species = self._out.createSpecies()
            species.setId(self._ids[name])
            species.setName(states[name].long_name)
            species.setCompartment(places[volume])
            species.setHasOnlySubstanceUnits(volume is None)
            species.setBoundaryCondition(False)
            species.setConstant(False)
            (species.setInitialAmount if volume is None else species.setInitialConcentration)(
                float(value)
            )
            if start is not None and start.operation != "number":
                names = [self._ids[name] for name in system.params.names]
                self._assign(
                    self._ids[name],
                    self._math(start, [*names, *self._model.theta[len(names) :]]),
                    at_start=True,
                )

    def _starts(self) -> list[Any]:
        model = self._model
        found = None
        if callable(model.arguments["initial"]):
            with suppress(ef.InputError):
                found = unroll(model.start, len(model.theta))
            if found is None:
                ef.warn(
                    "The function `initial` cannot be written out, so the file has its numbers."
                )
        return found or [None] * self._system.states.size

    def equations(self) -> None:
        system = self._system
        structure = self._structure
        for name, expression in structure.outputs.items():
            ids = self._elements(system.outputs, name)
            for id_, node in zip(ids, self._nodes(expression, len(ids)), strict=True):
                self._parameter(id_, None, False, system.outputs[name].long_name)
                self._assign(id_, node)
        if (changes := structure.stoichiometry) is None:
            rates: dict[str, Any] = {}
            for name, expression in structure.rates.items():
                ids = self._elements(system.states, name)
                for id_, node in zip(ids, self._nodes(expression, len(ids)), strict=True):
                    rates[id_] = applied("add", rates[id_], node) if id_ in rates else node
            for id_, node in rates.items():
                rule = self._out.createRateRule()
                rule.setVariable(id_)
                rule.setMath(node)
            return
        columns = iter(changes.T.toarray())
        for number, (flow, rate) in enumerate(
            zip(self._model.arguments["flows"], structure.flows, strict=True)
        ):
            names = self._flow_names(flow.name, number, int(np.prod(rate.shape)))
            for name, node in zip(names, self._nodes(rate), strict=True):
                self._reaction(name, node, next(columns))

    def _flow_names(self, name: str | None, number: int, count: int) -> list[str]:
        flows = self._system.flows
        if name is not None:
            return [flows.names[k] for k in flows.index(name).flat]
        return [f"flow_{number + 1}" + f"_{k + 1}" * (count > 1) for k in range(count)]

    def _reaction(self, name: str, rate: Any, changes: np.ndarray) -> None:
        reaction = self._out.createReaction()
        reaction.setId(self._fresh(name))
        reaction.setReversible(False)
        read = set(re.findall(r"\w+", sbml.formulaToL3String(rate)))
        for state, change in zip(self._system.states.names, changes, strict=True):
            if change:
                reference = reaction.createProduct() if change > 0 else reaction.createReactant()
                reference.setSpecies(self._ids[state])
                reference.setStoichiometry(abs(float(change)))
                reference.setConstant(True)
            elif self._ids[state] in read:
                reaction.createModifier().setSpecies(self._ids[state])
        reaction.createKineticLaw().setMath(rate)

    def event(self, number: int, event: ef.Event) -> None:
        name = event.name or f"event_{number + 1}"
        if event.when is not None:
            (condition,) = self._structure.elements(
                self._structure.conditions[number], outputs=True
            ).flat
            self._event(number, name, self._math.truth(condition), event.at_start, {})
            return
        times = np.ravel(np.array(event.every if event.at is None else event.at, object))
        for given in times:
            due = self._value(given)
            counted = {}
            if event.every is not None:
                # The time that is due is a count of periods, which rounding does not add up in.
                self._parameter(count := self._fresh(f"{name}_count"), None, False)
                period = self._value(event.every)
                begun = applied("ceil", applied("div", applied("sub", constant(0), due), period))
                self._assign(count, applied("max", begun, constant(0)), at_start=True)
                due = applied("add", due, applied("mul", symbol(count), period))
                counted = {count: applied("add", symbol(count), constant(1))}
            trigger = applied("and", applied("ge", time(), due), applied("ge", due, constant(0)))
            self._event(number, name, trigger, True, counted)

    def check_order(self) -> None:
        """Warn of events that may fire at one time, where their order matters."""
        structure = self._structure
        events = self._model.arguments["events"]
        sets = [set(map(self._owner, changes)) for changes in structure.changes]
        reads = [
            {self._owner(part.name) for value in changes.values() for part in _parts(value)}
            for changes in structure.changes
        ]
        for j, k in combinations(range(len(events)), 2):
            if events[j].when is not None or events[k].when is not None:
                together = structure.conditions[j] is structure.conditions[k]
            else:
                repeats = events[j].every is not None or events[k].every is not None
                together = repeats or bool(self._times(events[j]) & self._times(events[k]))
            if together and (sets[j] & (sets[k] | reads[k]) or sets[k] & reads[j]):
                ef.warn(
                    "SBML does not say in which order events at one time fire, and one of these "
                    "sets what another sets or reads."
                )
                return

    def _owner(self, name: str) -> str:
        layouts = self._system.states, self._system.params
        return next((layout.owner(name) for layout in layouts if name in layout), "")

    def _times(self, event: ef.Event) -> set[float]:
        place = self._system.params.index
        given = np.ravel(np.array(event.at, object))
        return {float(self._model.theta[place(x)] if isinstance(x, str) else x) for x in given}

    def _event(
        self, number: int, name: str, condition: Any, at_start: bool, more: dict[str, Any]
    ) -> None:
        system = self._system
        event = self._out.createEvent()
        event.setId(self._fresh(name))
        event.setUseValuesFromTriggerTime(False)
        trigger = event.createTrigger()
        trigger.setInitialValue(not at_start)
        trigger.setPersistent(True)
        trigger.setMath(condition)
        changes = self._structure.changes[number]
        layouts = {key: system.states if key in system.states else system.params for key in changes}
        values = dict(more)
        for key in sorted(changes, key=lambda key: -layouts[key].index(key).ndim):
            ids = self._elements(layouts[key], key)
            values |= dict(zip(ids, self._nodes(changes[key], len(ids)), strict=True))
        for id_, node in values.items():
            assignment = event.createEventAssignment()
            assignment.setVariable(id_)
            assignment.setMath(node)


def _parts(expression: Expression) -> set[Expression]:
    found = waiting = {expression}
    while waiting := {x for part in waiting for x in part.operands} - found:
        found = found | waiting
    return found


def _as_id(name: str) -> str:
    """An id has ASCII letters, digits and underscores. A Greek letter is spelt out."""
    spelt = (c if c.isascii() else unicodedata.name(c, "_").split()[-1].lower() for c in name)
    return re.sub(r"[^A-Za-z0-9_]|^(?=\d)|^$", "_", "".join(spelt))
