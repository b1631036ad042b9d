import datetime
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import epiframe as ef
from epiframe._sweep import _chunk

FIXTURE = Path(__file__).parents[1] / "fixtures" / "schema1.nc"


@pytest.fixture
def result():
    return ef.simulate(ef.model("sir"), ["2020-01-01", "2020-01-09"], over={"beta": [0.3, 0.5]})


def test_a_result_comes_back_whole_and_can_be_saved_over_itself(result, tmp_path):
    path = tmp_path / "new folder" / "é.nc"
    ef.save(result, path)
    loaded = ef.load(path)
    xr.testing.assert_identical(loaded, result)
    loaded["status"] = ("beta", ["ok", "a much longer word than before"])
    ef.save(loaded.assign_attrs(checked=True, note=None), path)
    assert ef.load(path).status[1] == "a much longer word than before"
    assert [file.name for file in path.parent.iterdir()] == ["é.nc"]


def test_a_failed_save_leaves_the_earlier_file(result, tmp_path):
    ef.save(result, tmp_path / "a.nc")
    with pytest.raises(ef.EpiframeError, match="unchanged"):
        ef.save(result.assign(bad=("beta", [object(), None])), tmp_path / "a.nc")
    xr.testing.assert_identical(ef.load(tmp_path / "a.nc"), result)
    assert len(list(tmp_path.iterdir())) == 1


def test_a_killed_save_leaves_the_earlier_file(result, tmp_path):
    ef.save(result, tmp_path / "a.nc")
    script = """
import os, signal, xarray as xr, epiframe as ef
def die(self, store, **options):
    os.kill(os.getpid(), signal.SIGKILL)
xr.Dataset.dump_to_store = die
ef.save(xr.Dataset(), "a.nc")
"""
    assert (
        subprocess.run([sys.executable, "-c", script], cwd=tmp_path).returncode == -signal.SIGKILL
    )
    xr.testing.assert_identical(ef.load(tmp_path / "a.nc"), result)


def test_files_that_cannot_be_read_say_why(result, tmp_path):
    (tmp_path / "text.nc").write_text("no netCDF")
    ef.save(result.assign_attrs(epiframe_schema=99), tmp_path / "later.nc")
    for name, message in [
        ("none", "no file"),
        ("text", "not a whole netCDF"),
        ("later", "Upgrade"),
    ]:
        with pytest.raises(ef.EpiframeError, match=message):
            ef.load(tmp_path / f"{name}.nc")


def test_a_file_of_schema_1_opens_whole(tmp_path):
    ds = ef.load(FIXTURE)
    assert (ds.epiframe_schema, ds.model, ds.analysis) == (1, "tuberculosis", "equilibria")
    assert ds.found.values.tolist() == [[True, True, True], [True, False, False]]
    assert ds.kind.values[0].tolist() == ["node", "saddle", "focus"]
    np.testing.assert_allclose(ds.uninfected[0], [100, 94.93866211, 37.7633603513], rtol=1e-9)
    ef.plot(ds, tmp_path / "figure.html")
    assert "uninfected (people)" in (tmp_path / "figure.html").read_text()


def through_a_file(ds, folder):
    ef.save(ds, folder / "a.nc")
    return ef.load(folder / "a.nc")


NAMES = st.text("aZ9_ ,.é\u0301\u212b\u1fef名", min_size=1, max_size=6).filter(
    lambda name: name == name.strip() and name[0] not in ",."
) | st.just("long" * 80)


@settings(max_examples=40)
@given(
    names=st.lists(NAMES, min_size=4, max_size=4, unique=True),
    units=st.sampled_from(["days since onset", "days since 2020-01-01", "days", ""]),
    day=st.dates(datetime.date(100, 1, 1), datetime.date(9000, 1, 1)),
    listed=st.integers(1, 2),
)
def test_any_result_comes_back_whole(names, units, day, listed, tmp_path_factory):
    dim, label, state, when = names
    dates = np.datetime64(day, "us") + np.array([0, 1, 10**11], "timedelta64[us]")
    ds = xr.Dataset(
        {
            state: (dim, [1.0, np.nan, np.inf], {"units": units, "scale": np.ones(listed)}),
            when: (dim, np.where([True, False, True], dates, np.datetime64("NaT", "us"))),
            "length": (dim, dates - dates[0]),
        },
        {dim: dates, label: (dim, ["a", "", "é"])},
        {"epiframe_schema": 1, "typical": np.ones(listed)},
    )
    folder = tmp_path_factory.mktemp("whole")
    back = through_a_file(ds, folder)
    assert back.identical(ds) and back[dim].dtype.kind == "M"
    (folder / "chunk.nc").write_bytes(_chunk.encode(ds, (dim,), {}))
    with _chunk.Reader(folder / "chunk.nc") as chunk:
        assert all(chunk[name].equals(variable) for name, variable in ds.variables.items())


def test_odd_names_and_units_go_through_a_sweep_and_a_file(tmp_path):
    name = "infecte\u0301s, treated"
    model = ef.Model(
        "m",
        [name],
        {"loss rate": 0.1},
        flows=[ef.Flow(name, None, lambda t, y, p: p["loss rate"] * y[name])],
        initial={name: 1},
        time_unit="days since onset",
    )
    sets = ef.sample({"loss rate": (0.1, 0.2)}, 4)
    swept = ef.sweep("simulate", model, sets, time=[0, 1], chunk_size=2, progress=False)
    np.testing.assert_allclose(swept[name][:, 1], np.exp(-sets["loss rate"]), 1e-7)
    xr.testing.assert_identical(through_a_file(swept, tmp_path), swept.compute())


def test_threads_save_and_load_at_once(result, tmp_path):
    over = {"beta": [0.3, 0.5]}
    options = {"time": result.time.values, "chunk_size": 1, "progress": False}
    lazy = ef.sweep("simulate", ef.model("sir"), over, **options)

    def round_trip(k):
        ef.save(lazy if k % 4 else result, tmp_path / f"{k}.nc")
        return ef.load(tmp_path / f"{k}.nc").I.equals(result.I)

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(round_trip, range(40)))


def test_a_file_with_stand_ins_for_names_opens_whole():
    ds = ef.load(FIXTURE.with_name("schema1_exact.nc"))
    assert ds["infecte\u0301s"].values.tolist() == [1, 2]
    assert "loss rate" in ds.coords and ds.attrs["typical"].shape == (1,)
