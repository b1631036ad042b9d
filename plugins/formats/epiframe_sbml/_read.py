"""An SBML model as the arguments of `Model`."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import libsbml

import epiframe as ef
from epiframe_sbml._document import opened, unsupported
from epiframe_sbml._events import events
from epiframe_sbml._math import Text, number, product
from epiframe_sbml._symbols import Symbols

SECONDS = {
    "second": 1,
    "minute": 60,
    "hour": 3600,
    "day": 86_400,
    "week": 604_800,
    "month": 2_629_800,
    "year": 31_557_600,
}
# A year may be given as 365 days, and a month as 30.
_SAME_UNIT = 0.02


def read(path: Path) -> dict[str, Any]:
    document = opened(path)
    model = document.getModel()
    symbols = Symbols(model)
    symbols.declare()
    flows = [flow for id_ in symbols.reactions for flow in _flows(symbols, id_)]
    rates = {symbols.name(id_): symbols.now(rate)[0] for id_, rate in symbols.driven.items()}
    found: dict[str, Any] = {"events": events(symbols)}
    if not symbols.states:
        symbols.states[symbols.fresh("nothing")] = ef.State(long_name="no state")
    if flows:
        found["flows"] = flows + [ef.Flow(None, name, rate) for name, rate in rates.items()]
    else:
        found["rhs"] = dict.fromkeys(symbols.states, "0") | rates
    return found | {
        "name": model.getId() or path.name.partition(".")[0],
        "description": model.getName(),
        "time_unit": _time_unit(model),
        "states": symbols.states,
        "params": symbols.params,
        "outputs": symbols.outputs,
        "initial": symbols.initial,
    }


def _flows(symbols: Symbols, id_: str) -> Iterator[ef.Flow]:
    """The reaction, and flows that make up for the counts that are no plain numbers."""
    rate = symbols.rate(id_)
    ends, texts, factor = _ends(symbols, id_)
    rate = product(symbols.symbol(factor), rate) if factor else rate
    for name, parts in texts.items():
        parts += [(side, number(end.pop(name))) for side, end in enumerate(ends) if name in end]
    gains = {name for name, parts in texts.items() if any(side for side, _ in parts)}
    ends[0].update(dict.fromkeys((name for name in texts if name not in gains), 1))
    source, target = map(_end, ends)
    if source == target:
        source = target = None
    yield ef.Flow(source, target, rate[0], symbols.name(id_))
    used = _end(dict.fromkeys(ends[0] - ends[1], 1))
    for name, parts in texts.items():
        net = " ".join(f"{'-+'[side]} ({count[0]})" for side, count in parts).removeprefix("+ ")
        if name not in gains:
            yield ef.Flow(name, None, f"-({net} + 1)*({rate[0]})")
            continue
        # What a gain uses up says whether it is new infection. So it takes that, and gives it back.
        yield ef.Flow(used, name, f"({net})*({rate[0]})", symbols.fresh(f"{id_}_{name}"))
        if used:
            yield ef.Flow(used, None, f"-({net})*({rate[0]})")


def _end(counts: Mapping[str, float]) -> Any:
    return next(iter(counts)) if list(counts.values()) == [1] else dict(counts) or None


def _ends(symbols: Symbols, id_: str) -> tuple[Any, dict[str, list[tuple[int, Text]]], str]:
    """The plain counts on each side, the others with their sides, and any factor that all share."""
    reaction = symbols.reactions[id_]
    references = []
    for side, listed in enumerate((reaction.getListOfReactants(), reaction.getListOfProducts())):
        for reference in listed:
            if (species := reference.getSpecies()) not in symbols.species:
                raise ef.InputError(f"The reaction {id_!r} names {species!r}, which is no species.")
            if symbols.reacts(species):
                factor = symbols.species[species].getConversionFactor()
                name = symbols.amounts.get(species, symbols.name(species))
                count = _count(symbols, reference)
                references.append(
                    (side, name, count, factor or symbols.model.getConversionFactor())
                )
    factors = {factor for *_, factor in references}
    shared = factors.pop() if len(factors) == 1 else ""
    ends: tuple[Any, Any] = Counter(), Counter()
    texts: dict[str, list[tuple[int, Text]]] = {}
    for side, name, count, factor in references:
        if factor != shared:
            count = product(
                number(count) if isinstance(count, float) else count, symbols.symbol(factor)
            )
        if not isinstance(count, float):
            texts.setdefault(name, []).append((side, count))
        elif count:
            ends[side ^ (count < 0)][name] += abs(count)
    return ends, texts, shared


def _count(symbols: Symbols, reference: Any) -> float | Text:
    if reference.isSetStoichiometryMath():
        return symbols.now(reference.getStoichiometryMath().getMath())
    id_ = reference.getId()
    if symbols.is_computed(id_):
        return symbols.symbol(id_)
    if not math.isfinite(count := reference.getStoichiometry()):
        unsupported(f"a reaction with no stoichiometry for {reference.getSpecies()!r}")
    return float(count)


def _time_unit(model: Any) -> str:
    """Its usual name; or, if it has none, a word that no date can be converted through."""
    id_ = model.getTimeUnits() if model.getLevel() > 2 else "time"
    if (definition := model.getUnitDefinition(id_)) is None:
        return "second" if id_ in ("second", "time") else "time unit"
    units = list(definition.getListOfUnits())
    if (
        len(units) == 1
        and units[0].getKind() == libsbml.UNIT_KIND_SECOND
        and units[0].getExponentAsDouble() == 1
    ):
        seconds = units[0].getMultiplier() * 10.0 ** units[0].getScale()
        for name, length in SECONDS.items():
            if math.isclose(
                seconds, length, rel_tol=_SAME_UNIT if length > SECONDS["week"] else 1e-9
            ):
                return name
    return "time unit"
