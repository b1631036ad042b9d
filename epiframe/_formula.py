"""Write a traced function out as a formula in the model's own names, for people to read."""

from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax.extend import core

from epiframe._tracing import Namespace

_COMPARE, _SUM, _PRODUCT, _SIGN, _POWER, _ATOM = range(6)
_INFIX = {
    "add": (" + ", _SUM),
    "sub": (" - ", _SUM),
    "mul": ("*", _PRODUCT),
    "div": ("/", _PRODUCT),
    "dot_general": (" @ ", _PRODUCT),
    "pow": ("^", _POWER),
    **{k: (f" {v} ", _COMPARE) for k, v in {"lt": "<", "le": "<=", "gt": ">", "ge": ">="}.items()},
    **{k: (f" {v} ", _COMPARE) for k, v in {"eq": "==", "ne": "!=", "and": "&", "or": "|"}.items()},
}
# Operations that change only the type or the shape.
_SILENT = ("convert_element_type", "broadcast_in_dim", "reshape", "squeeze", "copy", "copy_p")
_RENAMED = {"reduce_sum": "sum", "reduce_max": "max", "reduce_min": "min", "concatenate": "join"}
# Lengths of text above which a term gets a name: if it is used again, and in any case.
_LONG, _TOO_LONG = 30, 90

Text = tuple[str, int]
"""A formula, and how tightly its outermost operation binds."""


def formulas(
    function: Callable[..., Any], ys: list[Any], params: Any, terms: dict[str, str]
) -> Any:
    """`function(t, y, p)` as text, or a mapping of texts; `ys` and `params` are layouts.

    Long terms that are used again get short names, which are kept in `terms`.
    """

    def traced(t: Any, y: Mapping[str, Any], p: Mapping[str, Any]) -> Any:
        result = function(t, Namespace("state", y, *ys), Namespace("parameter", p, params))
        return jax.tree.map(jax.numpy.asarray, result, is_leaf=lambda x: isinstance(x, list))

    y = {field.name: np.zeros(field.shape) for layout in ys for field in layout}
    p = {field.name: np.zeros(field.shape) for field in params}
    program, shape = jax.make_jaxpr(traced, return_shape=True)(0.0, y, p)
    names = [(name, _ATOM) for name in ("t", *sorted(y), *sorted(p))]
    texts = [text for text, _ in _write(program, names, terms)]
    return jax.tree.unflatten(jax.tree.structure(shape), texts)


def _write(program: core.ClosedJaxpr, arguments: list[Text], terms: dict[str, str]) -> list[Text]:
    jaxpr = program.jaxpr
    known = dict(zip(jaxpr.invars, arguments, strict=True))
    known.update(zip(jaxpr.constvars, map(_number, program.consts), strict=True))

    def read(variables: Any) -> list[Text]:
        return [_number(v.val) if isinstance(v, core.Literal) else known[v] for v in variables]

    uses = Counter(id(v) for equation in jaxpr.eqns for v in equation.invars)
    for equation in jaxpr.eqns:
        text, binding = _operation(equation, read(equation.invars))
        count = uses[id(equation.outvars[0])] if equation.outvars else 0
        if count and len(text) > (_LONG if count > 1 else _TOO_LONG):
            text, binding = terms.setdefault(text, f"#{len(terms) + 1}"), _ATOM
        known.update(dict.fromkeys(equation.outvars, (text, binding)))
    return read(jaxpr.outvars)


def _number(value: Any) -> Text:
    if np.size(value) != 1:
        return f"array{list(np.shape(value))}", _ATOM
    number = float(np.ravel(value)[0])
    return f"{number:.6g}", _SIGN if number < 0 else _ATOM


def _operation(equation: Any, operands: list[Text]) -> Text:
    name, options = equation.primitive.name, equation.params

    def bound(k: int, least: int) -> str:
        text, binding = operands[k]
        return text if binding >= least else f"({text})"

    if name in _SILENT:
        return operands[0]
    if name in _INFIX:
        sign, binding = _INFIX[name]
        left = binding + (name == "pow" or binding == _COMPARE)
        right = binding + (name != "add" and (name != "mul" or " @ " in operands[1][0]))
        left, right = (_ATOM, _ATOM) if name == "dot_general" else (left, right)
        return f"{bound(0, left)}{sign}{bound(1, right)}", binding
    if name == "neg":
        return f"-{bound(0, _PRODUCT)}", _PRODUCT
    if name in ("integer_pow", "square"):
        return f"{bound(0, _ATOM)}^{options.get('y', 2)}", _POWER
    if name == "slice":
        spans = zip(options["start_indices"], options["limit_indices"], strict=True)
        index = ", ".join(str(a) if b == a + 1 else f"{a}:{b}" for a, b in spans)
        return f"{bound(0, _ATOM)}[{index}]", _ATOM
    name = str(options.get("name", _RENAMED.get(name, name))).strip("_")
    return f"{name}({', '.join(text for text, _ in operands)})", _ATOM
