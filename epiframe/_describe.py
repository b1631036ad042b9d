"""What a model is, as tables: in text for the terminal, in HTML for notebooks."""

import html
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from epiframe._declare import Schedule
from epiframe._formula import formulas
from epiframe._layout import Field
from epiframe._model import Model

Table = tuple[str, list[list[str]]]


def as_text(model: Model) -> str:
    lines = [
        f"{model.name}: {model.description}".removesuffix(": "),
        f"Time unit: {model.time_unit}",
    ]
    for title, rows in _tables(model):
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines += ["", title]
        lines += ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return "\n".join(lines)


def as_html(model: Model) -> str:
    name, about = html.escape(model.name), html.escape(model.description)
    parts = [f"<p><b>{name}</b> {about} (time unit: {html.escape(model.time_unit)})</p>"]
    for title, rows in _tables(model):
        parts.append(f"<table><caption style='text-align: left'><b>{title}</b></caption>")
        for row in rows:
            cells = (f"<td style='text-align: left'>{html.escape(cell)}</td>" for cell in row)
            parts.append(f"<tr>{''.join(cells)}</tr>")
        parts.append("</table>")
    return "".join(parts)


def _tables(model: Model) -> list[Table]:
    system, declared = model.system, model._definition
    terms: dict[str, str] = {}

    def write(function: Any) -> Any:
        return formulas(function, [system.states, system.delays], system.params, terms)

    def of_params(given: Any) -> str:
        return write(lambda t, y, p: given(p)) if callable(given) else _value(given)

    def by_state(function: Any, mark: str) -> list[list[str]]:
        texts = write(lambda *scope: dict(function(*scope))) if function else {}
        order = sorted(texts, key=lambda name: system.states.index(name).flat[0])
        return [[f"{name}{mark}", f"= {texts[name]}"] for name in order]

    states = [_row(field, model.initial) for field in system.states]
    for row, field in zip(states, system.states, strict=True):
        row.append("[infected]" * bool(system.infected[system.states.index(field.name)].any()))
    flows = [
        [
            f"{flow.source or '(outside)'} -> {flow.target or '(outside)'}",
            flow.name or "",
            write(flow.rate),
        ]
        for flow in declared.flows
    ]
    delays = [
        [
            name,
            f"= {delay.source if isinstance(delay.source, str) else write(delay.source)}",
            f"mean {of_params(delay.mean)}",
            f"{delay.stages} stages" if delay.stages else "fixed lag",
            f"decay {of_params(delay.decay)}",
        ]
        for name, delay in declared.delays.items()
    ]
    rules = [
        [name, _value(rule), "", ""]
        for name, rule in model.varying.items()
        if name not in declared.params
    ]
    tables = [
        ("States (start, bounds)", states),
        ("Parameters (value, bounds)", [_row(f, model.params) for f in system.params] + rules),
        ("Dims", [[dim, _value(labels)] for dim, labels in model.coords.items()]),
        ("Flows", flows),
        ("Equations", by_state(declared.rhs, "'")),
        ("New infections", by_state(declared.new_infections, "")),
        ("Delays", delays),
        ("Outputs", [[n, f"= {write(out.function)}"] for n, out in declared.outputs.items()]),
        ("Terms", [[name, f"= {text}"] for text, name in terms.items()]),
    ]
    return [(title, rows) for title, rows in tables if rows]


def _row(field: Field, values: Mapping[str, Any]) -> list[str]:
    low, high = np.min(field.bounds[0]), np.max(field.bounds[1])
    bounds = f"{'(['[math.isfinite(low)]}{low:g}, {high:g}{')]'[math.isfinite(high)]}"
    name = f"{field.name}[{', '.join(field.dims)}]" if field.dims else field.name
    about = [field.long_name * (field.long_name != field.name), field.units]
    return [name, _value(values[field.name]), bounds, ", ".join(filter(None, about))]


def _value(value: Any) -> str:
    if isinstance(value, Schedule | str):
        return str(value)
    if callable(value):
        return "a function"
    formats: Any = {"float_kind": "{:.6g}".format, "numpystr": str}
    text = np.array2string(
        np.asarray(value), formatter=formats, threshold=9, edgeitems=2, separator=", "
    )
    return " ".join(text.split())
