"""What a model is, as tables: in text for the terminal, in HTML for notebooks."""

import html
import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from epiframe._model._declare import Event, Schedule
from epiframe._model._definition import Definition, listed, side
from epiframe._model._formula import Formula
from epiframe._model._layout import Field
from epiframe._model._structure import Structure
from epiframe._model._system import System
from epiframe._model._typeset import typeset
from epiframe._numerics._expression import Expression, write

Table = tuple[str, list[list[str]]]

_MOST_LISTED = 12


class Description:
    """The tables of a model whose parameter vector is `theta`."""

    def __init__(
        self,
        declared: Definition,
        system: System,
        theta: np.ndarray,
        initial: Mapping[str, object],
        params: Mapping[str, object],
    ) -> None:
        self._declared = declared
        self._structure = system.structure
        tables = [
            *_declarations(declared, system, initial, params),
            *_equations(declared, system.structure),
            *_findings(system, theta),
        ]
        self._tables = [(title, rows) for title, rows in tables if rows]

    def as_text(self) -> str:
        model = self._declared
        lines = [
            f"{model.name}: {model.description}".removesuffix(": "),
            f"Time unit: {model.time_unit}",
        ]
        for title, rows in self._tables:
            widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
            lines += ["", title]
            lines += ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join(lines)

    def as_html(self) -> str:
        model = self._declared
        name, about, unit = map(html.escape, (model.name, model.description, model.time_unit))
        parts = [f"<p><b>{name}</b> {about} (time unit: {unit})</p>"]
        parts.append(f"<div>{html.escape(typeset(self._structure))}</div>")
        for title, rows in self._tables:
            parts.append(f"<table><caption style='text-align: left'><b>{title}</b></caption>")
            for row in rows:
                cells = (f"<td style='text-align: left'>{html.escape(cell)}</td>" for cell in row)
                parts.append(f"<tr>{''.join(cells)}</tr>")
            parts.append("</table>")
        return "".join(parts)


def _declarations(
    declared: Definition,
    system: System,
    initial: Mapping[str, object],
    params: Mapping[str, object],
) -> list[Table]:
    states = [_row(field, initial) for field in system.states]
    for row, field in zip(states, system.states, strict=True):
        row.append("[infected]" * bool(system.infected[system.states.index(field.name)].any()))
    rules = [[n, _value(rule), "", ""] for n, rule in params.items() if n not in declared.params]
    return [
        ("States (start, bounds)", states),
        ("Parameters (value, bounds)", [_row(field, params) for field in system.params] + rules),
        ("Dims", [[dim, _value(labels)] for dim, labels in declared.coords.items()]),
    ]


def _equations(declared: Definition, structure: Structure) -> list[Table]:
    terms: dict[str, str] = {}

    def rows(expressions: Mapping[str, Expression], mark: str = "") -> list[list[str]]:
        return [[name + mark, f"= {write(part, terms)}"] for name, part in expressions.items()]

    flows = [
        [
            f"{side(flow.source, '(outside)')} -> {side(flow.target, '(outside)')}",
            flow.name or "",
            write(rate, terms),
        ]
        for flow, rate in zip(declared.flows, structure.flows, strict=True)
    ]
    lags = zip(declared.delays.values(), structure._means, structure._decays, strict=True)
    delays = [
        [
            *source,
            f"mean {write(mean, terms)}",
            f"{delay.stages} stages" if delay.stages else "fixed lag",
            f"decay {write(decay, terms)}",
        ]
        for source, (delay, mean, decay) in zip(rows(structure.sources), lags, strict=True)
    ]
    events = zip(declared.events, structure.conditions, structure.changes, strict=True)
    return [
        ("Flows", flows),
        ("Equations", [] if flows else rows(structure.rates, "'")),
        ("New infections", [] if flows else rows(structure.new_infections)),
        ("Delays", delays),
        ("Events", [_event(*each, terms) for each in events]),
        ("Outputs", rows(structure.outputs)),
        ("Switches", [[write(switch.expression, terms)] for switch in structure.switches]),
        ("Terms", [[name, f"= {text}"] for text, name in terms.items()]),
    ]


def _event(
    event: Event, condition: Expression, changes: Mapping[str, Expression], terms: dict[str, str]
) -> list[str]:
    when = [
        f"{word} {', '.join(map(str, listed(given)))}"
        for word, given in (("at", event.at), ("every", event.every))
        if given is not None
    ]
    when = when or [f"when {write(condition, terms)}" + ", at the start too" * event.at_start]
    sets = [f"{name} = {write(changes[name], terms)}" for name in event.changes]
    return [event.name or "", ", ".join(when), "; ".join(sets)]


def _findings(system: System, theta: np.ndarray) -> list[Table]:
    names = [*system.states.names, *(f"{name} in transit" for name in system.delays.names)]
    totals = [[_sum(weights, names)] for weights in system.structure.conserved(theta).weights[0]]
    if len(totals) > _MOST_LISTED:
        totals[_MOST_LISTED:] = [[f"and {len(totals) - _MOST_LISTED} more"]]
    return [("Conserved totals" + ", between events" * bool(system.events), totals)]


def _sum(weights: np.ndarray, names: list[str]) -> str:
    places = np.flatnonzero(weights)
    terms = [f"{weights[k] / weights[places[0]]:.6g}*{names[k]}" for k in places]
    terms = [re.sub(r"^(-?)1\*", r"\1", term) for term in terms]
    if len(terms) > _MOST_LISTED:
        terms[_MOST_LISTED - 1 : -1] = ["..."]
    return " + ".join(terms).replace("+ -", "- ")


def _row(field: Field, values: Mapping[str, Any]) -> list[str]:
    low = np.min(field.bounds[0])
    high = np.max(field.bounds[1])
    bounds = f"{'(['[math.isfinite(low)]}{low:g}, {high:g}{')]'[math.isfinite(high)]}"
    name = f"{field.name}[{', '.join(field.dims)}]" if field.dims else field.name
    about = [field.long_name * (field.long_name != field.name), field.units]
    return [name, _value(values[field.name]), bounds, ", ".join(filter(None, about))]


def _value(value: Any) -> str:
    if isinstance(value, Schedule | Formula | str):
        return str(value)
    if callable(value):
        return "a function"
    formats: Any = {"float_kind": "{:.6g}".format, "numpystr": str}
    text = np.array2string(
        np.asarray(value), formatter=formats, threshold=9, edgeitems=2, separator=", "
    )
    return " ".join(text.split())
