"""Write the package of a new plugin."""

import re
import shutil
from importlib.util import find_spec
from pathlib import Path

from epiframe._errors import InputError

_PROJECT = """\
[build-system]
requires = ["hatchling"]
build-backend = "hatchling.build"

[project]
name = "{distribution}"
version = "0.1.0"
description = "An epiframe plugin."
requires-python = ">=3.11"
dependencies = ["epiframe"]

[project.entry-points.epiframe]
{package} = "{package}"

[tool.hatch.build.targets.wheel]
packages = ["{package}"]
"""

_MODULE = '''\
"""An epiframe plugin."""

import epiframe as ef


def build() -> ef.Model:
    """An infection that leaves no immunity."""
    return ef.Model(
        "{model}",
        description="An infection that leaves no immunity.",
        states={{
            "S": ef.State(bounds=(0, 1), long_name="susceptible"),
            "I": ef.State(bounds=(0, 1), long_name="infectious"),
        }},
        params={{
            "beta": ef.Param(0.5, bounds=(0, None), long_name="transmission rate"),
            "gamma": ef.Param(0.2, bounds=(0, None), long_name="recovery rate"),
        }},
        flows=[
            ef.Flow("S", "I", "beta*S*I", name="infection"),
            ef.Flow("I", "S", "gamma*I", name="recovery"),
        ],
        infected=["I"],
        initial={{"S": 0.99, "I": 0.01}},
    )


@ef.hookimpl
def epiframe_models():
    return {{"{model}": build}}
'''

_TEST = """\
import pytest

import epiframe as ef
from epiframe.testing import check_model
from {package} import build


def test_the_model_passes_the_common_checks():
    check_model(build())


def test_it_settles_at_the_endemic_state():
    ds = ef.simulate(build(), [0, 500])
    assert ds.I.values[-1] == pytest.approx(1 - 0.2 / 0.5)
"""


def new_plugin(name: str) -> str:
    """Make the folder `name` here, and return what to do next."""
    # Only such names reach the generated code, so none can be anything but text there.
    if not re.fullmatch(r"[A-Za-z]([A-Za-z0-9_-]{0,62}[A-Za-z0-9])?", name):
        raise InputError(
            f"{name!r} cannot name a plugin. Start with a letter, end with a letter or digit, and "
            "use only letters, digits, '-' and '_', as in 'my-cholera'."
        )
    model = name.replace("-", "_").removeprefix("epiframe_")
    package = f"epiframe_{model.lower()}"
    if find_spec(package):
        raise InputError(f"A package called {package} is installed already. Choose another name.")
    fields = {"model": model, "package": package, "distribution": package.replace("_", "-")}
    files = {
        "pyproject.toml": _PROJECT,
        f"{package}/__init__.py": _MODULE,
        f"tests/test_{package}.py": _TEST,
    }
    folder = Path(name)
    try:
        folder.mkdir()
    except OSError as error:
        raise InputError(f"Cannot make the folder {name!r}: {error.strerror}.") from None
    try:
        for path, template in files.items():
            (folder / path).parent.mkdir(exist_ok=True)
            (folder / path).write_text(template.format(**fields), encoding="utf-8")
    except OSError as error:
        shutil.rmtree(folder)
        raise InputError(f"Cannot write into {name!r}: {error.strerror}.") from None
    return (
        f"Wrote {name}/ with the model {model!r}. Next:\n"
        f"  pip install -e ./{name}\n  epiframe describe {model}\n  python -m pytest {name}"
    )
