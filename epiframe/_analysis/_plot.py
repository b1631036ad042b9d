"""Draw any result from the Dataset alone."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any

import xarray as xr

from epiframe._analysis._analysis import Analysis, unwrap
from epiframe._errors import InputError
from epiframe._model._model import Model
from epiframe._plugins import _registry
from epiframe._process import computing
from epiframe._progress import progress
from epiframe._results import _plotting as plotting
from epiframe._results._diagram import diagram
from epiframe._results._ensemble import ensemble
from epiframe._results._figures import any_result, simulation
from epiframe._results._page import save_page
from epiframe._results._schema import over_dims


@progress("plot")
def plot(ds: Any, path: str | os.PathLike[str] | None = None) -> Any:
    """The figure of a result, as a HoloViews object; with `path`, also saved as an HTML page.

    In place of a result, `ds` may be a model, to draw its states and flows; or a figure of your
    own to save.
    """
    hv = plotting._holoviews()
    if path is not None and not os.fspath(path).lower().endswith((".html", ".htm")):
        raise InputError(f"A figure is saved as HTML, so {os.fspath(path)!r} must end in .html.")
    if isinstance(ds, xr.Dataset):
        figure = _draw(ds)
        title = f"{ds.attrs.get('model', '')} {ds.attrs.get('analysis', '')}"
    elif isinstance(ds, Model):
        with computing():
            figure = diagram(ds)
        title = ds.name
    elif isinstance(ds, hv.core.Dimensioned):
        figure = ds
        title = os.path.splitext(os.path.basename(path or ""))[0]
    else:
        raise InputError(
            f"plot takes a Dataset, a Model or a HoloViews figure, not {type(ds).__name__}."
        )
    if path is not None:
        save_page(figure, title.strip(), path)
    return figure


def _draw(ds: xr.Dataset) -> Any:
    declared = _declaration(ds.attrs.get("analysis"))
    dims = over_dims(ds)
    if (run := ds.attrs.get("random_dim")) in dims:
        dims.remove(run)
        own = declared.plot if declared.features and declared.plot else partial(ensemble, dim=run)
        return plotting.sliders(ds, dims, own)
    if dims and declared.plot_over:
        return declared.plot_over(ds)
    if not declared.plot or not ds.data_vars:
        return any_result(ds)
    return plotting.sliders(ds, dims, _one_run(declared.plot, declared.rows))


def _declaration(name: Any) -> Analysis:
    if name == "simulate":
        return Analysis(plot=simulation)
    analyses = _registry.everything("analysis")
    # An analysis that was called directly is recorded under its function's name.
    by_function = {getattr(function, "__name__", ""): function for function in analyses.values()}
    function = (by_function | analyses).get(str(name))
    return unwrap(function)[0] if function else Analysis()


def _one_run(draw: Callable[[xr.Dataset], Any], rows: str | None) -> Callable[[xr.Dataset], Any]:
    def unpadded(ds: xr.Dataset) -> Any:
        if rows and "found" in ds.variables and (found := plotting.named(ds, "found")).ndim == 1:
            ds = ds.isel({found.dims[0]: found.values.astype(bool)})
        figure = draw(ds)
        status = plotting.named(ds, "status") if "status" in ds.coords else None
        if status is not None and not status.ndim and status != "ok":
            _retitle(figure, f"This run failed: {status.values}")
        return figure

    return unpadded


def _retitle(figure: Any, title: str) -> None:
    hv = plotting._holoviews()
    for panel in figure if isinstance(figure, hv.Layout) else [figure]:
        if not isinstance(panel, hv.Div):
            panel.opts(title=plotting._literal(title))
