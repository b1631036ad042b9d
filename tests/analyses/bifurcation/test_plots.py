import holoviews as hv
import numpy as np
import pytest

import epiframe as ef
from epiframe_bifurcation import bifurcation_curve, continuation, cycles


def layers(figure):
    return {element.label: element for element in figure}


def test_diagram_after_saving(systems, tmp_path):
    ef.save(continuation(systems.cusp, "m", (-1, 1)), tmp_path / "cubic.nc")
    drawn = layers(ef.plot(ef.load(tmp_path / "cubic.nc"), tmp_path / "cubic.html"))
    assert np.nanmin(np.abs(drawn["stable"]["y"])) == pytest.approx(3**-0.5)
    assert np.nanmax(np.abs(drawn["unstable"]["y"])) == pytest.approx(3**-0.5)
    assert drawn["unstable"].opts.get().kwargs["line_dash"] == "dashed"
    assert list(drawn["fold"]["bifurcation"]) == ["fold", "fold"]


def test_any_quantity_can_be_an_axis():
    ds = continuation(ef.model("seirs"), "beta", (0.1, 1))
    drawn = layers(ef.plot(ds.assign_attrs(x_axis="reproduction_number", y_axis="I")))
    assert drawn["transcritical"]["x"] == pytest.approx([1])
    with pytest.raises(ef.InputError, match="Did you mean 'reproduction_number'"):
        ef.plot(ds.assign_attrs(x_axis="reproduction"))


def test_envelopes_and_curves_from_a_saved_start(systems, rows, tmp_path):
    ef.save(continuation(systems.bautin, "m", (-1, 1)), tmp_path / "diagram.nc")
    diagram = ef.load(tmp_path / "diagram.nc")
    hopf = rows(diagram, "hopf")
    ef.save(cycles(systems.bautin, hopf, "m", (-1, 1)), tmp_path / "cycles.nc")
    orbits = ef.load(tmp_path / "cycles.nc")
    assert len(ef.plot(orbits, tmp_path / "cycles.html")) == 3
    both = ef.plot(diagram.assign_attrs(y_axis="x")) * ef.plot(orbits.assign_attrs(y_axis="x"))
    assert sorted(layers(both)["fold of cycles"]["y"]) == pytest.approx([-(0.5**0.5), 0.5**0.5])
    assert layers(both)["Hopf"]["bifurcation"][0] == "subcritical Hopf"
    curve = bifurcation_curve(systems.bautin, hopf, {"m": (-1, 1), "a": (-1, 2)})
    assert set(layers(ef.plot(curve))) == {"Hopf curve", "Bautin"}


def test_a_batch_gets_a_slider(systems, tmp_path, open_page):
    ds = continuation(systems.cusp, "m", (-1, 1), over={"k": [-1, 1]})
    figure = ef.plot(ds, tmp_path / "batch.html")
    assert isinstance(figure, hv.HoloMap)
    assert [np.isfinite(layers(frame)["fold"]["x"]).sum() for frame in figure] == [0, 2]
    page = open_page(tmp_path / "batch.html")
    page.locator(".noUi-handle").press("End")
    page.wait_for_function(
        """() => [...Bokeh.documents[0].all_models].some(
            m => m.visible && m.data_source?.data.bifurcation?.[1] == "fold"
        )"""
    )
    assert not page.problems


def test_a_batch_with_a_failed_run(systems, rows):
    start = rows(continuation(systems.lorenz, "r", (0, 30)), "hopf").isel(point=0)
    with pytest.warns(ef.EpiframeWarning, match="1 of 2 runs failed"):
        ds = cycles(systems.lorenz, start, "r", (24, 40), over={"s": [2, 20]})
    assert ds.r.sel(s=20)[0] == pytest.approx(20 * (20 + 17 / 3) / (20 - 11 / 3))
    assert len(ef.plot(ds.assign_attrs(y_axis="x"))) == 2


def test_a_name_may_have_a_comma(systems):
    ds = continuation(systems.cusp, "m", (-1, 1)).rename(x="x, treated")
    assert len(ef.plot(ds.assign_attrs(y_axis="x, treated, m"))) == 2
    assert "stable" in layers(ef.plot(ds.assign_attrs(y_axis="x, treated")))
