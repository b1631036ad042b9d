"""The check of an analysis."""

import tempfile
from pathlib import Path
from typing import Any

import xarray as xr

from epiframe._analysis._analysis import analyse
from epiframe._model._model import Model
from epiframe._sweep._sweep import sweep
from epiframe.testing._result import check_over, check_result, nudged, require_same


def check_analysis(name: str, model: Model, *, over: object = None, **options: Any) -> None:
    """Check that a registered analysis works with the rest of epiframe, on one example.

    Its result saves, loads and plots. Under `over=` each run is what it would be alone, and a
    sweep gives the same again.

    Args:
        name: The name that the analysis is registered under.
        model: A model that it can take.
        over: What to vary. By default, two values of a parameter that the options do not name.
        options: The analysis's options.
    """

    def run(model: Model, over: object = None) -> xr.Dataset:
        return analyse(name, model, over=over, **options)

    check_result(run(model))
    named = [
        word
        for value in options.values()
        for word in (value if isinstance(value, dict) else [value])
        if isinstance(word, str)
    ]
    if (over := nudged(model, named) if over is None else over) is None:
        return
    batch = check_over(run, model, over)
    with tempfile.TemporaryDirectory() as folder:
        swept = sweep(name, model, over, store=Path(folder, "store"), **options)
        require_same(swept.load(), batch, "in a sweep and under over=")
