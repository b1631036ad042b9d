import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import epiframe as ef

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
def die(self, path, **options):
    open(path, "wb").write(b"half a file")
    os.kill(os.getpid(), signal.SIGKILL)
xr.Dataset.to_netcdf = die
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
