"""The built-in plugins pass the checks that other authors are given, and a reader can explore
their results."""

import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import epiframe as ef
from epiframe._plugins import _registry
from epiframe.testing import check_analysis, check_model, check_solver


def built_in(kind):
    return sorted(_registry.everything(kind))


@pytest.mark.parametrize("name", built_in("model"))
def test_model(name):
    check_model(name)
    system = ef.model(name).system
    unnamed = [
        f.name for f in system.params if f.long_name == f.name or np.isinf(f.bounds[0]).any()
    ]
    assert not unnamed


@pytest.mark.parametrize("name", built_in("solver"))
def test_solver(name):
    check_solver(name)


def first_of(kind, model, param, bounds):
    diagram = ef.analyse("continuation", model, param=param, bounds=bounds)
    return diagram.isel(point=int(np.argmax(diagram.bifurcation.values == kind)))


def hopf():
    return ef.Model(
        "hopf",
        dict.fromkeys("xy", ef.State(bounds=(None, None))),
        {"turn": 1.0, "m": -0.5},
        rhs=lambda t, y, p: {
            "x": p.m * y.x - p.turn * y.y - y.x * (y.x**2 + y.y**2),
            "y": p.turn * y.x + p.m * y.y - y.y * (y.x**2 + y.y**2),
        },
        initial={"x": 0.1},
    )


def example(name):
    ross, axis = ef.model("ross"), np.linspace(0, 0.6, 21)
    grid = {"humans": axis, "mosquitoes": axis / 4}
    if name == "cycles":
        start = first_of("hopf", hopf(), "m", (-1, 1))
        return hopf(), {"start": start, "param": "m", "bounds": (-1, 1)}
    if name == "bifurcation_curve":
        start = first_of("transcritical", ross, "biting", (0.01, 0.2))
        box = {"biting": (0.01, 0.2), "repellent": (0, 1)}
        return ross, {"start": start, "params": box, "over": {"efficacy": [0.3, 0.44]}}
    data = xr.Dataset({"ill": ("time", [0.05, 0.14, 0.24, 0.18])}, {"time": [5, 10, 16, 22]})
    known = {"data": data, "observe": {"ill": "I"}, "estimate": {"beta": (0.1, 2)}, "start": 0}
    if name == "forecast":
        found = ef.analyse("posterior", ef.model("sir"), noise_sd=0.02, **known)
        return ef.model("sir"), {"result": found, "time": [25, 30], "over": {"beta": [0.5, 0.6]}}
    return {
        "outbreak": (ef.model("sir"), {}),
        "extinction": (ef.model("sir", N=100).with_initial(S=98, I=2), {}),
        "fit": (ef.model("sir"), known),
        "posterior": (ef.model("sir"), known | {"noise_sd": 0.02}),
        "threshold": (ross, {"param": "biting", "bounds": (0.01, 0.2)}),
        "basins": (ross, {"over": {"beta_vh": [0.1, 0.5], "initial_humans": [0, 0.1]}}),
        "phase_plane": (ross, {"grid": grid}),
        "lyapunov": (ross, {"function": lambda t, y, p: y.humans + y.mosquitoes, "grid": grid}),
        "continuation": (ross, {"param": "biting", "bounds": (0.01, 0.2)}),
        "viability": (
            ross,
            {"grid": grid, "controls": {"repellent": (0, 0.8)}, "caps": {"humans": 0.3}},
        ),
        "optimal_control": (
            ross,
            {
                "time": [0, 20, 40],
                "controls": {"repellent": (0, 1)},
                "cost": "humans + repellent^2",
            },
        ),
        "sensitivity": (
            ross,
            {"of": "r0", "quantity": "reproduction_number", "ranges": {"biting": (0.1, 0.2)}},
        ),
    }.get(name, (ross, {}))


@pytest.mark.parametrize("name", built_in("analysis"))
def test_analysis(name):
    model, options = example(name)
    check_analysis(name, model, **options)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """One saved result of each kind."""
    folder = tmp_path_factory.mktemp("results")
    ef.save(
        ef.simulate(ef.model("ross"), range(30), over={"biting": [0.1, 0.2]}), folder / "run.nc"
    )
    for name in built_in("analysis"):
        model, options = example(name)
        ef.save(ef.analyse(name, model, **options), folder / f"{name}.nc")
    return sorted(folder.iterdir())


WITHOUT_EPIFRAME = """
import json, sys
sys.modules["epiframe"] = None
import holoviews as hv, hvplot.xarray, xarray as xr

for path in sys.argv[1:]:
    ds = xr.open_dataset(path)
    assert ds.attrs["epiframe_schema"] == 1 and json.loads(ds.attrs["parameters"]), path
    assert set(ds.dims) <= set(ds.coords), path
    assert all(ds[name].attrs["long_name"] for name in ds.variables), path
    for array in [a for a in ds.data_vars.values() if a.ndim and a.dtype.kind == "f"][:1]:
        line = array.isel(dict.fromkeys(array.dims[:-1], 0), drop=True)
        hv.render(line.hvplot(kind="line", x=line.dims[0], y=line.name))
    print(path)
"""


def test_every_kind_of_file_opens_without_epiframe(files):
    opened = subprocess.check_output([sys.executable, "-c", WITHOUT_EPIFRAME, *files], text=True)
    assert opened.splitlines() == list(map(str, files))


PANELS = """[...Bokeh.documents[0].all_models].filter(m => m.type == "Figure").map(m => ({
    title: m.title.text,
    axes: [m.below, m.left].map(side => side.find(part => part.type.endsWith("Axis")).axis_label),
    hover: m.toolbar.tools.some(tool => tool.type == "HoverTool"),
}))"""


def test_every_figure_has_titles_axes_and_hover_offline(files, open_page):
    for file in files:
        ef.plot(ef.load(file), file.with_suffix(".html"))
        page = open_page(file.with_suffix(".html"))
        panels = page.evaluate(PANELS)
        assert panels or page.locator("table").count(), file.name
        for panel in panels:
            assert panel["title"] and all(panel["axes"]) and panel["hover"], (file.name, panel)
        assert not page.problems, file.name
        page.context.close()
