"""Every call that a release offered still binds in the same way.

`tests/fixtures/release*/signatures.json` is the record, as `interface` gave it for that release.
"""

import dataclasses
import inspect
import json
import re
from importlib import import_module
from pathlib import Path

import pytest

import epiframe as ef
from epiframe._cli import _parser

RECORDS = sorted((Path(__file__).parents[1] / "fixtures").glob("release*/signatures.json"))
RELEASED = [json.loads(path.read_text()) for path in RECORDS]


def arguments(function):
    """The name, kind and default of each argument; None for what cannot be called."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    return [
        [
            p.name,
            p.kind.name,
            None if p.default is p.empty else re.sub("0x\\w+", "", repr(p.default)),
        ]
        for p in parameters
    ]


def members(name, thing):
    fields = [f.name for f in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
    for member in {*dir(thing), *fields}:
        if not member.startswith("_"):
            yield f"{name}.{member}", arguments(getattr(thing, member, None))


def interface(modules):
    found = {}
    for module in map(import_module, modules):
        for name in module.__all__:
            thing = getattr(module, name)
            found[f"{module.__name__}.{name}"] = arguments(thing)
            if inspect.isclass(thing) and not issubclass(thing, BaseException):
                found.update(members(f"{module.__name__}.{name}", thing))
    del found["epiframe.System"]  # Only a Model makes one.
    model = ef.model("sir")
    batch = ef.Batch(model)
    reached = {
        "model": model,
        "system": model.system,
        "layout": model.system.states,
        "field": model.system.states["S"],
        "batch": batch,
        "paths": batch.solve(batch.problem([0, 1])),
        "history": ef.History(ef.model("sirs_waning"), {}),
    }
    for name, thing in reached.items():
        found.update(members(name, thing))
    for command, parser in _parser()._subparsers._group_actions[0].choices.items():
        for action in parser._actions:
            for flag in action.option_strings or [action.dest]:
                found[f"command {command} {flag}"] = None
    return found


@pytest.mark.parametrize("released", RELEASED, ids=[path.parent.name for path in RECORDS])
def test_released_calls_bind_as_they_did(released):
    current = interface(released["modules"])
    assert released["interface"].keys() - current.keys() == set()
    for name, old in released["interface"].items():
        if old is None:
            continue
        new = current[name]
        # An argument that had to be given may gain a default.
        needed = {argument for argument, _, default in old if default is None}
        new = [[n, kind, None if n in needed else default] for n, kind, default in new]
        placed = [argument for argument in old if argument[1].startswith("POSITIONAL")]
        assert new[: len(placed)] == placed, name
        assert [argument for argument in old if argument not in new] == [], name
        added = [argument for argument in new if argument not in old]
        assert all(default or kind.startswith("VAR") for _, kind, default in added), name
