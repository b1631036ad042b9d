import io

import numpy as np
import pytest
import xarray as xr
from PIL import Image

import epiframe as ef
from epiframe.plotting import COLOURS, sliders, style


def pixels(page):
    return np.asarray(Image.open(io.BytesIO(page.screenshot())).convert("RGB"))


def painted(page, colour):
    return int((pixels(page) == list(bytes.fromhex(colour[1:]))).all(axis=2).sum())


def test_a_saved_figure_is_drawn_offline_and_its_slider_works(tmp_path, open_page):
    ds = ef.simulate(ef.model("sir"), np.arange(100), over={"N": [1, 10, 1000]})
    ef.plot(ds, tmp_path / "sir.html")
    page = open_page(tmp_path / "sir.html")
    assert all(painted(page, colour) > 200 for colour in COLOURS[:3])
    top = """() => [...Bokeh.documents[0].all_models].find(m => m.type == "Figure").y_range.end"""
    assert page.evaluate(top) < 2
    page.locator(".noUi-handle").press("End")
    page.wait_for_function(f"({top})() > 900")
    assert not page.problems


def test_names_stay_text_in_a_page(tmp_path, open_page):
    text = "</script></title><img src=x onerror='window.ran=1'>{x}"
    model = ef.Model(
        text,
        {"x": ef.State(long_name=text, units=text), "z": ef.State()},
        {"k": ef.Param(1, long_name=text)},
        flows=[ef.Flow("x", "z", lambda t, y, p: p.k * y.x)],
        initial={"x": 1},
        description=text,
    )
    cases = xr.Dataset({"k": ("k2", [1, 2]), "initial_x": ("case", [1, 2])}, {"case": [text, "b"]})
    cases["k2"] = ("k2", [1, 2], {"long_name": text})
    for ds in (ef.simulate(model, [0, 1], over=cases), ef.analyse("equilibria", model)):
        ef.plot(ds, tmp_path / "page.html")
        page = open_page(tmp_path / "page.html")
        for x in range(100, 620, 40):
            page.mouse.move(x, 200)
        assert page.title().startswith(text)
        assert page.locator("img[src=x]").count() == 0
        assert page.evaluate("window.ran") is None
        assert not page.problems


def test_what_cannot_be_drawn_is_refused(tmp_path):
    with pytest.raises(ef.InputError, match="Dataset"):
        ef.plot("out.nc")
    with pytest.raises(ef.InputError, match=r"end in \.html"):
        ef.plot(ef.simulate(ef.model("sir"), [0, 1]), tmp_path / "out.nc")


def test_a_layer_that_only_some_frames_have_is_drawn_in_those(tmp_path, open_page):
    import holoviews as hv

    def draw(ds):
        layers = [hv.Curve([0, 1], label="always").opts(color=COLOURS[0])]
        if ds.k == 1:
            layers += [hv.Scatter([(0.5, 0.2)], label="sometimes").opts(color=COLOURS[1], size=40)]
        overlay = style(hv.Overlay(layers), "title")
        return (overlay + overlay).cols(1)

    ef.plot(sliders(xr.Dataset(coords={"k": [0, 1, 2]}), ["k"], draw), tmp_path / "page.html")
    page, shown = open_page(tmp_path / "page.html"), []
    for _ in range(3):
        shown.append(painted(page, COLOURS[1]) > 800)
        page.locator(".noUi-handle").press("ArrowRight")
        page.wait_for_timeout(1500)
    assert shown == [False, True, False]
    assert "https://cdn.holoviz" not in (tmp_path / "page.html").read_text()


def test_panels_share_an_axis_only_in_the_same_units_and_keep_their_legends():
    grouped = ef.State(dims="age", units="people")
    model = ef.Model(
        "mixed",
        {"S": grouped, "I": grouped, "B": ef.State(units="cells")},
        rhs=lambda t, y, p: {"S": -y.S, "I": y.S, "B": y.I.sum()},
        coords={"age": list("abcde")},
        initial={"S": 1},
    )
    panels = ef.plot(ef.simulate(model, [0, 1]))
    assert [(panel.get(0).vdims[0].label, len(panel)) for panel in panels] == [
        ("S (people)", 5),
        ("I (people)", 5),
        ("B (cells)", 1),
    ]


def test_a_sample_is_drawn_against_its_values():
    drawn = ef.sample({"beta": (0.1, 0.8), "gamma": (0.1, 0.4)}, 8)
    panels = ef.plot(ef.analyse("r0", ef.model("sir"), over=drawn))
    for panel, name in zip(panels, drawn.data_vars, strict=True):
        np.testing.assert_allclose(panel.get(0)["x"], drawn[name])
    slider = ef.plot(ef.simulate(ef.model("sir"), [0, 1], over=drawn)).kdims[0]
    assert f"beta = {drawn.beta[3]:.4g}" in slider.pprint_value(3)


def test_the_frame_of_a_failed_run_says_so():
    model = ef.Model("m", ["x"], {"k": 1}, rhs=lambda t, y, p: {"x": p.k * y.x**2})
    with pytest.warns(ef.EpiframeWarning, match="failed"):
        frames = ef.plot(ef.simulate(model, [0, 2], {"x": 1}, over={"k": [-1, 1]}))
    titles = [frame.opts.get("plot").kwargs["title"] for frame in frames]
    assert titles == ["m: states", "This run failed: blow_up"]
