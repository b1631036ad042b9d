"""A model's flows as arrows. Equations without flows get them from the terms that they share."""

from typing import NamedTuple

from epiframe._model._definition import net
from epiframe._model._formula import Formula
from epiframe._model._model import Model
from epiframe._numerics._expression import Expression, write


class Arrow(NamedTuple):
    source: str | None
    target: str | None
    rate: str


def arrows(model: Model, terms: dict[str, str]) -> list[Arrow]:
    """Those between the same two states are one. `terms` gains the names of long parts."""
    structure = model.system.structure
    owner = model.system.states.owner
    changes: list[tuple[str, dict[str, float]]] = []
    for flow, rate in zip(model._definition.flows, structure.flows, strict=True):
        changes.append(
            (str(flow.rate) if isinstance(flow.rate, Formula) else write(rate, terms), net(flow))
        )
    if not changes:
        shared: dict[str, dict[str, float]] = {}
        for name, rate in structure.rates.items():
            for sign, term in _terms(rate):
                text = write(term, terms)
                counts = shared.setdefault(text.removeprefix("-"), {})
                counts[name] = counts.get(name, 0) + sign * (-1 if text.startswith("-") else 1)
        shared.pop("0", None)
        changes = list(shared.items())
    rates: dict[tuple[str | None, ...], list[str]] = {}
    for text, counts in changes:
        sources: list[str | None] = [n for n, count in counts.items() if count < 0]
        targets: list[str | None] = [n for n, count in counts.items() if count > 0]
        for source in sources or [None]:
            for target in targets or [None] * bool(sources):
                count = abs(counts[str(target or source)])
                label = text if count == 1 else f"{count:g}*({text})"
                ends = tuple(end and owner(end) for end in (source, target))
                if ends != (source, target):
                    label = f"{source or ''} → {target or ''}: {label}".strip()
                rates.setdefault(ends, []).append(label)
    return [Arrow(source, target, " + ".join(texts)) for (source, target), texts in rates.items()]


def _terms(rate: Expression) -> list[tuple[int, Expression]]:
    found = []
    waiting = [(1, rate)]
    while waiting:
        sign, part = waiting.pop()
        signs = {"add": (1, 1), "sub": (1, -1), "neg": (-1,), "broadcast_in_dim": (1,)}.get(
            part.operation
        )
        if signs and not part.name:
            waiting += [(sign * own, x) for own, x in zip(signs, part.operands, strict=True)][::-1]
        else:
            found.append((sign, part))
    return found
