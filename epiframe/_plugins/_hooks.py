"""The hooks through which every plugin, built in or not, offers what it has."""

from collections.abc import Mapping
from typing import Any

import pluggy

hookimpl = pluggy.HookimplMarker("epiframe")
_hookspec = pluggy.HookspecMarker("epiframe")


@_hookspec
def epiframe_models() -> Mapping[str, Any] | None:
    """Map names to models: each a `Model`, or a function of keyword options that builds one."""


@_hookspec
def epiframe_solvers() -> Mapping[str, Any] | None:
    """Map names to `Solver` instances."""


@_hookspec
def epiframe_analyses() -> Mapping[str, Any] | None:
    """Map names to functions that take a model and options, and return a Dataset."""


@_hookspec
def epiframe_formats() -> Mapping[str, Any] | None:
    """Map names to `Format`s of model files."""
